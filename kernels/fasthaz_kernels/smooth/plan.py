"""Decide which sums a pass over the patients must form, and assemble the score and the information from them.

A pass leaves each row's derivatives by the loadings in the scratch: a score for each function of time k, then an
information for each pair k ≤ l. A parameter's score is the sum over rows of its feature times the first. An entry of
the information is the sum of two features times the second. Many entries share a sum, which is then formed once.
"""

import functools
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, IndexMatrix, Matrix, OutMatrix, OutVector, kernel
from fasthaz_kernels.smooth.panels import CUBIC_POWERS, LOADING, MASSES, POINTS, PRODUCT_POWERS, Panels


class Plan(NamedTuple):
    """The sums that a pass forms."""

    function_pairs: IndexMatrix  # Each (k, l) with k ≤ l, in the order of the rows of information.
    function_products: Blocks  # For each panel, the products B_k·B_l that are not 0 there, by power of s.
    product_places: IndexMatrix  # The place of each of those among `function_pairs`.
    feature_pairs: IndexMatrix  # These two are the `pairs` and `thirds` of `add_products`.
    derivative_rows: Index
    score_sums: Index  # The sum that is each parameter's score.
    information_sums: IndexMatrix  # The sum that is each entry of the information.
    is_proportional: bool  # Whether only the constant feature multiplies functions that change with time.
    functions_at_nodes: Blocks  # Of shape (panels, quadrature nodes, functions).
    integrands: Blocks  # At each of those nodes, its mass times each −B_k and then times each B_k·B_l.


def _function_products(cubics: Blocks, first: Index, second: Index) -> tuple[Blocks, IndexMatrix]:
    """Multiply the functions of time in pairs. Most products of a piecewise model are 0, and are left out."""
    products = np.zeros((len(cubics), PRODUCT_POWERS, len(first)))
    for power in range(CUBIC_POWERS):
        products[:, power : power + CUBIC_POWERS] += cubics[:, power : power + 1, first] * cubics[:, :, second]
    is_zero = ~products.any(axis=1)
    width = int((~is_zero).sum(axis=1).max())
    places = np.ascontiguousarray(np.argsort(is_zero, axis=1, kind="stable")[:, :width])
    return np.ascontiguousarray(np.take_along_axis(products, places[:, None], axis=2)), places


def _at_nodes(shape: Panels, first: Index, second: Index) -> tuple[Blocks, Blocks]:
    """Evaluate the functions of time and the integrands at the quadrature nodes of each whole panel."""
    lengths = np.diff(shape.edges)[:, None]
    offsets = lengths * POINTS
    functions = offsets[:, :, None] ** np.arange(CUBIC_POWERS) @ shape.cubics
    masses = lengths * MASSES * np.exp(shape.log_jacobians[:, :1] + shape.log_jacobians[:, 1:] * offsets)
    integrands = np.concatenate([-functions, functions[:, :, first] * functions[:, :, second]], axis=2)
    return functions, integrands * masses[:, :, None]


class _Sums(NamedTuple):
    feature_pairs: IndexMatrix
    derivative_rows: Index
    score_sums: Index
    information_sums: IndexMatrix


@functools.lru_cache(maxsize=4)  # Imputation lays out the same model many times.
def _plan_sums(cells: tuple[tuple[int, int], ...], features: int, functions: int) -> _Sums:
    feature, function = np.array(cells, np.int64).T
    first, second = np.triu_indices(functions)
    information_row = np.zeros((functions, functions), np.int64)
    information_row[first, second] = functions + np.arange(len(first))
    information_row[second, first] = information_row[first, second]
    derivatives = functions + len(first)

    # A sum's key numbers its two features and its row of derivatives.
    score_keys = feature * derivatives + function
    feature_keys = np.minimum.outer(feature, feature) * features + np.maximum.outer(feature, feature)
    information_keys = feature_keys * derivatives + information_row[function][:, function]
    keys, places = np.unique(np.append(score_keys, information_keys), return_inverse=True)
    pair, derivative = np.divmod(keys, derivatives)

    # Sums with the same two features are neighbours, and share the product of those.
    ends = np.flatnonzero(np.diff(pair, append=-1)) + 1
    starts = np.append(0, ends[:-1])
    left, right = np.divmod(pair[starts], features)
    first_feature = LOADING + functions
    return _Sums(
        feature_pairs=np.column_stack([first_feature + left, first_feature + right, starts, ends]),
        derivative_rows=first_feature + features + derivative,
        score_sums=places[: len(cells)],
        information_sums=places[len(cells) :].reshape(len(cells), len(cells)),
    )


def plan(cells: IndexMatrix, features: int, shape: Panels) -> Plan:
    """Plan a pass for parameters that each multiply a (feature, function of time). Feature 0 must be the constant 1."""
    functions = shape.cubics.shape[2]
    first, second = np.triu_indices(functions)
    return Plan(
        np.column_stack([first, second]),
        *_function_products(shape.cubics, first, second),
        *_plan_sums(tuple(map(tuple, cells.tolist())), features, functions),
        not cells.all(axis=1).any(),
        *_at_nodes(shape, first, second),
    )


@kernel
def _assemble(
    sums: Matrix, factors: Matrix, score_sums: Index, information_sums: IndexMatrix, score: OutVector, out: OutMatrix
) -> None:
    for stratum in range(len(sums)):
        for p in range(len(score)):
            factor = factors[stratum, p]
            if factor == 0.0:
                continue
            score[p] += factor * sums[stratum, score_sums[p]]
            for q in range(p + 1):
                out[p, q] += factor * factors[stratum, q] * sums[stratum, information_sums[p, q]]


def assemble(sums: Matrix, factors: Matrix, planned: Plan) -> tuple[OutVector, OutMatrix]:
    """Return the score and the information from each stratum's sums.

    In stratum g, the feature of parameter p is `factors[g, p]` times the feature that the plan gave it.
    """
    size = factors.shape[1]
    score = np.zeros(size)
    lower = np.zeros((size, size))
    _assemble(sums, factors, planned.score_sums, planned.information_sums, score, lower)
    return score, lower + np.tril(lower, -1).T
