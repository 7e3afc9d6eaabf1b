"""Natural cubic splines in the coordinates where their roughness is a sum of squares."""

import functools

import numpy as np
from numpy.typing import NDArray

from fasthaz_kernels.smooth.panels import MASSES, POINTS, evaluate

Array = NDArray[np.float64]


def _cardinal_splines(knots: Array) -> tuple[Array, Array]:
    """Find the natural splines that are 1 at one knot and 0 at the others.

    Return their cubics, of shape (intervals, powers, splines), and the matrix of ∫f''·g''.
    """
    gaps = np.diff(knots)
    values = np.eye(len(knots))
    slopes = np.diff(values, axis=0) / gaps[:, None]
    slope_changes = np.diff(slopes, axis=0)
    second_derivatives = np.zeros_like(values)
    if len(knots) > 2:
        band = np.diag((gaps[:-1] + gaps[1:]) / 3) + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
        second_derivatives[1:-1] = np.linalg.solve(band, slope_changes)
    linear = slopes - gaps[:, None] * (2 * second_derivatives[:-1] + second_derivatives[1:]) / 6
    quadratic = second_derivatives[:-1] / 2
    cubic = np.diff(second_derivatives, axis=0) / (6 * gaps[:, None])
    return np.stack([values[:-1], linear, quadratic, cubic], axis=1), slope_changes.T @ second_derivatives[1:-1]


def _shifted(cubic: Array, by: float) -> Array:
    """Write the same cubics about an origin that is `by` further on."""
    shift = [[1, by, by**2, by**3], [0, 1, 2 * by, 3 * by**2], [0, 0, 1, 3 * by], [0, 0, 0, 1]]
    return np.asarray(np.array(shift) @ cubic)


class Basis:
    """The Demmler-Reinsch basis of natural cubic splines: the constant, a line, and then ever rougher curves.

    They are orthonormal when each interval between knots has the same weight.
    """

    def __init__(self, knots: Array) -> None:
        if not (len(knots) > 1 and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
            raise ValueError("its knots do not increase")
        self.knots = knots
        span = knots[-1] - knots[0]
        unit_knots = (knots - knots[0]) / span
        cardinal, penalty = _cardinal_splines(unit_knots)
        at_nodes = (np.outer(np.diff(unit_knots), POINTS)[:, :, None] ** np.arange(4)) @ cardinal
        gram = np.einsum("q,pqi,pqj->ij", MASSES / len(cardinal), at_nodes, at_nodes)
        root = np.linalg.cholesky(gram).T

        # The constant and the line are split off first, because an eigenvalue of 0 is only found roughly.
        lines = np.vander(unit_knots, 2, increasing=True)
        at_knots = np.linalg.solve(root, np.linalg.qr(root @ lines, "complete")[0])
        eigenvalues, eigenvectors = np.linalg.eigh(at_knots[:, 2:].T @ penalty @ at_knots[:, 2:])
        at_knots[:, 2:] = at_knots[:, 2:] @ eigenvectors
        at_knots *= np.where(at_knots[-1] < 0, -1.0, 1.0)

        # Each function's ∫f''², over that of the smoothest curve.
        self.roughness = np.concatenate([[0.0, 0.0], eigenvalues / eigenvalues[:1]])
        self.cubics = cardinal @ at_knots / span ** np.arange(4)[:, None]
        self.cubics[:, :, 0] = [1.0, 0.0, 0.0, 0.0]

    def in_panels(self, edges: Array) -> Array:
        """Give the cubics of panels that start at `edges` and cross no knot. Beyond the outer knots they are lines."""
        result = []
        for edge in edges:
            anchor = min(max(edge, self.knots[0]), self.knots[-1])
            interval = min(int(np.searchsorted(self.knots, anchor, "right")), len(self.cubics)) - 1
            cubic = _shifted(self.cubics[interval], anchor - self.knots[interval])
            if not self.knots[0] <= edge < self.knots[-1]:
                tangent = cubic * [[1], [1], [0], [0]]
                cubic = _shifted(tangent, edge - anchor)
            result.append(cubic)
        return np.array(result)

    @functools.cached_property
    def curves_in_panels(self) -> tuple[Array, Array]:
        """All but the constant and the line: each panel's first edge, and cubics of shape (panels, 4, curves)."""
        edges = np.append(2 * self.knots[0] - self.knots[-1], self.knots)
        return edges, np.ascontiguousarray(self.in_panels(edges)[:, :, 2:])

    def curves(self, values: Array) -> Array:
        """Evaluate all but the constant and the line. The shape is (curves, values)."""
        return evaluate(*self.curves_in_panels, values)


@functools.lru_cache(maxsize=64)  # A model's hazard is rebuilt for each imputation, and for each copy of its estimate.
def basis_with(knots: tuple[float, ...]) -> Basis:
    """Return the basis with these knots. It is shared, so it must not be changed."""
    return Basis(np.array(knots, float))
