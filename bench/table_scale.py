"""A table of 20,000 cells against one Pohar-Perme estimate of the same patients: python bench/table_scale.py [ROWS]"""

import resource
import sys
import time

import numpy as np
from cohorts import joined, registry, text

import fasthaz as fh

BY, TIMES = ["site", "sex", "stage", "area"], [1, 5]


def patients(size):
    """20 sites, of which the commonest has 20 times the patients of the rarest, and 125 areas."""
    random, shares = np.random.default_rng(1), 1 / np.arange(1, 21)
    frame = registry.__wrapped__(size)
    frame["site"] = text([f"C{k:02}" for k in range(20)], random.choice(20, size, p=shares / shares.sum()))
    frame["area"] = text([f"Area {k:03}" for k in range(125)], random.integers(125, size=size))
    return frame


def timed(function, rounds=3):
    """The least seconds by the clock, and of all threads' work."""
    spent = []
    for _ in range(rounds):
        before = time.perf_counter(), time.process_time()
        function()
        spent.append((time.perf_counter() - before[0], time.process_time() - before[1]))
    return np.min(spent, axis=0)


if __name__ == "__main__":
    cohort = joined(patients(int(float(sys.argv[1])) if sys.argv[1:] else 10**7))
    one = timed(lambda: fh.pohar_perme(cohort, TIMES))
    print(f"{len(cohort):,} patients. One pohar_perme: {one[0]:.2f} s, and {one[1]:.2f} s of CPU")
    for name, options in {
        "not standardised": {},
        "ICSS1": {"standard": "ICSS1"},
        "ICSS1, Brenner's weights": {"standard": "ICSS1", "weighting": "brenner"},
    }.items():
        table = fh.survival_table(cohort, TIMES, by=BY, **options)
        own = timed(lambda options=options: fh.survival_table(cohort, TIMES, by=BY, **options), 2)
        print(
            f"{len(table) // len(TIMES):,} cells, {name}, {table['estimate'].isna().mean():.0%} withheld: "
            f"{own[0]:.2f} s. Ratio {own[0] / one[0]:.2f} by the clock, {own[1] / one[1]:.2f} by CPU"
        )
    print(f"Peak memory, with the data: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
