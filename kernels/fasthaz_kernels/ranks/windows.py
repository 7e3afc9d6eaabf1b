"""Rank deaths exactly under any hazard whose order of patients changes with time.

Deaths are taken in windows. In each, a family approximates its scores by a few terms, with a bound on the error. A tree
counts the pairs that the bound settles, and the family compares the rest exactly. So the windows set the speed, and
never the result.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fasthaz_kernels.blocks import aligned_empty
from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.ranks.boxes import gather_rows, tighter_order
from fasthaz_kernels.ranks.rows import ROW, TERMS, write_rows
from fasthaz_kernels.ranks.sweep import FEWEST_DEATHS_FOR_THREADS, Progress, Sweep
from fasthaz_kernels.ranks.tree import Ranked, rank_window

_AT_ONCE = 1 << 14  # Patterns or doubts, so that NumPy's temporary arrays stay in the cache.
_SAMPLED_PATTERNS = 256
_DEATHS_A_STRETCH = 125_000
_MOST_STRETCHES = 8
# These costs were found by timing. Their unit is the cost of putting one pattern into a tree.
_WINDOW_COST = 30_000
_VISIT_COST = 0.4
_DOUBT_COST = 4


class Expansion(NamedTuple):
    """A pattern's score at a death is its first term, plus its other five times the death's, give or take its error.

    A score may be any function of the hazard that rises with it, and a different function at each time.
    """

    times: Matrix  # Of shape (deaths, 5), with none beyond ±1. The first should be the one that most changes the order.
    patterns: Callable[[Index], tuple[Matrix, Vector]]  # Their terms, of shape (patterns, 6), and their errors.
    # A faster way to write the rows of many patterns, as `ranks.rows` lays them out. It returns False if it declines.
    write_many: Callable[[Index, OutMatrix], bool] | None = None


class Scores(Protocol):
    """What a family provides, to be ranked in windows."""

    def expand(self, deaths: slice) -> Expansion:
        """Approximate the scores at the times of some consecutive deaths. The errors must cover round-off too."""

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        """Return each pattern's score at the time of the death beside it."""


def powers(times: Vector) -> tuple[Matrix, float, float]:
    """Return five powers of rising `times`, rescaled to run from −1 to 1; then their middle and half their range."""
    middle = (times[0] + times[-1]) / 2
    half_width = (times[-1] - times[0]) / 2
    result = np.empty((TERMS - 1, len(times)))
    np.clip((times - middle) / (half_width or 1.0), -1.0, 1.0, out=result[0])
    for k in range(1, TERMS - 1):
        np.multiply(result[k - 1], result[0], out=result[k])
    return result.T, middle, half_width


@kernel
def _number_patterns(
    at_risk: Vector, changed: Index, dying: Index, places: OutIndex, chosen: OutIndex, weights: OutVector
) -> int:
    """List the patterns that are at risk in a window, with their weights. Return how many there are.

    `places` gets each one's position in the list, and must hold no negative number.
    """
    for pattern in changed:
        places[pattern] = -1
    for pattern in dying:
        places[pattern] = -1
    count = 0
    for pattern in range(at_risk.size):
        is_needed = (places[pattern] < 0) | (at_risk[pattern] != 0.0)
        places[pattern] = count
        chosen[count] = pattern
        weights[count] = at_risk[pattern]
        count += is_needed
    return count


def _slices(size: int) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, size, _AT_ONCE)]


