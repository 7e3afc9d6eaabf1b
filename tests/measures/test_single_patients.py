"""Measures for each row, against the averaged measure of that row alone, and against plain integration."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from support import dated_cohort, fitted, plain_cumhaz, plain_hazards, registry, shared
from test_measures import assert_measures, real_world
from test_scenarios import NUMBERS, by_sex

import fasthaz as fh
from fasthaz._measures import prediction, row_measures
from fasthaz._measures.covariate_paths import Paths

NEW = registry(4, seed=5)[["sex", "age", "stage", "dx"]].set_axis(list("wxyz"))
ARGUMENTS = {
    "net_survival": {"times": [2, 4], "given": 1},
    "restricted_mean": {"times": [0, 3]},
    "survival_quantile": {"probabilities": [0.1, 0.2], "until": 50},
    "marginal_hazard": {"times": [0.7, 3]},
    "all_cause_survival": {"times": [3, 0]},
    "crude_probability": {"times": [3, 1]},
    "life_years_lost": {"times": [3]},
    "life_expectancy": {"cured_after": 6},
    "contrast": {"times": [3], "variable": "stage", "value": "III", "reference": "I"},
    "hazard_ratio": {"times": [3], "variable": "stage", "value": "III", "reference": "I"},
    "avoidable_deaths": {"times": [3], "variable": "stage", "value": "I"},
}
MODELS = {
    "GH": {"baseline": "loglogistic"},
    "smooth": {"baseline": "smooth"},
    "cure": {"baseline": "weibull", "structure": "PH", "cure": "mixture", "cure_formula": "stage"},
    "random": {"baseline": "weibull", "structure": "PH", "random": "hospital"},
    "corrected": {"baseline": "weibull", "structure": "PH", "correction": "constant", "correction_formula": "sex"},
    "spline cure": {"baseline": fh.Spline(3), "cure": "nonmixture"},
}


@functools.cache
def model_of(name):
    frame = registry(1500).assign(hospital=lambda d: (d["time"] > 3) * (d.index % 4 == 0) + d.index % 9)
    return fh.fit(dated_cohort(frame), "stage", **MODELS[name])


def predicted(model, rows, kind, times=None, probabilities=None, **options):
    return model.predict(rows, times or probabilities, kind=kind, **options)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_row_is_a_group_of_one(name):
    model = model_of(name)
    kinds = ARGUMENTS | ({"cure_fraction": {}, "uncured_median": {"until": 99}} if "cure" in name else {})
    for kind, arguments in kinds.items():
        each = predicted(model, NEW[:2], kind, **arguments)
        groups = getattr(model, kind)(data=NEW[:2].reset_index(names="row"), by="row", **arguments)
        pd.testing.assert_frame_equal(each, groups, rtol=2e-5, atol=1e-7, check_dtype=False, obj=kind)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_a_random_effect_with_a_correction():
    frame = registry(1500).assign(hospital=lambda d: (d["time"] > 3) * (d.index % 2 == 0) * 9 + d.index % 9)
    frame["w"] = frame["stage"].str.len()
    model = fh.fit(
        dated_cohort(frame), "w", baseline="weibull", structure="PH", random="hospital", correction="constant"
    )
    new = frame[:3]
    cumhaz = plain_cumhaz(new, [4.0])[:, 0]
    points, masses = np.polynomial.hermite_e.hermegauss(60)

    def plain(params):
        cumulative = plain_hazards(params, new, 4)[1]
        expected = np.exp(-params["correction", "gamma"] * cumhaz)
        averaged = masses @ np.exp(-np.outer(np.exp(params["random", "sd"] * points), cumulative)) / masses.sum()
        return np.array([(expected * averaged).mean(), (expected * np.exp(-cumulative)).mean()])

    assert not model.at_boundary
    tables = [model.all_cause_survival(4, data=new, cluster=cluster) for cluster in ("average", "typical")]
    assert_measures(pd.concat(tables), plain, model, rtol=1e-4)


def test_batches_contrasts_and_draws(monkeypatch):
    options = {"kind": "life_years_lost", "scenarios": {"now": {}, "I": {"stage": "I"}}, "contrasts": "now - I"}
    whole = by_sex().predict(NEW, [1, 5], **options)
    assert list(whole) == ["row", "scenario", "time", *NUMBERS, "p_value"]
    one = by_sex().life_years_lost([1, 5], data=NEW[2:3], scenarios=options["scenarios"], contrasts="now - I")
    np.testing.assert_allclose(whole.query("row == 'y'").iloc[:, 2:], one.iloc[:, 1:], rtol=1e-5)
    drawn = by_sex().predict(NEW, 2, interval="simulation", draws=300)
    np.testing.assert_allclose(drawn[NUMBERS], by_sex().predict(NEW, 2)[NUMBERS], rtol=0.15)
    monkeypatch.setattr(row_measures, "_VALUES_AT_ONCE", 1)
    pd.testing.assert_frame_equal(by_sex().predict(NEW, [1, 5], **options), whole, rtol=1e-5)


@pytest.mark.parametrize("kind", ["survival", "hazard", "cumulative_hazard"])
def test_both_routes_give_the_same_curves(kind):
    table = by_sex().predict(NEW, [1, 5], kind=kind, scenarios={"now": {}}).drop(columns="scenario")
    pd.testing.assert_frame_equal(table, by_sex().predict(NEW, [1, 5], kind=kind))


def test_many_rows_and_many_parameters_are_taken_in_pieces(monkeypatch):
    whole = fitted().predict(PATH, [1, 5])
    monkeypatch.setattr(prediction, "_PARAMETERS_AT_ONCE", 2)
    monkeypatch.setattr(prediction, "_ROWS_AT_ONCE", 3)
    pd.testing.assert_frame_equal(fitted().predict(PATH, [1, 5]), whole, rtol=1e-10)


def test_a_plain_frame_is_read_as_the_cohort_was(tmp_path):
    """Dates as Stata's days, completed ages, and sex under another name and code."""
    frame = registry(300).rename(columns={"sex": "s"}).assign(s=lambda d: (d["s"] == "Male") * 1)
    frame["dx"] = (frame["dx"] - pd.Timestamp("1960-01-01")).dt.days
    options = {"date_format": "stata", "age_is": "completed", "match": {"sex": "s"}, "exit": None, "time": "time"}
    cohort = dated_cohort(frame, recode={"sex": {0: "female", 1: "male"}}, **options)
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull")
    new, expected = frame[["stage", "s", "age", "dx"]], model.life_years_lost(5)
    pd.testing.assert_frame_equal(model.life_years_lost(5, data=new), expected)
    model.save(tmp_path / "model.json")
    saved = fh.load(tmp_path / "model.json")
    with pytest.raises(fh.DataError, match="life_table="):
        saved.predict(new, 5, kind="life_years_lost")
    each = saved.predict(new, 5, kind="life_years_lost", life_table="us")
    assert each["estimate"].mean() == pytest.approx(expected["estimate"].item(), rel=1e-6)
    with pytest.warns(fh.FitWarning, match="looks like calendar years"):
        model.life_years_lost(5, data=new.assign(dx=2000))
    with pytest.warns(fh.FitWarning, match="long after the life table's last year"):
        model.life_years_lost(5, data=new.assign(year=2030), diagnosis="year")


