"""Ranks under proportional hazards, by a Fenwick tree. Patterns are numbered from the lowest score up."""

from fasthaz_kernels.jit import Index, OutVector, Vector, kernel
from fasthaz_kernels.ranks.sweep import Progress, Sweep


@kernel
def _rank(
    pattern: Index, weight: Vector, dying: Index, since: Index, live: OutVector, tree: OutVector, out: OutVector
) -> None:
    total = live.sum()
    for k in range(tree.size):  # tree[k] is to hold the sum of live[k & (k + 1)] to live[k].
        if k | (k + 1) < tree.size:
            tree[k | (k + 1)] += tree[k]
    applied = since[-1]
    for death in range(dying.size - 1, -1, -1):
        while applied > since[death]:
            applied -= 1
            k = pattern[applied]
            live[k] += weight[applied]
            total += weight[applied]
            while k < tree.size:
                tree[k] += weight[applied]
                k |= k + 1
        lower, k = 0.0, dying[death] - 1
        while k >= 0:
            lower += tree[k]
            k = (k & (k + 1)) - 1
        out[death] = lower - (total - lower - live[dying[death]]) if live.size > 1 else 0.0


def net_ranks(sweep: Sweep, progress: Progress) -> OutVector:
    def batch(deaths: slice, out: OutVector) -> None:
        live = sweep.at_risk(deaths.stop - 1)
        _rank(sweep.pattern, sweep.weight, sweep.dying[deaths], sweep.since[deaths], live, live.copy(), out)

    return sweep.rank(sweep.even_edges(2 + len(sweep.dying) // 1_000_000), batch, progress)
