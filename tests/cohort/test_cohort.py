import numpy as np
import pandas as pd
import pytest
from support import cohort_of, simulated

import fasthaz as fh


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1.0, r"time 'time' is negative in 1 row: index 7 \(-1\)"),
        ("time", np.nan, "missing in 1 row: index 7"),
        ("time", np.inf, "infinite"),
        ("time", "soon", r"not a number in 1 row: index 7 \('soon'\)"),
        ("dead", 2, "not binary.*index 7.*dead="),
        ("dead", np.nan, "status 'dead' is missing"),
        ("rate", -0.1, "rate 'rate' is negative"),
        ("rate", 2500.0, "per person-year: divide"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    frame = simulated(200).astype({column: object if isinstance(value, str) else float})
    frame.loc[7, column] = value
    with pytest.raises(fh.DataError, match=message):
        cohort_of(frame)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"dead": 0}, {}, "no deaths"),
        ({}, {"time": "tme"}, "Did you mean 'time'"),
        ({}, {"time_unit": "day"}, "Did you mean 'days'"),
        ({}, {"time": None}, "either as time="),
        ({}, {"max_time": -1}, "above 0"),
        ({}, {"dead": ["Deceased"]}, "not in 'dead'"),
        ({}, {"cumhaz": "cumhaz", "max_time": 1}, "covers follow-up past max_time"),
        ({"time": lambda d: d["time"] * 365.25}, {}, "time_unit='days'"),
        ({}, {"time_unit": "days"}, "look like years"),
        ({"rate": lambda d: d["rate"] / 365.25, "age": lambda d: d["agec"] + 70}, {"age": "age"}, "per day"),
    ],
)
def test_bad_cohorts_are_refused(change, options, message):
    with pytest.raises(fh.DataError, match=message):
        cohort_of(simulated(2000).assign(**change), **options)


@pytest.mark.parametrize(
    ("unit", "per_year", "half"), [(None, 1, 0.5 / 365.25), ("days", 365.25, 0.5 / 365.25), ("months", 12, 0.5 / 12)]
)
def test_a_death_at_time_zero(unit, per_year, half):
    frame = pd.DataFrame({"time": np.array([0, 0, 1, 2]) * per_year, "dead": [1, 1, 0, 1]})
    with pytest.warns(fh.FitWarning, match="2 rows with a death at time zero"):
        assert cohort_of(frame, rate=None, time_unit=unit).time.tolist() == [half, half, 1, 2]
    with pytest.warns(fh.FitWarning, match="2 rows left out: death at time zero"):
        cohort = cohort_of(frame, rate=None, time_unit=unit, zero_time="drop")
    assert len(cohort) == len(cohort.data) == 2
    assert "2 rows left out" in repr(cohort)


def test_the_callers_frame_is_left_alone_and_cannot_reach_in():
    frame = simulated(200)
    before = frame.copy()
    cohort = cohort_of(frame, max_time=1)
    fh.fit(cohort, "stage", structure="PH", baseline="weibull")
    pd.testing.assert_frame_equal(frame, before)
    whole = cohort_of(frame)
    frame.loc[0, ["time", "rate", "agec"]] = 99.0
    assert (whole.time[0], whole.rate[0], whole.data["agec"][0]) == tuple(before.loc[0, ["time", "rate", "agec"]])
    assert cohort.event.sum() == (before["dead"] * (before["time"] <= 1)).sum()
