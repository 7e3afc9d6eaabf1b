"""What a smooth model takes from the patients before a fit: its knots, its terms' scales, and which shapes it tries."""

from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, variables_of, written
from fasthaz._hazards.smooth_basis import TimeAxis
from fasthaz._hazards.smooth_knots import covariate_knots, time_axis
from fasthaz._hazards.smooth_options import Flexibility, Smooth, named_terms
from fasthaz._parts import Array, Parts, Sample, batches

MOST_PARAMETERS = 1000
_AUTOMATIC_DF, _MOST_ADDED, _MOST_IN_A_SHAPE = 5, 260, 72
# From the richest down: the functions of time and the curves that a time-varying effect may use, then the curves and
# the functions of time that an interaction may. The automatic model is the first that is small enough.
_RICHNESS = ((7, 3, 2, 4), (6, 2, 2, 2), (5, 2, 1, 0), (4, 1, 0, 0), (3, 0, 0, 0), (4, 1, -1, 0), (2, 0, -1, 0))


class Shape(NamedTuple):
    """The products of some terms' columns, and of their first few curves, with the first few functions of time."""

    terms: tuple[int, ...]
    curves: int
    times: int  # With 0, it is constant in time.


@dataclass(frozen=True)
class Layout:
    axis: TimeAxis
    means: Array  # Of the formula's columns.
    mixing: Array  # From the centred columns to those that are penalised alike, each term's in its own places.
    limits: Array  # Of shape (2, columns). Beyond them only the proportional, straight part of an effect goes on.
    knots: list[list[float]]  # For each term, if it may curve.
    shapes: list[Shape]

    def saved(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("means", "mixing", "limits")}
        return {"axis": asdict(self.axis), "knots": self.knots, "shapes": [list(one) for one in self.shapes]} | arrays

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> "Layout":
        means, mixing, limits = (np.array(saved[name], float) for name in ("means", "mixing", "limits"))
        axis = TimeAxis(**saved["axis"] | {"knots": tuple(saved["axis"]["knots"])})
        if max(map(len, [axis.knots, *saved["knots"]])) > 100 or len(saved["shapes"]) > MOST_PARAMETERS:
            raise ValueError("it has more knots or shapes than any fit gives")
        shapes = [Shape(tuple(terms), int(curves), int(times)) for terms, curves, times in saved["shapes"]]
        return cls(axis, means, mixing.reshape(len(means), len(means)), limits.reshape(2, -1), saved["knots"], shapes)


def _column(designed: Designed, j: int) -> Sample:
    return np.asarray(designed[1][j], float), designed[0].weights


def _ranges(designed: Designed) -> Array:
    return np.array([[one.min(), one.max()] if len(one) else [np.inf, -np.inf] for one in designed[1]], float)


def _products(designed: Designed, origin: Array) -> Array:
    (patients, values), result = designed, np.zeros((len(origin) + 1, len(origin) + 1))
    for rows in batches(np.arange(len(patients))):
        x = np.array([np.ones(len(rows)), *(one[rows] - at for one, at in zip(values, origin, strict=True))])
        result += (x if patients.weights is None else x * patients.weights[rows]) @ x.T
    return result


def _mixing(design: Design, places: dict[Term, list[int]], covariance: Array, spans: Array) -> Array:
    """A factor's levels become exchangeable, so that the fit does not depend on the reference level.

    A term that shares a variable with earlier ones keeps only what is new in it, so that no origin matters either.
    """
    result, seen = np.zeros_like(covariance), dict[Term, list[int]]()
    deviations = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    deviations = np.where(deviations > 0, deviations, 1.0)
    for term, own in places.items():
        variables = set(variables_of((term,)))
        earlier = [j for other, theirs in seen.items() if variables & set(variables_of((other,))) for j in theirs]
        seen[term] = own
        if len(term) == 1 and term[0] in design.levels:
            contrasts = np.linalg.qr(np.eye(len(own) + 1)[:, 1:] - 1 / (len(own) + 1))[0]
            result[np.ix_(own, own)] = contrasts[1:] - contrasts[0]
        elif len(own) == 1 and not earlier:
            result[own, own] = 1 / max(deviations[own[0]], min(spans[own[0]] / 10, 10 * deviations[own[0]]))
        else:
            both = [*earlier, *own]
            correlation = covariance[np.ix_(both, both)] / np.outer(deviations[both], deviations[both])
            # Collinear columns are refused later, by name.
            root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(both)))
            result[np.ix_(both, own)] = (np.linalg.inv(root).T / deviations[both, None])[:, len(earlier) :]
    return result


