"""A model's averages under delayed entry, against known truths and the formulas."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, FORMULA, cohort_of, command, plain_hazards, registry, simulated
from test_predictions import plain_delta

import fasthaz as fh

RATES = np.array([0.05, 0.8])
WEIBULL = {"structure": "PH", "baseline": "weibull"}


@functools.cache
def two_risks(size=40_000):
    """Half of the newly diagnosed are at high risk, but few of the survivors are."""
    random = np.random.default_rng(0)
    high, year = random.integers(2, size=size), random.uniform(1985, 1995, size)
    death = random.exponential(1 / RATES[high])
    return pd.DataFrame(
        {"high": high, "year": year, "time": np.minimum(death, 1995 - year), "dead": death < 1995 - year}
    )


def test_a_period_analysis_averages_over_those_diagnosed_in_the_period():
    cohort = cohort_of(
        two_risks().assign(early=lambda d: d["year"] < 1990), rate=None, diagnosis="year", period=(1993, 1994)
    )
    model, truth = fh.fit(cohort, "high", **WEIBULL), np.exp(-5 * RATES).mean()
    assert f"{np.count_nonzero(cohort.entry):,} rows entered late" in repr(cohort)
    assert model.net_survival([5])["estimate"].item() == pytest.approx(truth, abs=0.015)
    pd.testing.assert_frame_equal(
        model.restricted_mean([5]), model.restricted_mean([5], data=cohort.data.query("year >= 1993"))
    )
    assert model.net_survival([5], data=cohort.data)["estimate"].item() > truth + 0.1
    assert fh.simulate(model, 20_000, seed=1).data["high"].mean() == pytest.approx(0.5, abs=0.02)
    with pytest.warns(fh.FitWarning) as caught:
        assert model.net_survival([5], by="early")["early"].tolist() == [False]
    assert "1 group left out, in which nobody was diagnosed" in str(caught[-1].message)


def test_other_late_entrants_are_averaged_with_a_warning_or_allowed_for():
    frame = two_risks().assign(entry=lambda d: np.maximum(1993 - d["year"], 0)).query("entry < time")
    model = fh.fit(cohort_of(frame, rate=None, entry="entry"), "high", **WEIBULL)
    for measure in (model.net_survival, model.restricted_mean, lambda times: model.contrast(times, "high", 1, 0)):
        with pytest.warns(fh.FitWarning, match="late entrants"):
            measure([5])
    for given in (0, 2):
        truth = np.exp(-5 * RATES).mean() / np.exp(-given * RATES).mean()
        assert model.net_survival([5], given=given)["estimate"].item() == pytest.approx(truth, abs=0.015)


def test_survival_since_entry_follows_its_formula():
    frame = simulated().assign(entry=lambda d: d["time"] * (d.index % 3) / 4, count=lambda d: 1 + d.index % 2)
    model, rows = fh.fit(cohort_of(frame, entry="entry", weights="count"), FORMULA), frame.query("entry <= 0.7")

    def conditional(params):
        before = plain_hazards(params, rows, rows["entry"].to_numpy() + 1e-100)[1]
        late, early = (rows["count"] @ np.exp(before - plain_hazards(params, rows, t)[1]) for t in (3.0, 0.7))
        return late / early

    delta, drawn = (model.net_survival([3], given=0.7, interval=how, draws=300) for how in ("delta", "simulation"))
    np.testing.assert_allclose(delta[["estimate", "std_error"]].iloc[0], plain_delta(model, conditional), rtol=1e-6)
    np.testing.assert_allclose(drawn[["estimate", "std_error"]], delta[["estimate", "std_error"]], rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_a_landmark_analysis_is_conditional_or_warns(tmp_path):
    random = np.random.default_rng(0)
    death = (1 - random.random(5000)) ** (-1 / 0.3)  # The hazard is 0.3/t from time 1.
    frame = pd.DataFrame({"entry": 1.0, "time": np.minimum(death, 9), "dead": death < 9})
    frame.loc[:100, ["time", "dead"]] = 1.2, True  # And steeper still at first, which drives kappa to 0.
    cohort = cohort_of(frame, rate=None, entry="entry")
    with pytest.warns(fh.FitWarning, match="kappa runs to 0"):
        fh.fit(cohort, **WEIBULL).save(tmp_path / "model.json")
    model = fh.load(tmp_path / "model.json")
    assert model.at_boundary
    with pytest.warns(fh.FitWarning, match="at risk for 1 years"):
        free = fh.kaplan_meier(cohort, [8])["estimate"].item()
    for data in (cohort, frame):
        assert model.net_survival([8], given=1, data=data)["estimate"].item() == pytest.approx(free, abs=0.02)
    for call in (lambda: model.net_survival([5], data=frame), lambda: model.predict(frame.head(1), [5])):
        with pytest.warns(fh.FitWarning, match="Nobody was followed before time 1"):
            call()
    with pytest.raises(fh.DataError, match="nobody had entered"):
        model.net_survival([5], given=0.5, data=frame)


def test_a_risk_set_that_dies_out_before_others_enter_is_flagged():
    frame = pd.DataFrame({"time": [0.5, 3, 4, 5, 6], "dead": [1, 0, 1, 0, 0], "entry": [0, 0.5, 0.5, 0.5, 0.5]})
    cohort = cohort_of(frame, rate=None, entry="entry")
    assert fh.kaplan_meier(cohort, [0.4])["estimate"].item() == 1
    with pytest.warns(fh.FitWarning, match="Everyone at risk dies at 0.5"):
        fh.kaplan_meier(cohort, [4])


def test_the_commands_take_a_period_a_condition_and_a_subgroup(tmp_path):
    registry(6000).to_csv(tmp_path / "a.csv", index=False)
    flags = [tmp_path / "a.csv", *DATED_FLAGS, "--period", "(2002, 2004)", "--given=1", "--times=2", "--times=4"]
    command("netsurv", *flags, "--by=stage", "-o", tmp_path / "free.csv")
    command("fit", *flags, "--formula=stage", "--baseline=weibull", "--where=stage == 'II'", "-o", tmp_path / "fit.csv")
    free, fit = pd.read_csv(tmp_path / "free.csv").query("stage == 'II'"), pd.read_csv(tmp_path / "fit.csv")
    assert fit["time"].tolist() == [2, 4]
    np.testing.assert_allclose([fit["estimate"], free["estimate"]], [np.exp(-0.2 * np.array([1, 3]))] * 2, atol=0.06)


def test_an_average_over_a_handful_warns():
    frame = simulated().assign(entry=lambda d: d["time"] / 2 * (d.index >= 20))
    with pytest.warns(fh.FitWarning, match="only the 20 patients who had entered by 0"):
        fh.fit(cohort_of(frame, entry="entry"), FORMULA, baseline="loglogistic").net_survival([3], given=0)
    model = fh.fit(
        cohort_of(two_risks(), rate=None, diagnosis="year", period=("1994-12-01", "1994-12-31")), "high", **WEIBULL
    )
    with pytest.warns(fh.FitWarning, match="only the 3.. patients who were diagnosed"):
        model.net_survival([3])
