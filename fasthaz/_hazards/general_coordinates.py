"""The general hazard family: h_E(t) = h0(t·e^a)·e^b.

In (log σ, log κ, log α) the likelihood has a long curved ridge. The working coordinates straighten it: the log median
(of a patient with average covariates), the log steepness at the median, and the shape. With y_m the standard median,

    y = y_m + κ·(log t + a − log median)        steepness = κ·λ(y_m)
"""

from typing import Any

import numpy as np

from fasthaz._fitting.form import Columns, Curvature, Form, Parameter, Slot, Spans, by_name
from fasthaz._hazards.baselines import BASELINES, Baseline
from fasthaz._parts import Array
from fasthaz_kernels.baselines.standard import at_median
from fasthaz_kernels.likelihood import C, K, S, Y

STRUCTURES = ("PH", "AH", "AFT", "HH", "GH")
MEDIAN, STEEPNESS = 0, 1
_POLE = 20.0


def log_alpha(v: Any) -> Any:
    """The shape coordinate v is log α near 0, but linear in 1/log α far out, as the likelihood is."""
    return v / (1 - (v / _POLE) ** 2)


def shape_coordinate(s: Any) -> Any:
    return 2 * s / (1 + np.sqrt(1 + (2 * s / _POLE) ** 2))


class GeneralHazard(Form):
    def __init__(
        self, baseline: Baseline, structure: str, columns: Columns, time: list[int], level: list[int], intercept: bool
    ) -> None:
        """`time` and `level` number the columns of a and b. Under AFT, b is a and `level` is empty."""
        self.baseline, self.structure, self.columns, self.intercept = baseline, structure, columns, intercept
        self.time, self.level, self.terms, self.title = time, level, baseline.terms, baseline.title
        names = ["sigma", *["kappa"] * baseline.has_kappa, *["alpha"] * bool(baseline.log_alpha_range)]
        self.parameters = [Parameter("baseline", name, logged=True) for name in names]
        self.parameters += [Parameter("time", columns.names[j]) for j in time]
        self.parameters += [Parameter("level", "Intercept")] * intercept
        self.parameters += [Parameter("level", columns.names[j]) for j in level]
        size, self.first_coefficient = len(self.parameters), len(names)
        self._unbounded(size)
        self.shape = len(names) - 1 if baseline.log_alpha_range else None
        if baseline.log_alpha_range:
            self.lower[self.shape], self.upper[self.shape] = shape_coordinate(np.array(baseline.log_alpha_range))
        self.at_time = np.arange(len(time)) + len(names)
        self.at_level = np.arange(size - len(level), size)
        self.at_intercept = np.arange(intercept) + len(names) + len(time)
        self.used, self.key = sorted({*time, *level}), (baseline.name, structure == "AFT", *self.parameters)
        self._build_maps()

    def _build_maps(self) -> None:
        """The coefficients are κ·(scaled·θ + offset) + plain·θ, but for y_m in the first and log α in the last."""
        identity, size = np.eye(self.size), self.size
        in_c = [] if self.structure == "AFT" else sorted({*self.time, *self.level})
        c = np.zeros((1 + len(self.columns.names), size))
        if in_c:
            c[1 + np.array(self.level, int), self.at_level] += 1
            c[1 + np.array(self.time, int), self.at_time] -= 1
        c[0] = (self.columns.centre / self.columns.scale) @ c[1:]

        self._to_natural = identity.copy()
        for chosen, at in ((self.time, self.at_time), (self.level, self.at_level)):
            self._to_natural[at, at] = self.columns.to_natural(chosen)[0]
        self._to_natural[MEDIAN, self.at_time] = self.columns.to_natural(self.time)[1]
        if self.intercept:  # Its coordinate is c at the average covariates.
            self._to_natural[self.at_intercept] -= c[0]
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

    def parts(self) -> dict[str, list[int]]:
        if self.baseline.scale_is_level:
            return {"time and level": self.time + self.level}
        return {"time": self.time, "level": self.level}

    def changed(
        self,
        baseline: str | None,
        structure: str,
        time: list[int],
        level: list[int],
        intercept: bool,
        columns: Columns | None = None,
    ) -> "GeneralHazard":
        structure = structure if time else "PH"
        chosen = BASELINES[baseline] if baseline else self.baseline
        return GeneralHazard(chosen, structure, columns or self.columns, time, level, intercept)

    def without(self, dropped: list[int], parts: tuple[str, ...] = ("time", "level")) -> "GeneralHazard":
        time, level = (
            [j for j in chosen if j not in dropped or part not in parts]
            for part, chosen in (("time", self.time), ("level", self.level))
        )
        return self.changed(None, self.structure, time, level, self.intercept)

    def limit(self) -> "GeneralHazard | None":
        """The model that this one becomes as α → ∞, where the approach is too slow to follow."""
        name = self.baseline.limit
        return None if name is None else self.changed(name, self.structure, self.time, self.level, self.intercept)

    def simpler(self) -> list["GeneralHazard"]:
        """Models nested in this one, from which all the others can be reached."""
        own, time, level = (self.structure, self.time, self.level, self.intercept), self.time, self.level
        result = [self.without(term) for term in self.columns.terms_in(self.used)]
        if time and level:
            result += [self.without(time, ("time",)), self.without(level, ("level",))]
            if shared := [j for j in time if j in level]:
                result += [
                    self.without(term, (p,)) for term in self.columns.terms_in(shared) for p in ("time", "level")
                ]
                result.append(self.changed(None, "AFT", shared, [], self.intercept))
        if self.intercept:
            result.append(self.changed(None, *own[:3], False))
        # The Weibull is no concern, as every search starts from it.
        result += [self.changed(name, *own) for name in self.baseline.nests if not BASELINES[name].scale_is_level]
        return result

    def embed(self, simpler: "GeneralHazard", theta: Array) -> Array:
        result = super().embed(simpler, theta)
        if simpler.structure == "AFT" != self.structure:
            tied = dict(zip(simpler.time, theta[simpler.at_time], strict=True))
            result[self.at_level] = [tied.get(j, 0.0) for j in self.level]
        result[self.at_intercept] = simpler.constant @ theta
        if self.baseline.has_kappa > simpler.baseline.has_kappa:
            result[STEEPNESS] = at_median(simpler.terms, simpler.log_alphas(theta[None]))[0, 3]
        if simpler.baseline.name == self.baseline.limit:
            result[self.shape] = self.upper[self.shape]
        return result

    def nests(self, other: Any, spans: Spans = by_name) -> bool:
        """Whether `other` is a special case of this model."""
        if not isinstance(other, GeneralHazard) or other.baseline.name not in (
            self.baseline.name,
            *self.baseline.nests,
        ):
            return False
        (time, level), (own_time, own_level) = other._named_parts(), self._named_parts()
        if other.intercept > self.intercept:
            return False
        if other.baseline.scale_is_level:  # There a covariate does the same in either part.
            return spans(time | level, own_time | own_level, True)
        if self.structure == "AFT" and other.structure != "AFT":
            return not time | level
        # σ takes up a constant that is added to both parts, and an intercept any other.
        constant = self.intercept or (other.structure == "AFT" and own_time == own_level)
        return spans(time, own_time, constant) and spans(level, own_level, constant)

    def _named_parts(self) -> tuple[set[str], set[str]]:
        time, level = ({self.columns.names[j] for j in chosen} for chosen in (self.time, self.level))
        return time, time if self.structure == "AFT" else level

    def basis(self, log_time: Array) -> list[Array]:
        return [log_time]

    def log_alphas(self, thetas: Array) -> Array:
        return np.zeros(len(thetas)) if self.shape is None else log_alpha(thetas[:, self.shape])

    def coefficients(self, thetas: Array) -> Array:
        s = self.log_alphas(thetas)
        median = at_median(self.terms, s)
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
        y, dy, d2y, psi, dpsi, d2psi = at_median(self.terms, np.array([s]))[0].tolist()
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
        values, jacobian = self._to_natural @ theta, self._to_natural.copy()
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
            values[:, self.shape] = np.clip(shape_coordinate(naturals[:, self.shape]), *bounds)
        median = at_median(self.terms, self.log_alphas(values))
        values[:, MEDIAN] += median[:, 0] * (np.exp(-naturals[:, STEEPNESS]) if self.baseline.has_kappa else 1.0)
        if self.baseline.has_kappa:
            values[:, STEEPNESS] += median[:, 3]
        return np.asarray(np.linalg.solve(self._to_natural, values.T).T, float)

    def metric(self, moments: Array) -> Array:
        # Weibull-like baselines say little about a at a fixed c, and any baseline says little about its shape.
        result: Array = 0.3 * self._scaled.T @ moments @ self._scaled + self._plain.T @ moments @ self._plain
        if self.baseline.has_kappa:
            result[STEEPNESS, STEEPNESS] += 1.0
        if self.shape is not None:
            result[self.shape, self.shape] += 0.05
        return result
