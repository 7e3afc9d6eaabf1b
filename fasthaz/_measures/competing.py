"""Measures in the real world, where other causes compete with the disease.

All-cause survival is each patient's expected survival S_P times their net survival S_E. Every measure here is a sum of
the terms of a `Rule`, each of which is S_E at one node times a weight that comes from S_P.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.patients import Patients
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import SumsSurvivalByTime, has
from fasthaz._measures.extrapolation import warn_beyond_data
from fasthaz._measures.other_causes import OtherCauses
from fasthaz._measures.product_rule import Panel, Rule, integral, panels
from fasthaz._measures.settings import Setting, with_setting
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._parts import Array
from fasthaz._progress import progress_bar
from fasthaz_kernels import expected
from fasthaz_kernels.blocks import fill_row, pack
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.patterns import add_by_pattern, distinct_rows

_NODES_AT_ONCE = 128
_ROWS_AT_ONCE = 256 * BLOCK
_BLOCKS_TO_PROBE = 4
_DIFFERENCE_STEP = 1e-6  # In a correction's parameters.
# From a rule to two quantities with a column for each of its terms: the term, and the term were there no disease.
Terms = Callable[[Rule], tuple[Array, Array]]


class Competing(ABC):
    """The measures of one group, or of some single patients."""

    size = 1  # The length of a quantity's axis of groups.

    def __init__(self, uncertainty: Uncertainty, causes: OtherCauses, patients: Patients, breaks: Array) -> None:
        assert causes.table is not None
        self.uncertainty = uncertainty
        self.estimate = uncertainty.estimate
        self.patients = patients
        self._breaks = breaks  # The times at which net survival has a corner.
        self._paths = join.paths(causes.table, patients)
        self._is_corrected = self.estimate.hazard.correction is not None and not causes.is_reference

    @abstractmethod
    def _typical_survival(self, times: Array) -> Array:
        """Compute a few net survival curves, one in each row, that the integration rule must be able to follow."""

    @abstractmethod
    def _terms(self, uncertainty: Uncertainty, theta: Array, rule: Rule) -> tuple[Array, Array]:
        """Compute the terms of a rule, as `Terms` describes. `theta` sets the correction of expected survival."""

    @cached_property
    def _own_columns(self) -> Array:
        """The columns that a correction uses, from the values that the patients really have."""
        frame = self.patients.frame
        design = self.estimate.design
        columns = list(design.columns().values())
        values: list[np.ndarray] = [np.zeros(len(frame), bool)] * len(columns)
        used = self.estimate.hazard.parts["correction"]
        for j, built in zip(used, design.build(frame, [columns[j] for j in used]), strict=True):
            values[j] = built
        return self.estimate.hazard.columns.x(values, np.arange(len(frame)))

    def _weights(self, theta: Array, rule: Rule, terms: slice, rows: slice) -> Array:
        """Return the weight of each of some terms for each of some patients, from their expected survival."""
        rates, _, stratum, age, year = self._paths
        frailty_mean = np.ones(len(age[rows]))
        frailty_scale = 0.0
        if self._is_corrected:
            frailty_mean, frailty_scale = self.estimate.hazard.frailty(theta, self._own_columns[:, rows])
        factors = rule.factors[terms]
        needed, columns = np.unique(factors.indices, return_inverse=True)
        matrix = factors.indptr.astype(np.int64), columns.astype(np.int64), factors.data
        patients = stratum[rows], age[rows], year[rows], frailty_mean
        return expected.survival_sums(rates, patients, frailty_scale, rule.points[needed], matrix)

    def panels(self, times: Array) -> list[Panel]:
        """Cut the time up to the last of some rising times into panels, on each of which net survival is smooth."""
        return panels(np.union1d(times, self._breaks[self._breaks < times[-1]]), self._typical_survival)

    def measured(self, measure: Callable[[Terms], Array]) -> Array:
        """Compute a function of the terms, and add the uncertainty that a correction gives to expected survival."""
        theta = self.estimate.theta
        quantity = measure(partial(self._terms, self.uncertainty, theta))
        if not self._is_corrected or self.uncertainty.rows == 1:
            return quantity
        thetas = self.uncertainty.thetas
        for j in range(self.estimate.excess.size, len(theta)):
            stepped = theta.copy()
            stepped[j] += _DIFFERENCE_STEP
            moved = measure(partial(self._terms, self.uncertainty.estimate_only(), stepped))
            slope = (moved[0] - quantity[0]) / _DIFFERENCE_STEP
            if thetas is None:
                quantity[1 + j] += slope
            else:
                quantity += np.multiply.outer(thetas[:, j] - theta[j], slope)
        return quantity

    def _at_times(self, times: Array, at_diagnosis: float, measure_at: Callable[[Array], Array]) -> Array:
        """Compute a measure at any times, from a function that takes only distinct rising times after 0."""
        result = self.uncertainty.constant(np.full((self.size, len(times)), at_diagnosis))
        later, places = np.unique(times[times > 0], return_inverse=True)
        if later.size:
            result[..., times > 0] = measure_at(later)[..., places]
        return result

    def _integrated(self, times: Array, integrand: Callable[[Array, Array], Array], over_deaths: bool) -> Array:
        """Integrate from 0 to each time. `integrand` combines the two quantities of the terms."""

        def at_later_times(later: Array) -> Array:
            rule = integral(self.panels(later), over_deaths)
            last_terms = np.searchsorted(rule.nodes, later, "right") - 1
            return self.measured(lambda terms: np.cumsum(integrand(*terms(rule)), axis=-1)[..., last_terms])

        return self._at_times(times, 0.0, at_later_times)

    def survival(self, times: Array) -> Array:
        """Compute survival from all causes, S_P·S_E."""
        return self._at_times(times, 1.0, lambda later: self.measured(lambda terms: terms(Rule.at(later))[0]))

    def crude_probabilities(self, times: Array) -> Array:
        """Compute the probability of death from the disease at each time, then that from other causes, −∫ S_E dS_P."""
        other = self._integrated(times, lambda with_disease, _: with_disease, over_deaths=True)
        disease = self.uncertainty.constant(np.ones((1, 1))) - self.survival(times) - other
        return np.concatenate([disease, other], axis=-1)

    def years_lost(self, times: Array) -> Array:
        """Compute the years of life that are lost to the disease, ∫ S_P·(1 − S_E) dt."""
        return self._integrated(times, lambda with_disease, without: without - with_disease, over_deaths=False)


class GroupRisks(Competing):
    """The mean over one group. Patients who share their covariates are summed before net survival is computed.

    `setting` changes their excess hazard, and leaves their expected survival as it is.
    """

    def __init__(
        self, uncertainty: Uncertainty, causes: OtherCauses, patients: Patients, breaks: Array, setting: Setting
    ) -> None:
        super().__init__(uncertainty, causes, patients, breaks)
        estimate = self.estimate
        values = estimate.values(with_setting(patients.frame, setting))
        self._total_weight = float(patients.frequency.sum())
        self._pattern_count = len(patients)
        self._pattern_of = None
        patterns = distinct_rows(values, len(patients), len(patients) // 8 + 16)
        if patterns is not None:
            self._pattern_of, examples = patterns
            self._pattern_count = len(examples)
            values = [column[examples] for column in values]
        columns = zip(values, estimate.centre, estimate.scale, strict=True)
        self._blocks = pack([(1.0, 0.0, 1.0), *columns], self._pattern_count)
        if operations.beyond_data(estimate.excess):
            warn_beyond_data(estimate, self._blocks[:, 1:].min(axis=(0, 2)), self._blocks[:, 1:].max(axis=(0, 2)))

    def _typical_survival(self, times: Array) -> Array:
        step = -(-len(self._blocks) // _BLOCKS_TO_PROBE)
        alive, everyone = self.uncertainty.estimate_only().survival_sums(self._blocks[::step].copy(), times)
        return np.asarray(alive / everyone)

    def _weighted_blocks(self, theta: Array, rule: Rule, terms: slice) -> Iterator[tuple[Array, Array]]:
        """Yield some blocks of covariates at a time, with the weight of each of these terms on each of their rows."""
        by_pattern = np.zeros((len(rule.nodes[terms]), 0 if self._pattern_of is None else self._pattern_count))
        for start in range(0, len(self.patients), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            weights = self._weights(theta, rule, terms, rows)
            if self.patients.weights is not None:
                weights *= self.patients.weights[rows]
            if self._pattern_of is None:
                yield self._blocks[start // BLOCK : rows.stop // BLOCK], weights
            else:
                add_by_pattern(self._pattern_of[rows], weights, by_pattern)
        if self._pattern_of is not None:
            yield self._blocks, by_pattern

    def _terms(self, uncertainty: Uncertainty, theta: Array, rule: Rule) -> tuple[Array, Array]:
        with_disease = uncertainty.constant(np.zeros(len(rule.nodes)))
        without = np.zeros(len(rule.nodes))
        with progress_bar("Summing over patients", len(rule.nodes) * self._pattern_count) as advance:
            for start in range(0, len(rule.nodes), _NODES_AT_ONCE):
                terms = slice(start, start + _NODES_AT_ONCE)
                for blocks, weights in self._weighted_blocks(theta, rule, terms):
                    without[terms] += weights.sum(axis=1)
                    with_disease[:, terms] += _survival_sums_by_time(uncertainty, blocks, rule.nodes[terms], weights)
                    advance(weights.size)
        return with_disease[:, None] / self._total_weight, uncertainty.constant(without[None] / self._total_weight)


def _survival_sums_by_time(uncertainty: Uncertainty, blocks: Array, times: Array, weights: Array) -> Array:
    """Return Σ weight·S at each time as a quantity, where `weights` has a row for each time."""
    excess = uncertainty.estimate.excess
    sums = uncertainty.constant(np.zeros(len(times)))
    if has(excess, SumsSurvivalByTime):
        order = np.argsort(times, kind="stable")
        padded = np.zeros((len(times), len(blocks) * BLOCK))
        for place, k in enumerate(order):
            padded[place, : weights.shape[1]] = weights[k]
        thetas = uncertainty.excess_thetas
        in_order = excess.survival_sums_by_time(thetas, blocks, np.log(times[order]), uncertainty.has_gradient, padded)
        sums[:, order] = uncertainty.widened(in_order)
        return sums
    blocks = blocks.copy()
    for k, own in enumerate(weights):
        # A polynomial's weights may be negative, which a family need not expect.
        signed_parts = [(1, own)] if own.min() >= 0 else [(1, own.clip(0)), (-1, (-own).clip(0))]
        for sign, part in signed_parts:
            if part.any():
                fill_row(blocks, 0, part)
                sums[:, k] += sign * uncertainty.survival_sums(blocks, times[k : k + 1])[0, :, 0]
    return sums
