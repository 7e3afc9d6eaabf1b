"""Scenarios and contrasts, against the formulas, plain numerical integration and numerical derivatives."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import dated_cohort, fitted, plain_cumhaz, plain_hazards, registry
from test_measures import ICSS1, ROWS, assert_measures, net, real_world

import fasthaz as fh
from fasthaz._measures.contrasts import checked_contrasts
from fasthaz._measures.scenario_text import life_table_files, parsed_contrasts, parsed_scenarios

NUMBERS = ["estimate", "std_error", "lower", "upper"]
TWO = {"a": {"w": 0}, "b": {"w": 1}}
GRID = 5 * np.linspace(0, 1, 1001) ** 3
FLAT = fh.LifeTable(pd.DataFrame({"age": np.arange(111), "rate": 0.03}))


def of(table, name):
    return table[table["scenario"] == name].reset_index(drop=True)


def test_the_frame_and_the_tests():
    contrasts = {"gap": "a - b", "ratio": "a / b", "percent": "100 * ratio", "excess": "(1 - b) / (1 - a) - 1"}
    table = fitted().net_survival(
        [0, 2], by="sex", data=ROWS, scenarios=TWO, contrasts=dict(list(contrasts.items())[:3])
    )
    assert list(table) == ["sex", "scenario", "time", *NUMBERS, "p_value"]
    assert table["scenario"].tolist() == 2 * list(np.repeat(["a", "b", "gap", "ratio", "percent"], 2))
    assert table["p_value"].notna().tolist() == 2 * ([False] * 4 + [False, True] * 3)
    for name, kind in [("gap", "difference"), ("ratio", "ratio")]:
        short = fitted().contrast([0, 2], "w", 0, 1, kind=kind, by="sex", data=ROWS)
        pd.testing.assert_frame_equal(of(table, name)[short.columns], short)
    gap, ratio, percent = (of(table, name).iloc[1] for name in ("gap", "ratio", "percent"))
    assert gap.p_value == pytest.approx(2 * stats.norm.sf(gap.estimate / gap.std_error))
    assert ratio.p_value == pytest.approx(2 * stats.norm.sf(np.log(ratio.estimate) * ratio.estimate / ratio.std_error))
    assert ratio.lower * ratio.upper == pytest.approx(ratio.estimate**2)
    assert (percent.lower, percent.p_value) == pytest.approx((100 * ratio.lower, ratio.p_value))
    excess = fitted().net_survival(2, data=ROWS, scenarios=TWO, contrasts=contrasts).iloc[-1]
    assert excess.lower + excess.upper == pytest.approx(2 * excess.estimate)


@pytest.mark.parametrize(
    "text", ["log(a) / log(b)", "-a^2 + sqrt(b) * exp(a - 1e-1)", "(b - a) ** 2", "a ^ b", "2 ^ -a / .5", "1 - a - b"]
)
def test_any_arithmetic(text):
    def plain(params):
        names = {"a": net(params, ROWS.assign(w=0), 2), "b": net(params, ROWS.assign(w=1), 2)}
        return eval(text.replace("^", "**"), {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}, names)

    assert_measures(fitted().net_survival(2, data=ROWS, scenarios=TWO, contrasts=text)[2:], plain)


def test_any_names_will_do():
    scenarios = {"most deprived": {"w": 1}, 1990: {}, "if": {"w": 0}, "dep.1": None, "log": {"sex": 1}}
    table = fitted().net_survival(
        2, scenarios=scenarios, contrasts=["`most deprived` - `1990` + if - dep.1 * log(log)"]
    )
    a, b, c, d, e, result = table["estimate"]
    assert result == pytest.approx(a - b + c - d * np.log(e))


def test_mediation_with_standardisation_and_a_condition():
    scenarios = {
        "exposed": fh.Scenario(where="w == 1"),
        "crossed": fh.Scenario(set={"w": 0}, where=(ROWS["w"] == 1).to_numpy()),
        "unexposed": fh.Scenario(where="w == 0"),
    }
    contrasts = {"total": "unexposed - exposed", "mediated": "(unexposed - crossed) / total"}

    def survival(params, rows):
        bands = [band for _, band in rows.groupby(np.digitize(rows["age"], [45, 55, 65, 75]))]
        return ICSS1 @ [net(params, band, 3) / net(params, band, 1) for band in bands]

    def plain(params):
        exposed, unexposed = ROWS.query("w == 1"), ROWS.query("w == 0")
        a, b, c = (survival(params, rows) for rows in (exposed, exposed.assign(w=0), unexposed))
        return np.array([a, b, c, c - a, (c - b) / (c - a)])

    table = fitted().net_survival(3, given=1, data=ROWS, standard="ICSS1", scenarios=scenarios, contrasts=contrasts)
    assert_measures(table, plain)


@functools.cache
def population_hazard():
    return plain_cumhaz(real_world(None)[1], GRID).T


def plain_measures(params, rows, is_reference=False):
    """Every measure at 5 years. Expected survival is that of the real patients, whatever `rows` says."""
    mu, b = params.get("correction", (1, 1e-9))
    expected = np.exp(-mu / b * np.log1p(b * population_hazard()))
    if is_reference:
        expected = np.exp(-0.03 * GRID[:, None]) * np.ones(len(rows))
    hazard, cumulative = plain_hazards(params, rows, GRID[1:, None])
    own = np.vstack([np.ones(len(rows)), np.exp(-cumulative)])
    return {
        "restricted_mean": integrate.simpson(own.mean(axis=1), x=GRID),
        "marginal_hazard": np.average(hazard[-1], weights=own[-1]),
        "all_cause_survival": (own * expected)[-1].mean(),
        "crude_probability": -integrate.trapezoid(expected, own, axis=0).mean(),
        "life_years_lost": integrate.simpson((expected * (1 - own)).mean(axis=1), x=GRID),
        "median_survival": optimize.brentq(lambda t: net(params, rows, t) - 0.5, 1e-3, 50, xtol=1e-13),
    }


@pytest.mark.parametrize("correction", [None, "frailty"])
def test_each_measure_under_a_setting_and_a_reference_table(correction):
    model, frame = real_world(correction)
    new = frame[["age", "agec", "w"]].assign(sex=(frame["sex"] == "Male") * 1, dx=frame["dx"])
    scenarios = {"own": {}, "best": fh.Scenario({"w": 0}, life_table=FLAT)}
    options = {"data": new, "diagnosis": "dx", "scenarios": scenarios, "contrasts": {"ratio": "best / own"}}

    def plain(params):
        own, best = plain_measures(params, frame), plain_measures(params, frame.assign(w=0), is_reference=True)
        return np.array([best[name] / own[name] for name in own])

    names = list(plain_measures(model.params, frame))
    tables = [getattr(model, name)(5, **options) for name in names[:-1]] + [model.median_survival(**options)]
    assert_measures(pd.concat(of(table, "ratio")[:1] for table in tables), plain, model, rtol=2e-4)


@functools.cache
def by_sex():
    return fh.fit(dated_cohort(registry(600)), "sex + stage", structure="PH", baseline="weibull")


def test_setting_a_life_table_variable_leaves_expected_mortality_as_it_was():
    scenarios = {"as is": {}, "women": {"sex": "female"}, "their table": fh.Scenario(life_table=fh.LifeTable.us())}
    table = by_sex().life_expectancy(cured_after=8, scenarios=scenarios)
    population = table.query("quantity == 'population'")["estimate"].tolist()
    assert population == pytest.approx([population[0]] * 3, rel=1e-6)
    switched = by_sex().life_expectancy(cured_after=8, data=registry(600).assign(sex="Female"))
    assert switched["estimate"][0] > population[0] + 0.5
    both = {"women": fh.Scenario({"sex": "Female"}, life_table=fh.LifeTable.us().select(sex="female"))}
    np.testing.assert_allclose(by_sex().life_expectancy(cured_after=8, scenarios=both)[NUMBERS], switched[NUMBERS])


def test_avoidable_deaths_and_hazard_ratios_take_scenarios_too():
    gain = by_sex().all_cause_survival(5, scenarios={"now": {}, "I": {"stage": "I"}}, contrasts="600 * (I - now)")
    np.testing.assert_allclose(by_sex().avoidable_deaths(5, "stage", "I")[NUMBERS], gain[NUMBERS][2:])
    ages = {"young": {"agec": -20}, "old": {"agec": 10}}
    table = fitted().hazard_ratio(2, "w", 1, 0, data=ROWS, scenarios=ages, contrasts="old / young")

    def plain(params):
        logs = [np.log(plain_hazards(params, ROWS.assign(agec=a, w=w), 2)[0]).mean() for a in (10, -20) for w in (1, 0)]
        return np.exp(np.dot(logs, [1, -1, -1, 1]))

    assert_measures(table[2:], plain)
    drawn = fitted().hazard_ratio(2, "w", 1, 0, data=ROWS[:20], interval="simulation", draws=200)
    assert drawn["std_error"].item() == pytest.approx(
        fitted().hazard_ratio(2, "w", 1, 0, data=ROWS[:20])["std_error"].item(), rel=0.2
    )


def test_simulation_agrees_with_the_delta_method():
    options = {"data": ROWS, "scenarios": {"a": {"sex": 0}, "b": {"sex": 1}}, "contrasts": ["a - b", "a / b"]}
    delta = fitted().net_survival(2, **options)
    drawn = fitted().net_survival(2, interval="simulation", draws=4000, **options)
    assert ((drawn[NUMBERS] - delta[NUMBERS]).abs().max(axis=1) < 0.25 * delta["std_error"]).all()
    # The interval at the level 1 − p just reaches the null value.
    p_value = drawn["p_value"][2]
    edge = fitted().net_survival(2, interval="simulation", draws=4000, level=1 - p_value, **options)
    assert drawn["p_value"][3] == p_value
    assert edge["lower"][2] == pytest.approx(0, abs=0.003) or p_value == 2 / 4001


def test_unconditional_intervals_add_the_variance_of_a_mean():
    rows = ROWS[:60]
    each = np.exp(-plain_hazards(fitted().params, rows, 2)[1])
    fixed, sampled = (fitted().net_survival(2, data=rows, interval=kind) for kind in ("delta", "unconditional"))
    assert sampled["estimate"].equals(fixed["estimate"])
    added = sampled["std_error"] ** 2 - fixed["std_error"] ** 2
    assert added.item() == pytest.approx(each.var() / 60, rel=0.25)
    # Scenarios are resampled together, so a contrast between two that hold the same patients gains no variance.
    rows = pd.concat([rows[:6]] * 30, ignore_index=True)
    scenarios = {"a": fh.Scenario(where="sex == 1"), "b": fh.Scenario({"sex": 1}, where="sex > 0")}
    table = fitted().net_survival(2, data=rows, scenarios=scenarios, contrasts="a - b", interval="unconditional")
    each = np.exp(-plain_hazards(fitted().params, rows.query("sex == 1"), 2)[1])
    added = table["std_error"][0] ** 2 - fitted().net_survival(2, data=rows, where="sex == 1")["std_error"][0] ** 2
    assert (added, table["std_error"][2]) == pytest.approx((each.var() / len(each), 0), rel=0.25)


def test_a_group_that_a_scenario_lacks_is_missing():
    scenarios = {"some": fh.Scenario(where="stage != 'I'"), "all": {}}
    with pytest.warns(fh.FitWarning, match="no patients where stage is 'I' in the scenario 'some'"):
        table = by_sex().net_survival(1, by="stage", scenarios=scenarios, contrasts="all - some")
    assert table["stage"].tolist() == list(np.repeat(["I", "II", "III"], 3))
    assert table["estimate"].isna().tolist() == [True, False, True] + [False] * 6
    assert table["estimate"][[5, 8]].tolist() == [0, 0]


def test_new_patients_need_no_column_that_every_scenario_sets():
    np.testing.assert_allclose(
        fitted().net_survival(2, data=ROWS[["agec", "sex"]], scenarios=TWO)[NUMBERS],
        fitted().net_survival(2, data=ROWS, scenarios=TWO)[NUMBERS],
    )


def test_any_text_is_arithmetic_or_is_refused():
    random = np.random.default_rng(1)
    tokens = [*"ab()+-*/^`,. ", "**", "2", "1e3", "log(", "exp", "name0", "é", "\n", "\0"]
    accepted = 0
    for _ in range(3000):
        text = "".join(random.choice(tokens, random.integers(7)))
        try:
            checked_contrasts({"x": text}, ["a", "b"])
        except fh.DataError:
            continue
        accepted += 1
    assert 20 < accepted < 500


def test_doubtful_contrasts_warn():
    assert by_sex().life_years_lost(0, scenarios={"a": {}, "b": {}}, contrasts="a / b")["estimate"].isna()[2]
    with pytest.warns(fh.FitWarning, match="'x' is left missing"):
        assert fitted().net_survival(2, scenarios=TWO, contrasts={"x": "log(b - a)"})[2:][NUMBERS].isna().all(axis=None)
    with pytest.warns(fh.FitWarning, match="interval includes 0"):
        by_sex().net_survival(2, scenarios={"f": {"sex": "Female"}, "m": {"sex": "Male"}}, contrasts="f / (f - m)")
    with pytest.warns(fh.FitWarning, match="sets 'agec' to 70, far outside") as caught:
        fitted().net_survival(2, scenarios={"old": {"agec": 70}})
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": "a - c"}, "names 'c', which is neither"),
        ({"contrasts": {"x": "y", "y": "a"}}, "names 'y'"),
        ({"contrasts": {"a": "a - b"}}, "has the name of a scenario"),
        ({"contrasts": {"x": 3}}, "not text"),
        ({"contrasts": "__import__('os').getcwd()"}, "calls '__import__'"),
        ({"contrasts": "a.real"}, "names 'a.real'"),
        ({"contrasts": "a if b else a"}, "names 'if'"),
        ({"contrasts": "a[0]"}, r"has '\['"),
        ({"contrasts": "a > b"}, "has '>'"),
        ({"contrasts": "a -"}, "not complete"),
        ({"contrasts": "a b"}, "not complete"),
        ({"contrasts": "2 (a)"}, "not complete"),
        ({"contrasts": "log(*a)"}, "not complete"),
        ({"contrasts": "log(**a)"}, "not complete"),
        ({"contrasts": "a * ()"}, "not complete"),
        ({"contrasts": "a * 1e999"}, "too large"),
        ({"contrasts": "(" * 190 + "a" + ")" * 190 + "+ a" * 20}, "too long"),
        ({"contrasts": "1 - 2"}, "names no scenario"),
        ({"scenarios": {1986: {}, 1990: {}}, "contrasts": "1990 - 1986"}, "`1990`"),
        ({"scenarios": None, "contrasts": "a - b"}, "needs scenarios="),
        ({"scenarios": {}}, "takes a mapping"),
        ({"scenarios": {"stage": "I"}}, "'stage' is a str"),
        ({"scenarios": {"x": {"stage": "IV"}}}, "'x' sets 'stage' to 'IV', a level that the model has not seen"),
        ({"scenarios": {"x": {"stag": "I"}}}, "'x' sets 'stag'.*Did you mean 'stage'"),
        ({"scenarios": {"x": {"where": "age > 3"}}}, r"Scenario\(where="),
        ({"scenarios": {"x": {"stage": ["I", "II"]}}}, "one value for 'stage'"),
        ({"scenarios": {"x": fh.Scenario(where="stage == 'I' and stage == 'II'")}}, "'x': It has no patients"),
        ({"scenarios": {"x": fh.Scenario(where="stag > 1")}}, "'x': where="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fh.DataError, match=message):
        by_sex().net_survival(1, **({"scenarios": {"a": {}, "b": {}}} | options))


def test_a_level_is_checked_inside_any_term_and_by_a_saved_model(tmp_path):
    model = fh.fit(dated_cohort(registry()), "I(stage == 'III') + sex + log(age)", structure="PH", baseline="weibull")
    with pytest.raises(fh.DataError, match="'IIII', a level"):
        model.contrast(1, "stage", "IIII", "I")
    assert model.contrast(1, "stage", "iii", "I").equals(model.contrast(1, "stage", "III", "I"))
    with pytest.raises(fh.DataError, match="itself"):
        model.contrast(1, "stage", "III", "I", scenarios={"x": {"stage": "I"}})
    model.save(tmp_path / "model.json")
    for setting, message in [({"sex": "M"}, "'M', a level"), ({"age": -1}, "no finite value"), ({"age": "old"}, "old")]:
        with pytest.raises(fh.DataError, match=message):
            fh.load(tmp_path / "model.json").net_survival(1, data=registry(), scenarios={"x": setting})


def test_imputed_and_averaged_models_pool_each_contrast():
    frame = registry(400).assign(stage=lambda d: d["stage"].where(d.index % 4 > 0))
    imputed = fh.impute(dated_cohort(frame), "age + sex + stage", draws=3, seed=1)
    model = imputed.fit("sex + stage", structure="PH", baseline="weibull")
    options = {"scenarios": {"a": {"stage": "I"}, "b": {"stage": "III"}}, "contrasts": {"ratio": "b / a"}}
    pooled = model.life_years_lost(5, **options).iloc[-1]
    each = pd.DataFrame([one.life_years_lost(5, **options).iloc[-1] for one in model.models])
    logs = np.log(each["estimate"])
    variance = ((each["std_error"] / each["estimate"]) ** 2).mean() + 4 / 3 * logs.var()
    df = 2 * (variance / (4 / 3 * logs.var())) ** 2
    assert np.log(pooled.estimate) == pytest.approx(logs.mean())
    assert pooled.p_value == pytest.approx(2 * stats.t.sf(logs.mean() / np.sqrt(variance), df))


def test_scenarios_as_text():
    texts = ["a: dep=1, site='C18, C19', code=01, x=-.5; where stage == 'a;b'; life-table us", "as it is:"]
    scenarios = parsed_scenarios(texts)
    assert scenarios["a"].set == {"dep": 1, "site": "C18, C19", "code": "01", "x": -0.5}
    assert (scenarios["a"].where, scenarios["a"].life_table) == ("stage == 'a;b'", fh.LifeTable.us())
    assert repr(scenarios["as it is"]) == "Scenario()"
    assert life_table_files(texts) == ["us"]
    assert parsed_contrasts(["gap = a - b", "a / b"]) == {"gap": "a - b", "a / b": "a / b"}
    assert parsed_scenarios(None) is parsed_contrasts([]) is None
    for text in ["dep=1", "a: dep", "a: dep == 1", "a: dep=1, dep=2", "a: where x; where y"]:
        with pytest.raises(fh.DataError, match="Write it as"):
            parsed_scenarios([text])


def test_scenarios_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    frame = registry(300).sort_values("stage", ignore_index=True)
    scenarios = {"as is": {}, "men as I": fh.Scenario({"stage": "I"}, where="sex == 'Male'")}
    options = {"by": "stage", "standard": {50: 1, 70: 1}, "scenarios": scenarios, "contrasts": "`as is` / `men as I`"}
    with pytest.warns(fh.FitWarning, match="does not use age"):
        tables = [by_sex().net_survival(2, data=data, **options) for data in (dd.from_pandas(frame, 4), frame)]
    pd.testing.assert_frame_equal(*tables)
