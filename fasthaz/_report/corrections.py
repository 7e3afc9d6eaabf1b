"""Refit a model with each correction of the life table, for the report's test of a mismatch."""

from dataclasses import replace

import numpy as np

from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.model_frame import with_columns
from fasthaz._fitting.shrinkage import refitted
from fasthaz._hazards.registry import corrected
from fasthaz._measures.fitted import Fitted
from fasthaz._model.fit import refit
from fasthaz._model.model import Model, fitted_of

# With this many deaths the smoothing is well determined, and Wald intervals are close to the profile likelihood's.
MANY_DEATHS = 10_000
_FIRST_SCALE = 0.1  # Of the frailty, as in Rubio and others (2021).


def _can_hold_smoothing(estimate: Estimate) -> bool:
    is_plain = estimate.clusters is None and not estimate.sampling.needs_sandwich
    is_uncorrected = estimate.specification.correction is None
    is_large = estimate.deaths >= MANY_DEATHS
    return estimate.shrinkage is not None and estimate.converged and is_plain and is_uncorrected and is_large


def _with_smoothing_held(fitted: Fitted) -> dict[str, Model] | None:
    """Fit each correction from the maximum before it. Return None if either ends where Wald intervals would mislead."""
    estimate = fitted.estimate
    assert fitted.parts is not None
    assert estimate.shrinkage is not None
    designed = fitted.parts.derive(with_columns, estimate.design)
    models = {}
    latest = estimate
    mean = 1.0
    for kind in ("constant", "frailty"):
        guess = replace(estimate, specification=corrected(estimate.specification, kind, None), notes=[], bread=None)
        correction = guess.hazard.correction
        assert correction is not None
        theta = np.append(latest.excess_theta, correction.start(mean, _FIRST_SCALE))
        shrinkage = estimate.shrinkage._replace(edfs=np.append(estimate.shrinkage.edfs, np.ones(correction.size)))
        latest = refitted(replace(guess, theta=theta, shrinkage=shrinkage), designed)
        logarithms, covariance = latest.natural()
        place = estimate.excess.size
        mean = float(np.exp(logarithms[place]))
        if not (np.isfinite(latest.loglik) and covariance[place, place] < 1):
            return None
        models[kind] = Model(Fitted(latest, fitted.cohort, fitted.parts))
    return models


def with_each_correction(model: Model) -> tuple[dict[str, Model], bool]:
    """Return the model under each kind of correction, and whether they all keep its own smoothing parameters.

    That saves most of the work of refitting a large smooth model.
    """
    fitted = fitted_of(model)
    specification = fitted.estimate.specification
    quick = _with_smoothing_held(fitted) if _can_hold_smoothing(fitted.estimate) else None
    models = {specification.correction or "none": model} | (quick or {})
    for kind in ("none", "constant", "frailty"):
        if kind not in models:
            formula = None if kind == "none" else specification.correction_formula
            models[kind] = refit(model, corrected(specification, kind, formula))
        if models[kind] is not model:
            fitted_of(models[kind]).excuse_misfit()
    return models, quick is not None
