"""No withheld count follows from a table's totals and notes together."""

import numpy as np
import pandas as pd
import pytest
from intruder import recovered_counts
from support import dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._errors import collecting_warnings


def cohort_with(cells):
    """Patients by area, as (those who die within a year, all of them)."""
    rows = [(area, 0.5 if k < deaths else 3.0) for area, (deaths, size) in cells.items() for k in range(size)]
    frame = pd.DataFrame(rows, columns=["area", "time"]).assign(sex="Male", age=60, dx=2000.0)
    with collecting_warnings():
        return dated_cohort(frame.assign(dead=1 * (frame["time"] < 1)), exit=None, time="time")


def test_the_intruder_finds_what_a_total_and_two_notes_give_away():
    notes = ["Withheld: fewer than 5 deaths."] * 2 + [""]
    table = pd.DataFrame({"area": ["a", "b", "Total"], "time": 1.0, "estimate": np.nan, "note": notes})
    assert len(recovered_counts(table.assign(patients=[20, 20, 40], deaths=[None, None, 8]))[0]) == 2
    assert recovered_counts(table.assign(patients=[20, 20, 40], deaths=[None, None, 7])) == ([], 2)


@pytest.mark.parametrize(
    "cells",
    [
        {"a": (4, 20), "b": (4, 20)},  # Both are as large as their notes allow.
        {"a": (1, 20), "b": (1, 20), "c": (1, 20), "d": (1, 20)},  # The notes alone would say that each is 1.
        {"a": (5, 6), "b": (30, 60)},  # Six patients and "fewer than 5 survivors" leave only 5 deaths.
        {"a": (0, 2), "b": (8, 30)},  # A withheld zero.
        {"a": (1, 1), "b": (0, 40)},
    ],
)
@pytest.mark.parametrize("totals", [True, False])
def test_tables_in_which_notes_would_pin_a_count(cells, totals):
    table = fh.survival_table(cohort_with(cells), [1], by="area", totals=totals)
    recovered, tried = recovered_counts(table)
    assert (recovered, tried > 0) == ([], True)


def test_no_more_is_withheld_than_is_needed():
    table = fh.survival_table(cohort_with({"a": (2, 20), "b": (9, 30), "c": (40, 90)}), [1], by="area", totals=True)
    assert table["deaths"].tolist() == [pd.NA, pd.NA, 40, 51]
    assert table["patients"].tolist() == [20, 30, 90, 140]
    assert table["estimate"].notna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("seed", range(6))
def test_random_tables(seed):
    random = np.random.default_rng(seed)
    frame = registry(120, seed).assign(area=random.geometric(0.5, 120))
    by = ["area", *random.choice(["sex", "stage"], random.integers(1, 3), replace=False)]
    min_count = int(random.choice([3, 5, 10]))
    standard = [None, {50: 0.5, 75: 0.5}][seed % 2]
    table = fh.survival_table(dated_cohort(frame), [1, 3], by=by, totals=True, min_count=min_count, standard=standard)
    recovered, tried = recovered_counts(table, min_count)
    assert (recovered, tried > 0) == ([], True)


def test_a_period_that_covers_the_others_is_a_total():
    cohort = dated_cohort(registry(130))
    table = fh.survival_table(cohort, [1], by="stage", periods=[(1995, 2004), (1995, 1996), (1997, 2004)])
    recovered, tried = recovered_counts(table, total_period="1995-2004")
    assert (recovered, tried > 0) == ([], True)
    assert "this table's counts and notes" in table.attrs["methods"]
    with pytest.warns(fh.FitWarning, match="adding and subtracting others"):
        table = fh.survival_table(cohort, [1], periods=[(1995, 1998), (1995, 1996), (1997, 1998), (2000, 2004)])
    assert "The periods overlap" in table.attrs["methods"]


def test_melanoma_by_sex_stage_and_year():
    life_table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    with collecting_warnings():
        cohort = dated_cohort(shared("data/patients/melanoma.dta"), event="status", dead=[1, 2], life_table=life_table)
        table = fh.survival_table(cohort, [1, 5], by=["sex", "stage"], totals=True, periods=1)
    for _, period in table.groupby("period"):
        assert recovered_counts(period)[0] == []
    assert table.query("sex == 'Total' and stage == 'Total'")["patients"].notna().all()
