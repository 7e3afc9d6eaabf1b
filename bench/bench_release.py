"""Speed against release 81cefa5, which is taken from git and timed in the same run."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest
from cohorts import shared

RELEASE, ROOT = "81cefa5", Path(__file__).resolve().parents[1]
# The workload, what it is, its rows, and how many times faster than the release it should be.
TARGETS = [
    ("pass", "GH pass", 10**6, 1.3),
    ("fit 1000000", "GH fit", 10**6, 1.8),
    ("fit 100000", "GH fit", 10**5, 2),
    ("spline fit", "spline fit", 10**5, 2),
    ("fit 10000", "GH fit", 10**4, 3),
    ("study", "study of 1,000 replicates", 5000, 3),
    ("RE_w", "RE_w, GH, age and two factors", 10**6, 3),
    ("RE_w, two continuous", "RE_w, GH, two continuous", 10**6, 1.5),
    ("life_years_lost", "life_years_lost", 10**6, 8),
]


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


@pytest.mark.parametrize(("workload", "title", "rows", "target"), TARGETS, ids=[row[0] for row in TARGETS])
def bench_against_the_release(record, versions, workload, title, rows, target):
    contenders = {name: (root, workload) for name, root in versions.items()}
    if workload == "fit 1000000":
        contenders["fasthaz, 1 thread"] = ROOT, workload, 1
    # They take turns, as the machine's speed drifts from one second to the next.
    turns = [[timed(*one) for one in contenders.values()] for _ in range(1 if workload == "study" else 3)]
    for name, runs in zip(contenders, zip(*turns, strict=True), strict=True):
        record(f"{title} (target {target})", name, rows, *min(runs))


@pytest.mark.parametrize("model", ["spline", "smooth"])
def bench_ranks_that_change_with_time(record, model):
    """At most twice the release's GH RE_w, and ten times the rows at most 15 times as long."""
    for rows in (10**5, 10**6):
        record(f"RE_w, {model}, distinct ages and times", "fasthaz", rows, *timed(ROOT, f"RE_w, {model} {rows}"))


@pytest.mark.parametrize("workload", ["check, GH", "check, smooth", "check, smooth, whole ages"])
def bench_check(record, versions, workload):
    """At most two of the release's GH fits."""
    record(f"{workload} (target 0.5)", "fasthaz", 10**6, *timed(ROOT, workload))
    record(f"{workload} (target 0.5)", "release's GH fit", 10**6, *timed(versions["release"], "fit 1000000"))


def bench_first_run(record, versions, tmp_path):
    flags = [shared("patients/colon_with_rates.csv"), "--time=time", "--event=dead", "--rate=rate"]
    for name, root in versions.items():
        python(root, "-m", "compileall", "-q", root / "fasthaz", root / "kernels")  # As pip leaves it.
        start = time.perf_counter()
        python(root, "-m", "fasthaz", "fit", *flags, "--formula=agec+sex+stage", NUMBA_CACHE_DIR=str(tmp_path / name))
        record("fasthaz fit, first run (target 1.5)", name, 15564, time.perf_counter() - start)
