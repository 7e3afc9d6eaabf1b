"""Every row and type that a file holds is read as it was meant, or refused by name."""

import csv
import datetime
import io
import json
import random
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support import ROOT, dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._files import delimited, r_files

NOTES = ["Local", "Distant", "a, b; c", 'a 5" mass', '"so" called', "two\nlines", "1,2\n\nmore"]


def random_table(draw, size):
    """The rows, and their lines of text."""
    notes, order = draw.sample(NOTES, draw.randint(1, 4)), draw.sample(range(4), 4)
    rows = [["id", "time", "dead", "note"], *([k, k % 97 / 8, k % 2, draw.choice(notes)] for k in range(size))]
    dialect = {"delimiter": draw.choice(",;\t"), "lineterminator": draw.choice(["\n", "\r\n"])}
    dialect["quoting"] = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO(), **dialect).writerow([row[k] for k in order])
        lines.append(line.getvalue())
    return rows[1:], lines, dialect["delimiter"]


@pytest.mark.parametrize(("size", "tables"), [(30, 90), (400, 30), (16_000, 3)])
def test_a_table_is_read_whole_or_refused(size, tables, tmp_path, monkeypatch):
    if size == 400:
        monkeypatch.setattr(delimited, "_SAMPLE_BYTES", 2000)
    refused = 0
    for seed in range(tables):
        draw = random.Random(seed)
        rows, lines, separator = random_table(draw, size)
        for k in draw.sample(range(2, size), damage := seed % 3):
            line = lines[k]
            at = draw.choice([0, len(line.rstrip()), *(m.end() for m in re.finditer(separator, line))])
            stray = line[:at] + '"' + line[at:]
            lines[k] = draw.choice(
                [stray, stray, line.replace('"', "", 1), line.rstrip(), line[:at] + "\0" + line[at:]]
            )
        (tmp_path / "a.csv").write_bytes("".join(lines).encode())
        try:
            frame = fh.read(tmp_path / "a.csv")
        except fh.DataError:
            assert damage, seed
            refused += 1
            continue
        assert frame.shape == (size, 4), seed
        if not damage:
            found = [[*row[:3], row[3].split()] for row in frame[["id", "time", "dead", "note"]].to_numpy()]
            assert found == [[*row[:3], row[3].split()] for row in rows], seed
    assert refused


@pytest.mark.parametrize("size", [100, 30_000])
@pytest.mark.parametrize("later", ["Local", '"Local', 'Local"'])
def test_a_stray_quotation_mark_is_refused_with_its_line(size, later, tmp_path):
    lines = ["time,dead,stage", *["1.5,1,Local"] * size]
    lines[-20], lines[-10] = '1.5,1,"Local', f"1.5,1,{later}"
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(fh.DataError, match=f"quotation mark on line {size - 18} "):
        fh.read(tmp_path / "a.csv")


@pytest.mark.parametrize("footer", ["", "Total,,,\n"])
def test_cells_keep_their_values_on_both_paths(footer, tmp_path):
    text = "flag,id,long,dx\nTRUE,123456789012345678,{0}1,2010-02-30\n"
    text += "NA,,{0}2,2010-02-03\nFALSE,123456789012345679,{0}3,\n"
    (tmp_path / "a.csv").write_text(text.format("9" * 20) + ",,,\nNA,NA,NA,NA\n" + footer)
    with pytest.warns(fh.FitWarning) as raised:
        frame = fh.read(tmp_path / "a.csv")
    assert "1 row with every value missing" in str(raised[-1].message)
    assert frame.nunique().tolist() == [2, 2, 3, 2]
    assert frame["dx"][0] == "2010-02-30"


def test_r_classes():
    """tests/files/r_classes.R wrote the file."""
    with pytest.warns(fh.FitWarning, match="R's class"):
        frame = fh.read(ROOT / "tests" / "files" / "r_classes.rds")
    known = frame.drop(index=1)
    assert frame.loc[1].drop(["row", "period", "units"]).isna().all()
    assert (known["big"].tolist(), known["text"].tolist()) == ([123456789012345679, -120], ["črevo", "côlon"])
    for name in ("date", "idate", "chron", "zoned"):
        assert known[name].tolist() == [pd.Timestamp("1994-01-15"), pd.Timestamp("1959-12-01")]
    assert [str(known[name][2].date()) for name in ("month", "quarter")] == ["1959-12-01", "1959-10-01"]
    assert frame.attrs["date_periods"] == {"month": "month", "quarter": "quarter"}
    assert known["hms"].dt.days.tolist() == known["duration"].dt.days.tolist() == [2, 1]
    for name, kind in (("period", "Period"), ("units", "units")):
        with pytest.raises(fh.DataError, match=f"'{name}' has R's class '{kind}'"):
            fh.Cohort(frame.assign(dead=1), time=name, event="dead")


def test_a_ratetable_is_a_long_table_of_yearly_rates():
    frame = r_files.read_ratetable(ROOT / "tests" / "files" / "r_ratetable.rda").sort_values("rate")
    cells = [[sex, age, year] for year in (1990, 2000) for age in (0, 1, 5) for sex in ("male", "female")]
    assert frame[["sex", "age", "year"]].to_numpy().tolist() == cells
    np.testing.assert_allclose(frame["rate"], np.arange(1, 13) * 365.25e-6)
    assert r_files.read_ratetable(ROOT / "tests" / "files" / "r_columns.rds") is None


