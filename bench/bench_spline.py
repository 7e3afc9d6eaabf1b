"""Spline models: a whole fit, and RE_w."""

import numpy as np
import pytest
from cohorts import FORMULA, cohort, patients, text

import fasthaz as fh

FIT = "whole spline fit, df = 4"
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


def bench_spline_fit(measure):
    data = cohort(patients(10**5))
    measure(FIT, "fasthaz", 10**5, lambda: fh.fit(data, FORMULA, baseline=fh.Spline(df=4)).loglik)


@pytest.mark.parametrize("package", ["rstpm2", "mexhaz", "flexsurv"])
def bench_spline_fit_in_r(in_r, package):
    in_r(FIT, package, patients(10**5), package)


@pytest.mark.parametrize("model", ["GH", "spline"])
@pytest.mark.parametrize(
    ("size", "ages", "times"),
    [
        (10**6, "whole", "distinct"),
        (10**6, "whole", "daily"),
        (10**6, "continuous", "daily"),
        (10**5, "continuous", "distinct"),
    ],
)
def bench_spline_explained(measure, model, size, ages, times):
    frame = patients(size).assign(
        stage=lambda d: text(["I", "II", "III", "IV"], 2 * d["w"].to_numpy() + np.arange(size) % 2)
    )
    frame["agec"] = np.floor(frame["agec"]) if ages == "whole" else frame["agec"]
    frame["time"] = np.ceil(frame["time"] * 365.25) / 365.25 if times == "daily" else frame["time"]
    baseline = "ew" if model == "GH" else fh.Spline(df=4, time_varying={"agec": 2, "stage": 2})
    fitted = fh.fit(cohort(frame), "agec + sex + stage", baseline=baseline)
    work, contender = (
        f"RE_w, {ages} ages, {times} times",
        "fasthaz" if model == "GH" else "fasthaz, time-varying spline",
    )
    measure(work, contender, size, lambda: fitted.explained_variation().estimate, rounds=3 if ages == "whole" else 1)
