"""How often the smooth model's 95% intervals for net survival by group hold the truth, and what its freedom costs.

python bench/smooth_coverage.py [cohorts] [patients]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

FORMULA, TIMES, GROUPINGS = "agec + sex + w", [1.0, 3.0, 5.0], ["sex", "w", "band"]


def general(x):
    """The papers' scenario GH, as (σ, κ, α, a, b) for each patient."""
    return 1.75, 0.6, 2.5, 0.1 * (x.agec + x.sex + x.w), 0.05 * x.agec + 0.2 * x.sex + 0.25 * x.w


def crossing(x):
    """A falling Weibull hazard where w is 0, and a rising one where it is 1."""
    return 5.0, 0.7 + 0.7 * x.w, 1.0, 0.0, 0.03 * x.agec + 0.2 * x.sex


def curved(x):
    """The hazard is least at age 55, and climbs faster after 75."""
    by_age = 0.0008 * (x.agec + 15) ** 2 + 0.04 * np.maximum(x.agec - 5, 0) - 0.4
    return 1.75, 0.5, 2.5, 0.0, by_age + 0.2 * x.sex + 0.3 * x.w


def proportional(x):
    """The papers' scenario PH."""
    return 1.75, 0.5, 2.5, 0.0, 0.035 * x.agec + 0.2 * x.sex + 0.3 * x.w


def survival(time, sigma, kappa, alpha, a, b):
    return (1 - (-np.expm1(-((time * np.exp(a) / sigma) ** kappa))) ** alpha) ** np.exp(b - a)


def patients(scenario, size, seed):
    random = np.random.default_rng(seed)
    band = random.choice(3, size, p=[0.25, 0.35, 0.4])
    agec = random.uniform(np.array([30, 65, 75])[band], np.array([65, 75, 85])[band]) - 70
    x = pd.DataFrame({"agec": agec, "sex": random.integers(2, size=size), "w": random.integers(2, size=size)})
    sigma, kappa, alpha, a, b = scenario(x)
    share = -np.expm1(-np.minimum(random.exponential(size=size) * np.exp(a - b), 30))
    rate = 0.02 * np.exp(0.1 * agec)
    disease = sigma * (-np.log1p(-(share ** (1 / alpha)))) ** (1 / kappa) * np.exp(-a)
    death = np.minimum(disease, random.exponential(1 / rate))
    time = np.minimum(death, np.minimum(5, random.exponential(20, size)))
    return x.assign(band=band, time=time, dead=1 * (death == time), rate=rate)


def errors(model, frame, scenario):
    """For each group and time, the estimate less the truth, and whether the interval holds it."""
    true = pd.DataFrame({time: survival(time, *scenario(frame)) for time in TIMES})
    tables = []
    for by in GROUPINGS:
        table, truth = model.net_survival(TIMES, by=by), true.groupby(frame[by]).mean().to_numpy().ravel()
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        group = f"{by} = " + table[by].astype(str)
        tables.append(table[["time"]].assign(group=group, error=table["estimate"] - truth, covered=covered))
    return pd.concat(tables)


def study(scenario, cohorts, size):
    tables, rivals, failures = [], [], 0
    for seed in range(cohorts):
        frame = patients(scenario, size, seed)
        cohort = fh.Cohort(frame, time="time", event="dead", rate="rate")
        model = fh.fit(cohort, FORMULA, baseline="smooth")
        failures += not model.converged or bool(model.warnings)
        tables.append(errors(model, frame, scenario))
        if scenario is proportional:
            rivals.append(errors(fh.fit(cohort, FORMULA, structure="PH"), frame, scenario))
    table = pd.concat(tables)
    cells = table.groupby(["group", "time"])["covered"].mean()
    print(
        f"{scenario.__name__}: {failures} of {cohorts} fits failed or warned; coverage {cells.mean():.1%}, and from "
        f"{cells.min():.1%} to {cells.max():.1%} in {len(cells)} cells"
    )
    if rivals:
        own, theirs = (
            (one["error"] ** 2).groupby([one["group"], one["time"]]).mean() for one in (table, pd.concat(rivals))
        )
        overall, worst = np.sqrt(own.mean() / theirs.mean()), np.sqrt(own / theirs).max()
        print(f"  root mean square error over the PH model's: {overall:.2f}, and at most {worst:.2f} in a cell")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cohorts, size = [*map(int, sys.argv[1:]), *[500, 5000][len(sys.argv) - 1 :]]
    for scenario in (general, crossing, curved, proportional):
        study(scenario, cohorts, size)
