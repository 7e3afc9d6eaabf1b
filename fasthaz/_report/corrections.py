"""Refit a model with each correction of the life table, for the report's test of a mismatch."""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.model_frame import with_columns
from fasthaz._fitting.penalties import choose_penalties, uncertainty_at
from fasthaz._fitting.shrinkage import without_penalty
from fasthaz._hazards import operations
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.likelihood import likelihood_of
from fasthaz._hazards.registry import corrected
from fasthaz._measures.fitted import Fitted
from fasthaz._model.fit import refit
from fasthaz._model.model import Model, fitted_of
from fasthaz._parts import Parts

# With this many deaths a full search and profile-likelihood limits would take most of the report's time.
MANY_DEATHS = 10_000
_LEAST_FIRST_MEAN = 0.1
_FIRST_SCALE = 0.1  # Of the frailty, as in Rubio and others (2021).


def _is_large_and_smooth(estimate: Estimate) -> bool:
    is_plain = estimate.clusters is None and not estimate.sampling.needs_sandwich
    is_uncorrected = estimate.specification.correction is None
    is_large = estimate.deaths >= MANY_DEATHS
    return estimate.shrinkage is not None and estimate.converged and is_plain and is_uncorrected and is_large


@one_blas_thread()
def _next_correction(before: Estimate, kind: str, mean: float, designed: Parts[Designed]) -> Estimate:
    """Fit a correction, starting from another estimate's coefficients and smoothing parameters."""
    guess = replace(before, specification=corrected(before.specification, kind, None), notes=[])
    hazard = guess.hazard
    penalties = operations.penalties(hazard.excess)
    assert hazard.correction is not None
    assert penalties is not None
    assert before.shrinkage is not None
    start = np.append(before.excess_theta, hazard.correction.start(mean, _FIRST_SCALE))
    function = likelihood_of(hazard, designed).function(hazard)
    best = choose_penalties(function, penalties, start, hazard.lower, hazard.upper, before.shrinkage.smoothing)
    theta = best.point.theta
    if not np.isfinite(best.point.value):
        return replace(guess, converged=False)
    uncertainty = uncertainty_at(best, penalties, (theta > hazard.lower) & (theta < hazard.upper))
    posterior = uncertainty.covariance
    penalised = replace(guess, theta=theta, covariance=posterior, bread=posterior, loglik=best.point.value)
    return without_penalty(penalised, penalties, best.smoothing, uncertainty)


def _from_own_maximum(fitted: Fitted) -> dict[str, Model] | None:
    """Fit each correction from the maximum before it. Return None if that fails."""
    assert fitted.parts is not None
    estimate = fitted.estimate
    designed = fitted.parts.derive(with_columns, estimate.design)
    place = estimate.excess.size  # Of the correction's mean.
    mean = 1.0
    models = {}
    for kind in ("constant", "frailty"):
        estimate = _next_correction(estimate, kind, mean, designed)
        if not estimate.converged:
            return None
        # A mean of 0 is on the boundary, from which a frailty could not be told from none.
        mean = max(float(np.exp(estimate.natural()[0][place])), _LEAST_FIRST_MEAN)
        models[kind] = Model(Fitted(estimate, fitted.cohort, fitted.parts))
    return models


def with_each_correction(model: Model) -> tuple[dict[str, Model], bool]:
    """Return the model under each kind of correction, and whether the quick route was taken.

    A large smooth model's corrections start from its own maximum, which saves most of the work of a full search.
    """
    fitted = fitted_of(model)
    specification = fitted.estimate.specification
    quick = _from_own_maximum(fitted) if _is_large_and_smooth(fitted.estimate) else None
    models = {specification.correction or "none": model} | (quick or {})
    for kind in ("none", "constant", "frailty"):
        if kind not in models:
            formula = None if kind == "none" else specification.correction_formula
            models[kind] = refit(model, corrected(specification, kind, formula))
        if models[kind] is not model:
            fitted_of(models[kind]).excuse_misfit()
    return models, quick is not None
