"""The log-likelihood of some patients under any hazard, in NumPy. A family with kernels has a subclass.

This file is also the plainest statement of the likelihood, and the tests hold the kernels to it.
"""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Columns, Point
from fasthaz._hazards.total import TotalHazard, excess_share
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz_kernels.threads import for_each

Function = Callable[[Array], Point]
LARGEST_SOUND = 1e100  # A log-likelihood or a derivative beyond this is taken to have overflowed.
LIKELIHOOD_FIELDS = ("time", "event", "entry", "weights", "rate", "cumhaz", "cumhaz_before", "resolution")
NO_FRAME = pd.DataFrame()
_STEP = 1e-5
_ROWS_IN_CACHE = 8192


def rows_at(designed: Designed, rows: Positions | slice) -> Designed:
    """Return some rows, with only what a likelihood reads of them. That is much quicker than taking a frame's rows."""
    patients, values = designed
    names = [name for name in LIKELIHOOD_FIELDS if getattr(patients, name) is not None]
    arrays: list[Any] = [*(getattr(patients, name) for name in names), *values]

    def take(k: int) -> None:
        arrays[k] = arrays[k][rows]

    for_each(take, range(len(arrays)), parallel=not isinstance(rows, slice) and len(rows) > 20_000)
    return Patients(NO_FRAME, **dict(zip(names, arrays, strict=False))), arrays[len(names) :]


def interval_cumhaz(patients: Patients) -> tuple[Array, Array]:
    """Return the life table's cumulative hazard at the two ends of each row's `death_interval`.

    The rate at the recorded time is taken to hold throughout the interval.
    """
    earliest, latest = patients.death_interval()
    rate = 0.0 if patients.rate is None else patients.rate
    at_entry = 0.0 if patients.cumhaz_before is None else patients.cumhaz_before
    at_earliest = np.maximum(patients.cumhaz_since_diagnosis - rate * (patients.time - earliest), at_entry)
    return at_earliest, at_earliest + rate * (latest - earliest)


def cumulative_with_gradient(excess: Hazard, theta: Array, x: Array, time: Array) -> Array:
    """Return H_E at each row's time, which may be 0, with its gradient below it."""
    result = np.zeros((1 + len(theta), len(time)))
    rows = np.flatnonzero(time)
    if rows.size:
        logs = excess.cumulative(theta, x[:, rows], np.log(time[rows]))
        result[0, rows] = logs.unlogged
        result[1:, rows] = logs.unlogged * logs.gradient()
    return result


def _integrated_hazard(hazard: TotalHazard, theta: Array, x: Array, time: Array, cumhaz: Array | None) -> Array:
    """Return H_E + (C − ΔH) from diagnosis to each row's time, with its gradient below it."""
    result = np.zeros((1 + hazard.size, len(time)))
    first_of_correction = 1 + hazard.excess.size
    result[:first_of_correction] = cumulative_with_gradient(hazard.excess, hazard.split(theta)[0], x, time)
    if hazard.correction is not None and cumhaz is not None:
        added = hazard.correction.added(hazard.correction_theta(theta), x, cumhaz)
        result[0] += added[0]
        result[first_of_correction:] = added[1:]
    return result


def _exact_deaths(hazard: TotalHazard, theta: Array, x: Array, deaths: Patients) -> Array:
    """Return log(h_P + h_E), with its gradient below it."""
    excess, population = hazard.at_exit(theta, x, deaths)
    share = excess_share(excess, population)
    by_excess = np.where(share != 0, share * excess.gradient(), 0)
    return np.vstack([np.log(excess.unlogged + population.unlogged), by_excess, (1 - share) * population.gradient()])


def _rounded_deaths(hazard: TotalHazard, theta: Array, x: Array, deaths: Patients) -> Array:
    """Return the logarithm of the chance of dying in (a, b] if alive at a, over b − a, with its gradient below it."""
    earliest, latest = deaths.death_interval()
    cumhaz = (None, None) if hazard.correction is None else interval_cumhaz(deaths)
    within = _integrated_hazard(hazard, theta, x, latest, cumhaz[1])
    within -= _integrated_hazard(hazard, theta, x, earliest, cumhaz[0])
    if deaths.rate is not None:
        within[0] += deaths.rate * (latest - earliest)
    return np.vstack([np.log(-np.expm1(-within[0]) / (latest - earliest)), within[1:] / np.expm1(within[0])])


