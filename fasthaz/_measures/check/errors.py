"""The size of a misfit is the error that it makes in a group's net survival."""

from typing import NamedTuple

import numpy as np

from fasthaz._measures.check.cells import Cells
from fasthaz._measures.check.sums import Tallies
from fasthaz._measures.check.variance import Covariance, cell_information
from fasthaz._measures.check.verdict import MATTERS, Misfit
from fasthaz._parts import Array

_FEWEST_DEATHS = 10  # Observed or expected, for a standard error to mean something.
_LAST_BAND_DISCOUNT = 0.3  # One ratio sums up the long last band only roughly.


class SurvivalErrors(NamedTuple):
    """The model's survival less the data's at the end of each cell, with its standard error under a true model."""

    estimate: Array
    std_error: Array


class LargestError(NamedTuple):
    """The largest error that the data support among the groups of one variable."""

    misfit: Misfit
    lower_limit: float  # Of its size.
    matters: bool  # Whether it is both beyond chance and as large as MATTERS.


def survival_errors(survival: Array, tallies: Tallies, covariance: Covariance) -> SurvivalErrors:
    """Compare the model's `survival` at the edges with what it becomes when each cell's hazard takes its ratio."""
    groups, bands = tallies.expected.shape
    hazard_in_band = np.nan_to_num(-np.diff(np.log(np.maximum(survival, 1e-9)), axis=1))
    # A cell's ratio is 1 + residual/information, so each unit of residual adds this to the cumulative hazard.
    slopes = np.where(tallies.expected != 0, hazard_in_band / cell_information(tallies), 0.0)
    added_hazard = np.cumsum(slopes * (tallies.observed - tallies.expected), axis=1)
    within_group = np.einsum("gjgk->gjk", covariance.matrix.reshape(groups, bands, groups, bands))
    terms = within_group * slopes[:, None] * slopes[:, :, None]
    variance = np.einsum("gkk->gk", np.cumsum(np.cumsum(terms, axis=1), axis=2))
    of_model = survival[:, 1:]
    of_data = np.minimum(of_model * np.exp(-added_hazard), np.maximum(of_model, 1.0))
    errors = of_model - of_data
    per_unit_of_hazard = np.abs(errors / np.where(added_hazard == 0, 1.0, added_hazard))
    return SurvivalErrors(errors, per_unit_of_hazard * np.sqrt(np.maximum(variance, 0.0)))


def largest_errors(cells: Cells, tallies: Tallies, errors: SurvivalErrors) -> list[LargestError]:
    """Find, for each variable, the cell whose error has the highest lower confidence limit."""
    size = np.abs(errors.estimate)
    deaths = np.cumsum(tallies.deaths, axis=1)
    has_enough = np.maximum(deaths, np.cumsum(tallies.expected, axis=1)) >= _FEWEST_DEATHS
    lower_limit = np.nan_to_num(np.where(has_enough, size - 2 * errors.std_error, -1.0), nan=-1.0)
    lower_limit[:, -1] *= np.where(lower_limit[:, -1] > 0, _LAST_BAND_DISCOUNT, 1.0)
    # Among many cells some stray by two standard errors. That is enough only for the clearest of all.
    z = np.nan_to_num(np.where(lower_limit > 0, size / errors.std_error, 0.0))
    is_beyond_chance = (z > 3) | ((z > 0) & (z == z.max()))
    matters = is_beyond_chance & (size >= MATTERS)
    priority = lower_limit + matters  # Any error that matters comes before any that does not.
    result = []
    for variable in np.unique(cells.variables):
        own = np.where((cells.variables == variable)[:, None], priority, -np.inf)
        group, band = cell = np.unravel_index(own.argmax(), own.shape)
        time = float(f"{cells.edges[band + 1]:.2g}")
        misfit = Misfit(*cells.groups[group], time, float(errors.estimate[cell]), float(deaths[cell]))
        result.append(LargestError(misfit, float(lower_limit[cell]), bool(matters[cell])))
    return result
