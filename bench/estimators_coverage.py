"""Coverage of the 95% limits of cumulative incidence and of the life table: python bench/estimators_coverage.py [n]"""

import sys
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

TIMES = np.array([1.0, 5.0])
HAZARDS = np.array([0.2, 0.05])  # Of the disease, and of other causes.
LIFE_TABLE = fh.LifeTable(pd.DataFrame({"age": [0, 110], "rate": HAZARDS[1]}))
INCIDENCE = np.outer(HAZARDS / HAZARDS.sum(), -np.expm1(-HAZARDS.sum() * TIMES)).ravel()
NET_SURVIVAL = np.exp(-HAZARDS[0] * TIMES)
DESIGNS = {
    "200 patients": {"size": 200},
    "2,000 patients": {"size": 2000},
    "2,000, in whole months": {"size": 2000, "months": True},
    "2,000, half entering late": {"size": 2000, "late": True},
    "2,000, a fifth of survivors sampled": {"size": 2000, "sampled": True},
}


def cohort_of(random, size, months=False, late=False, sampled=False):
    deaths = random.exponential(1 / HAZARDS, (size, 2))
    censoring = random.uniform(0, 12, size)
    frame = pd.DataFrame({"death": deaths.min(axis=1), "age": 70})
    if months:
        frame["death"] = np.ceil(frame["death"] * 12) / 12
        censoring = np.ceil(censoring * 12) / 12
    frame["time"] = np.minimum(frame["death"], censoring)
    frame["status"] = np.where(frame["death"] <= censoring, 1 + deaths.argmin(axis=1), 0)
    frame["entry"] = late * random.uniform(-4, 4, size).clip(0)
    frame["weight"] = np.where(sampled & (frame["status"] == 0), 5, 1)
    frame = frame[(frame["entry"] < frame["time"]) & (random.random(size) < 1 / frame["weight"])]
    return fh.Cohort(frame, time="time", event="status", dead=[1, 2], entry="entry", age="age", life_table=LIFE_TABLE)


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def one_cohort(random, design):
    cohort = cohort_of(random, **design)
    weights = {"sampling_weights": "weight" if design.get("sampled") else None}
    results = [covers(fh.cumulative_incidence(cohort, TIMES, cause="status", **weights), INCIDENCE)]
    for method in ("ederer2", "pohar_perme"):
        table = fh.actuarial(cohort, np.arange(61) / 12, method=method, **weights)
        results.append(covers(table[table["end"].isin(TIMES)], NET_SURVIVAL))
    return np.concatenate(results)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
    columns = pd.MultiIndex.from_product([["disease", "other causes", "Ederer II", "Pohar-Perme"], TIMES])
    random = np.random.default_rng(1)
    rows = {
        name: np.mean([one_cohort(random, own) for _ in range(replicates)], axis=0) for name, own in DESIGNS.items()
    }
    print((100 * pd.DataFrame(rows, columns).T).round(1).to_string())
