"""Smooth a population's death rates over age and year, by Poisson regression on penalised splines.

The log rate is a spline of age, a spline of year and their tensor product, in the basis of the smooth hazard models.
All strata together are fitted first. Each stratum is then fitted as a penalised departure from that surface, so a small
stratum borrows its shape from the whole population.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.smooth.basis import Basis

_AGES_BETWEEN_KNOTS = 5
_YEARS_BETWEEN_KNOTS = 4
_MOST_YEAR_KNOTS = 12
_AGE_FUNCTIONS_IN_PRODUCT = 7
_YEAR_FUNCTIONS_IN_PRODUCT = 3
_LINE_ROUGHNESS = 0.2  # What a straight departure is charged, where the smoothest curve has 1.
_VAGUE_PRECISION = 1 / 10**2  # Of the terms that have no penalty.
_MOST_ROUNDS = 200
_TOLERANCE = 1e-3  # In a log rate.


class Counts(NamedTuple):
    """Deaths and person-years in cells. Ages and years are numbered from 0, and a cell may span several."""

    stratum: Positions
    first_age: Positions
    last_age: Positions
    year: Positions  # The cell's middle, in half years.
    deaths: Array
    population: Array

    def take(self, rows: Mask) -> "Counts":
        """Keep the cells under a mask."""
        return Counts(**{name: column[rows] for name, column in self._asdict().items()})


class _Design(NamedTuple):
    """The columns of the regression, on a grid of half years by single ages."""

    columns: Array  # Of shape (half years, ages, coefficients).
    penalties: Array  # The diagonal of each, of shape (penalties, coefficients).


def _spline(points: Array, knots: Array) -> tuple[Array, Array]:
    """Evaluate a line and ever rougher curves at `points`. Return them as rows, and their roughnesses."""
    if len(knots) < 2:
        return np.empty((0, len(points))), np.empty(0)
    basis = Basis(knots)
    line = (points - knots.mean()) / np.ptp(knots) * 12**0.5
    return np.vstack([line, basis.curves(points)]), basis.roughness[1:]


def _knots(observed: Array, spacing: float, most: int) -> Array:
    """Space knots evenly over the observed values, with no more knots than values."""
    distinct = np.unique(observed)
    count = min(max(round(np.ptp(distinct) / spacing) + 1, 3), len(distinct), most)
    return np.linspace(distinct[0], distinct[-1], count)


def _designs(counts: Counts, ages: Array, half_years: int) -> tuple[_Design, _Design]:
    """Make the design of the whole population's surface, and that of a stratum's departure from it."""
    middle_ages = np.minimum(ages[counts.first_age] + 2, (ages[counts.first_age] + ages[counts.last_age]) / 2)
    by_age, age_roughness = _spline(ages, _knots(middle_ages, _AGES_BETWEEN_KNOTS, 30))
    year_knots = _knots(counts.year / 2, _YEARS_BETWEEN_KNOTS, _MOST_YEAR_KNOTS)
    by_year, year_roughness = _spline(np.arange(half_years) / 2, year_knots)
    # Mortality falls so fast after birth that a spline which followed it would be too flexible in old age.
    childhood = np.array([ages == 0, np.exp(-ages / 2)]) if ages[0] < 5 else np.empty((0, len(ages)))

    age_factors = np.vstack([by_age[:_AGE_FUNCTIONS_IN_PRODUCT], childhood[1:]])
    age_charges = np.append(age_roughness[:_AGE_FUNCTIONS_IN_PRODUCT], np.zeros(len(childhood[1:])))
    year_factors = by_year[:_YEAR_FUNCTIONS_IN_PRODUCT]
    product = np.einsum("ky,ja->kjya", year_factors, age_factors).reshape(-1, half_years, len(ages))
    charges = [np.maximum(one, _LINE_ROUGHNESS) for one in (year_roughness[: len(year_factors)], age_charges)]

    def design(line_roughness: float) -> _Design:
        terms = [
            (np.ones((1, 1, 1)), np.zeros(1)),
            (childhood[:, None], np.full(len(childhood), line_roughness)),
            (by_age[:, None], np.maximum(age_roughness, line_roughness)),
            (by_year[:, :, None], np.maximum(year_roughness, line_roughness)),
            (product, np.outer(*charges).ravel()),
        ]
        columns = np.concatenate([np.broadcast_to(term, (len(term), half_years, len(ages))) for term, _ in terms])
        owner = np.repeat(np.arange(len(terms)), [len(term) for term, _ in terms])
        penalties = (owner == np.arange(len(terms))[:, None]) * np.concatenate([diagonal for _, diagonal in terms])
        return _Design(np.ascontiguousarray(columns.transpose(1, 2, 0)), penalties[penalties.any(axis=1)])

    return design(0.0), design(_LINE_ROUGHNESS)


def _fit(counts: Counts, design: _Design, offset: Array) -> Array:
    """Fit one surface of log rates, by Fisher scoring with Fellner-Schall updates of the penalties' weights.

    A cell of several ages has the mean of their rates, weighted as in the stationary population that they imply.
    """
    widths = counts.last_age - counts.first_age + 1
    starts = np.cumsum(widths) - widths
    cell = np.repeat(np.arange(len(widths)), widths)
    grid_point = (counts.year[cell], counts.first_age[cell] + np.arange(len(cell)) - starts[cell])
    x = design.columns[grid_point]
    log_rates = offset[grid_point]
    theta = np.zeros(x.shape[1])
    weights = np.ones(len(design.penalties))
    fixed = np.where(design.penalties.any(axis=0), 0.0, _VAGUE_PRECISION)
    for _ in range(_MOST_ROUNDS):
        rates = np.exp(log_rates)
        if len(cell) == len(widths):
            expected = counts.population * rates
            gradient = x
        else:
            hazards = np.minimum(rates, 5.0)
            before = np.cumsum(hazards) - hazards
            person_years = np.exp(before[starts][cell] - before) * -np.expm1(-hazards) / hazards
            deaths = person_years * rates
            deaths_in_cell = np.add.reduceat(deaths, starts)
            expected = counts.population * deaths_in_cell / np.add.reduceat(person_years, starts)
            gradient = np.add.reduceat(x * deaths[:, None], starts) / deaths_in_cell[:, None]
        precision = fixed + weights @ design.penalties
        information = (gradient.T * expected) @ gradient
        covariance = cho_solve(cho_factor(information + np.diag(precision)), np.eye(len(theta)))
        step = covariance @ ((counts.deaths - expected) @ gradient - precision * theta)
        change = x @ step
        largest_change = np.abs(change).max()
        theta += step / max(largest_change, 1.0)
        log_rates = log_rates + change / max(largest_change, 1.0)
        if largest_change < _TOLERANCE:
            break
        if largest_change < 1:
            edfs = (design.penalties > 0) @ (1 - covariance.diagonal() * precision)
            weights = np.clip(edfs / (design.penalties @ theta**2 + 1e-12), 1e-3, 1e9)
    return np.asarray(offset + design.columns @ theta)


def _summed_over_strata(counts: Counts) -> Counts:
    keys, cell = np.unique(np.array([counts.first_age, counts.last_age, counts.year]), axis=1, return_inverse=True)
    deaths, population = (np.bincount(cell.ravel(), values) for values in (counts.deaths, counts.population))
    return Counts(np.zeros_like(keys[0]), keys[0], keys[1], keys[2], deaths.astype(float), population.astype(float))


def smoothed_rates(counts: Counts, strata: int, ages: Array, years: int) -> Array:
    """Estimate the rates at single ages and years. Their shape is (strata, years, ages)."""
    whole_design, departure_design = _designs(counts, ages, 2 * years - 1)
    everyone = _summed_over_strata(counts)
    crude_rate = counts.deaths.sum() / counts.population.sum()
    # On matrices this small, BLAS's threads only wait for each other.
    with threadpool_limits(1, "blas"):
        surface = _fit(everyone, whole_design, np.full(whole_design.columns.shape[:2], np.log(crude_rate)))
        surfaces = [surface]
        if strata > 1:
            by_stratum = (counts.take(counts.stratum == k) for k in range(strata))
            surfaces = [_fit(own, departure_design, surface) for own in by_stratum]
    return np.exp([one[::2] for one in surfaces])
