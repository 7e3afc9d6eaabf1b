"""How often the 95% intervals of `fit_causes` cover the truth.

python bench/causes_coverage.py [weibull|smooth|clusters] [REPLICATES [FIRST_SEED]]

Each cohort has 2,000 patients and three Weibull causes, with a binary z and a three-valued x. The truth is averaged
over each cohort's own covariates, by adaptive integration. With `clusters`, each of 100 wards has one value of z and a
Gamma frailty in every cause. The hazards are then not proportional, so a smooth model is fitted, with cluster="ward".
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import quad_vec

import fasthaz as fh

SIZE = 2000
TIMES = (1, 5)
CAUSES = ("cancer", "heart", "other")
SIGMA, KAPPA, EFFECT_OF_Z = np.array([[5.0, 0.7, 0.6], [12.0, 1.3, -0.3], [14.0, 1.1, 0.2]]).T[:, :, None]
FRAILTY_VARIANCE = 0.3
OPTIONS = {
    "weibull": {"structure": "PH", "baseline": "weibull"},
    "smooth": {"baseline": "smooth"},
    "clusters": {"baseline": "smooth", "cluster": "ward"},
}


def relative_risks(frame):
    return np.exp(EFFECT_OF_Z * frame["z"].to_numpy() + 0.3 * frame["x"].to_numpy())


def cohort(seed, variance):
    random = np.random.default_rng(seed)
    ward = np.arange(SIZE) % 100
    z = ward % 2 if variance else random.integers(2, size=SIZE)
    frame = pd.DataFrame({"z": z, "x": random.integers(3, size=SIZE) - 1.0, "ward": ward})
    frailty = random.gamma(1 / variance, variance, 100)[ward] if variance else 1.0
    times = SIGMA * (random.exponential(size=(3, SIZE)) / (frailty * relative_risks(frame))) ** (1 / KAPPA)
    censoring = random.uniform(3, 10, SIZE)
    died = times.min(axis=0) < censoring
    cause = np.where(died, np.array(CAUSES)[times.argmin(axis=0)], None)
    frame = frame.assign(time=np.minimum(times.min(axis=0), censoring), dead=died, cause=cause)
    return fh.Cohort(frame, time="time", event="dead")


def true_risks(variance):
    """Return an array by z, x, measure (incidence or years lost), cause and time."""
    patterns = pd.DataFrame([(z, x) for z in (0, 1) for x in (-1, 0, 1)], columns=["z", "x"])

    def integrand(log_time, horizon):
        cumulative = (np.exp(log_time) / SIGMA) ** KAPPA * relative_risks(patterns)
        total = cumulative.sum(axis=0)
        density = KAPPA * cumulative * ((1 + variance * total) ** (-1 / variance - 1) if variance else np.exp(-total))
        return np.array([density, (horizon - np.exp(log_time)) * density])

    by_time = [quad_vec(integrand, -50, np.log(time), args=(time,))[0] for time in TIMES]
    return np.transpose(by_time, (3, 1, 2, 0)).reshape(2, 3, 2, 3, len(TIMES))


def coverage(design, seed, truth, variance):
    patients = cohort(seed, variance)
    fits = fh.fit_causes(patients, "z + x", cause="cause", **OPTIONS[design])
    shares = pd.crosstab(patients.data["z"], patients.data["x"], normalize=True).to_numpy()
    observed = np.einsum("zx,zxmct->mct", shares, truth)
    unexposed, exposed = np.einsum("x,zxmct->zmct", shares.sum(axis=0), truth)
    scenarios = {"all": {}, "exposed": {"z": 1}, "unexposed": {"z": 0}}
    contrasts = {"difference": "exposed - unexposed", "ratio": "exposed / unexposed"}
    tables = []
    for k, measure in enumerate(("cumulative_incidence", "life_years_lost")):
        table = getattr(fits, measure)(TIMES, scenarios=scenarios, contrasts=contrasts)
        true = np.ravel([one[k] for one in (observed, exposed, unexposed, exposed - unexposed, exposed / unexposed)])
        tables.append(table.assign(measure=measure, covered=(table["lower"] <= true) & (true <= table["upper"])))
    return pd.concat(tables)


def main(design="weibull", replicates=500, first_seed=0):
    warnings.simplefilter("ignore", fh.FitWarning)
    variance = FRAILTY_VARIANCE if design == "clusters" else 0.0
    truth = true_risks(variance)
    seeds = range(int(first_seed), int(first_seed) + int(replicates))
    results = pd.concat([coverage(design, seed, truth, variance) for seed in seeds])
    cells = 100 * results.groupby(["measure", "scenario", "cause", "time"], sort=False)["covered"].mean()
    print(f"{design}, {len(seeds)} cohorts: percent coverage\n{cells.unstack(['cause', 'time']).round(1).to_string()}")
    print(cells.groupby("measure").agg(["mean", "min", "max"]).round(1).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
