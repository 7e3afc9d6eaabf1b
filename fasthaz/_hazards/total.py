"""A whole model but for its θ: an excess hazard, and the population's, perhaps with a correction."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Self

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.parameters import Coordinates, Logarithm, side_by_side
from fasthaz._parts import Array, Parts

if TYPE_CHECKING:
    from fasthaz._hazards.family import Family
    from fasthaz._hazards.likelihood import Likelihood


class TotalHazard(Coordinates):
    """Its θ is the excess hazard's, then the correction's."""

    def __init__(self, excess: "Family", correction: Correction | None = None) -> None:
        self.excess, self.correction, self.columns = excess, correction, excess.columns
        both = [excess] if correction is None else [excess, correction]
        super().__init__([parameter for one in both for parameter in one.parameters])
        self.lower, self.upper = np.concatenate([(one.lower, one.upper) for one in both], axis=1)
        self.parts = excess.parts | ({} if correction is None else {"correction": correction.chosen})
        self.key: Hashable = (excess.key, *self.parameters[excess.size :])

    @property
    def fixed(self) -> "TotalHazard":
        """Without any random effect."""
        return self

    def likelihood(self, designed: Parts[Designed]) -> "Likelihood":
        return self.excess.likelihood(designed, self)

    def split(self, theta: Array) -> tuple[Array, Array]:
        return theta[..., : self.excess.size], theta[..., self.excess.size :]

    def simpler(self) -> list["TotalHazard"]:
        corrections = [] if self.correction is None else self.correction.simpler()
        result = [TotalHazard(self.excess, correction) for correction in corrections]
        return result + [TotalHazard(excess, self.correction) for excess in self.excess.simpler()]

    def limit(self) -> "TotalHazard | None":
        limit = self.excess.limit()
        return None if limit is None else TotalHazard(limit, self.correction)

    def embed(self, simpler: Self, theta: Array) -> Array:
        own, others = simpler.split(theta)
        own = own if simpler.excess is self.excess else self.excess.embed(simpler.excess, own)
        return own if self.correction is None else np.append(own, self.correction.embed(simpler.correction, others))

    def natural(self, theta: Array) -> tuple[Array, Array]:
        if self.correction is None:
            return self.excess.natural(theta)
        own, others = self.split(theta)
        first, second = self.excess.natural(own), self.correction.natural(others)
        return np.concatenate([first[0], second[0]]), side_by_side(first[1], second[1])

    def working(self, naturals: Array) -> Array:
        own, others = self.split(naturals)
        own = self.excess.working(own)
        return own if self.correction is None else np.hstack([own, self.correction.working(others)])

    def boundaries(self, theta: Array, converged: bool) -> list[str]:
        own, others = self.split(theta)
        notes = self.excess.boundaries(own, converged)
        return notes if self.correction is None else notes + self.correction.boundaries(others)

    def frailty(self, theta: Array, x: Array) -> tuple[Array, float]:
        """The mean μ of each row's factor on the population hazard, and its scale b."""
        if self.correction is None:
            return np.ones(x.shape[1]), 0.0
        return self.correction.mean_and_scale(self.split(theta)[1], x)

    def at_exit(self, theta: Array, x: Array, patients: Patients) -> tuple[Logarithm, Logarithm]:
        """The excess hazard and the corrected population hazard. Each gradient is in its own part of θ."""
        (own, others), nothing = self.split(theta), np.zeros((0, len(patients)))
        excess = self.excess.hazard(own, x, np.log(patients.time))
        log_rate = np.log(np.zeros(len(patients)) if patients.rate is None else patients.rate)
        if self.correction is None:
            return excess, Logarithm(log_rate, lambda: nothing)
        factor = self.correction.factor(others, x, patients.cumhaz_since_diagnosis)
        return excess, Logarithm(log_rate + factor.value, factor.gradient)


def excess_share(excess: Logarithm, population: Logarithm) -> Array:
    """w = h_E/(h_E + h_P): the chance that a death is due to the disease."""
    return np.where(population.value == -np.inf, 1.0, 1 / (1 + excess.sign * np.exp(population.value - excess.value)))
