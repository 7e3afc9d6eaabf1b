"""The check and RE_w when each death is known only to lie in an interval."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, cohort_of, plain_hazards, simulated
from test_check import crossing
from test_explained import plain_terms, ratio

import fasthaz as fh
from fasthaz._errors import collecting_warnings

WEIBULL = {"structure": "PH", "baseline": "weibull"}


def rounded(frame, unit=1.0):
    """Deaths are moved to the middle of their unit."""
    middle = (np.floor(frame["time"] / unit) + 0.5) * unit
    frame = frame.assign(time=np.where(frame["dead"], middle, frame["time"]), unit=unit)
    return frame.assign(cumhaz=frame["rate"] * frame["time"])


def cumulative(params, frame, time):
    return plain_hazards(params, frame, np.maximum(np.asarray(time), 1e-100))[1]


def test_each_residual_is_the_score_of_the_interval_likelihood_for_a_multiplier_in_its_cell():
    frame = simulated(1500)
    units = np.array([0.0, 0.25, 1.0])[frame.index % 3]  # Some times are exact, and some intervals span two bands.
    frame = rounded(frame, np.where(units > 0, units, 1e-9)).assign(unit=units, entry=0.2 * (frame.index % 4 == 0))
    frame = frame.query("time > entry")
    model = fh.fit(cohort_of(frame, entry="entry", resolution="unit"), FORMULA)
    half, died = frame["unit"] * frame["dead"] / 2, frame["dead"] == 1
    a, b = np.maximum(frame["time"] - half, frame["entry"]), frame["time"] + half
    hazard = plain_hazards(model.params, frame, frame["time"].to_numpy())[0]

    def log_likelihood(cell, multiplier):
        inside = (frame["sex"] == int(cell.group)) * (multiplier - 1)

        def to(time):
            in_band = cumulative(model.params, frame, np.clip(time, cell.start, cell.end))
            return cumulative(model.params, frame, time) + inside * in_band

        at_exit = hazard * (1 + inside * frame["time"].between(cell.start, cell.end, "right"))
        chance = np.where(half > 0, -np.expm1(to(a) - to(b) - frame["rate"] * (b - a)), frame["rate"] + at_exit)
        return np.log(chance[died]).sum() - (to(a) - to(frame["entry"])).sum()

    for cell in model.check().table.query("variable == 'sex'").itertuples():
        score = (log_likelihood(cell, 1 + 1e-5) - log_likelihood(cell, 1 - 1e-5)) / 2e-5
        assert cell.observed - cell.expected == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"random": "g"}])
def test_a_true_model_of_whole_years_keeps_its_level_even_if_most_die_in_the_first(options):
    ratios = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": random.normal(size=2000), "g": np.arange(2000) % 50, "rate": 0.05})
        effect = random.normal(0, 0.5, 50)[frame["g"]] if "random" in options else 0.0
        time = np.minimum(random.exponential(1 / (0.05 + np.exp(0.7 * frame["x"] + effect))), 5.0)
        cohort = cohort_of(rounded(frame.assign(time=time, dead=1 * (time < 5))), resolution="year")
        check = fh.fit(cohort, "x", **WEIBULL, **options).check()
        ratios.append(check.statistic / check.df)
        assert set(check.table["end"]) <= {1, 2, 3, 4, 5}
    assert 0.7 < np.mean(ratios) < 1.3


def test_a_wrong_model_of_whole_years_fails():
    check = fh.fit(cohort_of(rounded(crossing()), resolution="year"), "arm", **WEIBULL).check()
    assert not check.passed and "resolution=" not in repr(check)


@pytest.mark.parametrize("options", [{}, {"correction": "frailty"}, {"random": "g", "correction": "constant"}])
def test_the_residuals_add_up_to_the_score_for_the_level_which_is_zero(options):
    frame = simulated(3000, time=(0, 0, 0), shape=(4.0, 1.0, 1.0)).assign(g=lambda d: d.index % 20)
    frame["time"] = np.minimum(frame["time"] * np.where(frame["dead"], np.exp(0.03 * (frame["g"] - 19)), 1), 5)
    with collecting_warnings():
        cohort = cohort_of(rounded(frame.assign(rate=frame["rate"] / 2)), cumhaz="cumhaz", resolution="year")
        model = fh.fit(cohort, FORMULA, **WEIBULL, **options)
        sums = model.check().table.query("variable == 'sex'").groupby("group")[["observed", "expected"]].sum()
        assert 0 < model.explained_variation().estimate < 1
    np.testing.assert_allclose(sums["observed"], sums["expected"], rtol=1e-3)


def test_re_w_weights_each_death_by_the_hazards_over_its_interval():
    frame = rounded(simulated(500))
    with collecting_warnings():
        model = fh.fit(cohort_of(rounded(simulated()), resolution="year"), FORMULA)
        ours = model.explained_variation(data=cohort_of(frame, resolution="year"))
    dead = frame.query("dead == 1")
    excess = cumulative(model.params, dead, dead["time"] + 0.5) - cumulative(model.params, dead, dead["time"] - 0.5)
    w = excess / (excess + dead["rate"].to_numpy())
    _, a, b = plain_terms(frame, lambda t: plain_hazards(model.params, frame, t)[0])
    assert (ours.estimate, ours.std_error, ours.disease_deaths) == pytest.approx((*ratio(a, b, w), w.sum()), rel=1e-9)
