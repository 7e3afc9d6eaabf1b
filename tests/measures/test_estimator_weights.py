"""Sampling weights and Brenner's weights in the estimators without a model."""

from dataclasses import replace

import numpy as np
import pytest
from support import dated_cohort, registry

import fasthaz as fh
from fasthaz._cohort.cohort import records_of, subset
from fasthaz._errors import collecting_warnings
from fasthaz._measures.estimators.log_rank import _Stratum

# Survivors were sampled more thinly than deaths, which a variance from the deaths alone would not notice.
FRAME = registry(60).assign(
    w=lambda d: np.where(d["dead"], 1, 4) + d.index % 2,
    n=lambda d: 1 + d.index % 3 // 2,
    late=lambda d: d["time"] * (d.index % 5 == 0) / 2,
)
COLUMNS = {"exit": None, "time": "time", "entry": "late", "weights": "n"}


def reweighted(cohort, weights):
    return subset(cohort, replace(records_of(cohort).patients, weights=weights))


@pytest.mark.parametrize(
    ("estimator", "options", "tolerance"),
    [
        (fh.kaplan_meier, {"times": [1, 4]}, 1e-5),
        (fh.pohar_perme, {"times": [1, 4]}, 1e-3),
        (fh.pohar_perme, {"times": [4], "given": 0.6}, 1e-3),
        (fh.ederer2, {"times": [1, 4]}, 1e-3),
        (fh.crude_probability, {"times": [4]}, 2e-2),
    ],
)
def test_errors_are_the_infinitesimal_jackknife(estimator, options, tolerance):
    with collecting_warnings():
        cohort, (n, w) = dated_cohort(FRAME, **COLUMNS), FRAME[["n", "w"]].to_numpy(float).T
        ours, plain = (
            estimator(cohort, sampling_weights="w", **options),
            estimator(reweighted(cohort, n * w), **options),
        )
        moved = [estimator(reweighted(cohort, n * w + step), **options)["estimate"] for step in 1e-6 * np.eye(len(n))]
    slopes = (np.array(moved) - plain["estimate"].to_numpy()) / 1e-6
    np.testing.assert_allclose(ours["estimate"], plain["estimate"], rtol=1e-12)
    np.testing.assert_allclose(ours["std_error"], np.sqrt(n * w**2 @ slopes**2), rtol=tolerance)


def test_people_are_counted_whatever_their_sampling_weights():
    with collecting_warnings():
        cohort = dated_cohort(FRAME, **COLUMNS)
        for estimator, names in ((fh.kaplan_meier, ["at_risk"]), (fh.piecewise_hazard, ["deaths", "person_years"])):
            np.testing.assert_allclose(
                estimator(cohort, [0, 2], sampling_weights="w")[names], estimator(cohort, [0, 2])[names]
            )


def test_a_weighted_rate_has_the_error_of_a_ratio():
    ours = fh.piecewise_hazard(fh.Cohort(FRAME, time="time", event="dead"), [0, 10], sampling_weights="w").iloc[0]
    w, dead, time = FRAME[["w", "dead", "time"]].to_numpy().T
    rate = w @ dead / (w @ time)
    error = np.linalg.norm(w * (dead - rate * time)) / (w @ time)
    np.testing.assert_allclose(ours[["estimate", "std_error"]], [rate, error], rtol=1e-8)
    assert np.log(ours["upper"] / ours["lower"]) == pytest.approx(2 * 1.96 * error / rate, rel=0.01)


def test_the_test_of_net_survival_has_the_jackknife_variance():
    cohort, (n, w) = dated_cohort(FRAME, **COLUMNS), FRAME[["n", "w"]].to_numpy(float).T
    patients, group = records_of(cohort).patients, 1 * (FRAME["sex"] == "Male").to_numpy()

    def score(weights):
        return _Stratum(replace(patients, weights=weights), group, 2, fh.LifeTable.us()).score[0]

    slopes = (np.array([score(n * w + step) for step in 1e-6 * np.eye(len(n))]) - score(n * w)) / 1e-6
    with collecting_warnings():
        statistic = fh.log_rank(cohort, "sex", sampling_weights="w").statistic
    assert statistic == pytest.approx(score(n * w) ** 2 / (n * w**2 @ slopes**2), rel=2e-3)


@pytest.mark.parametrize("given", [None, 0.5])
def test_without_censoring_brenner_equals_direct_standardisation(given):
    cohort, options = dated_cohort(registry(600)), {"standard": {50: 0.6, 65: 0.3, 80: 0.1}, "given": given}
    direct, brenner = (fh.pohar_perme(cohort, [1, 1.9], weighting=way, **options) for way in ("direct", "brenner"))
    np.testing.assert_allclose(brenner["estimate"], direct["estimate"], rtol=1e-12)
    np.testing.assert_allclose(brenner["std_error"], direct["std_error"], rtol=0.03)
