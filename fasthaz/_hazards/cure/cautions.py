"""When a fitted cure fraction cannot be believed: it is at a boundary, or it lies far past the follow-up."""

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.abilities import Caution, Optimum
from fasthaz._hazards.cure.plateau import NOBODY, is_still_falling
from fasthaz._hazards.family import Hazard
from fasthaz._notes import Coefficient, Listing, Note, Personal
from fasthaz._parts import Array

_ROWS_ENOUGH = 5000
_LARGEST_VARIANCE = 30.0**2  # Of a coefficient that the data determine.


def _sample(designed: Designed, hazard: Hazard) -> Array:
    """Return some patients' weights, their times, and their `x`, as rows."""
    patients, values = designed
    step = 1 + 2 * (len(patients) // (2 * _ROWS_ENOUGH))
    rows = np.arange(0, len(patients), step)
    weights = np.ones(len(rows)) if patients.weights is None else patients.weights[rows]
    return np.vstack([step * weights, patients.time[rows], hazard.columns.x(values, rows)])


def cure_cautions(hazard: Hazard, optimum: Optimum, is_mixture: bool) -> list[Caution]:
    sample = np.hstack(optimum.designed.gather(_sample, hazard))
    weights, times, x = sample[0] / sample[0].sum(), sample[1], sample[2:]

    def net_survival(time: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(weights * np.exp(-hazard.cumulative(optimum.theta, x, np.log([time])).unlogged)))

    cured = net_survival(np.inf)
    if cured < NOBODY:
        note = Note(
            "nobody-cured",
            "The cure fraction is at its boundary, 0: the fit is best with no one cured, so this is {model} without "
            "cure, and the cure coefficients mean nothing. Follow-up may be too short to show a cure. Leave out cure=.",
            model="the model" if is_mixture else "in effect a model",
        )
        return [Caution(note, at_boundary=True)]

    result = []
    undetermined = [
        parameter.term
        for parameter, variance in zip(hazard.parameters, optimum.covariance.diagonal(), strict=True)
        if parameter.part == "cure" and not 0 < variance < _LARGEST_VARIANCE
    ]
    if undetermined:
        terms = [term for term in undetermined if term != "Intercept"] or undetermined
        note = Note(
            "cure-undetermined",
            "The cure fraction is at a boundary: the data do not determine cure {terms}, as when no one in a group is "
            "cured, or everyone is. Those coefficients, and that group's limits, mean nothing.",
            terms=Listing([Coefficient(repr(term)) for term in terms]),
        )
        result.append(Caution(note, at_boundary=True))

    order = np.argsort(times)
    end = times[order][np.searchsorted(np.cumsum(weights[order]), 0.99)]  # One long survivor shows little.
    alive = net_survival(end)
    if is_still_falling(alive, cured):
        note = Note(
            "cure-beyond-follow-up",
            "Follow-up is too short to tell who is cured: at {end} years, net survival is {alive:.3f} and still "
            "falling towards a cure fraction of {cured:.3f}. That fraction, and the survival of the uncured, rest on "
            "the baseline's tail and not on data. Net survival within follow-up does not.",
            end=Personal(f"{end:.3g}"),
            alive=alive,
            cured=cured,
        )
        result.append(Caution(note))
    return result
