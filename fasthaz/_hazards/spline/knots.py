"""`Spline`: the options of a Royston-Parmar model, and where they put its knots."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fasthaz import _parts
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion, warn, whole_number
from fasthaz._formula.terms import Term, parse, written
from fasthaz._parts import Array, Parts, Sample

Flexibility = int | tuple[float, ...]  # Degrees of freedom, or interior knots in years.
_MOST_DF = 100


def _times(option: str, given: Any) -> tuple[float, ...]:
    times = np.atleast_1d(np.asarray(given))
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not (np.diff([0, *times, np.inf]) > 0).all():
        raise DataError(f"{option}={given!r} is not valid. Give increasing times in years, each above 0.")
    return tuple(times.astype(float).tolist())


def _flexibility(given: int | Sequence[float]) -> Flexibility:
    return whole_number("time_varying", given) if isinstance(given, numbers.Real) else _times("time_varying", given)


@dataclass(frozen=True, init=False, repr=False)
class Spline:
    """A baseline for `fit`: log H_E(t) = s(log t) + x'β + Σ x_j·s_j(log t), with restricted cubic splines s.

    Args:
        df: Degrees of freedom, 5 by default. The knots are at equally spaced quantiles of the log times of death.
        knots: In place of `df`, the interior knots, in years.
        boundary_knots: The outer two, in years. By default, the first and last times of death.
        time_varying: For terms of the formula, the degrees of freedom or the knots of their own s_j: {"age": 2}.
    """

    __module__ = "fasthaz"
    flexibility: Flexibility
    boundary_knots: tuple[float, ...] | None
    time_varying: tuple[tuple[str, Flexibility], ...]

    def __init__(
        self,
        df: int | None = None,
        *,
        knots: Sequence[float] | None = None,
        boundary_knots: Sequence[float] | None = None,
        time_varying: Mapping[str, int | Sequence[float]] | None = None,
    ) -> None:
        if df is not None and knots is not None:
            raise DataError("Give a Spline either df= or knots=, not both.")
        if boundary_knots is not None and len(_times("boundary_knots", boundary_knots)) != 2:
            raise DataError("boundary_knots= takes two times in years.")
        if not isinstance(time_varying or {}, Mapping):
            raise DataError("time_varying= gives degrees of freedom for each term, as in time_varying={'age': 2}.")
        varying = tuple((term, _flexibility(given)) for term, given in (time_varying or {}).items())
        own = _times("knots", knots) if knots is not None else whole_number("df", 5 if df is None else df)
        if max(df if isinstance(df, int) else len(df) + 1 for df in (own, *dict(varying).values())) > _MOST_DF:
            raise DataError(f"A Spline has at most {_MOST_DF} degrees of freedom, the limit. Few data need over 8.")
        object.__setattr__(self, "flexibility", own)
        object.__setattr__(self, "boundary_knots", None if boundary_knots is None else _times("", boundary_knots))
        object.__setattr__(self, "time_varying", varying)

    def __repr__(self) -> str:
        return f"Spline({', '.join(f'{name}={value!r}' for name, value in arguments_of(self).items())})"


def arguments_of(spline: Spline) -> dict[str, Any]:
    """Those that make it again."""
    own = {"df" if isinstance(spline.flexibility, int) else "knots": spline.flexibility}
    others = {"boundary_knots": spline.boundary_knots, "time_varying": dict(spline.time_varying)}
    return own | {name: value for name, value in others.items() if value}


def varying_terms(spline: Spline, formula: str) -> list[list[Term]]:
    """For each entry of `time_varying`, the terms of the formula that it names."""
    terms, result = parse(formula), []
    for text, _ in spline.time_varying:
        found = [[term for term in terms if set(term) == set(named)] for named in parse(text, "time_varying")]
        if not found or not all(found):
            choices = suggestion(text, [written((term,)) for term in terms])
            raise DataError(f"time_varying= names {text!r}, which is not a term of the formula. {choices}")
        result.append([term for (term,) in found])
    if len({term for named in result for term in named}) < sum(map(len, result)):
        raise DataError("time_varying= names a term twice. Name each once.")
    return result


def _log_death_times(patients: Patients) -> Sample:
    died = patients.event > 0
    return np.log(patients.time[died]), None if patients.weights is None else patients.weights[died]


def place_knots(spline: Spline, parts: Parts[Patients]) -> list[list[float]]:
    """Every knot in log time: the baseline's, then those of each time-varying term."""
    deaths, flexibilities = parts.derive(_log_death_times), (spline.flexibility, *dict(spline.time_varying).values())
    if not any(deaths.gather(lambda sample: sample[0].size)):
        if not spline.boundary_knots or any(isinstance(given, int) and given > 1 for given in flexibilities):
            raise DataError("With no deaths to place them by, a Spline needs its knots= and boundary_knots= given.")
        deaths = Parts((np.arange(_MOST_DF + 1.0), None))
    low, high = _parts.extremes(deaths) if spline.boundary_knots is None else np.log(spline.boundary_knots)
    result = []
    for given in flexibilities:
        inner = _parts.quantiles(deaths, np.arange(1, given) / given) if isinstance(given, int) else np.log(given)
        knots = np.array([low, *inner, high])
        distinct = _distinct_times(deaths, len(knots))
        if isinstance(given, int) and (len(distinct) < len(knots) or not (np.diff(knots) > 1e-9).all()):
            knots = _among_ties(_distinct_times(deaths), given, low, high)
        if len(distinct) < len(knots) or not (np.diff(knots) > 1e-9).all():
            few = len(distinct) < len(knots)
            cause = "The deaths have too few distinct times for" if few else "The times of death do not surround"
            raise DataError(
                f"{cause} the spline's knots, {np.round(np.exp(knots), 4).tolist()} years, which must all differ. "
                "Lower df=, or give knots= that lie between the first death and the last."
            )
        result.append(knots.tolist())
    return result


def _distinct_times(deaths: Parts[Sample], enough: float = np.inf) -> Array:
    """The first deaths' distinct times if they are enough, and else everyone's."""
    for count in (10_000, None):
        found = np.unique(np.concatenate(deaths.gather(lambda sample, end: np.unique(sample[0][:end]), count)))
        if len(found) >= enough:
            break
    return found


def _among_ties(distinct: Array, df: int, low: float, high: float) -> Array:
    """Knots at quantiles of the distinct times. With fewer than two times to a knot, the hazard would spike at each."""
    inside = distinct[(distinct >= low) & (distinct <= high)]
    fewer = max(min(df, len(inside) // 2), 1)
    knots = np.array([low, *(np.quantile(inside, np.arange(1, fewer) / fewer) if fewer > 1 else ()), high])
    warn(
        f"The deaths tie at {len(distinct):,} distinct times, so the spline's knots are spread over those: "
        f"{np.round(np.exp(knots), 4).tolist()} years{f', for df={fewer} in place of {df}' * (fewer < df)}."
    )
    return knots
