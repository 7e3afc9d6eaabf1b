"""Where a spline model's excess hazard is negative."""

from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.abilities import Caution
from fasthaz._hazards.parameters import Columns
from fasthaz._notes import Coefficient, Count, Listing, Note, Personal
from fasthaz._parts import Array, Mask, Parts


class _Negative(NamedTuple):
    """The rows whose hazard is ever negative."""

    rows: int
    times: Mask
    least: Array  # Of each column whose effect changes with time.
    greatest: Array


def _negative_rows(designed: Designed, columns: Columns, chosen: list[int], slopes: Array) -> _Negative:
    size = len(designed[0])
    values = np.array([designed[1][j] for j in chosen], float).reshape(len(chosen), size)
    x = (values - columns.centre[chosen, None]) / columns.scale[chosen, None]
    rows, times = np.zeros(size, bool), np.zeros(slopes.shape[1], bool)
    if size:
        at_extremes = slopes[1:] * x.min(axis=1)[:, None], slopes[1:] * x.max(axis=1)[:, None]
        lower_bound = slopes[0] + np.minimum(*at_extremes).sum(axis=0)
        for k in np.flatnonzero(lower_bound < 0):
            is_negative = np.einsum("j,jn->n", slopes[1:, k], x) < -slopes[0, k]
            rows |= is_negative
            times[k] = is_negative.any()
    theirs = values[:, rows]
    return _Negative(int(rows.sum()), times, theirs.min(axis=1, initial=np.inf), theirs.max(axis=1, initial=-np.inf))


def negative_hazards(
    designed: Parts[Designed], columns: Columns, chosen: list[int], slopes: Array, times: Array
) -> list[Caution]:
    """`slopes` holds coefficients of k = ∂log H_E/∂log t at each time: of the constant, then the `chosen`."""
    found = [piece for piece in designed.gather(_negative_rows, columns, chosen, slopes) if piece.rows]
    if not found:
        return []
    times = times[np.any([piece.times for piece in found], axis=0)]
    least = np.min([piece.least for piece in found], axis=0)
    greatest = np.max([piece.greatest for piece in found], axis=0)
    ranges = [
        Note(
            "range-of-column",
            "{column} {values}",
            column=Coefficient(columns.names[j]),
            values=Personal(f"from {low:.4g} to {high:.4g}" if low < high else f"of {high:.4g}"),
        )
        for j, low, high in zip(chosen, least, greatest, strict=True)
    ]
    rows = Count(sum(piece.rows for piece in found), "row")
    who = Note("rows-with", "{rows}, with {ranges}", rows=rows, ranges=Listing(ranges)) if chosen else "every patient"
    note = Note(
        "negative-hazard",
        "The fitted excess hazard is negative at times from {first} to {last} for {who}, so net survival rises there. "
        "Use fewer degrees of freedom, or check the life table.",
        first=Personal(f"{times[0]:.3g}"),
        last=Personal(f"{times[-1]:.3g}"),
        who=who,
    )
    return [Caution(note, is_impossible=True)]
