"""Rank deaths under the general hazard model when its patterns lie on a few parallel lines.

That is so with one continuous covariate and a few groups. On a line, c = d + γ·u. So with g(y) = ψ(y) + γ·y, a
pattern's score is g(τ + u) + d, plus a term that all patterns share. Where g is monotone, the patterns of a line that
score below a death are those on one side of a threshold in u, and a prefix sum counts them.

g is known from a table, as two envelopes that enclose it. The few patterns between the two envelopes' thresholds are
compared exactly, so the table sets the speed and never the result.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.jit import Index, IndexMatrix, Matrix, OutIndexMatrix, OutMatrix, OutVector, Vector, inline, kernel
from fasthaz_kernels.lanes import CACHE_LINE_BYTES, DOUBLE_BYTES, WIDTH, Memory, get, pointer_to, prefetch
from fasthaz_kernels.ranks.buckets import Buckets, bucket_of, build_buckets, first_at_least
from fasthaz_kernels.ranks.prefix_sums import LANE_NUMBERS, add_weight, build_prefix_sums, weight_before
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_FEWEST_PATTERNS = 1000
_MOST_LINES = 16  # With more, the tree of `windows` is as fast.
_MOST_PIECES = 6
_MOST_TABLE_POINTS = 500_000
_MOST_DOUBTS_A_DEATH = 4
_DEATHS_AT_ONCE = 4096
_OFF_THE_LINE = 1e-10  # How far c may be from its line, by round-off.
_ROUND_OFF = 1e-9
_AHEAD = 32  # The number of steps by which memory is fetched early.
# A run is the part of one line that lies in one monotone piece of g at the time of a death. Its patterns go from START
# to STOP. Those before CLEAR_UNTIL are on one side of the death, and those from CLEAR_FROM are on the other.
_DEATH, _SIGN, _START, _CLEAR_UNTIL, _CLEAR_FROM, _STOP = range(6)


class Lines(NamedTuple):
    """Each line is a range of patterns along which `u` rises. If u falls in the patterns, `u` is its negative."""

    u: Vector
    direction: float  # −1 in that case, and otherwise 1.
    slope: float  # γ.
    starts: Index  # The first pattern of each line, and then the number of patterns.
    intercepts: Vector  # d.


def find_lines(u: Vector, c: Vector) -> Lines | None:
    """Return the lines, if the patterns come in order along a few."""
    if len(u) < _FEWEST_PATTERNS:
        return None
    stride = len(u) // (8 * _MOST_LINES)
    steps = np.diff(u[::stride])
    slope = float(np.median(np.diff(c[::stride]) / steps))
    direction = 1.0 if np.median(steps) > 0 else -1.0
    intercepts = c - slope * u
    rising = u if direction > 0 else -u
    continues = (rising[1:] >= rising[:-1]) & (np.abs(np.diff(intercepts)) < _OFF_THE_LINE)
    if len(continues) - np.count_nonzero(continues) >= _MOST_LINES:
        return None
    starts = np.concatenate([[0], np.flatnonzero(~continues) + 1, [len(u)]]).astype(np.int64)
    if not all(np.ptp(intercepts[start:stop]) < _OFF_THE_LINE for start, stop in pairwise(starts)):
        return None
    return Lines(rising, direction, slope, starts, intercepts[starts[:-1]])


class _Envelopes(NamedTuple):
    """Bounds on g in pieces. Each piece has its own copy of the point that it shares with the next."""

    upper: Buckets  # In each piece these two never fall, and sign·g lies between their linear interpolants.
    lower: Vector
    origins: Vector  # The y at which each piece starts, and then that at which the last one ends.
    signs: Vector  # 1 where g rises, and −1 where it falls.
    step: float


def _envelopes(g: Callable[[Vector], Vector], first: float, last: float, step: float) -> _Envelopes | None:
    """Tabulate g between two values of y, or return None if it is too wide or too irregular."""
    if not (last - first) / step < _MOST_TABLE_POINTS:
        return None
    y = first + step * np.arange(-2, (last - first) / step + 3)
    values = g(y)
    if not np.abs(values).max() < 1e100:
        return None
    # A chord misses a function by at most an eighth of its second difference. Twice that allows for what lies between.
    errors = maximum_filter1d(np.abs(np.diff(values, 2)) / 4, 3, mode="nearest")
    errors += _ROUND_OFF * (1 + np.abs(values[1:-1]) + np.abs(values[2:] - values[:-2]) / step)
    y, values = y[1:-1], values[1:-1]
    rises = np.diff(values) > 0
    ends = np.concatenate([[0], np.flatnonzero(rises[1:] != rises[:-1]) + 1, [len(rises)]])
    if len(ends) > _MOST_PIECES + 1:
        return None
    signs = np.where(rises[ends[:-1]], 1.0, -1.0)
    upper, lower = [], []
    for sign, (start, stop) in zip(signs, pairwise(ends), strict=True):
        points = slice(start, stop + 1)
        upper.append(np.maximum.accumulate(sign * values[points] + errors[points]))
        lower.append(np.minimum.accumulate((sign * values[points] - errors[points])[::-1])[::-1])
    starts = np.cumsum([0, *map(len, upper)], dtype=np.int64)
    return _Envelopes(build_buckets(np.concatenate(upper), starts), np.concatenate(lower), y[ends], signs, step)


@inline
def _crossing(envelope: Memory, start: int, stop: int, above: int, level: float) -> float:
    """Return how many steps into a piece its envelope reaches `level`. `above` is its first point that does so."""
    if above == start:
        return -np.inf
    if above == stop:
        return np.inf
    return float(above - start - (envelope[above] - level) / (envelope[above] - envelope[above - 1]))


@kernel
def _find_thresholds(
    tau: Vector,
    scores: Vector,
    intercepts: Vector,
    u_values: Vector,
    line_starts: Index,
    line_scales: Vector,
    u_buckets: Index,
    upper_values: Vector,
    piece_starts: Index,
    piece_scales: Vector,
    upper_buckets: Index,
    lower_values: Vector,
    origins: Vector,
    signs: Vector,
    step: float,
    runs: OutIndexMatrix,
    thresholds: OutMatrix,
) -> int:
    """List each death's runs, from the last death to the first, and return their number.

    Each run gets its two thresholds in u. Its CLEAR_UNTIL is left holding the bucket of the first.
    """
    u, u_firsts = pointer_to(u_values), pointer_to(u_buckets)
    upper, upper_firsts = pointer_to(upper_values), pointer_to(upper_buckets)
    lower = pointer_to(lower_values)
    count = 0
    for death in range(tau.size - 1, -1, -1):
        for line in range(intercepts.size):
            line_start, line_stop = line_starts[line], line_starts[line + 1]
            start = line_start
            for piece in range(signs.size):
                piece_end = origins[piece + 1] - tau[death]
                if start == line_stop or piece_end <= u[start]:
                    continue
                stop = line_stop
                if piece_end <= u[line_stop - 1]:
                    bucket = bucket_of(u, line_start, line_stop, line_scales[line], piece_end)
                    stop = first_at_least(u, u_firsts, bucket, piece_end)

                level = signs[piece] * (scores[death] - intercepts[line])
                first, last = piece_starts[piece], piece_starts[piece + 1]
                bucket = bucket_of(upper, first, last, piece_scales[piece], level)
                point = first_at_least(upper, upper_firsts, bucket, level)
                origin = origins[piece] - tau[death]
                threshold = origin + step * _crossing(upper, first, last, point, level)
                while point < last and lower[point] < level:
                    point += 1
                thresholds[count, 0] = threshold
                thresholds[count, 1] = origin + step * _crossing(lower, first, last, point, level)

                runs[count, _DEATH] = death
                runs[count, _SIGN] = int(signs[piece])
                runs[count, _START] = start
                runs[count, _CLEAR_UNTIL] = bucket_of(u, line_start, line_stop, line_scales[line], threshold)
                runs[count, _STOP] = stop
                count += 1
                start = stop
    return count


@kernel
def _locate_thresholds(u_values: Vector, u_buckets: Index, thresholds: Matrix, runs: OutIndexMatrix) -> None:
    """Turn each run's thresholds into patterns. A loop of its own can fetch those early, from all over memory."""
    u, firsts = pointer_to(u_values), pointer_to(u_buckets)
    last = len(runs) - 1
    for run in range(len(runs)):
        prefetch(firsts, 0, runs[min(run + 2 * _AHEAD, last), _CLEAR_UNTIL])
        prefetch(u, 0, firsts[runs[min(run + _AHEAD, last), _CLEAR_UNTIL]])
        stop = runs[run, _STOP]
        pattern = first_at_least(u, firsts, runs[run, _CLEAR_UNTIL], thresholds[run, 0])
        pattern = min(max(pattern, runs[run, _START]), stop)
        runs[run, _CLEAR_UNTIL] = pattern
        while pattern < stop and u[pattern] <= thresholds[run, 1]:
            pattern += 1
        runs[run, _CLEAR_FROM] = pattern


