"""A whole model but for its θ: an excess hazard, perhaps with a correction of the life table and a random effect."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import Caution, LimitingModel, Optimum
from fasthaz._hazards.clusters.effect import RandomEffect
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Coordinates, Logarithm, side_by_side
from fasthaz._parts import Array


class TotalHazard(Coordinates):
    """Its θ is the excess hazard's, then the correction's, then the random effect's."""

    def __init__(
        self, excess: Hazard, correction: Correction | None = None, random: RandomEffect | None = None
    ) -> None:
        self.excess = excess
        self.correction = correction
        self.random = random
        self.columns = excess.columns
        self._components: list[Coordinates] = [one for one in (excess, correction, random) if one is not None]
        super().__init__([parameter for one in self._components for parameter in one.parameters])
        self.parts = excess.parts if correction is None else excess.parts | {"correction": correction.chosen}
        self.key: Hashable = (excess.key, *self.parameters[excess.size :])

    @cached_property
    def lower(self) -> Array:
        return np.concatenate([one.lower for one in self._components])

    @cached_property
    def upper(self) -> Array:
        return np.concatenate([one.upper for one in self._components])

    @property
    def fixed(self) -> "TotalHazard":
        """The same model without its random effect."""
        return self if self.random is None else TotalHazard(self.excess, self.correction)

    def with_excess(self, excess: Hazard) -> "TotalHazard":
        return TotalHazard(excess, self.correction, self.random)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return the excess hazard's part of θ, and the rest."""
        return theta[..., : self.excess.size], theta[..., self.excess.size :]

    def correction_theta(self, theta: Array) -> Array:
        """Return the correction's part of θ, which is empty if there is none."""
        return self.split(theta)[1][..., : 0 if self.correction is None else self.correction.size]

    def _by_component(self, theta: Array) -> list[tuple[Coordinates, Array]]:
        ends = np.cumsum([one.size for one in self._components])[:-1]
        return list(zip(self._components, np.split(theta, ends, axis=-1), strict=True))

    def natural(self, theta: Array) -> tuple[Array, Array]:
        if len(self._components) == 1:
            return self.excess.natural(theta)
        values, jacobians = zip(*(one.natural(own) for one, own in self._by_component(theta)), strict=True)
        return np.concatenate(values), side_by_side(*jacobians)

    def working(self, naturals: Array) -> Array:
        return np.hstack([one.working(own) for one, own in self._by_component(naturals)])

    def nested_models(self) -> list["TotalHazard"]:
        """Return the models one step down, by a simpler correction or a simpler excess hazard."""
        corrections = [] if self.correction is None else self.correction.nested_models()
        result = [TotalHazard(self.excess, correction, self.random) for correction in corrections]
        return result + [self.with_excess(excess) for excess in operations.nested_models(self.excess)]

    @cached_property
    def excess_limit(self) -> LimitingModel | None:
        """What the excess hazard becomes as one of its parameters grows without limit."""
        return operations.limiting_model(self.excess)

    @cached_property
    def limiting_model(self) -> "TotalHazard | None":
        """The whole model with that excess hazard."""
        return None if self.excess_limit is None else self.with_excess(self.excess_limit.hazard)

    def embed(self, nested: "TotalHazard", theta: Array) -> Array:
        result = nested.split(theta)[0]
        if nested.excess is not self.excess:
            result = self.excess.embed(nested.excess, result)
        if self.correction is not None:
            result = np.append(result, self.correction.embed(nested.correction, nested.correction_theta(theta)))
        if self.random is not None:
            result = np.append(result, 0.0 if nested.random is None else theta[-1])
        return result

    def cautions(self, optimum: Optimum) -> list[Caution]:
        own = slice(self.excess.size)
        of_excess = optimum._replace(theta=optimum.theta[own], covariance=optimum.covariance[own, own])
        result = operations.cautions(self.excess, of_excess)
        if self.correction is not None:
            result += self.correction.cautions(self.correction_theta(optimum.theta))
        if self.random is not None:
            result += self.random.cautions(optimum.theta[-1:])
        return result

    def frailty(self, theta: Array, x: Array) -> tuple[Array, float]:
        """Return the mean μ of each row's factor on the population hazard, and its scale b."""
        if self.correction is None:
            return np.ones(x.shape[1]), 0.0
        return self.correction.mean_and_scale(self.correction_theta(theta), x)

    def at_exit(self, theta: Array, x: Array, patients: Patients) -> tuple[Logarithm, Logarithm]:
        """Return the excess hazard and the corrected population hazard. Each gradient is in its own part of θ."""
        excess = self.excess.hazard(self.split(theta)[0], x, np.log(patients.time))
        log_rate = np.log(np.zeros(len(patients)) if patients.rate is None else patients.rate)
        if self.correction is None:
            return excess, Logarithm(log_rate, lambda: np.zeros((0, len(patients))))
        factor = self.correction.factor(self.correction_theta(theta), x, patients.cumhaz_since_diagnosis)
        return excess, Logarithm(log_rate + factor.value, factor.gradient)


def excess_share(excess: Logarithm, population: Logarithm) -> Array:
    """Return w = h_E/(h_E + h_P): the chance that a death is due to the disease."""
    return np.where(population.value == -np.inf, 1.0, 1 / (1 + excess.sign * np.exp(population.value - excess.value)))
