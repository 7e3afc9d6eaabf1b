"""What a smooth model takes from the patients before a fit: its knots, its terms' scales, and its shapes."""

from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, variables_of, written
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.smooth.basis import TimeAxis
from fasthaz._hazards.smooth.knots import covariate_knots, time_axis
from fasthaz._hazards.smooth.options import MOST_DF, Flexibility, Smooth, named_terms
from fasthaz._hazards.smooth.shapes import Candidate, Shape, automatic_shapes
from fasthaz._parts import ROWS_AT_ONCE, Array, Parts, Sample

MOST_PARAMETERS = 1000
_AUTOMATIC_DF = 5  # Of a covariate's curve.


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
    ends = [[one.min(), one.max()] if len(one) else [np.inf, -np.inf] for one in designed[1]]
    return np.array(ends, float).reshape(-1, 2)


def _products(designed: Designed, origin: Array, crude_rate: float) -> Array:
    """Of the constant, the columns, and the deaths less those that a constant hazard would give."""
    (patients, values), result = designed, np.zeros((len(origin) + 2, len(origin) + 2))
    residuals = patients.event - crude_rate * (patients.time - patients.start)
    for rows in (slice(k, k + ROWS_AT_ONCE) for k in range(0, len(patients), ROWS_AT_ONCE)):
        columns = (one[rows] - at for one, at in zip(values, origin, strict=True))
        x = np.array([np.ones_like(residuals[rows]), *columns, residuals[rows]])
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


def _knots(designed: Parts[Designed], j: int, given: Flexibility) -> list[float]:
    knots = covariate_knots(designed.derive(_column, j), given) if isinstance(given, int) else list(given)
    return knots if len(knots) > 2 else []


def _strength(covariance: Array, own: list[int]) -> float:
    """How much of the residuals a term's columns explain. Rounded, so that the order of the rows decides nothing."""
    explained = covariance[own, -1] @ np.linalg.pinv(covariance[np.ix_(own, own)], hermitian=True) @ covariance[own, -1]
    return float(f"{explained / len(own) ** 0.5:.6g}")


@one_blas_thread()
def learn_layout(smooth: Smooth | None, varying: bool, formula: str, design: Design, parts: Parts[Patients]) -> Layout:
    """With no `smooth`, that of the automatic model, whose effects change with time if `varying`."""
    axis, named = time_axis(smooth or Smooth(), parts), design.columns_of("level")
    terms, columns, numbers = list(named), [column for own in named.values() for _, column in own], count()
    places = [[next(numbers) for _ in own] for own in named.values()]
    designed = parts.derive(lambda patients: (patients, design.build(patients.frame, columns)))
    least, most = np.array(designed.gather(_ranges)).transpose(2, 0, 1)
    limits, (_, _, deaths, years) = np.array([least.min(axis=0), most.max(axis=0)]), parts.total(Patients.totals)
    products = designed.total(_products, limits[0], deaths / years)
    means = products[0, 1:] / products[0, 0]
    covariance, means = products[1:, 1:] / products[0, 0] - np.outer(means, means), means[:-1] + limits[0]
    mixing = _mixing(design, dict(zip(terms, places, strict=True)), covariance[:-1, :-1], limits[1] - limits[0])

    numeric = [k for k, term in enumerate(terms) if len(term) == 1 and design.widths.get(term[0]) == 1]
    knots, times = [list[float]() for _ in terms], len(axis.knots) - 1
    if smooth is None:
        for k in {
            frozenset(variables_of((terms[k],))): k for k in reversed(numeric)
        }.values():  # Each variable's first.
            knots[k] = _knots(designed, j := places[k][0], _AUTOMATIC_DF)
            if knots[k]:  # An outlier would otherwise steer every shape.
                reach = (knots[k][-1] - knots[k][0]) / 2
                limits[:, j] = np.clip(limits[:, j], knots[k][0] - reach, knots[k][-1] + reach)
        candidates = [
            Candidate(term, len(own), len(bends[2:]), _strength(covariance, own))
            for term, own, bends in zip(terms, places, knots, strict=True)
        ]
        return Layout(axis, means, mixing, limits, knots, automatic_shapes(candidates, times * varying, deaths))
    curved, changing, pairs = named_terms(smooth, formula)
    if (curved or changing or pairs) and not deaths:
        raise DataError(
            "The parameters of a Smooth's shapes mean something only with the patients that it was fitted to. Give the "
            "fitted model in place of its params."
        )
    for k, given in curved.items():
        knots[k] = _knots(designed, places[k][0], given) if k in numeric else []
        if k not in numeric or (not knots[k] and isinstance(given, int) and given > 1):
            raise DataError(
                f"nonlinear= names {written((terms[k],))!r}, which is not one numeric column with three or more "
                "values, so it cannot curve. Leave it out."
            )
    shapes = [Shape((k,), MOST_DF, min(own or times, times)) for k, own in sorted(changing.items())]
    return Layout(axis, means, mixing, limits, knots, shapes + [Shape(pair, MOST_DF, 0) for pair in pairs])
