"""`fasthaz table`: its workbook, its page and its run file."""

import contextlib
import errno
import json
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import DATED_FLAGS, command, dated_cohort, registry

import fasthaz as fh

AREAS = ["=1+1", "</script><b>x", "<img src=x onerror=alert(1)>"]
FLAGS = ["--by=sex", "--area=Area", "--periods=5", "--times=3,1", "--standard=50=0.5,75=0.5", "--min-deaths=3"]
FLAGS += ["--standard-for=sex=male:50=0.3,70=0.7", "--title=<b>'Ours\"\\"]


def read_sheet(path):
    return pd.read_excel(path, engine="calamine")


def patients(seed):
    frame = registry(1500, seed).assign(area=AREAS * 500).drop(columns="time")
    frame.loc[:1, "exit"] = frame["dx"]  # Two rows that the cohort warns of.
    return frame.assign(dead=np.where(frame.index < 2, 0, frame["dead"]))


def in_python(frame, **options):
    with pytest.warns(fh.FitWarning, match="2 rows"):
        cohort = dated_cohort(frame)
    options |= {"standard": {50: 0.5, 75: 0.5}, "standard_for": {"sex": {"Male": {50: 0.3, 70: 0.7}}}, "min_deaths": 3}
    return fh.survival_table(cohort, [1, 3], by=["sex", "area"], totals="area", periods=5, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    patients(1).to_csv(folder / "patients.csv", index=False)
    with contextlib.chdir(folder):
        result = command("table", "patients.csv", *DATED_FLAGS, *FLAGS, "-o", "out.html", "--save-run", "run.toml")
    assert result.exit_code == 0, result.stderr
    return folder


def test_the_workbook_and_the_page_hold_the_table(folder):
    table, sheet = in_python(patients(1)), read_sheet(folder / "out.xlsx")
    np.testing.assert_allclose(sheet["estimate"], table["estimate"], rtol=1e-12)
    assert sheet["Area"].tolist() == table["area"].tolist()
    book = openpyxl.load_workbook(folder / "out.xlsx")
    assert {cell.data_type for own in book for row in own.iter_rows() for cell in row} == {"s", "n"}
    page = (folder / "out.html").read_text("utf-8")
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    np.testing.assert_allclose(np.array(data["estimate"], float), table["estimate"], atol=1e-6)
    assert "<b>" not in page and "<img" not in page and "://" not in page
    assert "Fewer than 5 rows" in page and "2 rows" not in page
    assert "3 deaths and a standard error of at most 0.2" in page


def test_a_run_is_repeated_on_new_data_from_anywhere(folder, tmp_path, monkeypatch):
    moved = Path(shutil.copytree(folder, tmp_path / "next year"))
    monkeypatch.chdir(tmp_path)
    patients(2).to_csv("new.csv", index=False)
    result = command("table", "--run", moved / "run.toml", "new.csv", "--level=0.9")
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(read_sheet(moved / "out.xlsx")["lower"], in_python(patients(2), level=0.9)["lower"])
    for _ in range(2):  # The second replaces the first.
        assert command("table", "--run", moved / "run.toml", "-o", "again.csv", "--save-run=again.toml").exit_code == 0
    np.testing.assert_allclose(pd.read_csv("again.csv")["lower"], read_sheet(folder / "out.xlsx")["lower"])
    assert "&lt;b&gt;&#39;Ours&#34;\\</h1>" in Path("again.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("min_cuont = 3", "Did you mean 'min_count'"),
        ("min-count = 'few'", "Invalid value for '--min-count'"),
        ("by = [", "cannot be read as TOML"),
        ('sheet = "C:\\data"', "single quotes"),
        ("[standard]\n15 = 1", "what --standard does"),
        ("periods = ['1990-94']", "--periods takes"),
        ("standard_for = 'ICSS2'", "--standard-for takes"),
        ("workbook = 'patients.csv'", "one of the input files"),
    ],
)
def test_mistakes_in_a_run_file(folder, settings, message, monkeypatch):
    monkeypatch.chdir(folder)
    Path("bad.toml").write_text(settings, "utf-8-sig")
    result = command("table", "patients.csv", *DATED_FLAGS, "--run", "bad.toml")
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_netsurv_takes_both_kinds_of_weight(folder, tmp_path):
    flags = ["--standard=50=0.5,75=0.5", "--weighting=brenner", "--sampling-weights=age", "--by=sex", "--times=1"]
    assert command("netsurv", folder / "patients.csv", *DATED_FLAGS, *flags, "-o", tmp_path / "n.csv").exit_code == 0
    options = {"standard": {50: 0.5, 75: 0.5}, "weighting": "brenner", "sampling_weights": "age", "by": "sex"}
    ours = fh.pohar_perme(dated_cohort(patients(1)[2:]), [1], **options)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "n.csv"), ours)


def test_a_full_disk_leaves_both_earlier_files(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    room = iter([True])

    def sync(_):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", sync)
    result = command("table", "--run", tmp_path / "run.toml", "--level=0.9")
    assert (result.exit_code, "No space left" in result.stderr) == (2, True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
