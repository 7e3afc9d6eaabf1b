"""Royston-Parmar models. With Λ = e^y, the likelihood's y is log H_E and its k is ∂y/∂log t: both are linear in θ.

With cure="nonmixture" every spline levels off at its last knot, as in stpm2 and rstpm2. The cure fraction is then
exp(−exp(γ0 + x'β)).
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Patients, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._hazards.abilities import Caution, Nesting, Optimum, Pilot, Spans, StartingPoints
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.parameters import Columns, Parameter, Point
from fasthaz._hazards.plain import first_crossing
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.slots import Slot, linear_map
from fasthaz._hazards.spline.basis import Knots, backward_cubics, restricted_cubics
from fasthaz._hazards.spline.cautions import negative_hazards
from fasthaz._hazards.spline.knots import Spline, arguments_of, place_knots, varying_terms
from fasthaz._parts import Array, Mask, Parts
from fasthaz_kernels.baselines import weibull
from fasthaz_kernels.coordinates import CoefficientMap
from fasthaz_kernels.predictors import K, Y
from fasthaz_kernels.ranks import spline as spline_ranks
from fasthaz_kernels.ranks.sweep import Progress

_BASELINE = -1  # In place of a design column.


class _Entry(NamedTuple):
    """A parameter adds `factor` times itself to a slot's coefficient."""

    slot: Slot
    parameter: int
    factor: float = 1.0


