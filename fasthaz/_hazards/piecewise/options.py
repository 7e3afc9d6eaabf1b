"""`Piecewise`: the intervals of a piecewise-constant model, and the effects that may differ between them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fasthaz._errors import DataError
from fasthaz._formula.named_terms import find_terms, names_in
from fasthaz._formula.terms import parse

Breaks = tuple[float, ...]
MOST_BREAKS = 120


def _checked_breaks(option: str, given: object) -> Breaks:
    values = np.atleast_1d(np.asarray(given, object))
    is_numeric = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values.ravel())
    if values.ndim != 1 or not is_numeric:
        raise DataError(f"{option}={given!r} is not valid. Give a list of times in years, such as [0.5, 1, 2, 5].")
    breaks = tuple(float(value) for value in values)
    if len(breaks) > MOST_BREAKS:
        raise DataError(f"{option} has {len(breaks):,} breaks, over the limit of {MOST_BREAKS}. Give fewer.")
    for time in breaks:
        if not 0 < time < np.inf:
            raise DataError(
                f"{option} has the break {time:g}. Give only the inner breaks, which are above 0 and finite: the first "
                "interval starts at 0, and the last has no end."
            )
    for earlier, later in pairwise(breaks):
        if not later > earlier * (1 + 1e-6):
            raise DataError(f"{option} has {later:g} after {earlier:g}. Give each break once, in increasing order.")
    return breaks


@dataclass(frozen=True, init=False, repr=False)
class Piecewise:
    """Choose an excess hazard that is constant within intervals of follow-up, as a `baseline` for `fit`.

    This is the model of Estève and colleagues, and of Dickman's Poisson regression on split follow-up. No rows need
    splitting here.

    Parameters
    ----------
    breaks : sequence of float
        The inner breaks, in years. An interval includes its end: a death at 1 lies in (0.5, 1].
    time_varying : str, list or mapping, optional
        The terms whose effect may differ between intervals. A mapping gives each term the breaks at which its effect
        may change, which must be among `breaks`.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [0.5, 1.5, 2.0, 3.0], "dead": [1, 1, 1, 0]})
    >>> model = fh.fit(fh.Cohort(patients, time="time", event="dead"), baseline=fh.Piecewise([1]))
    >>> np.exp(model.params["baseline"]).round(3).to_dict()  # 1 death in 3.5 years, then 2 in 3.5.
    {'[0,1]': 0.286, '(1,Inf)': 0.571}
    """

    __module__ = "fasthaz"
    breaks: Breaks
    time_varying: tuple[tuple[str, Breaks], ...]

    def __init__(
        self,
        breaks: Sequence[float],
        *,
        time_varying: str | Sequence[str] | Mapping[str, Sequence[float] | None] | None = None,
    ) -> None:
        every = _checked_breaks("breaks", breaks)
        varying = {}
        for name, given in names_in("time_varying", time_varying, "['stage']").items():
            own = every if given is None else _checked_breaks(f"time_varying[{name!r}]", given)
            if not own or not set(own) <= set(every):
                raise DataError(
                    f"The effect of {name!r} can change only at the model's own breaks, {list(every)}. Give it one or "
                    "more of those."
                )
            varying[name] = own
        vars(self).update(breaks=every, time_varying=tuple(varying.items()))

    def __repr__(self) -> str:
        arguments = arguments_of(self)
        varying = f", time_varying={arguments['time_varying']!r}" if self.time_varying else ""
        return f"Piecewise({arguments['breaks']!r}{varying})"


def _plain(breaks: Breaks) -> list[float]:
    return [int(time) if time.is_integer() else time for time in breaks]


def arguments_of(piecewise: Piecewise) -> dict[str, Any]:
    """List the arguments that make a `Piecewise` again, in JSON's types."""
    varying = {name: _plain(own) for name, own in piecewise.time_varying}
    at_every_break = all(own == piecewise.breaks for _, own in piecewise.time_varying)
    return {"breaks": _plain(piecewise.breaks), "time_varying": list(varying) if at_every_break else varying}


def with_terms_rewritten(piecewise: Piecewise, rewrite: Callable[[str], str]) -> Piecewise:
    """Take terms out of `time_varying` with `rewrite`, which returns "1" if it leaves none."""
    varying = {rewrite(text): own for text, own in piecewise.time_varying if rewrite(text) != "1"}
    return Piecewise(piecewise.breaks, time_varying=varying)


def varying_terms(piecewise: Piecewise, formula: str) -> dict[int, Breaks]:
    """Find the breaks of each time-varying term by its position in the formula, and refuse any that it lacks."""
    terms = parse(formula)
    found = {k: own for text, own in piecewise.time_varying for k in find_terms(text, terms, "time_varying")}
    return dict(sorted(found.items()))
