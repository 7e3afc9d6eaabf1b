"""Random effects: the colon fit beside mexhaz, and a million rows beside the same fit without the effect."""

import pandas as pd
import pytest
from cohorts import FORMULA, cohort, patients, shared

import fasthaz as fh

COLON, MILLION = "random effect, colon, 80 clusters", "GH fit, 1,000 clusters"
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


def colon():
    frame = pd.read_csv(shared("patients/colon_with_rates.csv"))
    return frame.assign(unit=frame["stage"] + frame["year"].astype(int).astype(str))


def bench_random_colon(measure):
    data, model = cohort(colon()), {"structure": "PH", "baseline": "weibull", "random": "unit"}
    measure(COLON, "fasthaz", len(data), lambda: fh.fit(data, "agec + sex", **model).loglik)


def bench_random_colon_in_r(in_r):
    in_r(COLON, "mexhaz_random", colon(), "mexhaz")


@pytest.mark.parametrize("random", [None, "hospital"])
def bench_random_million(measure, random):
    """The ratio to fasthaz is the cost of the effect, in fits without it."""
    data, contender = cohort(patients(10**6, clusters=1000)), "with random=" if random else "fasthaz"
    measure(MILLION, contender, 10**6, lambda: fh.fit(data, FORMULA, random=random).loglik)
