"""Everything that a fit leaves behind, with no patient in it."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.histories import joined
from fasthaz._cohort.patients import Patients, Values
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.sandwich import INDEPENDENT, Sampling
from fasthaz._formula.design import Design
from fasthaz._formula.terms import variables_of
from fasthaz._hazards import operations
from fasthaz._hazards.clusters.effect import variance_at
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


class Shrinkage(NamedTuple):
    smoothing: Array  # The smoothing parameter λ of each penalty.
    edfs: Array  # Each parameter's effective degrees of freedom.


@dataclass(frozen=True)
class Estimate:
    """A fitted model's parameters and covariance, and what is needed to use them on other patients."""

    specification: Specification
    design: Design
    centre: Array
    scale: Array
    theta: Array
    covariance: Array  # Of θ.
    in_limit: bool = False  # The family's limiting model fits best, and θ belongs to that.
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
    resolution: float | None = None  # The coarsest unit to which deaths were rounded, in years. None if all are exact.
    relative: bool = True  # False for overall survival.
    weights_column: str | None = None
    age_column: str | None = None
    id_column: str | None = None
    sampling: Sampling = INDEPENDENT
    shrinkage: Shrinkage | None = None  # If the hazard has penalties.
    standard_errors: str = "model"
    bread: Array | None = None  # The inverse of the penalised information. A saved model does not keep it.
    clusters: ClusterEffects | None = None
    considered: tuple[str, ...] = ()  # Variables to answer for as well, with no effect, when averaged with others.

    @cached_property
    def specified_hazard(self) -> TotalHazard:
        """The model that the user asked for, whose parameters are reported."""
        return self.specification.hazard(self.design, self.centre, self.scale)

    @cached_property
    def hazard(self) -> TotalHazard:
        """The model that θ belongs to."""
        limit = self.specified_hazard.limiting_model if self.in_limit else None
        return limit or self.specified_hazard

    @property
    def excess(self) -> Hazard:
        return self.hazard.excess

    @property
    def excess_theta(self) -> Array:
        return self.theta[: self.excess.size]

    @property
    def edf(self) -> float:
        return self.specified_hazard.size if self.shrinkage is None else float(self.shrinkage.edfs.sum())

    @property
    def precision(self) -> Array:
        """The diagonal of the penalty S on θ."""
        penalties = operations.penalties(self.excess)
        if self.shrinkage is None or penalties is None:
            return np.zeros(len(self.theta))
        return self.padded(penalties.precision(self.shrinkage.smoothing))

    @property
    def variance(self) -> float:
        """The variance of the random effect. It is 0 if there is none."""
        return 0.0 if self.specification.random is None else variance_at(self.theta[-1])[0]

    def padded(self, gradient: Array) -> Array:
        """Extend a gradient in the excess hazard's θ, by rows of zeros, to one in all of θ."""
        return np.concatenate([gradient, np.zeros((len(self.theta) - self.excess.size, *gradient.shape[1:]))])

    @property
    def unseen_until(self) -> float:
        """The time before which nobody was followed, unless that is only a few days."""
        return self.first_entry if self.first_entry > 0.01 else 0.0

    @property
    def hazard_variables(self) -> list[str]:
        """The columns that the excess hazard needs."""
        own = variables_of(tuple(t for part, terms in self.design.terms.items() if part != "correction" for t in terms))
        return list(dict.fromkeys([*own, *self.considered]))

    def values(self, frame: pd.DataFrame, with_correction: bool = False) -> Values:
        """Return the design's columns for any rows. Unless wanted, those that only the correction uses are left 0."""
        used = range(len(self.centre)) if with_correction else self.excess.used
        columns = list(self.design.columns().values())
        built = iter(self.design.build(frame, [column for j, column in enumerate(columns) if j in used]))
        return [next(built) if j in used else np.zeros(len(frame), bool) for j in range(len(columns))]

    def x(self, frame: pd.DataFrame, with_correction: bool = False) -> Array:
        """Return the same columns as a hazard takes them."""
        return self.hazard.columns.x(self.values(frame, with_correction), np.arange(len(frame)))

    def natural(self) -> tuple[Array, Array]:
        """Return the reported parameters and their covariance, in logarithms where they are `logged`.

        The covariance is NaN for a parameter that is on a bound, or that has run to its limit.
        """
        values, jacobian = self.hazard.natural(self.theta)
        covariance = jacobian @ self.covariance @ jacobian.T
        is_held = self.covariance.diagonal() == 0
        covariance[is_held] = covariance[:, is_held] = np.nan
        limit = self.specified_hazard.excess_limit if self.in_limit else None
        if limit is None:
            return values, covariance
        # The parameters that do not carry over to the limiting model take their limits from one more row.
        reported, fitted = self.specified_hazard.parameters, self.hazard.parameters
        places = [len(fitted) if one in limit.parameters else fitted.index(one) for one in reported]
        values = np.array([limit.parameters.get(one) or values[k] for one, k in zip(reported, places, strict=True)])
        return values, np.pad(covariance, (0, 1), constant_values=np.nan)[np.ix_(places, places)]


def _checksum(patients: Patients) -> int:
    arrays = (patients.time, patients.event, patients.entry, patients.weights, patients.rate)
    table = {k: float(k == 3) if array is None else array for k, array in enumerate(arrays)}
    return int(pd.util.hash_pandas_object(pd.DataFrame(table, copy=False), index=False).to_numpy().sum())


def fingerprint(parts: Parts[Patients]) -> str:
    """Return a text that is equal for two fits of the same follow-up, in whatever order."""
    return hashlib.sha256(str(parts.derive(joined).total(_checksum) % 2**64).encode()).hexdigest()[:16]
