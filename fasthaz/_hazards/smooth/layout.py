"""What a smooth model takes from the patients before a fit: its knots, its terms' scales, and its shapes."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, variables_of, written
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.likelihood import cross_products
from fasthaz._hazards.smooth.coding import averaging_matrix, mixing_matrix
from fasthaz._hazards.smooth.knots import covariate_knots, time_axis
from fasthaz._hazards.smooth.options import MOST_DF, Flexibility, Smooth, named_terms
from fasthaz._hazards.smooth.shapes import Candidate, Shape, automatic_shapes
from fasthaz._hazards.smooth.time_axis import TimeAxis
from fasthaz._parts import Array, Parts, Sample

MOST_PARAMETERS = 1000
_MOST_KNOTS = 100
_AUTOMATIC_DF = 5  # Of a covariate's curve.


@dataclass(frozen=True)
class Layout:
    """All that is needed to rebuild a smooth model's terms. It is saved with the model."""

    axis: TimeAxis
    means: Array  # Of the formula's columns.
    mixing: Array  # See `mixing_matrix`.
    bounds: Array  # Of shape (2, columns). Beyond them only the straight, proportional part of an effect goes on.
    knots: list[list[float]]  # For each term. It is empty unless the term may curve.
    shapes: list[Shape]
    averaging: Array | None  # See `averaging_matrix`. None in older files.

    @property
    def is_older(self) -> bool:
        """Whether it is from a file whose interactions have one penalty each, and whose summary merges no shapes."""
        return self.averaging is None

    def saved(self) -> dict[str, Any]:
        """Convert it to JSON's types."""
        arrays = {"means": self.means, "mixing": self.mixing, "limits": self.bounds, "averaging": self.averaging}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        return {"axis": asdict(self.axis), "knots": self.knots, "shapes": [list(one) for one in self.shapes]} | lists

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> Self:
        """Rebuild it from JSON's types."""
        axis = TimeAxis(**saved["axis"] | {"knots": tuple(saved["axis"]["knots"])})
        if max(map(len, [axis.knots, *saved["knots"]])) > _MOST_KNOTS or len(saved["shapes"]) > MOST_PARAMETERS:
            raise ValueError("it has more knots or shapes than any fit gives")
        means = np.array(saved["means"], float)
        square = (len(means), len(means))
        return cls(
            axis=axis,
            means=means,
            mixing=np.array(saved["mixing"], float).reshape(square),
            bounds=np.array(saved["limits"], float).reshape(2, -1),
            knots=saved["knots"],
            shapes=[Shape(tuple(terms), int(curves), int(times)) for terms, curves, times in saved["shapes"]],
            averaging=np.array(saved["averaging"], float).reshape(square) if "averaging" in saved else None,
        )


class _Summary(NamedTuple):
    """The formula's columns in the fitted rows."""

    places: dict[Term, list[int]]  # The columns of each term.
    numeric: list[int]  # The positions of the terms that are one numeric column.
    designed: Parts[Designed]
    extremes: Array  # Of shape (2, columns).
    means: Array
    covariance: Array  # Of the columns, and lastly of the residuals from a constant hazard.
    deaths: float


def _column(designed: Designed, j: int) -> Sample:
    patients, values = designed
    return np.asarray(values[j], float), patients.weights


def _extremes(designed: Designed) -> Array:
    ends = [[column.min(), column.max()] if len(column) else [np.inf, -np.inf] for column in designed[1]]
    return np.array(ends, float).reshape(-1, 2)


def _cross_products(designed: Designed, origin: Array, crude_rate: float) -> Array:
    """Sum the products of the constant, the columns, and the deaths less those that a constant hazard would give."""
    patients, values = designed
    residuals = (patients.time if patients.entry is None else patients.time - patients.entry) * -crude_rate
    residuals += patients.event
    return cross_products([*values, residuals], np.append(origin, 0.0), patients.weights, len(patients))


def _summarise(design: Design, parts: Parts[Patients]) -> _Summary:
    places: dict[Term, list[int]] = {}
    columns: list[Any] = []
    for term, named in design.columns_of("level").items():
        places[term] = list(range(len(columns), len(columns) + len(named)))
        columns += [column for _, column in named]
    numeric = [k for k, term in enumerate(places) if len(term) == 1 and design.widths.get(term[0]) == 1]
    designed = parts.derive(lambda patients: (patients, design.build(patients.frame, columns)))
    least, most = np.array(designed.gather(_extremes)).transpose(2, 0, 1)
    extremes = np.array([least.min(axis=0), most.max(axis=0)])
    _, _, deaths, years = parts.total(Patients.totals)

    # The columns are measured from their least values, so that a far origin costs no accuracy.
    products = designed.total(_cross_products, extremes[0], deaths / years)
    means = products[0, 1:] / products[0, 0]
    covariance = products[1:, 1:] / products[0, 0] - np.outer(means, means)
    return _Summary(places, numeric, designed, extremes, means[:-1] + extremes[0], covariance, deaths)


