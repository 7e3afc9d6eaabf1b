"""Clustered patients, and their likelihood written plainly."""

import functools

import numpy as np
import pandas as pd
from scipy import integrate, optimize
from support import cohort_of

import fasthaz as fh


def hospitals(size=1500, clusters=30, sd=0.5, seed=1, late=0.0):
    """Log-logistic proportional excess hazards. A share `late` may enter late, and is lost by dying before that."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"agec": random.integers(-20, 15, size) * 1.0, "sex": random.integers(2, size=size)})
    frame["hospital"] = random.integers(clusters, size=size) if clusters < size else np.arange(size)
    frame["u"] = random.normal(0, sd, clusters)[frame["hospital"]]
    cumulative = random.exponential(size=size) / np.exp(0.03 * frame["agec"] + 0.3 * frame["sex"] + frame["u"])
    frame["rate"] = 0.03 * np.exp(0.08 * frame["agec"])
    disease = 3 * np.expm1(np.minimum(cumulative, 50)) ** (1 / 1.3)
    death = np.minimum(disease, random.exponential(1 / frame["rate"]))
    frame["time"] = np.minimum(death, random.uniform(3, 6, size))
    frame["dead"] = 1 * (frame["time"] == death)
    frame["entry"] = random.uniform(0, 2, size) * (random.uniform(size=size) < late)
    return frame[frame["time"] > frame["entry"]].reset_index(drop=True)


@functools.cache
def clustered_fit():
    return fh.fit(cohort_of(hospitals()), "agec + sex", structure="PH", baseline="loglogistic", random="hospital")


def loglogistic_hazards(params, frame, time):
    """In a typical cluster: the excess hazard, and its integral."""
    (sigma, kappa), level = params["baseline"], np.exp(frame[["agec", "sex"]].to_numpy() @ params["level"].to_numpy())
    z = (time / sigma) ** kappa
    return kappa * z / (1 + z) / np.maximum(time, 1e-300) * level, np.log1p(z) * level


def over_effect(log_of, sd, powers=(0,)):
    """log ∫ e^f(u)·φ(u) du, and the posterior's moments, by SciPy."""

    def exponent(u):
        return log_of(u) - u * u / (2 * sd * sd)

    mode = optimize.minimize_scalar(lambda u: -exponent(u), bounds=(-12, 12), method="bounded").x
    top, breaks = exponent(mode), mode + sd * np.array([-3, -1, -0.1, -0.01, 0, 0.01, 0.1, 1, 3])
    mass, *moments = (
        integrate.quad(
            lambda u, k=k: u**k * np.exp(exponent(u) - top), mode - 12 * sd, mode + 12 * sd, points=breaks, limit=200
        )[0]
        for k in powers
    )
    return top + np.log(mass / (sd * np.sqrt(2 * np.pi))), *np.divide(moments, mass)


def plain_clusters(params, frame, entry="cluster", hazards=loglogistic_hazards, powers=(0,)):
    """Each cluster's log-likelihood, and any further moments of its effect."""
    result, sd = [], params["random"]["sd"]
    for _, own in frame.groupby("hospital"):
        weights, died = own["n"].to_numpy() if "n" in own else np.ones(len(own)), own["dead"].to_numpy() == 1
        hazard, cumulative = hazards(params, own, own["time"].to_numpy())
        late = own["entry"].to_numpy() > 0
        before = weights[late] @ hazards(params, own[late], own["entry"].to_numpy()[late])[1] if late.any() else 0.0
        exposure = weights @ cumulative - before * (entry == "patient")
        about = weights[died], own["rate"].to_numpy()[died], hazard[died], exposure
        value, *moments = over_effect(functools.partial(_given_effect, *about), sd, powers)
        if before and entry == "cluster":
            value -= over_effect(lambda u, before=before: -np.exp(u) * before, sd)[0]
        result.append([value, *moments])
    return np.array(result)


def _given_effect(weights, rates, hazards, exposure, u):
    return weights @ np.log(rates + hazards * np.exp(u)) - np.exp(u) * exposure
