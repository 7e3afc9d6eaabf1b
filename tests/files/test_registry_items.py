"""Registry items' special codes, and the cases that studies leave out, in NAACCR's files and SEER*Stat's alike."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import command, dated_cohort, registry
from test_naaccr import COLUMNS as NAACCR_COLUMNS, document, listed, patient, read
from test_seer_stat import AGE, COLUMNS, MONTHS, PATIENTS, STATUS, export, listing

import fasthaz as fh

GROUPED_AGE = "Age recode with <1 year olds"
ITEMS = [
    # NAACCR's name, SEER*Stat's, the cells, and what they are.
    ("csTumorSize", "CS tumor size (2004-2015)", ["025", "989", "990", "994", "999"], [25, 989, None, None, None]),
    ("tumorSizeSummary", "Tumor Size Summary (2016+)", ["000", "140", "998"], [0, 140, None]),
    ("eodTumorSize", "EOD 10 - size (1988-2003)", ["012", "999"], [12, None]),
    ("regionalNodesPositive", "Regional nodes positive (1988+)", ["00", "90", "95", "98"], [0, 90, None, None]),
    ("psaLabValue", "PSA Lab Value (2018+)", ["4.5", "12.0", "XXX.1", "XXX.7", "XXX.9"], [4.5, 12, 1000, None, None]),
    ("ki67", "Ki-67 (2021+)", ["20.0", "100.0", "XXX.9"], [20, 100, None]),
    ("breslowTumorThickness", "Breslow Tumor Thickness (2018+)", ["1.2", "A0.8", "XX.9"], [1.2, 0.8, None]),
    ("numberOfCoresPositive", "Number of Cores Positive Recode (2010+)", ["03", "X1", "X6"], [3, 100, None]),
]


@pytest.mark.parametrize(("naaccr", "seer", "cells", "numbers"), ITEMS)
def test_an_item_s_codes_are_the_same_in_both_formats(naaccr, seer, cells, numbers, tmp_path):
    (tmp_path / "a.xml").write_text(document(*(patient({"sex": 1}, {naaccr: cell}) for cell in cells)))
    table = pd.DataFrame({"Year of diagnosis": 2010, STATUS: "Dead", seer: cells})
    table.to_csv(tmp_path / "alone.csv", index=False)
    for path, name in ((tmp_path / "a.xml", naaccr), (export(tmp_path, table), seer), (tmp_path / "alone.csv", seer)):
        frame, warned = read(path)
        assert listed(frame[name]) == numbers and frame[name].dtype == float
        assert f"{numbers.count(None)} row" in warned and f"a code for unknown in {name!r}" in warned


def test_seer_s_labels_in_a_column_of_numbers(tmp_path):
    psa = ["6.6", "98.0 ng/ml or greater", "Test ordered, results not in chart", "Blank(s)"]
    size = ["035", "000 (no evidence of primary tumor)", "990 (microscopic focus)", "Unknown or size unreasonable"]
    deposits = ["03", "No tumor deposits", "Blank(s)", "01"]
    names = ["PSA Lab Value Recode (2010+)", "Tumor Size Over Time Recode (1988+)", "Tumor Deposits Recode (2010+)"]
    table = pd.DataFrame({"Year of diagnosis": 2010, **dict(zip(names, (psa, size, deposits), strict=True))})
    frame, warned = read(export(tmp_path, table))
    assert listed(frame[names[0]]) == [6.6, 98, None, None] and "1 row had a limit or a range" in warned
    assert listed(frame[names[1]]) == [35, 0, None, None]
    assert listed(frame[names[2]]) == ["03", "No tumor deposits", None, "01"]  # Never a guess at a label's number.


def test_the_same_names_in_a_file_that_is_no_registry_s_are_left_alone(tmp_path):
    table = pd.DataFrame({"Tumor size clinical": [12, 999], "ki67": ["5", "unknown"], "Year of diagnosis": [86, 87]})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert fh.read(tmp_path / "a.csv").to_dict("list") == table.to_dict("list")


def test_unformatted_age_groups_and_years_are_decoded(tmp_path):
    start = PATIENTS["age"] // 5 * 5
    labels = [f"{age}-{age + 4} years" if age < 85 else "85+ years" for age in start]
    formatted = listing().drop(columns=AGE).assign(**{GROUPED_AGE: labels})
    coded = formatted.assign(**{GROUPED_AGE: start // 5 + 1, "Year of diagnosis": PATIENTS["dx"].dt.year - 1800})
    options = COLUMNS | {"age": GROUPED_AGE, "life_table": "us", "missing": "drop"}
    with pytest.warns(fh.FitWarning, match="had an age group"):
        expected = fh.Cohort(export(tmp_path, formatted), **options)
        decoded = fh.Cohort(export(tmp_path, coded, raw=[GROUPED_AGE, "Year of diagnosis"]), **options)
    np.testing.assert_array_equal(decoded.cumhaz, expected.cumhaz)
    with pytest.raises(fh.DataError, match="holds the codes of SEER's age groups"):
        fh.Cohort(coded, **options)


def test_a_listing_gives_the_same_cohort_however_it_arrives(tmp_path):
    options = COLUMNS | {"life_table": "us", "missing": "drop"}
    expected = fh.Cohort(export(tmp_path, listing()), **options)
    np.testing.assert_allclose(expected.time, (MONTHS[1:] + 0.5) / 12)
    listing().to_csv(tmp_path / "alone.csv", index=False)
    merged = read(tmp_path / "export.dic")[0].merge(pd.DataFrame({"Sex": ["Male", "Female"], "x": 1}), how="left")
    as_text = pd.read_csv(tmp_path / "alone.csv", dtype={"Survival months": str})
    for data in (tmp_path / "alone.csv", merged, as_text, dd.from_pandas(as_text, npartitions=3)):
        cohort = fh.Cohort(data, **options)
        assert len(cohort) == len(expected) and "had half a unit added" in repr(cohort)
        np.testing.assert_allclose(
            fh.pohar_perme(cohort, [1, 3])["estimate"], fh.pohar_perme(expected, [1, 3])["estimate"]
        )


def test_seer_s_name_for_months_alone_asks_what_they_are():
    frame = pd.DataFrame({"Survival months": MONTHS + 1, "dead": PATIENTS["dead"]})
    options = {"time": "Survival months", "time_unit": "months", "event": "dead"}
    with pytest.warns(fh.FitWarning, match="SEER's name for completed months.*time_is="):
        fh.Cohort(frame, **options)
    np.testing.assert_allclose(fh.Cohort(frame, **options, time_is="exact").time * 12, MONTHS + 1)
    with pytest.raises(fh.DataError, match="Leave a cell empty if its value is not known"):
        fh.Cohort(frame.assign(**{"Survival months": "Unknown"}), **options)


def test_a_listing_of_deaths_alone_needs_no_status(tmp_path):
    path = export(tmp_path, listing().drop(columns=STATUS))
    flags = [f"--{option}={name}" for option, name in COLUMNS.items() if option != "event"]
    done = command("netsurv", path, *flags, "--life-table=us", "--missing=drop", "--dead=all", "--times=1")
    assert done.exit_code == 0 and f"Deaths          {len(PATIENTS) - 1}\n" in done.stdout


def cases(frame, form, **tumour_items):
    records = []
    for k, row in enumerate(frame.itertuples()):
        own = {"sex": row.code, "vitalStatus": 1 - row.dead, "dateOfLastContact": f"{row.exit:{form}}"}
        tumour = {"dateOfDiagnosis": f"{row.dx:{form}}", "ageAtDiagnosis": f"{row.age:03}"}
        tumour["survMosActiveFollowup"] = f"{max(int(row.time * 12), 0):04}"
        records.append(patient(own, tumour | {name: values[k] for name, values in tumour_items.items()}))
    return document(*records)


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m", "%Y"])
def test_cases_known_only_from_a_death_certificate_have_no_follow_up(form, tmp_path):
    frame = registry(60).assign(code=1)
    frame.loc[:9, ["dead", "time"]] = [1, 0]
    frame.loc[:9, "exit"] = frame["dx"]
    path = tmp_path / "a.xml"
    path.write_text(cases(frame, form, typeOfReportingSource=np.where(frame.index < 10, 7, 1)))
    dates, _ = read(path)
    assert (dates["dateOfDiagnosis"] == dates["dateOfLastContact"]).tolist() == (frame.index < 10).tolist()
    for columns in (NAACCR_COLUMNS, {"time": "survMosActiveFollowup", "event": "vitalStatus"}):
        cohort = fh.Cohort(path, **columns, zero_time="drop")
        assert len(cohort) == 50 and "10 rows left out: known only from an autopsy" in repr(cohort)


def test_the_command_filters_tumours_and_drops_impossible_records(tmp_path):
    frame = registry(200)
    frame["code"] = np.where(frame.index < 3, 3, 1 + (frame["sex"] == "Female"))
    frame.loc[3:6, "exit"] = frame["dx"] - pd.Timedelta(days=9)
    behaviour = np.where(frame.index >= 170, frame.index % 3, 3)
    path = tmp_path / "a.xml"
    path.write_text(cases(frame, "%Y%m%d", behaviorCodeIcdO3=behaviour))
    assert "30 rows had a benign, borderline or in situ tumour" in read(path)[1]
    flags = [path, *(f"--{option}={name}" for option, name in NAACCR_COLUMNS.items()), "--life-table=us", "--times=2"]
    assert "--impossible" in command("netsurv", *flags, "--missing=drop").stderr
    assert "30 rows had a benign" in command("netsurv", *flags, "--impossible=drop").stdout

    flags += ["--impossible=drop", "--subset=behaviorCodeIcdO3 >= 3"]
    done = command("netsurv", *flags, "-o", tmp_path / "out.csv")
    assert "30 rows left out: not in the subset" in done.stdout and "benign" not in done.stdout
    assert "4 rows left out: the exit 'dateOfLastContact' is before the diagnosis" in done.stderr
    assert "3 rows left out: 'sex' is not in the life table." in done.stderr
    expected = fh.pohar_perme(dated_cohort(frame[7:170]), [2])["estimate"][0]
    assert pd.read_csv(tmp_path / "out.csv")["estimate"][0] == pytest.approx(expected)

    run = tmp_path / "run.toml"
    assert command("table", *flags, "--save-run", run, "-o", tmp_path / "table.csv").exit_code == 0
    assert command("table", "--run", run, "-o", tmp_path / "again.csv").exit_code == 0
    assert pd.read_csv(tmp_path / "again.csv")["estimate"][0] == pytest.approx(expected)


def test_the_flags_that_say_what_a_life_table_holds(tmp_path):
    table = fh.LifeTable.us().to_frame().query("year >= 1994")
    table.assign(other=table["rate"] * 2, p=np.exp(-table["rate"])).drop(columns="rate").to_csv(
        tmp_path / "table.csv", index=False
    )
    registry(100).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--diagnosis=dx", "--exit=exit", "--age=age", "--event=dead", f"--life-table={tmp_path / 'table.csv'}"]
    flags += ["--life-table-value=p", "--life-table-kind=survival_probability", "--times=2", "-o", tmp_path / "b.csv"]
    done = command("netsurv", tmp_path / "a.csv", *flags)
    assert done.exit_code == 0, done.stderr
    expected = fh.pohar_perme(dated_cohort(registry(100)), [2])["estimate"][0]
    assert pd.read_csv(tmp_path / "b.csv")["estimate"][0] == pytest.approx(expected)
