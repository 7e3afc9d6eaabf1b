"""What the check finds beyond its one test: extremes, groups with too few deaths, its grades and its advice."""

import re

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, fitted, shared, simulated
from test_check import crossing, wrong

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._measures.check.result import verdict_of
from fasthaz._notes import Level

WEIBULL = {"structure": "PH", "baseline": "weibull"}


def breast(where=None):
    frame = fh.read(shared("data/patients/ew_breast.dta"))
    frame["dep"] = frame["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"})
    return fh.Cohort(
        frame if where is None else frame.query(where),
        diagnosis="datediag",
        date_format="stata",
        time="survtime",
        event="dead",
        age="agediag",
        recode={"region": {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}},
        life_table=fh.LifeTable.read(shared("data/life_tables/popmort_uk.dta")),
    )


@pytest.mark.parametrize("where", ["region == 'Wales'", None], ids=["Wales", "all"])
def test_a_linear_effect_of_age_fails_for_the_oldest_women_by_as_much_as_pohar_perme_says(where):
    with collecting_warnings():
        model = fh.fit(breast(where), "agediag + dep", baseline=fh.Spline(df=6, time_varying={"agediag": 3}))
        first = verdict_of(model.check()).misfits[0]
        oldest = f"agediag >= {first.group.removesuffix(' and over')}"
        data = fh.pohar_perme(breast(oldest if where is None else f"{where} and {oldest}"), [first.time])
        error = (model.net_survival([first.time], where=oldest)["estimate"] - data["estimate"]).item()
    assert model.check().grade == "fails" and error > 0.15
    assert first.error == pytest.approx(error, abs=0.03)


def exponential_times(excess, rate, random, end=5.0):
    time = np.minimum(random.exponential(1 / (excess + rate)), end)
    return {"time": time, "dead": 1 * (time < end)}


@pytest.mark.parametrize("end", ["low", "high"])
def test_either_extreme_of_a_numeric_covariate_is_examined(end):
    random = np.random.default_rng(0)
    x = random.normal(size=4000)
    is_extreme = (x if end == "high" else -x) > 1.7
    frame = pd.DataFrame({"x": x, "rate": 0.02, **exponential_times(np.where(is_extreme, 0.2, 0.1), 0.02, random)})
    check = fh.fit(cohort_of(frame), "x", **WEIBULL).check()
    row = check.by_variable.set_index("variable").loc["x"]
    assert not check.passed and row["survival_error"] > 0.1
    assert re.fullmatch(r"1\.\d and over" if end == "high" else r"under -1\.\d", row["group"])


@pytest.mark.parametrize("seed", range(8))
def test_the_groups_of_any_numbers_hold_everyone_once_and_none_is_empty(seed):
    random = np.random.default_rng(seed)
    draws = [random.standard_cauchy(3000), random.poisson(2, 3000), random.lognormal(0, 4, 3000), random.random(3000)]
    values = draws[seed % 4] * np.where(random.random(3000) < 0.1 * seed, 0, 10.0 ** (seed - 4)) + 1980 * (seed % 2)
    table = wrong(crossing(early=1.0).assign(z=values)).check(by="z").table.query("variable == 'z'")
    deaths = table.groupby("group", sort=False)["deaths"].sum()
    cuts = [float(label.split()[0]) for label in deaths.index[1:]]
    expected = np.bincount(np.searchsorted(cuts, values * (1 + 1e-15), "right"), crossing(early=1.0)["dead"])
    assert deaths.tolist() == expected.tolist() and deaths.min() > 0


def test_the_three_grades():
    assert [check.grade for check in (fitted().check(), wrong().check())] == ["fits", "fails"]
    assert "the model fits" in repr(fitted().check())
    many = fh.fit(cohort_of(crossing(60_000, early=1.01).assign(n=200), weights="n"), "arm", **WEIBULL).check()
    assert many.grade == "small misfit" and many.passed and many.p_value < 1e-4
    assert "small misfit" in repr(many) and "passed" not in repr(many)


def healthy(size, multiple=0.75, early=0.0, seed=1):
    """Stage I has next to no excess hazard, but for `early` in its first year. Rates rise by 9% a year."""
    random = np.random.default_rng(seed)
    age, stage = random.uniform(55, 85, size), random.choice(["I", "II", "III"], size)
    first_rate = 0.02 * np.exp(0.09 * (age - 70))
    other = np.log1p(0.09 * random.exponential(size=size) / (multiple * first_rate)) / 0.09
    disease = random.exponential(1 / pd.Series(stage).map({"I": 0.001, "II": 0.02, "III": 0.06}).to_numpy())
    disease = np.where(random.random(size) < early, random.random(size), disease)
    time = np.minimum.reduce([other, disease, np.full(size, 8.0)])
    rates = {"rate": first_rate * np.exp(0.09 * time), "cumhaz": first_rate * np.expm1(0.09 * time) / 0.09}
    return pd.DataFrame({"age": age, "stage": stage, "time": time, "dead": 1 * (time < 8), **rates})


