"""A random effect together with a correction of the life table, and with rounded times."""

import numpy as np
import pytest
from clustered import hospitals, loglogistic_hazards, over_effect
from support import cohort_of, gradient

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards.clusters.likelihood import full_likelihood
from fasthaz._hazards.registry import specify

pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
PH = {"structure": "PH", "baseline": "loglogistic", "random": "hospital"}


def patients(size, clusters, unit, late=0.0):
    frame = hospitals(size, clusters, late=late)
    if unit:
        frame["time"] = np.where(frame["dead"], (np.floor(frame["time"] / unit) + 0.5) * unit, frame["time"])
    frame = frame[frame["time"] > frame["entry"]]
    return frame.assign(cumhaz=frame["rate"] * (frame["time"] - frame["entry"]), n=1 + frame.index % 2)


def plain_loglik(params, frame, unit):
    """The population's hazard is μ·h_P/(1 + b·ΔH), and each patient's h_P is constant."""
    correction = params.get("correction", {})
    mu, b = correction.get("mu", correction.get("gamma", 1.0)), max(correction.get("b", 0.0), 1e-12)
    total = 0.0
    for _, own in frame.groupby("hospital"):
        time, rate, died = own["time"].to_numpy(), own["rate"].to_numpy(), own["dead"].to_numpy() == 1
        first, last = time - died * (unit or 0) / 2, time + died * (unit or 0) / 2
        hazard = loglogistic_hazards(params, own, time)[0]
        at_first, at_last = (loglogistic_hazards(params, own, at)[1] for at in (first, last))
        before, after = (mu / b * np.log1p(b * rate * at) for at in (first, last))

        def given_effect(u, died=died, at_first=at_first, at_last=at_last, hazard=hazard, rate=rate, time=time):
            if unit:
                density = -np.expm1(-((after - before) + np.exp(u) * (at_last - at_first))[died]) / unit  # noqa: B023
            else:
                density = (mu * rate / (1 + b * rate * time) + np.exp(u) * hazard)[died]
            return np.log(density).sum() - np.exp(u) * at_first.sum()

        total += over_effect(given_effect, params["random"]["sd"])[0] - np.sum(before - rate * first)
    return total


@pytest.mark.parametrize(
    ("correction", "unit", "clusters"),
    [("constant", None, 20), ("frailty", None, 20), (None, 1.0, 150), ("frailty", 0.5, 8)],
)
def test_the_fit_is_the_maximum_of_a_plainly_written_likelihood(correction, unit, clusters):
    frame = patients(1500, clusters, unit)
    cohort = cohort_of(frame, cumhaz="cumhaz", resolution=unit)
    model = fh.fit(cohort, "agec + sex", correction=correction, **PH)
    assert model.converged
    assert model.loglik == pytest.approx(plain_loglik(model.params, frame, unit), abs=1e-5)
    if correction == "constant":
        for factor in (0.97, 1.03):
            moved = model.params.copy()
            moved["correction", "gamma"] *= factor
            assert plain_loglik(moved, frame, unit) < model.loglik
    assert model.loglik > fh.fit(cohort, "agec + sex", **PH).loglik - 1e-6


@pytest.mark.parametrize("unit", [None, 0.5])
@pytest.mark.parametrize(
    "options",
    [
        {"correction": "frailty", "correction_formula": "sex", "structure": "GH", "baseline": "ew"},
        {"correction": "constant", "structure": None, "baseline": fh.Smooth(df=3), "random_entry": "patient"},
        {"structure": None, "baseline": fh.Spline(2), "cure": "nonmixture"},
    ],
    ids=["general", "smooth", "spline with cure"],
)
def test_derivatives_match_differences(options, unit):
    frame = patients(300, 12, unit, late=0.3)
    cohort = cohort_of(frame, entry="entry", weights="n", cumhaz="cumhaz", resolution=unit)
    model = ModelFrame(cohort, specify("agec + sex", **PH | options))
    hazard = model.specified_hazard
    at = full_likelihood(hazard, model.designed).function(hazard)
    theta = np.concatenate([hazard.excess.start(0.2), np.full(model.hazard.size - hazard.excess.size, 0.6), [3.0]])
    theta += 0.002 * np.sin(1 + np.arange(hazard.size))
    point = at(theta)
    np.testing.assert_allclose(point.score, gradient(lambda x: at(x).value, theta), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(point.hessian, gradient(lambda x: at(x).score, theta), rtol=1e-5, atol=1e-3)
