"""Write the manual's files to the current folder: two of simulated patients, and the US life table."""

import numpy as np
import pandas as pd

import fasthaz as fh

SIZE = 20_000
TERMS = ["I(age - 70)", "sex[T.Male]", "stage[T.II]", "stage[T.III]"]
TRUTH = {
    "baseline": {"sigma": 2.0, "kappa": 0.35, "alpha": 4.0},
    "time": dict(zip(TERMS, [0.06, 0.1, 0.4, 0.8], strict=True)),
    "level": dict(zip(TERMS, [0.04, 0.15, 0.8, 1.8], strict=True)),
}

random = np.random.default_rng(1)
people = pd.DataFrame(
    {
        "sex": random.choice(["Female", "Male"], SIZE),
        "age": random.normal(68, 11, SIZE).clip(25, 95).astype(int),
        "stage": random.choice(["I", "II", "III"], SIZE, p=[0.4, 0.35, 0.25]),
        "diagnosed": np.datetime64("1995-01-01") + random.integers(3650, size=SIZE).astype("m8[D]"),
    }
)
design = {"data": people, "life_table": fh.LifeTable.us(), "diagnosis": "diagnosed", "max_time": 10, "dropout": 0.02}
cohort = fh.simulate(TRUTH, formula="I(age - 70) + sex + stage", seed=random, **design)
people["last_seen"] = people["diagnosed"] + pd.to_timedelta(np.ceil(cohort.time * 365.25), unit="D")
people["status"] = cohort.data["cause"].map({"censored": "alive", "disease": "cancer death", "other": "other death"})
people["hospital"] = random.integers(1, 61, SIZE)
people.to_csv("patients.csv", index=False)
fh.LifeTable.us().to_frame().to_csv("life_table.csv", index=False)

# The same patients, but the old may die in the months after an operation. No GH model has that shape.
day = people["diagnosed"] + pd.to_timedelta(np.ceil(random.exponential(60, SIZE)), unit="D")
dies = (random.uniform(size=SIZE) < 0.08 * np.exp(0.05 * (people["age"] - 70))) & (day < people["last_seen"])
operated = people.assign(
    last_seen=people["last_seen"].mask(dies, day), status=people["status"].mask(dies, "cancer death")
)
operated.to_csv("operated.csv", index=False)
print("Wrote patients.csv, operated.csv and life_table.csv")
