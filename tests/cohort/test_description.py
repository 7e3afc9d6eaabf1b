"""The table of patients, the resolution of times of death, and follow-up that was split without `id=`."""

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, cohort_of, command, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.split_rows import split_row_notes
from fasthaz._errors import collecting_warnings

PATIENTS = registry(200).assign(grade=lambda frame: (frame.index % 3 + 1.0).where(frame.index % 10 > 0))
PATIENTS["size"] = np.random.default_rng(1).gamma(4, 10, 200) * np.where(PATIENTS.index % 7, 1, np.nan)


def test_the_table_of_patients_agrees_with_pandas():
    table = dated_cohort(PATIENTS).describe(["size", "stage", "grade"], by="sex", tidy=True)
    values = table.set_index(["sex", "variable", "level", "statistic"])["value"].to_dict()
    for sex, group in [*PATIENTS.groupby("sex"), ("All", PATIENTS)]:
        size = group["size"]
        expected = {
            ("Patients", "", "count"): len(group),
            ("Deaths", "", "count"): group["dead"].sum(),
            ("Person-years", "", "total"): group["time"].sum(),
            ("size", "", "mean"): size.mean(),
            ("size", "", "sd"): size.std(),
            ("size", "", "lower_quartile"): size.quantile(0.25),
            ("size", "", "median"): size.median(),
            ("size", "Missing", "count"): size.isna().sum(),
            ("stage", "II", "percent"): 100 * (group["stage"] == "II").mean(),
            ("grade", "3", "count"): (group["grade"] == 3).sum(),
            ("grade", "Missing", "percent"): 100 * group["grade"].isna().mean(),
        }
        assert {key: values[sex, *key] for key in expected} == pytest.approx(expected)


def test_the_table_of_patients_as_text():
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 1], "arm": ["All", "All", "B", None]})
    table = fh.Cohort(frame.assign(psa=[0.012, 0.02, 0.04, 0.05]), time="time", event="dead").describe("psa", by="arm")
    assert list(table.columns) == ["All", "B", "Missing", "(All)"]
    assert table["All"].tolist() == ["2", "1 (50.0%)", "3", "0.016 (0.006)", "0.016 (0.014 to 0.018)"]
    assert table.loc[("psa", "Mean (SD)"), "B"] == "0.040 (-)"


def test_weights_describe_repeated_rows_and_a_split_patient_counts_once():
    weights = PATIENTS.index % 3 + 1
    arguments = {"variables": ["size", "stage"], "by": ["sex", "grade"], "tidy": True}
    repeated = dated_cohort(PATIENTS.loc[PATIENTS.index.repeat(weights)]).describe(**arguments)
    pd.testing.assert_frame_equal(dated_cohort(PATIENTS.assign(n=weights), weights="n").describe(**arguments), repeated)
    halves = [PATIENTS.assign(start=0, time=PATIENTS["time"] / 2, dead=0), PATIENTS.assign(start=PATIENTS["time"] / 2)]
    split = fh.Cohort(pd.concat(halves).reset_index(), time="time", event="dead", entry="start", id="index")
    pd.testing.assert_frame_equal(split.describe(**arguments), dated_cohort(PATIENTS).describe(**arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "dx"}, "holds dates"),
        ({"variables": "stgae"}, "Did you mean 'stage'"),
        ({"tidy": "yes"}, "True or"),
    ],
)
def test_what_cannot_be_described(arguments, message):
    with pytest.raises(fh.DataError, match=message):
        dated_cohort(PATIENTS).describe(**arguments)


@pytest.mark.parametrize(
    ("given", "years", "shown"),
    [("Months", 1 / 12, "a month"), ("week", 7 / 365.25, "a week"), (0.25, 0.25, "a quarter"), (0.2, 0.2, "0.2 years")],
)
def test_a_resolution_is_a_unit_or_a_number_of_years(given, years, shown):
    cohort = dated_cohort(PATIENTS, resolution=given)
    np.testing.assert_allclose(records_of(cohort).patients.resolution, years)
    assert f"Resolution      deaths are known to within {shown}\n" in repr(cohort)
    np.testing.assert_array_equal(cohort.time, dated_cohort(PATIENTS).time)


