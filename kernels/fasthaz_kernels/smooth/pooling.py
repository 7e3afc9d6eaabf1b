"""Pool the time at risk of all the patients who share a pattern of covariates.

Within a panel the hazard is replaced by the polynomial through its values at the quadrature nodes. Every patient's
integral is then a weighted sum of those values, and the weights of a pattern's patients add up to one mass a node.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

from fasthaz_kernels.jit import Index, OutBlocks, OutMatrix, Vector, kernel
from fasthaz_kernels.smooth.panels import MASSES, NODES, POINTS

# Each node's Lagrange polynomial, in z = −1 at the start of a panel to z = 1 at its end.
_LAGRANGE = np.linalg.inv(legendre.legvander(2 * POINTS - 1, NODES - 1))
# By power of z, its integral from −1 to z over a panel of length 1.
_PARTIAL_INTEGRALS = polynomial.polyint(np.array([legendre.leg2poly(one) for one in _LAGRANGE.T]).T, lbnd=-1) / 2


@kernel
def _sum_powers(patterns: Index, positions: Vector, weights: Vector, edges: Vector, out: OutBlocks) -> None:
    """Sum weight·z^r by pattern, and by the panel in which each position lies."""
    for i in range(patterns.size):
        panel = 0
        for edge in range(1, len(edges) - 1):
            panel += positions[i] > edges[edge]
        z = 2 * (positions[i] - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
        term = weights[i]
        for power in range(NODES + 1):
            out[patterns[i], panel, power] += term
            term *= z


def pooled_masses(patterns: Index, count: int, positions: Vector, weights: Vector, edges: Vector) -> OutMatrix:
    """Find the masses that give Σ weight·∫h from 0 to each position. Their shape is (panels·nodes, patterns)."""
    powers = np.zeros((count, len(edges) - 1, NODES + 1))
    _sum_powers(patterns, positions, weights, edges, powers)
    ending = powers[:, :, 0]
    passing = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] - ending
    masses = (passing[:, :, None] * MASSES + powers @ _PARTIAL_INTEGRALS) * np.diff(edges)[:, None]
    return np.ascontiguousarray(masses.reshape(count, masses.shape[1] * NODES).T)
