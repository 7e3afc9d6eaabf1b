"""How often the limits of a random-effect model hold the truth. Usage: python bench/random_coverage.py [replicates]

The slower designs get a share of the replicates. It ends with what delayed entry does under each `random_entry`.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

FORMULA, PATIENT = "agec + sex", pd.DataFrame({"agec": [0.0], "sex": [0]})
PH = {"structure": "PH", "baseline": "loglogistic"}
# Patients, clusters, sd, the fit, and the share of the replicates.
DESIGNS = {
    "50 clusters of 100, sd 0.3": (5000, 50, 0.3, PH, 1.0),
    "50 clusters of 20, sd 0.6": (1000, 50, 0.6, PH, 1.0),
    "50 clusters of 100, sd 0": (5000, 50, 0.0, PH, 0.5),
    "50 clusters of 100, sd 0.3, GH": (5000, 50, 0.3, {"structure": "GH", "baseline": "loglogistic"}, 0.3),
}
CHECKED = 0.3


def hospitals(size, clusters, sd, seed, late=0.0):
    """Log-logistic excess hazards, in clusters of unequal size. A share `late` is lost if they die before an entry."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"agec": random.integers(-25, 16, size) * 1.0, "sex": random.integers(2, size=size)})
    frame["hospital"] = random.choice(clusters, size, p=random.dirichlet(np.full(clusters, 4.0)))
    effects, rate = random.normal(0, sd, clusters), 0.025 * np.exp(0.09 * frame["agec"])
    level = 0.03 * frame["agec"] + 0.3 * frame["sex"] + effects[frame["hospital"]]
    disease = 4 * np.expm1(np.minimum(random.exponential(size=size) / np.exp(level), 50)) ** (1 / 1.2)
    death = np.minimum(disease, random.exponential(1 / rate))
    exit = np.minimum(death, random.uniform(3, 8, size))
    entry = random.uniform(0, 3, size) * (random.uniform(size=size) < late)
    frame = frame.assign(time=exit, dead=1 * (exit == death), rate=rate, entry=entry)[exit > entry]
    return fh.Cohort(frame, time="time", event="dead", rate="rate", entry="entry"), effects


def true_survival(sd):
    """At 3 years, for `PATIENT`, averaged over clusters."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return weights @ (1 + 0.75**1.2) ** -np.exp(sd * nodes) / weights.sum()


def covers(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def replicate(size, clusters, sd, options, seed, checked):
    cohort, effects = hospitals(size, clusters, sd, [size, seed])
    model = fh.fit(cohort, FORMULA, random="hospital", **options)
    table, own = model.summary(), model.random_effects()
    spread = table.loc["random", "sd"]
    return {
        "converged": model.converged,
        "mean sd": spread["estimate"],
        "sd covered": covers(spread, sd),
        "sex covered": covers(table.loc["level", "sex"], 0.3),
        "effects covered": covers(own, effects[own["hospital"]]),
        "survival covered": covers(model.predict(PATIENT, 3), true_survival(sd)),
        "sd's p < 0.05": spread["p_value"] < 0.05,
        "check's p < 0.05": model.check().p_value < 0.05 if checked else np.nan,
    }


def late_entry(replicates):
    rows = []
    for seed in range(replicates):
        cohort = hospitals(5000, 50, 0.3, seed, late=0.5)[0]
        for entry in ("cluster", "patient"):
            model = fh.fit(cohort, FORMULA, random="hospital", random_entry=entry, **PH)
            survival, warned = model.predict(PATIENT, 3)["estimate"].item(), "random_entry" in "".join(model.warnings)
            rows.append((entry, model.params["random"]["sd"], survival, warned))
    print(f"\nHalf enter late, {replicates} cohorts. The true sd is 0.3, and survival {true_survival(0.3):.3f}.")
    print(pd.DataFrame(rows, columns=["random_entry", "sd", "survival", "warned"]).groupby("random_entry").mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    most, results = int(sys.argv[1]) if sys.argv[1:] else 1000, {}
    for name, (*design, share) in DESIGNS.items():
        count = round(most * share)
        runs = pd.DataFrame([replicate(*design, seed, seed < CHECKED * most) for seed in range(count)], dtype=float)
        results[name] = {"replicates": count, **runs.mean()}
    print(pd.DataFrame(results).round(3).to_string())
    late_entry(max(most // 25, 1))
    print(f"{time.process_time():.0f} CPU seconds")
