"""Collect every timing into one table, with each contender's answer beside its time."""

import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROWS = []


@pytest.fixture
def record():
    def add(work, contender, rows, seconds, answer="", memory=np.nan):
        shown = f"{answer:.10g}" if isinstance(answer, float) else str(answer)
        ROWS.append((work, rows, contender, seconds, memory, shown))

    return add


@pytest.fixture
def measure(benchmark, record):
    """Time `function` warm, as the least of several rounds. With `memory`, also trace its peak allocation."""

    def run(work, contender, rows, function, rounds=7, memory=False):
        answer = benchmark.pedantic(function, rounds=rounds, warmup_rounds=1)
        peak = np.nan
        if memory:
            tracemalloc.start()
            function()
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
        record(work, contender, rows, benchmark.stats.stats.min, answer, peak)

    return run


@pytest.fixture
def in_r(record, tmp_path):
    """Run a contender of peers/peers.R. R times the call itself, without its start-up and the reading of files."""

    def run(work, contender, frame, package, *tables):
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
        ):
            pytest.skip(f"R's {package} is not installed")
        files = [tmp_path / f"{k}.csv" for k in range(1 + len(tables))]
        for table, file in zip((frame, *tables), files, strict=True):
            table.to_csv(file, index=False)
        done = subprocess.run(
            ["Rscript", Path(__file__).parent / "peers" / "peers.R", contender, *files], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        seconds, answer = map(float, done.stdout.split()[-2:])
        record(work, f"R {contender}", len(frame), seconds, answer)

    return run


def pytest_terminal_summary(terminalreporter):
    if not ROWS:
        return
    table = pd.DataFrame(ROWS, columns=["work", "rows", "contender", "seconds", "peak MB", "answer"])
    ours = table[table["contender"] == "fasthaz"].set_index(["work", "rows"])["seconds"]
    table.insert(
        4, "÷ fasthaz", table["seconds"] / ours.reindex(pd.MultiIndex.from_frame(table[["work", "rows"]])).to_numpy()
    )
    table = table.iloc[np.lexsort((table["rows"], pd.factorize(table["work"])[0]))].dropna(axis=1, how="all")
    table.to_csv(Path(__file__).with_name("timings.csv"), index=False)
    terminalreporter.section("side by side")
    terminalreporter.line(
        table.to_string(index=False, na_rep="", float_format=lambda x: f"{x:.4g}" if x < 1e4 else f"{x:.0f}")
    )
