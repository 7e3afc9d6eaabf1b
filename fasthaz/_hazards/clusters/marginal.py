"""A clustered model's excess hazard as measures see it: in one cluster, in each row's own, or averaged over them."""

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import RanksWithOffset
from fasthaz._hazards.clusters import survivors
from fasthaz._hazards.clusters.effect import variance_at
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Logarithm, Parameter, side_by_side
from fasthaz._parts import Array
from fasthaz_kernels.ranks.sweep import Progress


class _WithEffect(Hazard):
    """A hazard whose θ is that of the hazard `within` a typical cluster, and then one more for the effect."""

    def __init__(self, within: Hazard, least: float = -np.inf) -> None:
        super().__init__(within.title, within.columns, [*within.parameters, Parameter("random", "")], within.parts)
        self.within = within
        self.used = within.used
        self.is_analytic = within.is_analytic
        self.beyond_data = operations.beyond_data(within)
        self.jumps = operations.jumps(within)
        self.lower = np.append(within.lower, least)
        self.upper = np.append(within.upper, np.inf)

    def start(self, crude_rate: float) -> Array:
        return np.append(self.within.start(crude_rate), 0.0)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        values, jacobian = self.within.natural(theta[:-1])
        return np.append(values, theta[-1]), side_by_side(jacobian, np.eye(1))

    def working(self, naturals: Array) -> Array:
        return np.hstack([self.within.working(naturals[:, :-1]), np.maximum(naturals[:, -1:], self.lower[-1])])

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        return np.hstack([operations.drawn(self.within, theta[:-1], draws[:, :-1], span), draws[:, -1:]])


def _shifted(logs: Logarithm, shift: Array | float) -> Logarithm:
    return Logarithm(logs.value + shift, lambda: np.vstack([logs.gradient(), np.ones(len(logs.value))]), logs.sign)


class InOneCluster(_WithEffect):
    """The last of θ is that cluster's effect."""

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.hazard(theta[:-1], x, log_time), theta[-1])

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.cumulative(theta[:-1], x, log_time), theta[-1])


class InOwnCluster(_WithEffect):
    """One more column holds each row's effect. The last of θ is added to them all."""

    def __init__(self, within: Hazard) -> None:
        super().__init__(within)
        self.columns = within.columns.with_offset()
        self.used = [*within.used, len(within.columns.names)]

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.hazard(theta[:-1], x[:-1], log_time), x[-1] + theta[-1])

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return _shifted(self.within.cumulative(theta[:-1], x[:-1], log_time), x[-1] + theta[-1])

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        if isinstance(self.within, RanksWithOffset):
            return self.within.offset_ranks(theta[:-1], values, timeline, progress)
        return operations.plain_ranks(self, theta, values, timeline, progress)


class OverClusters(_WithEffect):
    """S = E[exp(−H_E·e^u)], and the hazard that goes with it. The last of θ is the coordinate of u's variance."""

    def __init__(self, within: Hazard) -> None:
        super().__init__(within, least=0.0)

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        own = self.within.hazard(theta[:-1], x, log_time)
        integral = self.within.cumulative(theta[:-1], x, log_time)
        variance, slope = variance_at(theta[-1])
        log_factor, by_integral, by_variance = survivors.hazard_factor(integral.value, variance)
        return Logarithm(
            own.value + log_factor,
            lambda: np.vstack([own.gradient() + by_integral * integral.gradient(), slope * by_variance]),
            own.sign,
        )

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        integral = self.within.cumulative(theta[:-1], x, log_time)
        variance, slope = variance_at(theta[-1])
        log_factor, by_integral, by_variance = survivors.cumulative_factor(integral.value, variance)
        return Logarithm(
            integral.value + log_factor,
            lambda: np.vstack([(1 + by_integral) * integral.gradient(), slope * by_variance]),
        )
