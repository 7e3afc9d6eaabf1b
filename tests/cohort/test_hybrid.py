"""Hybrid analysis against a table worked by hand and a plain twin, and the warnings about its lag."""

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, command, dated_cohort, plain_cumhaz, registry, shared

import fasthaz as fh

HYBRID = {"period": (2003, 2005), "approach": "hybrid"}


def closed_registry(size=600):
    """Return patients who were diagnosed from 1995 to 2004, and followed to the end of 2005."""
    frame = registry(size)
    end = pd.Timestamp("2005-12-31")
    frame = frame.assign(dead=frame["dead"] * (frame["exit"] <= end), exit=frame["exit"].clip(upper=end))
    return frame.assign(time=(frame["exit"] - frame["dx"]).dt.days / 365.25)


PATIENTS = closed_registry()


def test_a_table_worked_by_hand():
    """Registration ends in 2001 and the window is 2002, so those diagnosed in 2001 count from diagnosis."""
    rows = [
        (2001.25, 0.5, 1),  # This death precedes the window, and counts: 0.5 years in the first interval.
        (2001.5, 1.5, 0),  # 1 year in the first interval, and 0.5 in the second.
        (2001.75, 1.125, 1),  # 1 year in the first interval, and a death after 0.125 in the second.
        (2000.5, 0.75, 1),  # An earlier patient's death before the window does not count.
        (2000.5, 1.75, 1),  # Entry at 1.5, and a death after 0.25 in the second interval.
        (2000.75, 2.25, 0),  # Entry at 1.25, and 0.75 years in the second interval.
    ]
    frame = pd.DataFrame(rows, columns=["dx", "time", "dead"])
    cohort = fh.Cohort(frame, diagnosis="dx", time="time", event="dead", period=(2002, 2002), approach="hybrid")
    table = fh.actuarial(cohort, [0, 1, 2])
    assert table[["at_risk", "deaths", "entered"]].to_numpy().tolist() == [[3, 1, 0], [4, 2, 2]]
    assert list(table["person_years"]) == pytest.approx([2.5, 1.625])
    assert list(table["estimate"]) == pytest.approx(np.exp(-np.cumsum([1 / 2.5, 2 / 1.625])))


def plain_net_survival(frame, whole_from, days):
    """Compute Pohar-Perme day by day. As in Stata's `enter()`, earlier patients enter when the window opens in 2003."""
    entry = np.where(frame["dx"].dt.year >= whole_from, 0, (pd.Timestamp("2002-12-31") - frame["dx"]).dt.days)
    exit = (frame["exit"] - frame["dx"]).dt.days.to_numpy()
    inverse_survival = np.exp(plain_cumhaz(frame, np.arange(max(days) + 1) / 365.25))
    curve = [1.0]
    for day in range(1, max(days) + 1):
        at_risk = (entry < day) & (day <= exit)
        before, after = inverse_survival[at_risk, day - 1], inverse_survival[at_risk, day]
        dies = ((exit == day) & (frame["dead"] == 1))[at_risk]
        curve.append(curve[-1] * after[~dies].sum() / before.sum())
    return np.array(curve)[days]


@pytest.mark.parametrize(("registered_to", "whole_from"), [(None, 2002), (2003, 2001)])
def test_net_survival_matches_a_plain_twin(registered_to, whole_from, tmp_path):
    times = np.array([365, 1461]) / 365.25
    expected = plain_net_survival(PATIENTS, whole_from, [365, 1461])
    cohort = dated_cohort(PATIENTS, **HYBRID, registered_to=registered_to)
    options = {"periods": [(2003, 2005)], "approach": "hybrid", "registered_to": registered_to}
    PATIENTS.to_csv(tmp_path / "patients.csv", index=False)
    flags = ["--periods=2003-2005", "--approach=hybrid", f"--times={times[0]},{times[1]}", "-o", tmp_path / "table.csv"]
    if registered_to:
        flags.append(f"--registered-to={registered_to}")
    assert command("table", tmp_path / "patients.csv", *DATED_FLAGS, *flags).exit_code == 0
    for result in (
        fh.pohar_perme(cohort, times),
        fh.survival_table(dated_cohort(PATIENTS), times, **options),
        pd.read_csv(tmp_path / "table.csv"),
    ):
        np.testing.assert_allclose(result["estimate"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "net", "observed", "cancer"),
    [("melanoma", 0.791368, [0.926943, 0.915660], 0.199413), ("colon", 0.516578, [0.670601, 0.825936], 0.490307)],
)
def test_the_course_data(name, net, observed, cancer):
    """Those diagnosed before 1990 enter in 1991. The values are from plain twins, and `cancer` from R's survfit."""
    options = {"event": "status", "dead": [1, 2], "life_table": shared("data/life_tables/popmort.dta")}
    cohort = dated_cohort(shared(f"data/patients/{name}.dta"), period=(1991, 1995), approach="hybrid", **options)
    assert fh.pohar_perme(cohort, [5])["estimate"].item() == pytest.approx(net, abs=1e-4)
    assert list(fh.actuarial(cohort, [0, 1, 2])["observed"]) == pytest.approx(observed, abs=1e-6)
    assert fh.cumulative_incidence(cohort, [5], cause="status")["estimate"][0] == pytest.approx(cancer, abs=1e-6)


def with_early_notification(frame):
    return pd.concat([frame, frame[:1].assign(dx=pd.Timestamp("2005-02-01"), exit=pd.Timestamp("2005-03-01"))])


@pytest.mark.parametrize(
    ("frame", "last", "registered_to", "message"),
    [
        (PATIENTS, 2006, None, "runs past the end of follow-up, in 2005"),
        (PATIENTS, 2005, 1999, "registered_to=1999 is well before the last diagnoses, in 2004"),
        (with_early_notification(PATIENTS), 2005, None, "early notifications, give registered_to=2004"),
    ],
    ids=["late window", "early registered_to", "early notification"],
)
def test_a_mistaken_lag_is_named(frame, last, registered_to, message):
    options = {"approach": "hybrid", "registered_to": registered_to}
    with pytest.warns(fh.FitWarning, match=message):
        dated_cohort(frame, period=(2003, last), max_time=5, **options)
    with pytest.warns(fh.FitWarning, match=message):
        fh.survival_table(dated_cohort(frame), [1], periods=[(2000, 2002), (2003, last)], **options)


def test_a_right_lag_raises_no_warning():
    dated_cohort(with_early_notification(PATIENTS), **HYBRID, registered_to=2004)
    # Follow-up reaches 2005, though max_time= hides that.
    dated_cohort(PATIENTS.query("dx < '2003'"), **HYBRID, max_time=1)


def test_only_a_hybrid_table_takes_the_end_of_registration():
    with pytest.raises(fh.DataError, match="only for a hybrid analysis"):
        fh.survival_table(dated_cohort(PATIENTS), [1], periods=5, approach="period", registered_to=2003)
