"""The model from which cohorts are drawn, and the times of death that it gives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients, complete_cases
from fasthaz._errors import DataError, choose, listing, positive_number, warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import parameter_values, working_point
from fasthaz._fitting.recipe import Recipe, design_columns
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._hazards.spline_knots import Spline
from fasthaz._measures.prediction import rows_to_predict
from fasthaz._parts import Array, Parts
from fasthaz._simulation.scenarios import MISMATCHES
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.likelihood import C, S, Y


def from_parameters(params: Any, recipe: Recipe, frame: pd.DataFrame) -> Estimate:
    """A model with given parameters and no uncertainty. Factor levels and knots come from `frame`."""
    ones = np.ones(len(frame))
    patients, _ = complete_cases(Patients(frame, ones, ones), recipe.variables)
    spline = recipe.baseline if isinstance(recipe.baseline, Spline) else None
    if spline and (
        not spline.boundary_knots
        or any(isinstance(k, int) and k > 1 for _, k in [("", spline.flexibility), *spline.time_varying])
    ):
        raise DataError("With no deaths to place them by, a Spline needs its knots= and boundary_knots= given.")
    design, _ = recipe.learn(Parts(replace(patients, time=np.arange(1.0, len(patients) + 1))))
    width = len(design_columns(design))
    centre, scale = np.zeros(width), np.ones(width)
    spec = recipe.specification(design, centre, scale)
    values = parameter_values(spec, params, "params")
    if absent := [parameter[:2] for parameter in spec.parameters if parameter[:2] not in values]:
        raise DataError(f"The parameters lack {listing(absent)}. Give every one, by part and term.")
    theta = working_point(spec, values)
    return Estimate(recipe, design, centre, scale, theta, np.zeros((spec.size, spec.size)))


def disease_times(estimate: Estimate, frame: pd.DataFrame, log_cumulative: Array, horizon: float) -> Array:
    """When each patient's cumulative excess hazard reaches its target; only roughly, past `horizon`."""
    spec, x = estimate.spec, rows_to_predict(estimate, frame)
    table = spec.coefficient_table(estimate.theta)
    y, target = table[Y].T @ x, log_cumulative - table[C, :, 0] @ x
    target = standard.invert(spec.hazard.terms, target, table[S, 0, 0])
    if isinstance(spec.hazard, GeneralHazard):
        return np.asarray(np.exp(np.clip((target - y[0]) / y[1], -700, 700)))

    def excess(log_time: Array) -> Array:
        return np.asarray(
            y[0] + sum(row * basis for row, basis in zip(y[1:], spec.hazard.basis(log_time), strict=False)) - target
        )

    # The first crossing on a grid, since a spline's cumulative hazard may fall; then bisection.
    grid = np.concatenate([[-700.0], np.linspace(-12, 0, 97) + np.log(min(horizon, 1e4))])
    first, earlier, falls = np.full(len(frame), len(grid)), excess(grid[1:2]), np.zeros(len(frame), bool)
    for k in range(1, len(grid)):
        gap = excess(grid[k : k + 1])
        first, falls, earlier = np.where(gap >= 0, np.minimum(first, k), first), falls | (gap < earlier), gap
    if falls.any():
        warn(
            "Where the model's excess hazard is negative it cannot be simulated. "
            "No deaths occur until it has made up the loss."
        )
    low, high = grid[first - 1], np.append(grid, 700.0)[first]
    for _ in range(55):
        middle = (low + high) / 2
        reached = excess(middle) >= 0
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(first == len(grid), np.inf, np.exp(high)) if horizon < 1e4 else np.exp(high)


@dataclass(frozen=True)
class Mismatch:
    """The distribution of the factor by which a patient's other-cause hazard exceeds the life table's."""

    family: str
    mean: float
    scale: float  # The variance over the mean.

    @classmethod
    def of(cls, given: Any) -> "Mismatch":
        if isinstance(given, str):
            given = MISMATCHES[choose("mismatch", given, list(MISMATCHES))]
        if not isinstance(given, list | tuple):
            return cls("gamma", positive_number("mismatch", given), 0.0)
        if len(given) != 3:
            raise DataError("mismatch= takes a number, a name, ('gamma', mean, scale) or ('lognormal', mean, sd).")
        family, (mean, spread) = (
            choose("mismatch", given[0], ["gamma", "lognormal"]),
            (positive_number("mismatch", x) for x in given[1:]),
        )
        return cls(family, mean, spread if family == "gamma" else spread**2 / mean)

    def draw(self, means: Array, random: np.random.Generator) -> Array:
        if self.scale < 1e-12:
            return means
        if self.family == "gamma":
            return np.asarray(random.gamma(means / self.scale, self.scale))
        variance = np.log1p(self.scale / means)
        return np.asarray(random.lognormal(np.log(means) - variance / 2, np.sqrt(variance)))
