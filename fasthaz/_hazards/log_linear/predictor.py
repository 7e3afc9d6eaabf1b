"""A linear predictor in which each parameter multiplies a feature of the patient by a function of time.

A *margin* is a transform of the patient's covariates, such as a column or one of its spline's curves. A *feature* is
the product of two margins. Margin 0, feature 0 and function 0 are each the constant 1.
"""

from typing import Protocol

import numpy as np

from fasthaz._hazards.parameters import Columns
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.blocks import new_blocks, pack
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.smooth import curves
from fasthaz_kernels.smooth.margins import Margins, fill_margins, loadings
from fasthaz_kernels.smooth.panels import FIRST_MARGIN, Panels, evaluate


class Axis(Protocol):
    """The axis of time. The kernels see a position along it, which rises with time from 0."""

    @property
    def panels(self) -> Panels: ...

    def position(self, times: Array) -> Array: ...

    def time(self, positions: Array) -> Array: ...


class Predictor:
    """The log excess hazard Σ_p θ_p·feature_m(x)·B_k(t), where (m, k) is the cell of parameter p."""

    axis: Axis
    columns: Columns
    used: list[int]  # The columns of the design that it depends on.
    margins: Margins
    pairs: Positions  # The two margins of each feature.
    cells: Positions  # The feature and the function of time of each parameter.
    depends_on: Mask  # Whether each margin changes with each of the `used` columns.

    def blocks(self, x: Array, entries: Array | float = 0.0, exits: Array | float = 0.0) -> Array:
        """Lay out the margins of rows for the kernels, with a weight of 1 and these positions of entry and exit."""
        size = x.shape[1]
        data = new_blocks(size, FIRST_MARGIN + self.margins.size)
        pack([(1.0, 0.0, 1.0), (entries, 0.0, 1.0), (exits, 0.0, 1.0)], size, 1, data)
        fill_margins(x, self.margins, np.arange(self.margins.size), data)
        return data

    def margin_values(self, x: Array) -> Array:
        """Compute the margins from the columns as a hazard takes them. The shape is (margins, rows)."""
        data = self.blocks(x)
        by_margin = data[:, FIRST_MARGIN:].transpose(1, 0, 2)
        return by_margin.reshape(self.margins.size, len(data) * BLOCK)[:, : x.shape[1]]

    @property
    def is_time_varying(self) -> Mask:
        """Whether each parameter makes a covariate's effect change with time."""
        return np.asarray(self.cells.all(axis=1))

    def features(self, x: Array) -> Array:
        """Multiply the margins in pairs. The shape is (features, rows)."""
        margins = self.margin_values(x)
        result = np.empty((len(self.pairs), x.shape[1]))
        for row, (left, right) in zip(result, self.pairs, strict=True):
            np.multiply(margins[left], margins[right], out=row)
        return result

    def functions(self, times: Array) -> Array:
        """Evaluate the functions of time. The shape is (functions, times)."""
        panels = self.axis.panels
        return evaluate(panels.edges, panels.cubics, self.axis.position(times))

    def tables(self, thetas: Array) -> Array:
        """Arrange θ, or each of several, as a table by feature and function of time."""
        tables = np.zeros((*thetas.shape[:-1], len(self.pairs), self.axis.panels.cubics.shape[2]))
        tables[..., self.cells[:, 0], self.cells[:, 1]] = thetas
        return tables

    def loadings(self, theta: Array, x: Array) -> Array:
        """Compute each row's coefficients of the functions of time. The shape is (functions, rows)."""
        return loadings(x, self.margins, self.pairs, self.tables(theta))

    def log_hazard(self, theta: Array, x: Array, functions: Array) -> Array:
        """Compute log h from the functions of time, which have one column for all rows, or one for each."""
        if functions.shape[1] == 1:
            return np.asarray(loadings(x, self.margins, self.pairs, self.tables(theta) @ functions)[0])
        return np.asarray((self.loadings(theta, x) * functions).sum(axis=0))

    def integrals(self, theta: Array, x: Array, entry: Array | float, exit: Array) -> Array:
        """Compute ∫h·B_k between two times, for each function and each row. The first is the cumulative hazard."""
        data = self.blocks(x, self.axis.position(np.asarray(entry)), self.axis.position(exit))
        return curves.integrals(data, self.pairs, self.tables(theta), self.axis.panels)[:, : x.shape[1]]

    def by_parameter(self, features: Array, by_function: Array) -> Array:
        """Multiply each parameter's feature by the row of its function of time. The shape is (parameters, rows)."""
        result = np.empty((len(self.cells), features.shape[1]))
        for row, (feature, function) in zip(result, self.cells, strict=True):
            np.multiply(features[feature], by_function[function], out=row)
        return result
