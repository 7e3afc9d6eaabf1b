"""`Smooth`: the terms of a smooth model, for those who name them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fasthaz._errors import DataError, choose, true_or_false, whole_number
from fasthaz._formula.named_terms import find_term, find_terms, names_in, parsed_names
from fasthaz._formula.terms import parse

Flexibility = int | tuple[float, ...]  # Degrees of freedom, or every knot.
MOST_DF = 30
_TIME_DF = 8
_CURVE_DF = 4


def _checked_knots(option: str, given: object, least: float = -np.inf) -> tuple[float, ...]:
    knots = np.atleast_1d(np.asarray(given, object))
    if knots.ndim == 1 and 2 <= len(knots) <= MOST_DF + 1 and all(isinstance(k, numbers.Real) for k in knots):
        values = knots.astype(float)
        if np.isfinite(values).all() and values[0] >= least and (np.diff(values) > 1e-6 * np.ptp(values)).all():
            return tuple(values.tolist())
    kind = "times in years, none negative" if least == 0 else "values"
    raise DataError(
        f"{option} has the knots {given!r}, which are not valid. Give from 2 to {MOST_DF + 1} increasing {kind}, the "
        "outer two included."
    )


def _checked_curve(name: str, given: Any) -> Flexibility:
    if given is None:
        return _CURVE_DF
    option = f"nonlinear={name!r}"
    return whole_number(option, given, 1, MOST_DF) if np.ndim(given) == 0 else _checked_knots(option, given)


@dataclass(frozen=True, init=False, repr=False)
class Smooth:
    """Name the terms of a smooth model, as a `baseline` for `fit`.

    The log excess hazard is a natural cubic spline of time, plus the formula, plus what is named here. To have every
    term chosen for you, give ``baseline="smooth"`` instead.

    Parameters
    ----------
    df : int, default 8
        The most degrees of freedom for time. There is one knot more.
    knots : sequence of float, optional
        In place of `df`, every knot in years, the outer two included.
    time_scale : {"log", "linear"}, default "log"
        Whether the spline is of log(t + c), with a small c taken from the data, or of t.
    nonlinear : str, list or mapping, optional
        The numeric terms whose effect may curve. A mapping gives each its degrees of freedom, or every knot.
    time_varying : str, list or mapping, optional
        The terms whose effect may change with time. A mapping gives each its degrees of freedom.
    interactions : str or list, optional
        The pairs of terms whose effects may depend on each other, as ``"age:stage"`` or ``("age", "stage")``.
    penalised : bool, default True
        Whether to shrink each shape as far as the data allow. If False, each uses all its degrees of freedom.

    Examples
    --------
    >>> random = np.random.default_rng(1)
    >>> patients = pd.DataFrame({"age": random.uniform(50, 90, 500), "time": random.exponential(3, 500), "dead": 1})
    >>> cohort = fh.Cohort(patients, time="time", event="dead")
    >>> model = fh.fit(cohort, "age", baseline=fh.Smooth(df=3, nonlinear="age", time_varying="age"))
    >>> list(model.summary().index)
    [('baseline', 'time'), ('level', 'age'), ('nonlinear', 'age'), ('time_varying', 'age')]
    """

    __module__ = "fasthaz"
    flexibility: Flexibility
    time_scale: str
    nonlinear: tuple[tuple[str, Flexibility], ...]
    time_varying: tuple[tuple[str, int | None], ...]
    interactions: tuple[str, ...]
    penalised: bool

    def __init__(
        self,
        df: int = _TIME_DF,
        *,
        knots: Sequence[float] | None = None,
        time_scale: str = "log",
        nonlinear: str | Sequence[str] | Mapping[str, int | Sequence[float]] | None = None,
        time_varying: str | Sequence[str] | Mapping[str, int | None] | None = None,
        interactions: str | Sequence[str | tuple[str, str]] | None = None,
        penalised: bool = True,
    ) -> None:
        if whole_number("df", df, 1, MOST_DF) != _TIME_DF and knots is not None:
            raise DataError("Give a Smooth either df= or knots=, not both.")
        curves = {name: _checked_curve(name, own) for name, own in names_in("nonlinear", nonlinear, "['age']").items()}
        varying = {
            name: None if own is None else whole_number(f"time_varying={name!r}", own, 1, MOST_DF)
            for name, own in names_in("time_varying", time_varying, "['stage']").items()
        }
        if isinstance(interactions, list | tuple):
            interactions = [":".join(map(str, one)) if isinstance(one, list | tuple) else one for one in interactions]
        vars(self).update(
            flexibility=int(df) if knots is None else _checked_knots("knots=", knots, 0.0),
            time_scale=choose("time_scale", time_scale, ["log", "linear"]),
            nonlinear=tuple(curves.items()),
            time_varying=tuple(varying.items()),
            interactions=tuple(names_in("interactions", interactions, "['age:stage']")),
            penalised=true_or_false("penalised", penalised),
        )

    def __repr__(self) -> str:
        return f"Smooth({', '.join(f'{name}={value!r}' for name, value in arguments_of(self).items())})"


def arguments_of(smooth: Smooth) -> dict[str, Any]:
    """List the arguments that make a `Smooth` again. Those that are empty or the default are left out, but for `df`."""
    arguments: dict[str, Any] = {"df" if isinstance(smooth.flexibility, int) else "knots": smooth.flexibility}
    if smooth.time_scale != "log":
        arguments["time_scale"] = smooth.time_scale
    if smooth.nonlinear:
        arguments["nonlinear"] = dict(smooth.nonlinear)
    if smooth.time_varying:
        varying = dict(smooth.time_varying)
        arguments["time_varying"] = varying if any(varying.values()) else list(varying)
    if smooth.interactions:
        arguments["interactions"] = list(smooth.interactions)
    if not smooth.penalised:
        arguments["penalised"] = False
    return arguments


def with_terms_rewritten(smooth: Smooth, rewrite: Callable[[str], str]) -> Smooth:
    """Take terms out of each option with `rewrite`, which returns "1" if it leaves none."""
    pairs = map(rewrite, smooth.interactions)
    changed: dict[str, Any] = {
        "nonlinear": {rewrite(text): own for text, own in smooth.nonlinear if rewrite(text) != "1"},
        "time_varying": {rewrite(text): df for text, df in smooth.time_varying if rewrite(text) != "1"},
        "interactions": [text for text in pairs if any(len(term) > 1 for term in parse(text))],
    }
    return Smooth(**arguments_of(smooth) | changed)


class NamedTerms(NamedTuple):
    """What a `Smooth` names, by the positions of the terms in the formula."""

    nonlinear: dict[int, Flexibility]
    time_varying: dict[int, int | None]
    interactions: list[tuple[int, int]]


def named_terms(smooth: Smooth, formula: str) -> NamedTerms:
    """Find the terms that a `Smooth` names, and refuse any that the formula lacks."""
    terms = parse(formula)
    pairs = set()
    for text in smooth.interactions:
        products = [term for term in parsed_names(text, "interactions") if len(term) > 1]
        if not products or any(len(term) > 2 for term in products):
            raise DataError(f"interactions= takes pairs of terms, as in ['age:stage'], and {text!r} is not one.")
        for term in products:
            first, second = sorted(find_term((atom,), terms, "interactions") for atom in term)
            pairs.add((first, second))
    nonlinear = {k: own for text, own in smooth.nonlinear for k in find_terms(text, terms, "nonlinear")}
    time_varying = {k: df for text, df in smooth.time_varying for k in find_terms(text, terms, "time_varying")}
    return NamedTerms(nonlinear, time_varying, sorted(pairs))
