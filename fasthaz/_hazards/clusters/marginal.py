"""A clustered model's excess hazard as measures see it: in one cluster, in each row's own, or averaged over them."""

from typing import TYPE_CHECKING, Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._formula.design import Design
from fasthaz._hazards.clusters import survivors
from fasthaz._hazards.clusters.spread import variance_at
from fasthaz._hazards.family import Family
from fasthaz._hazards.parameters import Columns, Logarithm, Parameter, side_by_side
from fasthaz._parts import Array
from fasthaz_kernels.ranks.sweep import Progress

if TYPE_CHECKING:
    from fasthaz._hazards.specification import Specification


class _Seen(Family):
    """Its θ is that of the family within, then one more. It is never fitted."""

    def __init__(self, within: Family, least: float = -np.inf) -> None:
        super().__init__(within.title, within.columns, [*within.parameters, Parameter("random", "")], within.parts)
        self.within, self.used, self.is_analytic = within, within.used, within.is_analytic
        self.lower, self.upper = np.append(within.lower, least), np.append(within.upper, np.inf)

    @classmethod
    def of(cls, specification: "Specification", design: Design, columns: Columns) -> Self:
        raise NotImplementedError

    def start(self, crude_rate: float) -> Array:
        raise NotImplementedError

    def natural(self, theta: Array) -> tuple[Array, Array]:
        values, jacobian = self.within.natural(theta[:-1])
        return np.append(values, theta[-1]), side_by_side(jacobian, np.eye(1))

    def working(self, naturals: Array) -> Array:
        return np.hstack([self.within.working(naturals[:, :-1]), np.maximum(naturals[:, -1:], self.lower[-1])])

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        return np.hstack([self.within.drawn(theta[:-1], draws[:, :-1], span), draws[:, -1:]])


def _shifted(logs: Logarithm, shift: Array | float) -> Logarithm:
    return Logarithm(logs.value + shift, lambda: np.vstack([logs.gradient(), np.ones(len(logs.value))]), logs.sign)


class InOneCluster(_Seen):
    """The last of θ is that cluster's effect."""

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.hazard(theta[:-1], x, log_time), theta[-1])

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.cumulative(theta[:-1], x, log_time), theta[-1])


class InOwnCluster(_Seen):
    """One more column holds each row's effect. The last of θ is added to them all."""

    def __init__(self, within: Family) -> None:
        super().__init__(within)
        self.columns, self.used = within.columns.with_offset(), [*within.used, len(within.columns.names)]

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.hazard(theta[:-1], x[:-1], log_time), x[-1] + theta[-1])

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.cumulative(theta[:-1], x[:-1], log_time), x[-1] + theta[-1])

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        faster = self.within.offset_ranks(theta[:-1], values, timeline, progress)
        return super().ranks(theta, values, timeline, progress) if faster is None else faster


class OverClusters(_Seen):
    """S = E[exp(−H_E·e^u)], and the hazard that goes with it. The last of θ is the coordinate of u's variance."""

    def __init__(self, within: Family) -> None:
        super().__init__(within, least=0.0)

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        own, sums = self.within.hazard(theta[:-1], x, log_time), self.within.cumulative(theta[:-1], x, log_time)
        variance, slope = variance_at(theta[-1])
        added, by_sum, by_variance = survivors.hazard_factor(sums.value, variance)
        return Logarithm(
            own.value + added,
            lambda: np.vstack([own.gradient() + by_sum * sums.gradient(), slope * by_variance]),
            own.sign,
        )

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        sums, (variance, slope) = self.within.cumulative(theta[:-1], x, log_time), variance_at(theta[-1])
        added, by_sum, by_variance = survivors.cumulative_factor(sums.value, variance)
        return Logarithm(sums.value + added, lambda: np.vstack([(1 + by_sum) * sums.gradient(), slope * by_variance]))
