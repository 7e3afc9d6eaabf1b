"""The cure fraction and the survival of the uncured, from the height at which a model's net survival levels off."""

import numpy as np

from fasthaz._errors import DataError, warn
from fasthaz._files.columns import name_key
from fasthaz._formula.terms import variables_of
from fasthaz._hazards.cure.plateau import NOBODY, is_still_falling
from fasthaz._measures.population import Population
from fasthaz._notes import Listing, Note, quoted
from fasthaz._parts import Array


def _too_short(where: str) -> Note:
    return Note(
        "cure_not_reached",
        "Follow-up is too short to tell who is cured{where}: net survival is still falling at its end, so this rests "
        "on the baseline's tail and not on data.",
        where=where,
    )


def _at_boundary(where: str) -> Note:
    return Note("nobody_cured", "The cure fraction is at its boundary, 0{where}, so it has no limits.", where=where)


def plateau(population: Population, purpose: str) -> Array:
    """Compute net survival at an infinite time, which is the mean of the cure fraction π."""
    estimate = population.estimate
    if estimate.specification.cure is None:
        raise DataError(f"{purpose} needs a cure model. Fit one with cure='mixture' or cure='nonmixture'.")
    ends = population.survival(np.array([estimate.last_time, np.inf]))
    population.warn_where(np.array([is_still_falling(alive, cured) for alive, cured in ends[0]]), _too_short)
    return ends[..., 1:]


def cure_fraction(population: Population) -> Array:
    """Compute the cure fraction. It has no limits at its boundary, where they would claim that 0 is certain."""
    fractions = plateau(population, "cure_fraction")
    variables = variables_of(population.estimate.design.terms.get("cure", ()))
    outside = population.groups_outside(variables)
    if not set(map(name_key, population.setting)) & set(map(name_key, variables)):
        outside += list(population.setting)
    if outside:
        warn(
            Note(
                "outside_cure_formula",
                "cure_formula does not use {columns}, so this is not those groups' own cure fraction. Add it to "
                "cure_formula=.",
                columns=Listing(list(map(quoted, outside))),
            )
        )
    is_at_boundary = fractions[0, :, 0] < NOBODY
    population.warn_where(is_at_boundary, _at_boundary)
    fractions[1:, is_at_boundary] = np.nan
    return fractions


def survival_of_uncured(population: Population, fractions: Array, times: Array) -> Array:
    """Compute (S_E − π)/(1 − π) from each group's mean net survival S_E and mean cure fraction π."""
    uncertainty = population.uncertainty
    uncured = uncertainty.constant(np.ones((1, 1))) - fractions
    return uncertainty.ratio(population.survival(times) - fractions, uncured)
