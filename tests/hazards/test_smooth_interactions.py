"""A smooth model keeps a trend in a gap or says that it has not, and reports a written interaction readably."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, simulated

import fasthaz as fh


def trending(size, seed=0, fall=0.19):
    """The log hazard ratio of the last of five levels falls by `fall` from 1990 to 2005."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"dep": random.choice(list("12345"), size), "year": random.integers(1990, 2006, size)})
    progress = (frame["year"] - 1990) / 15
    log_ratio = 0.1 * frame["dep"].astype(int) - 0.3 * progress - fall * (progress - 0.5) * (frame["dep"] == "5")
    time = 8 * (random.exponential(size=size) / np.exp(log_ratio)) ** 1.25
    frame["period"] = np.where(frame["year"] < 1998, "early", "late")
    return cohort_of(frame.assign(time=time.clip(0, 5), dead=1 * (time < 5)), rate=None)


def estimated_fall(model):
    corners = pd.DataFrame({"dep": list("5151"), "year": [1990, 1990, 2005, 2005]})
    corners["period"] = ["early", "early", "late", "late"]
    return np.log(model.predict(corners, [5], kind="cumulative_hazard")["estimate"]) @ [1, -1, -1, 1]


@pytest.mark.parametrize("time", ["year", "period"])
def test_most_of_a_trend_in_a_gap_is_kept(time):
    cohorts = [trending(20_000, seed) for seed in range(4)]
    shrunk, written = (
        sum(estimated_fall(fh.fit(cohort, f"dep {sign} {time}", baseline="smooth")) for cohort in cohorts)
        for sign in "+*"
    )
    assert 0.8 * written < shrunk < 1.05 * written


def test_a_contrast_that_rests_on_a_shrunk_interaction_warns():
    cohort = trending(700)
    model = fh.fit(cohort, "dep + year", baseline="smooth")
    model.contrast([5], "dep", "5", "1")
    with pytest.warns(fh.FitWarning, match=r"interaction of dep and year.*write dep \* year"):
        model.contrast([5], "dep", "5", "1", by="year")
    fh.fit(cohort, "dep * year", baseline="smooth").contrast([5], "dep", "5", "1", by="year")


@pytest.mark.parametrize("formula", ["dep * year", "year * dep", "dep + year + year:dep"])
def test_a_written_interaction_has_average_effects_and_a_row_for_each_shape(formula):
    cohort = trending(6000)
    table = fh.fit(cohort, formula, baseline="smooth").summary()
    additive = fh.fit(cohort, "dep + year", baseline="smooth").summary()
    for name in ("dep[T.5]", "year"):
        own, other = table.loc["level", name], additive.loc["level", name]
        assert own["estimate"] == pytest.approx(other["estimate"], abs=0.2 * other["std_error"])
        assert own["std_error"] == pytest.approx(other["std_error"], rel=0.1)
    assert len(table.loc["level"]) == 9 and len(table.loc["time_varying"]) == 3
    assert table.drop("level")["p_value"].isna().all()


@pytest.mark.parametrize(
    ("formula", "variable", "levels", "name"),
    [
        ("stage * sex * agec", "stage", ("III", "I"), "stage[T.III]"),
        ("stage * sex * agec", "sex", (1, 0), "sex"),
        ("stage / agec", "stage", ("II", "I"), "stage[T.II]"),
        ("stage * C(w)", "w", (1, 0), "C(w)[T.1]"),
    ],
)
def test_a_main_effect_is_the_mean_log_hazard_ratio(formula, variable, levels, name):
    frame = simulated(500)
    baseline = fh.Smooth(2, nonlinear={"extra": 2}, penalised=False)
    frame["extra"] = np.arange(500) % 7
    model = fh.fit(cohort_of(frame, rate=None), f"{formula} + extra", baseline=baseline)
    with warnings.catch_warnings(action="ignore", category=fh.FitWarning):  # A product may leave its fitted range.
        first, second = (model.predict(frame.assign(**{variable: one}), [1], kind="hazard") for one in levels)
    assert model.params["level"][name] == pytest.approx(np.log(first["estimate"] / second["estimate"]).mean())


@pytest.mark.parametrize("options", [{"baseline": "smooth"}, {"baseline": "weibull", "structure": "PH"}])
def test_any_model_names_a_wild_value(options):
    frame = simulated(600).assign(year=[19850, *np.resize(np.arange(1975, 1995), 599)])
    with pytest.warns(fh.FitWarning) as caught:
        fh.fit(cohort_of(frame), "agec + year", **options)
    assert any("'year' is 19850 in 1 row" in str(warning.message) for warning in caught)
