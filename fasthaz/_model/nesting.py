"""Whether one fitted model is a special case of another, and whether the chi-square test between them holds."""

from functools import cached_property
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Patients, complete_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._hazards.spline_knots import KNOTS
from fasthaz._measures.prediction import ROWS_AT_ONCE, standardised
from fasthaz._model.model import Model
from fasthaz._parts import Array, weighted_sum

_CORRECTIONS = (None, "constant", "frailty")


def _columns(patients: Patients, estimate: Estimate) -> list[Any]:
    return estimate.values(complete_rows(patients.frame, estimate.design.variables)[0], with_correction=True)


def _signatures(patients: Patients, estimate: Estimate) -> Array:
    """A number for each column that does not depend on the order of the rows."""
    return np.array([weighted_sum(np.abs(column * 1.0), patients.time) for column in _columns(patients, estimate)])


def _products(patients: Patients, *estimates: Estimate) -> Array:
    """Of both models' standardised columns, each set after its constant."""
    values, size = [_columns(patients, one) for one in estimates], sum(1 + len(one.centre) for one in estimates)
    total = np.zeros((size, size))
    for first in range(0, len(patients), ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, len(patients) - first)
        pieces = ([column[first : first + count] for column in own] for own in values)
        x = np.vstack([standardised(one, piece, count) for one, piece in zip(estimates, pieces, strict=True)])
        total += x @ x.T
    return total


class _Pair:
    def __init__(self, small: Model, large: Model) -> None:
        self.models, self.estimates = (small, large), (small._estimate, large._estimate)
        self.one_cohort = small._cohort is large._cohort is not None

    def agree_on_shared_columns(self) -> bool:
        """Two cohorts may give one name to different covariates."""
        small, large = self.estimates
        if any(large.design.states.get(key, own) != own for key, own in small.design.states.items() if key != KNOTS):
            return False
        sums = [
            dict(zip(estimate.asked.columns.names, model._parts.total(_signatures, estimate), strict=True))
            for model, estimate in zip(self.models, self.estimates, strict=True)
            if model._parts is not None and not self.one_cohort
        ]
        return len(sums) < 2 or all(np.isclose(own, sums[1].get(name, own), 1e-9, 0) for name, own in sums[0].items())

    @cached_property
    def _vectors(self) -> list[dict[str | None, Array]]:
        """Each model's columns, and under None the constant, as short vectors with the same inner products."""
        assert self.models[1]._parts is not None
        sizes, directions = np.linalg.eigh(self.models[1]._parts.total(_products, *self.estimates))
        rows = iter(directions * np.sqrt(np.maximum(sizes, 0.0)))
        result = []
        for one in self.estimates:
            constant, named = next(rows), zip(one.asked.columns.names, one.centre / one.scale, strict=True)
            result.append({None: constant} | {name: next(rows) + shift * constant for name, shift in named})
        return result

    def spans(self, narrow: set[str], wide: set[str], constant: bool) -> bool:
        """Whether the columns `narrow` are combinations of `wide`, as age is of its spline and a constant."""
        if narrow <= wide or not wide or not self.one_cohort:
            return narrow <= wide
        small, large = self._vectors
        basis, one = np.array([large[name] for name in (*wide, *[None] * constant)]).T, large[None]
        targets = np.array([small[name] for name in narrow]).T
        residuals = targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]
        spreads = targets - np.outer(one, one @ targets) / (one @ one)
        return bool((np.linalg.norm(residuals, axis=0) < 1e-5 * np.linalg.norm(spreads, axis=0)).all())


def needs_shape(hazard: Any) -> bool:
    """Whether some of its parameters could not be told apart if the baseline were a Weibull."""
    return isinstance(hazard, GeneralHazard) and bool(hazard.intercept or set(hazard.time) & set(hazard.level))


def can_be_tested(small: Model, large: Model) -> bool:
    narrow, wide = small._estimate.asked, large._estimate.asked
    if narrow.size >= wide.size or _CORRECTIONS.index(small.correction) > _CORRECTIONS.index(large.correction):
        return False
    if isinstance(narrow.hazard, GeneralHazard) and narrow.hazard.baseline.scale_is_level and needs_shape(wide.hazard):
        return False  # Parameters that the null leaves free make the statistic larger than a chi-square.
    pair = _Pair(small, large)
    extra = [{one.columns.names[j] for j in one.parts().get("correction", ())} for one in (narrow, wide)]
    return (
        wide.hazard.nests(narrow.hazard, pair.spans)
        and pair.spans(extra[0], extra[1], True)
        and pair.agree_on_shared_columns()
    )


def could_be_weibull(model: Model) -> bool:
    """Whether its baseline is a Weibull at α = 1, and the data allow that."""
    hazard = model._estimate.asked.hazard
    if not isinstance(hazard, GeneralHazard) or hazard.shape is None or "weibull" not in hazard.baseline.nests:
        return False
    values, covariance = model._estimate.natural()
    # The likelihood is far from quadratic in log α, so a large α with a large error is no Weibull.
    return bool(abs(values[hazard.shape]) < min(1.0, 1.96 * np.sqrt(covariance[hazard.shape, hazard.shape])))