class SplineHazard(PredictorFamily):
    """θ holds the baseline spline's coefficients, the log hazard ratios, and each time-varying spline's."""

    name = "spline"
    baselines = ("spline",)
    options = Spline
    state = "knots in log time"
    level_predictor = Y

    @classmethod
    def levels_off(cls, arguments: Arguments) -> bool:
        return arguments.cure == "nonmixture"

    @classmethod
    def checked(cls, arguments: AnyArguments) -> AnyArguments:
        spline = Spline() if arguments.baseline == "spline" else arguments.baseline
        has_structure = arguments.structure.upper() not in ("", "PH", "NON-PH")
        if has_structure or arguments.time_formula is not None or arguments.intercept:
            raise DataError(
                "A Spline baseline has its own intercept, and no time part. Leave out structure=, time_formula= "
                "and intercept=, and let effects change with time through its time_varying=."
            )
        if cls.levels_off(arguments) and arguments.cure_formula is not None:
            raise DataError(
                "With a Spline and cure='nonmixture', the cure fraction depends on every term of the formula, so "
                "there is no cure_formula=. Leave it out, and give time_varying= for the survival of the uncured."
            )
        varying_terms(spline, arguments.formula)
        return replace(arguments, baseline=spline, structure="non-PH" if spline.time_varying else "PH")

    @classmethod
    def rewritten(cls, arguments: AnyArguments, rewrite: Callable[[str], str]) -> AnyArguments:
        varying = {rewrite(text): own for text, own in arguments.baseline.time_varying if rewrite(text) != "1"}
        spline = cls.loaded(arguments_of(arguments.baseline) | {"time_varying": varying})
        return cls.checked(replace(arguments, baseline=spline))

    @classmethod
    def learn(cls, arguments: Arguments, design: Design, parts: Parts[Patients]) -> object:
        return place_knots(arguments.baseline, parts, cls.levels_off(arguments))

    @classmethod
    def of(cls, arguments: Arguments, design: Design, columns: Columns) -> Self:
        # Adding 0.0 refuses a damaged file whose knots are text.
        knots, *others = (tuple(knot + 0.0 for knot in own) for own in design.states[cls.state])
        named = design.columns_of("level")
        varying = []
        for terms, own in zip(varying_terms(arguments.baseline, arguments.formula), others, strict=True):
            varying += [(columns.names.index(name), own) for term in terms for name, _ in named[term]]
        level = columns.parts.get("level", [])
        return cls(repr(arguments.baseline), columns, level, knots, varying, cls.levels_off(arguments))

    @classmethod
    def saved(cls, baseline: Spline) -> object:
        """`time_varying` is saved as a list, as its order matters."""
        return {key: list(own.items()) if key == "time_varying" else own for key, own in arguments_of(baseline).items()}

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> object:
        options = {key: own for key, own in saved.items() if key != "time_varying"}
        return Spline(time_varying=dict(saved.get("time_varying", ())), **options)

    def __init__(
        self,
        title: str,
        columns: Columns,
        level: list[int],
        knots: Knots,
        varying: list[tuple[int, Knots]],
        has_plateau: bool = False,
    ) -> None:
        """`varying` gives the design columns that have an effect of their own over time, each with its knots."""
        self.standard = weibull.terms
        self.log_knots = knots
        self.knots: list[float] | None = np.exp(knots).tolist()
        self.varying = varying
        # Such a column's level coefficient is only the constant of its spline in time.
        self.level_holds = dict.fromkeys(columns.names[j] for j, _ in varying)
        self.has_plateau = has_plateau
        self._knot_sets = list(dict.fromkeys([knots, *(own for _, own in varying)]))

        df = len(self._functions(knots))
        parameters = [Parameter("baseline", f"gamma{k}") for k in range(1 + df)]
        entries = [_Entry(Slot(Y), 0), *self._curve(0, knots, 1)]
        # For each parameter: its design column, its number within its spline, and that spline's degrees of freedom.
        places = [(_BASELINE, k, df) for k in range(1 + df)]
        for j in level:
            entries.append(_Entry(Slot(Y, j + 1), len(parameters)))
            parameters.append(Parameter("level", columns.names[j]))
            places.append((j, 0, 1))
        for j, own in varying:
            entries += self._curve(j + 1, own, len(parameters))
            # The baseline has other knots and cannot absorb centre·s_j, so that is put back.
            entries += self._curve(0, own, len(parameters), columns.centre[j] / columns.scale[j])
            df = len(self._functions(own))
            parameters += [Parameter("time_varying", f"{columns.names[j]}:s{k}") for k in range(1, 1 + df)]
            places += [(j, k, df) for k in range(1, 1 + df)]
        super().__init__(title, columns, parameters, {"level": level})
        self.key = tuple(parameters)
        self._places = np.array(places).T

        for position, (j, number, _) in enumerate(places):
            if j != _BASELINE:
                self.to_natural[position, position] = 1 / columns.scale[j]
                self.to_natural[0, position] = 0.0 if number else -columns.centre[j] / columns.scale[j]
        self._slots = sorted({entry.slot for entry in entries})
        self._to_slots = np.zeros((len(self._slots), self.size))
        for slot, position, factor in entries:
            self._to_slots[self._slots.index(slot), position] += factor

    def _functions(self, knots: Knots) -> list[tuple[int, int]]:
        """Return the numbers, among the functions of time, of each of a spline's terms and of its slope."""
        first = 2 + sum(2 * (len(earlier) - 2) for earlier in self._knot_sets[: self._knot_sets.index(knots)])
        cubics = [(first + 2 * k, first + 2 * k + 1) for k in range(len(knots) - 2)]
        return cubics if self.has_plateau else [(1, 0), *cubics]

    def _curve(self, column: int, knots: Knots, first: int, factor: float = 1.0) -> list[_Entry]:
        """Return how one spline's parameters, from `first` on, reach y and k."""
        entries = []
        for position, (term, slope) in enumerate(self._functions(knots), first):
            entries.append(_Entry(Slot(Y, column, term), position, factor))
            entries.append(_Entry(Slot(K, column, slope), position, factor))
        return entries

    def basis(self, log_time: Array) -> list[Array]:
        if self.has_plateau:  # Time stops at the last knot, so that even an infinite time gives finite functions.
            log_time = np.minimum(log_time, self.log_knots[-1])
        cubics = backward_cubics if self.has_plateau else restricted_cubics
        return [log_time, *(function for knots in self._knot_sets for function in cubics(log_time, knots))]

    @property
    def slots(self) -> list[Slot]:
        return self._slots

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        return linear_map(self._to_slots)

    def coefficients(self, thetas: Array) -> Array:
        return thetas @ self._to_slots.T

    def metric(self, moments: Array) -> Array:
        return self._to_slots.T @ moments @ self._to_slots

    # Finding the maximum.

    def _baseline_curve(self, log_times: Array) -> Array:
        """Return the matrix that turns the baseline's coefficients into log H_E at these times."""
        of_baseline = [slot.predictor == Y and slot.column == 0 for slot in self.slots]
        by_parameter = (self.basis_by_slot(log_times) * of_baseline) @ self._to_slots
        return np.asarray(by_parameter[:, self._places[0] == _BASELINE])

    def start(self, crude_rate: float) -> Array:
        """Return a constant hazard; or, with a plateau, one that falls steadily to 0 at the last knot."""
        theta = np.zeros(self.size)
        if not self.has_plateau:
            theta[:2] = np.log(crude_rate), 1.0
            return theta
        # The function of the first interior knot has one sign and one direction throughout.
        at_last = np.count_nonzero(self._places[0] == _BASELINE) - 1
        first_value = self._baseline_curve(np.array(self.log_knots[:1]))[0, at_last]
        theta[0] = np.log(crude_rate) + self.log_knots[-1] - 1.0
        theta[at_last] = (self.log_knots[0] - self.log_knots[-1]) / first_value
        return theta

    def starting_points(self, pilot: Pilot) -> StartingPoints:
        start = self.start(pilot.crude_rate)
        if not pilot.most_enter_late or self.has_plateau:
            return StartingPoints([start])
        column, number, _ = self._places
        of_baseline = column == _BASELINE
        in_weibull = np.where(of_baseline, number <= 1, number == 0)
        weibull = self._keeping(in_weibull)
        fitted = pilot.fit(weibull, [start[in_weibull]], 1e-2)
        starts = [start] if fitted is None else [start, self.embed(weibull, fitted.theta)]

        # Late entrants show little of a constant added to H_E, and each constant suits other shapes.
        like_weibull = starts[-1]
        curve = self._baseline_curve(np.linspace(self.log_knots[0], self.log_knots[-1], 50))
        cumulative = np.exp(curve @ like_weibull[of_baseline])
        for added in (-0.99 * cumulative[0], -0.8 * cumulative[0], cumulative[25], 10 * cumulative[-1]):
            if of_baseline.sum() > 2 and (cumulative + added > 0).all() and np.isfinite(cumulative).all():
                starts.append(like_weibull.copy())
                starts[-1][of_baseline] = np.linalg.lstsq(curve, np.log(cumulative + added), rcond=None)[0]
        return StartingPoints(starts, clear_above=np.inf)

    def _keeping(self, kept: Mask) -> Self:
        """Return the model with the other parameters at 0. It serves the search alone."""
        result = copy.copy(self)
        for name in ("to_natural", "lower", "upper", "coefficient_map"):
            vars(result).pop(name, None)
        result.parameters = [parameter for parameter, keep in zip(self.parameters, kept, strict=True) if keep]
        result.size = len(result.parameters)
        result.key = tuple(result.parameters)
        result._to_slots = self._to_slots[:, kept]
        result._places = self._places[:, kept]
        return result

    def nested_models(self) -> list[Self]:
        """Return the model without a term, with a term's effect constant, or with only every second or third knot."""
        column, number, df = self._places
        of_terms = [np.isin(column, term) for term in self.columns.terms]
        dropped = list(of_terms)
        for spline in [column == _BASELINE, *of_terms]:
            for step in [] if self.has_plateau else range(2, df.max() + 1):
                if not (df[spline] % step).any():
                    dropped.append(spline & (number > 1) & ((number - 1) % step > 0))
            dropped.append(spline & (column != _BASELINE) & (number > 0))
        return [self._keeping(~mask) for mask in dropped if mask.any()]

    def runs_away(self, point: Point, deaths: float) -> bool:
        """Under delayed entry H_E can fall without limit, until it all but cancels the population's hazard at a death.

        The intercept's score is Σ δ·w − Σ ΔH_E, and that less its second derivative is Σ δ·w².
        """
        return bool(point.score[0] > 2 * deaths or point.score[0] - point.hessian[0, 0] > 100 * deaths)

    # Judging and comparing fits.

    def cautions(self, optimum: Optimum) -> list[Caution]:
        """Say where, from the first knot to the end of follow-up, the fitted excess hazard is negative."""
        log_times = np.linspace(self.log_knots[0], max(np.log(optimum.last_time), self.log_knots[-1]), 200)
        chosen = list(dict.fromkeys(j for j, _ in self.varying))
        slopes = self.table(optimum.theta)[K, [0, *(j + 1 for j in chosen)]] @ self.bases(log_times).T
        return negative_hazards(optimum.designed, self.columns, chosen, slopes, np.exp(log_times))

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        if isinstance(other, GeneralHazard):
            has_the_shapes = other.baseline.scale_is_level and not self.has_plateau
        else:
            has_the_shapes = isinstance(other, SplineHazard) and self._has_the_splines_of(other)
        if not has_the_shapes or not spans(other.columns.named(other.used), self.columns.named(self.used), True):
            return None
        is_alike = isinstance(other, SplineHazard) and other.has_plateau == self.has_plateau
        return Nesting(same_meaning=is_alike and other.title == self.title)

    def _has_the_splines_of(self, other: "SplineHazard") -> bool:
        if self.has_plateau and not (other.has_plateau and other.log_knots[-1] == self.log_knots[-1]):
            return False

        def contains(wide: Knots, narrow: Knots) -> bool:
            return bool(wide) and (len(narrow) == 2 or set(narrow) <= set(wide))

        own = {self.columns.names[j]: knots for j, knots in self.varying}
        has_effects = all(contains(own.get(other.columns.names[j], ()), knots) for j, knots in other.varying)
        return has_effects and contains(self.log_knots, other.log_knots)

    # Measures.

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        table = self.table(theta)
        if not table[:, 1:, 1:].any():
            # Where a proportional hazard is negative, it is for everyone, and the order turns over.
            sign = np.sign(self.bases(np.log(timeline.times)) @ table[K, 0])
            return np.asarray(sign * timeline.rank_scores(self.linear(table[Y, :, 0], values, timeline), progress))
        used = [j for j in self.used if table[:, j + 1].any()]
        sweep, examples = timeline.sweep_over([values[j] for j in used])
        rows = [0, *(j + 1 for j in used)]
        columns = self.columns.x(values, examples)[rows].T
        knots = [knot for own in self._knot_sets for knot in own]

        def coefficients(log_times: Array) -> tuple[Array, Array]:
            bases = self.bases(log_times)
            return bases @ table[Y, rows].T, bases @ table[K, rows].T

        return spline_ranks.net_ranks(sweep, columns, coefficients, np.log(timeline.times), knots, progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        y = x.T @ self.table(theta)[Y]
        times = first_crossing(lambda at: np.einsum("nb,nb->n", y, self.bases(at)) - log_cumulative, horizon)
        return np.where(y[:, 0] < log_cumulative, np.inf, times) if self.has_plateau else times
