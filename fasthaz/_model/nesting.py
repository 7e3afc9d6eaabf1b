"""Whether one fitted model is a special case of another, and whether the chi-square test between them holds."""

from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Patients, Values, complete_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import Nesting
from fasthaz._measures.fitted import Fitted
from fasthaz._parts import Array, batches, weighted_sum

_CORRECTIONS = (None, "constant", "frailty")


def _columns(patients: Patients, estimate: Estimate) -> Values:
    return estimate.values(complete_rows(patients.frame, estimate.design.variables)[0], with_correction=True)


def _signatures(patients: Patients, estimate: Estimate) -> Array:
    """Return a number for each column that does not depend on the order of the rows."""
    return np.array([weighted_sum(np.abs(column * 1.0), patients.time) for column in _columns(patients, estimate)])


def _products(patients: Patients, *estimates: Estimate) -> Array:
    """Return the cross-products of both models' standardised columns, each set after its constant."""
    values = [_columns(patients, one) for one in estimates]
    size = sum(1 + len(one.centre) for one in estimates)
    total = np.zeros((size, size))
    for rows in batches(np.arange(len(patients))):
        x = np.vstack([one.specified_hazard.columns.x(own, rows) for one, own in zip(estimates, values, strict=True)])
        total += x @ x.T
    return total


class _Pair:
    def __init__(self, small: Fitted, large: Fitted) -> None:
        self.models = small, large
        self.estimates = small.estimate, large.estimate
        self.one_cohort = small.cohort is large.cohort is not None

    def agree_on_shared_columns(self) -> bool:
        """Whether columns of one name are the same, which in two cohorts they need not be."""
        small, large = self.estimates
        of_columns = small.design.states.keys() - {small.specification.state_key}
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
            constant = next(rows)
            named = zip(one.specified_hazard.columns.names, one.centre / one.scale, strict=True)
            result.append({None: constant} | {name: next(rows) + shift * constant for name, shift in named})
        return result

    def spans(self, narrow: set[str], wide: set[str], constant: bool) -> bool:
        """Whether the columns `narrow` are combinations of `wide`, as age is of its spline and a constant."""
        if narrow <= wide or not wide or not self.one_cohort:
            return narrow <= wide
        small, large = self._vectors
        one = large[None]
        basis = np.array([large[name] for name in ((*wide, None) if constant else wide)]).T
        targets = np.array([small[name] for name in narrow]).T
        residuals = targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]
        centred = targets - np.outer(one, one @ targets) / (one @ one)
        return bool((np.linalg.norm(residuals, axis=0) < 1e-5 * np.linalg.norm(centred, axis=0)).all())


def testable_nesting(small: Fitted, large: Fitted) -> Nesting | None:
    """Return how the large model contains the small one, or None if no chi-square test between them holds."""
    narrow, wide = small.estimate.specified_hazard, large.estimate.specified_hazard
    of_small, of_large = small.estimate.specification, large.estimate.specification
    if narrow.size >= wide.size or _CORRECTIONS.index(of_small.correction) > _CORRECTIONS.index(of_large.correction):
        return None
    has_same_effect = (of_small.random, of_small.random_entry) == (of_large.random, of_large.random_entry)
    if of_small.random is not None and not has_same_effect:
        return None
    pair = _Pair(small, large)
    nesting = operations.nesting(wide.excess, narrow.excess, pair.spans)
    if nesting is None or not nesting.is_testable:
        return None
    of_corrections = [one.columns.named(one.parts.get("correction", [])) for one in (narrow, wide)]
    if not pair.spans(of_corrections[0], of_corrections[1], True) or not pair.agree_on_shared_columns():
        return None
    return nesting


def could_be_zero(estimate: Estimate, position: int) -> bool:
    """Whether the data allow a baseline's log α to be 0, which makes it a Weibull."""
    values, covariance = estimate.natural()
    # The likelihood is far from quadratic in log α, so a large α with a large error is no Weibull.
    return bool(abs(values[position]) < min(1.0, 1.96 * np.sqrt(covariance[position, position])))
