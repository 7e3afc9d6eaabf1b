"""The smooth fit of the breast data against release 484dc64, and what rounded times cost a smooth fit.

python bench/smooth_speed.py [release | rounding]
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import cohort, patients, shared

import fasthaz as fh

RELEASE, ROOT = "484dc64", Path(__file__).resolve().parents[1]
BREAST_FORMULA = "agediag + dep + region + datediag"


def breast(**options):
    frame = fh.read(shared("patients/ew_breast.dta"))
    frame["dep"] = frame["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"})
    options |= {"diagnosis": "datediag", "date_format": "stata", "time": "survtime", "event": "dead", "age": "agediag"}
    recode = {"region": {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}}
    return fh.Cohort(frame, life_table=shared("life_tables/popmort_uk.dta"), recode=recode, **options)


def least_seconds(cohorts, formula, rounds=3):
    """Fit each cohort in turn, after one fit that may compile."""
    seconds = np.empty((1 + rounds, len(cohorts)))
    for turn, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        fh.fit(cohorts[k], formula, baseline="smooth")
        seconds[turn, k] = time.perf_counter() - start
    return seconds[1:].min(axis=0)


def against_the_release():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        seconds = np.empty((2, 2))
        for turn, k in np.ndindex(seconds.shape):
            root = Path((ROOT, folder)[k])
            environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "kernels")])}
            seconds[turn, k] = float(subprocess.check_output([sys.executable, __file__, "one"], env=environment))
    now, then = seconds.min(axis=0)
    print(f"Breast: {now:.3f} s, against {then:.3f} s in the release: {then / now:.1f} times faster")


def cost_of_rounding():
    def rounded_to(unit, frame):
        return frame.assign(time=frame["time"].where(frame["dead"] == 0, (frame["time"] // unit + 0.5) * unit))

    colon = pd.read_csv(shared("patients/colon_with_rates.csv"))
    million = patients(10**6).round({"agec": 0})
    frames = [
        ("Colon, in months", colon, "age + sex + stage", "month"),
        ("100,000 with distinct ages, in months", rounded_to(1 / 12, patients(10**5)), "agec + sex + w", "month"),
        ("A million with whole ages, in months", rounded_to(1 / 12, million), "agec + sex + w", "month"),
        ("A million with whole ages, in days", rounded_to(1 / 365.25, million), "agec + sex + w", "day"),
        ("A million with whole ages, each death its own interval", million, "agec + sex + w", "day"),
    ]
    works = [
        (title, [cohort(frame), cohort(frame, resolution=unit)], formula) for title, frame, formula, unit in frames
    ]
    for title, cohorts, formula in [*works, ("Breast, in days", [breast(), breast(resolution="day")], BREAST_FORMULA)]:
        exact, rounded = least_seconds(cohorts, formula)
        print(f"{title}: {exact:.3f} s as exact times, {rounded:.3f} s as intervals: {rounded / exact:.2f} times")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    chosen = sys.argv[1:] or ["release", "rounding"]
    if "one" in chosen:
        print(least_seconds([breast()], BREAST_FORMULA)[0])
    if "release" in chosen:
        against_the_release()
    if "rounding" in chosen:
        cost_of_rounding()