def deficits(frame, cumhaz="cumhaz", **options):
    with collecting_warnings():
        model = fh.fit(cohort_of(frame, cumhaz=cumhaz), "I(age - 70) + stage", **(WEIBULL | options))
        return verdict_of(model.check()).deficits


def test_a_group_with_fewer_deaths_than_the_life_table_expects_is_named(tmp_path):
    frame = healthy(50_000)
    with collecting_warnings():
        model = fh.fit(cohort_of(frame, cumhaz="cumhaz"), "age + stage", baseline="smooth")
        model.save(tmp_path / "m.json")
    first = frame.query("stage == 'I'")
    message = f"fewer deaths than the life table.* {first['dead'].sum() / first['cumhaz'].sum():.2f} for stage = I"
    assert re.search(message, " ".join(repr(model).split()))
    with pytest.warns(fh.FitWarning, match=message):
        model.net_survival([5], where="age < 56")
    with pytest.warns(fh.FitWarning, match=message):
        note = verdict_of(fh.load(tmp_path / "m.json").check()).deficit_warning()
    assert re.search(message, note) and "stage" not in note.render(lambda value: "?" * isinstance(value, Level))


def test_too_few_deaths_are_found_from_rates_at_exit_alone():
    frame = healthy(20_000)
    exact, rough = (deficits(frame, cumhaz)[0] for cumhaz in ("cumhaz", None))
    assert rough[:3] == exact[:3] == ("stage", "I", 0) and rough.ratio == pytest.approx(exact.ratio, rel=1e-6)


def test_an_early_excess_does_not_hide_a_late_deficit():
    frame = healthy(20_000, early=0.08)
    found, late = deficits(frame)[0], frame.query("stage == 'I'")
    expected = late["rate"] * -np.expm1(-0.09 * (late["time"] - found.start).clip(0)) / 0.09
    assert late["dead"].sum() > late["cumhaz"].sum() and found.group == "I" and found.start > 0
    assert found.ratio == pytest.approx(late.query("time > @found.start")["dead"].sum() / expected.sum(), abs=0.015)


def test_a_right_life_table_or_a_correction_leaves_no_deficit():
    assert not deficits(healthy(20_000, multiple=1.0)) and not deficits(healthy(20_000, multiple=1.0), cumhaz=None)
    assert not deficits(healthy(20_000), correction="constant")


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "weibull", "structure": "PH", "cure": "mixture", "cure_formula": "z"},
        {"baseline": "loglogistic", "structure": "HH", "time_formula": "z", "intercept": True},
        {"baseline": fh.Spline(3), "correction": "constant"},
        {"baseline": "weibull", "structure": "PH", "random": "site"},
        {"baseline": "smooth", "structure": "PH"},
    ],
    ids=["cure", "HH", "spline", "random", "smooth PH"],
)
def test_the_advice_can_be_followed_to_the_letter(options):
    frame = crossing(1500, early=2.0).assign(z=lambda d: d.index % 2, site=lambda d: d.index % 20)
    cohort, options = cohort_of(frame, cumhaz="cumhaz"), {"formula": "arm"} | options
    with collecting_warnings():
        before = fh.fit(cohort, **options)
        advice = verdict_of(before.check()).advice
        for sentence in re.findall(r"(?i)(?:leave out|takes no) [^.]*", advice):
            options = {name: value for name, value in options.items() if f" {name}=" not in sentence}
        for variable in re.findall(r"Put (\w+) in the formula", advice):
            options["formula"] += f" + {variable}"
        if 'baseline="smooth"' in advice:
            options["baseline"] = "smooth"
        after = fh.fit(cohort, **options)
        if "baseline=Spline(df=5)" in advice:
            with_cure = fh.fit(cohort, "arm", baseline=fh.Spline(df=5), cure=before.cure, cure_formula="z")
            assert with_cure.cure == "mixture" and np.isfinite(with_cure.aic)
    assert advice and after.converged and after.aic < before.aic - 4
    assert ("z" in after.formula) == ("z" in before.check().by_variable["variable"].tolist())


def test_the_advice_names_rounding_and_other_patients():
    yearly = crossing().assign(time=lambda d: np.where(d["dead"], np.floor(d["time"]) + 0.5, d["time"]))
    with collecting_warnings():
        assert "resolution='year'" in verdict_of(wrong(yearly).check()).advice
    assert "resolution=" not in verdict_of(wrong().check()).advice
    sooner = cohort_of(simulated(seed=2).assign(time=lambda d: d["time"] * 0.6))
    assert "fitted to other patients" in verdict_of(fitted().check(data=sooner)).advice
