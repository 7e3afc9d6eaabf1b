"""An output replaces an earlier output, and never an input."""

import os

import pandas as pd
import pytest
from support import command, fitted, simulated

import fasthaz as fh
from fasthaz._files.output import check_destination, write_tables

PATIENTS = simulated().head(50)
RESULT = {"net_survival": pd.DataFrame({"estimate": [0.5], "std_error": [0.1]})}
FLAGS = ["--time", "time", "--event", "dead", "--rate", "rate"]
WRITERS = {
    "a.csv": PATIENTS.to_csv,
    "a.csv.gz": PATIENTS.to_csv,
    "a.dta": PATIENTS.to_stata,
    "a.parquet": PATIENTS.to_parquet,
    "a.xlsx": PATIENTS.to_excel,
    "a.html": PATIENTS.to_html,
    "a.json": PATIENTS.to_json,
    "table.json": lambda path: PATIENTS.to_json(path, orient="table"),
    "lines.json": lambda path: PATIENTS.to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_data_is_not_overwritten_whoever_read_it(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    before = path.read_bytes()
    os.link(path, tmp_path / "link.xlsx")
    for write in (
        lambda: fitted().save(path),
        lambda: write_tables(path, RESULT),
        lambda: fh.report(fitted(), tmp_path / "report.html", workbook=tmp_path / "link.xlsx"),
    ):
        with pytest.raises(fh.DataError, match="holds data"):
            write()
    assert path.read_bytes() == before
    assert not (tmp_path / "report.html").exists()


def test_an_input_is_known_however_it_is_spelt(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    PATIENTS.assign(estimate=1, std_error=1).to_csv(tmp_path / "a.csv")
    PATIENTS.to_parquet(tmp_path / "parts", partition_cols=["stage"])
    for source, output in (
        ("~/a.csv", tmp_path / "a.csv"),
        (tmp_path / "a.csv", "~/a.csv"),
        ("~/parts", "~/parts/b.csv"),
    ):
        result = command("fit", source, *FLAGS, "-o", output)
        assert (result.exit_code, "one of the input files" in result.stderr) == (2, True)
    with pytest.raises(fh.DataError, match="partitioned"):
        fitted().save(tmp_path / "parts" / "stage=I" / "model.json")


@pytest.mark.parametrize("suffix", [".csv", ".json", ".xlsx"])
def test_earlier_outputs_are_replaced(suffix, tmp_path):
    (path := tmp_path / f"a{suffix}").touch()
    contents = set()
    for k in range(2):
        check_destination(path, [suffix])
        write_tables(path, {"first": RESULT["net_survival"] + k, "other": pd.DataFrame({"x": [k]})})
        fitted().save(tmp_path / "model.json")
        contents.add(path.read_bytes())
    assert len(contents) == 2


def test_long_identifiers_are_text_in_excel(tmp_path):
    numbers = [123456789012345678, 123456789012345679, 7]
    write_tables(tmp_path / "a.xlsx", {"predictions": pd.DataFrame({"id": numbers, "row": [1, 2, 3]})})
    written = pd.read_excel(tmp_path / "a.xlsx", dtype=object, engine="calamine")
    assert written.to_dict("list") == {"id": list(map(str, numbers)), "row": [1, 2, 3]}
    write_tables(tmp_path / "a.xlsx", {"predictions": pd.DataFrame({"id": [2.0**53 - 1]})})
    assert pd.read_excel(tmp_path / "a.xlsx", dtype=object, engine="calamine")["id"][0] == str(2**53 - 1)


def test_a_workbook_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "folder.xlsx").mkdir()
    for name in ("folder.xlsx", "x" * 300 + ".xlsx", "none/a.xlsx"):
        with pytest.raises(fh.DataError, match="cannot be written"):
            write_tables(tmp_path / name, RESULT)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "none"))
    assert write_tables(tmp_path / "a.xlsx", RESULT) == [tmp_path / "a.xlsx"]