def _automatic_shapes(terms: list[Term], widths: list[int], curves: list[int], times: int, room: float) -> list[Shape]:
    def size(shape: Shape) -> int:
        return int(np.prod([widths[k] + min(curves[k], shape.curves) for k in shape.terms])) * max(shape.times, 1)

    variables = [set(variables_of((term,))) for term in terms]
    main = [k for k, term in enumerate(terms) if len(term) == 1]
    pairs = [(a, b) for a, b in combinations(main, 2) if not variables[a] & variables[b]]
    for own_times, own_curves, pair_curves, pair_times in _RICHNESS:
        shapes = []
        for k in range(len(terms) if times else 0):
            fitting = max(_MOST_IN_A_SHAPE // size(Shape((k,), own_curves, 0)), 1)
            shapes.append(Shape((k,), own_curves, min(own_times, times, fitting)))
        for a, b in pairs if pair_curves >= 0 else ():
            is_written = any(set(term) == {*terms[a], *terms[b]} for term in terms)
            if not is_written or (pair_curves and curves[a] + curves[b]):
                tried = [Shape((a, b), pair_curves, own) for own in sorted({0, min(pair_times, times)})]
                shapes += [shape for shape in tried if size(shape) <= _MOST_IN_A_SHAPE]
        if sum(map(size, shapes)) <= room:
            return shapes
    smallest = sorted(shapes, key=size)
    return [shape for shape in shapes if sum(size(one) for one in smallest if size(one) <= size(shape)) <= room]


def learn_layout(smooth: Smooth | None, varying: bool, formula: str, design: Design, parts: Parts[Patients]) -> Layout:
    """With no `smooth`, that of the automatic model, whose effects change with time if `varying`."""
    axis, named = time_axis(smooth or Smooth(), parts), design.columns_of("level")
    terms, widths, columns = list(named), list(map(len, named.values())), [c for own in named.values() for _, c in own]
    places = {
        term: list(range(end - width, end)) for term, width, end in zip(terms, widths, np.cumsum(widths), strict=True)
    }
    designed = parts.derive(lambda patients: (patients, design.build(patients.frame, columns)))
    ranges = np.array(designed.gather(_ranges)).reshape(-1, max(len(columns), 1), 2) if columns else np.empty((1, 0, 2))
    limits = np.array([ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)])
    products = designed.total(_products, limits[0])
    means = products[0, 1:] / products[0, 0]
    mixing = _mixing(design, places, products[1:, 1:] / products[0, 0] - np.outer(means, means), limits[1] - limits[0])
    means += limits[0]

    numeric = [k for k, term in enumerate(terms) if len(term) == 1 and design.widths.get(term[0]) == 1]
    curved: dict[int, Flexibility]
    if smooth is None:
        by_variables = {frozenset(variables_of((terms[k],))): k for k in reversed(numeric)}
        curved = dict.fromkeys(by_variables.values(), _AUTOMATIC_DF)
    else:
        curved, changing, pairs = named_terms(smooth, formula)
    knots: list[list[float]] = [[] for _ in terms]
    for k, own in curved.items():
        j = places[terms[k]][0]
        if k in numeric:
            knots[k] = covariate_knots(designed.derive(_column, j), own) if isinstance(own, int) else list(own)
        if smooth is not None and (k not in numeric or (len(knots[k]) < 3 and isinstance(own, int) and own > 1)):
            raise DataError(
                f"nonlinear= names {written((terms[k],))!r}, which is not one numeric column with three or more "
                "values, so it cannot curve. Leave it out."
            )
        if len(knots[k]) < 3:
            knots[k] = []
        elif smooth is None:  # An outlier would otherwise steer every shape.
            reach = (knots[k][-1] - knots[k][0]) / 2
            limits[:, j] = np.clip(limits[:, j], knots[k][0] - reach, knots[k][-1] + reach)
    curves, times = [max(len(own) - 2, 0) for own in knots], len(axis.knots) - 1
    if smooth is None:
        room = min(_MOST_ADDED, parts.total(Patients.totals)[2] / 4)
        return Layout(
            axis, means, mixing, limits, knots, _automatic_shapes(terms, widths, curves, times * varying, room)
        )
    shapes = [Shape((k,), curves[k], min(own or times, times)) for k, own in sorted(changing.items())]
    shapes += [Shape(pair, max(curves), 0) for pair in pairs]
    return Layout(axis, means, mixing, limits, knots, shapes)
