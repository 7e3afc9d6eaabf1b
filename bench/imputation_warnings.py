"""How often imputation warns when nothing is wrong: python bench/imputation_warnings.py [first seed] [cohorts]

The cohorts vary in size, in the share that is missing, and in which variables are incomplete.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

import fasthaz as fh


def cohort_of(seed):
    """Stage, grade and size are related to one another and to age, and are missing more in the old and early deaths."""
    random = np.random.default_rng(seed)
    size = random.choice([300, 1000, 3000, 10_000])
    age = random.normal(70, 11, size).clip(20, 99).round()
    severity = random.normal(size=size) + (age - 70) / 50
    frame = pd.DataFrame({"age": age, "sex": random.choice(["female", "male"], size)})
    frame["year"] = random.integers(1995, 2005, size)
    frame["region"] = random.choice(list("ABCDEFGH"), size, p=np.arange(1, 9) / 36)
    stage = np.digitize(severity + random.normal(0, 0.7, size), [-0.6, 0.3, 1.1])
    frame["stage"] = np.array(["I", "II", "III", "IV"])[stage]
    frame["grade"] = np.digitize(severity + random.normal(size=size), [-0.7, 0.7])
    frame["size"] = np.exp(3 + 0.3 * severity + random.normal(0, 0.4, size)).round()
    death = random.exponential(1 / (0.04 * 2.2**stage + 0.02 * np.exp(0.09 * (age - 70))))
    frame["time"] = np.minimum(death, random.uniform(2, 10, size))
    frame["dead"] = death == frame["time"]
    incomplete = [["stage"], ["stage", "grade"], ["stage", "size"]][seed % 3]
    log_odds = random.uniform(-3, -0.5) + (age - 70) / 20 + (death < 1)
    for name in incomplete:
        frame[name] = frame[name].mask(random.logistic(size=size) < log_odds)
    cohort = fh.Cohort(frame, time="time", event="dead", age="age", diagnosis="year", life_table=fh.LifeTable.us())
    return cohort, " + ".join(["age", *incomplete]), ["sex", "region"] if seed % 2 else None


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 200))
    warned = Counter()
    for seed in range(first, first + count):
        cohort, formula, auxiliary = cohort_of(seed)
        imputed = fh.impute(cohort, formula, auxiliary=auxiliary, draws=2, seed=seed)
        warned.update({note.code for note in imputed.warnings})
    print(f"Of {count} cohorts, the number with each warning: {dict(warned) or 'none'}")
