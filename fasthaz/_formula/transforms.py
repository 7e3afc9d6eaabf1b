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
from fasthaz._parts import Array, Parts, Sample

State = dict[str, Any]
Knots = Sequence[float] | float | None
MOST_DF, MOST_DEGREE = 100, 30


@dataclass(frozen=True)
class Stateful:
    learn: Callable[..., State]
    apply: Callable[[ArrayLike, State], Array | Factor]


def _between(sample: Sample, lower: float, upper: float) -> Sample:
    inside = (sample[0] >= lower) & (sample[0] <= upper)
    return sample[0][inside], None if sample[1] is None else sample[1][inside]


def _knots(
    x: Parts[Sample], count: int, knots: Knots, lower: float | None, upper: float | None, both: Sequence[float] | None
) -> list[float]:
    """Boundary knots at the extremes and `count` interior ones at quantiles, unless they are given."""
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
        raise DataError(
            f"A spline term's knots, {np.round(every, 6).tolist()}, must differ and lie within the data. "
            "The variable may have too few distinct values: lower df, give knots=, or use it as a factor."
        )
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
    """Every B-spline but the first, which would bring in an intercept."""
    from scipy.interpolate import BSpline

    whole_number("knots and degree", len(knots) + degree, most=10 * MOST_DF)  # A file may hold any.
    padded = np.pad(knots, degree, mode="edge")
    return BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)


def _apply_bs(x: ArrayLike, state: State) -> Array:
    x, knots = np.asarray(x, float), state["knots"]
    if outside := np.count_nonzero((x < knots[0]) | (x > knots[-1])):
        warn(
            f"{outside:,} values lie outside {knots[0]:g} to {knots[-1]:g}, where a bs() term is an extrapolated "
            "polynomial. ns() extrapolates along a line."
        )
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
        sums = x.total(lambda sample: (_apply_ns(sample[0], state).T * (1 if sample[1] is None else sample[1])).sum(1))
        return state | {"means": (sums / _parts.size(x)).tolist()}
    return state


def _apply_ns(x: ArrayLike, state: State) -> Array:
    x, ends = np.asarray(x, float), [state["knots"][0], state["knots"][-1]]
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
    """As in R, each is True, False, or the number to use."""
    mean, count = _parts.mean(x) if center is True else float(center), _parts.size(x)
    variance = _parts.mean(x, lambda values: (values - mean) ** 2) * count / max(count - 1, 1)
    return {"mean": mean, "sd": (variance**0.5 or 1.0) if scale is True else 1.0 if scale is False else float(scale)}


def _apply_scale(x: ArrayLike, state: State) -> Array:
    return np.asarray((np.asarray(x, float) - float(state["mean"])) / float(state["sd"]))


def _apply_poly(x: ArrayLike, state: State) -> Array:
    """Orthonormal polynomials by their three-term recurrence, or plain powers."""
    x = np.asarray(x, float)
    columns = [np.zeros_like(x), np.ones_like(x)]
    for shift, back, norm in state["recurrence"]:
        columns.append(((x - shift) * columns[-1] - back * columns[-2]) / norm)
    return np.column_stack(columns[1:])[:, min(1, len(columns) - 2) :]


def _learn_poly(x: Parts[Sample], degree: int = 1, raw: bool = False) -> State:
    steps: list[list[float]] = []

    def moment(power: int, recurrence: list[list[float]], values: Array) -> Array:
        return values**power * _apply_poly(values, {"recurrence": recurrence})[:, -1] ** 2

    for _ in range(whole_number("degree", degree, most=MOST_DEGREE)):
        step = [0.0, 0.0, 1.0]
        if not true_or_false("raw", raw):
            step = [_parts.mean(x, partial(moment, 1, steps)), steps[-1][2] if steps else 0.0, 1.0]
            step[2] = _parts.mean(x, partial(moment, 0, [*steps, step])) ** 0.5
            if step[2] < 1e-8 * (abs(step[0]) + step[1]):
                raise DataError(f"poly() of degree {degree} needs more distinct values than that. Lower the degree.")
        steps = [*steps, step]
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
STATELESS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("C", "factor", "as.factor", "relevel"), factor),
    "cut": cut,
    "I": lambda values: values,
    "c": lambda *values: Vector(one for value in values for one in (value if isinstance(value, list) else [value])),
    **FUNCTIONS,
}
CONTRAST_WORDS = ("Treatment", "contr.treatment")