PATH = pd.DataFrame(
    {"who": [7, 3, 7, 7], "start": [2.5, 0, 0, 1], "agec": [5.0, 0, -5, 0], "sex": 1, "w": [1, 0, 0, 0]}
)


def plain_path(params, time):
    """The cumulative hazard of patient 7."""
    rows = PATH.iloc[[2, 3, 0]]
    ends = np.clip([[0, 1, 2.5], [1, 2.5, np.inf]], 1e-30, max(time, 1e-30))
    start, end = (plain_hazards(params, rows, at)[1] for at in ends)
    return (end - start).sum()


def test_changing_covariates_are_followed():
    def predict(times, kind):
        table = fitted().predict(PATH, times, kind=kind, id="who", entry="start")
        assert table["who"].unique().tolist() == [7, 3]
        alone = fitted().predict(PATH[1:2], times, kind=kind)
        np.testing.assert_allclose(table.query("who == 3")[NUMBERS], alone[NUMBERS], rtol=1e-6)
        return table.query("who == 7")

    def area(params):
        points, weights = np.polynomial.legendre.leggauss(12)
        pieces = [(0, 1), (1, 2.5 ** (1 / 3)), (2.5 ** (1 / 3), 4 ** (1 / 3))]  # In the cube root of time.
        nodes = [((a + b) / 2 + (b - a) / 2 * points, (b - a) / 2 * weights) for a, b in pieces]
        return sum(
            w * 3 * u**2 * np.exp(-plain_path(params, u**3)) for us, ws in nodes for u, w in zip(us, ws, strict=True)
        )

    assert_measures(predict([0.5, 1, 2, 4], "survival"), lambda p: np.exp([-plain_path(p, t) for t in (0.5, 1, 2, 4)]))
    assert_measures(predict([1, 3], "hazard"), lambda p: plain_hazards(p, PATH.iloc[[2, 0]], np.array([1, 3]))[0])
    assert_measures(predict(4, "restricted_mean"), area, rtol=1e-5)
    quantile = optimize.brentq(lambda t: plain_path(fitted().params, t) + np.log(0.7), 0.01, 5)
    assert predict(0.3, "survival_quantile")["estimate"].item() == pytest.approx(quantile)


