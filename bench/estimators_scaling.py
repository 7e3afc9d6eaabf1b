"""Time each estimator at 1 and 10 million patients: python bench/estimators_scaling.py [days|untied] [names]"""

import sys
import timeit
import tracemalloc

import numpy as np
import pandas as pd
from cohorts import claim_memory, joined, registry

import fasthaz as fh

ESTIMATORS = {
    "pohar_perme": lambda cohort: fh.pohar_perme(cohort, [5]),
    "ederer2": lambda cohort: fh.ederer2(cohort, [5]),
    "kaplan_meier": lambda cohort: fh.kaplan_meier(cohort, [5]),
    "actuarial": lambda cohort: fh.actuarial(cohort, range(11)),
    "crude_probability": lambda cohort: fh.crude_probability(cohort, [5]),
    "cumulative_incidence": lambda cohort: fh.cumulative_incidence(cohort, [1, 5], cause="cause"),
    "piecewise_hazard": fh.piecewise_hazard,
    "smr": lambda cohort: fh.smr(cohort, by="sex"),
    "log_rank": lambda cohort: fh.log_rank(cohort, "sex"),
}


def measure(estimator, cohort, repeats):
    """Return the median seconds, and the peak megabytes of a first call."""
    tracemalloc.start()
    estimator(cohort)
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    claim_memory(1 + int(megabytes) // 500)
    return np.median(timeit.repeat(lambda: estimator(cohort), number=1, repeat=repeats)), megabytes


if __name__ == "__main__":
    whole_days = sys.argv[1:2] != ["untied"]
    results = {}
    for size, repeats in ((20_000, 1), (10**6, 3), (10**7, 3)):  # The first loads the kernels.
        frame = registry(size, whole_days)
        cohort = joined(frame.assign(cause=frame["dead"] * (1 + np.arange(size) % 2)))
        rows = {name: measure(ESTIMATORS[name], cohort, repeats) for name in sys.argv[2:] or ESTIMATORS}
        results[size] = pd.DataFrame(rows, ["seconds", "MB"]).T
    table = pd.concat({"1 million": results[10**6], "10 million": results[10**7]}, axis=1)
    table["10 million", "ratio"] = results[10**7]["seconds"] / results[10**6]["seconds"]
    print(table.round(3).to_string())
