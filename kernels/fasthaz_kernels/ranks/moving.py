"""Ranks under the general hazard model, where the order of patients changes with time.

A pattern is a point (u, c), and its log hazard is ψ(τ + u) + c plus a common term, with τ = κ·log t. Deaths are taken
in windows of τ. In a window each pattern's log hazard is its Taylor quadratic in the offset δ from the middle, give
or take a bound on the cubic term. Patterns with like quadratics share a node of a 32-way tree, which holds their
weight at risk and their extreme coefficients. A node that is certainly above or below a death counts whole; a pattern
that the bound cannot settle is evaluated exactly. So the windows set the speed and never the result.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.elementary import log
from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutMatrix, OutVector, Vector, inline, kernel, subroutine
from fasthaz_kernels.lanes import BLOCK, WIDTH, get, mask_bits, new_scratch, prefetch, put, spread, total, where
from fasthaz_kernels.ordering import rough_order
from fasthaz_kernels.ranks.sweep import Progress, Sweep

# A leaf's rows, each of WIDTH numbers. An inner group has the same, as minima, and then the three maxima.
LIVE, CUBIC, VALUE, SLOPE, CURVE, TOP_VALUE, TOP_SLOPE, TOP_CURVE = (row * WIDTH for row in range(8))
_LEAF, _INNER = 5 * WIDTH, 8 * WIDTH
_SLAB = 256  # Patterns of like value, which are then ordered by slope.
# For each death, the cost of a unit of uncertainty in slope and in the cubic term, in trees. Set by timing.
_DRIFT_COST, _DOUBT_COST = 0.002, 4.0


@kernel
def _expand(
    baseline: int,
    s: float,
    u: Vector,
    c: Vector,
    chosen: Index,
    middle: float,
    cubic: Vector,
    first_y: float,
    step: float,
    out: OutMatrix,
) -> None:
    """For each chosen pattern: the bound on its cubic term, then its value, slope and half its curvature."""
    scratch = new_scratch(TERM_ROWS * BLOCK)
    for start in range(0, chosen.size, BLOCK):
        count = min(BLOCK, chosen.size - start)
        for i in range(count):
            scratch[i] = middle + u[chosen[start + i]]
        fill_terms(baseline, scratch, count, s)
        for i in range(0, count, WIDTH):
            put(scratch, standard.SHIFT, i, get(scratch, standard.SHIFT, i) + log(get(scratch, standard.HAZARD, i)))
        for i in range(count):
            out[start + i, 0] = cubic[min(max(int((scratch[i] - first_y) / step), 0), cubic.size - 1)]
            out[start + i, 1] = scratch[standard.SHIFT * BLOCK + i] + c[chosen[start + i]]
            out[start + i, 2] = scratch[standard.PSI_Y * BLOCK + i]
            out[start + i, 3] = 0.5 * scratch[standard.PSI_YY * BLOCK + i]


@kernel
def _order_slabs(expansions: Matrix, chosen: Index, order: OutIndex, place_of: OutIndex) -> None:
    """Within each slab of `order`, bring like slopes together, by a counting sort. Note where each pattern ends up."""
    members, slopes, counts = np.empty(_SLAB, np.int64), np.empty(_SLAB), np.empty(_SLAB + 1, np.int64)
    for start in range(0, order.size, _SLAB):
        least, most = math.inf, -math.inf
        for k in range(_SLAB):
            members[k], slopes[k], counts[k + 1] = order[start + k], expansions[order[start + k], 2], 0
        for k in range(_SLAB):
            least, most = min(least, slopes[k]), max(most, slopes[k])
        counts[0] = start
        for k in range(_SLAB):
            slopes[k] = min(max(int((slopes[k] - least) / (most - least + 1e-300) * _SLAB), 0), _SLAB - 1)
            counts[int(slopes[k]) + 1] += 1
        for k in range(_SLAB):
            counts[k + 1] += counts[k]
        for k in range(_SLAB):
            place = counts[int(slopes[k])]
            order[place], counts[int(slopes[k])] = members[k], place + 1
            if members[k] < chosen.size:
                place_of[chosen[members[k]]] = place


@inline
def _summarise(tree: OutVector, child: int, is_leaf: bool, slot: int) -> None:
    """Write the total and the extremes of the group at `child` into its parent's lane at `slot`."""
    tree[slot + LIVE] = total(get(tree, 0, child + LIVE))
    for low, high in ((CUBIC, CUBIC), (VALUE, TOP_VALUE), (SLOPE, TOP_SLOPE), (CURVE, TOP_CURVE)):
        least, most = math.inf, -math.inf
        for lane in range(WIDTH):
            least, most = (
                min(least, tree[child + low + lane]),
                max(most, tree[child + (low if is_leaf else high) + lane]),
            )
        tree[slot + low] = least
        tree[slot + high] = most


