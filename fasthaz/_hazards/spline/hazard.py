"""Royston-Parmar models. With Λ = e^y, the likelihood's y is log H_E and its k is ∂y/∂log t: both linear in θ."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._hazards.family import Family, Search, Spans
from fasthaz._hazards.parameters import Columns, Coordinates, Parameter, Point
from fasthaz._hazards.plain import first_crossing
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.slots import Curvature, Slot
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.spline.knots import Spline, arguments_of, place_knots, varying_terms
from fasthaz._parts import Array, Mask, Parts
from fasthaz_kernels.baselines import weibull
from fasthaz_kernels.likelihood import K, Y
from fasthaz_kernels.ranks import spline as spline_ranks
from fasthaz_kernels.ranks.sweep import Progress

Knots = tuple[float, ...]


def _restricted_cubics(x: Array, knots: Knots) -> list[Array]:
    """For each interior knot k, (x − k)₊³ − λ·(x − k_min)₊³ with λ = (k_max − k)/(k_max − k_min), then its slope.

    Past k_max each goes on along its tangent, which is what the usual third term does, without the cancellation.
    """
    inside = np.minimum(x, knots[-1])
    beyond, from_first, result = x - inside, np.maximum(inside - knots[0], 0.0), []
    first_square = from_first * from_first
    for knot in knots[1:-1]:
        share, from_knot = (knots[-1] - knot) / (knots[-1] - knots[0]), np.maximum(inside - knot, 0.0)
        square = from_knot * from_knot
        slope = 3 * (square - share * first_square)
        result += [square * from_knot - share * first_square * from_first + beyond * slope, slope]
    return result


class SplineHazard(PredictorFamily):
    name, baselines, options, state = "spline", ("spline",), Spline, "knots in log time"
    level_predictor = Y

    @classmethod
    def checked(cls, specification: Specification) -> Specification:
        spline = Spline() if specification.baseline == "spline" else specification.baseline
        has_structure = specification.structure.upper() not in ("", "PH", "NON-PH")
        if has_structure or specification.time_formula is not None or specification.intercept:
            raise DataError(
                "A Spline baseline has its own intercept, and no time part. Leave out structure=, time_formula= "
                "and intercept=, and let effects change with time through its time_varying=."
            )
        varying_terms(spline, specification.formula)
        return replace(specification, baseline=spline, structure="non-PH" if spline.time_varying else "PH")

    @classmethod
    def rewritten(cls, specification: Specification, rewrite: Callable[[str], str]) -> Specification:
        varying = {rewrite(text): own for text, own in specification.baseline.time_varying if rewrite(text) != "1"}
        spline = cls.loaded(arguments_of(specification.baseline) | {"time_varying": varying})
        return cls.checked(replace(super().rewritten(specification, rewrite), baseline=spline))

    @classmethod
    def learn(cls, specification: Specification, design: Design, parts: Parts[Patients]) -> object:
        return place_knots(specification.baseline, parts)

    @classmethod
    def of(cls, specification: Specification, design: Design, columns: Columns) -> Self:
        knots, *others = (tuple(knot + 0.0 for knot in own) for own in design.states[cls.state])  # Refuses text.
        named, pairs = design.columns_of("level"), varying_terms(specification.baseline, specification.formula)
        varying = [
            (columns.names.index(name), own)
            for terms, own in zip(pairs, others, strict=True)
            for name, _ in (column for term in terms for column in named[term])
        ]
        return cls(repr(specification.baseline), columns, columns.parts.get("level", []), knots, varying)

    @classmethod
    def saved(cls, baseline: Spline) -> object:
        """`time_varying` is a list, as its order matters."""
        return {key: list(own.items()) if key == "time_varying" else own for key, own in arguments_of(baseline).items()}

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> object:
        options = {key: own for key, own in saved.items() if key != "time_varying"}
        return Spline(time_varying=dict(saved.get("time_varying", ())), **options)

    def __init__(
        self, title: str, columns: Columns, level: list[int], knots: Knots, varying: list[tuple[int, Knots]]
    ) -> None:
        """`varying` gives the design columns that have an effect of their own over time, each with its knots."""
        parameters = [Parameter("baseline", f"gamma{k}") for k in range(len(knots))]
        parameters += [Parameter("level", columns.names[j]) for j in level]
        parameters += [
            Parameter("time_varying", f"{columns.names[j]}:s{k}") for j, own in varying for k in range(1, len(own))
        ]
        super().__init__(title, columns, parameters, {"level": level})
        self.log_knots, self.knots, self.varying, self.standard = knots, np.exp(knots).tolist(), varying, weibull.terms
        self._knot_sets = list(dict.fromkeys([knots, *(own for _, own in varying)]))

        entries: list[tuple[Slot, int, float]] = [(Slot(Y), 0, 1.0), *self._curve(0, knots, 1, 1.0)]
        at = len(knots) + np.arange(len(level))
        entries += [(Slot(Y, j + 1), int(k), 1.0) for j, k in zip(level, at, strict=True)]
        self.to_natural[at, at], centres = columns.to_natural(level)
        self.to_natural[0, at], first = -centres, len(knots) + len(level)
        for j, own in varying:
            # The baseline has other knots and cannot absorb centre·s_j, so that is put back.
            entries += self._curve(j + 1, own, first, 1.0)
            entries += self._curve(0, own, first, columns.centre[j] / columns.scale[j])
            self.to_natural[first : first + len(own) - 1] /= columns.scale[j]
            first += len(own) - 1
        self.slots = sorted({slot for slot, _, _ in entries})
        self.to_slots = np.zeros((len(self.slots), self.size))
        for slot, parameter, factor in entries:
            self.to_slots[self.slots.index(slot), parameter] += factor
        self.key = tuple(self.parameters)
        # For each parameter: its design column, or −1; and of its spline, its number and the degrees of freedom.
        places = [(-1, k, len(knots) - 1) for k in range(len(knots))] + [(j, 0, 1) for j in level]
        self.places = np.array(places + [(j, k, len(own) - 1) for j, own in varying for k in range(1, len(own))]).T

    def _curve(self, column: int, knots: Knots, first: int, factor: float) -> list[tuple[Slot, int, float]]:
        """How one spline's parameters, from `first` on, reach y and k."""
        start = 2 + sum(2 * (len(earlier) - 2) for earlier in self._knot_sets[: self._knot_sets.index(knots)])
        bases = [(1, 0), *((start + 2 * k, start + 2 * k + 1) for k in range(len(knots) - 2))]
        return [
            (Slot(which, column, basis), first + k, factor)
            for k, pair in enumerate(bases)
            for which, basis in zip((Y, K), pair, strict=True)
        ]

    def basis(self, log_time: Array) -> list[Array]:
        return [log_time, *(one for knots in self._knot_sets for one in _restricted_cubics(log_time, knots))]

    def nests(self, other: Family, spans: Spans) -> bool:
        names = self.columns.named(self.used)
        if not isinstance(other, SplineHazard):
            return other.weibull_columns is not None and spans(other.weibull_columns, names, True)
        own = {self.columns.names[j]: knots for j, knots in self.varying}

        def bends_like(wide: Knots, narrow: Knots) -> bool:
            return bool(wide) and (len(narrow) == 2 or set(narrow) <= set(wide))

        effects = all(bends_like(own.get(other.columns.names[j], ()), knots) for j, knots in other.varying)
        spanned = spans(other.columns.named(other.used), names, True)
        return effects and bends_like(self.log_knots, other.log_knots) and spanned

    def _keeping(self, kept: Mask) -> Self:
        """With the other parameters at 0. It serves the search alone."""
        result = copy.copy(self)
        Coordinates.__init__(result, [parameter for parameter, keep in zip(self.parameters, kept, strict=True) if keep])
        result.to_slots, result.places = self.to_slots[:, kept], self.places[:, kept]
        result.key = tuple(result.parameters)
        return result

    def simpler(self) -> list[Self]:
        """Without a term; with a term's effect constant; and with every second, third or later knot of a spline."""
        column, number, df = self.places
        dropped = [np.isin(column, term) for term in self.columns.terms]
        for spline in [column == -1, *dropped]:
            thinned = [
                (number > 1) & ((number - 1) % step > 0)
                for step in range(2, df.max() + 1)
                if not (df[spline] % step).any()
            ]
            dropped += [spline & some for some in (*thinned, (column >= 0) & (number > 0))]
        return [self._keeping(~mask) for mask in dropped if mask.any()]

    def start(self, crude_rate: float) -> Array:
        return np.array([np.log(crude_rate), 1.0, *np.zeros(self.size - 2)])

    def search(self, search: Search) -> tuple[list[Point], bool]:
        if not search.late_entry:
            return super().search(search)
        start, modes = self.start(search.crude_rate), search.modes
        column, number, _ = self.places
        straight = number <= (column == -1)
        weibull = self._keeping(straight)
        starts = [start, *(self.embed(weibull, mode.theta) for mode in modes(weibull, [start[straight]], 1e-2, ()))]
        # Late entrants show little of a constant added to H_E, and each constant suits other shapes.
        log_times, curve = np.linspace(self.log_knots[0], self.log_knots[-1], 50), column == -1
        basis = (self.basis_by_slot(log_times) * [slot[:2] == (Y, 0) for slot in self.slots] @ self.to_slots)[:, curve]
        cumulative, weibull_start = np.exp(basis @ starts[-1][curve]), starts[-1]
        for added in (-0.99 * cumulative[0], -0.8 * cumulative[0], cumulative[25], 10 * cumulative[-1]):
            if curve.sum() > 2 and (cumulative + added > 0).all() and np.isfinite(cumulative).all():
                starts.append(weibull_start.copy())
                starts[-1][curve] = np.linalg.lstsq(basis, np.log(cumulative + added), rcond=None)[0]
        return modes(self, starts, 1e-2, ()), False

    def runs_away(self, point: Point, deaths: float) -> bool:
        """Under delayed entry H_E can fall without limit, until it all but cancels the population's hazard at a death.

        The intercept's score is Σ δ·w − Σ ΔH_E, and that less its second derivative is Σ δ·w².
        """
        return bool(point.score[0] > 2 * deaths or point.score[0] - point.hessian[0, 0] > 100 * deaths)

    def coefficients(self, thetas: Array) -> Array:
        return thetas @ self.to_slots.T

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        return self.to_slots @ theta, self.to_slots, lambda _: np.zeros((self.size, self.size))

    def metric(self, moments: Array) -> Array:
        return self.to_slots.T @ moments @ self.to_slots

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        table = self.table(theta)
        if not table[:, 1:, 1:].any():
            # Where a proportional hazard is negative, it is for everyone, and the order turns over.
            sign = np.sign(self.bases(np.log(timeline.times)) @ table[K, 0])
            return np.asarray(sign * timeline.rank_scores(self.linear(table[Y, :, 0], values, timeline), progress))
        used = [j for j in self.used if table[:, j + 1].any()]
        (sweep, examples), rows = timeline.sweep_over([values[j] for j in used]), [0, *(j + 1 for j in used)]
        columns, knots = self.columns.x(values, examples)[rows].T, [knot for own in self._knot_sets for knot in own]

        def coefficients(log_times: Array) -> tuple[Array, Array]:
            bases = self.bases(log_times)
            return bases @ table[Y, rows].T, bases @ table[K, rows].T

        return spline_ranks.net_ranks(sweep, columns, coefficients, np.log(timeline.times), knots, progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        y = x.T @ self.table(theta)[Y]
        return first_crossing(lambda at: np.einsum("nb,nb->n", y, self.bases(at)) - log_cumulative, horizon)

    def impossibilities(self, theta: Array, designed: Parts[Designed], last_time: float) -> list[str]:
        """Where, from the first knot to the end of follow-up, the fitted excess hazard is negative."""
        log_times = np.linspace(self.log_knots[0], max(np.log(last_time), self.log_knots[-1]), 200)
        chosen = list(dict.fromkeys(j for j, _ in self.varying))
        slopes = self.table(theta)[K, [0, *(j + 1 for j in chosen)]] @ self.bases(log_times).T
        found = [piece for piece in designed.gather(_negative_slopes, self.columns, chosen, slopes) if piece[0]]
        if not found:
            return []
        times = np.exp(log_times[np.any([piece[1] for piece in found], axis=0)])
        least, most = np.min([piece[2] for piece in found], axis=0), np.max([piece[3] for piece in found], axis=0)
        ranges = [
            f"{self.columns.names[j]} {f'from {a:.4g} to' if a < b else 'of'} {b:.4g}"
            for j, a, b in zip(chosen, least, most, strict=True)
        ]
        who = f"{sum(piece[0] for piece in found):,} rows, with {', '.join(ranges)}" if chosen else "every patient"
        return [
            f"The fitted excess hazard is negative at times from {times[0]:.3g} to {times[-1]:.3g} for {who}, so net "
            "survival rises there. Use fewer degrees of freedom, or check the life table."
        ]


def _negative_slopes(
    designed: Designed, columns: Columns, chosen: list[int], slopes: Array
) -> tuple[int, Mask, Array, Array]:
    """The rows in which k is ever negative: their count, the times, and the least and most of their columns."""
    size = len(designed[0])
    values = np.array([designed[1][j] for j in chosen], float).reshape(len(chosen), size)
    x = (values - columns.centre[chosen, None]) / columns.scale[chosen, None]
    rows, times = np.zeros(size, bool), np.zeros(slopes.shape[1], bool)
    if size:
        ends = slopes[1:] * x.min(axis=1)[:, None], slopes[1:] * x.max(axis=1)[:, None]
        floor = slopes[0] + np.minimum(*ends).sum(axis=0)
        for k in np.flatnonzero(floor < 0):
            negative = np.einsum("j,jn->n", slopes[1:, k], x) < -slopes[0, k]
            rows, times[k] = rows | negative, negative.any()
    theirs = values[:, rows]
    return int(rows.sum()), times, theirs.min(axis=1, initial=np.inf), theirs.max(axis=1, initial=-np.inf)
