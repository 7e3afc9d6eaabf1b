"""The same patients, written in every way that a registry might, give the same cohort."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import ROOT, dated_cohort, registry

import fasthaz as fh
from fasthaz._files import cells, files, formats

FRAME = registry(300).assign(
    size=lambda d: (d["time"] * 1000).round(2), place=lambda d: np.where(d.index % 3, "Malmö", "Åre Süd")
)
CLEAN = FRAME.to_csv(index=False)
LINES = CLEAN.splitlines(keepends=True)


def assert_same(path, **options):
    cohort = dated_cohort(path, **options)
    np.testing.assert_allclose([cohort.cumhaz, cohort.event], [dated_cohort(FRAME).cumhaz, FRAME["dead"]])
    data = cohort.data.rename(columns=lambda name: name.strip().lower())
    np.testing.assert_allclose(data["size"], FRAME["size"])
    assert data["place"].astype(str).str.lower().tolist() == FRAME["place"].str.lower().tolist()
    assert data["place"].nunique() == 2
    return cohort


def written(**columns):
    return FRAME.assign(**columns).to_csv(index=False)


TEXTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "spaces with row names": FRAME.to_csv(sep=" ", index_label=False),
    "title": "Registry extract, 2020\n\nMade on,2020-01-05\n" + CLEAN,
    "declared separator": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "blank rows": "".join(line + ("\n,,,,,,,,\n" if k % 50 == 7 else "") for k, line in enumerate(LINES)),
    "header again, and a total": "".join([*LINES[:100], LINES[0], *LINES[100:], "Total,21000,,,,900,200,5,\n"]),
    "units": "".join([LINES[0], ",years,,date,date,years,,mm,\n", *LINES[1:]]),
    "trailing separator": CLEAN.replace("\n", ",\r\n"),
    "names in capitals": LINES[0].upper().replace(",", " , ") + "".join(LINES[1:]),
    "stray spaces and case": written(place=np.where(FRAME.index % 2, FRAME["place"].str.upper() + " ", FRAME["place"])),
    "thousands": written(size=[f"{size:,.2f}" for size in FRAME["size"]]),
    "registry spellings": written(
        dead=FRAME["dead"].map({0: "Alive", 1: "Dead"}), age=[f"{age:03} years" for age in FRAME["age"]]
    ),
    **{
        pattern: FRAME.to_csv(index=False, date_format=pattern)
        for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%dT00:30:00+02:00")
    },
}


@pytest.mark.parametrize("form", TEXTS)
def test_forms_of_text(form, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS[form].encode())
    assert_same(tmp_path / "a.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(CLEAN.encode(encoding))
    assert_same(tmp_path / "a.txt")


def test_a_large_file_with_its_first_accent_late(tmp_path):
    (tmp_path / "a.csv").write_bytes(("x,place\n" + "1.5,Lund\n" * 40_000 + "2.5,Malmö\n").encode("cp1252"))
    with pytest.warns(fh.FitWarning, match="1 row not in UTF-8"):
        assert fh.read(tmp_path / "a.csv").iloc[-1].tolist() == [2.5, "Malmö"]


def write_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"Notes": ["a", "b", "c"], "By": "us"}).to_excel(writer, sheet_name="About")
        FRAME.to_excel(writer, sheet_name="Patients", index=False, startrow=2, startcol=1)


def write_r(path):
    import rdata

    frame = FRAME.astype(dict.fromkeys(["dx", "exit"], str)).astype(
        dict.fromkeys(["dx", "exit", "place", "stage", "sex"], object)
    )
    rdata.write_rds(path, frame) if path.suffix == ".rds" else rdata.write_rda(path, {"patients": frame})


def write_with_readstat(path):
    import pyreadstat

    frame = FRAME.assign(sex=1.0 * (FRAME["sex"] == "Female"))
    pyreadstat.write_sav(frame, str(path), variable_value_labels={"sex": {0: "Male", 1: "Female"}})


WRITERS = {
    "a.XLSX": write_workbook,
    "a.parquet": FRAME.to_parquet,
    "a.dta": lambda path: FRAME.astype({"sex": "category"}).to_stata(
        path, convert_dates={"dx": "td", "exit": "td"}, version=118
    ),
    "a.sav": write_with_readstat,
    "a.rds": write_r,
    "a.RData": write_r,
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(CLEAN.encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    WRITERS[name](tmp_path / name.lower())
    assert_same((tmp_path / name.lower()).rename(tmp_path / name))


def test_open_ended_ages_and_day_counts(tmp_path):
    (tmp_path / "a.csv").write_text(
        written(age=[f"{age}" if age < 85 else "85+ years" for age in FRAME["age"]]), "utf-8"
    )
    cohort = dated_cohort(tmp_path / "a.csv")
    assert f"{(FRAME['age'] >= 85).sum()} rows had age '85+ years', read as 85" in repr(cohort)
    np.testing.assert_array_equal(cohort.rate, dated_cohort(FRAME.assign(age=FRAME["age"].clip(upper=85))).rate)
    assert_same(
        FRAME.assign(**{name: (FRAME[name] - pd.Timestamp("1899-12-30")).dt.days for name in ("dx", "exit")}),
        date_format="excel",
    )


def test_ambiguous_forms_name_their_option(tmp_path):
    frame = pd.DataFrame({"dx": ["03/04/2010"], "exit": ["03/05/2011"], "dead": 1, "age": 70, "sex": "M"})
    with pytest.raises(fh.DataError, match="date_format='dmy'"):
        dated_cohort(frame)
    assert [dated_cohort(frame, date_format=order).time[0] * 365.25 for order in ("dmy", "mdy")] == pytest.approx(
        [395, 366]
    )
    with pytest.raises(fh.DataError, match="four-digit year"):
        dated_cohort(frame.assign(dx="13/04/10"))
    (tmp_path / "a.csv").write_text("t;d\n1,234;1\n2,500;0\n")
    with pytest.raises(fh.DataError, match="decimal="):
        fh.Cohort(tmp_path / "a.csv", time="t", event="d")
    assert [fh.read(tmp_path / "a.csv", decimal=mark)["t"][0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no table"),
        ("a.csv", LINES[0], "No patient"),
        ("a.csv", "".join(LINES[1:]), "no header row.*names="),
        ("a.csv", "".join([*LINES[:250], "Male,70\n", *LINES[250:]]), "Lines 251 do not have"),
        ("a.csv", CLEAN[:-40], "Lines 301 do not have"),
        (
            "a.csv",
            "".join([*LINES[:250], LINES[250].replace("Malmö", '"Malmö').replace("Åre", '"Åre'), *LINES[251:]]),
            "never closed",
        ),
        ("a.csv", CLEAN.replace("stage", "age"), "fits the columns"),
        ("a.csv", ",".join(f"c{k}" for k in range(6000)) + "\n" + "1," * 5999 + "1\n", "limit is 5,000"),
        ("a.csv", "\0\1\2binary\0\3data", "not text"),
        ("a.dta", CLEAN, "cannot be read as a Stata file"),
    ],
    ids=range(10),
)
def test_bad_files_are_refused(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content.encode())
    with pytest.raises(fh.DataError, match=message):
        dated_cohort(tmp_path / name)


def test_limits_on_size(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<row r="1048576"><c r="XFD1048576"/></row>')
    with pytest.raises(fh.DataError, match="cells, the limit"):
        fh.read(tmp_path / "a.xlsx")
    for module, name, message in (
        (formats, "MOST_UNPACKED_BYTES", "unpacks to over"),
        (files, "MOST_BYTES", "limit for a file"),
    ):
        monkeypatch.setattr(module, name, 10)
        with pytest.raises(fh.DataError, match=message):
            fh.read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("seed", range(4))
def test_long_columns_of_strings_are_coded_as_pandas_codes_them(seed):
    random = np.random.default_rng(seed)
    labels = ["", "a", "12345678", "123456789", "12345678é", "the same long start: x", "the same long start: y", None]
    values = random.choice(np.array(labels[: 7 + seed % 2], object), 60_000)
    values[-3:] = "late" if seed > 1 else "a"
    pieces = [pd.Series(piece, dtype="string[pyarrow]")[1:] for piece in np.split(values, [20_000])]
    column = pd.concat(pieces)
    codes, found = cells.distinct(column)
    assert len(set(found)) == len(found)
    assert [None if code < 0 else found[code] for code in codes] == [None if pd.isna(v) else v for v in column]


def test_zeros_and_dates_in_a_sas_transport_file(tmp_path):
    import pyreadstat

    pyreadstat.write_xport(FRAME[["dx", "exit", "dead", "age", "sex"]], str(tmp_path / "a.xpt"), file_format_version=5)
    np.testing.assert_array_equal(fh.read(tmp_path / "a.xpt")["dead"], FRAME["dead"])
    np.testing.assert_allclose(dated_cohort(tmp_path / "a.xpt").cumhaz, dated_cohort(FRAME).cumhaz)


def test_a_sex_label_in_another_language_is_not_guessed_from_its_code(tmp_path):
    import pyreadstat

    frame, labels = FRAME.assign(sex=1.0 + (FRAME["sex"] == "Male")), {"sex": {1: "Kvinna", 2: "Man"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    with pytest.raises(fh.DataError, match=r"'Kvinna'.*recode="):
        dated_cohort(tmp_path / "a.sav")
    assert_same(tmp_path / "a.sav", recode={"sex": {"Kvinna": "female"}})


def test_a_parquet_index_is_a_column_and_serial_numbers_mix_with_dates(tmp_path):
    FRAME.set_index("place").to_parquet(tmp_path / "a.parquet")
    assert_same(tmp_path / "a.parquet")
    serials = (FRAME["dx"] - pd.Timestamp("1899-12-30")).dt.days
    assert_same(FRAME.assign(dx=FRAME["dx"].astype(object).mask(FRAME.index % 2 == 0, serials)), date_format="excel")


def test_r_columns_keep_what_their_attributes_say():
    """tests/files/r_columns.R wrote the file."""
    with pytest.warns(fh.FitWarning, match="without 'outcome'"):
        frame = fh.read(ROOT / "tests" / "files" / "r_columns.rds")
    assert frame["sex"].tolist() == ["Female", "Male", "Female"]
    np.testing.assert_array_equal(frame[["size", "scaled"]].T, [[12, np.nan, np.nan], [-1, 0, 1]])
    assert (frame["dx"].dt.strftime("%F").tolist(), frame["span"].dt.days.tolist()) == (["2010-04-03"] * 3, [7, 14, 21])
    assert (frame["stage"].cat.categories.tolist(), frame["stage"].isna().tolist()) == (
        ["II", "I"],
        [False, False, True],
    )