@kernel
def _count_runs(
    runs: IndexMatrix,
    changed: Index,
    change_weights: Vector,
    applied: int,
    dying: Index,
    since: Index,
    lane_numbers: Vector,
    prefix_sums: OutVector,
    level_starts: Index,
    out: OutVector,
    doubts: OutMatrix,
) -> int:
    """Add up each death's runs, and return the number of doubts; or −1 if there is no room for them.

    `prefix_sums` holds the changes from `applied` on, and is brought back to the time of the first death.
    """
    sums = pointer_to(prefix_sums), pointer_to(level_starts), level_starts.size
    lanes = get(lane_numbers, 0, 0)
    doubtful = 0
    for run in range(len(runs)):
        prefetch(prefix_sums, 0, runs[min(run + _AHEAD, len(runs) - 1), _CLEAR_UNTIL])
        death = runs[run, _DEATH]
        while applied > since[death]:
            applied -= 1
            for lane in range(0, WIDTH, CACHE_LINE_BYTES // DOUBLE_BYTES):
                prefetch(prefix_sums, 0, (changed[max(applied - _AHEAD // 4, 0)] & -WIDTH) + lane)
            add_weight(sums, lanes, changed[applied], change_weights[applied])
        so_far = weight_before(sums, runs[run, _CLEAR_UNTIL])
        before = so_far - weight_before(sums, runs[run, _START])
        for pattern in range(runs[run, _CLEAR_UNTIL], runs[run, _CLEAR_FROM]):
            if doubtful == len(doubts):
                return -1
            including = weight_before(sums, pattern + 1)
            doubts[doubtful, 0] = death
            doubts[doubtful, 1] = pattern
            doubts[doubtful, 2] = including - so_far
            doubtful += (pattern != dying[death]) & (including != so_far)  # A death ties with its own pattern.
            so_far = including
        after = weight_before(sums, runs[run, _STOP]) - so_far
        out[death] += runs[run, _SIGN] * (before - after)
    return doubtful


def net_ranks(
    sweep: Sweep,
    lines: Lines,
    psi: Callable[[Vector], Vector],
    c: Vector,
    tau: Vector,
    longest_step: float,
    progress: Progress,
) -> OutVector | None:
    """Return each death's net rank, or None if g is too flat or too irregular for this method.

    `c` is of the patterns and `tau` of the deaths. `longest_step` is well under the width of any feature of ψ.
    """
    u, direction = lines.u, lines.direction
    tau = direction * tau
    ends_of_lines = np.concatenate([lines.starts[:-1], lines.starts[1:] - 1])
    least_u, greatest_u = u[ends_of_lines].min(), u[ends_of_lines].max()
    # The error goes as the square of the step. This one leaves a doubt at few deaths.
    range_of_scores = min(max(greatest_u - least_u, np.ptp(c[ends_of_lines])), 3.0)
    envelopes = _envelopes(
        lambda y: psi(direction * y) + lines.slope * direction * y,
        first=min(tau[0], tau[-1]) + least_u,
        last=max(tau[0], tau[-1]) + greatest_u,
        step=min(np.sqrt(0.1 * range_of_scores / len(u)), longest_step),
    )
    if envelopes is None:
        return None
    buckets = build_buckets(u, lines.starts)
    layout = lines.intercepts, *buckets, *envelopes.upper, *envelopes[1:]
    declined: list[slice] = []

    def score(times: Vector, patterns: Index) -> Vector:
        return psi(direction * (times + u[patterns])) + c[patterns]

    @np.errstate(all="ignore")
    def rank_stretch(stretch: slice, out: OutVector) -> None:
        sums, level_starts = build_prefix_sums(sweep.at_risk(stretch.stop - 1))
        applied = sweep.since[stretch.stop - 1]
        room = min(_DEATHS_AT_ONCE, len(out)) * len(lines.intercepts) * len(envelopes.signs)
        runs = np.empty((room, _STOP + 1), np.int64)
        thresholds = np.empty((room, 2))
        doubts = np.empty((_MOST_DOUBTS_A_DEATH * _DEATHS_AT_ONCE, 3))
        for stop in range(stretch.stop, stretch.start, -_DEATHS_AT_ONCE):
            deaths = slice(max(stop - _DEATHS_AT_ONCE, stretch.start), stop)
            times, dying, since = tau[deaths], sweep.dying[deaths], sweep.since[deaths]
            ranks = out[deaths.start - stretch.start : stop - stretch.start]
            own = score(times, dying)
            count = _find_thresholds(times, own + lines.slope * direction * times, *layout, runs, thresholds)
            _locate_thresholds(buckets.values, buckets.firsts, thresholds, runs[:count])
            changes = sweep.pattern, sweep.weight, applied
            doubtful = _count_runs(
                runs[:count], *changes, dying, since, LANE_NUMBERS, sums, level_starts, ranks, doubts
            )
            if doubtful < 0 or declined:
                declined.append(stretch)
                return
            applied = since[0]
            death, pattern = doubts[:doubtful, :2].T.astype(np.int64)
            signs = np.sign(own[death] - score(times[death], pattern))
            ranks += np.bincount(death, signs * doubts[:doubtful, 2], len(ranks))
            progress(len(ranks))

    result = sweep.in_batches(sweep.even_edges(2 if len(tau) < 2_000_000 else 8), rank_stretch)
    return None if declined else result
