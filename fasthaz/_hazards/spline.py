"""Royston-Parmar models. With Λ = e^y, the likelihood's y is log H_E and its k is ∂y/∂log t: both linear in θ."""

import copy
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._fitting.form import Columns, Curvature, Form, Modes, Parameter, Point, Slot, Spans, by_name
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels.baselines import weibull
from fasthaz_kernels.likelihood import K, Y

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


class SplineHazard(Form):
    shape = None

    def __init__(
        self, title: str, columns: Columns, level: list[int], knots: Knots, varying: list[tuple[int, Knots]]
    ) -> None:
        """`varying` gives the design columns that have an effect of their own over time, each with its knots."""
        self.title, self.columns, self.level, self.knots, self.varying = title, columns, level, knots, varying
        self.terms = weibull.terms
        self._knot_sets = list(dict.fromkeys([knots, *(own for _, own in varying)]))
        self.parameters = [Parameter("baseline", f"gamma{k}") for k in range(len(knots))]
        self.parameters += [Parameter("level", columns.names[j]) for j in level]
        self.parameters += [
            Parameter("time_varying", f"{columns.names[j]}:s{k}") for j, own in varying for k in range(1, len(own))
        ]
        self._unbounded(len(self.parameters))

        entries: list[tuple[Slot, int, float]] = [(Slot(Y), 0, 1.0), *self._curve(0, knots, 1, 1.0)]
        self._to_natural, at = np.eye(self.size), len(knots) + np.arange(len(level))
        entries += [(Slot(Y, j + 1), int(k), 1.0) for j, k in zip(level, at, strict=True)]
        self._to_natural[at, at], centres = columns.to_natural(level)
        self._to_natural[0, at], first = -centres, len(knots) + len(level)
        for j, own in varying:
            # The baseline has other knots and cannot absorb centre·s_j, so that is put back.
            entries += self._curve(j + 1, own, first, 1.0) + self._curve(
                0, own, first, columns.centre[j] / columns.scale[j]
            )
            self._to_natural[first : first + len(own) - 1] /= columns.scale[j]
            first += len(own) - 1
        self.slots = sorted({slot for slot, _, _ in entries})
        self._map = np.zeros((len(self.slots), self.size))
        for slot, parameter, factor in entries:
            self._map[self.slots.index(slot), parameter] += factor
        self.key = tuple(self.parameters)
        # For each parameter: its design column, or −1; and of its spline, its number and the degrees of freedom.
        self._places = np.array(
            [
                *((-1, k, len(knots) - 1) for k in range(len(knots))),
                *((j, 0, 1) for j in level),
                *((j, k, len(own) - 1) for j, own in varying for k in range(1, len(own))),
            ]
        ).T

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

    def parts(self) -> dict[str, list[int]]:
        return {"level": self.level}

    def nests(self, other: Any, spans: Spans = by_name) -> bool:
        """Whether `other` is a special case of this model."""
        names = {self.columns.names[j] for j in self.level}
        if isinstance(other, GeneralHazard):
            return other.baseline.scale_is_level and spans(
                {other.columns.names[j] for j in other.time + other.level}, names, True
            )
        own = {self.columns.names[j]: knots for j, knots in self.varying}

        def bends_like(wide: Knots, narrow: Knots) -> bool:
            return bool(wide) and (len(narrow) == 2 or set(narrow) <= set(wide))

        effects = all(bends_like(own.get(other.columns.names[j], ()), knots) for j, knots in other.varying)
        return (
            effects
            and bends_like(self.knots, other.knots)
            and spans({other.columns.names[j] for j in other.level}, names, True)
        )

    def _keeping(self, kept: Any) -> "SplineHazard":
        """With the other parameters at 0. It serves the search alone."""
        result = copy.copy(self)
        result.parameters = [parameter for parameter, keep in zip(self.parameters, kept, strict=True) if keep]
        result._map, result._places, result.key = self._map[:, kept], self._places[:, kept], tuple(result.parameters)
        result._unbounded(len(result.parameters))
        return result

    def limit(self) -> None:
        return None

    def simpler(self) -> list["SplineHazard"]:
        """Without a term; with a term's effect constant; and with every second, third or later knot of a spline."""
        column, number, df = self._places
        dropped = [np.isin(column, term) for term in self.columns.terms]
        for spline in [column == -1, *dropped]:
            thinned = [
                (number > 1) & ((number - 1) % step > 0)
                for step in range(2, df.max() + 1)
                if not (df[spline] % step).any()
            ]
            dropped += [spline & some for some in (*thinned, (column >= 0) & (number > 0))]
        return [self._keeping(~mask) for mask in dropped if mask.any()]

    def search(self, modes: Modes, crude_rate: float, late_entry: bool) -> tuple[list[Point], bool]:
        """The modes, and whether the data are decisive."""
        start = np.array([np.log(crude_rate), 1.0, *np.zeros(self.size - 2)])
        if not late_entry:
            return modes(self, [start], 1e-2, ()), True
        column, number, _ = self._places
        straight = number <= (column == -1)
        weibull = self._keeping(straight)
        starts = [start, *(self.embed(weibull, mode.theta) for mode in modes(weibull, [start[straight]], 1e-2, ()))]
        # Late entrants show little of a constant added to H_E, and each constant suits other shapes.
        log_times, curve = np.linspace(self.knots[0], self.knots[-1], 50), column == -1
        bases = [np.ones(50), *self.basis(log_times)]
        by_slot = [bases[slot.basis] * (slot[:2] == (Y, 0)) for slot in self.slots]
        basis = (np.array(by_slot).T @ self._map)[:, curve]
        cumulative, weibull_start = np.exp(basis @ starts[-1][curve]), starts[-1]
        for added in (-0.99 * cumulative[0], -0.8 * cumulative[0], cumulative[25], 10 * cumulative[-1]):
            if curve.sum() > 2 and (cumulative + added > 0).all() and np.isfinite(cumulative).all():
                starts.append(weibull_start.copy())
                starts[-1][curve] = np.linalg.lstsq(basis, np.log(cumulative + added), rcond=None)[0]
        return modes(self, starts, 1e-2, ()), False

    def coefficients(self, thetas: Array) -> Array:
        return thetas @ self._map.T

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        return self._map @ theta, self._map, lambda _: np.zeros((self.size, self.size))

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return self._to_natural @ theta, self._to_natural

    def working(self, naturals: Array) -> Array:
        return np.asarray(np.linalg.solve(self._to_natural, naturals.T).T, float)

    def metric(self, moments: Array) -> Array:
        return self._map.T @ moments @ self._map

    def negative_hazard_notes(self, theta: Array, designed: Parts[Designed], last_time: float) -> list[str]:
        """Where, from the first knot to the end of follow-up, the fitted excess hazard is negative."""
        log_times = np.linspace(self.knots[0], max(np.log(last_time), self.knots[-1]), 200)
        chosen = list(dict.fromkeys(j for j, _ in self.varying))
        bases, slopes = [np.ones(200), *self.basis(log_times)], np.zeros((1 + len(chosen), 200))
        for slot, coefficient in zip(self.slots, self._map @ theta, strict=True):
            if slot.predictor == K:
                slopes[slot.column and 1 + chosen.index(slot.column - 1)] += coefficient * bases[slot.basis]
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
) -> tuple[int, Any, Any, Any]:
    """The rows in which k is ever negative: their count, the times, and the least and most of their columns."""
    size = len(designed[0])
    values = np.array([designed[1][j] for j in chosen], float).reshape(len(chosen), size)
    x = (values - columns.centre[chosen, None]) / columns.scale[chosen, None]
    rows, times = np.zeros(size, bool), np.zeros(slopes.shape[1], bool)
    if size:
        floor = slopes[0] + np.minimum(slopes[1:] * x.min(axis=1)[:, None], slopes[1:] * x.max(axis=1)[:, None]).sum(
            axis=0
        )
        for k in np.flatnonzero(floor < 0):
            negative = np.einsum("j,jn->n", slopes[1:, k], x) < -slopes[0, k]
            rows, times[k] = rows | negative, negative.any()
    return (
        int(rows.sum()),
        times,
        values[:, rows].min(axis=1, initial=np.inf),
        values[:, rows].max(axis=1, initial=-np.inf),
    )
