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
from fasthaz._hazards.clusters.spread import variance_at
from fasthaz._hazards.family import Family
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


class Shrinkage(NamedTuple):
    smoothing: Array  # The weight λ of each penalty.
    edfs: Array  # Each parameter's effective degrees of freedom.


@dataclass(frozen=True)
class Estimate:
    specification: Specification
    design: Design
    centre: Array
    scale: Array
    theta: Array
    covariance: Array  # Of θ.
    in_limit: bool = False  # The family's limit fits best, and θ belongs to that.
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
        return (self.in_limit and self.specified_hazard.limit()) or self.specified_hazard

    @property
    def excess(self) -> Family:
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
        if self.shrinkage is None or self.excess.penalties is None:
            return np.zeros(len(self.theta))
        return self.padded(self.excess.penalties.precision(self.shrinkage.smoothing))

    @property
    def variance(self) -> float:
        """Of the random effect. It is 0 if there is none."""
        return 0.0 if self.specification.random is None else variance_at(self.theta[-1])[0]

    def padded(self, gradient: Array) -> Array:
        """Rows of a gradient in the excess hazard's θ, as those of one in all of θ."""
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
        """The design's columns for any rows. Unless asked for, those that only the correction uses are left 0."""
        used = range(len(self.centre)) if with_correction else self.excess.used
        columns = list(self.design.columns().values())
        built = iter(self.design.build(frame, [column for j, column in enumerate(columns) if j in used]))
        return [next(built) if j in used else np.zeros(len(frame), bool) for j in range(len(columns))]

    def x(self, frame: pd.DataFrame, with_correction: bool = False) -> Array:
        """The same, as a hazard takes them."""
        return self.hazard.columns.x(self.values(frame, with_correction), np.arange(len(frame)))

    def natural(self) -> tuple[Array, Array]:
        """The reported parameters and their covariance, in logarithms where `logged`. NaN marks one on a bound."""
        values, jacobian = self.hazard.natural(self.theta)
        covariance = jacobian @ self.covariance @ jacobian.T
        held = self.covariance.diagonal() == 0
        if self.in_limit:
            alpha = next(k for k, p in enumerate(self.specified_hazard.parameters) if p not in self.hazard.parameters)
            values, held = np.insert(values, alpha, np.inf), np.insert(held, alpha, True)
            values[:alpha], held[:alpha] = -np.inf, True
            covariance = np.insert(np.insert(covariance, alpha, 0, axis=0), alpha, 0, axis=1)
        covariance[held] = covariance[:, held] = np.nan
        return values, covariance


def _checksum(patients: Patients) -> int:
    arrays = (patients.time, patients.event, patients.entry, patients.weights, patients.rate)
    table = {k: float(k == 3) if array is None else array for k, array in enumerate(arrays)}
    return int(pd.util.hash_pandas_object(pd.DataFrame(table, copy=False), index=False).to_numpy().sum())


def fingerprint(parts: Parts[Patients]) -> str:
    """Equal for two fits whose likelihoods are of the same follow-up, in whatever order."""
    return hashlib.sha256(str(parts.derive(joined).total(_checksum) % 2**64).encode()).hexdigest()[:16]
