"""`Spline`: the options of a Royston-Parmar model, and where they put its knots."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fasthaz import _parts
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion, warn, whole_number
from fasthaz._formula.terms import Term, parse, written
from fasthaz._notes import Note, Personal
from fasthaz._parts import Array, Parts, Sample

Flexibility = int | tuple[float, ...]  # Degrees of freedom, or interior knots in years.
_MOST_DF = 100
_LAST_QUANTILE = 0.95  # Of the times of death, for the extra knot of a cure model. stpm2 and rstpm2 use it too.


def _times(option: str, given: Any) -> tuple[float, ...]:
    times = np.atleast_1d(np.asarray(given))
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not (np.diff([0, *times, np.inf]) > 0).all():
        raise DataError(f"{option}={given!r} is not valid. Give increasing times in years, each above 0.")
    return tuple(times.astype(float).tolist())


def _flexibility(given: int | Sequence[float]) -> Flexibility:
    return whole_number("time_varying", given) if isinstance(given, numbers.Real) else _times("time_varying", given)


@dataclass(frozen=True, init=False, repr=False)
class Spline:
    """Choose a Royston-Parmar (flexible parametric) model, as the `baseline` of `fit`.

    The model is log H_E(t) = s(log t) + x'β + Σ x_j·s_j(log t), where each s is a restricted cubic spline.

    Parameters
    ----------
    df : int, optional
        The baseline's degrees of freedom, 5 by default. Knots are at equally spaced quantiles of the log death times.
    knots : sequence of float, optional
        The interior knots in years, in place of `df`.
    boundary_knots : pair of float, optional
        The outer two knots in years. By default they are the first and last times of death.
    time_varying : mapping, optional
        For terms of the formula, the degrees of freedom or the knots of their own s_j.

    Examples
    --------
    >>> fh.Spline(4, time_varying={"age": 2})
    Spline(df=4, time_varying={'age': 2})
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
    """Return the arguments that would make this Spline again."""
    own = {"df" if isinstance(spline.flexibility, int) else "knots": spline.flexibility}
    others = {"boundary_knots": spline.boundary_knots, "time_varying": dict(spline.time_varying)}
    return own | {name: value for name, value in others.items() if value}


def varying_terms(spline: Spline, formula: str) -> list[list[Term]]:
    """Return, for each entry of `time_varying`, the terms of the formula that it names."""
    terms = parse(formula)
    result = []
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


def _probabilities(df: int, has_plateau: bool) -> Array:
    """Return the quantiles of the interior knots. A plateau costs a degree of freedom, which a late knot restores."""
    equally_spaced = np.arange(1, df) / df
    if not has_plateau:
        return equally_spaced
    return np.append(equally_spaced, _LAST_QUANTILE if df < 20 else 1 - 0.5 / df)


def place_knots(spline: Spline, parts: Parts[Patients], has_plateau: bool = False) -> list[list[float]]:
    """Return every knot in log time: the baseline's, then those of each time-varying term."""
    deaths = parts.derive(_log_death_times)
    flexibilities = (spline.flexibility, *dict(spline.time_varying).values())
    if not any(deaths.gather(lambda sample: sample[0].size)):
        has_quantiles = any(isinstance(given, int) and (given > 1 or has_plateau) for given in flexibilities)
        if has_quantiles or not spline.boundary_knots:
            raise DataError("With no deaths to place them by, a Spline needs its knots= and boundary_knots= given.")
        deaths = Parts((np.arange(_MOST_DF + 1.0), None))
    low, high = _parts.extremes(deaths) if spline.boundary_knots is None else np.log(spline.boundary_knots)
    if has_plateau and parts.total(_unexplained_deaths, high):
        raise DataError(
            "A Spline with cure='nonmixture' has no excess hazard from its last knot on, and by default that knot is "
            "at the last death. So the population's rates must explain the deaths from then on: give the cohort a "
            "life_table= or rate=, or give boundary_knots= that end after the last death."
        )
    return [_knots(deaths, given, low, high, has_plateau).tolist() for given in flexibilities]


def _unexplained_deaths(patients: Patients, last_knot: float) -> int:
    """Count the deaths from the last knot on that have no population hazard."""
    is_late = (patients.event > 0) & (patients.death_interval()[0] >= np.exp(last_knot) * (1 - 1e-12))
    return int(np.count_nonzero(is_late if patients.rate is None else is_late & (patients.rate == 0)))


def _knots(deaths: Parts[Sample], given: Flexibility, low: float, high: float, has_plateau: bool) -> Array:
    if has_plateau and given == ():
        raise DataError("A Spline with cure='nonmixture' needs an interior knot. Give df=, or at least one knot.")
    inner = _parts.quantiles(deaths, _probabilities(given, has_plateau)) if isinstance(given, int) else np.log(given)
    knots = np.array([low, *inner, high])
    distinct_count = len(_distinct_times(deaths, len(knots)))

    def are_usable(knots: Array) -> bool:
        return distinct_count >= len(knots) and bool((np.diff(knots) > 1e-9).all())

    if isinstance(given, int) and not are_usable(knots):
        knots = _among_ties(_distinct_times(deaths), given, low, high, has_plateau)
    if not are_usable(knots):
        too_few = distinct_count < len(knots)
        cause = "The deaths have too few distinct times for" if too_few else "The times of death do not surround"
        raise DataError(
            Note(
                "knots-not-distinct",
                "{cause} the spline's knots, {knots} years, which must all differ. Lower df=, or give knots= that lie "
                "between the first death and the last.",
                cause=cause,
                knots=_in_years(knots),
            )
        )
    return knots


def _in_years(log_knots: Array) -> Personal:
    return Personal(str(np.round(np.exp(log_knots), 4).tolist()))


def _distinct_times(deaths: Parts[Sample], enough: float = np.inf) -> Array:
    """Return the first deaths' distinct times if there are enough of them, and else everyone's."""
    for count in (10_000, None):
        found = np.unique(np.concatenate(deaths.gather(lambda sample, end: np.unique(sample[0][:end]), count)))
        if len(found) >= enough:
            break
    return found


def _among_ties(distinct: Array, df: int, low: float, high: float, has_plateau: bool) -> Array:
    """Put the knots at quantiles of the distinct times. With under two times to a knot, the hazard would spike."""
    inside = distinct[(distinct >= low) & (distinct <= high)]
    fewer = max(min(df, len(inside) // 2), 1)
    probabilities = _probabilities(fewer, has_plateau)
    knots = np.array([low, *(np.quantile(inside, probabilities) if probabilities.size else ()), high])
    warn(
        Note(
            "knots-among-ties",
            "The deaths tie at {count:,} distinct times, so the spline's knots are spread over those: {knots} "
            "years{lowered}.",
            count=len(distinct),
            knots=_in_years(knots),
            lowered=f", for df={fewer} in place of {df}" if fewer < df else "",
        )
    )
    return knots
