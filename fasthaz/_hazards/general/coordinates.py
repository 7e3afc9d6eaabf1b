"""The coordinates of the general hazard family.

In (log σ, log κ, log α) the likelihood has a long curved ridge. The working coordinates straighten it: the log median
(of a patient with average covariates), the log steepness at the median, and the shape. With y_m the standard median,

    y = y_m + κ·(log t + a − log median)        steepness = κ·λ(y_m)
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fasthaz._hazards.general.baselines import BASELINES, Baseline
from fasthaz._hazards.parameters import Columns, Parameter
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.slots import Curvature, Slot
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import at_median
from fasthaz_kernels.likelihood import C, K, S, Y

MEDIAN, STEEPNESS = 0, 1
_POLE = 20.0


def _shape_coordinate(log_alpha: Array) -> Array:
    """v is log α near 0, but linear in 1/log α far out, as the likelihood is."""
    return np.asarray(2 * log_alpha / (1 + np.sqrt(1 + (2 * log_alpha / _POLE) ** 2)))


class GeneralCoordinates(PredictorFamily):
    def __init__(
        self,
        baseline: Baseline,
        structure: str,
        columns: Columns,
        time: list[int],
        level: list[int],
        intercept: bool,
        tied: Sequence[int] = (),
    ) -> None:
        """`time` and `level` number the columns that have a coefficient in a and in b.

        Those of `time` that are `tied` have the same one in b, and are not in `level`. Under AFT all are tied.
        """
        self.tied = [j for j in time if j in tied or structure == "AFT"]
        time = [*(j for j in time if j not in self.tied), *self.tied]
        names = ["sigma", *["kappa"] * baseline.has_kappa, *["alpha"] * bool(baseline.log_alpha_range)]
        parameters = [Parameter("baseline", name, logged=True) for name in names]
        apart = [] if structure == "AFT" else self.tied
        parameters += [Parameter("tied" if j in apart else "time", columns.names[j]) for j in time]
        parameters += [Parameter("level", "Intercept")] * intercept
        parameters += [Parameter("level", columns.names[j]) for j in level]
        parts = {"time and level": time + level} if baseline.scale_is_level else {"time": time, "level": level + apart}
        super().__init__(baseline.title, columns, parameters, parts)
        self.baseline, self.standard, self.structure = baseline, baseline.terms, structure
        self.time, self.level, self.intercept = time, level, intercept
        self.shape = len(names) - 1 if baseline.log_alpha_range else None
        if baseline.log_alpha_range:
            self.lower[self.shape], self.upper[self.shape] = _shape_coordinate(np.array(baseline.log_alpha_range))
        self.at_time = np.arange(len(time)) + len(names)
        self.at_level = np.arange(self.size - len(level), self.size)
        self.at_intercept = np.arange(intercept) + len(names) + len(time)
        self.key = (baseline.name, structure == "AFT", *parameters)
        self.weibull_columns = columns.named(self.used) if baseline.scale_is_level else None
        self.weibull_at = self.shape if "weibull" in baseline.nests else None
        self.needs_shape = intercept or bool(set(time) & set(level))
        self._build_maps()

    def _build_maps(self) -> None:
        """The coefficients are κ·(scaled·θ + offset) + plain·θ, but for y_m in the first and log α in the last."""
        identity, size = np.eye(self.size), self.size
        in_c = sorted({*self.time, *self.level} - {*self.tied})
        c = np.zeros((1 + len(self.columns.names), size))
        if in_c:
            c[1 + np.array(self.level, int), self.at_level] += 1
            c[1 + np.array(self.time, int), self.at_time] -= [j not in self.tied for j in self.time]
        c[0] = (self.columns.centre / self.columns.scale) @ c[1:]

        for chosen, at in ((self.time, self.at_time), (self.level, self.at_level)):
            self.to_natural[at, at] = self.columns.to_natural(chosen)[0]
        self.to_natural[MEDIAN, self.at_time] = self.columns.to_natural(self.time)[1]
        if self.intercept:  # Its coordinate is c at the average covariates.
            self.to_natural[self.at_intercept] -= c[0]
            c[0] = identity[self.at_intercept]
        self.constant = c[0]  # Its product with θ is c at the average covariates.

        c_columns = [0, *(j + 1 for j in in_c)] if in_c or self.intercept else []
        self.slots = [Slot(Y), Slot(Y, basis=1), *(Slot(Y, j + 1) for j in self.time)]
        in_y = len(self.slots)
        self.slots += [*(Slot(C, j) for j in c_columns), Slot(K), *[Slot(S)] * (self.shape is not None)]
        self._scaled, self._plain = np.zeros((2, len(self.slots), size))
        self._scaled[0, MEDIAN], self._scaled[2:in_y] = -1, identity[self.at_time]
        self._plain[in_y : in_y + len(c_columns)] = c[c_columns]
        self._offset = np.zeros(len(self.slots))
        self._offset[[1, in_y + len(c_columns)]] = 1

    def changed(
        self,
        baseline: str | None,
        structure: str,
        time: list[int],
        level: list[int],
        intercept: bool,
        columns: Columns | None = None,
    ) -> Self:
        """A hybrid's tied columns stay so while they are in `time`."""
        structure, tied = structure if time else "PH", [] if self.structure == "AFT" else self.tied
        chosen = BASELINES[baseline] if baseline else self.baseline
        return type(self)(chosen, structure, columns or self.columns, time, level, intercept, tied)

    def without(self, dropped: list[int], parts: tuple[str, ...] = ("time", "level")) -> Self:
        """A tied column goes only if it leaves both parts."""
        time = [j for j in self.time if j not in dropped or "time" not in parts or (j in self.tied and len(parts) < 2)]
        level = [j for j in self.level if j not in dropped or "level" not in parts]
        return self.changed(None, self.structure, time, level, self.intercept)

    def embed(self, simpler: Self, theta: Array) -> Array:
        result = super().embed(simpler, theta)
        if simpler.tied or self.tied:
            a = dict(zip(simpler.time, theta[simpler.at_time], strict=True))
            b = dict(zip(simpler.level, theta[simpler.at_level], strict=True)) | {j: a[j] for j in simpler.tied}
            result[self.at_time] = [a.get(j, 0.0) for j in self.time]
            result[self.at_level] = [b.get(j, 0.0) for j in self.level]
        result[self.at_intercept] = simpler.constant @ theta
        if self.baseline.has_kappa > simpler.baseline.has_kappa:
            result[STEEPNESS] = at_median(simpler.standard, simpler.log_alphas(theta[None]))[0, 3]
        if simpler.baseline.name == self.baseline.limit:
            result[self.shape] = self.upper[self.shape]
        return result

    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        is_tied = parameter.part == "tied" or (parameter.part == "time" and self.structure == "AFT")
        return ("time", "level") if is_tied else (parameter.part,)

    def basis(self, log_time: Array) -> list[Array]:
        return [log_time]

    def log_alphas(self, thetas: Array) -> Array:
        v = np.zeros(len(thetas)) if self.shape is None else thetas[:, self.shape]
        return np.asarray(v / (1 - (v / _POLE) ** 2))

    def start(self, crude_rate: float) -> Array:
        """An exponential distribution, where the baseline nests a Weibull."""
        theta = np.zeros(self.size)
        theta[: 1 + self.baseline.has_kappa] = np.log(
            np.log(2) / np.array([crude_rate, 1])[: 1 + self.baseline.has_kappa]
        )
        return theta

    def coefficients(self, thetas: Array) -> Array:
        s = self.log_alphas(thetas)
        median = at_median(self.standard, s)
        kappa = np.exp(thetas[:, [STEEPNESS]] - median[:, [3]]) if self.baseline.has_kappa else 1.0
        result: Array = kappa * (thetas @ self._scaled.T + self._offset) + thetas @ self._plain.T
        result[:, 0] += median[:, 0]
        result[:, -1] += s
        return result

    def _anchor(self, theta: Array) -> tuple[tuple[float, ...], tuple[float, ...], float, Array, float]:
        """log α and y_m, each with two derivatives in v; then log κ, its gradient, and its second derivative in v."""
        s = ds = d2s = 0.0
        if self.shape is not None:
            v = float(theta[self.shape])
            u = (v / _POLE) ** 2
            s, ds, d2s = v / (1 - u), (1 + u) / (1 - u) ** 2, 2 * v * (3 + u) / (_POLE**2 * (1 - u) ** 3)
        y, dy, d2y, psi, dpsi, d2psi = at_median(self.standard, np.array([s]))[0].tolist()
        log_kappa, gradient, second = 0.0, np.zeros(self.size), 0.0
        if self.baseline.has_kappa:
            log_kappa, gradient[STEEPNESS] = theta[STEEPNESS] - psi, 1.0
            if self.shape is not None:
                gradient[self.shape], second = -dpsi * ds, -d2psi * ds**2 - dpsi * d2s
        return (s, ds, d2s), (y, dy * ds, d2y * ds**2 + dy * d2s), log_kappa, gradient, second

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        s, y, log_kappa, d_log_kappa, d2_log_kappa = self._anchor(theta)
        kappa = np.exp(log_kappa)
        scaled = kappa * self._scaled
        product = scaled @ theta + kappa * self._offset
        coefficients = product + self._plain @ theta
        jacobian = scaled + product[:, None] * d_log_kappa + self._plain
        coefficients[0] += y[0]
        if self.shape is not None:
            coefficients[-1] = s[0]
            jacobian[0, self.shape] += y[1]
            jacobian[-1, self.shape] = s[1]

        def curvature(score: Array) -> Array:
            along = score @ product
            half = (score @ scaled + 0.5 * along * d_log_kappa)[:, None] * d_log_kappa
            result: Array = half + half.T
            if self.shape is not None:
                result[self.shape, self.shape] += along * d2_log_kappa + score[0] * y[2] + score[-1] * s[2]
            return result

        return coefficients, jacobian, curvature

    def natural(self, theta: Array) -> tuple[Array, Array]:
        s, y, log_kappa, d_log_kappa, _ = self._anchor(theta)
        values, jacobian = self.to_natural @ theta, self.to_natural.copy()
        kappa = np.exp(log_kappa)
        values[MEDIAN] -= y[0] / kappa  # log σ
        jacobian[MEDIAN] += y[0] / kappa * d_log_kappa
        if self.baseline.has_kappa:
            values[STEEPNESS], jacobian[STEEPNESS] = log_kappa, d_log_kappa
        if self.shape is not None:
            values[self.shape], jacobian[self.shape, self.shape] = s[:2]
            jacobian[MEDIAN, self.shape] -= y[1] / kappa
        return values, jacobian

    def working(self, naturals: Array) -> Array:
        values = naturals.copy()
        if self.shape is not None:
            bounds = self.lower[self.shape], self.upper[self.shape]
            values[:, self.shape] = np.clip(_shape_coordinate(naturals[:, self.shape]), *bounds)
        median = at_median(self.standard, self.log_alphas(values))
        values[:, MEDIAN] += median[:, 0] * (np.exp(-naturals[:, STEEPNESS]) if self.baseline.has_kappa else 1.0)
        if self.baseline.has_kappa:
            values[:, STEEPNESS] += median[:, 3]
        return super().working(values)

    def metric(self, moments: Array) -> Array:
        # Weibull-like baselines say little about a at a fixed c, and any baseline says little about its shape.
        result: Array = 0.3 * self._scaled.T @ moments @ self._scaled + self._plain.T @ moments @ self._plain
        if self.baseline.has_kappa:
            result[STEEPNESS, STEEPNESS] += 1.0
        if self.shape is not None:
            result[self.shape, self.shape] += 0.05
        return result

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        """Bent so that they are normal in the time and steepness at a quantile within follow-up.

        θ uses the median. Where survival is high that lies far past the data, and the ridge curves.
        """
        if not self.baseline.has_kappa or not span[1] or theta[MEDIAN] <= (anchor := np.log(np.dot(span, [0.7, 0.3]))):
            return draws
        coefficients, s = self.linearise(theta)[0], self.log_alphas(theta[None])[0]
        at = standard.evaluate(self.standard, np.array([coefficients[0] + coefficients[1] * anchor]), s)
        level = at[standard.SHIFT] + np.log(at[standard.CUMULATIVE])

        def shift(rows: Array, sign: int) -> Array:
            """To the quantile's coordinates (−1), or back (1)."""
            shapes, result = self.log_alphas(rows[:1] if self.shape is None else rows), rows.copy()
            y = np.array([standard.invert(self.standard, level, s) for s in shapes])
            median = at_median(self.standard, shapes)
            pairs = zip(y, shapes, strict=True)
            terms = np.hstack([standard.evaluate(self.standard, one, s, standard.HAZARD) for one, s in pairs])
            result[:, STEEPNESS] += sign * (median[:, 3] - terms[standard.SHIFT] - np.log(terms[standard.HAZARD]))
            per_kappa = np.exp(median[:, 3] - (result if sign > 0 else rows)[:, STEEPNESS])
            result[:, MEDIAN] += sign * (median[:, 0] - y[:, 0]) * per_kappa
            return result

        steps = 1e-5 * np.eye(len(theta))
        jacobian = (shift(theta + steps, -1) - shift(theta - steps, -1)) / 2e-5
        return shift(shift(theta[None], -1) + (draws - theta) @ jacobian, 1)
