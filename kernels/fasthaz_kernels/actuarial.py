"""Add up the terms of an actuarial life table, following each patient once through the intervals and the life table.

A patient is in the interval (start, end] if entry < end and exit > start.
"""

import math

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, inline, kernel
from fasthaz_kernels.lexis import CellPaths, follow, rate_in_cell
from fasthaz_kernels.threads import claim, in_parallel

# The terms that a patient adds to an interval. Those from NET_DEATHS on are Pohar-Perme's. They carry the weight
# w = 1/(expected survival from diagnosis to the middle of the interval).
AT_RISK = 0
ENTERED = 1  # After the interval's start.
DEATHS = 2
WITHDRAWN = 3  # Alive, before the interval's end.
YEARS = 4
EXPECTED_SURVIVAL = 5  # Through the whole interval.
NET_DEATHS = 6
NET_EXPOSURE = 7  # The share of the interval for which the patient is at risk.
NET_EXPECTED_DEATHS = 8
NET_SQUARED_DEATHS = 9
TERMS = 10

_SMALLEST_CHUNK = 2048
_MAX_CHUNKS = 64


@inline
def _place_among(breaks: Vector, time: float, round_off: float) -> tuple[int, float]:
    """Count the breaks at or before `time`. Also return the time, moved to any break that is within round-off of it."""
    reach = time * (1 + round_off)
    last = -1
    remaining = breaks.size + 1
    while remaining > 1:  # A binary search with no branch to mispredict.
        half = remaining // 2
        last += half * (breaks[last + half] <= reach)
        remaining -= half
    nearest = breaks[max(last, 0)]
    return last + 1, nearest if abs(nearest - time) <= round_off * time else time


@inline
def _exp_of_negative(x: float) -> float:
    """Return exp(−x) for x ≥ 0. Nearly all hazards over an interval are small enough for the series to be exact."""
    if x > 0.1:
        return math.exp(-x)
    square = x * x
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320))))
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * (1 / 362880))))
    return even - x * odd


@kernel
def _interval_sums(
    counter: OutIndex,
    rates: Blocks,
    diagonal_sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    entries: Vector,
    exits: Vector,
    events: Vector,
    weights: Vector,
    breaks: Vector,
    round_off: float,
    uses_person_time: bool,
    is_net: bool,
    gradient: Matrix,
    chunk_size: int,
    out: OutBlocks,
    out_squares: OutMatrix,
) -> None:
    """Fill one block of `out` and one row of `out_squares` for each chunk. Empty `entries` are 0, and `weights` 1."""
    interval_count = breaks.size - 1
    while True:
        chunk = claim(counter)
        if chunk >= out.shape[0]:
            return
        sums = out[chunk]
        for i in range(chunk * chunk_size, min((chunk + 1) * chunk_size, exits.size)):
            before_entry, entry = _place_among(breaks, entries[i] if entries.size else 0.0, round_off)
            exit = _place_among(breaks, exits[i], round_off)[1]
            weight = weights[i] if weights.size else 1.0
            k = max(before_entry - 1, 0)
            t = breaks[k]
            own_stratum = stratum[i]
            whole_age = math.floor(age[i] + t)
            whole_year = math.floor(year[i] + t)
            birthday = whole_age + 1 - age[i]  # The times of the next.
            new_year = whole_year + 1 - year[i]
            rate = rate_in_cell(rates, own_stratum, whole_age, whole_year)
            cumulative = follow(rates, diagonal_sums, stratum[i], age[i], year[i], t)[1] if is_net and t > 0 else 0.0
            net_weight = math.exp(cumulative) if cumulative > 0 else 1.0
            influence = 0.0
            while k < interval_count and breaks[k] < exit:
                start = breaks[k]
                end = breaks[k + 1]
                hazard = 0.0  # The population's, integrated over the whole interval.
                while min(birthday, new_year) < end:
                    is_birthday = birthday <= new_year
                    hazard += rate * (min(birthday, new_year) - t)
                    t = min(birthday, new_year)
                    whole_age += is_birthday
                    birthday += is_birthday
                    whole_year += not is_birthday
                    new_year += not is_birthday
                    rate = rate_in_cell(rates, own_stratum, whole_age, whole_year)
                hazard += rate * (end - t)
                t = end

                half_survival = _exp_of_negative(hazard / 2)
                died = events[i] if exit <= end else 0.0
                withdrawn = 1 - died if exit < end else 0.0
                first = max(entry, start)
                last = min(exit, end)
                middle_weight = 0.0
                exposure = 0.0
                expected_deaths = 0.0
                if is_net:
                    middle_weight = net_weight / half_survival
                    net_weight = middle_weight / half_survival
                    exposure = (last - first) / (end - start) if uses_person_time else 1 - (died + withdrawn) / 2
                    expected_deaths = hazard * exposure
                terms = (
                    1.0,
                    1.0 if entry > start else 0.0,
                    died,
                    withdrawn,
                    last - first,
                    half_survival * half_survival,
                    middle_weight * died,
                    middle_weight * exposure,
                    middle_weight * expected_deaths,
                    middle_weight * middle_weight * died,
                )
                for j in range(NET_DEATHS):
                    sums[k, j] += weight * terms[j]
                if is_net:
                    for j in range(NET_DEATHS, TERMS):
                        sums[k, j] += weight * terms[j]
                if gradient.size:
                    before = influence
                    for j in range(TERMS):
                        influence += gradient[k, j] * terms[j]
                    out_squares[chunk, k] += weight * (influence**2 - before**2)
                k += 1


def interval_sums(
    paths: CellPaths,
    follow_up: tuple[Vector | None, Vector, Vector],
    weights: Vector | None,
    breaks: Vector,
    round_off: float,
    uses_person_time: bool,
    is_net: bool,
    gradient: Matrix | None = None,
) -> tuple[OutMatrix, Vector]:
    """Return the weighted sums of the terms, with shape (intervals, TERMS), and a sum of squares for each interval.

    Parameters
    ----------
    paths
        The first arguments of the `lexis` kernels.
    follow_up
        The entries, exits and events.
    round_off
        A time that differs from a break by less than this fraction is on it.
    uses_person_time
        Take exposure from the time at risk. Otherwise whoever dies or is withdrawn has half of the interval.
    is_net
        Compute Pohar-Perme's terms too.
    gradient
        The derivatives, in its sums, of a quantity for each interval. The sums of squares are then of each patient's
        influence on the running total of those quantities. Otherwise they are 0.
    """
    entries, exits, events = follow_up
    chunk_size = max(_SMALLEST_CHUNK, -(-exits.size // _MAX_CHUNKS))
    chunks = -(-exits.size // chunk_size)
    out = np.zeros((chunks, breaks.size - 1, TERMS))
    out_squares = np.zeros((chunks, breaks.size - 1))
    in_parallel(
        _interval_sums,
        exits.size * breaks.size // 20_000,
        *paths,
        np.empty(0) if entries is None else entries,
        exits,
        events,
        np.empty(0) if weights is None else weights,
        breaks,
        round_off,
        uses_person_time,
        is_net,
        np.empty((0, TERMS)) if gradient is None else gradient,
        chunk_size,
        out,
        out_squares,
    )
    return out.sum(axis=0), np.cumsum(out_squares.sum(axis=0))
