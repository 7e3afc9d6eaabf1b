"""The smooth model against R's survPen on the colon data, and against the release's GH fit at a million rows."""

import numpy as np
import pandas as pd
import pytest
from bench_release import timed, versions  # noqa: F401
from cohorts import cohort, patients, shared, text

import fasthaz as fh

TENSOR = fh.Smooth(
    knots=[0, 0.25, 1, 2.5, 5, 10], time_scale="linear", nonlinear={"age": [35, 55, 68, 78, 90]}, time_varying=["age"]
)
ON_COLON = {"Time by age, colon (target 200)": TENSOR, "Automatic model, colon (target 30)": "smooth"}


def bench_colon_in_r(in_r):
    """Both targets are set against this one model."""
    for work in ON_COLON:
        in_r(work, "survPen tensor", pd.read_csv(shared("patients/colon_with_rates.csv")), "survPen")


@pytest.mark.parametrize("work", ON_COLON)
def bench_colon(measure, work):
    data = cohort(pd.read_csv(shared("patients/colon_with_rates.csv")))
    measure(work, "fasthaz", len(data), lambda: fh.fit(data, "age + sex + stage", baseline=ON_COLON[work]).loglik, 20)


def million(whole_ages):
    """With distinct times, and four stages."""
    frame = patients(10**6)
    stage = text(["I", "II", "III", "IV"], 2 * frame["w"].to_numpy() + np.arange(len(frame)) % 2)
    age = frame["agec"] + 70
    return cohort(frame.assign(age=age.round() if whole_ages else age, stage=stage))


@pytest.mark.parametrize(("ages", "fits"), [("whole", 60), ("continuous", 180)])
def bench_a_million_rows(measure, record, versions, ages, fits):  # noqa: F811
    data, work = million(ages == "whole"), f"Automatic model, {ages} ages (target 1/{fits}, and 1 GB)"
    measure(work, "fasthaz", 10**6, lambda: fh.fit(data, "age + sex + stage", baseline="smooth").loglik, 2, True)
    record(work, "release's GH fit", 10**6, *timed(versions["release"], "fit 1000000"))
