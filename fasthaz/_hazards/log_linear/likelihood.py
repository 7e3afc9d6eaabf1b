"""The log-likelihood of a log-linear hazard, with its analytic score and Hessian.

The kernel differentiates by the excess hazard's parameters. A correction changes only the population hazards that the
kernel is given, so its own derivatives are added here.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.correction import Corrected, Correction
from fasthaz._hazards.lazy_scores import LazyScores
from fasthaz._hazards.likelihood import LARGEST_SOUND, Function, Likelihood, interval_cumhaz
from fasthaz._hazards.log_linear.packing import Packed, pack
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, Positions, batches, weighted_sum
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.smooth import likelihood
from fasthaz_kernels.smooth.plan import assemble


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


def _correction_x(designed: Designed, correction: Correction, rows: Positions) -> Array:
    """Standardise the columns that the correction uses. The other rows of `x` are left 0."""
    columns = correction.columns
    x = np.zeros((1 + len(columns.names), len(rows)))
    x[0] = 1.0
    for j in correction.chosen:
        x[j + 1] = (designed[1][j][rows] - columns.centre[j]) / columns.scale[j]
    return x


def _rise(correction: Correction, theta: Array, x: Array, before: Array | None, after: Array) -> Corrected:
    """Compute the rise in the corrected cumulative hazard between two values of ΔH. None stands for diagnosis."""
    at_end = correction.integral(theta, x, after)
    return at_end if before is None else Corrected(*np.subtract(at_end, correction.integral(theta, x, before)))


def _surviving_other_causes(designed: Designed, correction: Correction, theta: Array, alive: Array) -> _Derivatives:
    """Sum −(C − ΔH) from each row's entry until ΔH is `alive`, and differentiate by the correction's θ."""
    patients = designed[0]
    frequency = patients.frequency
    value = 0.0
    score = np.zeros(len(theta))
    hessian = np.zeros((len(theta), len(theta)))
    for rows in batches(np.arange(len(patients))):
        x = _correction_x(designed, correction, rows)
        weights = frequency[rows]
        at_entry = None if patients.cumhaz_before is None else patients.cumhaz_before[rows]
        uncorrected = alive[rows] if at_entry is None else alive[rows] - at_entry
        corrected = _rise(correction, theta, x, at_entry, alive[rows])
        value -= weighted_sum(corrected.value - uncorrected, weights)
        score -= correction.gradient(theta, x, corrected) @ weights
        hessian -= correction.summed_hessian(theta, x, corrected, weights)
    return _Derivatives(value, score, hessian)


def _corrected_pass(packed: Packed, predictor: Predictor, correction: Correction, theta: Array) -> _Derivatives:
    """Differentiate by the excess hazard's θ and then the correction's."""
    designed = packed.designed
    excess_theta, own_theta = np.split(theta, [len(predictor.cells)])
    exact = packed.exact_patients
    rounded = packed.rounded_patients
    exact_x = _correction_x(designed, correction, exact)
    rounded_x = _correction_x(designed, correction, rounded)
    cumhaz_alive, cumhaz_dead = interval_cumhaz(designed[0])
    rates = correction.rate(own_theta, exact_x, packed.rates, cumhaz_alive[exact])
    in_interval = _rise(correction, own_theta, rounded_x, cumhaz_alive[rounded], cumhaz_dead[rounded])
    excess, sums = _excess_pass(packed, excess_theta, rates.value, in_interval.value)
    value, score, hessian = _surviving_other_causes(designed, correction, own_theta, cumhaz_alive)

    # An exact death's term has the derivatives u = 1/(h_E + h_P) and −u² by h_P, and −u·w by h_P and log h_E.
    u = np.where(rates.value > 0, sums.population_shares / rates.value, 0.0)
    weighted = packed.exact.weights * u
    gradient = correction.gradient(own_theta, exact_x, rates)
    score += gradient @ weighted
    hessian += correction.summed_hessian(own_theta, exact_x, rates, weighted) - (gradient * weighted * u) @ gradient.T
    functions = predictor.functions(designed[0].time[exact])
    mixed_factors = -gradient * (weighted * (1 - sums.population_shares))
    cross = likelihood.cross_products(packed.rows, packed.exact.rows, functions, mixed_factors)

    # A rounded death's term has the derivatives q and −q(1 + q) by either cumulative hazard over its interval.
    weighted = packed.rounded.weights * sums.odds_of_surviving
    gradient = correction.gradient(own_theta, rounded_x, in_interval)
    mixed_factors = -gradient * (weighted * (1 + sums.odds_of_surviving))
    score += gradient @ weighted
    hessian += correction.summed_hessian(own_theta, rounded_x, in_interval, weighted) + mixed_factors @ gradient.T
    tiles = np.repeat(np.arange(len(packed.rounded.tiles)), np.diff(packed.rounded.starts))
    integrals = sums.interval_integrals[:, tiles * BLOCK + packed.rounded.slots]
    cross += likelihood.cross_products(packed.rows, packed.rounded_rows, integrals, mixed_factors)

    mixed = packed.strata.by_parameter(cross)
    whole_hessian = np.block([[excess.hessian, mixed.T], [mixed, hessian]])
    return _Derivatives(excess.value + value, np.append(excess.score, score), whole_hessian)


def _pass(packed: Packed, predictor: Predictor, correction: Correction | None, theta: Array) -> Array:
    """Return the value, the score and the Hessian as one vector, which can be summed over partitions."""
    with np.errstate(all="ignore"):
        if correction is None:
            result = _excess_pass(packed, theta, packed.rates, packed.populations)[0]
        else:
            result = _corrected_pass(packed, predictor, correction, theta)
    return np.concatenate([[result.value], result.score, result.hessian.ravel()])


def _uncorrected_scores(designed: Designed, predictor: Predictor, theta: Array) -> Array:
    """Compute each row's score times its weight. The formulas are those of the kernels' `deaths`."""
    patients, values = designed
    x = predictor.columns.x(values, np.arange(len(patients)))
    functions = predictor.functions(patients.time)
    rates = np.zeros(len(patients)) if patients.rate is None else patients.rate
    excess = np.exp(predictor.log_hazard(theta, x, functions))
    by_function = patients.event * np.where(rates > 0, 1 / (1 + rates / excess), 1.0) * functions
    last_alive, latest_death = patients.death_interval()
    rounded = np.flatnonzero(patients.is_rounded)
    if rounded.size:
        integrals = predictor.integrals(theta, x[:, rounded], last_alive[rounded], latest_death[rounded])
        populations = (rates * (latest_death - last_alive))[rounded]
        by_function[:, rounded] = integrals / np.expm1(populations + integrals[0])
    by_function -= predictor.integrals(theta, x, patients.start, last_alive)
    return predictor.by_parameter(predictor.features(x), by_function * patients.frequency)


def _row_scores(designed: Designed, predictor: Predictor, hazard: TotalHazard, theta: Array) -> Array:
    if hazard.correction is not None:
        return Likelihood(Parts(designed), hazard).scores(hazard, theta).whole("")[1]
    with np.errstate(all="ignore"):
        return _uncorrected_scores(designed, predictor, theta)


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
            value = float(sums[0]) if np.abs(sums).max() < LARGEST_SOUND else -np.inf
            score, hessian = np.split(sums[1:], [len(theta)])
            return Point(theta, value, score, hessian.reshape(len(theta), len(theta)))

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        scores = partial(_row_scores, predictor=self._predictor, hazard=hazard, theta=theta)
        return LazyScores(self.designed, scores, hazard.size)
