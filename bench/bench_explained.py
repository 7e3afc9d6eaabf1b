"""RE_w for a million patients."""

import time

import numpy as np
import pytest
from cohorts import FORMULA, cohort, patients
from peers import double_loop

import fasthaz as fh

SIZE, SAMPLE = 10**6, 200
CASES = {"RE_w, GH, age and two binary": False, "RE_w, GH, two continuous": True}
PH = "RE, PH"
pytestmark = pytest.mark.filterwarnings("ignore:.*recommended from")


@pytest.mark.parametrize("work", CASES)
def bench_general_hazard(measure, record, work):
    frame = patients(SIZE, CASES[work])
    model = fh.fit(cohort(frame), FORMULA)
    measure(work, "fasthaz", SIZE, lambda: model.explained_variation().estimate, rounds=3, memory=True)

    frame = frame.sort_values("time")
    deaths, (sigma, kappa, alpha) = np.flatnonzero(frame["dead"]), model.params["baseline"]
    a, b = (frame[["agec", "sex", "w"]].to_numpy() @ model.params[part].to_numpy() for part in ("time", "level"))
    # Evenly spaced deaths, shuffled so that the threads get equal work.
    sample = np.random.default_rng(0).permutation(
        deaths[((np.arange(SAMPLE) + 0.5) / SAMPLE * len(deaths)).astype(int)]
    )
    arguments = (frame["time"].to_numpy(), a, b, np.log(sigma), kappa, alpha)
    double_loop.net_ranks(sample[:2], *arguments)
    start = time.perf_counter()
    double_loop.net_ranks(sample, *arguments)
    record(work, f"double loop, from {SAMPLE} deaths", SIZE, (time.perf_counter() - start) * len(deaths) / SAMPLE)


def proportional_model():
    return fh.fit(cohort(patients(SIZE), rate=None), FORMULA, structure="PH")


def bench_proportional_hazards(measure):
    model = proportional_model()
    measure(PH, "fasthaz", SIZE, lambda: model.explained_variation().estimate, memory=True)


def bench_concordance_in_r(in_r):
    frame = patients(SIZE)
    score = frame[["agec", "sex", "w"]] @ proportional_model().params["level"]
    in_r(PH, "concordance", frame[["time", "dead"]].assign(score=score), "survival")
