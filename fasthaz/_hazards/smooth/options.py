"""`Smooth`: the terms of a smooth model, for those who name them."""

import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fasthaz._errors import DataError, choose, suggestion, true_or_false, whole_number
from fasthaz._files.columns import name_key
from fasthaz._formula.terms import Term, parse, written

Flexibility = int | tuple[float, ...]  # Degrees of freedom, or every knot.
MOST_DF, TIME_DF, CURVE_DF = 30, 8, 4


def _knots(option: str, given: object, least: float = -np.inf) -> tuple[float, ...]:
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


def _named(option: str, given: object, example: str) -> dict[str, Any]:
    """Each name, with what a mapping says of it."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option}={given!r} is not valid. Name terms of the formula, as in {option}={example}.")
    return dict(given) if isinstance(given, Mapping) else dict.fromkeys(names)


@dataclass(frozen=True, init=False, repr=False)
class Smooth:
    """A baseline for `fit`: log h_E is a natural cubic spline of time, plus the formula, plus what is named here.

    `baseline="smooth"` names everything for you.

    Args:
        df: The most degrees of freedom for time. There is one knot more.
        knots: In place of `df`, every knot in years, the outer two included.
        time_scale: "log" for a spline of log(t + c), with a small c taken from the data; or "linear".
        nonlinear: Numeric terms whose effect may curve. A mapping gives each its df, or every knot.
        time_varying: Terms whose effect may change with time. A mapping gives each its df.
        interactions: Pairs of terms whose effects may depend on each other, as "age:stage" or ("age", "stage").
        penalised: Shrink each shape as far as the data allow. If False, each uses all its degrees of freedom.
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
        df: int = TIME_DF,
        *,
        knots: Sequence[float] | None = None,
        time_scale: str = "log",
        nonlinear: str | Sequence[str] | Mapping[str, int | Sequence[float]] | None = None,
        time_varying: str | Sequence[str] | Mapping[str, int | None] | None = None,
        interactions: str | Sequence[str | tuple[str, str]] | None = None,
        penalised: bool = True,
    ) -> None:
        if whole_number("df", df, 1, MOST_DF) != TIME_DF and knots is not None:
            raise DataError("Give a Smooth either df= or knots=, not both.")
        curves: dict[str, Flexibility] = {}
        for name, own in _named("nonlinear", nonlinear, "['age']").items():
            option, own = f"nonlinear={name!r}", CURVE_DF if own is None else own
            curves[name] = whole_number(option, own, 1, MOST_DF) if np.ndim(own) == 0 else _knots(option, own)
        varying = {
            name: None if own is None else whole_number(f"time_varying={name!r}", own, 1, MOST_DF)
            for name, own in _named("time_varying", time_varying, "['stage']").items()
        }
        if isinstance(interactions, list | tuple):
            interactions = [":".join(map(str, one)) if isinstance(one, list | tuple) else one for one in interactions]
        vars(self).update(
            flexibility=int(df) if knots is None else _knots("knots=", knots, 0.0),
            time_scale=choose("time_scale", time_scale, ["log", "linear"]),
            nonlinear=tuple(curves.items()),
            time_varying=tuple(varying.items()),
            interactions=tuple(_named("interactions", interactions, "['age:stage']")),
            penalised=true_or_false("penalised", penalised),
        )

    def __repr__(self) -> str:
        return f"Smooth({', '.join(f'{name}={value!r}' for name, value in arguments_of(self).items())})"


def arguments_of(smooth: Smooth, keep: Callable[[str], bool] = bool) -> dict[str, Any]:
    """Those that make it again, with the terms that pass `keep`."""
    varying = {name: own for name, own in smooth.time_varying if keep(name)}
    arguments = {
        "df" if isinstance(smooth.flexibility, int) else "knots": smooth.flexibility,
        "time_scale": smooth.time_scale * (smooth.time_scale != "log"),
        "nonlinear": {name: own for name, own in smooth.nonlinear if keep(name)},
        "time_varying": varying if any(varying.values()) else list(varying),
        "interactions": list(filter(keep, smooth.interactions)),
    }
    return {name: own for name, own in arguments.items() if own} | ({} if smooth.penalised else {"penalised": False})


def _position(term: Term, terms: tuple[Term, ...], option: str) -> int:
    for k, other in enumerate(terms):
        if {name_key(text) for text, _ in other} == {name_key(text) for text, _ in term}:
            return k
    choices = suggestion(written((term,)), [written((other,)) for other in terms])
    raise DataError(f"{option}= names {written((term,))!r}, which is not a term of the formula. {choices}")


def named_terms(
    smooth: Smooth, formula: str
) -> tuple[dict[int, Flexibility], dict[int, int | None], list[tuple[int, int]]]:
    """`nonlinear`, `time_varying` and `interactions`, by the positions of their terms in the formula."""
    terms = parse(formula)

    def parsed(text: str, option: str) -> tuple[Term, ...]:
        return parse(text, option) or (((text, True),),)

    def find(text: str, option: str) -> list[int]:
        return [_position(term, terms, option) for term in parsed(text, option)]

    pairs = set()
    for text in smooth.interactions:
        products = [term for term in parsed(text, "interactions") if len(term) > 1]
        if not products or any(len(term) > 2 for term in products):
            raise DataError(f"interactions= takes pairs of terms, as in ['age:stage'], and {text!r} is not one.")
        for term in products:
            first, second = sorted(_position((atom,), terms, "interactions") for atom in term)
            pairs.add((first, second))
    curves = {k: own for text, own in smooth.nonlinear for k in find(text, "nonlinear")}
    return curves, {k: own for text, own in smooth.time_varying for k in find(text, "time_varying")}, sorted(pairs)
