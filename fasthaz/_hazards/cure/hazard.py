"""The hazard of a cure model: a general hazard model's H and h, seen through H_E = G(H, η) and h_E = h·e^g.

Its θ is the general hazard model's, then the coefficients of η = logit π on the standardised columns.
"""

from functools import partial
from typing import Self

import numpy as np
from scipy.special import expit

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards.family import Family
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.parameters import Logarithm, Parameter, side_by_side
from fasthaz._hazards.slots import Curvature, Kernel, Slot, SlottedExcess
from fasthaz._parts import Array
from fasthaz_kernels import cure, cure_survival
from fasthaz_kernels.likelihood import B, C, K, M, S, Y
from fasthaz_kernels.ranks import cure as cure_ranks
from fasthaz_kernels.ranks.sweep import Progress

ETA = B + 1
FARTHEST_LOGIT = 25.0


def _softplus(z: Array) -> Array:
    return np.asarray(np.logaddexp(0.0, z))


class CureHazard(Family, SlottedExcess):
    likelihood, predictors, is_analytic = PackedLikelihood, (Y, C, K, S, ETA, M, B), True

    def __init__(self, general: GeneralHazard, is_mixture: bool, chosen: list[int]) -> None:
        """`chosen` numbers the columns of η."""
        columns, first = general.columns, general.size
        own = [Parameter("cure", name) for name in ("Intercept", *(columns.names[j] for j in chosen))]
        super().__init__(general.title, columns, general.parameters + own, general.parts | {"cure": chosen})
        self.general, self.is_mixture, self.chosen, self.first = general, is_mixture, chosen, first
        self.structure, self.needs_shape, self.weibull_at = general.structure, general.needs_shape, general.weibull_at
        self.key, self._rows = (general.key, is_mixture, *own), [0, *(j + 1 for j in chosen)]
        self.slots = general.slots + [Slot(ETA, row) for row in self._rows]
        self.lower[: first + 1] = np.append(general.lower, -FARTHEST_LOGIT)
        self.upper[: first + 1] = np.append(general.upper, FARTHEST_LOGIT)
        factors, centres = columns.to_natural(chosen)
        self.to_natural[first, first + 1 :], self.to_natural[first + 1 :, first + 1 :] = -centres, np.diag(factors)

    def over(self, general: GeneralHazard) -> Self:
        return type(self)(general, self.is_mixture, self.chosen)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        (values, jacobian), first = super().natural(theta), self.first
        jacobian = jacobian.copy()
        values[:first], jacobian[:first, :first] = self.general.natural(theta[:first])
        return values, jacobian

    def working(self, naturals: Array) -> Array:
        logits = np.linalg.solve(self.to_natural[self.first :, self.first :], naturals[:, self.first :].T).T
        return np.hstack([self.general.working(naturals[:, : self.first]), logits])

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        return np.hstack(
            [self.general.drawn(theta[: self.first], draws[:, : self.first], span), draws[:, self.first :]]
        )

    def kernel(self) -> Kernel:
        return partial(cure.log_likelihood, self.is_mixture, self.general.standard)

    def basis(self, log_time: Array) -> list[Array]:
        return self.general.basis(log_time)

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        (coefficients, jacobian, curvature), count = self.general.linearise(theta[: self.first]), len(self._rows)
        return (
            np.concatenate([coefficients, theta[self.first :]]),
            side_by_side(jacobian, np.eye(count)),
            lambda score: side_by_side(curvature(score[:-count]), np.zeros((count, count))),
        )

    def metric(self, moments: Array) -> Array:
        count = len(self._rows)
        own = 0.1 * moments[-count:, -count:]
        own[0, 1:] = own[1:, 0] = 0.0  # A bounded coordinate must not be mixed with others.
        return side_by_side(self.general.metric(moments[:-count, :-count]), own)

    def logits(self, theta: Array, x: Array) -> Array:
        return np.asarray(np.einsum("p,pn->n", theta[self.first :], x[self._rows]))

    def _link(self, H: Array, eta: Array) -> tuple[Array, Array, Array]:
        """g = log ∂G/∂H, and its derivatives by H and η."""
        if self.is_mixture:
            cured = expit(eta + H)
            return -_softplus(eta + H), -cured, -cured
        return np.log(_softplus(-eta)) - H, -np.ones_like(H), -expit(-eta) / _softplus(-eta)

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        rate, integral = (
            one(theta[: self.first], x, log_time) for one in (self.general.hazard, self.general.cumulative)
        )
        g, by_H, by_eta = self._link(integral.unlogged, self.logits(theta, x))
        return Logarithm(
            rate.value + g,
            lambda: np.vstack(
                [rate.gradient() + by_H * integral.unlogged * integral.gradient(), by_eta * x[self._rows]]
            ),
        )

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        integral, eta = self.general.cumulative(theta[: self.first], x, log_time), self.logits(theta, x)
        H = integral.unlogged
        (g, _, by_eta), failure = self._link(H, eta), -np.expm1(-H)
        with np.errstate(all="ignore"):
            if self.is_mixture:
                dead = expit(-eta) * failure
                G = np.where(dead < 0.5, -np.log1p(-dead), _softplus(-eta) - _softplus(-eta - H))
                by_eta = by_eta * np.where(H < 1e-100, 1.0, dead / G)
            else:
                G = _softplus(-eta) * failure
            value = np.where(H < 1e-100, integral.value + g, np.log(G))
        by_log_H = np.exp(g + integral.value - value)
        return Logarithm(
            value,
            lambda: np.vstack([np.where(by_log_H > 0, by_log_H * integral.gradient(), 0.0), by_eta * x[self._rows]]),
        )

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        """At an infinite time, survival is the cure fraction."""
        general, first, finite = self.general, self.first, np.isfinite(log_times)
        basis = np.ones((len(log_times), len(self.slots)))
        basis[:, : len(general.slots)] = general.basis_by_slot(np.where(finite, log_times, 0.0)) * finite[:, None]
        # 0/1 matrices that add up each predictor's slots by column.
        predictor, column, _ = np.array(self.slots).T
        adders = [np.eye(blocks.shape[1])[column] * (predictor == which)[:, None] for which in (Y, C, ETA, S)]
        coefficients = np.hstack([general.coefficients(thetas[:, :first]), thetas[:, first:]])
        y, c, eta, s = ((coefficients[:, None, :] * basis).reshape(-1, len(self.slots)) @ adder for adder in adders)
        c[~np.tile(finite, len(thetas)), 0] = np.inf
        s = np.ascontiguousarray(s[:, 0])
        sums = cure_survival.survival_sums(general.standard, self.is_mixture, blocks, y, c, eta, s, gradient)
        alive, everyone = (
            sums[:, k].reshape(len(thetas), -1) for k in (cure_survival.SURVIVAL, cure_survival.EVERYONE)
        )
        if gradient:
            by_slot = np.outer(sums[:, cure_survival.SHAPE], adders[3][:, 0])
            for k, adder in enumerate(adders[:3]):
                by_slot += sums[:, cure_survival.FIRST_TRIPLE + k :: 3] @ adder.T
            alive = np.vstack([alive, ((by_slot * basis) @ self.linearise(thetas[0])[1]).T])
        return np.array([alive, np.broadcast_to(everyone, alive.shape)])

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        general, table, of_eta = self.general, self.general.table(theta[: self.first]), np.zeros(1 + len(values))
        of_eta[self._rows] = theta[self.first :]
        points = [general.linear(one, values, timeline) for one in (table[Y, :, 0], table[C, :, 0], of_eta)]
        if not table[[Y, C], 1:].any():  # Only η varies, and the hazard falls as that rises.
            return timeline.rank_scores(-points[2], progress)
        (sweep, examples), tau = timeline.sweep_over([*points]), table[Y, 0, 1] * np.log(timeline.times)
        distinct = np.array([one[examples] for one in points])
        return cure_ranks.net_ranks(sweep, general.standard, table[S, 0, 0], self.is_mixture, distinct, tau, progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        eta, target = self.logits(theta, x), np.exp(log_cumulative)
        failure = -np.expm1(-target) / expit(-eta) if self.is_mixture else target / _softplus(-eta)
        cured = failure >= 1
        log_H = np.log(-np.log1p(-np.where(cured, 0.5, failure)))
        return np.where(cured, np.inf, self.general.time_at(theta[: self.first], x, log_H, horizon))