class _Ranker:
    """It ranks stretches of deaths, window by window from the last. Its arrays serve one thread at a time."""

    def __init__(self, sweep: Sweep, scores: Scores) -> None:
        self.sweep = sweep
        self.scores = scores
        self.rows = aligned_empty(sweep.patterns, ROW)
        self.reordered_rows = aligned_empty(sweep.patterns, ROW)
        self.at_risk = np.empty(sweep.patterns)
        self.places = np.zeros(sweep.patterns, np.int64)
        self.chosen = np.empty(sweep.patterns, np.int64)
        self.weights = np.empty(sweep.patterns)

    def _share_in_doubt(self, deaths: slice, sample: Index) -> float:
        """Estimate, from a sample of patterns, the share of the pairs of a death and a pattern that stay in doubt."""
        terms, errors = self.scores.expand(deaths).patterns(sample)
        order = np.argsort(terms[:, 0])
        values = terms[order, 0]
        low = np.maximum(np.arange(len(sample)) - 8, 0)
        high = np.minimum(np.arange(len(sample)) + 8, len(sample) - 1)
        density = (high - low) / len(sample) / (values[high] - values[low] + 1e-300)
        return float(np.fmin(2 * errors[order] * density, 1.0).mean())

    def _widest_window(self, start: int, stop: int) -> int:
        """Return the first death, from `start` on, of a window whose doubts would cost less than another tree.

        Doubts grow as the sixth power of its width. So if it must be cut short, the least work is at a sixth of that.
        """
        is_present = self.at_risk != 0
        is_present[self.sweep.dying[stop - 1]] = True
        present = np.flatnonzero(is_present)
        sample = present[:: 1 + len(present) // _SAMPLED_PATTERNS]

        def cost_of_doubts(first: int) -> float:
            pairs = self._share_in_doubt(slice(first, stop), sample) * len(present) * (stop - first)
            return _DOUBT_COST * pairs / (len(present) + _WINDOW_COST)

        if cost_of_doubts(start) < 1:
            return start
        too_wide = start
        narrow_enough = stop - 1
        while narrow_enough - too_wide > 1 + min(too_wide, stop - narrow_enough) // 4:
            # Hazards change on the scale of log t, so the bisection is geometric.
            middle = math.isqrt((too_wide + 1) * narrow_enough)
            middle = min(max(middle, too_wide + 1), narrow_enough - 1)
            if cost_of_doubts(middle) < 1 / 6:
                narrow_enough = middle
            else:
                too_wide = middle
        return narrow_enough

    def _write_rows(self, expansion: Expansion, chosen: Index) -> Matrix:
        rows = self.rows[: len(chosen)]
        if expansion.write_many is None or not expansion.write_many(chosen, rows):
            for part in _slices(len(chosen)):
                terms, errors = expansion.patterns(chosen[part])
                write_rows(np.ascontiguousarray(terms.T), errors, rows[part])
        return rows

    def _settle_doubts(self, deaths: slice, ranked: Ranked, chosen: Index) -> OutVector:
        """Compare the doubtful pairs by their exact scores, and return what they add to each net rank."""
        signs = np.empty(len(ranked.deaths))
        for part in _slices(len(signs)):
            when = deaths.start + ranked.deaths[part]
            own = self.scores.exact(when, self.sweep.dying[when])
            other = self.scores.exact(when, chosen[ranked.patterns[part]])
            signs[part] = 1.0 * (other < own) - (other > own)
        return np.asarray(np.bincount(ranked.deaths, signs * ranked.weights, len(ranked.net_ranks)), float)

    def _rank_window(self, deaths: slice) -> tuple[OutVector, float] | None:
        """Return a window's net ranks, and the cost of walking its tree over that of building it.

        Return None if the window is too wide.
        """
        expansion = self.scores.expand(deaths)
        window = self.sweep.within(deaths)
        count = _number_patterns(self.at_risk, window.pattern, window.dying, self.places, self.chosen, self.weights)
        chosen = self.chosen[:count]
        weights = self.weights[:count]
        rows = self._write_rows(expansion, chosen)
        if (order := tighter_order(rows)) is not None:
            gather_rows(rows, order, self.reordered_rows)
            rows, chosen, weights = self.reordered_rows[:count], chosen[order], weights[order]
            self.places[chosen] = np.arange(count)
        renumbered = Sweep(self.places[window.pattern], window.weight, self.places[window.dying], window.since, count)
        cost = count + _WINDOW_COST
        ranked = rank_window(renumbered, rows, weights, expansion.times, most_doubts=4 * cost)
        if ranked is None:
            return None
        return ranked.net_ranks + self._settle_doubts(deaths, ranked, chosen), _VISIT_COST * ranked.visits / cost

    def rank_stretch(self, deaths: slice, out: OutVector, progress: Progress) -> None:
        """Write the net ranks of consecutive deaths to `out`."""
        sweep = self.sweep
        self.at_risk[:] = 0.0
        applied = len(sweep.pattern)  # The changes from this one on are in `at_risk`.
        stop = deaths.stop
        size = (sweep.patterns + _WINDOW_COST) // 8
        while stop > deaths.start:
            sweep.add_changes(slice(sweep.since[stop - 1], applied), self.at_risk)
            applied = sweep.since[stop - 1]
            remaining = stop - deaths.start
            windows = max(round(remaining / size), 1)
            first = self._widest_window(stop - math.ceil(remaining / windows), stop)
            while (ranked := self._rank_window(slice(first, stop))) is None:
                first = (first + stop) // 2
            out[first - deaths.start : remaining], relative_cost = ranked
            progress(stop - first)
            # The next window is to take as long to walk as to build.
            size = int((stop - first) * np.clip(relative_cost**-0.7, 0.25, 16.0)) + 1
            stop = first


def net_ranks(sweep: Sweep, scores: Scores, progress: Progress, breaks: Sequence[int] = ()) -> OutVector:
    """Return each death's net rank. No window holds both a death in `breaks` and the one before it."""
    idle: list[_Ranker] = []  # Their arrays are used again, since fresh memory is slow to touch.

    def rank_stretch(deaths: slice, out: OutVector) -> None:
        try:
            ranker = idle.pop()
        except IndexError:
            ranker = _Ranker(sweep, scores)
        with np.errstate(all="ignore"):
            ranker.rank_stretch(deaths, out, progress)
        idle.append(ranker)

    # The stretches depend on the data alone, so the number of threads changes no bit of the result.
    deaths = len(sweep.dying)
    stretches = min(2 + deaths // (2 * _DEATHS_A_STRETCH) * 2, _MOST_STRETCHES)
    edges = sweep.even_edges(stretches if deaths > FEWEST_DEATHS_FOR_THREADS else 1)
    return sweep.in_batches(sorted({*edges, *breaks}), rank_stretch)
