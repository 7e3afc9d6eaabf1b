"""Rank deaths by scores that are sums of products: Σ_k basis[death, k]·loadings[pattern, k], added in that order.

In a window, the rows of the basis are their mean plus five principal components, with a known remainder.
"""

from dataclasses import replace

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.patterns import shared_rows
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.rows import TERMS
from fasthaz_kernels.ranks.sweep import Progress, Sweep


def sums_of_products(left: Matrix, right: Matrix) -> OutVector:
    """Return the inner product of each pair of rows.

    It adds column by column, so that equal rows give equal bits. A matrix product does not promise that.
    """
    result = np.zeros(len(left))
    for k in range(left.shape[1]):
        result += left[:, k] * right[:, k]
    return result


class _Scores:
    def __init__(self, basis: Matrix, loadings: Matrix) -> None:
        self.basis = basis
        self.loadings = loadings
        # What all patterns share changes no rank. The rest is rotated to its principal axes, where bounds are tight.
        scale = np.maximum(np.abs(basis).max(axis=0), 1e-150)
        centred = (loadings - loadings.mean(axis=0)) * scale
        variances, axes = np.linalg.eigh(centred.T @ centred)
        self.rotated_loadings = centred @ axes
        self.basis_rotation = axes / scale[:, None]
        self.sd_of_loadings = np.sqrt(np.abs(variances))
        self.round_off = 1e-14 * len(scale) * (np.abs(loadings) @ scale + np.abs(centred).sum(axis=1))

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        return sums_of_products(self.basis[deaths], self.loadings[patterns])

    def expand(self, deaths: slice) -> windows.Expansion:
        basis = self.basis[deaths] @ self.basis_rotation
        mean = basis.mean(axis=0)
        components = np.linalg.svd((basis - mean) * self.sd_of_loadings, full_matrices=False)[0][:, : TERMS - 1]
        count = components.shape[1]
        largest = np.abs(components).max(axis=0)
        times = np.zeros((len(basis), TERMS - 1))
        times[:, :count] = components / largest
        to_terms = np.zeros((TERMS, len(mean)))
        to_terms[0] = mean
        to_terms[1 : 1 + count] = largest[:, None] * (components.T @ (basis - mean))
        remainder = np.abs(basis - mean - times @ to_terms[1:]).max(axis=0)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            loadings = self.rotated_loadings.take(some, axis=0)
            return (to_terms @ loadings.T).T, np.abs(loadings) @ remainder + self.round_off[some]

        return windows.Expansion(times, patterns)


def net_ranks(sweep: Sweep, basis: Matrix, loadings: Matrix, progress: Progress) -> OutVector:
    """Return each death's net rank, for a `basis` of shape (deaths, K) and `loadings` of shape (patterns, K).

    It is exact for any finite numbers, and fast if the basis moves smoothly with time.
    """
    # Patterns with equal loadings would be in doubt at each other's every death, so they are merged.
    codes, firsts = shared_rows(list(loadings.T), len(loadings))
    merged = replace(sweep, pattern=codes[sweep.pattern], dying=codes[sweep.dying], patterns=len(firsts))
    return windows.net_ranks(merged, _Scores(basis, loadings[firsts]), progress)
