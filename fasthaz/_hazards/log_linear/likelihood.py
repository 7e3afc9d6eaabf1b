"""The log-likelihood of a log-linear hazard, with its analytic score and Hessian.

The kernel differentiates by the excess hazard's parameters. A correction changes only the population hazards that the
kernel is given, so its own derivatives are added here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.correction_sums import CorrectedPopulation, interval_cumhaz
from fasthaz._hazards.lazy_scores import LazyScores
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.log_linear.packing import Packed, pack
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, batches, weighted_sum
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.smooth import likelihood
from fasthaz_kernels.smooth.plan import assemble

_LARGEST_TRUSTED = 1e100


class _Derivatives(NamedTuple):
    value: float
    score: Array
    hessian: Array


def _excess_pass(
    packed: Packed, theta: Array, rates: Array, populations: Array
) -> tuple[_Derivatives, likelihood.Sums]:
    """Differentiate by the excess hazard's θ, given h_P at each exact death and ∫h_P for each rounded one."""
    tables = packed.strata.tables(theta, packed.panels.cubics.shape[2])
    sums = likelihood.log_likelihood(
        tables, packed.rows, packed.panels, packed.exact, rates, packed.rounded, populations, packed.plan
    )
    score, information = assemble(sums.by_stratum, packed.strata.factors, packed.plan)
    return _Derivatives(sums.value + packed.constant, score, -information), sums


def _survival_of_population(
    designed: Designed, correction: Correction, coefficients: Array, alive: Array
) -> _Derivatives:
    """Sum −(C − ΔH) from each row's entry until ΔH is `alive`."""
    patients, values = designed
    frequency = patients.frequency
    value = 0.0
    score = np.zeros(len(coefficients))
    hessian = np.zeros((len(coefficients), len(coefficients)))
    for rows in batches(np.arange(len(patients))):
        weights = frequency[rows]
        at_entry = None if patients.cumhaz_before is None else patients.cumhaz_before[rows]
        uncorrected = alive[rows] if at_entry is None else alive[rows] - at_entry
        corrected = CorrectedPopulation(correction, coefficients, values, rows).cumulative(at_entry, alive[rows])
        value -= weighted_sum(corrected.value - uncorrected, weights)
        score -= corrected.gradient @ weights
        hessian -= corrected.hessian(weights)
    return _Derivatives(value, score, hessian)


def _corrected_pass(packed: Packed, predictor: Predictor, correction: Correction, theta: Array) -> _Derivatives:
    """Differentiate by the excess hazard's θ and then the correction's."""
    patients, values = packed.designed
    excess_theta, correction_theta = np.split(theta, [len(predictor.cells)])
    coefficients, jacobian, curvature = correction.linearise(correction_theta)
    exact = packed.exact_patients
    rounded = packed.rounded_patients
    cumhaz_alive, cumhaz_dead = interval_cumhaz(patients)
    log_factor = CorrectedPopulation(correction, coefficients, values, exact).log_factor(cumhaz_alive[exact])
    in_interval = CorrectedPopulation(correction, coefficients, values, rounded).cumulative(
        cumhaz_alive[rounded], cumhaz_dead[rounded]
    )
    excess, sums = _excess_pass(packed, excess_theta, packed.rates * np.exp(log_factor.value), in_interval.value)
    value, score, hessian = _survival_of_population(packed.designed, correction, coefficients, cumhaz_alive)

    # An exact death's term has the derivatives 1 − w and w(1 − w) by log h_P, and −w(1 − w) by that and log h_E.
    first = packed.exact.weights * sums.population_shares
    second = log_factor.gradient * (first * (1 - sums.population_shares))
    score += log_factor.gradient @ first
    hessian += log_factor.hessian(first) + second @ log_factor.gradient.T
    functions = predictor.functions(patients.time[exact])
    cross = likelihood.cross_products(packed.rows, packed.homes[exact], functions, -second)

    # A rounded death's has the derivatives q and −q(1 + q) by the sum of the two cumulative hazards over its interval.
    first = packed.rounded.weights * sums.odds_of_surviving
    second = -in_interval.gradient * (first * (1 + sums.odds_of_surviving))
    score += in_interval.gradient @ first
    hessian += in_interval.hessian(first) + second @ in_interval.gradient.T
    tiles = np.repeat(np.arange(len(packed.rounded.tiles)), np.diff(packed.rounded.starts))
    integrals = sums.interval_integrals[:, tiles * BLOCK + packed.rounded.slots]
    cross += likelihood.cross_products(packed.rows, packed.homes[rounded], integrals, second)

    mixed = jacobian.T @ packed.strata.by_parameter(cross)
    own = jacobian.T @ hessian @ jacobian + curvature(score)
    whole_hessian = np.block([[excess.hessian, mixed.T], [mixed, own]])
    return _Derivatives(excess.value + value, np.append(excess.score, score @ jacobian), whole_hessian)


