"""The log-likelihood of a smooth model. Where patterns repeat, a pass costs only the deaths and the patterns."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.correction_sums import mean_columns, population_sums
from fasthaz._hazards.lazy_scores import LazyScores
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Point, side_by_side
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import ROWS_AT_ONCE, Array, Parts, Piece, Positions, batches
from fasthaz_kernels.blocks import new_blocks
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.ordering import sort_order
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.smooth import likelihood
from fasthaz_kernels.smooth.panels import FIRST_MARGIN, Panels, evaluate

if TYPE_CHECKING:
    from fasthaz._hazards.smooth.hazard import SmoothHazard

_FEWEST_TO_POOL, _MOST_PATTERNS = 2000, 100_000


def _blocked(rows: list[Array | float], size: int) -> Array:
    """The first row is 0 in the padding. The others repeat a real patient, so they are finite wherever the data are."""
    result, (whole, rest) = new_blocks(size, len(rows)), divmod(size, BLOCK)
    for k, row in enumerate(rows):
        values = np.broadcast_to(row, size)
        result[:whole, k] = values[: size - rest].reshape(whole, BLOCK)
        if rest:
            result[whole, k, :rest], result[whole, k, rest:] = values[size - rest :], values[-1] if k else 0.0
    return result


def as_blocks(margins: Array, weights: Array | float, entries: Array | float, exits: Array | float) -> Array:
    return _blocked([weights, entries, exits, *margins], margins.shape[1])


@dataclass(frozen=True)
class Pooled(Piece):
    designed: Designed
    data: Array
    masses: Array  # Empty, unless the rows of `data` are patterns.
    panels: Panels
    deaths: likelihood.Deaths
    dying: Positions  # The patient of each death.
    homes: Positions  # And its row of `data`.
    rates: Array


def _smooth(hazard: TotalHazard) -> "SmoothHazard":
    return cast("SmoothHazard", hazard.excess)


def _pool(designed: Designed, family: "SmoothHazard") -> Pooled:
    (patients, values), axis, terms = designed, family.axis, family.splines
    size, weights, exits = len(patients), patients.frequency, axis.position(patients.time)
    entries = np.zeros(size) if patients.entry is None else axis.position(patients.entry)
    edges = np.append(axis.panels.edges[:-1], max(exits.max(initial=0.0), axis.panels.edges[-2]) + 1.0)
    most = min(size // 4, _MOST_PATTERNS)
    found = distinct_rows([values[j] for j in family.used], size, most) if size >= _FEWEST_TO_POOL else None
    if found is None:  # In order of exit, a block skips the panels that nobody in it reaches.
        examples, homes, masses = sort_order(exits)[0], np.empty(size, np.int64), np.empty((0, 0, BLOCK))
        homes[examples] = np.arange(size)
    else:
        homes, examples = found
        pooled = likelihood.pooled_masses(homes, len(examples), exits, weights, edges)
        if (late := np.flatnonzero(entries)).size:
            pooled -= likelihood.pooled_masses(homes[late], len(examples), entries[late], weights[late], edges)
        padded = np.pad(pooled, [(0, 0), (0, -len(examples) % BLOCK)])
        masses = np.ascontiguousarray(padded.reshape(len(pooled), -1, BLOCK).transpose(1, 0, 2))
    data = new_blocks(len(examples), FIRST_MARGIN + terms.pairs.max() + 1)
    for k, rows in enumerate(batches(examples)):
        some = as_blocks(terms.margins(family.columns.x(values, rows)), weights[rows], entries[rows], exits[rows])
        data[k * ROWS_AT_ONCE // BLOCK :][: len(some)] = some[:, : data.shape[1]]

    dying = np.flatnonzero((patients.event > 0) & (weights > 0))
    panel = np.maximum(np.searchsorted(edges, exits[dying]) - 1, 0)
    cell, cells = homes[dying] // BLOCK * (len(edges) - 1) + panel, len(data) * (len(edges) - 1)
    order = np.argsort(cell.astype(np.min_scalar_type(cells)), kind="stable")
    dying, starts = dying[order], np.append(0, np.cumsum(np.bincount(cell, minlength=cells)))
    deaths = likelihood.Deaths(starts, homes[dying] % BLOCK, exits[dying] - edges[panel[order]], weights[dying])
    rates = np.zeros(len(dying)) if patients.rate is None else patients.rate[dying]
    return Pooled(designed, data, masses, axis.panels._replace(edges=edges), deaths, dying, homes[dying], rates)


def _corrected_sums(pooled: Pooled, hazard: TotalHazard, plan: likelihood.Plan, theta: Array) -> Array:
    family, correction, (own, others) = _smooth(hazard), hazard.correction, hazard.split(theta)
    assert correction is not None
    terms, patients, (coefficients, jacobian, curvature) = (
        family.splines,
        pooled.designed[0],
        correction.linearise(others),
    )
    by_slot = mean_columns(pooled.designed, correction, pooled.dying)  # The gradient of log h_P at each death.
    rates = pooled.rates * np.exp(coefficients[: len(by_slot)] @ by_slot)
    if correction.frailty:
        cumhaz = patients.cumhaz_since_diagnosis[pooled.dying]
        rates, by_slot = (
            rates / (1 + coefficients[-1] * cumhaz),
            np.vstack([by_slot, -1 / (1 / cumhaz + coefficients[-1])]),
        )
    excess, log_excess = _excess_sums(pooled, family, plan, own, rates)
    rest = np.where(rates > 0, 1 / (1 + np.exp(log_excess) / rates), 0.0)  # 1 − w.
    first, second = pooled.deaths.weights * rest, pooled.deaths.weights * rest * (1 - rest)
    value, score, hessian = population_sums(pooled.designed, correction, coefficients)
    score, hessian = score + by_slot @ first, hessian + (by_slot * second) @ by_slot.T
    hessian[-1, -1] += correction.frailty * (first @ by_slot[-1] ** 2)
    cross = np.zeros((len(by_slot), *terms.tables(own).shape))
    for rows in batches(np.arange(len(rates))):
        margins = pooled.data[pooled.homes[rows] // BLOCK, FIRST_MARGIN:, pooled.deaths.lanes[rows]].T
        functions = evaluate(*pooled.panels[:2], family.axis.position(patients.time[pooled.dying[rows]]))
        cross -= terms.features(margins) @ (functions.T * (second[rows] * by_slot[:, rows])[:, :, None])
    result, at = side_by_side(excess, jacobian.T @ hessian @ jacobian + curvature(score)), len(excess)
    result[0, 0] += value
    result[0, at:] = score @ jacobian
    result[at:, 1:at] = jacobian.T @ cross[:, terms.cells[:, 0], terms.cells[:, 1]]
    result[1:at, at:] = result[at:, 1:at].T
    return result


def _excess_sums(
    pooled: Pooled, family: "SmoothHazard", plan: likelihood.Plan, theta: Array, rates: Array
) -> tuple[Array, Array]:
    """One matrix, with the value and the score in its first row and the Hessian below the score; and each log h_E."""
    terms, result = family.splines, np.zeros((len(theta) + 1, len(theta) + 1))
    data = (pooled.data, pooled.masses, terms.pairs, terms.tables(theta), pooled.panels, pooled.deaths, rates)
    sums, log_excess = likelihood.log_likelihood(*data, plan)
    result[0, 0], result[0, 1:], result[1:, 1:] = sums[0], sums[plan.score], -sums[plan.hessian]
    return result, log_excess


def _sums(pooled: Pooled, hazard: TotalHazard, plan: likelihood.Plan, theta: Array) -> Array:
    with np.errstate(all="ignore"):
        if hazard.correction is None:
            return _excess_sums(pooled, _smooth(hazard), plan, theta, pooled.rates)[0]
        return _corrected_sums(pooled, hazard, plan, theta)


def _scores(designed: Designed, hazard: TotalHazard, theta: Array) -> Array:
    if hazard.correction is not None:
        return Likelihood(Parts(designed), hazard).scores(hazard, theta).whole("")[1]
    (patients, values), family = designed, _smooth(hazard)
    margins = family.splines.margins(family.columns.x(values, np.arange(len(patients))))
    features, functions = family.splines.features(margins), family.axis.functions(patients.time)
    with np.errstate(all="ignore"):
        excess = np.exp(((family.splines.tables(theta).T @ features) * functions).sum(axis=0))
        share = 1.0 if patients.rate is None else np.where(patients.rate > 0, 1 / (1 + patients.rate / excess), 1.0)
    residuals = patients.event * share * functions - family.integrals(theta, margins, patients.start, patients.time)
    return family.splines.by_parameter(features, residuals * patients.frequency)


class SmoothLikelihood(Likelihood):
    def __init__(self, designed: Parts[Designed], hazard: TotalHazard) -> None:
        super().__init__(designed, hazard)
        self._family = _smooth(hazard)

    @cached_property
    def _pooled(self) -> Parts[Pooled]:
        return self.designed.derive(_pool, self._family)

    @cached_property
    def _plan(self) -> likelihood.Plan:
        terms = self._family.splines
        return likelihood.plan(terms.cells, len(terms.pairs), self._family.axis.panels.cubics)

    def function(self, hazard: TotalHazard) -> Function:
        def at(theta: Array) -> Point:
            sums = self._pooled.total(_sums, hazard, self._plan, theta)
            sound = np.abs(sums).max() < 1e100
            return Point(theta, float(sums[0, 0]) if sound else -np.inf, sums[0, 1:], sums[1:, 1:])

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        return LazyScores(self.designed, partial(_scores, hazard=hazard, theta=theta), hazard.size)
