"""The `run` script, with the programs that it starts replaced by stand-ins."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from support import ROOT


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    root = tmp_path / "a checkout"
    (root / "bench").mkdir(parents=True)
    (root / "pyproject.toml").write_text("[project]\n")
    shutil.copy(ROOT / "run", root)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.environ["PATH"])  # So that it is restored.
    monkeypatch.setenv("NO_MKDOCS_2_WARNING", "")
    monkeypatch.delenv("FASTHAZ_VENV", raising=False)
    monkeypatch.delenv("PYTHON", raising=False)
    return root


@pytest.fixture
def on_windows(checkout):
    """Runs a task, and returns the commands that it started. The one that holds the word `failing` exits with 3."""
    main = runpy.run_path(str(checkout / "run"))["main"]

    def run(*arguments, failing=None):
        commands = []

        def call(command):
            commands.append(command)
            if command[1:3] == ["-m", "venv"]:
                Path(command[3], "Scripts").mkdir(parents=True)
                Path(command[3], "Scripts", "python.exe").touch()
            return 3 * (failing in command)

        main.__globals__.update(WINDOWS=True, subprocess=Mock(call=call), signal=Mock())
        main(list(arguments))
        return commands

    return run


def test_windows_installs_once_and_again_when_the_project_changes(checkout, on_windows, tmp_path):
    scripts = checkout / ".venv" / "Scripts"
    create, install, demo = on_windows("demo", "-o", "my page.html")
    assert create == [sys.executable, "-m", "venv", str(checkout / ".venv")]
    assert (install[0], install[-1]) == (str(scripts / "python.exe"), f"{checkout}[formats]")
    assert demo == [str(scripts / "fasthaz.exe"), "demo", "-o", "my page.html"]
    assert Path.cwd() == tmp_path
    assert os.environ["PATH"].startswith(f"{scripts}{os.pathsep}")
    assert on_windows() == [[str(scripts / "fasthaz.exe")]]
    (checkout / "pyproject.toml").write_text("[project]\nname = 'new'\n")
    assert on_windows("demo")[0] == install


def test_tests_and_benchmarks_have_their_folders(checkout, on_windows, tmp_path, monkeypatch):
    monkeypatch.setenv("FASTHAZ_VENV", str(tmp_path / "env"))
    monkeypatch.setenv("PYTHON", "another-python")
    create, _, test = on_windows("test", "-k", "ew")
    assert create[0] == "another-python"
    assert test == [str(tmp_path / "env/Scripts/pytest.exe"), "--numprocesses", "2", "--dist", "loadgroup", "-k", "ew"]
    assert Path.cwd() == checkout
    assert on_windows("bench", "-s")[-1] == [str(tmp_path / "env-bench/Scripts/pytest.exe"), "-s"]
    assert Path.cwd() == checkout / "bench"


def test_the_manual_is_built_strictly_with_its_own_extra(checkout, on_windows):
    _, install, build = on_windows("docs", "--site-dir", "my site")
    assert install[-1] == f"{checkout}[docs]"
    assert build == [str(checkout / ".venv/Scripts/mkdocs.exe"), "build", "--strict", "--site-dir", "my site"]
    assert Path.cwd() == checkout


def test_lint_checks_the_layers_if_there_are_any(checkout, on_windows):
    assert [Path(command[0]).stem for command in on_windows("lint")[2:]] == ["ruff", "ruff", "mypy"]
    (checkout / "pyproject.toml").write_text("[tool.importlinter]\n")
    assert [Path(command[0]).stem for command in on_windows("lint")[-2:]] == ["mypy", "lint-imports"]


@pytest.mark.parametrize("failing", ["venv", "pip", "check", "format"])
def test_a_failure_gives_its_status(checkout, on_windows, failing):
    with pytest.raises(SystemExit, match="3"):
        on_windows("lint", failing=failing)
    assert (checkout / ".venv/installed-lint").exists() == (failing not in ("venv", "pip"))


@pytest.mark.skipif(os.name == "nt", reason="The stand-ins are shell scripts")
def test_the_script_passes_on_arguments_and_status(checkout):
    (checkout / ".venv/bin").mkdir(parents=True)
    for name, body in {"python": "exit 0", "fasthaz": 'printf "%s|" "$@"; exit 2'}.items():
        (checkout / ".venv/bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (checkout / ".venv/bin" / name).chmod(0o755)
    done = subprocess.run([checkout / "run", "fit", "a b.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "fit|a b.csv|")
