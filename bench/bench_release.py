"""Speed against release 484dc64, which is taken from git and timed in the same run."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest
from cohorts import shared

RELEASE, ROOT = "484dc64", Path(__file__).resolve().parents[1]
# The workload, what it is, and its rows.
WORKLOADS = [
    *((f"ten fits {rows}", "ten GH fits", rows) for rows in (300, 1000, 2000)),
    ("ten AH fits", "ten AH fits to GH data", 5000),
    ("study", "study of 1,000 replicates", 5000),
    ("selection", "selection among five variables", 5000),
    *((f"fit {rows}", "GH fit", rows) for rows in (10**4, 10**5, 10**6)),
    ("pass", "GH pass", 10**6),
    ("spline fit", "spline fit", 10**5),
    ("smooth fit", "smooth fit", 10**4),
    ("cure fit", "cure fit", 10**5),
    ("corrected fit", "GH fit with a frailty", 10**5),
    ("random effect", "GH fit with 200 hospitals", 10**5),
    ("RE_w", "RE_w, GH, age and two factors", 10**6),
    ("RE_w, two continuous", "RE_w, GH, two continuous", 10**6),
    ("life_years_lost", "life_years_lost", 10**6),
    ("log-hazard spline", "log-hazard spline fit", 10**5),
    ("penalised spline", "penalised spline fit", 10**5),
    ("smooth fit of colon", "smooth fit of colon", 15_564),
    *((f"breast {step}", f"smooth model of breast: {step}", 115_331) for step in ("fit", "hazard_ratio", "report")),
    ("check, GH", "check of a GH model", 10**6),
    ("check, smooth", "check of a smooth model", 10**6),
    ("net survival, 100 times", "net survival at 100 times", 10**6),
    ("net survival, small", "net survival at 2 times", 5000),
    ("imputation", "20 imputations and a pooled smooth model", 15_564),
    ("table", "table of 20,000 cells", 10**6),
    ("table with totals", "the same with every total", 20_000),
    ("Pohar-Perme", "join and Pohar-Perme", 10**6),
    ("Pohar-Perme, untied", "join and Pohar-Perme, untied", 10**6),
]
SLOW = ("study", "breast hazard_ratio", "breast report")


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"This checkout lacks release {RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"fasthaz": ROOT, "release": folder}


def python(root, *arguments, **environment):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "kernels")])} | environment
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT / "bench", env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def timed(root, workload, threads=2):
    return [*map(float, python(root, "workloads.py", workload, NUMBA_NUM_THREADS=str(threads)).split())]


@pytest.mark.parametrize(("workload", "title", "rows"), WORKLOADS, ids=[row[0] for row in WORKLOADS])
def bench_against_the_release(record, versions, workload, title, rows):
    contenders = {name: (root, workload) for name, root in versions.items()}
    if workload == "fit 1000000":
        contenders["fasthaz, 1 thread"] = ROOT, workload, 1
    # They take turns, as the machine's speed drifts from one second to the next.
    turns = [[timed(*one) for one in contenders.values()] for _ in range(1 if workload in SLOW else 3)]
    for name, runs in zip(contenders, zip(*turns, strict=True), strict=True):
        record(title, name, rows, *min(runs))


@pytest.mark.parametrize("rows", [10**4, 10**5, 10**6])
def bench_rounded_times(record, rows):
    record("GH fit, times in months", "resolution='month'", rows, *timed(ROOT, f"rounded fit {rows}"))
    record("GH fit, times in months", "exact times", rows, *timed(ROOT, f"fit {rows}"))


@pytest.mark.parametrize("model", ["spline", "smooth"])
def bench_ranks_that_change_with_time(record, model):
    for rows in (10**5, 10**6):
        record(f"RE_w, {model}, distinct ages and times", "fasthaz", rows, *timed(ROOT, f"RE_w, {model} {rows}"))


@pytest.mark.parametrize("workload", ["check, GH", "check, smooth", "check, smooth, whole ages"])
def bench_check(record, versions, workload):
    record(workload, "fasthaz", 10**6, *timed(ROOT, workload))
    record(workload, "release's GH fit", 10**6, *timed(versions["release"], "fit 1000000"))


def bench_first_run(record, versions, tmp_path):
    flags = [shared("patients/colon_with_rates.csv"), "--time=time", "--event=dead", "--rate=rate"]
    for name, root in versions.items():
        python(root, "-m", "compileall", "-q", root / "fasthaz", root / "kernels")  # As pip leaves it.
        start = time.perf_counter()
        python(root, "-m", "fasthaz", "fit", *flags, "--formula=agec+sex+stage", NUMBA_CACHE_DIR=str(tmp_path / name))
        record("fasthaz fit, first run", name, 15564, time.perf_counter() - start)
