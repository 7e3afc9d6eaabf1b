"""Delete 30% of the colon patients' known stages, mostly of the old and of early deaths, and impute them.

python bench/imputation_colon.py [deletions]
"""

import sys

import numpy as np
import pandas as pd
from cohorts import shared
from scipy.optimize import brentq
from scipy.special import expit

import fasthaz as fh


def colon(frame=None):
    frame = fh.read(shared("patients/colon.dta")) if frame is None else frame
    table = fh.LifeTable.read(shared("life_tables/popmort.dta"))
    dates = {"diagnosis": "dx", "exit": "exit", "age": "age", "max_time": 10}
    return fh.Cohort(frame, event="status", dead=[1, 2], life_table=table, **dates)


def deleted(full, seed):
    log_odds = 0.04 * (full.data["age"].to_numpy() - 70) + 1.5 * full.event * (full.time <= 1)
    chances = expit(log_odds + brentq(lambda shift: expit(log_odds + shift).mean() - 0.3, -9, 9))
    return full.data.assign(stage=full.data["stage"].mask(np.random.default_rng(seed).random(len(full)) < chances))


if __name__ == "__main__":
    full = colon(colon().data.query("stage != 'Unknown'"))
    truth, worst, errors = fh.pohar_perme(full, [1, 5], by="stage"), [], []
    for seed in range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 10)):
        frame = deleted(full, seed)
        pooled = fh.impute(colon(frame), "age + sex + stage", seed=seed).pohar_perme([1, 5], by="stage")
        complete = fh.pohar_perme(colon(frame.dropna(subset="stage")), [1, 5], by="stage")
        table = truth[["stage", "time"]].assign(
            full=truth["estimate"], imputed=pooled["estimate"], complete_cases=complete["estimate"]
        )
        if seed == 1:
            print(table.round(4).to_string(index=False))
        errors.append(table[["imputed", "complete_cases"]].sub(table["full"], axis=0))
        worst.append(errors[-1].abs().max())
        print(f"Deletion {seed}: largest error", worst[-1].round(4).to_dict(), flush=True)
    print(pd.DataFrame(worst).agg(["min", "median", "max"]).round(4))
    print("Mean errors", truth[["stage", "time"]].join(sum(errors) / len(errors)).round(4), sep="\n")
