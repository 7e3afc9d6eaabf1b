"""Lay out a cohort's rows for the likelihood kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._hazards.likelihood import interval_cumhaz, rows_at
from fasthaz._hazards.parameters import Columns
from fasthaz._parts import Array, Piece, weighted_sum
from fasthaz_kernels.blocks import Row, new_blocks, pack
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.threads import for_each

Key = tuple[int, int]  # A design column and a function of time, as a `Slot` numbers them.
_STRETCH = 1 << 15  # Rows packed at once, so that what is computed for them stays in the cache.
_NO_BLOCKS = np.empty((0, 0, BLOCK))


class Layout(NamedTuple):
    """What the blocks must hold, after the rows that every formula reads."""

    columns: Columns
    basis: Callable[[Array], list[Array]]
    keys: Sequence[Key]
    slope_keys: Sequence[Key]  # Those of the predictor k. For a rounded death each is integrated over its interval.
    is_corrected: bool


@dataclass(frozen=True)
class Packed(Piece):
    """A cohort in blocks. Delayed entry is a further set of rows, censored at entry, whose likelihood is subtracted."""

    patients: Patients
    exits: Array  # Every row but the rounded deaths.
    rounded_deaths: Array
    entries: Array
    constant: float  # What the kernels leave out: −Σ log t over exact deaths, and −Σ log(b − a) over rounded ones.


def _key_rows(keys: Sequence[Key], columns: Columns, values: Values, functions: Sequence[Array | None]) -> list[Row]:
    """Return each key's column times its function of time. None stands for the constant function."""
    rows: list[Row] = []
    for column, basis in keys:
        function = functions[basis]
        if column == 0:
            rows.append((1.0 if function is None else function, 0.0, 1.0))
            continue
        own, centre, scale = values[column - 1], columns.centre[column - 1], columns.scale[column - 1]
        rows.append((own, centre, scale) if function is None else ((own - centre) * function, 0.0, scale))
    return rows


def _as_rows(*arrays: Array | float) -> list[Row]:
    return [(array, 0.0, 1.0) for array in arrays]


def _in_blocks(size: int, count: int, rows_of: Callable[[slice], tuple[list[Row], float]]) -> tuple[Array, float]:
    """Pack `count` rows for `size` patients, a stretch at a time, and add up the stretches' constants."""
    blocks = new_blocks(size, count)
    constants = np.zeros(-(-size // _STRETCH))

    def fill(first: int) -> None:
        last = min(first + _STRETCH, size)
        rows, constants[first // _STRETCH] = rows_of(slice(first, last))
        pack(rows, last - first, 2, blocks[first // BLOCK : -(-last // BLOCK)])

    for_each(fill, range(0, size, _STRETCH))
    return blocks, float(constants.sum())


def _exact_blocks(patients: Patients, values: Values, cumhaz: Array | None, layout: Layout) -> tuple[Array, float]:
    def rows_of(some: slice) -> tuple[list[Row], float]:
        time = patients.time[some]
        log_time = np.log(time)
        weights = 1.0 if patients.weights is None else patients.weights[some]
        deaths = patients.event[some] if patients.weights is None else patients.event[some] * weights
        rows = _as_rows(weights, deaths, 0.0 if patients.rate is None else patients.rate[some] * time)
        own_values: Values = [column[some] for column in values]
        rows += _key_rows(layout.keys, layout.columns, own_values, [None, *layout.basis(log_time)])
        if layout.is_corrected:
            rows += _as_rows(0.0 if cumhaz is None else cumhaz[some])
        return rows, -weighted_sum(log_time, deaths)

    return _in_blocks(len(patients), 3 + len(layout.keys) + layout.is_corrected, rows_of)


def _rounded_blocks(deaths: Patients, values: Values, layout: Layout) -> tuple[Array, float]:
    """Lay the rows out as `rounded.py` in the kernels describes."""

    def rows_of(some: slice) -> tuple[list[Row], float]:
        own, own_values = rows_at((deaths, values), some)
        earliest, latest = own.death_interval()
        weights = 1.0 if own.weights is None else own.weights
        rows = _as_rows(weights, weights, 0.0 if own.rate is None else own.rate * (latest - earliest))

        at_latest = layout.basis(np.log(latest))
        at_earliest = layout.basis(np.log(np.where(earliest > 0, earliest, latest)))
        rows += _key_rows(layout.keys, layout.columns, own_values, [None, *at_latest])
        # The constant is the slope of log t, and any other slope is that of the function before it.
        rises = [late - early for late, early in zip(at_latest, at_earliest, strict=True)]
        rows += _key_rows(layout.slope_keys, layout.columns, own_values, [rises[0], None, *rises])

        if layout.is_corrected:
            rows += _as_rows(interval_cumhaz(own)[0])
        rows += _as_rows(np.sign(earliest))
        return rows, -float(np.sum(weights * np.log(latest - earliest)))

    return _in_blocks(len(deaths), 4 + len(layout.keys) + len(layout.slope_keys) + layout.is_corrected, rows_of)


def pack_cohort(designed: Designed, layout: Layout) -> Packed:
    patients, values = designed
    exact, exact_values = designed
    rounded_deaths, constant = _NO_BLOCKS, 0.0
    if patients.resolution is not None:
        is_rounded = patients.is_rounded
        rounded_deaths, constant = _rounded_blocks(*rows_at(designed, np.flatnonzero(is_rounded)), layout)
        exact, exact_values = rows_at(designed, np.flatnonzero(~is_rounded))
    cumhaz = exact.cumhaz_since_diagnosis if layout.is_corrected else None
    exits, of_exits = _exact_blocks(exact, exact_values, cumhaz, layout)

    entries = _NO_BLOCKS
    if patients.entry is not None:
        late = np.flatnonzero(patients.entry > 0)
        weights = None if patients.weights is None else patients.weights[late]
        before = None if patients.cumhaz_before is None else patients.cumhaz_before[late]
        censored = Patients(patients.frame, patients.entry[late], np.zeros(len(late)), weights=weights)
        entries, _ = _exact_blocks(censored, [column[late] for column in values], before, layout)
    return Packed(patients, exits, rounded_deaths, entries, constant + of_exits)
