"""The cure fraction and the survival of the uncured, from the height at which a model's net survival levels off."""

import numpy as np

from fasthaz._errors import DataError, listing, warn
from fasthaz._files.columns import name_key
from fasthaz._formula.terms import variables_of
from fasthaz._hazards.cure.plateau import NOBODY, is_still_falling
from fasthaz._measures.averaging import Averaging, Quantities
from fasthaz._measures.subgroups import outside_columns
from fasthaz._parts import Array


def cure_fractions(average: Averaging, purpose: str) -> Quantities:
    estimate = average.uncertainty.estimate
    if estimate.specification.cure is None:
        raise DataError(f"{purpose} needs a cure model. Fit one with cure='mixture' or cure='nonmixture'.")
    ends = average.of_survival(np.array([estimate.last_time, np.inf]))
    if short := [key for key, one in ends.items() if is_still_falling(*one[0])]:
        warn(
            f"Follow-up is too short to tell who is cured{average.naming(short)}: net survival is still "
            "falling at its end, so this rests on the baseline's tail and not on data."
        )
    return {key: one[:, 1:] for key, one in ends.items()}


def reported(average: Averaging, fractions: Quantities) -> Quantities:
    """With no limits where the fraction is at its boundary: there they would claim that 0 is certain."""
    variables = variables_of(average.uncertainty.estimate.design.terms.get("cure", ()))
    in_model = set(map(name_key, average.uncertainty.estimate.hazard_variables))
    if outside := outside_columns(
        average.parts, [name for name in average.by if name_key(name) in in_model], variables
    ):
        warn(
            f"cure_formula does not use {listing(outside)}, so this is not those groups' own cure fraction. "
            "Add it to cure_formula=."
        )
    if nobody := [key for key, one in fractions.items() if one[0, 0] < NOBODY]:
        warn(f"The cure fraction is at its boundary, 0{average.naming(nobody)}, so it has no limits.")
    return {key: np.vstack([one[:1], one[1:] * (np.nan if key in nobody else 1)]) for key, one in fractions.items()}


def survival_of_uncured(average: Averaging, fractions: Quantities, times: Array) -> Quantities:
    """(S_E − π)/(1 − π), of each group's means."""
    ratio, one = average.uncertainty.ratio, average.uncertainty.constant(1.0)
    return {
        key: ratio(curve - fractions[key], one - fractions[key]) for key, curve in average.of_survival(times).items()
    }
