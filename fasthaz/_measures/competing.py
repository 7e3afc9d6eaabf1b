"""Measures in the real world, where other causes compete: each patient's expected survival times their net survival."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.intervals import Uncertainty
from fasthaz._measures.population import Setting
from fasthaz._measures.product_rule import Panel, Rule, integral, panels
from fasthaz._parts import Array
from fasthaz_kernels import expected
from fasthaz_kernels.blocks import fill_row, pack
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.patterns import distinct_rows

_NODES_AT_ONCE, _ROWS_AT_ONCE, _BLOCKS_TO_PROBE = 64, 512 * BLOCK, 4
# From a rule to two quantities for each of its terms: the group's mean, and that with no excess mortality.
Terms = Callable[[Rule], tuple[Array, Array]]


class Competing:
    """One group's measures. `setting` changes everyone's excess hazard, and leaves their expected survival alone."""

    def __init__(
        self, uncertainty: Uncertainty, table: LifeTable, patients: Patients, times: Array, setting: Setting | None
    ) -> None:
        estimate = self.estimate = uncertainty.estimate
        self.uncertainty, self.patients, self.paths = uncertainty, patients, join.paths(table, patients)
        self.times, self.later = times, np.unique(times[times > 0])
        self.size = float(patients.frequency.sum())
        values, rows = estimate.values(patients.frame.assign(**setting) if setting else patients.frame), len(patients)
        self.codes = None  # Of each patient's pattern of covariates, if many share one.
        if found := distinct_rows(values, rows, rows // 8 + 16):
            self.codes, values, rows = found[0], [column[found[1]] for column in values], len(found[1])
        self.rows, self.blocks = (
            rows,
            pack([(1.0, 0.0, 1.0), *zip(values, estimate.centre, estimate.scale, strict=True)], rows),
        )

    @cached_property
    def _x(self) -> Array:
        return self.estimate.x(self.patients.frame, with_correction=True)

    def panels(self, times: Array) -> list[Panel]:
        some = np.ascontiguousarray(self.blocks[:: -(-len(self.blocks) // _BLOCKS_TO_PROBE)])
        alone = replace(self.uncertainty, thetas=self.estimate.theta[None])
        return panels(times, lambda at: np.divide(*alone.survival_sums(some, at))[0])

    def _weights(self, theta: Array, rule: Rule, terms: slice) -> Iterator[tuple[Array, Array]]:
        """Some blocks, and each term's weight on their rows: from the expected survival of the patients there."""
        hazard, factors = self.estimate.hazard, rule.factors[terms]
        rates, _, stratum, age, year = self.paths
        mean, scale = (
            (np.ones(len(self.patients)), 0.0) if hazard.correction is None else hazard.frailty(theta, self._x)
        )
        needed, columns = np.unique(factors.indices, return_inverse=True)
        matrix = factors.indptr.astype(np.int64), columns.astype(np.int64), factors.data / self.size
        by_pattern = np.zeros((factors.shape[0], 0 if self.codes is None else self.rows))
        for first in range(0, len(mean), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            those = stratum[rows], age[rows], year[rows], mean[rows]
            weights = expected.survival_sums(rates, those, scale, rule.points[needed], matrix)
            if self.patients.weights is not None:
                weights *= self.patients.weights[rows]
            if self.codes is None:
                yield self.blocks[first // BLOCK : rows.stop // BLOCK].copy(), weights
            else:
                by_pattern += [np.bincount(self.codes[rows], own, self.rows) for own in weights]
        if self.codes is not None:
            yield self.blocks.copy(), by_pattern

    def _terms(self, uncertainty: Uncertainty, theta: Array, rule: Rule) -> tuple[Array, Array]:
        net, masses = uncertainty.constant(np.zeros(len(rule.nodes))), np.zeros(len(rule.nodes))
        for first in range(0, len(rule.nodes), _NODES_AT_ONCE):
            for blocks, weights in self._weights(theta, rule, slice(first, first + _NODES_AT_ONCE)):
                for k, own in enumerate(weights, first):
                    masses[k] += own.sum()
                    # A polynomial's weights may be negative, which a family need not expect.
                    for sign, part in [(1, own)] if own.min() >= 0 else [(1, own.clip(0)), (-1, (-own).clip(0))]:
                        if part.any():
                            fill_row(blocks, 0, part)
                            net[:, k] += sign * uncertainty.survival_sums(blocks, rule.nodes[k : k + 1])[0, :, 0]
        return net, uncertainty.constant(masses)

    def measured(self, measure: Callable[[Terms], Array]) -> Array:
        """With the uncertainty of a correction, which reaches the measure through the expected survival alone."""
        theta, thetas = self.estimate.theta, self.uncertainty.thetas
        quantity, alone = (
            measure(partial(self._terms, self.uncertainty, theta)),
            replace(self.uncertainty, thetas=theta[None]),
        )
        for j in range(self.estimate.excess.size, len(theta)):
            moved = measure(partial(self._terms, alone, theta + 1e-6 * (np.arange(len(theta)) == j)))
            rows = np.arange(len(theta) + 1) == j + 1 if thetas is None else thetas[:, j] - theta[j]
            quantity += np.outer(rows, (moved[0] - quantity[0]) / 1e-6)
        return quantity

    def _at_times(self, measure: Callable[[Terms], Array], at_diagnosis: float) -> Array:
        """From a measure at each of `later`."""
        result, after = self.uncertainty.constant(np.full(len(self.times), at_diagnosis)), self.times > 0
        if after.any():
            result[:, after] = self.measured(measure)[:, np.searchsorted(self.later, self.times[after])]
        return result

    def _accumulated(self, gains: Callable[[Array, Array], Array], by_deaths: bool) -> Array:
        if not self.later.size:
            return self.uncertainty.constant(np.zeros(len(self.times)))
        rule = integral(self.panels(self.later), by_deaths)
        ends = np.searchsorted(rule.nodes, self.later, "right") - 1
        return self._at_times(lambda terms: np.cumsum(gains(*terms(rule)), axis=1)[:, ends], 0.0)

    def survival(self) -> Array:
        """From all causes."""
        return self._at_times(lambda terms: terms(Rule.at(self.later))[0], 1.0)

    def survivors(self) -> Array:
        return self.size * self.survival()

    def crude_probabilities(self) -> Array:
        """Of death from the disease at each time, then from other causes."""
        other = self._accumulated(lambda net, _: net, by_deaths=True)
        return np.hstack([self.uncertainty.constant(1.0) - self.survival() - other, other])

    def years_lost(self) -> Array:
        return self._accumulated(lambda net, whole: whole - net, by_deaths=False)
