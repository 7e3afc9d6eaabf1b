"""Whether one fitted model is a special case of another, and whether the chi-square test between them holds."""

from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Patients, Values, complete_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.fitted import Fitted
from fasthaz._parts import Array, batches, weighted_sum

_CORRECTIONS = (None, "constant", "frailty")


def _columns(patients: Patients, estimate: Estimate) -> Values:
    return estimate.values(complete_rows(patients.frame, estimate.design.variables)[0], with_correction=True)


def _signatures(patients: Patients, estimate: Estimate) -> Array:
    """A number for each column that does not depend on the order of the rows."""
    return np.array([weighted_sum(np.abs(column * 1.0), patients.time) for column in _columns(patients, estimate)])


def _products(patients: Patients, *estimates: Estimate) -> Array:
    """Of both models' standardised columns, each set after its constant."""
    values, size = [_columns(patients, one) for one in estimates], sum(1 + len(one.centre) for one in estimates)
    total = np.zeros((size, size))
    for rows in batches(np.arange(len(patients))):
        x = np.vstack([one.specified_hazard.columns.x(own, rows) for one, own in zip(estimates, values, strict=True)])
        total += x @ x.T
    return total


class _Pair:
    def __init__(self, small: Fitted, large: Fitted) -> None:
        self.models, self.estimates = (small, large), (small.estimate, large.estimate)
        self.one_cohort = small.cohort is large.cohort is not None

    def agree_on_shared_columns(self) -> bool:
        """Two cohorts may give one name to different covariates."""
        small, large = self.estimates
        of_columns = small.design.states.keys() - {small.specification.family.state}
        if any(large.design.states[key] != small.design.states[key] for key in of_columns & large.design.states.keys()):
            return False
        sums = [
            dict(zip(estimate.specified_hazard.columns.names, model.parts.total(_signatures, estimate), strict=True))
            for model, estimate in zip(self.models, self.estimates, strict=True)
            if model.parts is not None and not self.one_cohort
        ]
        return len(sums) < 2 or all(np.isclose(own, sums[1].get(name, own), 1e-9, 0) for name, own in sums[0].items())

    @cached_property
    def _vectors(self) -> list[dict[str | None, Array]]:
        """Each model's columns, and under None the constant, as short vectors with the same inner products."""
        assert self.models[1].parts is not None
        sizes, directions = np.linalg.eigh(self.models[1].parts.total(_products, *self.estimates))
        rows = iter(directions * np.sqrt(np.maximum(sizes, 0.0)))
        result = []
        for one in self.estimates:
            constant, named = next(rows), zip(one.specified_hazard.columns.names, one.centre / one.scale, strict=True)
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


def can_be_tested(small: Fitted, large: Fitted) -> bool:
    narrow, wide = small.estimate.specified_hazard, large.estimate.specified_hazard
    corrections = [_CORRECTIONS.index(one.estimate.specification.correction) for one in (small, large)]
    if narrow.size >= wide.size or corrections[0] > corrections[1]:
        return False
    effects = [(one.estimate.specification.random, one.estimate.specification.random_entry) for one in (small, large)]
    if effects[0][0] is not None and effects[0] != effects[1]:
        return False
    if narrow.excess.weibull_columns is not None and wide.excess.needs_shape:
        return False  # Parameters that the null leaves free make the statistic larger than a chi-square.
    pair, extra = _Pair(small, large), [one.columns.named(one.parts.get("correction", [])) for one in (narrow, wide)]
    nests = wide.excess.nests(narrow.excess, pair.spans) and pair.spans(extra[0], extra[1], True)
    return nests and pair.agree_on_shared_columns()


def could_be_weibull(estimate: Estimate) -> bool:
    """Whether its baseline is a Weibull at α = 1, and the data allow that."""
    shape, (values, covariance) = estimate.specified_hazard.excess.weibull_at, estimate.natural()
    # The likelihood is far from quadratic in log α, so a large α with a large error is no Weibull.
    return shape is not None and bool(abs(values[shape]) < min(1.0, 1.96 * np.sqrt(covariance[shape, shape])))
