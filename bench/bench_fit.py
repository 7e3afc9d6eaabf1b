"""One pass over the data, and whole fits."""

import numba
import numpy as np
import pytest
from cohorts import FORMULA, cohort, patients, shared, text

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards.registry import specify

PASS, FIT, WEIBULL = "value, score and Hessian", "whole GH fit", "Weibull PH fit, overall survival"
TRUTH = [*np.log([1.75, 0.6, 2.5]), 0.1, 0.1, 0.1, 0.05, 0.2, 0.25]


@pytest.fixture
def threads(request):
    numba.set_num_threads(request.param)
    yield {1: "fasthaz, 1 thread", 2: "fasthaz"}[request.param]
    numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)


def our_pass(correction=None, extra=()):
    frame = ModelFrame(cohort(patients(10**6), cumhaz="cumhaz"), specify(FORMULA, "GH", "ew", correction=correction))
    function, theta = frame.likelihood.function(frame.hazard), frame.hazard.working(np.array([[*TRUTH, *extra]]))[0]
    return lambda: function(theta).value


@pytest.mark.parametrize("threads", [2, 1], indirect=True)
def bench_pass(measure, threads):
    measure(PASS, threads, 10**6, our_pass(), rounds=400)


def bench_pass_jax(measure):
    peer = pytest.importorskip("peers.with_jax")
    function = peer.one_pass(patients(10**6))
    measure(PASS, "JAX", 10**6, lambda: float(function(peer.TRUTH)[0]))


@pytest.mark.parametrize(("threads", "size"), [(2, 10**5), (2, 10**6), (1, 10**6), (2, 10**7)], indirect=["threads"])
def bench_fit(measure, threads, size):
    data = cohort(patients(size))

    def fit():
        model = fh.fit(data, FORMULA)
        assert model.covariance.notna().all(axis=None)
        return model.loglik

    measure(FIT, threads, size, fit, rounds=min(10**8 // size, 150), memory=True)


def bench_wide_fit(measure):
    frame, random = patients(10**6).copy(), np.random.default_rng(0)
    for name, levels in (("stage", 4), ("region", 9), ("deprivation", 5), ("grade", 3)):
        frame[name] = text([f"{name} {k}" for k in range(levels)], random.integers(levels, size=len(frame)))
    data, formula = cohort(frame), FORMULA + " + stage + region + deprivation + grade"
    measure("whole GH fit, 20 columns in each part", "fasthaz", 10**6, lambda: fh.fit(data, formula).loglik, 3, True)


def bench_net_survival(measure):
    model, times = fh.fit(cohort(patients(10**6)), FORMULA), np.linspace(0.05, 5, 100)
    measure("net survival at 100 times", "fasthaz", 10**6, lambda: model.net_survival(times)["estimate"].iloc[-1])


def bench_fit_jax(measure):
    peer = pytest.importorskip("peers.with_jax")
    measure(FIT, "JAX", 10**5, lambda: peer.fit(patients(10**5)), rounds=3)


def bench_weibull(measure):
    data = cohort(patients(10**5), rate=None)
    measure(WEIBULL, "fasthaz", 10**5, lambda: fh.fit(data, FORMULA, structure="PH", baseline="weibull").loglik)


def bench_weibull_lifelines(measure):
    fitter, frame = pytest.importorskip("lifelines").WeibullAFTFitter, patients(10**5).drop(columns=["rate", "cumhaz"])
    measure(WEIBULL, "lifelines", 10**5, lambda: float(fitter().fit(frame, "time", "dead").log_likelihood_), rounds=3)


def bench_weibull_in_r(in_r):
    in_r(WEIBULL, "survreg", patients(10**5), "survival")


def bench_worked_example(measure):
    path, subgroup = shared("patients/dataPH.txt"), "-10 <= agec <= 0 and sex == 1"

    def example():
        data, formula = fh.Cohort(path, time="surv.time", event="status", rate="rate"), "agec + sex + TTT"
        models = [fh.fit(data, formula, structure=structure) for structure in ("PH", "AH", "AFT", "GH")]
        fh.compare([*models, fh.fit(data, formula, structure="PH", baseline="weibull")])
        for where in (None, subgroup):
            models[0].net_survival([1, 2, 3, 4, 4.9], by="TTT", where=where, interval="simulation-log", draws=10_000)
        return models[0].loglik

    measure("worked example: file, 5 fits, 20 intervals", "fasthaz", 10**4, example, rounds=3)


def bench_pass_with_frailty(measure):
    measure(PASS, "fasthaz, with frailty", 10**6, our_pass("frailty", np.log([1.5, 2.0])), rounds=400)


@pytest.mark.filterwarnings("ignore:gamma is at its boundary")
def bench_corrections(measure):
    frame = fh.read(shared("patients/dataFGH.txt"), names=["agec", "sex", "w", "rate", "cumhaz", "dead", "time"])
    data, kinds = cohort(frame, cumhaz="cumhaz"), (None, "constant", "frailty")
    measure(
        "M1, M2 and M3 on dataFGH",
        "fasthaz",
        10**4,
        lambda: max(fh.fit(data, FORMULA, correction=k).loglik for k in kinds),
    )
