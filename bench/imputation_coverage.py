"""Bias and coverage after imputing stage and tumour size, in cohorts of 5,000 whose stage effects are not proportional.

python bench/imputation_coverage.py [cohorts] [draws]. It prints running totals.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import fasthaz as fh

FORMULA, MODEL = "agec + I(size - 3) + stage", {"structure": "HH", "baseline": "loglogistic", "time_formula": "stage"}
TIME, LEVEL, AGE, SIZE = np.array([0, 0.5, 1.0]), np.array([0, 0.7, 1.6]), 0.02, 0.3
SIGMA, KAPPA, TIMES, STAGES = 5.0, 1.2, [1, 5], ["I", "II", "III"]
TERMS = {("level", "agec"): AGE, ("level", "I(size - 3)"): SIZE}
TERMS |= {(part, f"stage[T.{STAGES[k]}]"): own[k] for part, own in (("level", LEVEL), ("time", TIME)) for k in (1, 2)}


def covariates(count, random):
    """Size is skewed, and rises with stage. Also returns each patient's time and level predictors."""
    age = random.integers(45, 86, count)
    logits = np.outer(age - 70, [0, 0.01, 0.02]) + np.array([0, -0.1, -0.3])
    stage = (logits + random.gumbel(size=(count, 3))).argmax(axis=1)
    size = np.round(np.exp(0.7 + 0.2 * stage + 0.35 * random.normal(size=count)), 1)
    frame = pd.DataFrame({"age": age, "agec": age - 70, "size": size, "sex": "male", "dx": 2000.0})
    frame["stage"] = pd.Categorical.from_codes(stage, STAGES)
    return frame, TIME[stage], LEVEL[stage] + AGE * (age - 70) + SIZE * size - SIZE * 3


def true_values():
    frame, a, b = covariates(2_000_000, np.random.default_rng(0))
    curves = {t: np.exp(-np.log1p((t * np.exp(a) / SIGMA) ** KAPPA) * np.exp(b - a)) for t in TIMES}
    survival = pd.DataFrame(curves).groupby(frame["stage"], observed=True).mean().to_numpy().ravel()
    names = [f"{kind}, stage {stage}, {t} y" for kind in ("Model", "Pohar-Perme") for stage in STAGES for t in TIMES]
    return pd.Series([*TERMS.values(), *survival, *survival], [*map(" ".join, TERMS), *names])


def simulated(seed):
    """The whole cohort, and the same with 30% of stages and 20% of sizes deleted by age and early death."""
    random = np.random.default_rng(seed)
    frame, a, b = covariates(5000, random)
    disease = (
        SIGMA * np.exp(-a) * np.expm1(np.minimum(random.exponential(size=5000) * np.exp(a - b), 50)) ** (1 / KAPPA)
    )
    yearly = RATES[frame["age"].to_numpy()[:, None] + np.arange(7)]
    other = ((random.exponential(size=(5000, 1)) - yearly.cumsum(axis=1) + yearly) / yearly).clip(0, 1).sum(axis=1)
    end = np.minimum(6, random.exponential(30, 5000))
    frame["time"] = np.minimum.reduce([disease, other, end])
    frame["dead"] = 1 * (frame["time"] < end)
    early = frame["dead"] * (frame["time"] <= 1)
    lacks_stage = random.random(5000) < expit(-1.1 + 0.03 * frame["agec"] + 1.0 * early)
    lacks_size = random.random(5000) < expit(-1.5 + 0.02 * frame["agec"] + 0.6 * early)
    holed = frame.assign(stage=frame["stage"].mask(lacks_stage), size=frame["size"].mask(lacks_size))
    return (fh.Cohort(one, time="time", event="dead", age="age", life_table=TABLE) for one in (frame, holed))


def results(model, free):
    tables = [model.summary().loc[list(TERMS)], model.net_survival(TIMES, by="stage"), free]
    return np.vstack([table[["estimate", "std_error", "lower", "upper"]].to_numpy() for table in tables])


def totals(found, truth):
    estimate, error, lower, upper = np.array(found).transpose(2, 0, 1)
    table = {"bias/SE": (estimate.mean(axis=0) - truth) / error.mean(axis=0)}
    table["SD/SE"] = estimate.std(axis=0, ddof=1) / error.mean(axis=0)
    return pd.DataFrame(table | {"coverage": ((lower <= truth.values) & (truth.values <= upper)).mean(axis=0)})


RATES = 0.02 * np.exp(0.09 * (np.arange(111) - 70))
TABLE = fh.LifeTable(pd.DataFrame({"age": np.arange(111), "rate": RATES}))

if __name__ == "__main__":
    count, draws = (*map(int, sys.argv[1:]), *(500, 10)[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore", fh.FitWarning)
    truth, pooled, whole = true_values(), [], []
    for seed in range(1, count + 1):
        full, holed = simulated(seed)
        imputed = fh.impute(holed, FORMULA, draws=draws, seed=seed)
        pooled.append(results(imputed.fit(**MODEL), imputed.pohar_perme(TIMES, by="stage")))
        whole.append(results(fh.fit(full, FORMULA, **MODEL), fh.pohar_perme(full, TIMES, by="stage")))
        if seed % 20 == 0 or seed == count:
            table = pd.concat({"imputed": totals(pooled, truth), "nothing deleted": totals(whole, truth)}, axis=1)
            print(f"\n{seed} cohorts, {draws} imputations each, {time.process_time():.0f} CPU seconds")
            print(table.round(3).to_string(), flush=True)
