"""Cohorts with missing covariates, drawn without the library, whose conditional chances are known exactly."""

import functools

import numpy as np
import pandas as pd
from support import dated_cohort, registry

import fasthaz as fh

STAGES = ["I", "II", "III"]
PLAIN = {"baseline": "weibull", "structure": "PH"}
SHARES = np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]])  # Of each stage, by w.


def staged(size, shapes=(1.0, 1.0, 1.0), late=False, seed=1):
    """Weibull deaths by stage. Returns patients, early deaths among whom lack more stages, and P(stage | the rest)."""
    random, scales, shapes = np.random.default_rng(seed), np.array([0.1, 0.3, 0.9]), np.array(shapes)
    w, rate = random.integers(2, size=size), random.choice([0.02, 0.4], size)
    stage = (random.random((size, 1)) > SHARES[w].cumsum(axis=1)).sum(axis=1)
    disease = (random.exponential(size=size) / scales[stage]) ** (1 / shapes[stage])
    time = np.minimum(np.minimum(disease, random.exponential(1 / rate)), 5.0)
    entry, dead = late * 1.5 * random.integers(2, size=size), time < 5
    frame = pd.DataFrame({"w": w, "rate": rate, "entry": entry, "time": time, "dead": 1 * dead})
    frame["stage"] = pd.Series(np.array(STAGES)[stage]).mask(random.random(size) < 0.2 + 0.3 * (time < 1))
    t = time[:, None]
    joint = (
        SHARES[w] * (rate[:, None] + scales * shapes * t ** (shapes - 1)) ** dead[:, None] * np.exp(-scales * t**shapes)
    )
    return frame[time > entry].reset_index(drop=True), (joint / joint.sum(axis=1, keepdims=True))[time > entry]


@functools.cache
def patients():
    frame, random = registry(900), np.random.default_rng(2)
    return frame.assign(stage=frame["stage"].mask(random.random(900) < 0.2 + 0.2 * (frame["time"] < 1), "Unknown"))


def imputed_from(frame=None, formula="age + stage", cohort=None, **options):
    cohort = dated_cohort(patients() if frame is None else frame, **(cohort or {}))
    return fh.impute(cohort, formula, **({"missing": {"stage": "Unknown"}, "draws": 3, "seed": 1} | PLAIN | options))


@functools.cache
def imputed():
    return imputed_from()


def values(imputations, name="stage"):
    return np.array([cohort.data[name].to_numpy() for cohort in imputations.cohorts])