def test_a_resolution_may_differ_between_deaths():
    frame = PATIENTS.assign(unit=np.where(PATIENTS["dead"], PATIENTS.index % 2 / 12, np.nan), year=2000)
    patients = records_of(dated_cohort(frame, resolution="unit")).patients
    np.testing.assert_array_equal(patients.is_rounded, frame["unit"] > 0)
    assert set(records_of(dated_cohort(frame, resolution="year")).patients.resolution) == {
        1
    }  # The unit, not the column.
    with pytest.raises(fh.DataError, match="The resolution 'unit' is missing or out of range"):
        dated_cohort(frame.assign(unit=np.nan), resolution="unit")


@pytest.mark.parametrize("given", [0, -1, 30, np.nan, True, "fortnight", ["month"]])
def test_a_resolution_that_cannot_be_meant(given):
    with pytest.raises(fh.DataError, match=r"resolution=.*'day', 'week', 'month', 'quarter', 'year'"):
        dated_cohort(PATIENTS, resolution=given)


def test_each_death_s_interval():
    frame = pd.DataFrame({"months": [0, 1, 7, 7], "dead": [1, 1, 1, 0]})
    options = {"time": "months", "time_unit": "months", "event": "dead", "resolution": "month"}
    completed = records_of(fh.Cohort(frame, **options, time_is="completed")).patients
    np.testing.assert_allclose(np.array(completed.death_interval()) * 12, [[0, 1, 7, 7.5], [1, 2, 8, 7.5]])
    with pytest.warns(fh.FitWarning, match="1 row with a death at time zero, taken to lie in the first half unit"):
        nearest = records_of(fh.Cohort(frame, **options)).patients
    np.testing.assert_allclose(np.array(nearest.death_interval()) * 12, [[0, 0.5, 6.5, 7], [0.5, 1.5, 7.5, 7]])


def test_the_flag_for_a_resolution(tmp_path):
    PATIENTS.to_csv(tmp_path / "a.csv", index=False)
    for flag in ("quarter", "0.25"):
        assert "within a quarter" in command("netsurv", tmp_path / "a.csv", *DATED_FLAGS, f"--resolution={flag}").stdout


def notes_of(frame, **options):
    return split_row_notes(records_of(cohort_of(frame, entry="start", **options)), "hospital")


@pytest.mark.parametrize("in_months", [False, True])
@pytest.mark.parametrize("at_one_time", [False, True])
def test_split_follow_up_is_told_from_late_entry(in_months, at_one_time):
    random = np.random.default_rng(2)
    frame = simulated(1500).assign(hospital=random.integers(15, size=1500), patient=np.arange(1500))
    frame["start"] = 1.0 if at_one_time else random.uniform(0.1, 2, 1500)
    if in_months:
        frame[["time", "start"]] = np.ceil(frame[["time", "start"]] * 12) / 12
    reaches = frame["time"] > frame["start"]
    first = frame.assign(start=0.0, time=frame[["time", "start"]].min(axis=1), dead=frame["dead"] * ~reaches)
    split = pd.concat([first, frame[reaches]])
    (note,) = notes_of(split)
    assert "id=" in note and note.values["rows"].number == reaches.sum()
    assert notes_of(split, id="patient") == []
    enters_late = frame["patient"] % 3 == 0
    assert notes_of(frame.assign(start=frame["start"] * enters_late)[reaches | ~enters_late]) == []


def test_a_random_effect_on_split_rows_asks_for_id():
    frame = simulated(600).assign(hospital=np.arange(600) % 20)
    first = frame.assign(start=0.0, time=frame["time"].clip(upper=1), dead=frame["dead"] * (frame["time"] <= 1))
    split = cohort_of(pd.concat([first, frame.query("time > 1").assign(start=1.0)]), entry="start")
    with collecting_warnings() as warned:
        fh.fit(split, "agec", structure="PH", baseline="weibull", random="hospital")
    assert sum("with id= in the cohort" in note for note in warned) == 1