@pytest.mark.parametrize("form", ["td", "tc", "tw", "tm", "tq", "th", "ty"])
def test_stata_dates(form, tmp_path):
    path, dates = tmp_path / "a.dta", pd.to_datetime(["1948-11-20", None, "2010-12-30"])
    pd.DataFrame({"dx": dates, "site": "cÃ´lon"}).to_stata(path, convert_dates={"dx": form}, write_index=False)
    expected = pd.read_stata(path)["dx"].tolist()
    path.write_bytes(path.read_bytes().replace(f"%{form}\0".encode(), f"%-{form}".encode()))  # Aligned to the left.
    frame = fh.read(path)
    assert (frame["dx"].tolist(), frame["site"][0]) == (expected, "côlon")
    period = {"tw": "week", "tm": "month", "tq": "quarter", "th": "half-year", "ty": "year"}.get(form)
    assert frame.attrs.get("date_periods", {}).get("dx") == period


def test_sas_and_spss(tmp_path):
    path, frame = tmp_path / "a.xpt", pd.DataFrame({"site": ["črevo", "côlon"], "dx": 18000.0})
    pyreadstat.write_xport(frame, str(path), variable_format={"dx": "MONYY7."}, file_format_version=5)
    assert fh.read(path).to_dict("list") == {"site": ["črevo", "côlon"], "dx": [pd.Timestamp("2009-04-13")] * 2}
    content = path.read_bytes()
    path.write_bytes(content.replace("črevo".encode(), b"caf\xe9  ").replace("côlon".encode(), b"\xe8revo "))
    assert fh.read(path, encoding="cp1250")["site"].tolist() == ["café", "črevo"]
    for damaged, message in ((content + content[240:], "several members"), (content[:-70], "cut short")):
        path.write_bytes(damaged)
        with pytest.raises(fh.DataError, match=message):
            fh.read(path)
    frame = pd.DataFrame({"dx": [1.35e10], "span": 3 * 86400.0})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_format={"dx": "MOYR8", "span": "DTIME11"})
    assert fh.read(tmp_path / "a.sav").loc[0].tolist() == [pd.Timestamp("2010-08-01"), pd.Timedelta(days=3)]


def test_rows_deleted_in_sas_stay_deleted():
    assert len(fh.read(shared("cases/deleted_rows.sas7bdat"))) == 32


def test_a_partitioned_folder_reads_as_one_file(tmp_path):
    for year, columns in ((1990, {"time": [1]}), (1991, {"time": [2.5], "stage": ["I"]})):
        (tmp_path / f"year={year}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"year={year}" / "part.parquet")
    frame = fh.read(tmp_path)
    assert (frame["year"].dtype.kind, frame["time"].tolist(), frame["stage"][1]) == ("i", [1, 2.5], "I")


@pytest.mark.parametrize(
    ("sign", "kind"), [("_delta_log/x", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")]
)
def test_old_versions_of_a_table_are_not_read(sign, kind, tmp_path):
    for name in ("old", "new"):
        pq.write_table(pa.table({"version": [name]}), tmp_path / f"{name}.parquet")
    (tmp_path / sign).parent.mkdir()
    (tmp_path / sign).touch()
    with pytest.raises(fh.DataError, match=kind):
        fh.read(tmp_path)
    if kind == "Delta":
        for k, commit in enumerate([{"add": "old"}, {"remove": "old", "add": "new"}]):
            actions = (json.dumps({verb: {"path": f"{name}.parquet"}}) for verb, name in commit.items())
            (tmp_path / "_delta_log" / f"{k:020}.json").write_text("\n".join(actions))
        assert fh.read(tmp_path)["version"].tolist() == ["new"]


@pytest.mark.parametrize(("cut", "header"), [(20, False), (39, False), (39, True)])
def test_a_table_that_goes_on_to_another_sheet(cut, header, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as writer:
        registry(40)[:cut].to_excel(writer, sheet_name="One", index=False)
        registry(40)[cut:].to_excel(writer, sheet_name="Two", index=False, header=header)
    with pytest.raises(fh.DataError, match="go on in 'Two'"):
        dated_cohort(tmp_path / "a.xlsx")
    assert len(fh.read(tmp_path / "a.xlsx", sheet="One")) == cut


def test_dates_that_a_spreadsheet_swapped_are_refused_where_they_are_used(tmp_path):
    frame = registry(60)
    swapped = [datetime.date(d.year, d.day, d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in frame["dx"]]
    sound = [d.date() if k % 2 else f"{d:%d/%m/%Y}" for k, d in enumerate(frame["dx"])]
    frame.assign(dx=swapped).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(fh.DataError, match="'dx' has date cells where the day is 12 or less"):
        dated_cohort(tmp_path / "a.xlsx", date_format="dmy")
    frame.assign(dx=sound, unused=swapped).to_excel(tmp_path / "a.xlsx", index=False)
    np.testing.assert_array_equal(dated_cohort(tmp_path / "a.xlsx").time, dated_cohort(frame).time)