@pytest.mark.parametrize("kind", ["survival", "hazard", "cumulative_hazard"])
def test_patients_who_change_at_different_times_are_predicted_together(kind, monkeypatch):
    histories = pd.concat([PATH.assign(who=PATH["who"] + 10 * k, start=PATH["start"] * (1 + k / 7)) for k in range(5)])
    options = {"kind": kind, "id": "who", "entry": "start"}
    apart = pd.concat([fitted().predict(own, [1, 3], **options) for _, own in histories.groupby("who", sort=False)])
    monkeypatch.delattr(Paths, "sharing_changes")
    np.testing.assert_allclose(fitted().predict(histories, [1, 3], **options)[NUMBERS], apart[NUMBERS], rtol=1e-12)


def test_years_lost_along_a_path():
    model = real_world(None)[0]
    flat = fh.LifeTable(pd.DataFrame({"age": np.arange(111), "rate": 0.03}))
    table = model.predict(PATH.assign(age=60), 4, kind="life_years_lost", id="who", entry="start", life_table=flat)
    lost = integrate.quad(lambda t: np.exp(-0.03 * t) * -np.expm1(-plain_path(model.params, t)), 0, 4, points=[1, 2.5])
    assert table["estimate"][0] == pytest.approx(lost[0], rel=1e-6)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_splitting_a_patient_changes_nothing(name):
    """Under a random effect this holds only if the pieces are added before the effect is averaged out."""
    pieces = pd.concat([NEW.assign(start=0.0), NEW.assign(start=[0.5, 1, 1, 2])]).reset_index(names="who")
    for kind in ("survival", "hazard", "crude_probability"):
        table = model_of(name).predict(pieces, 3, kind=kind, id="who", entry="start")
        np.testing.assert_allclose(table[NUMBERS], model_of(name).predict(NEW, 3, kind=kind)[NUMBERS], rtol=2e-5)


