"""How often a true model fails its check: python bench/check_level.py [design:size:replicates ...]"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh
from fasthaz._measures.check.result import verdict_of

FORMULA = "agec + sex + w"
USUAL = ["plain:500:2000", "plain:5000:1000", "plain:100000:400"]


def patients(size, random, proportional=False, dropout=None):
    """The papers' scenario GH or PH, with Gompertz other-cause rates held constant for each patient."""
    band = random.choice(3, size, p=[0.25, 0.35, 0.4])
    age = random.uniform(np.array([30, 65, 75])[band], np.array([65, 75, 85])[band])
    frame = pd.DataFrame({"agec": age - 70, "sex": random.integers(2, size=size), "w": random.integers(2, size=size)})
    a, b = frame.to_numpy() @ [0.1, 0.1, 0.1] * (not proportional), frame.to_numpy() @ [0.05, 0.2, 0.25]
    share = -np.expm1(-np.minimum(random.exponential(size=size) * np.exp(a - b), 30))
    rate = 0.02 * np.exp(0.1 * (age - 70))
    death = np.minimum(fh.ew.quantile(share, 1.75, 0.6, 2.5) * np.exp(-a), random.exponential(1 / rate))
    years = np.minimum(death, np.minimum(5, random.exponential(30, size) if dropout is None else dropout))
    return frame.assign(time=years, dead=1 * (death == years), rate=rate, cumhaz=rate * years)


def cohort(frame, **options):
    return fh.Cohort(frame, **({"time": "time", "event": "dead", "rate": "rate"} | options))


def late(size, random):
    frame = patients(size * 3 // 2, random).assign(entry=lambda d: random.uniform(-1, 3, len(d)).clip(0))
    return fh.fit(cohort(frame.query("time > entry"), entry="entry"), FORMULA).check()


def months(size, random):
    frame = patients(size, random).assign(time=lambda d: np.minimum(np.floor(12 * d["time"]), 59))
    return fh.fit(cohort(frame, time_unit="months", time_is="completed"), FORMULA).check()


def whole_years(size, random):
    """Each death is known only to its year. Those who drop out do so at the end of a year."""
    frame = patients(size, random, dropout=np.ceil(random.exponential(30, size)))
    frame["time"] = np.where(frame["dead"], np.floor(frame["time"]) + 0.5, frame["time"])
    return fh.fit(cohort(frame, resolution="year"), FORMULA).check()


def no_excess(size, random):
    """A third of the patients have no excess hazard, which is the hardest case for the warning of too few deaths."""
    frame = patients(size, random, proportional=True).assign(is_cured=lambda d: random.random(len(d)) < 1 / 3)
    other = np.minimum(random.exponential(1 / frame["rate"]), 5)
    frame["time"] = np.where(frame["is_cured"], other, frame["time"])
    frame["dead"] = np.where(frame["is_cured"], other < 5, frame["dead"])
    made = cohort(frame.assign(cumhaz=frame["rate"] * frame["time"]), cumhaz="cumhaz")
    return fh.fit(made, f"{FORMULA} + is_cured", structure="PH").check()


def sampled(size, random):
    """Every survivor has a third of a death's chance of being sampled."""
    frame = patients(size * 3 // 2, random).assign(weight=lambda d: 3 - 2 * d["dead"])
    frame = frame[random.uniform(size=len(frame)) < 1 / frame["weight"]]
    return fh.fit(cohort(frame), FORMULA, sampling_weights="weight").check()


def clustered(size, random, clusters=40):
    """Each patient is there twice, in one cluster."""
    frame = patients(size // 2, random).assign(site=lambda d: random.integers(clusters, size=len(d)))
    return fh.fit(cohort(pd.concat([frame, frame], ignore_index=True)), FORMULA, cluster="site").check()


def fitted(formula=FORMULA, proportional=False, rate="rate", **options):
    def check(size, random):
        frame = patients(size, random, proportional)
        made = cohort(frame, cumhaz="cumhaz") if rate else cohort(frame.assign(dead=frame["dead"]), rate=None)
        return fh.fit(made, formula, **options).check()

    return check


def bare(size, random):
    years = fh.ew.quantile(random.uniform(size=size), 1.75, 0.6, 2.5)
    frame = pd.DataFrame({"time": np.minimum(years, 5), "dead": 1 * (years < 5)})
    return fh.fit(cohort(frame, rate=None)).check()


DESIGNS = {
    "plain": fitted(),
    "ph": fitted(proportional=True, structure="PH"),
    "spline": fitted(proportional=True, baseline=fh.Spline(4)),
    "smooth": fitted(baseline="smooth"),
    "corrected": fitted(correction="constant"),
    "bare": bare,
    "late": late,
    "months": months,
    "years": whole_years,
    "no-excess": no_excess,
    "sampled": sampled,
    "clustered": clustered,
    "few-clusters": lambda size, random: clustered(size, random, 10),
    "other": lambda size, random: fh.fit(cohort(patients(size, random)), FORMULA).check(
        data=cohort(patients(size, random))
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    for design, size, replicates in (word.split(":") for word in sys.argv[1:] or USUAL):
        started = time.process_time()
        checks = [DESIGNS[design](int(size), np.random.default_rng([int(size), k])) for k in range(int(replicates))]
        p, failed = np.array([check.p_value for check in checks]), np.mean([not check.passed for check in checks])
        warned = np.mean([verdict_of(check).deficit_warning() is not None for check in checks])
        print(
            f"{design:>12} {int(size):>7,} patients, {replicates:>4} cohorts: p < 0.05 in {np.mean(p < 0.05):.1%}, "
            f"p < 0.5 in {np.mean(p < 0.5):.1%}, failed {failed:.1%}, untested {np.isnan(p).mean():.1%}, "
            f"too few deaths {warned:.1%} "
            f"({time.process_time() - started:.0f} s)",
            flush=True,
        )
