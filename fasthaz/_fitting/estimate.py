"""Everything that a fit leaves behind, with no patient in it."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.form import Parameter
from fasthaz._fitting.recipe import Recipe, design_columns
from fasthaz._fitting.sandwich import Sampling
from fasthaz._fitting.specification import Specification
from fasthaz._formula.design import Design
from fasthaz._formula.terms import variables_of
from fasthaz._hazards.baselines import BASELINES
from fasthaz._parts import Array, Parts


@dataclass(frozen=True)
class Estimate:
    recipe: Recipe
    design: Design
    centre: Array
    scale: Array
    theta: Array
    covariance: Array  # Of θ.
    in_limit: bool = False  # The baseline's limit as α → ∞ fits best, and θ belongs to that.
    loglik: float = np.nan
    converged: bool = True
    at_boundary: bool = False
    notes: list[str] = field(default_factory=list)
    rows: int = 0
    patients: float = 0.0
    deaths: float = 0.0
    last_time: float = 0.0
    extremes: Array = field(default_factory=lambda: np.empty((0, 2)))  # Each column's least and greatest value.
    first_entry: float = 0.0
    relative: bool = True  # False for overall survival.
    weights_column: str | None = None
    age_column: str | None = None
    sampling: Sampling = field(default_factory=Sampling)
    standard_errors: str = "model"

    @cached_property
    def asked(self) -> Specification:
        """The model that the user asked for, whose parameters are reported."""
        return self.recipe.specification(self.design, self.centre, self.scale)

    @cached_property
    def spec(self) -> Specification:
        """The model that θ belongs to."""
        return (
            limit_of(self.recipe).specification(self.design, self.centre, self.scale) if self.in_limit else self.asked
        )

    @property
    def unseen_until(self) -> float:
        """The time before which nobody was followed, unless that is only a few days."""
        return self.first_entry if self.first_entry > 0.01 else 0.0

    @property
    def hazard_variables(self) -> list[str]:
        """The columns that the excess hazard needs."""
        return variables_of(
            tuple(t for part, terms in self.design.terms.items() if part != "correction" for t in terms)
        )

    def values(self, frame: pd.DataFrame, with_correction: bool = False) -> list[Any]:
        """The design's columns for any rows. Unless asked for, those that only the correction uses are left 0."""
        used = {slot.column - 1 for slot in (self.spec if with_correction else self.spec.hazard).slots}
        columns = list(design_columns(self.design).values())
        built = iter(self.design.build(frame, [column for j, column in enumerate(columns) if j in used]))
        return [next(built) if j in used else np.zeros(len(frame), bool) for j in range(len(columns))]

    def natural(self) -> tuple[Array, Array]:
        """The reported parameters and their covariance, in logarithms where `logged`. NaN marks one on a bound."""
        values, jacobian = self.spec.natural(self.theta)
        covariance = jacobian @ self.covariance @ jacobian.T
        held = self.covariance.diagonal() == 0
        if self.in_limit:
            alpha = self.asked.parameters.index(Parameter("baseline", "alpha", True))
            values, held = np.insert(values, alpha, np.inf), np.insert(held, alpha, True)
            values[:alpha], held[:alpha] = -np.inf, True
            covariance = np.insert(np.insert(covariance, alpha, 0, axis=0), alpha, 0, axis=1)
        covariance[held] = covariance[:, held] = np.nan
        return values, covariance


def limit_of(recipe: Recipe) -> Recipe:
    return replace(recipe, baseline=str(BASELINES[str(recipe.baseline)].limit))


def _checksum(patients: Patients) -> int:
    arrays = (patients.time, patients.event, patients.entry, patients.weights, patients.rate)
    table = {
        k: default if array is None else array
        for k, (array, default) in enumerate(zip(arrays, (0.0, 0.0, 0.0, 1.0, 0.0), strict=True))
    }
    return int(pd.util.hash_pandas_object(pd.DataFrame(table, copy=False), index=False).to_numpy().sum())


def fingerprint(parts: Parts[Patients]) -> str:
    """Equal for two fits whose likelihoods are of the same follow-up, in whatever order."""
    return hashlib.sha256(str(parts.total(_checksum) % 2**64).encode()).hexdigest()[:16]
