"""The error of life tables made from the deaths of a population of 200,000, drawn from the Finnish table."""

import time

import numpy as np
from cohorts import shared

import fasthaz as fh

KEYS, PEOPLE, REPLICATES = ["sex", "year", "age"], 200_000, 10


def counts(truth, seed):
    """Each year's population is the stationary one of that year's rates."""
    cumulative = truth.groupby(["sex", "year"])["rate"].cumsum() - truth["rate"]
    alive = np.exp(-cumulative) * -np.expm1(-truth["rate"]) / truth["rate"]
    population = PEOPLE * alive / alive.groupby(truth["year"]).transform("sum")
    return truth[KEYS].assign(
        population=population, deaths=np.random.default_rng(seed).poisson(population * truth["rate"])
    )


def in_groups(frame):
    """Ages 0, 1-4, five-year groups, and 85 and over."""
    ages = np.where(frame["age"] < 5, frame["age"].clip(upper=1), (frame["age"] // 5 * 5).clip(upper=85))
    return frame.assign(age=ages).groupby(KEYS, as_index=False).sum()


def error(rates, truth):
    """The root mean square error of the log rates at ages 40 to 95. A raw rate of 0 is left out, in its favour."""
    both = truth.merge(rates, on=KEYS, suffixes=("", "_found")).query("40 <= age <= 95 and rate_found > 0")
    return np.sqrt(np.mean(np.log(both["rate_found"] / both["rate"]) ** 2))


if __name__ == "__main__":
    finland = fh.LifeTable.read(shared("life_tables/popmort.dta")).to_frame()
    for first_year in (1951, 1991, 2000):
        truth, errors, start = finland[finland["year"] >= first_year], [], time.process_time()
        for seed in range(REPLICATES):
            frame = counts(truth, seed)
            smoothed = (fh.LifeTable.from_counts(one).to_frame() for one in (frame, in_groups(frame)))
            raw = frame.assign(rate=frame["deaths"] / frame["population"])
            errors.append([error(rates, truth) for rates in (raw, *smoothed)])
        raw, single, grouped = np.mean(errors, axis=0)
        seconds = (time.process_time() - start) / REPLICATES / 2
        print(
            f"{first_year}-2000: raw {raw:.3f}, smoothed {single:.3f}, from grouped ages {grouped:.3f}; {seconds:.2f} s"
        )
