"""Twenty imputations with pooled net survival, in automatic smooth fits; and the peak memory for a million patients.

python bench/imputation_speed.py [patients]. Times are CPU seconds, and then those of the clock.
"""

import resource
import sys
import time

import numpy as np
from cohorts import joined, registry
from imputation_colon import colon

import fasthaz as fh

FORMULA = "age + sex + stage"


def timed(work):
    start = np.array([time.process_time(), time.perf_counter()])
    return work(), np.array([time.process_time(), time.perf_counter()]) - start


def compare(name, cohort, repeats):
    def once():
        fit = timed(lambda: fh.fit(cohort, FORMULA, baseline="smooth"))[1]
        imputed, imputing = timed(lambda: fh.impute(cohort, FORMULA, missing={"stage": "Unknown"}, seed=1))
        free = timed(lambda: imputed.pohar_perme([1, 5], by="stage"))[1]
        modelled = timed(lambda: imputed.fit(baseline="smooth").net_survival([1, 5], by="stage"))[1]
        return fit, imputing, imputing + free, imputing + modelled

    fit, *others = np.min([once() for _ in range(repeats)], axis=0)
    print(f"{name}: one automatic smooth fit takes {fit.round(3)} s")
    for what, seconds in zip(("imputing", "with Pohar-Perme", "with a pooled smooth model"), others, strict=True):
        print(f"  {what:<28}{seconds.round(2)} s, or {(seconds / fit).round(1)} fits", flush=True)


def with_unknown_stages(size):
    """About 15% of them, as in the colon data."""
    frame = registry(size)
    early = frame["dead"] * (frame["time"] <= 1)
    unknown = np.random.default_rng(1).random(size) < 0.125 + 0.003 * (frame["age"] - 70) + 0.15 * early
    return joined(frame.assign(stage=frame["stage"].mask(unknown, "Unknown")))


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    compare("Colon", colon(), 3)
    compare(f"{size:,} patients", with_unknown_stages(size), 1)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