@subroutine
def _build(expansions: Matrix, order: Index, chosen: Index, live: Vector, starts: OutIndex) -> tuple[OutVector, int]:
    """The tree, and its top level. `starts` receives where each level begins; level 0 is the leaves."""
    groups, top = order.size // WIDTH, 0
    starts[0], starts[1] = 0, groups * _LEAF
    while groups > 1:
        groups, top = -(-groups // WIDTH), top + 1
        starts[top + 1] = starts[top] + groups * _INNER
    tree = new_scratch(starts[top + 1])
    for place in range(order.size):
        prefetch(expansions, 0, 4 * order[min(place + 24, order.size - 1)])
        source, at = min(order[place], chosen.size - 1), place // WIDTH * _LEAF + place % WIDTH
        tree[at + LIVE] = live[source] if source == order[place] else 0.0
        for k in range(4):
            tree[at + CUBIC + k * WIDTH] = expansions[source, k]
    for level in range(top):
        size = _INNER if level else _LEAF
        count = (starts[level + 1] - starts[level]) // size
        for group in range(-(-count // WIDTH) * WIDTH):
            slot = starts[level + 1] + group // WIDTH * _INNER + group % WIDTH
            _summarise(tree, starts[level] + min(group, count - 1) * size, level == 0, slot)
            tree[slot + LIVE] *= group < count
    return tree, top


@subroutine
def _settle(baseline: int, s: float, scratch: OutVector, doubts: OutMatrix, count: int, out: OutVector) -> None:
    """Evaluate the doubtful patterns, whose y are in `scratch`. A doubt is (death, its level less c, weight)."""
    fill_terms(baseline, scratch, count, s)
    for i in range(count):
        psi = scratch[standard.SHIFT * BLOCK + i] + math.log(scratch[standard.HAZARD * BLOCK + i])
        out[int(doubts[i, 0])] += doubts[i, 2] * (int(psi < doubts[i, 1]) - int(psi > doubts[i, 1]))


@kernel
def _rank(
    pattern: Index,
    weight: Vector,
    dying: Index,
    since: Index,
    tau: Vector,
    levels: Vector,
    middle: float,
    baseline: int,
    s: float,
    u: Vector,
    c: Vector,
    chosen: Index,
    live: Vector,
    expansions: Matrix,
    order: Index,
    place_of: Index,
    out: OutVector,
) -> None:
    starts, queue = np.empty(16, np.int64), np.empty((2, order.size // WIDTH + 1), np.int64)
    tree, top = _build(expansions, order, chosen, live, starts)
    scratch, doubts, doubtful = new_scratch(TERM_ROWS * BLOCK), np.empty((BLOCK, 3)), 0
    applied = since[-1]
    for death in range(dying.size - 1, -1, -1):
        while applied > since[death]:
            applied -= 1
            place = place_of[pattern[applied]]
            for level in range(top + 1):
                tree[starts[level] + place // WIDTH * (_INNER if level else _LEAF) + place % WIDTH] += weight[applied]
                place //= WIDTH

        offset, net = tau[death] - middle, spread(0.0)
        square, cube, slack = offset * offset, abs(offset) ** 3, 1e-10 * (1.0 + abs(levels[death]))
        floor, ceiling = levels[death] - slack, levels[death] + slack
        falls, rises = (SLOPE, TOP_SLOPE) if offset > 0 else (TOP_SLOPE, SLOPE)
        queue[top % 2, 0], waiting = 0, 1
        for level in range(top, 0, -1):
            found = 0
            for k in range(waiting):
                group = queue[level % 2, k]
                at = starts[level] + group * _INNER
                mass, error = get(tree, 0, at + LIVE), get(tree, 0, at + CUBIC) * cube
                least = get(tree, 0, at + VALUE) + get(tree, 0, at + falls) * offset + get(tree, 0, at + CURVE) * square
                most = (
                    get(tree, 0, at + TOP_VALUE)
                    + get(tree, 0, at + rises) * offset
                    + get(tree, 0, at + TOP_CURVE) * square
                )
                below, above = most + error < floor, least - error > ceiling
                net += where(below, mass, where(above, -mass, 0.0))
                open_lanes = mask_bits(mass > 0.0) & ~mask_bits(below | above)
                while open_lanes:
                    child = queue[(level - 1) % 2, found] = group * WIDTH + trailing_zeros(open_lanes)
                    found, open_lanes = found + 1, open_lanes & (open_lanes - 1)
                    for line in range(0, _LEAF if level == 1 else 0, 8):
                        prefetch(tree, 0, child * _LEAF + line)
            waiting = found

        for k in range(waiting):
            at = queue[0, k] * _LEAF
            mass, error = get(tree, 0, at + LIVE), get(tree, 0, at + CUBIC) * cube
            value = get(tree, 0, at + VALUE) + get(tree, 0, at + SLOPE) * offset + get(tree, 0, at + CURVE) * square
            below, above = value + error < floor, value - error > ceiling
            net += where(below, mass, where(above, -mass, 0.0))
            open_lanes = mask_bits(mass > 0.0) & ~mask_bits(below | above)
            while open_lanes:
                lane, open_lanes = trailing_zeros(open_lanes), open_lanes & (open_lanes - 1)
                other = chosen[order[queue[0, k] * WIDTH + lane]]
                if u[other] != u[dying[death]] or c[other] != c[dying[death]]:
                    scratch[doubtful] = tau[death] + u[other]
                    doubts[doubtful, 0], doubts[doubtful, 1], doubts[doubtful, 2] = (
                        death,
                        levels[death] - c[other],
                        tree[at + lane],
                    )
                    doubtful += 1
                    if doubtful == BLOCK:
                        _settle(baseline, s, scratch, doubts, doubtful, out)
                        doubtful = 0
        out[death] += total(net)
    _settle(baseline, s, scratch, doubts, doubtful, out)


def _log_hazards(terms: Terms, s: float, y: Vector) -> tuple[OutVector, OutVector, OutVector]:
    """ψ and its first two derivatives."""
    rows = standard.evaluate(terms, y, s, standard.PSI_YY)
    return rows[standard.SHIFT] + np.log(rows[standard.HAZARD]), rows[standard.PSI_Y], rows[standard.PSI_YY]


class _Ranking:
    def __init__(self, sweep: Sweep, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector) -> None:
        self.sweep, self.terms, self.s, self.u, self.c, self.tau = sweep, terms, s, u, c, tau
        # Twice |ψ'''|/6 on a grid far finer than any feature of ψ, whose width is at least 1/log α.
        self.first_y, span = tau[0] + u.min() - 1e-3, np.ptp(tau) + np.ptp(u) + 2e-3
        self.step = span / int(np.clip(span * 100 * max(1.0, abs(s)), 2000, 200_000))
        grid = np.arange(self.first_y, self.first_y + span + 2 * self.step, self.step)
        self.cubic = np.nan_to_num(np.abs(np.diff(_log_hazards(terms, s, grid)[2])) / (3 * self.step), nan=1e200)

    def edges(self) -> list[int]:
        """Windows in which the work that grows with their width about equals the cost of building a tree."""
        tau, every = self.tau, slice(None, None, 1 + len(self.u) // 200)
        edges, sizes = [0], np.unique(np.geomspace(1, len(tau), 100).astype(int))
        while (first := edges[-1]) < len(tau):
            y = tau[first] + self.u[every]
            value, slope, _ = _log_hazards(self.terms, self.s, y)
            width = max(float(np.subtract(*np.quantile(value + self.c[every], [0.9, 0.1]))), 1e-6)
            ends = np.minimum(first + sizes, len(tau))
            half = (tau[ends - 1] - tau[first]) / 2
            cubic = np.median(self.cubic[((y - self.first_y) / self.step).astype(int)]) + 1e-3
            cost = (ends - first) * (_DRIFT_COST * np.std(slope) * half + _DOUBT_COST * cubic * half**3) / width
            edges.append(int(ends[max(np.searchsorted(cost, 1.0) - 1, min(8, len(ends) - 1))]))
        return edges

    def batch(self, deaths: slice, out: OutVector) -> None:
        sweep, tau, baseline = self.sweep, self.tau[deaths], address_of(self.terms)
        live = sweep.at_risk(deaths.stop - 1)
        needed = live != 0
        needed[sweep.pattern[sweep.since[deaths.start] : sweep.since[deaths.stop - 1]]] = True
        chosen, middle = np.flatnonzero(needed), (tau[0] + tau[-1]) / 2
        cubic = maximum_filter1d(self.cubic, 2 * int((tau[-1] - middle) / self.step) + 5, mode="nearest")
        expansions = np.zeros((-(-len(chosen) // _SLAB) * _SLAB, 4))
        _expand(baseline, self.s, self.u, self.c, chosen, middle, cubic, self.first_y, self.step, expansions)
        expansions[len(chosen) :] = expansions[len(chosen) - 1]

        order, place_of = rough_order(expansions[:, 1], digits=3), np.empty(sweep.patterns, np.int64)
        _order_slabs(expansions, chosen, order, place_of)
        dying = sweep.dying[deaths]
        levels = _log_hazards(self.terms, self.s, tau + self.u[dying])[0] + self.c[dying]
        changes, model = (sweep.pattern, sweep.weight, dying, sweep.since[deaths]), (baseline, self.s, self.u, self.c)
        _rank(*changes, tau, levels, middle, *model, chosen, live[chosen], expansions, order, place_of, out)


def net_ranks(sweep: Sweep, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector, progress: Progress) -> OutVector:
    """`u` and `c` are of the distinct patterns, and `tau` of the deaths."""
    ranking = _Ranking(sweep, terms, s, u, c, tau)
    return sweep.rank(ranking.edges(), ranking.batch, progress)
