"""Ranks for scores that are a sum of products: Σ_k basis[death, k]·loadings[pattern, k], added in that order.

In a window, the rows of the basis are their mean and five principal components, with a known remainder.
"""

from dataclasses import replace

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.patterns import shared_rows
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.sweep import Progress, Sweep
from fasthaz_kernels.ranks.tree import TERMS


def sums_of_products(left: Matrix, right: Matrix) -> OutVector:
    """Of each row. Column by column, so that equal rows give equal bits: a matrix product does not promise that."""
    result = np.zeros(len(left))
    for k in range(left.shape[1]):
        result += left[:, k] * right[:, k]
    return result


class _Scores:
    def __init__(self, basis: Matrix, loadings: Matrix) -> None:
        self.basis, self.loadings = basis, loadings
        # What all patterns share changes no rank. The rest is turned to its principal axes, where bounds are tight.
        size = np.maximum(np.abs(basis).max(axis=0), 1e-150)
        centred = (loadings - loadings.mean(axis=0)) * size
        variances, axes = np.linalg.eigh(centred.T @ centred)
        self.turned, self.axes, self.spreads = centred @ axes, axes / size[:, None], np.sqrt(np.abs(variances))
        self.rounding = 1e-14 * len(size) * (np.abs(loadings) @ size + np.abs(centred).sum(axis=1))

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        return sums_of_products(self.basis[deaths], self.loadings[patterns])

    def expand(self, deaths: slice) -> windows.Expansion:
        basis = self.basis[deaths] @ self.axes
        mean = basis.mean(axis=0)
        components = np.linalg.svd((basis - mean) * self.spreads, full_matrices=False)[0][:, : TERMS - 1]
        sizes, found = np.abs(components).max(axis=0), components.shape[1]
        times, to_terms = np.zeros((len(basis), TERMS - 1)), np.zeros((TERMS, len(mean)))
        times[:, :found] = components / sizes
        to_terms[0], to_terms[1 : 1 + found] = mean, sizes[:, None] * (components.T @ (basis - mean))
        remainder = np.abs(basis - mean - times @ to_terms[1:]).max(axis=0)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            turned = self.turned.take(some, axis=0)
            return (to_terms @ turned.T).T, np.abs(turned) @ remainder + self.rounding[some]

        return windows.Expansion(times, patterns)


def net_ranks(sweep: Sweep, basis: Matrix, loadings: Matrix, progress: Progress) -> OutVector:
    """Exact for any finite `basis` (deaths, K) and `loadings` (patterns, K), and fast if the basis moves smoothly."""
    # Patterns with equal loadings would be in doubt at each other's every death.
    codes, firsts = shared_rows(list(loadings.T), len(loadings))
    merged = replace(sweep, pattern=codes[sweep.pattern], dying=codes[sweep.dying], patterns=len(firsts))
    return windows.net_ranks(merged, _Scores(basis, loadings[firsts]), progress)
