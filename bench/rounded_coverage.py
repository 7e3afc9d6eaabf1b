"""The coverage of 95% intervals when times are in whole years: `python bench/rounded_coverage.py [cohorts]`.

Each cohort has 5,000 patients from the papers' scenario GH, followed for five years. Deaths are recorded in completed
years. The model is fitted with resolution="year", and with the middle of each year taken as exact.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

BASELINE = 1.75, 0.6, 2.5
TIME, LEVEL = np.array([0.1, 0.1, 0.1]), np.array([0.05, 0.2, 0.25])
NAMES = ["agec", "sex", "w"]
TIMES = np.array([1.0, 3.0, 5.0])


def patients(seed, size=5000):
    random = np.random.default_rng(seed)
    band = random.choice(3, size, p=[0.25, 0.35, 0.4])
    age = random.uniform(np.array([30, 65, 75])[band], np.array([65, 75, 85])[band])
    x = np.column_stack([age - 70, random.integers(2, size=(size, 2))])
    a, b = x @ TIME, x @ LEVEL
    share = -np.expm1(-np.minimum(random.exponential(size=size) * np.exp(a - b), 30))
    rate = 0.02 * np.exp(0.1 * x[:, 0])
    death = np.minimum(fh.ew.quantile(share, *BASELINE) * np.exp(-a), random.exponential(1 / rate))
    frame = pd.DataFrame(x, columns=NAMES).assign(years=np.minimum(np.floor(death), 5), dead=death < 5, rate=rate)
    survival = [np.exp(-fh.ew.cumulative_hazard(time * np.exp(a), *BASELINE) * np.exp(b - a)).mean() for time in TIMES]
    return frame, np.array(survival)


def covered(frame, survival, resolution):
    options = {"time_is": "completed", "max_time": 5, "resolution": resolution}
    model = fh.fit(fh.Cohort(frame, time="years", event="dead", rate="rate", **options), " + ".join(NAMES))
    table = pd.concat([model.summary().loc[["time", "level"]], model.net_survival(TIMES)])
    truth = np.concatenate([TIME, LEVEL, survival])
    return [*((table["lower"] <= truth) & (truth <= table["upper"])), model.converged]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    cohorts = [patients(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 500)]
    rows = [*(f"{part} {name}" for part in ("time", "level") for name in NAMES), *(f"survival at {t:g}" for t in TIMES)]
    for resolution in ["year", None][: 1 if "--rounded-only" in sys.argv else 2]:
        shares = np.mean([covered(*cohort, resolution) for cohort in cohorts], axis=0)
        print(f"resolution={resolution!r}\n{pd.Series(shares, [*rows, 'converged']).round(3).to_string()}", flush=True)
