"""Decide which counts a table withholds: the small ones, and enough others that none of them can be worked out."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.suppression import FEW_SURVIVORS, VAGUE_NOTE, WITHHELD, note_bit, protect

SMALL_COUNTS = ("patients", "deaths", "survivors")  # In the order in which a note looks for its reason.
_CELLS_AT_ONCE = 2000  # Ctrl-C is heard between calls of the kernel.


@dataclass(frozen=True)
class Thresholds:
    """The counts at which a note can change, or an estimate appear. Each tells a reader on which side a count lies."""

    min_count: int
    of_deaths: Sequence[int]
    of_patients: Sequence[int]  # These also bound the survivors, who include everyone at risk.


@dataclass(frozen=True)
class Suppression:
    """What is withheld. The last axis of `deaths` and `notes` is time."""

    patients: Mask
    deaths: Mask
    notes: Mask  # Here the estimate is withheld, and the note does not say which count is small.


def is_small(counts: Array, min_count: int) -> Mask:
    """Mark the counts from 1 to `min_count` − 1."""
    return (counts > 0) & (counts < min_count)


def small_counts(patients: Array, deaths: Array, min_count: int) -> list[Mask]:
    """Mark where each of `SMALL_COUNTS` is small."""
    return [is_small(count, min_count) for count in np.broadcast_arrays(patients, deaths, patients - deaths)]


def _small_steps(deaths: Array, withheld: Mask, min_count: int) -> Mask:
    """Mark the deaths that are only a few more than the last that were shown."""
    steps = np.zeros_like(withheld)
    last_shown = np.zeros(deaths.shape[:-1])
    for time in range(deaths.shape[-1]):
        steps[..., time] = is_small(deaths[..., time] - last_shown, min_count)
        last_shown = np.where(withheld[..., time] | steps[..., time], last_shown, deaths[..., time])
    return steps


def _primary_suppression(patients: Array, deaths: Array, totalled: Sequence[int], min_count: int) -> Mask:
    """Mark the deaths that are withheld for their own cell's sake."""
    withheld = np.logical_or.reduce(small_counts(patients, deaths, min_count))
    withheld |= _small_steps(deaths, withheld, min_count)
    # Where a total shows no deaths, its parts have none either, and there is nothing to withhold.
    known_zero = (deaths == 0) & ~withheld
    for axis in totalled:
        known_zero |= np.take(known_zero, [-1], axis) & (deaths == 0)
    return np.asarray(withheld & ~known_zero)


def _what_notes_reveal(patients: Array, deaths: Array, thresholds: Thresholds) -> Positions:
    """Give each pair of counts a code. Pairs with one code could have the same note."""
    code = np.searchsorted(thresholds.of_deaths, deaths, "right")
    for count in (patients, patients - deaths):
        code = code * (len(thresholds.of_patients) + 1) + np.searchsorted(thresholds.of_patients, count, "right")
    return np.select(small_counts(patients, deaths, thresholds.min_count), [-1, -2, -3], code)


def _note_changes(patients: Array, deaths: Array, thresholds: Thresholds) -> Positions:
    """Set a bit for each change of one patient or one death that could alter the note."""
    revealed = _what_notes_reveal(patients, deaths, thresholds)
    bits = np.zeros(deaths.shape, np.int64)
    for sign, (of_deaths, of_patients) in itertools.product((-1, 1), [(1, 0), (0, 1), (1, 1)]):
        moved = _what_notes_reveal(patients + sign * of_patients, deaths + sign * of_deaths, thresholds)
        bits[moved != revealed] |= note_bit(sign * of_deaths, sign * of_patients)
    return bits


def _cover_small_sums(counts: Array, state: Positions, axis: int, min_count: int) -> bool:
    """Withhold the next smallest count wherever a total shows that the withheld ones add up to a small count.

    Return whether there was any such place.
    """
    counts = np.moveaxis(counts, axis, -1)
    state = np.moveaxis(state, axis, -1)
    withheld = (state & WITHHELD) > 0
    exposed = is_small((counts * withheld).sum(axis=-1), min_count) & ~withheld[..., -1]
    # Withholding a 0 would leave the sum as small as it was.
    candidates = np.where(withheld | (counts == 0), np.inf, counts)
    exposed &= np.isfinite(candidates.min(axis=-1))
    is_smallest = np.arange(counts.shape[-1]) == candidates.argmin(axis=-1)[..., None]
    state[exposed[..., None] & is_smallest] |= WITHHELD
    return bool(exposed.any())


def suppress(patients: Array, deaths: Array, totalled: Sequence[int], thresholds: Thresholds) -> Suppression:
    """Withhold small counts, and others until each withheld count could have another value.

    `deaths` has an axis for each column of the table, and then one for time, along which it is cumulative. `patients`
    has the same axes, with a last one of length 1. The last level of each axis in `totalled` is the sum of the others.
    """
    min_count = thresholds.min_count
    counts = np.concatenate([np.zeros_like(patients), deaths, patients], axis=-1)
    state = np.zeros(counts.shape, np.int64)
    few_patients, few_deaths, few_survivors = small_counts(patients, deaths, min_count)
    state[..., -1:][is_small(patients, min_count)] |= WITHHELD
    state[..., 1:-1][_primary_suppression(patients, deaths, totalled, min_count)] |= WITHHELD
    state[..., 1:-1][few_survivors & ~few_patients & ~few_deaths] |= FEW_SURVIVORS
    if state.any():
        _secondary_suppression(counts, state, totalled, thresholds)
    return Suppression(
        patients=(state[..., -1:] & WITHHELD) > 0,
        deaths=(state[..., 1:-1] & WITHHELD) > 0,
        notes=(state[..., 1:-1] & VAGUE_NOTE) > 0,
    )


def _secondary_suppression(counts: Array, state: Positions, totalled: Sequence[int], thresholds: Thresholds) -> None:
    """Add to `state` whatever else must be withheld to protect the counts that already are."""
    shape, columns = counts.shape[:-1], counts.shape[-1]
    note_changes = np.zeros(counts.shape, np.int64)
    note_changes[..., 1:-1] = _note_changes(counts[..., -1:], counts[..., 1:-1], thresholds)

    # A total is worth more to readers than its parts, and a large cell a little more than a small one.
    places = np.indices(shape)
    depth = sum((places[axis] == shape[axis] - 1 for axis in totalled), np.zeros(shape, np.int64)).ravel()
    value = 3.0**depth * (1 + np.log1p(counts[..., -1].ravel()) / 20)
    # The search doubles its work at each axis, so the longest comes last.
    axes = sorted(totalled, key=lambda axis: shape[axis])
    lengths = np.array([shape[axis] for axis in axes], np.int64)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes], np.int64)
    # Totals go first, because protecting one withholds some of its parts, which the parts can then use.
    order = np.argsort(-depth, kind="stable")

    while True:
        for cells in np.split(order, range(_CELLS_AT_ONCE, len(order), _CELLS_AT_ONCE)):
            by_cell = counts.reshape(-1, columns), note_changes.reshape(-1, columns)
            protect(*by_cell, value, lengths, strides, cells, state.reshape(-1, columns))
        covered = [_cover_small_sums(counts, state, axis, thresholds.min_count) for axis in totalled]
        if not any(covered):
            return
