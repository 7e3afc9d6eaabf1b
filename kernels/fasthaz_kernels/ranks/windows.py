"""Exact ranks for any hazard whose order changes with time.

Deaths are taken in windows. In each, a family approximates its scores by a few terms, with a bound on the error. A tree
counts the pairs that the bound settles, and the family compares the rest exactly. So the windows set the speed, and
never the result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks.sweep import Progress, Sweep
from fasthaz_kernels.ranks.tree import ERROR, ROW, TERMS, WEIGHT, rank_window

_AT_ONCE = 1 << 14  # Patterns or doubts, so that NumPy's temporaries stay in the cache.
_SAMPLE = 256
# Work is counted in patterns put into a tree. Set by timing.
_WINDOW_COST, _VISIT_COST = 10_000, 0.15


class Expansion(NamedTuple):
    """A pattern's score at a death is its first term, plus its other five times the death's, give or take its error.

    Scores may be any function of the hazard that rises with it, and another function at each time.
    """

    times: Matrix  # (deaths, 5), none beyond ±1. The first should be the one that changes the order most.
    patterns: Callable[[Index], tuple[Matrix, Vector]]  # Their terms, (patterns, 6), and errors, rounding included.


class Scores(Protocol):
    def expand(self, deaths: slice) -> Expansion: ...

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        """Each pattern's score at the time of the death beside it."""


def powers(times: Vector) -> tuple[Matrix, float, float]:
    """The powers of rising `times`, moved to run from −1 to 1; then their middle and half their range."""
    middle, half = (times[0] + times[-1]) / 2, (times[-1] - times[0]) / 2
    offsets = np.clip((times - middle) / (half or 1.0), -1.0, 1.0)
    return np.cumprod(np.broadcast_to(offsets, (TERMS - 1, len(times))), axis=0).T, middle, half


def _share_in_doubt(expansion: Expansion, sample: Index) -> float:
    terms, errors = expansion.patterns(sample)
    order, places = np.argsort(terms[:, 0]), np.arange(len(sample))
    low, high = np.maximum(places - 8, 0), np.minimum(places + 8, len(sample) - 1)
    density = (high - low) / len(sample) / (terms[order[high], 0] - terms[order[low], 0] + 1e-300)
    return float(np.fmin(4 * errors[order] * density, 1.0).mean())


def _rank(
    sweep: Sweep, scores: Scores, deaths: slice, expansion: Expansion, live: Vector
) -> tuple[OutVector, float] | None:
    """A window's net ranks, and the cost of walking its tree over that of building it. None if it is too wide."""
    changes, dying = slice(sweep.since[deaths.start], sweep.since[deaths.stop - 1]), sweep.dying[deaths]
    needed = live != 0
    needed[sweep.pattern[changes]] = needed[dying] = True
    chosen, number = np.flatnonzero(needed), np.cumsum(needed) - 1
    rows = np.empty((len(chosen), ROW))
    for start in range(0, len(chosen), _AT_ONCE):
        some, part = chosen[start : start + _AT_ONCE], rows[start : start + _AT_ONCE]
        (part[:, :TERMS], part[:, ERROR]), part[:, WEIGHT] = expansion.patterns(some), live[some]
    since, cost = sweep.since[deaths] - changes.start, len(chosen) + _WINDOW_COST
    window = Sweep(number[sweep.pattern[changes]], sweep.weight[changes], number[dying], since, len(chosen))
    if (ranked := rank_window(window, rows, expansion.times, 4 * cost)) is None:
        return None
    signs = np.empty(len(ranked.deaths))
    for start in range(0, len(signs), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        when = deaths.start + ranked.deaths[part]
        own, other = scores.exact(when, sweep.dying[when]), scores.exact(when, chosen[ranked.patterns[part]])
        signs[part] = 1.0 * (other < own) - (other > own)
    net_ranks = ranked.net_ranks + np.bincount(ranked.deaths, signs * ranked.weights, len(dying))
    return net_ranks, _VISIT_COST * ranked.visits / cost


def net_ranks(sweep: Sweep, scores: Scores, progress: Progress, breaks: Sequence[int] = ()) -> OutVector:
    """No window holds both a death in `breaks` and the one before it."""

    def stretch(deaths: slice, out: OutVector) -> None:
        stop, size = deaths.stop, (sweep.patterns + _WINDOW_COST) // 16
        while stop > deaths.start:
            live = sweep.at_risk(stop - 1)
            present = np.append(np.flatnonzero(live), sweep.dying[stop - 1])
            sample, left, ranked = np.unique(present[:: 1 + len(present) // _SAMPLE]), stop - deaths.start, None
            while ranked is None:
                size = -(-left // max(round(left / size), 1))
                window = slice(stop - size, stop)
                with np.errstate(all="ignore"):
                    expansion = scores.expand(window)
                    doubts = _share_in_doubt(expansion, sample) * len(present) * size
                    if size == 1 or doubts < len(present) + _WINDOW_COST:
                        ranked = _rank(sweep, scores, window, expansion, live)
                size = size if ranked else max(size // 2, 1)
            out[left - size : left], effort = ranked
            progress(size)
            # The next is to take as long to walk as to build.
            stop, size = stop - size, int(size * np.clip(effort**-0.7, 0.25, 4.0)) + 1

    edges = sweep.even_edges(min(2 + len(sweep.dying) // 100_000, 8) if len(sweep.dying) > 5000 else 1)
    return sweep.rank(sorted({*edges, *breaks}), stretch, lambda _: None)