def _curve_knots(summary: _Summary, j: int, flexibility: Flexibility) -> list[float]:
    """Give a column's knots, or none if they would allow only a line."""
    if isinstance(flexibility, int):
        knots = covariate_knots(summary.designed.derive(_column, j), flexibility)
    else:
        knots = list(flexibility)
    return knots if len(knots) > 2 else []


def _strength(covariance: Array, own: list[int]) -> float:
    """Measure how much of the residuals some columns explain. It is rounded, so that no order of rows decides."""
    with_residuals = covariance[own, -1]
    explained = with_residuals @ np.linalg.pinv(covariance[np.ix_(own, own)], hermitian=True) @ with_residuals
    return float(f"{explained / len(own) ** 0.5:.6g}")


def _automatic_terms(summary: _Summary, times: int) -> tuple[list[list[float]], list[Shape], Array]:
    """Choose the automatic model's knots for each term, its shapes, and the bounds of its columns."""
    knots: list[list[float]] = []
    bounds = summary.extremes.copy()
    curved_variables = set()
    candidates = []
    for k, (term, own) in enumerate(summary.places.items()):
        variables = frozenset(variables_of((term,)))
        own_knots = []
        if k in summary.numeric and variables not in curved_variables:  # Only each variable's first term curves.
            curved_variables.add(variables)
            own_knots = _curve_knots(summary, own[0], _AUTOMATIC_DF)
        if own_knots:  # An outlier would otherwise steer every shape.
            margin = (own_knots[-1] - own_knots[0]) / 2
            bounds[:, own[0]] = np.clip(bounds[:, own[0]], own_knots[0] - margin, own_knots[-1] + margin)
        knots.append(own_knots)
        candidates.append(Candidate(term, len(own), len(own_knots[2:]), _strength(summary.covariance, own)))
    return knots, automatic_shapes(candidates, times, summary.deaths), bounds


def _named_terms(summary: _Summary, times: int, smooth: Smooth, formula: str) -> tuple[list[list[float]], list[Shape]]:
    """Give the knots for each term, and the shapes, that a `Smooth` names."""
    nonlinear, time_varying, pairs = named_terms(smooth, formula)
    if (nonlinear or time_varying or pairs) and not summary.deaths:
        raise DataError(
            "The parameters of a Smooth's shapes mean something only with the patients that it was fitted to. Give the "
            "fitted model in place of its params."
        )
    terms = list(summary.places)
    knots: list[list[float]] = [[] for _ in terms]
    for k, flexibility in nonlinear.items():
        if k in summary.numeric:
            knots[k] = _curve_knots(summary, summary.places[terms[k]][0], flexibility)
        wanted_a_curve = isinstance(flexibility, int) and flexibility > 1
        if k not in summary.numeric or (wanted_a_curve and not knots[k]):
            raise DataError(
                f"nonlinear= names {written((terms[k],))!r}, which is not one numeric column with three or more "
                "values, so it cannot curve. Leave it out."
            )
    shapes = [Shape((k,), MOST_DF, min(df or times, times)) for k, df in sorted(time_varying.items())]
    return knots, shapes + [Shape(pair, MOST_DF, 0) for pair in pairs]


@one_blas_thread()
def learn_layout(smooth: Smooth | None, varying: bool, formula: str, design: Design, parts: Parts[Patients]) -> Layout:
    """Lay out a `Smooth`; or with None the automatic model, whose effects change with time if `varying`."""
    axis = time_axis(smooth or Smooth(), parts)
    summary = _summarise(design, parts)
    ranges = summary.extremes[1] - summary.extremes[0]
    mixing = mixing_matrix(design, summary.places, summary.covariance[:-1, :-1], ranges)
    times = len(axis.knots) - 1
    if smooth is None:
        knots, shapes, bounds = _automatic_terms(summary, times if varying else 0)
    else:
        knots, shapes = _named_terms(summary, times, smooth, formula)
        bounds = summary.extremes
    # A Smooth that names nothing is an ordinary regression, whose coefficients need no patients to mean something.
    is_plain_regression = smooth is not None and not shapes and not any(knots)
    averaging = np.eye(len(mixing)) if is_plain_regression else averaging_matrix(design, parts)
    return Layout(axis, summary.means, mixing, bounds, knots, shapes, averaging)
