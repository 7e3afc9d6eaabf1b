"""Aalen-Johansen, against R's survfit, a plain loop and the jackknife; and the reading of causes."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import colon, published_cohort, registry, shared

import fasthaz as fh
from fasthaz._cohort.cohort import records_of, subset

TIMES = [0, 0.5, 2, 4]
CAUSES = ["cancer", "heart", "other"]


def patients(size=200, seed=0):
    """Deaths from three causes, in whole quarters. A third of the patients enter late."""
    random = np.random.default_rng(seed)
    frame = registry(size, seed).assign(time=lambda d: np.ceil(d["time"] * 4) / 4, n=random.integers(1, 4, size))
    frame["entry"] = np.floor(frame["time"] * random.random(size) * 4) / 4 * (frame.index % 3 == 0)
    frame["cause"] = pd.Series(random.choice(CAUSES, size, p=[0.6, 0.3, 0.1])).where(frame["dead"] == 1)
    return frame


def cohort_of(frame, **options):
    return fh.Cohort(frame, **({"time": "time", "event": "dead"} | options))


def plain_incidence(frame, time, start):
    """Multiply the transition matrices, and carry the covariance of the multinomial deaths along with them."""
    state = np.array([1.0, 0, 0, 0])
    covariance = np.zeros((4, 4))
    for t in np.unique(frame["time"][(frame["time"] > start) & (frame["time"] <= time)]):
        n = frame["n"][(frame["entry"] < t) & (frame["time"] >= t)].sum()
        hazards = np.array([frame["n"][(frame["time"] == t) & (frame["cause"] == k)].sum() for k in CAUSES]) / n
        moves = np.append(1 - hazards.sum(), hazards)
        transition = np.column_stack([moves, np.eye(4)[:, 1:]])
        noise = state[0] ** 2 * (np.diag(moves) - np.outer(moves, moves)) / n
        covariance = transition @ covariance @ transition.T + noise
        state = transition @ state
    return np.array([state[1:], np.sqrt(covariance.diagonal()[1:])])


@pytest.mark.parametrize(("seed", "given"), [(0, None), (1, None), (2, 0.5)])
def test_it_matches_the_product_of_transition_matrices(seed, given):
    frame = patients(seed=seed)
    cohort = cohort_of(frame, entry="entry", weights="n")
    times = TIMES[1:] if given else TIMES
    table = fh.cumulative_incidence(cohort, times, cause="cause", given=given)
    plain = np.array([plain_incidence(frame, time, given or 0) for time in times])
    np.testing.assert_allclose(table[["estimate", "std_error"]], plain.transpose(2, 0, 1).reshape(-1, 2), atol=1e-12)
    survival = fh.kaplan_meier(cohort, times, given=given)
    np.testing.assert_allclose(table.groupby("time")["estimate"].sum() + survival["estimate"].to_numpy(), 1, rtol=1e-13)
    assert table["at_risk"].tolist() == survival["at_risk"].tolist() * 3
    assert list(table.columns) == ["cause", "time", "estimate", "std_error", "lower", "upper", "at_risk"]


def test_colon_matches_survfit():
    reference = json.loads(shared("reference/standard_analyses.json").read_text())["cumulative_incidence"]
    theirs = pd.DataFrame(reference["by_stage"])
    ours = fh.cumulative_incidence(
        published_cohort("colon_with_rates.csv"), [1, 5, 10], cause="cancer_death", by="stage"
    )
    for code, name in ((1, "cancer"), (0, "other")):
        own = ours[ours["cause"] == code]
        assert own["stage"].tolist() == theirs["stage"].tolist()
        np.testing.assert_allclose(own["estimate"], theirs[name], atol=reference["tolerance"]["estimate"], rtol=0)
        np.testing.assert_allclose(own["std_error"], theirs[f"{name}_se"], atol=1e-7)
    by_status = fh.cumulative_incidence(colon(), [5], cause="status")
    assert by_status["cause"].tolist() == ["Dead: cancer", "Dead: other"]


def test_errors_under_sampling_weights_are_the_infinitesimal_jackknife():
    frame = patients(40).assign(w=lambda d: np.where(d["dead"], 1.0, 4.0) + d.index % 2)
    cohort = cohort_of(frame, entry="entry", weights="n")
    n, w = frame[["n", "w"]].to_numpy(float).T

    def estimate(weights):
        reweighted = subset(cohort, replace(records_of(cohort).patients, weights=weights))
        return fh.cumulative_incidence(reweighted, [1, 3], cause="cause")["estimate"].to_numpy()

    ours = fh.cumulative_incidence(cohort, [1, 3], cause="cause", sampling_weights="w")
    slopes = (np.array([estimate(n * w + step) for step in 1e-6 * np.eye(len(w))]) - ours["estimate"].to_numpy()) / 1e-6
    np.testing.assert_allclose(ours["std_error"], np.sqrt(n * w**2 @ slopes**2), rtol=1e-4, atol=1e-8)


def test_a_standardised_incidence_is_the_mean_of_the_age_groups():
    cohort = cohort_of(patients(600).assign(old=lambda d: d["age"] >= 70))
    table = fh.cumulative_incidence(cohort, [2], cause="cause", standard={0: 0.7, 70: 0.3})
    bands = fh.cumulative_incidence(cohort, [2], cause="cause", by="old")["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(table["estimate"], [0.7, 0.3] @ bands)


def test_an_unknown_cause_is_a_cause_and_is_counted():
    frame = patients()
    blank = frame["cause"] == "other"
    coded = frame.assign(cause=frame["cause"].map({"cancer": 1, "heart": 2}))
    with pytest.warns(fh.FitWarning, match=f"blank for {blank.sum()} deaths, counted under the cause 'unknown'"):
        table = fh.cumulative_incidence(cohort_of(coded), [4], cause="cause")
    assert table["cause"].tolist() == ["1", "2", "unknown"]
    np.testing.assert_allclose(
        table["estimate"], fh.cumulative_incidence(cohort_of(frame), [4], cause="cause")["estimate"]
    )


@pytest.mark.parametrize("living", [None, "Alive", "none"])
def test_a_cause_on_a_living_patient_is_refused_with_the_rows(living):
    frame = patients()
    frame["cause"] = frame["cause"].mask(frame["dead"] == 0, living)
    # A death after max_time is censored, and its cause is no fault.
    assert fh.cumulative_incidence(cohort_of(frame, max_time=1), [1], cause="cause")["cause"].tolist() == CAUSES
    row = frame.index[frame["dead"] == 0][3]
    frame.loc[row, "cause"] = "heart"
    with pytest.raises(fh.DataError, match=rf"who is alive in 1 row: index {row} \('heart'\)"):
        fh.cumulative_incidence(cohort_of(frame), [1], cause="cause")


def test_deaths_that_the_cohort_censors_are_warned_of():
    frame = patients().assign(status=lambda d: ("Dead: " + d["cause"]).fillna("Alive"))
    with pytest.warns(fh.FitWarning, match="takes 'Dead: heart', 'Dead: other' in 'status' as censoring"):
        fh.cumulative_incidence(cohort_of(frame, event="status", dead="Dead: cancer"), [1], cause="status")


@pytest.mark.parametrize("on_every_row", [False, True])
def test_split_follow_up_gives_the_same(on_every_row):
    frame = patients().assign(entry=0.0).rename_axis("id").reset_index()
    first = frame.assign(time=frame["time"] / 2, dead=0, cause=frame["cause"] if on_every_row else None)
    halves = pd.concat([first, frame.assign(entry=frame["time"] / 2)])
    split = fh.cumulative_incidence(
        cohort_of(halves, id="id", entry="entry", max_time=3), [1, 3], cause="cause", by="sex"
    )
    pd.testing.assert_frame_equal(split, fh.cumulative_incidence(cohort_of(frame), [1, 3], cause="cause", by="sex"))
