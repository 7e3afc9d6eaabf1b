"""Which rows and which follow-up a cohort keeps: subsets, impossible records, and period and hybrid analysis."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, command, dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._errors import collecting_warnings
from fasthaz._files.changes import rows_left_out

PATIENTS = registry(300)


def assert_same_follow_up(ours, theirs):
    for name in ("entry", "time", "event", "cumhaz"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)


def test_a_subset_is_the_cohort_of_its_rows():
    kept = PATIENTS.query("age >= 60 and stage != 'III'")
    frame = PATIENTS.copy()
    frame.loc[frame["age"] < 60, "exit"] = pd.NaT  # Rows outside the subset are never checked.
    for subset in ("Age >= 60 & stage != 'iii'", frame.index.isin(kept.index)):
        cohort = dated_cohort(frame, subset=subset)
        assert_same_follow_up(cohort, dated_cohort(kept))
        assert "Rows read       300" in repr(cohort)
        assert rows_left_out(records_of(cohort).changes) == [300 - len(kept)]
    assert len(dated_cohort(dd.from_pandas(frame, npartitions=3), subset="age >= 60 & stage != 'III'")) == len(kept)


def test_a_subset_that_cannot_be_meant():
    with pytest.warns(fh.FitWarning, match="subset= names 'IIII', which no row of 'stage' has"):
        dated_cohort(PATIENTS, subset="stage != 'IIII'")
    with pytest.raises(fh.DataError, match=r"No patient is left of 300 rows.*'IV', which no row of 'stage' has"):
        dated_cohort(PATIENTS, subset="stage == 'IV'")
    with pytest.raises(fh.DataError, match="subset='agee > 1' failed"):
        dated_cohort(PATIENTS, subset="agee > 1")
    with pytest.raises(fh.DataError, match=r"On Dask, subset= cannot call median\(\)"):
        dated_cohort(dd.from_pandas(PATIENTS, npartitions=2), subset="age > age.median()")


def test_a_subset_may_name_the_code_behind_a_label(tmp_path):
    frame = PATIENTS.assign(site=np.resize([1, 2, 9], 300).astype(np.int8))
    frame.to_stata(tmp_path / "a.dta", value_labels={"site": {1: "Colon", 2: "Rectum", 9: "Unknown"}})
    assert set(dated_cohort(tmp_path / "a.dta", subset="site != 9").data["site"]) == {"Colon", "Rectum"}


def in_two_rows(frame):
    half = frame["dx"] + (frame["exit"] - frame["dx"]) // 2
    first, second = (
        frame.assign(start=frame["dx"], exit=half.dt.floor("D"), dead=0),
        frame.assign(start=half.dt.floor("D")),
    )
    return pd.concat([first, second]).rename_axis("patient").reset_index()


def test_with_several_rows_a_patient_stays_or_goes_whole():
    frame = PATIENTS.query("time > 0.1").reset_index(drop=True)
    rows = in_two_rows(frame)
    with pytest.raises(fh.DataError, match="only part of a patient's follow-up"):
        dated_cohort(rows, id="patient", entry="start", subset="dead == 0")
    faulty = pd.concat([rows, rows.iloc[[0]]], ignore_index=True)
    faulty.loc[faulty["patient"] == 1, "sex"] = "Other"
    faulty.loc[2, "exit"] = pd.Timestamp("1980-01-01")
    with collecting_warnings() as warned:
        cohort = dated_cohort(faulty, id="patient", entry="start", impossible="drop")
    assert sorted(rows_left_out(warned)) == [2, 2, 3] and "3 rows left out: rows overlap." in warned
    assert_same_follow_up(cohort, dated_cohort(rows.query("patient > 2"), id="patient", entry="start"))


FAULTS = {
    "exit": (pd.Timestamp("1990-01-01"), "the exit 'exit' is before the diagnosis 'dx'"),
    "age": (-1, "the age 'age' is negative"),
    "sex": ("Other", "'sex' is not in the life table"),
    "dx": ("2001-02-30", "'dx' is not a date"),
}


def test_impossible_rows_are_refused_or_counted_by_reason():
    frame = PATIENTS.assign(dx=PATIENTS["dx"].dt.strftime("%Y-%m-%d"))
    start = 0
    for count, (column, (value, _)) in enumerate(FAULTS.items(), start=1):
        frame.loc[start : start + count - 1, column] = value
        start += count
    with pytest.raises(fh.DataError, match="impossible='drop' leaves such rows out"):
        dated_cohort(frame)
    expected = {f"left out: {reason}": count for count, (_, reason) in enumerate(FAULTS.values(), start=1)}
    for data in (dd.from_pandas(frame, npartitions=3), frame):
        with collecting_warnings() as warned:
            cohort = dated_cohort(data, impossible="drop")
        assert {note.values["what"]: note.values["rows"].number for note in warned} == expected
        assert "Rows read       300" in repr(cohort)
    assert_same_follow_up(cohort, dated_cohort(PATIENTS[start:]))


def test_every_value_that_the_life_table_lacks_is_named():
    frame = PATIENTS.replace("Female", "Kvinna")
    frame.loc[frame.index[-1], "sex"] = "Other"
    with pytest.raises(fh.DataError, match=r"with no match are 'Kvinna'.* 'Other'"):
        dated_cohort(frame)


def test_a_fault_of_the_declaration_is_not_dropped_as_impossible():
    with pytest.raises(fh.DataError, match=r"of 300, 'sex' is not in the life table. That is too many.*recode="):
        dated_cohort(PATIENTS.replace("Female", "Kvinna"), impossible="drop")
    with pytest.raises(fh.DataError, match="Times were read as years"):
        dated_cohort(PATIENTS.assign(time=PATIENTS["time"] * 12), exit=None, time="time", impossible="drop")
    with pytest.raises(fh.DataError, match="missing='drop'"):
        dated_cohort(PATIENTS.assign(sex=PATIENTS["sex"].mask(PATIENTS.index == 0)), impossible="drop")


def test_the_printed_deaths_add_up():
    cohort = dated_cohort(PATIENTS, period=(2003, 2004), max_time=3)
    others = int(PATIENTS["dead"].sum() - cohort.event.sum())
    assert f"{others} rows read as death did not count as a death" in repr(cohort)
    assert "did not count" not in repr(dated_cohort(PATIENTS))


def hybrid_by_hand(frame, whole_from, opens, closes, **options):
    """Enter at diagnosis from one date, and otherwise when the window opens. Censor when it closes."""
    start = frame["dx"].where(frame["dx"] >= whole_from, pd.Timestamp(opens))
    end = frame["exit"].clip(upper=pd.Timestamp(closes))
    cut = frame.assign(start=start, exit=end, dead=frame["dead"] * (frame["exit"] <= closes))
    return dated_cohort(cut[start < end], entry="start", **options)


@pytest.mark.parametrize(
    ("period", "registered_to", "whole_from"),
    [((2003, 2006), None, "2001-01-01"), ((2006, 2007), None, "2003-01-01"), ((2003, 2006), 2005, "2002-01-01")],
)
def test_a_hybrid_analysis_follows_recent_patients_from_diagnosis(period, registered_to, whole_from):
    cohort = dated_cohort(PATIENTS, period=period, approach="hybrid", registered_to=registered_to)
    assert_same_follow_up(cohort, hybrid_by_hand(PATIENTS, whole_from, f"{period[0] - 1}-12-31", f"{period[1]}-12-31"))
    assert f"as a hybrid analysis does from {whole_from[:4]}" in repr(cohort)


def test_a_hybrid_analysis_with_no_lag_is_a_period_analysis():
    options = {"period": (2002, 2004)}
    assert_same_follow_up(dated_cohort(PATIENTS, **options, approach="hybrid"), dated_cohort(PATIENTS, **options))


def test_a_hybrid_analysis_of_split_rows_on_dask_and_by_flags(tmp_path):
    frame = PATIENTS.query("time > 0.1").sort_values("dx")
    options = {"period": (2004, 2006), "approach": "hybrid"}
    expected = fh.pohar_perme(dated_cohort(frame, **options), [1, 3])["estimate"]
    split = dated_cohort(in_two_rows(frame), id="patient", entry="start", **options)
    partitioned = dated_cohort(dd.from_pandas(frame.reset_index(), npartitions=3), **options)
    for cohort in (split, partitioned):
        np.testing.assert_allclose(fh.pohar_perme(cohort, [1, 3])["estimate"], expected)
    frame.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--period=2004,2006", "--period-approach=hybrid", "--times=1,3", "-o", tmp_path / "b.csv"]
    assert command("netsurv", tmp_path / "a.csv", *DATED_FLAGS, *flags).exit_code == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv")["estimate"], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"approach": "hybrid"}, "give period="),
        ({"approach": "period"}, "give period="),
        ({"period": (2003, 2006), "registered_to": 2004}, "only for a hybrid analysis"),
        ({"period": (2003, 2006), "approach": "hybrid", "registered_to": 4}, "registered_to=4 is not valid"),
        ({"period": (2003, 2006), "approach": "hybird"}, "Did you mean 'hybrid'"),
    ],
)
def test_a_hybrid_analysis_needs_its_window(options, message):
    with pytest.raises(fh.DataError, match=message):
        dated_cohort(PATIENTS, **options)


def test_the_hybrid_analysis_of_the_colon_data():
    """Registration ends in 1994 and follow-up in 1995, so those diagnosed from 1990 are followed from diagnosis."""
    frame = fh.read(shared("data/patients/colon.dta"))
    frame["dead"] = 1 * frame["status"].str.startswith("Dead")
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    cohort = dated_cohort(frame, life_table=table, period=(1991, 1995), approach="hybrid")
    assert_same_follow_up(cohort, hybrid_by_hand(frame, "1990-01-01", "1990-12-31", "1995-12-31", life_table=table))
