"""Split the rows by the levels of their factors, which makes a large model's Hessian many times cheaper.

Within a stratum, a margin that depends only on those factors is a constant. Every feature is then a constant times a
feature of the other margins, and there are far fewer of those. A pass forms the sums of that reduced model in each
stratum, and the constants turn them into the sums of the full model. Nothing is approximated.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.patterns import distinct_rows

_FEWEST_PARAMETERS = 40  # A smaller model spends its time on the integrals, which strata do not shorten.
_LEAST_MEAN_SIZE = 256  # Rows in a stratum. Each stratum is padded to whole blocks.
_MOST_STRATA = 256


def _choose_factors(predictor: Predictor, values: Values, size: int) -> tuple[list[int], Positions, Positions]:
    """Choose the columns that define the strata. Return them, each row's stratum, and each stratum's first row.

    With no such columns, the rows' strata are left empty.
    """
    chosen: list[int] = []
    codes = np.empty(0, np.int64)
    first_rows = np.zeros(min(size, 1), np.int64)
    most = min(size // _LEAST_MEAN_SIZE, _MOST_STRATA)
    if len(predictor.cells) < _FEWEST_PARAMETERS or most < 2:
        return chosen, codes, first_rows
    candidates = []
    for term in predictor.columns.terms_in(predictor.used):
        levels = distinct_rows([values[j] for j in term], size, most)
        if levels is not None:
            candidates.append((len(levels[1]) / len(term), term, levels[0]))
    # A term with few levels for its columns removes the most features for the strata that it adds.
    for _, term, level_codes in sorted(candidates, key=lambda candidate: candidate[0]):
        crossed = distinct_rows([codes * most + level_codes if chosen else level_codes], size, most)
        if crossed is not None:
            chosen += term
            codes, first_rows = crossed
    return chosen, codes, first_rows


@dataclass(frozen=True)
class Strata:
    """The reduced model, and the constants that restore the full one in each stratum."""

    is_kept: Mask  # Which margins the reduced model has: the constant 1, and those that vary within a stratum.
    pairs: Positions  # The two kept margins of each of its features.
    cells: Positions  # Its feature, and the function of time, for each parameter.
    factors: Array  # The constant that multiplies that feature, of shape (strata, parameters).

    @classmethod
    def of(cls, predictor: Predictor, values: Values, size: int) -> tuple[Self, Positions]:
        """Find the strata of `size` rows with these columns. Return them, and each row's stratum if they differ."""
        chosen, codes, first_rows = _choose_factors(predictor, values, size)
        is_kept: Mask = np.asarray(predictor.depends_on[:, ~np.isin(predictor.used, chosen)].any(axis=1))
        is_kept &= np.isin(np.arange(len(is_kept)), predictor.pairs)
        is_kept[0] = True
        reduced_margins = np.where(is_kept, np.cumsum(is_kept) - 1, 0)
        pairs, reduced_features = np.unique(np.sort(reduced_margins[predictor.pairs]), axis=0, return_inverse=True)
        features, functions = predictor.cells.T
        cells = np.column_stack([reduced_features.ravel()[features], functions])
        constants = np.where(is_kept[:, None], 1.0, predictor.margin_values(predictor.columns.x(values, first_rows)))
        left, right = predictor.pairs[features].T
        factors = np.ascontiguousarray((constants[left] * constants[right]).T)
        return cls(is_kept, pairs, cells, factors), codes

    def tables(self, theta: Array, functions: int) -> Array:
        """Arrange θ as each stratum's table of coefficients, by reduced feature and function of time."""
        shape = (len(self.factors), len(self.pairs), functions)
        places = np.ravel_multi_index((np.arange(shape[0])[:, None], *self.cells.T), shape)
        sums = np.bincount(places.ravel(), (self.factors * theta).ravel(), int(np.prod(shape)))
        return np.asarray(sums, float).reshape(shape)

    def by_parameter(self, sums: Array) -> Array:
        """Turn sums of shape (strata, j, reduced features, functions) into sums of shape (j, parameters)."""
        return np.asarray(np.einsum("gjp,gp->jp", sums[:, :, self.cells[:, 0], self.cells[:, 1]], self.factors))
