"""Cure models: coverage, the warning of short follow-up, and cost. `python bench/cure.py [replicates]`."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import fasthaz as fh

FORMULA = "agec + sex + w"
TRUTH = {
    "baseline": {"sigma": 0.3, "kappa": 0.7, "alpha": 4.0},
    "time": {"agec": 0.03, "sex": 0.2, "w": -0.3},
    "level": {"agec": 0.02, "sex": 0.2, "w": 0.3},
    "cure": {"Intercept": -0.2, "agec": -0.02, "sex": 0.3, "w": -0.5},
}
KINDS = ("mixture", "nonmixture")
COLON = Path(__file__).parents[2] / "shared" / "data" / "patients" / "colon_with_rates.csv"


def simulated(kind: str, size: int, years: float, seed: int) -> fh.Cohort:
    return fh.simulate(
        TRUTH, size, formula=FORMULA, cure=kind, cure_formula=FORMULA, max_time=years, dropout=0.03, seed=seed
    )


def true_measures(kind: str, people: pd.DataFrame) -> list[float]:
    """The cure fraction and the median of the uncured, from the formulas."""
    a, b, eta = (people.assign(Intercept=1)[list(TRUTH[p])] @ pd.Series(TRUTH[p]) for p in ("time", "level", "cure"))
    cured = expit(eta)

    def net(t: float) -> float:
        survival = np.exp(-fh.ew.cumulative_hazard(t * np.exp(a), *TRUTH["baseline"].values()) * np.exp(b - a))
        return np.mean(cured + (1 - cured) * survival if kind == "mixture" else cured ** (1 - survival))

    return [cured.mean(), brentq(lambda t: net(t) - (1 + cured.mean()) / 2, 0.01, 20)]


def is_short(model: fh.Model) -> bool:
    return any("too short" in note for note in model.warnings)


def coverage(kind: str, replicates: int) -> None:
    people, rows, flags = simulated(kind, 500, 15, 0).data, [], []
    truth = [*(value for part in TRUTH.values() for value in part.values()), *true_measures(kind, people)]
    for seed in range(1, replicates + 1):
        model = fh.fit(simulated(kind, 5000, 15, seed), FORMULA, cure=kind, cure_formula=FORMULA)
        table = pd.concat([model.summary(), model.cure_fraction(data=people), model.uncured_median(data=people)])
        rows.append(((table["lower"] <= truth) & (table["upper"] >= truth)).to_numpy())
        flags.append([is_short(model), bool(model.warnings), model.converged])
    names = [*map(" ".join, model.params.index), "cure fraction", "median of the uncured"]
    print(f"{kind}: coverage in {replicates} cohorts of 5,000, followed for 15 years")
    print(pd.Series(100 * np.mean(rows, axis=0), names).round(1).to_string())
    print("too short {:.1%}, any warning {:.1%}, converged {:.1%}".format(*np.mean(flags, axis=0)), flush=True)


def short_follow_up(replicates: int) -> None:
    """One fraction for everyone, and Weibull times with a median of 1.4 years."""
    truth = {"baseline": {"sigma": 2.0, "kappa": 1.0}, "cure": {"Intercept": -0.4}}
    for years in (2, 4, 6, 8, 12):
        about = {"baseline": "weibull", "cure": "mixture"}
        models = [fh.fit(fh.simulate(truth, 5000, max_time=years, seed=k, **about), **about) for k in range(replicates)]
        share = np.mean([is_short(model) for model in models])
        print(
            f"{years} years, which {np.exp(-years / 2):.1%} of the uncured outlive: warned in {share:.0%}", flush=True
        )


def no_one_cured(replicates: int) -> None:
    shortfalls, unwarned = [], 0
    for seed in range(replicates):
        cohort = fh.simulate("GH", 5000, seed=seed)
        model = fh.fit(cohort, FORMULA, cure="mixture")
        shortfalls.append(fh.fit(cohort, FORMULA).loglik - model.loglik)
        unwarned += not is_short(model)
    print(f"No cure, {replicates} cohorts: {unwarned} unwarned; at most {max(shortfalls):.1e} below the model without")


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def cost() -> None:
    for size in (10**4, 10**5, 10**6):
        easy = seconds(fh.fit, fh.simulate("GH", size, seed=1), FORMULA)
        for kind in KINDS:
            cohort, options = simulated(kind, size, 15, 1), {"cure": kind, "cure_formula": FORMULA}
            own, plain = seconds(fh.fit, cohort, FORMULA, **options), seconds(fh.fit, cohort, FORMULA)
            print(f"{kind}, {size:,}: {own:.3f} CPU s; {own / plain:.1f} GH fits here, {own / easy:.1f} of scenario GH")
            if size == 10**5:
                ranked = [seconds(fh.fit(cohort, FORMULA, **one).explained_variation) for one in (options, {})]
                print("  RE_w {:.2f} CPU s; without cure {:.2f}".format(*ranked), flush=True)


def colon() -> None:
    cohort, formula = fh.Cohort(COLON, time="time", event="dead", rate="rate"), "agec + sex + stage"
    plain = seconds(fh.fit, cohort, formula)
    for options in ({"baseline": "weibull", "structure": "PH", "cure_formula": formula}, {}, {"cure_formula": formula}):
        for kind in KINDS:
            model = fh.fit(cohort, formula, cure=kind, **options)
            ratio, cured = seconds(fh.fit, cohort, formula, cure=kind, **options) / plain, model.cure_fraction()
            print(f"colon, {kind}, {options}: AIC {model.aic:.1f}, too short: {is_short(model)}, {ratio:.1f} GH fits")
            print("  cured {:.3f} ({:.3f} to {:.3f})".format(*cured.loc[0, ["estimate", "lower", "upper"]]), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    no_one_cured(count // 20)
    short_follow_up(count // 20)
    cost()
    if COLON.exists():
        colon()
    for one in KINDS:
        coverage(one, count)
