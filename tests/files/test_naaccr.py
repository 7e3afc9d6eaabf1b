"""NAACCR XML, on files written here."""

import bz2
import gzip
import lzma
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from support import command, dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._files import partial_dates

HEAD = '<?xml version="1.0"?>\n<NaaccrData recordType="I" xmlns="http://naaccr.org/naaccrxml" xmlns:x="urn:x">\n'
COLUMNS = {"diagnosis": "dateOfDiagnosis", "exit": "dateOfLastContact", "age": "ageAtDiagnosis", "event": "vitalStatus"}


def items(values):
    return "".join(f'<Item naaccrId="{name}">{value}</Item>\n' for name, value in values.items())


def patient(own, *tumours):
    return f"<Patient>\n{items(own)}{''.join(f'<Tumor>{items(tumour)}</Tumor>' for tumour in tumours)}</Patient>\n"


def document(*parts):
    return f"{HEAD}{''.join(parts)}</NaaccrData>\n"


def of_registry(frame, form="%Y%m%d", sex="sex"):
    return document(
        *(
            patient(
                {
                    sex: 1 + (row.sex == "Female"),
                    "vitalStatus": 1 - row.dead,
                    "dateOfLastContact": f"{row.exit:{form}}",
                },
                {"dateOfDiagnosis": f"{row.dx:{form}}", "ageAtDiagnosis": f"{row.age:03}"}
                | {"survMosActiveFollowup": f"{int(row.time * 12):04}"},
            )
            for row in frame.itertuples()
        )
    )


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="cases.xml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return to_file


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fh.read(path, **options), "\n".join(str(warning.message) for warning in caught)


