import json
from unittest.mock import Mock

import pandas as pd
import pytest
from support import FORMULA, command, fitted, python, simulated

from fasthaz import _cli

FLAGS = ["--time", "time", "--event", "dead", "--rate", "rate"]


@pytest.fixture
def file(tmp_path):
    simulated().assign(note=lambda d: d["stage"].replace({"I": "=1+1"})).to_csv(tmp_path / "patients.csv", index=False)
    return tmp_path / "patients.csv"


def test_fit_prints_and_writes_the_best_model(file, tmp_path):
    result = command("fit", file, *FLAGS, "--formula", FORMULA, "--times", "1,4", "-o", tmp_path / "out.json")
    assert f"AIC {fitted().aic:.2f}" in result.stdout
    tables = json.loads((tmp_path / "out.json").read_text())
    assert {row["model"] for row in tables["comparison"]} == {"PH", "AH", "AFT", "GH"}
    pd.testing.assert_frame_equal(pd.DataFrame(tables["net_survival"]), fitted().net_survival([1, 4]))


def test_labels_stay_text_in_a_csv(file, tmp_path):
    command("fit", file, *FLAGS, "--by", "note", "--times", "1", "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["note"].tolist() == ["'=1+1", "II", "III"]
    assert len(pd.read_csv(tmp_path / "out-parameters.csv")) == 3


def test_errors_speak_of_flags_and_show_no_traceback(file):
    for extra, message in [
        (["--time-unit", "day"], "--time-unit 'day' is not known"),
        (["--event", "stage"], "List those in --dead"),
        (["--output", file], "one of the input files"),
        (["--times", "soon"], "takes numbers"),
    ]:
        result = command("fit", file, *FLAGS, *extra)
        assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert "Did you mean 'patients.csv'" in command("fit", file.with_name("patient.csv"), *FLAGS).stderr


def test_saving_warns_of_small_levels(file, tmp_path):
    flags = ["--formula", "stage", "--structure", "PH", "--save", tmp_path / "m.json", "--min-count", "2000"]
    assert "stage = II" in command("fit", file, *FLAGS, *flags).stderr


def test_arguments_are_not_expanded_as_paths_on_windows(monkeypatch):
    seen = []
    monkeypatch.setattr(_cli, "app", seen.append)  # Click expands only those that it fetches for itself.
    monkeypatch.setattr(_cli, "gc", Mock())
    monkeypatch.setattr("sys.argv", ["fasthaz", "fit", "--formula", "~age*sex"])
    _cli.main()
    assert seen == [["fit", "--formula", "~age*sex"]]


def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command("demo")
    assert "model: GH" in result.stdout
    assert "Net survival" in result.stdout
    assert "Warning" not in result.stderr
    assert "Explained variation" in (tmp_path / "fasthaz-demo.html").read_text("utf-8")


def test_the_first_run_says_that_it_is_compiling(tmp_path):
    code = """
import contextlib, fasthaz as fh
from fasthaz._cli.console import reporting
with contextlib.redirect_stderr(sys.stdout), reporting(set()):
    fh.ew.hazard(1, 1, 1, 1)"""
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert ("compiling" in first, second) == (True, "")


def test_help_imports_nothing_heavy():
    assert python("import fasthaz._cli; print({'numba', 'numpy', 'pandas'} & set(sys.modules))").strip() == "set()"