def test_a_path_is_in_the_units_of_the_fitted_cohort():
    frame = registry(300).assign(who=np.arange(300), start=0.0, months=lambda d: 12 * d["time"])
    cohort = fh.Cohort(frame, time="months", event="dead", entry="start", id="who", time_unit="months")
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull")
    rows = pd.DataFrame({"who": 1, "start": [0, 24], "years": [0, 2], "stage": ["I", "III"]})
    assert model.predict(rows, 3, id="who").equals(model.predict(rows, 3, id="who", entry="years"))
    assert len(model.predict(rows, 3)) == 2
    np.testing.assert_allclose(model.predict(cohort, 3, id="who")[NUMBERS], model.predict(frame, 3)[NUMBERS])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (NEW, {"kind": "life_expectancy"}, "takes no times="),
        (NEW, {"kind": "life_years_lost", "times": None}, "needs times="),
        (NEW, {"cured_after": 3}, "takes no cured_after="),
        (NEW, {"kind": "contrast"}, "needs variable="),
        (NEW, {"kind": "years_lost"}, "Did you mean 'life_years_lost'"),
        (NEW, {"scenarios": {"x": fh.Scenario(where="age > 1")}}, "'x'.*takes no where="),
        (NEW, {"entry": "age"}, "needs id="),
        (NEW, {"id": "sex"}, "with entry="),
        (NEW.assign(start=0, who=1), {"id": "who", "entry": "start"}, "same time"),
        (NEW.drop(columns="age"), {"kind": "life_years_lost"}, "no column 'age'"),
        (NEW.drop(columns="dx"), {"kind": "life_years_lost"}, "no column 'dx'"),
        (NEW.assign(age=np.nan), {"kind": "life_years_lost"}, "'age' is missing"),
        (NEW, {"kind": "life_years_lost", "match": {"race": "x"}}, "not a stratum"),
        (NEW[:0], {"kind": "life_years_lost"}, "no rows"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(fh.DataError, match=message):
        by_sex().predict(rows, **({"times": 5} | options))


def test_a_life_table_that_stops_early_warns_wherever_it_matters():
    short = fh.LifeTable(fh.LifeTable.us().to_frame().query("age <= 85"))
    young, old = NEW.assign(age=60), NEW.assign(age=[60, 60, 84, 60])
    by_sex().life_years_lost(15, data=young, life_table=short)
    calls = [
        lambda: by_sex().life_expectancy(data=young, life_table=short, cured_after=5),
        lambda: by_sex().crude_probability(12, data=old, life_table=short),
        lambda: by_sex().avoidable_deaths(12, "stage", "I", data=old, life_table=short),
        lambda: by_sex().all_cause_survival(12, data=old, scenarios={"x": fh.Scenario(life_table=short)}),
    ]
    for call in calls:
        with pytest.warns(fh.FitWarning, match="stops at age 85"):
            call()
    with pytest.warns(fh.FitWarning, match=r"runs far past it \(in 1 row: index y\)"):
        by_sex().predict(old, 12, kind="life_years_lost", life_table=short)


@pytest.mark.filterwarnings("ignore:.*time zero")
def test_the_life_expectancy_of_young_colon_patients():
    """The numbers are those of release 484dc64, which gave the second with no warning."""
    patients = fh.read(shared("data/patients/colon.dta")).query("age < 65")
    whole = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    cohort = dated_cohort(patients, event="status", dead=[1, 2], life_table=whole, max_time=10)
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull")
    assert model.life_expectancy(cured_after=10)["estimate"][0] == pytest.approx(25.74, abs=0.005)
    with pytest.warns(fh.FitWarning, match="stops at age 85"):
        table = model.life_expectancy(cured_after=10, life_table=whole.to_frame().query("age <= 85"))
    assert table["estimate"][0] == pytest.approx(26.83, abs=0.005)


def test_a_hazard_that_jumps():
    frame = registry(1500)
    model = fh.fit(dated_cohort(frame), "stage", baseline=fh.Piecewise([0.5, 1, 2]))
    one = frame[:1]
    hazards = model.predict(one, [0.25, 0.75, 1.5, 3], kind="hazard")["estimate"].to_numpy()
    survival = np.exp(-np.append(0, np.cumsum(hazards * [0.5, 0.5, 1, 2])))
    assert model.marginal_hazard([1, 2], data=one)["estimate"].tolist() == pytest.approx(hazards[1:3], rel=1e-5)
    assert model.restricted_mean(4, data=one)["estimate"].item() == pytest.approx((-np.diff(survival) / hazards).sum())
    assert model.survival_quantile(1 - survival[2], data=one)["estimate"].item() == pytest.approx(1, rel=1e-5)
