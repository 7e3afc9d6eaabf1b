"""Time the life table against popEpi's survtab, and cumulative incidence against survival's survfit.

python bench/estimators_against_r.py [patients]. Both sides start from follow-up that is already in memory: a Cohort
here, and a Lexis object or a data frame in R.
"""

import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import joined, registry

import fasthaz as fh

MONTHS = np.arange(61) / 12
# popEpi estimates each interval's survival from its person-years, which is approach="hazard".
TASKS = {
    "ederer2_years": lambda cohort: fh.actuarial(cohort, range(6), approach="hazard").iloc[-1],
    "ederer2_months": lambda cohort: fh.actuarial(cohort, MONTHS, approach="hazard").iloc[-1],
    "pohar_perme_months": lambda cohort: fh.actuarial(cohort, MONTHS, approach="hazard", method="pohar_perme").iloc[-1],
    "incidence": lambda cohort: fh.cumulative_incidence(cohort, [5], cause="cause").iloc[0],
}


def in_r(frame):
    """Return each task's seconds, estimate and standard error."""
    year = frame["dx"].dt.year + (frame["dx"].dt.day_of_year - 1) / (365 + frame["dx"].dt.is_leap_year)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("patients.csv", "rates.csv")]
        frame.drop(columns="dx").assign(year=year).to_csv(files[0], index=False)
        fh.LifeTable.us().to_frame().to_csv(files[1], index=False)
        script = Path(__file__).parent / "peers" / "estimators.R"
        lines = subprocess.check_output(["Rscript", script, *files, *TASKS], text=True).splitlines()
    return {name: list(map(float, numbers)) for name, *numbers in map(str.split, lines)}


if __name__ == "__main__":
    frame = registry(int(sys.argv[1]) if sys.argv[1:] else 100_000)
    frame = frame.assign(cause=frame["dead"] * np.random.default_rng(0).choice([1, 2], len(frame), p=[0.7, 0.3]))
    cohort = joined(frame)
    rows = []
    for name, (seconds_in_r, estimate_in_r, error_in_r) in in_r(frame).items():
        ours = TASKS[name](cohort)
        seconds = np.median(timeit.repeat(lambda name=name: TASKS[name](cohort), number=1, repeat=15))
        times = (seconds_in_r, seconds, seconds_in_r / seconds)
        rows.append((name, *times, estimate_in_r, ours["estimate"], error_in_r, ours["std_error"]))
    columns = ["task", "R, s", "fasthaz, s", "ratio", "R's estimate", "ours", "R's error", "our error"]
    print(pd.DataFrame(rows, columns=columns).to_string(index=False, float_format="{:.5f}".format))
