"""The functions that a formula may call.

A stateful transform learns plain numbers (knots, a mean) from the fitted rows, with their weights, and applies the
same numbers to new rows. That is what lets a model be saved as JSON, and learnt across Dask partitions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fasthaz import _parts
from fasthaz._errors import DataError, choose, true_or_false, warn, whole_number
from fasthaz._formula.factors import Factor, Vector, cut, factor, learn_equal_groups
from fasthaz._formula.operators import FUNCTIONS
from fasthaz._notes import Count, Note, Personal
from fasthaz._parts import Array, Parts, Sample

State = dict[str, Any]
Knots = Sequence[float] | float | None
MOST_DF = 100
MOST_DEGREE = 30


@dataclass(frozen=True)
class Stateful:
    """A transform: how it learns its state from the fitted rows, and how it applies that to any rows."""

    learn: Callable[..., State]
    apply: Callable[[ArrayLike, State], Array | Factor]


def _between(sample: Sample, lower: float, upper: float) -> Sample:
    values, weights = sample
    inside = (values >= lower) & (values <= upper)
    return values[inside], None if weights is None else weights[inside]


def _knots(
    x: Parts[Sample], count: int, knots: Knots, lower: float | None, upper: float | None, both: Sequence[float] | None
) -> list[float]:
    """Place boundary knots at the extremes and `count` interior ones at quantiles, unless they are given."""
    if isinstance(lower, bool) or isinstance(upper, bool):  # Where R takes intercept=.
        raise DataError("A spline term has no intercept, as the baseline stands in for it. Name its other arguments.")
    if knots is not None and np.size(knots) > MOST_DF:
        raise DataError(f"A spline term has more than {MOST_DF} knots, the limit. Give fewer.")
    least, most = _parts.extremes(x)
    if both is not None:
        lower, upper = sorted(both)
        inside = x.derive(_between, lower, upper)  # R takes its quantiles from these alone.
        x = inside if _parts.size(inside) else x
    inner = _parts.quantiles(x, np.arange(1, count + 1) / (count + 1)) if knots is None else np.sort(np.ravel(knots))
    every = [float(knot) for knot in (least if lower is None else lower, *inner, most if upper is None else upper)]
    if not np.all(np.diff(every) > 0):
        template = (
            "A spline term's knots, {knots}, must differ and lie within the data. "
            "The variable may have too few distinct values: lower df, give knots=, or use it as a factor."
        )
        raise DataError(Note("knots_coincide", template, knots=Personal(str(np.round(every, 6).tolist()))))
    return every


def _learn_bs(
    x: Parts[Sample],
    df: int | None = None,
    knots: Knots = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    boundary_knots: Sequence[float] | None = None,
) -> State:
    degree = whole_number("degree", degree, most=MOST_DEGREE)
    count = 0 if df is None else whole_number("df", df, degree, MOST_DF) - degree
    return {"knots": _knots(x, count, knots, lower_bound, upper_bound, boundary_knots), "degree": degree}


def _b_splines(knots: list[float], degree: int) -> Any:
    """Make every B-spline but the first, which would bring in an intercept."""
    from scipy.interpolate import BSpline

    whole_number("knots and degree", len(knots) + degree, most=10 * MOST_DF)  # A file may hold any.
    padded = np.pad(knots, degree, mode="edge")
    return BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)


def _apply_bs(x: ArrayLike, state: State) -> Array:
    x = np.asarray(x, float)
    knots = state["knots"]
    outside = int(np.count_nonzero((x < knots[0]) | (x > knots[-1])))
    if outside:
        template = (
            "{count} values lie outside {ends}, where a bs() term is an extrapolated polynomial. ns() extrapolates "
            "along a line."
        )
        warn(Note("outside_knots", template, count=Count(outside), ends=Personal(f"{knots[0]:g} to {knots[-1]:g}")))
    return np.asarray(_b_splines(knots, state["degree"])(x))


def _learn_ns(
    x: Parts[Sample],
    df: int = 3,
    knots: Knots = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
    *,
    boundary_knots: Sequence[float] | None = None,
) -> State:
    count = whole_number("df", df, most=MOST_DF) - 1
    state: State = {"knots": _knots(x, count, knots, lower_bound, upper_bound, boundary_knots), "means": 0.0}
    if constraints is not None and choose("constraints", constraints, ["center"]):
        return state | {"means": (x.total(_sums_of_ns, state) / _parts.size(x)).tolist()}
    return state


def _sums_of_ns(sample: Sample, state: State) -> Array:
    values, weights = sample
    basis = _apply_ns(values, state).T
    return np.asarray((basis if weights is None else basis * weights).sum(axis=1))


def _apply_ns(x: ArrayLike, state: State) -> Array:
    x = np.asarray(x, float)
    ends = [state["knots"][0], state["knots"][-1]]
    splines = _b_splines(state["knots"], 3)
    # Keep the combinations with no curvature at either end, and carry them on along their tangents.
    natural = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    splines.c = splines.c @ natural
    inside = np.clip(x, *ends)
    basis: Array = splines(inside)
    beyond = np.flatnonzero(x != inside)
    basis[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], nu=1)
    return np.asarray(basis - np.asarray(state["means"], float))


def _learn_scale(x: Parts[Sample], center: bool | float = True, scale: bool | float = True) -> State:
    """Learn a mean and a standard deviation. As in R, each option is True, False, or the number to use."""
    mean = _parts.mean(x) if center is True else float(center)
    if not isinstance(scale, bool):
        return {"mean": mean, "sd": float(scale)}
    count = _parts.size(x)
    variance = _parts.mean(x, lambda values: (values - mean) ** 2) * count / max(count - 1, 1)
    return {"mean": mean, "sd": variance**0.5 if scale and variance else 1.0}


def _apply_scale(x: ArrayLike, state: State) -> Array:
    return np.asarray((np.asarray(x, float) - float(state["mean"])) / float(state["sd"]))


def _polynomials(x: Array, recurrence: list[list[float]]) -> list[Array]:
    """Evaluate polynomials from degree 0 up, by p_k = ((x − shift)·p_(k−1) − previous·p_(k−2))/norm."""
    columns = [np.zeros_like(x), np.ones_like(x)]
    for shift, previous, norm in recurrence:
        columns.append(((x - shift) * columns[-1] - previous * columns[-2]) / norm)
    return columns[1:]


def _apply_poly(x: ArrayLike, state: State) -> Array:
    return np.column_stack(_polynomials(np.asarray(x, float), state["recurrence"])[1:])


def _learn_poly(x: Parts[Sample], degree: int = 1, raw: bool = False) -> State:
    """Learn the three-term recurrence of orthonormal polynomials, or with `raw` that of plain powers."""
    degree = whole_number("degree", degree, most=MOST_DEGREE)
    if true_or_false("raw", raw):
        return {"recurrence": [[0.0, 0.0, 1.0] for _ in range(degree)]}

    def moment(power: int, recurrence: list[list[float]], values: Array) -> Array:
        return values**power * _polynomials(values, recurrence)[-1] ** 2

    steps: list[list[float]] = []
    norm = 0.0
    for _ in range(degree):
        shift = _parts.mean(x, partial(moment, 1, steps))
        previous = norm
        norm = _parts.mean(x, partial(moment, 0, [*steps, [shift, previous, 1.0]])) ** 0.5
        if norm < 1e-8 * (abs(shift) + previous):
            raise DataError(f"poly() of degree {degree} needs more distinct values than that. Lower the degree.")
        steps = [*steps, [shift, previous, norm]]
    return {"recurrence": steps}


STATEFUL = {
    "bs": Stateful(_learn_bs, _apply_bs),
    "ns": Stateful(_learn_ns, _apply_ns),
    "cr": Stateful(_learn_ns, _apply_ns),
    "poly": Stateful(_learn_poly, _apply_poly),
    "center": Stateful(lambda x: {"mean": _parts.mean(x), "sd": 1.0}, _apply_scale),
    "scale": Stateful(_learn_scale, _apply_scale),
    "cut": Stateful(learn_equal_groups, lambda x, state: cut(x, **state)),  # Only when given a number of groups.
}
FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "relevel")
STATELESS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(FACTOR_FUNCTIONS, factor),
    "cut": cut,
    "I": lambda values: values,
    "c": lambda *values: Vector(one for value in values for one in (value if isinstance(value, list) else [value])),
    **FUNCTIONS,
}
CONTRAST_WORDS = ("Treatment", "contr.treatment")