def _pass(packed: Packed, predictor: Predictor, correction: Correction | None, theta: Array) -> Array:
    """Return the value, the score and the Hessian as one vector, which can be summed over partitions."""
    with np.errstate(all="ignore"):
        if correction is None:
            result = _excess_pass(packed, theta, packed.rates, packed.populations)[0]
        else:
            result = _corrected_pass(packed, predictor, correction, theta)
    return np.concatenate([[result.value], result.score, result.hessian.ravel()])


def _excess_scores(designed: Designed, predictor: Predictor, theta: Array, populations: Array) -> tuple[Array, Array]:
    """Compute each row's score in the excess hazard's θ. The formulas are in the kernels' `deaths`.

    `populations` holds h_P at exit, or for a rounded death ∫h_P over its interval. The row's derivative by that number
    is returned too.
    """
    patients, values = designed
    margins = predictor.margins(predictor.columns.x(values, np.arange(len(patients))))
    features = predictor.features(margins)
    functions = predictor.functions(patients.time)
    excess = np.exp(((predictor.tables(theta).T @ features) * functions).sum(axis=0))
    by_function = patients.event * np.where(populations > 0, 1 / (1 + populations / excess), 1.0) * functions
    by_population = np.where(patients.event * populations > 0, 1 / (populations + excess), 0.0)
    last_alive, latest_death = patients.death_interval()
    rounded = np.flatnonzero(patients.is_rounded)
    if rounded.size:
        integrals = predictor.integrals(theta, margins[:, rounded], last_alive[rounded], latest_death[rounded])
        by_population[rounded] = 1 / np.expm1(populations[rounded] + integrals[0])
        by_function[:, rounded] = integrals * by_population[rounded]
    by_function -= predictor.integrals(theta, margins, patients.start, last_alive)
    return predictor.by_parameter(features, by_function * patients.frequency), by_population


def _row_scores(designed: Designed, predictor: Predictor, correction: Correction | None, theta: Array) -> Array:
    """Compute each row's score times its weight."""
    patients, values = designed
    is_rounded = patients.is_rounded
    rates = np.zeros(len(patients)) if patients.rate is None else patients.rate
    if correction is None:
        last_alive, latest_death = patients.death_interval()
        populations = np.where(is_rounded, rates * (latest_death - last_alive), rates)
        return _excess_scores(designed, predictor, theta, populations)[0]

    excess_theta, correction_theta = np.split(theta, [len(predictor.cells)])
    coefficients, jacobian, _ = correction.linearise(correction_theta)
    population = CorrectedPopulation(correction, coefficients, values, np.arange(len(patients)))
    cumhaz_alive, cumhaz_dead = interval_cumhaz(patients)
    log_factor = population.log_factor(cumhaz_alive)
    in_interval = population.cumulative(cumhaz_alive, cumhaz_dead)
    populations = np.where(is_rounded, in_interval.value, rates * np.exp(log_factor.value))
    gradient = np.where(is_rounded, in_interval.gradient, populations * log_factor.gradient)
    excess_scores, by_population = _excess_scores(designed, predictor, excess_theta, populations)
    scores = by_population * gradient - population.cumulative(patients.cumhaz_before, cumhaz_alive).gradient
    return np.vstack([excess_scores, jacobian.T @ (scores * patients.frequency)])


class LogLinearLikelihood(Likelihood):
    """Patients made ready for one predictor, with any correction or none."""

    def __init__(self, designed: Parts[Designed], hazard: TotalHazard, predictor: Predictor) -> None:
        super().__init__(designed, hazard)
        self._predictor = predictor

    @cached_property
    def _packed(self) -> Parts[Packed]:
        return self.designed.derive(pack, self._predictor)

    def function(self, hazard: TotalHazard) -> Function:
        def at(theta: Array) -> Point:
            sums = self._packed.total(_pass, self._predictor, hazard.correction, theta)
            value = float(sums[0]) if np.abs(sums).max() < _LARGEST_TRUSTED else -np.inf
            score, hessian = np.split(sums[1:], [len(theta)])
            return Point(theta, value, score, hessian.reshape(len(theta), len(theta)))

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        predictor = self._predictor  # The function travels to Dask's workers, and must not carry the patients.

        def scores(designed: Designed) -> Array:
            with np.errstate(all="ignore"):
                return _row_scores(designed, predictor, hazard.correction, theta)

        return LazyScores(self.designed, scores, hazard.size)