def listed(column):
    return [None if pd.isna(v) else str(v.date()) if isinstance(v, pd.Timestamp) else v for v in column]


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "").replace(' xmlns="http://naaccr.org/naaccrxml"', "").encode(),
        lambda text: (
            text.replace("</", "|").replace("<", "<n:").replace("|", "</n:").replace("xmlns=", "xmlns:n=")[24:]
        ),
        lambda text: text.replace('"sex"', '"sexAssignedAtBirth"'),
    ],
)
def test_a_cohort_is_that_of_the_same_patients_in_a_frame(saved, write):
    frame = registry(100)
    ours, theirs = dated_cohort(write(saved(of_registry(frame)), "cases"), **COLUMNS), dated_cohort(frame)
    for name in ("time", "event", "rate", "cumhaz"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_each_tumour_is_a_row_with_the_items_of_its_patient_and_file(write):
    text = document(
        items({"registryId": "0000001502"}),
        patient(
            {"patientIdNumber": "00000007", "nameLast": "M&#252;ller &amp; Co"}, {"primarySite": "C187"}, {"a": "0.5"}
        ),
        patient({"patientIdNumber": "00000008"}),
        patient({"patientIdNumber": "00000009"}, {"primarySite": " <![CDATA[C509]]> ", "a": ""}).replace(
            "<Tumor>", '<x:own>text<Item naaccrId="no">1</Item></x:own><!-- a comment --><Tumor>'
        ),
    )
    frame, said = read(write(text))
    assert {name: listed(column) for name, column in frame.items()} == {
        "registryId": ["0000001502"] * 3,
        "patientIdNumber": ["00000007", "00000007", "00000009"],
        "nameLast": ["Müller & Co", "Müller & Co", None],
        "primarySite": ["C187", None, "C509"],
        "a": [None, 0.5, None],
    }
    for note in ("1 row skipped, as a Patient with no Tumor", "1 row for a further tumour", "extensions 'own'"):
        assert note in said


def test_codes_for_unknown_are_missing_and_1_is_alive(write):
    names = ["vitalStatus", "sex", "ageAtDiagnosis", "summaryStage2018", "regionalNodesPositive", "race1"]
    rows = [(1, 1, "099", 1, "09", "01"), (0, 2, "999", 9, "98", "99"), (4, 9, "000", 7, "99", "02")]
    frame, said = read(write(document(*(patient({}, dict(zip(names, row, strict=True))) for row in rows))))
    assert [listed(frame[name]) for name in names] == [
        ["Alive", "Dead", "Dead"],
        ["Male", "Female", None],
        [99, None, 0],
        ["Localized", None, "Distant"],
        [9, None, None],
        [1, None, 2],
    ]
    assert "2 rows had a code for unknown in 'sex', 'ageAtDiagnosis'" in said
    for dead in (None, 0, "Dead"):
        assert fh.Cohort(frame.assign(t=1), time="t", event="vitalStatus", dead=dead).event.tolist() == [0, 1, 1]
    with pytest.warns(fh.FitWarning, match="counts 'Alive' as death|'Dead' in 'vitalStatus' is read as censoring"):
        fh.Cohort(frame.assign(t=1), time="t", event="vitalStatus", dead=1)


@pytest.mark.parametrize(
    ("written", "placed"),
    [
        (("1940", "201004", "2012"), ("1940-07-02", "2010-04-16", "2012-07-02")),
        (("194002", "20109999", "20100111"), ("1940-02-15", "2010-01-06", "2010-01-11")),
        (("", "20101221", "2010    "), (None, "2010-12-21", "2010-12-26")),
        (("99999999", "201001", "201001"), (None, "2010-01-11", "2010-01-21")),
        (("2010", "20100105", "2010-03-04"), ("2010-01-03", "2010-01-05", "2010-03-04")),
    ],
)
def test_a_partial_date_is_the_middle_of_the_days_that_it_may_be(written, placed, write):
    names = ("dateOfBirth", "dateOfDiagnosis", "dateOfLastContact")
    frame, said = read(write(document(patient({}, dict(zip(names, written, strict=True))))))
    assert tuple(listed(frame[name])[0] for name in names) == placed
    assert "read as its middle" in said


def test_other_dates_keep_within_follow_up_and_say_what_was_known(write):
    own = {"dateOfLastContact": "20150101"}
    dates = ("2010", "20110203", "20110231", "200901")
    tumours = [{"dateOfDiagnosis": "20101221", "rxDateSurgery": day, "rxDateSurgeryFlag": "12"} for day in dates]
    frame, said = read(write(document(patient(own, *tumours))))
    assert listed(frame["rxDateSurgery"]) == ["2010-12-26", "2011-02-03", None, "2009-01-16"]
    assert listed(frame["rxDateSurgeryPrecision"]) == ["year", "day", None, "month"]
    assert listed(frame["rxDateSurgeryFlag"]) == [12] * 4
    assert "1 row had no valid date in 'rxDateSurgery', read as missing: '20110231'" in said


@given(st.lists(st.tuples(st.integers(0, 500), st.sampled_from([4, 6, 8])), min_size=3, max_size=5))
def test_dates_that_were_in_order_stay_so(events):
    texts = [f"{pd.Timestamp(2009, 12, 1) + pd.Timedelta(days=day):%Y%m%d}"[:kept] for day, kept in sorted(events)]
    count = len(texts) - 2
    written = {"birth": texts[:1] * count, "diagnosis": texts[1:-1], "exit": texts[-1:] * count}
    spans = {role: tuple(np.array([partial_dates.days_of(t) for t in own]).T) for role, own in written.items()}
    placed = partial_dates.in_order(spans, np.zeros(count, int))
    assert (placed["birth"] <= placed["diagnosis"]).all() and (placed["diagnosis"] <= placed["exit"]).all()
    assert np.ptp(placed["birth"]) == np.ptp(placed["exit"]) == 0
    assert all((spans[role][0] <= day).all() and (day <= spans[role][1]).all() for role, day in placed.items())


def test_months_alone_give_the_net_survival_of_whole_dates_in_the_colon_data(write):
    colon = fh.read(shared("data/patients/colon.dta")).iloc[::5]
    colon = colon.assign(dead=1 * colon["status"].str.startswith("Dead"), age=colon["age"].astype(int), time=0)
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    cohorts = dated_cohort(write(of_registry(colon, "%Y%m")), **COLUMNS, life_table=table, max_time=10)
    exact = dated_cohort(colon, life_table=table, max_time=10)
    ours, theirs = (fh.pohar_perme(cohort, [1, 5])["estimate"] for cohort in (cohorts, exact))
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_survival_months_are_completed_months(write):
    frame = registry(100)
    path, whole = write(of_registry(frame)), (frame["time"] * 12).astype(int)
    options = {"time": "survMosActiveFollowup", "event": "vitalStatus"}
    np.testing.assert_allclose(fh.Cohort(path, **options).time, (whole + 0.5) / 12)
    later = fh.read(path).query("survMosActiveFollowup > 0")
    np.testing.assert_allclose(fh.Cohort(later, time_is="exact", **options).time, whole[whole > 0] / 12)
    later["survMosActiveFollowup"] /= 12
    np.testing.assert_allclose(fh.Cohort(later, **options).time, whole[whole > 0] / 12)


def test_deaths_after_the_cutoff_are_pointed_out(write):
    tumours = [{"survMosPresumedAlive": "0012", "vitalStatusRecode": code} for code in (0, 1)]
    path = write(document(*(patient({"vitalStatus": 0}, tumour) for tumour in tumours)))
    with pytest.warns(fh.FitWarning, match="1 row had a death after the cutoff"):
        fh.Cohort(path, time="survMosPresumedAlive", event="vitalStatus")
    assert fh.Cohort(path, time="survMosPresumedAlive", event="vitalStatusRecode").event.tolist() == [1, 0]


def test_codes_compare_as_numbers_and_are_a_factor_in_a_formula(write):
    frame = registry(200)
    rows = [
        {
            "t": f"{row.time:.3f}",
            "vitalStatus": 1 - row.dead,
            "race1": f"{len(row.stage):02}",
            "typeOfReportingSource": 1 + 6 * (row.Index < 3),
        }
        for row in frame.itertuples()
    ]
    cases, said = read(write(document(*(patient({}, row) for row in rows))))
    assert "3 rows known only from an autopsy" in said and cases["typeOfReportingSource"].isin([6, 7]).sum() == 3
    model = fh.fit(fh.Cohort(cases, time="t", event="vitalStatus"), "race1", structure="PH", baseline="weibull")
    assert list(model.params["level"].index) == ["race1[T.2]", "race1[T.3]"]
    assert model.net_survival([1], where="race1 == 2").estimate[0] == model.net_survival([1], by="race1").estimate[1]


def test_the_command_refuses_incomplete_records_or_drops_them(write):
    frame = registry(200)
    text = of_registry(frame).replace(f">{frame.age[0]:03}<", ">999<", 1)
    text = text.replace("</NaaccrData>", patient({"sex": 9}, {"ageAtDiagnosis": "050"}) + "</NaaccrData>")
    path, flags = write(text), [f"--{option}={name}" for option, name in COLUMNS.items()]
    refused = command("netsurv", path, *flags, "--life-table=us")
    assert refused.exit_code == 2 and "data row 201" in refused.stderr and "--missing 'drop'" in refused.stderr
    output = path.with_name("survival.csv")
    done = command("netsurv", path, *flags, "--life-table=us", "--missing=drop", "--times=2", "-o", output)
    assert "1 row left out: no value in 'ageAtDiagnosis'" in done.stdout + done.stderr
    assert pd.read_csv(output)["estimate"][0] == pytest.approx(fh.pohar_perme(dated_cohort(frame[1:]), [2]).estimate[0])


GOOD = patient({"sex": 1}, {"grade": 1})  # Four lines.
BAD = {
    "2 has a DTD": document(GOOD).replace("\n", '\n<!DOCTYPE NaaccrData [<!ENTITY a "b">]>\n', 1),
    "1 has a DTD": '<!DOCTYPE NaaccrData SYSTEM "absent.dtd">\n<NaaccrData/>',
    r"8, column \d+, is not valid XML: undefined entity": document(GOOD, patient({"sex": "&a;"})),
    r"8, column \d+, is not valid XML: not well-formed": document(GOOD, patient({"name": "A & B"})),
    "7, column 1, .* cut short": HEAD + GOOD,
    "7, column .* mismatched tag": document(GOOD, "<Patient></Tumor>"),
    "8, column .* junk after": document(GOOD) * 2,
    "7 has the element 'Tumor' within NaaccrData": document(GOOD, "<Tumor/>"),
    "7 has the element 'Tumour' within Patient": document(GOOD, "<Patient><Tumour/></Patient>"),
    "7 has an Item with no naaccrId": document(GOOD, '<Patient><Item naaccrNum="220">1</Item></Patient>'),
    "7 has an Item between patients": document(GOOD, items({"a": 1})),
    "7 follows the text 'lost'": document(GOOD, "<Patient>lost</Patient>"),
    "8 has an element within the item 'a'": document(GOOD, patient({"a": "<b/>"})),
    "4 gives 'a' a second value": document("<Patient>", items({"a": 1}), items({"a": 2}), "</Patient>"),
    "6 ends a Patient for whom 'a' has two values": document(patient({"a": 1}, {"a": 2})),
    "8 has dateOfBirth '19400230', which is not a date": document(GOOD, patient({"dateOfBirth": "19400230"})),
    "2 opens 'Workbook', not NAACCR's": '<?xml version="1.0"?>\n<Workbook/>',
    "3 is over 100 elements deep": HEAD + "<x:a>" * 200,
    "3 has an item, tag or comment of over": HEAD + "<!--" + "a" * (3 << 20),
    "4 has an item, tag or comment of over": document(patient({"a": "a" * (3 << 20)})),
    "1: its encoding cannot be read": '<?xml version="1.0" encoding="none"?><NaaccrData/>',
}


@pytest.mark.parametrize("message", BAD)
def test_bad_xml_is_refused_with_its_line(message, write):
    with pytest.raises(fh.DataError, match=rf"cases\.xml: Line {message}"):
        fh.read(write(BAD[message]))


def test_an_undeclared_encoding_can_be_named(write):
    path = write(document(patient({}, {"name": "Müller"})).encode("cp1252"))
    with pytest.raises(fh.DataError, match=r"Line 4.*encoding="):
        fh.read(path)
    assert listed(fh.read(path, encoding="cp1252")["name"]) == ["Müller"]


def test_a_long_file_is_streamed_and_its_batches_line_up(write):
    size, padding = 6000, " " * 4000
    rows = (
        patient({"id": f"{k:05}"} | ({"late": "ab"[k % 2]} if k > 5000 else {}), {"grade": k % 4}) for k in range(size)
    )
    path = write(gzip.compress(document(padding.join(rows)).encode(), 1))
    fh.read(write(document(GOOD), "first.xml"))
    tracemalloc.start()
    frame = fh.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * len(padding) / 3
    assert listed(frame["id"]) == [f"{k:05}" for k in range(size)]
    assert listed(frame["grade"]) == [k % 4 for k in range(size)]
    assert listed(frame["late"]) == ["ab"[k % 2] if k > 5000 else None for k in range(size)]
    with pytest.raises(fh.DataError, match="damaged"):
        fh.read(write(path.read_bytes()[:2000]))