def row_log_likelihood(hazard: TotalHazard, theta: Array, x: Array, patients: Patients) -> Array:
    """Return each row's log-likelihood, with its gradient below it, before the row's weight. See docs/methods.md."""
    with np.errstate(all="ignore"):
        last_alive = patients.death_interval()[0]
        cumhaz = None if hazard.correction is None else interval_cumhaz(patients)[0]
        result = -_integrated_hazard(hazard, theta, x, last_alive, cumhaz)
        if patients.entry is not None:
            result += _integrated_hazard(hazard, theta, x, patients.entry, patients.cumhaz_before)

        is_rounded = patients.is_rounded
        is_exact = (patients.event > 0) & ~is_rounded
        for mask, term in ((is_exact, _exact_deaths), (is_rounded, _rounded_deaths)):
            rows = np.flatnonzero(mask)
            if rows.size:
                result[:, rows] += term(hazard, theta, x[:, rows], rows_at((patients, []), rows)[0])
    return result


def _weighted_rows(designed: Designed, hazard: TotalHazard, theta: Array) -> Array:
    patients, values = designed
    pieces = [
        row_log_likelihood(hazard, theta, hazard.columns.x(values, rows), rows_at((patients, []), rows)[0])
        for rows in batches(np.arange(len(patients)))
    ]
    with np.errstate(all="ignore"):
        return np.asarray(np.hstack(pieces) * patients.frequency)


@one_blas_thread()
def cross_products(columns: Values, origins: Array, weights: Array | None, size: int) -> Array:
    """Sum the weighted products of the constant and the columns, each measured from its origin."""
    total = np.zeros((1 + len(columns), 1 + len(columns)))
    buffer = np.ones((1 + len(columns), min(size, _ROWS_IN_CACHE)))
    for first in range(0, size, _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        x = buffer[:, : size - first]
        for row, column, origin in zip(x[1:], columns, origins, strict=True):
            np.subtract(column[rows], origin, out=row)
        total += (x if weights is None else x * weights[rows]) @ x.T
    return total


def _standardised_products(designed: Designed, columns: Columns) -> Array:
    patients, values = designed
    scale = np.append(1.0, columns.scale)
    return np.asarray(cross_products(values, columns.centre, patients.weights, len(patients)) / np.outer(scale, scale))


class Likelihood:
    """Patients made ready for a hazard. It also serves hazards that need no other columns, such as nested ones."""

    def __init__(self, designed: Parts[Designed], hazard: TotalHazard) -> None:
        self.designed = designed
        self.columns = hazard.columns

    def size(self) -> tuple[float, float]:
        """Return the weighted numbers of patients and of deaths."""
        _, patients, deaths, _ = self.designed.total(lambda piece: piece[0].totals())
        return float(patients), float(deaths)

    def column_products(self, chosen: list[int]) -> Array:
        """Return the mean cross-products of the constant and these standardised columns."""
        at = [0, *(j + 1 for j in chosen)]
        products = self.designed.total(_standardised_products, self.columns)
        return np.asarray(products[at][:, at] / products[0, 0])

    def metric(self, hazard: TotalHazard) -> Array:
        """Return a rough information per death. The optimiser measures its steps by it."""
        return np.eye(hazard.size)

    def function(self, hazard: TotalHazard) -> Function:
        """Return the function from θ to the log-likelihood. Here its Hessian is from differences of the score."""

        def sums(theta: Array) -> Array:
            return np.asarray(self.designed.total(lambda piece: _weighted_rows(piece, hazard, theta).sum(axis=1)))

        def score_slope(theta: Array, step: Array) -> Array:
            above = np.minimum(theta + step, hazard.upper)
            below = np.maximum(theta - step, hazard.lower)
            return np.asarray((sums(above) - sums(below))[1:] / np.sum(above - below))

        def at(theta: Array) -> Point:
            with np.errstate(all="ignore"):
                here = sums(theta)
                slopes = np.array([score_slope(theta, step) for step in _STEP * np.eye(hazard.size)])
                is_sound = abs(here[0]) + np.abs(slopes).max() < LARGEST_SOUND
                return Point(theta, float(here[0]) if is_sound else -np.inf, here[1:], (slopes + slopes.T) / 2)

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        """Return each row's score times its weight, of shape (parameters, rows)."""
        return self.designed.derive(lambda piece: (piece[0], _weighted_rows(piece, hazard, theta)[1:]))


@runtime_checkable
class HasLikelihood(Protocol):
    """The ability of a family whose likelihood comes from a kernel."""

    def likelihood(self, designed: Parts[Designed], hazard: TotalHazard) -> Likelihood: ...


def likelihood_of(hazard: TotalHazard, designed: Parts[Designed]) -> Likelihood:
    """Make patients ready for a hazard that has no random effect."""
    if isinstance(hazard.excess, HasLikelihood):
        return hazard.excess.likelihood(designed, hazard)
    return Likelihood(designed, hazard)
