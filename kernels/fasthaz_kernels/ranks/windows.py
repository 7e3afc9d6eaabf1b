"""Exact ranks for any hazard whose order changes with time.

Deaths are taken in windows. In each, a family approximates its scores by a few terms, with a bound on the error. A tree
counts the pairs that the bound settles, and the family compares the rest exactly. So the windows set the speed, and
never the result.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from fasthaz_kernels.blocks import aligned_empty
from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks.sweep import Progress, Sweep
from fasthaz_kernels.ranks.tree import ROW, TERMS, rank_window, write_rows

_AT_ONCE = 1 << 14  # Patterns or doubts, so that NumPy's temporaries stay in the cache.
_SAMPLE = 256
# Work is counted in patterns put into a tree. Set by timing.
_WINDOW_COST, _VISIT_COST, _DOUBT_COST = 30_000, 0.4, 4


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
    return np.array(list(accumulate([offsets] * (TERMS - 1), np.multiply))).T, middle, half


class _Ranking:
    """One thread's stretch of deaths, window by window from the last."""

    def __init__(self, sweep: Sweep, scores: Scores) -> None:
        self.sweep, self.scores = sweep, scores
        self.rows = aligned_empty(sweep.patterns, ROW)  # Each row is one cache line.

    def share_in_doubt(self, deaths: slice, sample: Index) -> float:
        """Of the pairs of a death and a pattern, as the sample suggests."""
        (terms, errors), places = self.scores.expand(deaths).patterns(sample), np.arange(len(sample))
        order, low, high = np.argsort(terms[:, 0]), np.maximum(places - 8, 0), np.minimum(places + 8, places[-1])
        density = (high - low) / len(sample) / (terms[order[high], 0] - terms[order[low], 0] + 1e-300)
        return float(np.fmin(2 * errors[order] * density, 1.0).mean())

    def widest(self, start: int, stop: int, present: Index) -> int:
        """The first death, from `start` on, of a window whose doubts would cost less than another tree.

        They grow as the sixth power of its width. So if it must be cut short, the least work is at a sixth of that.
        """
        sample = present[:: 1 + len(present) // _SAMPLE]

        def doubts(first: int) -> float:
            pairs = self.share_in_doubt(slice(first, stop), sample) * len(present) * (stop - first)
            return _DOUBT_COST * pairs / (len(present) + _WINDOW_COST)

        if doubts(start) < 1:
            return start
        bad, good = start, stop - 1
        while good - bad > 1 + min(bad, stop - good) // 4:
            middle = min(max(math.isqrt((bad + 1) * good), bad + 1), good - 1)  # Hazards change on the scale of log t.
            bad, good = (bad, middle) if doubts(middle) < 1 / 6 else (middle, good)
        return good

    def rank(self, deaths: slice, live: Vector) -> tuple[OutVector, float] | None:
        """A window's net ranks, and the cost of walking its tree over that of building it. None if it is too wide."""
        sweep, expansion = self.sweep, self.scores.expand(deaths)
        window, needed = sweep.within(deaths), live != 0
        needed[window.pattern] = needed[window.dying] = True
        chosen = np.flatnonzero(needed)
        rows, cost = self.rows[: len(chosen)], len(chosen) + _WINDOW_COST
        for part in _parts(len(chosen)):
            terms, errors = expansion.patterns(chosen[part])
            write_rows(np.ascontiguousarray(terms.T), errors, live[chosen[part]], rows[part])
        if (ranked := rank_window(window, chosen, rows, expansion.times, 4 * cost)) is None:
            return None
        signs, exact = np.empty(len(ranked.deaths)), self.scores.exact
        for part in _parts(len(signs)):
            when = deaths.start + ranked.deaths[part]
            own, other = exact(when, sweep.dying[when]), exact(when, ranked.patterns[part])
            signs[part] = 1.0 * (other < own) - (other > own)
        net_ranks = ranked.net_ranks + np.bincount(ranked.deaths, signs * ranked.weights, len(window.dying))
        return net_ranks, _VISIT_COST * ranked.visits / cost

    def rank_stretch(self, deaths: slice, out: OutVector, progress: Progress) -> None:
        sweep, stop, size = self.sweep, deaths.stop, (self.sweep.patterns + _WINDOW_COST) // 8
        live, counted = np.zeros(sweep.patterns), len(sweep.pattern)
        while stop > deaths.start:
            changes, left = slice(sweep.since[stop - 1], counted), stop - deaths.start
            np.add.at(live, sweep.pattern[changes], sweep.weight[changes])
            counted = changes.start
            present = np.flatnonzero(live != 0) if live.any() else sweep.dying[stop - 1 : stop]
            first = self.widest(stop - math.ceil(left / max(round(left / size), 1)), stop, present)
            while (ranked := self.rank(slice(first, stop), live)) is None:
                first = (first + stop) // 2
            out[first - deaths.start : left], effort = ranked
            progress(stop - first)
            # The next is to take as long to walk as to build.
            stop, size = first, int((stop - first) * np.clip(effort**-0.7, 0.25, 16.0)) + 1


def _parts(size: int) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, size, _AT_ONCE)]


def net_ranks(sweep: Sweep, scores: Scores, progress: Progress, breaks: Sequence[int] = ()) -> OutVector:
    """No window holds both a death in `breaks` and the one before it."""

    def stretch(deaths: slice, out: OutVector) -> None:
        with np.errstate(all="ignore"):
            _Ranking(sweep, scores).rank_stretch(deaths, out, progress)

    edges = sweep.even_edges(min(2 + len(sweep.dying) // 250_000 * 2, 8) if len(sweep.dying) > 5000 else 1)
    return sweep.rank(sorted({*edges, *breaks}), stretch, lambda _: None)
