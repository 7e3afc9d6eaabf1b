"""A linear predictor in which each parameter multiplies a feature of the patient by a function of time.

A *margin* is a transform of the patient's covariates, such as a column or one of its spline's curves. A *feature* is
the product of two margins. Margin 0, feature 0 and function 0 are each the constant 1.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.parameters import Columns
from fasthaz._parts import ROWS_AT_ONCE, Array, Mask, Positions
from fasthaz_kernels.blocks import new_blocks
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.smooth import curves
from fasthaz_kernels.smooth.panels import Panels, evaluate


class Axis(Protocol):
    """The axis of time. The kernels see a position along it, which rises with time from 0."""

    @property
    def panels(self) -> Panels: ...

    def position(self, times: Array) -> Array: ...

    def time(self, positions: Array) -> Array: ...


def as_blocks(margins: Array, weights: Array | float, entries: Array | float, exits: Array | float) -> Array:
    """Lay rows out for the kernels. The padding has no weight, and repeats a real row so that it stays finite."""
    size = margins.shape[1]
    full_blocks, remainder = divmod(size, BLOCK)
    result = new_blocks(size, 3 + len(margins))
    for k, row in enumerate([weights, entries, exits, *margins]):
        values = np.broadcast_to(row, size)
        result[:full_blocks, k] = values[: size - remainder].reshape(full_blocks, BLOCK)
        if remainder:
            result[full_blocks, k, :remainder] = values[size - remainder :]
            result[full_blocks, k, remainder:] = 0.0 if k == 0 else values[-1]
    return result


class Predictor(ABC):
    """The log excess hazard Σ_p θ_p·feature_m(x)·B_k(t), where (m, k) is the cell of parameter p."""

    axis: Axis
    columns: Columns
    used: list[int]  # The columns of the design that it depends on.
    pairs: Positions  # The two margins of each feature.
    cells: Positions  # The feature and the function of time of each parameter.
    depends_on: Mask  # Whether each margin changes with each of the `used` columns.

    @abstractmethod
    def margins(self, x: Array) -> Array:
        """Compute the margins from the columns as a hazard takes them. The shape is (margins, rows)."""

    @property
    def is_time_varying(self) -> Mask:
        """Whether each parameter makes a covariate's effect change with time."""
        return np.asarray(self.cells.all(axis=1))

    def features(self, margins: Array) -> Array:
        """Multiply the margins in pairs. The shape is (features, rows)."""
        return np.asarray(margins[self.pairs[:, 0]] * margins[self.pairs[:, 1]])

    def functions(self, times: Array) -> Array:
        """Evaluate the functions of time. The shape is (functions, times)."""
        panels = self.axis.panels
        return evaluate(panels.edges, panels.cubics, self.axis.position(times))

    def tables(self, thetas: Array) -> Array:
        """Arrange θ, or each of several, as a table by feature and function of time."""
        tables = np.zeros((*thetas.shape[:-1], len(self.pairs), self.axis.panels.cubics.shape[2]))
        tables[..., self.cells[:, 0], self.cells[:, 1]] = thetas
        return tables

    @one_blas_thread()
    def loadings(self, theta: Array, x: Array) -> Array:
        """Compute each row's coefficients of the functions of time. The shape is (functions, rows)."""
        table = self.tables(theta).T
        pieces = (x[:, first : first + ROWS_AT_ONCE] for first in range(0, max(x.shape[1], 1), ROWS_AT_ONCE))
        return np.hstack([table @ self.features(self.margins(piece)) for piece in pieces])

    def integrals(self, theta: Array, margins: Array, entry: Array | float, exit: Array) -> Array:
        """Compute ∫h·B_k between two times, for each function and each row. The first is the cumulative hazard."""
        data = as_blocks(margins, 1.0, self.axis.position(np.asarray(entry)), self.axis.position(exit))
        return curves.integrals(data, self.pairs, self.tables(theta), self.axis.panels)[:, : margins.shape[1]]

    def by_parameter(self, features: Array, by_function: Array) -> Array:
        """Multiply each parameter's feature by the row of its function of time. The shape is (parameters, rows)."""
        result = features[self.cells[:, 0]]
        for row, function in zip(result, self.cells[:, 1], strict=True):
            row *= by_function[function]
        return np.asarray(result)
