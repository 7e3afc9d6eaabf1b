"""The programs that analysts use today, each beside fasthaz on the same model and patients. chart.py draws this."""

import os

import numpy as np
import pytest
from cohorts import FORMULA, cohort, joined, patients, registry

import fasthaz as fh

SIZES = [int(size) for size in os.environ.get("PEER_SIZES", "1000,10000,100000").split(",")]
KNOTS = [0, 0.5, 1.2, 2.5, 5]
# Each job's options of `fit`, and its peers with the R package that each needs.
JOBS = {
    "General hazard": ({}, {"HazReg": "HazReg", "authors' script": "compiler"}),
    "Royston-Parmar": ({"baseline": fh.Spline(df=4)}, {"rstpm2": "rstpm2"}),
    "Log-hazard spline": (
        {"baseline": fh.Smooth(knots=KNOTS, time_scale="linear", penalised=False)},
        {"mexhaz": "mexhaz"},
    ),
    "Penalised spline": ({"baseline": fh.Smooth(knots=KNOTS, time_scale="linear")}, {"survPen": "survPen"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


@pytest.mark.parametrize("size", np.unique([*SIZES, 10**5, 10**6]).tolist())
@pytest.mark.parametrize("job", [*JOBS, "Pohar-Perme"])
def bench_ours(measure, job, size):
    if job in JOBS:
        data = cohort(patients(size))
        measure(job, "fasthaz", size, lambda: fh.fit(data, FORMULA, **JOBS[job][0]).loglik, rounds=5)
    else:
        frame = registry(size)
        measure(job, "fasthaz", size, lambda: fh.pohar_perme(joined(frame), [5])["estimate"].item(), rounds=5)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("job", "peer"), [(job, peer) for job, (_, peers) in JOBS.items() for peer in peers])
def bench_fit_in_r(in_r, job, peer, size):
    if peer == "authors' script" and not os.environ.get("AUTHORS_SCRIPTS"):
        pytest.skip("AUTHORS_SCRIPTS does not name a copy of FJRubio67/ExcessHazardModels")
    in_r(job, peer, patients(size), JOBS[job][1][peer])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("peer", ["relsurv", "popEpi"])
def bench_pohar_perme_in_r(in_r, peer, size):
    in_r("Pohar-Perme", peer, registry(size), peer, fh.LifeTable.us().to_frame())
