"""Rank deaths under proportional hazards, with a Fenwick tree. Patterns are numbered from the lowest score up."""

from fasthaz_kernels.jit import Index, OutVector, Vector, kernel
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_DEATHS_A_BATCH = 1_000_000


@kernel
def _rank(
    pattern: Index, weight: Vector, dying: Index, since: Index, at_risk: OutVector, tree: OutVector, out: OutVector
) -> None:
    """Rank a batch of deaths. `at_risk` and `tree` both start as each pattern's weight at risk at the last death."""
    everyone = at_risk.sum()
    for k in range(tree.size):  # Make tree[k] the sum of at_risk[k & (k + 1)] to at_risk[k].
        parent = k | (k + 1)
        if parent < tree.size:
            tree[parent] += tree[k]

    change = since[-1]
    for death in range(dying.size - 1, -1, -1):
        while change > since[death]:
            change -= 1
            k = pattern[change]
            at_risk[k] += weight[change]
            everyone += weight[change]
            while k < tree.size:
                tree[k] += weight[change]
                k |= k + 1
        lower = 0.0
        k = dying[death] - 1
        while k >= 0:
            lower += tree[k]
            k = (k & (k + 1)) - 1
        higher = everyone - lower - at_risk[dying[death]]
        out[death] = lower - higher if at_risk.size > 1 else 0.0


def net_ranks(sweep: Sweep, progress: Progress) -> OutVector:
    """Return each death's net rank by the number of its pattern."""

    def rank_batch(deaths: slice, out: OutVector) -> None:
        at_risk = sweep.at_risk(deaths.stop - 1)
        _rank(sweep.pattern, sweep.weight, sweep.dying[deaths], sweep.since[deaths], at_risk, at_risk.copy(), out)
        progress(len(out))

    return sweep.in_batches(sweep.even_edges(2 + len(sweep.dying) // _DEATHS_A_BATCH), rank_batch)
