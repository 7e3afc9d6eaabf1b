"""A cure fraction π around any hazard. With S its survival, S_E is π + (1 − π)·S, or in a non-mixture π^(1 − S).

Write H for the cumulative hazard of the uncured, and η for the logit of π. Then H_E = G(H, η) and h_E = h·e^g, where
g = log ∂G/∂H.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import expit

from fasthaz._hazards import operations
from fasthaz._hazards.abilities import Caution, LimitingModel, Nesting, Optimum, Pilot, Spans, StartingPoints
from fasthaz._hazards.cure.cautions import cure_cautions
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Logarithm, Parameter, Point
from fasthaz._parts import Array

FARTHEST_LOGIT = 25.0
_FIRST_LOGIT = -0.5
_FEW_CURED = -4.0  # A logit. Much beyond it, the likelihood has no slope to follow.
_NEGLIGIBLE = 1e-100  # A cumulative hazard below which G is H·e^g to the last digit.


def _softplus(z: Array) -> Array:
    return np.asarray(np.logaddexp(0.0, z))


class Cure(Hazard):
    """Its θ is that of the hazard of the uncured, then the coefficients of η on the standardised columns."""

    def __init__(self, uncured: Hazard, kind: str, chosen: list[int]) -> None:
        """`kind` is "mixture" or "nonmixture", and `chosen` numbers the columns of η."""
        columns = uncured.columns
        own = [Parameter("cure", name) for name in ("Intercept", *(columns.names[j] for j in chosen))]
        super().__init__(uncured.title, columns, uncured.parameters + own, uncured.parts | {"cure": chosen})
        self.uncured = uncured
        self.kind = kind
        self.chosen = chosen
        self.is_mixture = kind == "mixture"
        self.is_analytic = uncured.is_analytic
        self.knots = operations.knots(uncured)
        self.jumps = operations.jumps(uncured)
        self.level_holds = operations.level_holds(uncured)
        self.key = (uncured.key, kind, *own)
        self.first = first = uncured.size  # The position of η's intercept in θ.
        self.rows_of_x = [0, *(j + 1 for j in chosen)]

        self.lower[: first + 1] = np.append(uncured.lower, -FARTHEST_LOGIT)
        self.upper[: first + 1] = np.append(uncured.upper, FARTHEST_LOGIT)
        factors, centres = columns.to_natural(chosen)
        self.to_natural[first, first + 1 :] = -centres
        self.to_natural[first + 1 :, first + 1 :] = np.diag(factors)

    def around(self, uncured: Hazard) -> Self:
        """Return the same cure fraction around another hazard."""
        return type(self)(uncured, self.kind, self.chosen)

    # The parameters.

    def natural(self, theta: Array) -> tuple[Array, Array]:
        first = self.first
        values, jacobian = self.to_natural @ theta, self.to_natural.copy()
        values[:first], jacobian[:first, :first] = self.uncured.natural(theta[:first])
        return values, jacobian

    def working(self, naturals: Array) -> Array:
        first = self.first
        logits = np.linalg.solve(self.to_natural[first:, first:], naturals[:, first:].T).T
        return np.hstack([self.uncured.working(naturals[:, :first]), logits])

    def embed(self, nested: Self, theta: Array) -> Array:
        of_uncured = self.uncured.embed(nested.uncured, theta[: nested.first])
        return np.append(of_uncured, super().embed(nested, theta)[self.first :])

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        of_uncured = operations.drawn(self.uncured, theta[: self.first], draws[:, : self.first], span)
        return np.hstack([of_uncured, draws[:, self.first :]])

    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        return operations.acts_in(self.uncured, parameter)

    # The hazard.

    def logits(self, theta: Array, x: Array) -> Array:
        return np.asarray(np.einsum("p,pn->n", theta[self.first :], x[self.rows_of_x]))

    def _log_factor(self, H: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return g, and its derivatives by H and by η."""
        if self.is_mixture:
            cured_if_alive = expit(eta + H)
            return -_softplus(eta + H), -cured_if_alive, -cured_if_alive
        return np.log(_softplus(-eta)) - H, -np.ones_like(H), -expit(-eta) / _softplus(-eta)

    def _of_uncured(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        """Return H. At an infinite time all the uncured have died, whatever their hazard's tail."""
        is_finite = np.isfinite(log_time)
        with np.errstate(all="ignore"):
            logs = self.uncured.cumulative(theta[: self.first], x, np.where(is_finite, log_time, 0.0))
        return logs._replace(value=np.minimum(np.where(is_finite, logs.value, np.inf), 200.0))

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        rate = self.uncured.hazard(theta[: self.first], x, log_time)
        integral = self._of_uncured(theta, x, log_time)
        g, by_H, by_eta = self._log_factor(integral.unlogged, self.logits(theta, x))

        def gradient() -> Array:
            by_uncured = rate.gradient() + by_H * integral.unlogged * integral.gradient()
            return np.vstack([by_uncured, by_eta * x[self.rows_of_x]])

        return Logarithm(rate.value + g, gradient, rate.sign)

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        integral = self._of_uncured(theta, x, log_time)
        H, eta = integral.unlogged, self.logits(theta, x)
        g, _, by_eta = self._log_factor(H, eta)
        failure = -np.expm1(-H)
        with np.errstate(all="ignore"):
            if self.is_mixture:
                dead = expit(-eta) * failure
                G = np.where(dead < 0.5, -np.log1p(-dead), _softplus(-eta) - _softplus(-eta - H))
                by_eta = by_eta * np.where(H < _NEGLIGIBLE, 1.0, dead / G)
            else:
                G = _softplus(-eta) * failure
            value = np.where(H < _NEGLIGIBLE, integral.value + g, np.log(G))
        by_log_H = np.exp(g + integral.value - value)

        def gradient() -> Array:
            with np.errstate(all="ignore"):
                by_uncured = np.where(by_log_H > 0, by_log_H * integral.gradient(), 0.0)
            return np.vstack([by_uncured, by_eta * x[self.rows_of_x]])

        return Logarithm(value, gradient)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        eta, target = self.logits(theta, x), np.exp(log_cumulative)
        failure = -np.expm1(-target) / expit(-eta) if self.is_mixture else target / _softplus(-eta)
        is_cured = failure >= 1
        log_H = np.log(-np.log1p(-np.where(is_cured, 0.5, failure)))
        return np.where(is_cured, np.inf, operations.time_at(self.uncured, theta[: self.first], x, log_H, horizon))

    # Finding the maximum.

    def with_logit(self, theta: Array, logit: float) -> Array:
        """Extend a θ of the uncured by a cure fraction that is the same for everyone."""
        return np.concatenate([theta, [logit], np.zeros(len(self.chosen))])

    def start(self, crude_rate: float) -> Array:
        return self.with_logit(self.uncured.start(crude_rate), _FIRST_LOGIT)

    def starting_points(self, pilot: Pilot) -> StartingPoints:
        with_cure = _PilotWithCure(self, pilot)
        own = operations.starting_points(self.uncured, with_cure)
        first = with_cure.extended(own.first)

        def further(best: Point | None) -> list[Array]:
            return with_cure.extended(own.further(best and with_cure.without_cure(self.uncured, best)))

        if not self.is_mixture:
            return own._replace(first=first, further=further)

        # A mixture contains the model without cure, and must not end below it.
        without_cure = pilot.optima(self.uncured)[:1]
        few_cured = [self.with_logit(optimum.theta, _FEW_CURED) for optimum in without_cure]
        nobody_cured = [self.with_logit(optimum.theta, -FARTHEST_LOGIT) for optimum in without_cure]
        return StartingPoints(
            first,
            lambda best: [*further(best), *few_cured, *nobody_cured],
            max([own.clear_above, *(optimum.value + 20.0 for optimum in without_cure)]),
        )

    def nested_models(self) -> list[Self]:
        result = [self.around(nested) for nested in operations.nested_models(self.uncured)]
        for term in self.columns.terms_in(self.chosen):
            result.append(type(self)(self.uncured, self.kind, [j for j in self.chosen if j not in term]))
        return result

    def tends_to_step(self, theta: Array) -> bool:
        return operations.tends_to_step(self.uncured, theta[: self.first])

    def limiting_model(self) -> LimitingModel | None:
        limit = operations.limiting_model(self.uncured)
        if limit is None:
            return None

        def starts(theta: Array) -> list[Array]:
            return [np.append(start, theta[self.first :]) for start in limit.starts(theta[: self.first])]

        hazard = self.around(limit.hazard)
        return LimitingModel(hazard, limit.parameters, starts, lambda theta: limit.note(theta[: hazard.first]))

    # Judging and comparing fits.

    def cautions(self, optimum: Optimum) -> list[Caution]:
        own = slice(self.first)
        of_uncured = optimum._replace(theta=optimum.theta[own], covariance=optimum.covariance[own, own])
        return operations.cautions(self.uncured, of_uncured) + cure_cautions(self, optimum, self.is_mixture)

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        if isinstance(other, Cure):
            spans_eta = spans(other.columns.named(other.chosen), self.columns.named(self.chosen), True)
            if other.kind != self.kind or not spans_eta:
                return None
            return operations.nesting(self.uncured, other.uncured, spans)
        if not self.is_mixture or self.chosen:  # With nobody cured, coefficients of η would have no meaning to test.
            return None
        within = operations.nesting(self.uncured, other, spans)
        return None if within is None else within._replace(same_meaning=False, at_boundary=True)


class _PilotWithCure:
    """Gives every pilot fit a cure fraction, which the hazard of the uncured never sees."""

    def __init__(self, cure: Cure, pilot: Pilot) -> None:
        self._cure = cure
        self._pilot = pilot
        self.crude_rate = pilot.crude_rate
        self.most_enter_late = pilot.most_enter_late
        self._logits = cure.start(pilot.crude_rate)[cure.first :]
        self._best_loglik = -np.inf

    def extended(self, starts: Sequence[Array]) -> list[Array]:
        """Add the cure coefficients of the best pilot fit so far."""
        return [np.append(start, self._logits) for start in starts]

    def without_cure(self, hazard: Hazard, point: Point) -> Point:
        own = slice(hazard.size)
        if point.value > self._best_loglik:
            self._best_loglik = point.value
            self._logits = np.clip(point.theta[hazard.size :], _FEW_CURED, -_FEW_CURED)
        return Point(point.theta[own], point.value, point.score[own], point.hessian[own, own])

    def fit(self, hazard: Hazard, starts: Sequence[Array], tolerance: float) -> Point | None:
        best = self._pilot.fit(self._cure.around(hazard), self.extended(starts), tolerance)
        return None if best is None else self.without_cure(hazard, best)

    def optima(self, hazard: Hazard) -> list[Point]:
        return [self.without_cure(hazard, point) for point in self._pilot.optima(self._cure.around(hazard))]
