"""Name the values of a numeric covariate that lie far from all its others, such as a year typed as 19850.

Distances are measured from the median. A few values are wild if they are several times as distant as all the others,
and if the tail of the others is too light to explain that. The second test is Hill's: in a Pareto tail, k times the
logarithm of the k-th largest distance over the next is exponential, with the same mean for every k. So a skewed
measurement such as PSA raises no alarm.
"""

import re
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._files.columns import find_column
from fasthaz._formula.design import Design
from fasthaz._formula.expression import expression
from fasthaz._formula.terms import Atom
from fasthaz._notes import Count, Listing, Note, Personal
from fasthaz._parts import Array, Parts

_LEAST_RATIO = 3.0  # Of the distance of the nearest wild value to that of the furthest other.
_LEAST_SPACING = 9.0  # In Hill's test, over the mean. By chance it is passed about once in 2,500 times.
_ROWS_IN_TAIL = 30
_MOST_WILD_SHARE = 0.01
_MOST_WILD_ROWS = 3  # These may be wild however small the cohort is.
_SUBSAMPLE = 400  # Rows from each piece, for the median.
_DISTINCT_AT_EACH_END = 200
_CODE_FOR_UNKNOWN = re.compile(r"-?9+[89](\.[09]+)?")  # Such as 999, which many rows may have.


class _Wild(NamedTuple):
    values: Array
    rows: int
    least_other: float
    most_other: float


def _values(patients: Patients, source: str | Atom, design: Design) -> Array:
    """Return a column of the data, or the values of an atom. A column that is not numeric gives none."""
    if not isinstance(source, str):
        return np.asarray(design.pieces(patients.frame, [source])[source][:, 0])
    column = patients.frame[find_column(patients.frame, source, "The formula")]
    if column.dtype.kind not in "iuf":
        return np.empty(0)
    return np.asarray(column) if isinstance(column.dtype, np.dtype) else column.to_numpy(float)


def _ends_and_subsample(values: Array) -> tuple[Array, Array, int]:
    ends = np.array([values.min(), values.max()] if len(values) else [], float)
    return ends, values[:: 1 + len(values) // _SUBSAMPLE].astype(float), len(values)


def _outer_values(values: Array) -> Array:
    """List the distinct values at both ends, with their counts below them."""
    counted = np.array(np.unique(values, return_counts=True), float)
    return np.delete(counted, slice(_DISTINCT_AT_EACH_END, -_DISTINCT_AT_EACH_END), axis=1)


def _is_code(value: float) -> bool:
    return _CODE_FOR_UNKNOWN.fullmatch(f"{value:.7g}") is not None


def _find_wild(values: Parts[Array], from_code: bool = False) -> _Wild | None:
    """Find the wild values, if any. `from_code` says that the furthest is known to come from a code for unknown."""
    by_piece, subsamples, sizes = zip(*values.gather(_ends_and_subsample), strict=True)
    if sum(sizes) <= _ROWS_IN_TAIL + _MOST_WILD_ROWS:
        return None
    ends = np.concatenate(by_piece)
    if not np.isfinite(ends).all():  # Such values are refused when the columns are built.
        return None
    subsample = np.sort(np.concatenate(subsamples))
    median = subsample[len(subsample) // 2]

    # Most variables are cleared here, without a sort of all their values.
    furthest = ends[np.abs(ends - median).argmax()]
    ordinary = np.sort(np.abs(subsample - median))[-1 - _MOST_WILD_ROWS - len(subsample) // 25]
    is_code = from_code or _is_code(furthest)
    if abs(furthest - median) <= _LEAST_RATIO * ordinary and not is_code:
        return None

    outer = np.hstack(values.gather(_outer_values))
    distinct, places = np.unique(outer[0], return_inverse=True)
    order = np.argsort(-np.abs(distinct - median), kind="stable")
    counts = np.bincount(places, outer[1]).astype(int)[order]
    distinct = distinct[order]
    # A count of 7 is not far from counts of 0 to 2, so whole numbers are given one unit more.
    unit = 1.0 if (distinct % 1 == 0).all() else 0.0
    distances = np.abs(distinct - median)
    rows = np.cumsum(counts)

    may_be_wild = rows <= max(_MOST_WILD_ROWS, _MOST_WILD_SHARE * sum(sizes))
    may_be_wild[0] |= is_code
    has_gap = distances[:-1] > _LEAST_RATIO * (distances[1:] + unit)
    for last in np.flatnonzero(may_be_wild[:-2] & has_gap[:-1])[::-1]:  # At least two other values must remain.
        tail = np.repeat(distances[last + 1 :], counts[last + 1 :].clip(max=_ROWS_IN_TAIL))[:_ROWS_IN_TAIL]
        tail = tail[tail > 0] + unit
        if len(tail) < _ROWS_IN_TAIL / 2:  # Nearly everyone has one value, so the tail is unknown.
            continue
        mean_spacing = np.log(tail / tail[-1]).mean()
        if rows[last] * np.log(distances[last] / tail[0]) > _LEAST_SPACING * mean_spacing:
            others = distinct[last + 1 :]
            return _Wild(distinct[: last + 1], int(rows[last]), others.min(), others.max())
    return None


def _built_column(designed: Designed, j: int) -> Array:
    column = designed[1][j]
    return np.empty(0) if column.dtype == bool else np.asarray(column)


def wild_value_notes(design: Design, parts: Parts[Patients], designed: Parts[Designed] | None = None) -> list[Note]:
    """Warn of each variable that has wild values, unless the formula tames them, as `cut()` and `pmin()` can.

    `designed` holds the design's columns if they have been built, which saves reading the data again.
    """
    places = {column: j for j, column in enumerate(design.columns().values())}
    atoms_by_variable: dict[str, list[Atom]] = {}
    for atom in design.widths:
        for variable in expression(*atom).variables:
            atoms_by_variable.setdefault(variable, []).append(atom)

    def reaches_the_model(atom: Atom, wild: _Wild) -> bool:
        if atom[1] or design.widths[atom] > 1:
            return True
        return _find_wild(parts.derive(_values, atom, design), _is_code(wild.values[0])) is not None

    notes = []
    for variable, atoms in atoms_by_variable.items():
        place = places.get((((variable, True), 0),))  # Of the column that is the variable itself.
        if designed is None or place is None:
            wild = _find_wild(parts.derive(_values, variable, design))
        else:
            wild = _find_wild(designed.derive(_built_column, place))
        if wild is None or not any(reaches_the_model(atom, wild) for atom in atoms):
            continue
        note = Note(
            "wild_value",
            "{variable!r} is {values} in {rows}, far from all its other values ({others}). Such a value can decide "
            "the variable's effect, and every estimate that rests on it. If it is a mistake or a code for unknown, "
            "mend it or make it missing. If it is true, take the variable's logarithm, or cap it with pmin().",
            variable=variable,
            values=Listing([Personal(f"{value:.10g}") for value in wild.values], 5),
            rows=Count(wild.rows, "row"),
            others=Personal(f"{wild.least_other:.6g} to {wild.most_other:.6g}"),
        )
        notes.append(note)
    return notes
