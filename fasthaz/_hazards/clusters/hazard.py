"""A whole model with a random effect. Its θ is the excess hazard's, then one coordinate for the effect's variance."""

from typing import Self

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.clusters.likelihood import ClusteredLikelihood
from fasthaz._hazards.clusters.spread import MOST_SD, coordinate_of, variance_at
from fasthaz._hazards.family import Family
from fasthaz._hazards.parameters import Parameter, side_by_side
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


class ClusteredHazard(TotalHazard):
    def __init__(self, excess: Family, column: str, entry: str) -> None:
        """`entry` says who had to survive until a late entry: the whole "cluster", or the one "patient"."""
        super().__init__(excess)
        self.column, self.entry, self.size = column, entry, excess.size + 1
        self.parameters = [*excess.parameters, Parameter("random", "sd", logged=True)]
        self.lower, self.upper = np.append(excess.lower, 0.0), np.append(excess.upper, coordinate_of(MOST_SD**2))
        self.key = (excess.key, self.parameters[-1])

    @property
    def fixed(self) -> TotalHazard:
        return TotalHazard(self.excess)

    def likelihood(self, designed: Parts[Designed]) -> ClusteredLikelihood:
        return ClusteredLikelihood(self.fixed.likelihood(designed), self.fixed, self.column, self.entry)

    def of(self, excess: Family) -> Self:
        return type(self)(excess, self.column, self.entry)

    def simpler(self) -> list[TotalHazard]:
        return list(map(self.of, self.excess.simpler()))

    def limit(self) -> Self | None:
        limit = self.excess.limit()
        return None if limit is None else self.of(limit)

    def embed(self, simpler: Self, theta: Array) -> Array:
        return np.append(self.fixed.embed(simpler.fixed, theta[:-1]), theta[-1])

    def natural(self, theta: Array) -> tuple[Array, Array]:
        (values, jacobian), (variance, slope) = self.excess.natural(theta[:-1]), variance_at(theta[-1])
        log_sd = 0.5 * np.log(variance) if variance > 0 else -np.inf
        return np.append(values, log_sd), side_by_side(jacobian, np.array([[slope / max(2 * variance, 1e-30)]]))

    def working(self, naturals: Array) -> Array:
        spread = np.minimum(coordinate_of(np.exp(2 * naturals[:, -1:])), self.upper[-1])
        return np.hstack([self.excess.working(naturals[:, :-1]), spread])

    def boundaries(self, theta: Array, converged: bool) -> list[str]:
        notes = self.excess.boundaries(theta[:-1], converged)
        if theta[-1] <= 0:
            notes.append(
                f"sd is at its boundary, 0: the clusters of {self.column} differ no more than chance would make them, "
                "so this is the fit without random=. The upper limit of sd says how much they still might differ."
            )
        elif theta[-1] >= self.upper[-1]:
            notes.append(
                f"sd is at its limit, {MOST_SD:g}: some clusters of {self.column} have next to no excess deaths, which "
                "a normal effect describes poorly. Find them in random_effects(), and model what sets them apart."
            )
        return notes
