"""The working coordinates of the general hazard family.

In (log σ, log κ, log α) the likelihood has a long curved ridge. The working coordinates straighten it: the log median
(of a patient with average covariates), the log steepness at the median, and the shape. With y_m the standard median,

    y = y_m + κ·(log t + a − log median)        steepness = κ·λ(y_m)
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from fasthaz._hazards.general.baselines import BASELINES, Baseline
from fasthaz._hazards.parameters import Columns, Parameter
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.slots import Slot
from fasthaz._parts import Array
from fasthaz_kernels import coordinates
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import address_of, at_median
from fasthaz_kernels.coordinates import ABSENT, LOG_ALPHA, SHAPE_POLE, STANDARD_MEDIAN, CoefficientMap
from fasthaz_kernels.predictors import C, K, S, Y

MEDIAN, STEEPNESS = 0, 1  # Their positions in θ.
_Y, _PSI = 0, 3  # The columns of `at_median` that hold y_m and log λ(y_m).


def _shape_coordinate(log_alpha: Array) -> Array:
    """Return v, which is log α near 0, but linear in 1/log α far out, as the likelihood is."""
    return np.asarray(2 * log_alpha / (1 + np.sqrt(1 + (2 * log_alpha / SHAPE_POLE) ** 2)))


class GeneralCoordinates(PredictorFamily):
    """θ holds the baseline's coordinates, the time part's coefficients, any intercept, and the level part's."""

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
        self.baseline = baseline
        self.standard = baseline.terms
        self.structure = structure
        self.tied = [j for j in time if j in tied or structure == "AFT"]
        self.time = [*(j for j in time if j not in self.tied), *self.tied]
        self.level = level
        self.intercept = intercept

        parameters = [Parameter("baseline", name, logged=True) for name in baseline.parameter_names]
        self.shape = len(parameters) - 1 if baseline.log_alpha_range else None
        self.at_time = slice(len(parameters), len(parameters) + len(time))
        self.at_intercept = slice(self.at_time.stop, self.at_time.stop + intercept)
        self.at_level = slice(self.at_intercept.stop, self.at_intercept.stop + len(level))

        shown_as_tied = [] if structure == "AFT" else self.tied
        parameters += [Parameter("tied" if j in shown_as_tied else "time", columns.names[j]) for j in self.time]
        if intercept:
            parameters.append(Parameter("level", "Intercept"))
        parameters += [Parameter("level", columns.names[j]) for j in level]
        if baseline.scale_is_level:
            parts = {"time and level": self.time + level}
        else:
            parts = {"time": self.time, "level": level + shown_as_tied}
        super().__init__(baseline.title, columns, parameters, parts)
        # A pilot fit is on centred columns, where the same parameters make another model.
        self.key = (baseline.name, structure == "AFT", columns.centre.tobytes(), *parameters)

    def _bounds(self, side: int, default: float) -> Array:
        bounds = np.full(self.size, default)
        if self.baseline.log_alpha_range:
            bounds[self.shape] = _shape_coordinate(np.array(self.baseline.log_alpha_range[side]))
        return bounds

    @cached_property
    def lower(self) -> Array:
        return self._bounds(0, -np.inf)

    @cached_property
    def upper(self) -> Array:
        return self._bounds(1, np.inf)

    @cached_property
    def _columns_of_c(self) -> list[int]:
        """The columns of the predictor c = b − a, from which the tied ones cancel."""
        return sorted({*self.time, *self.level} - {*self.tied})

    @cached_property
    def _slopes_of_c(self) -> Array:
        """How θ gives c's coefficient of each standardised column, with shape (columns, parameters)."""
        slopes = np.zeros((len(self.columns.names), self.size))
        for position, j in enumerate(self.level, self.at_level.start):
            slopes[j, position] = 1.0
        for position, j in enumerate(self.time, self.at_time.start):
            slopes[j, position] = 0.0 if j in self.tied else -1.0
        return slopes

    @cached_property
    def from_origin(self) -> Array:
        """Its product with θ is what the covariates add to c, between their origin and their averages."""
        return np.asarray((self.columns.centre / self.columns.scale) @ self._slopes_of_c)

    @cached_property
    def constant(self) -> Array:
        """Its product with θ is c at the average covariates. An intercept's coordinate is that c itself."""
        return np.eye(self.size)[self.at_intercept.start] if self.intercept else self.from_origin

    @cached_property
    def to_natural(self) -> Array:
        matrix = np.eye(self.size)
        time_factors, time_centres = self.columns.to_natural(self.time)
        matrix[self.at_time, self.at_time] = np.diag(time_factors)
        matrix[self.at_level, self.at_level] = np.diag(self.columns.to_natural(self.level)[0])
        matrix[MEDIAN, self.at_time] = time_centres
        matrix[self.at_intercept] -= self.from_origin
        return matrix

    @cached_property
    def slots(self) -> list[Slot]:
        slots = [Slot(Y), Slot(Y, basis=1), *(Slot(Y, j + 1) for j in self.time)]
        if self._columns_of_c or self.intercept:
            slots += [Slot(C), *(Slot(C, j + 1) for j in self._columns_of_c)]
        slots.append(Slot(K))
        return slots if self.shape is None else [*slots, Slot(S)]

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        count = len(self.slots)
        scaled, offset, plain = np.zeros((count, self.size)), np.zeros(count), np.zeros((count, self.size))
        # y = y_m + κ·(−log median + log t + a)
        scaled[0, MEDIAN] = -1.0
        offset[1] = 1.0
        for k in range(len(self.time)):
            scaled[2 + k, self.at_time.start + k] = 1.0
        first_of_c, at_k = 2 + len(self.time), self.slots.index(Slot(K))
        if at_k > first_of_c:
            plain[first_of_c] = self.constant
            plain[first_of_c + 1 : at_k] = self._slopes_of_c[self._columns_of_c]
        offset[at_k] = 1.0  # k = κ

        shape = ABSENT if self.shape is None else self.shape
        transforms = [(STANDARD_MEDIAN, shape, 0)]
        if self.shape is not None:
            transforms.append((LOG_ALPHA, shape, count - 1))
        steepness = STEEPNESS if self.baseline.has_kappa else ABSENT
        return CoefficientMap(scaled, offset, plain, np.array(transforms, np.int64), steepness, shape)

    def changed(
        self,
        baseline: str | None,
        structure: str,
        time: list[int],
        level: list[int],
        intercept: bool,
        columns: Columns | None = None,
    ) -> Self:
        """Return another model of these columns. A hybrid's tied columns stay tied while they are in `time`."""
        tied = [] if self.structure == "AFT" else self.tied
        chosen = BASELINES[baseline] if baseline else self.baseline
        return type(self)(chosen, structure if time else "PH", columns or self.columns, time, level, intercept, tied)

    def without(self, dropped: list[int], parts: tuple[str, ...] = ("time", "level")) -> Self:
        """Return the model without some columns in these parts. A tied column goes only if it leaves both."""
        time, level = self.time, self.level
        if "time" in parts:
            time = [j for j in time if j not in dropped or (j in self.tied and "level" not in parts)]
        if "level" in parts:
            level = [j for j in level if j not in dropped]
        return self.changed(None, self.structure, time, level, self.intercept)

    def embed(self, nested: Self, theta: Array) -> Array:
        result = super().embed(nested, theta)
        if nested.tied or self.tied:
            a = dict(zip(nested.time, theta[nested.at_time], strict=True))
            b = dict(zip(nested.level, theta[nested.at_level], strict=True)) | {j: a[j] for j in nested.tied}
            result[self.at_time] = [a.get(j, 0.0) for j in self.time]
            result[self.at_level] = [b.get(j, 0.0) for j in self.level]
        if self.intercept:
            result[self.at_intercept] = nested.constant @ theta
        if self.baseline.has_kappa and not nested.baseline.has_kappa:
            result[STEEPNESS] = at_median(nested.standard, nested.log_alphas(theta[None]))[0, _PSI]
        if nested.baseline.name == self.baseline.limit:
            result[self.shape] = self.upper[self.shape]
        return result

    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        is_tied = parameter.part == "tied" or (parameter.part == "time" and self.structure == "AFT")
        return ("time", "level") if is_tied else (parameter.part,)

    def basis(self, log_time: Array) -> list[Array]:
        return [log_time]

    def log_alphas(self, thetas: Array) -> Array:
        v = np.zeros(len(thetas)) if self.shape is None else thetas[:, self.shape]
        return np.asarray(v / (1 - (v / SHAPE_POLE) ** 2))

    def start(self, crude_rate: float) -> Array:
        """Return the θ of an exponential distribution, if the baseline nests a Weibull, or else one like it."""
        theta = np.zeros(self.size)
        theta[MEDIAN] = np.log(np.log(2) / crude_rate)
        if self.baseline.has_kappa:
            theta[STEEPNESS] = np.log(np.log(2))
        return theta

    def coefficients(self, thetas: Array) -> Array:
        mapping = self.coefficient_map
        log_alphas = self.log_alphas(thetas)
        median = at_median(self.standard, log_alphas)
        kappa = np.exp(thetas[:, [STEEPNESS]] - median[:, [_PSI]]) if self.baseline.has_kappa else 1.0
        result: Array = kappa * (thetas @ mapping.scaled.T + mapping.offset) + thetas @ mapping.plain.T
        result[:, 0] += median[:, _Y]
        result[:, -1] += log_alphas
        return result

    def natural(self, theta: Array) -> tuple[Array, Array]:
        values, jacobian = self.to_natural @ theta, self.to_natural.copy()
        # With the median's coordinate at 0, the first coefficient is y_m alone.
        at_zero = np.where(np.arange(self.size) == MEDIAN, 0.0, theta)
        at = coordinates.linearise(address_of(self.standard), self.coefficient_map, at_zero)
        y_median, kappa = at.coefficients[0], np.float64(at.kappa)

        values[MEDIAN] -= y_median / kappa  # This is log σ.
        jacobian[MEDIAN] += y_median / kappa * at.log_kappa_gradient
        if self.baseline.has_kappa:
            values[STEEPNESS] = np.log(kappa)
            jacobian[STEEPNESS] = at.log_kappa_gradient
        if self.shape is not None:
            values[self.shape] = at.coefficients[-1]
            jacobian[self.shape] = at.jacobian[-1]
            jacobian[MEDIAN, self.shape] -= at.jacobian[0, self.shape] / kappa
        return values, jacobian

    def working(self, naturals: Array) -> Array:
        values = naturals.copy()
        if self.shape is not None:
            shapes = _shape_coordinate(naturals[:, self.shape])
            values[:, self.shape] = np.clip(shapes, self.lower[self.shape], self.upper[self.shape])
        median = at_median(self.standard, self.log_alphas(values))
        if self.baseline.has_kappa:
            values[:, MEDIAN] += median[:, _Y] * np.exp(-naturals[:, STEEPNESS])
            values[:, STEEPNESS] += median[:, _PSI]
        else:
            values[:, MEDIAN] += median[:, _Y]
        return super().working(values)

    def metric(self, moments: Array) -> Array:
        # Weibull-like baselines say little about a at a fixed c, and any baseline says little about its shape.
        scaled, plain = self.coefficient_map.scaled, self.coefficient_map.plain
        result: Array = 0.3 * (scaled.T @ moments @ scaled) + plain.T @ moments @ plain
        if self.baseline.has_kappa:
            result[STEEPNESS, STEEPNESS] += 1.0
        if self.shape is not None:
            result[self.shape, self.shape] += 0.05
        return result

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        """Bend the draws so that they are normal in the time and the steepness at a quantile within follow-up.

        θ uses the median. Where survival is high the median lies far past the data, and the ridge curves.
        """
        if not self.baseline.has_kappa or not span[1]:
            return draws
        log_time = np.log(0.7 * span[0] + 0.3 * span[1])
        if theta[MEDIAN] <= log_time:
            return draws
        coefficients = self.linearise(theta)[0]
        y = np.array([coefficients[0] + coefficients[1] * log_time])
        terms = standard.evaluate(self.standard, y, self.log_alphas(theta[None])[0])
        log_cumulative = terms[standard.SHIFT] + np.log(terms[standard.CUMULATIVE])

        def at_quantile(rows: Array) -> Array:
            return self._moved(rows, log_cumulative, to_median=False)

        steps = 1e-5 * np.eye(len(theta))
        jacobian = (at_quantile(theta + steps) - at_quantile(theta - steps)) / 2e-5
        return self._moved(at_quantile(theta[None]) + (draws - theta) @ jacobian, log_cumulative, to_median=True)

    def _moved(self, rows: Array, log_cumulative: Array, to_median: bool) -> Array:
        """Change coordinates between the median and the quantile at which log Λ is `log_cumulative`."""
        shapes = self.log_alphas(rows[:1] if self.shape is None else rows)
        median = at_median(self.standard, shapes)
        y = np.array([standard.invert(self.standard, log_cumulative, s) for s in shapes])
        pairs = zip(y, shapes, strict=True)
        terms = np.hstack([standard.evaluate(self.standard, one, s, standard.HAZARD) for one, s in pairs])
        psi = terms[standard.SHIFT] + np.log(terms[standard.HAZARD])

        sign = 1 if to_median else -1
        result = rows.copy()
        result[:, STEEPNESS] += sign * (median[:, _PSI] - psi)
        log_kappa = (result if to_median else rows)[:, STEEPNESS] - median[:, _PSI]
        result[:, MEDIAN] += sign * (median[:, _Y] - y[:, 0]) * np.exp(-log_kappa)
        return result
