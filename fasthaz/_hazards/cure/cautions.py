"""When a fitted cure fraction cannot be believed: it is at a boundary, or it lies far past the follow-up."""

import numpy as np
from scipy.special import expit

from fasthaz._cohort.patients import Designed
from fasthaz._errors import listing
from fasthaz._hazards.cure.hazard import CureHazard
from fasthaz._hazards.cure.plateau import NOBODY, is_still_falling
from fasthaz._hazards.family import Caution
from fasthaz._parts import Array, Parts

_ROWS_ENOUGH, _LOST = 5000, 30.0**2


def _sample(designed: Designed, family: CureHazard) -> Array:
    """Rows of weights, times and `x`."""
    patients, values = designed
    step = 1 + 2 * (len(patients) // (2 * _ROWS_ENOUGH))
    rows = np.arange(0, len(patients), step)
    weights = np.ones(len(rows)) if patients.weights is None else patients.weights[rows]
    return np.vstack([step * weights, patients.time[rows], family.columns.x(values, rows)])


def cautions(family: CureHazard, theta: Array, covariance: Array, designed: Parts[Designed]) -> list[Caution]:
    sample = np.hstack(designed.gather(_sample, family))
    weights, times, x, order = sample[0] / sample[0].sum(), sample[1], sample[2:], np.argsort(sample[1])
    cured = float(np.sum(weights * expit(family.logits(theta, x))))
    if cured < NOBODY:
        same = "this is the model without cure" if family.is_mixture else "this is in effect a model without cure"
        return [
            Caution(
                f"The cure fraction is at its boundary, 0: the fit is best with no one cured, so {same}, and the cure "
                "coefficients mean nothing. Follow-up may be too short to show a cure. Leave out cure=.",
                at_boundary=True,
            )
        ]
    result, variances = [], covariance.diagonal()[family.first :]
    pairs = zip(family.parameters[family.first :], variances, strict=True)
    if lost := [parameter.term for parameter, variance in pairs if not 0 < variance < _LOST]:
        terms = [term for term in lost if term != "Intercept"] or lost
        result.append(
            Caution(
                f"The cure fraction is at a boundary: the data do not determine cure {listing(terms)}, as when no one "
                "in a group is cured, or everyone is. Those coefficients, and that group's limits, mean nothing.",
                at_boundary=True,
            )
        )
    end = times[order][np.searchsorted(np.cumsum(weights[order]), 0.99)]  # One long survivor shows little.
    with np.errstate(all="ignore"):
        alive = float(np.sum(weights * np.exp(-family.cumulative(theta, x, np.log([end])).unlogged)))
    if is_still_falling(alive, cured):
        result.append(
            Caution(
                f"Follow-up is too short to tell who is cured: at {end:.3g} years, net survival is {alive:.3f} and "
                f"still falling towards a cure fraction of {cured:.3f}. That fraction, and the survival of the "
                "uncured, rest on the baseline's tail and not on data. Net survival within follow-up does not."
            )
        )
    return result
