"""Look for groups with fewer deaths than the life table alone expects.

The test of the cells cannot see them. A model fits such a group with an excess hazard near 0, where every death has a
weight w near 0 and no residual is left. So these are found by the standardised mortality ratio, which needs no model.
"""

import numpy as np
from scipy import special

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.check.cells import Cells
from fasthaz._measures.check.verdict import Deficit
from fasthaz._parts import ROWS_AT_ONCE, Array, Parts
from fasthaz_kernels.threads import for_each

_SIGNIFICANT = 0.005  # For all the groups and times together.
_NEGLIGIBLE_RATIO = 0.97  # A smaller deficit may come from the interpolation of rates, and moves survival little.
_FEWEST_EXPECTED = 10
_ADULT_GROWTH = 0.1  # Of the log of a population's death rate, for each year of age.
_WELL_EXPLAINED = 0.3  # A residual standard deviation of log rates.


def _growth_of_rates(estimate: Estimate, sample: Patients) -> float:
    """Return how fast a patient's log population rate rises in a year, for a cohort that has only rates at exit.

    Where the covariates account for the rates, as age does, it is the slope in the time of exit. Elsewhere it is that
    of adults. Too fast a growth expects too few deaths, so it raises no false alarm.
    """
    assert sample.rate is not None
    rated = sample.take(sample.rate > 0)
    assert rated.rate is not None
    columns = np.vstack([rated.time, estimate.x(rated.frame)]).T
    if len(rated) < 10 * columns.shape[1]:
        return _ADULT_GROWTH
    log_rates = np.log(rated.rate)
    coefficients = np.linalg.lstsq(columns, log_rates, rcond=None)[0]
    if np.std(log_rates - columns @ coefficients) > _WELL_EXPLAINED:
        return _ADULT_GROWTH
    return float(np.clip(coefficients[0], 0.0, _ADULT_GROWTH))


def _population_hazard_after(patients: Patients, starts: Array, growth: float) -> Array:
    """Return each row's cumulative population hazard from each of `starts` to its exit, of shape (starts, rows)."""
    assert patients.rate is not None
    length = patients.time - patients.start
    remaining = np.clip(patients.time - starts[:, None], 0.0, length)
    if patients.cumhaz is None:
        growth = max(growth, 1e-9)
        return np.asarray(np.expm1(-growth * remaining) * (patients.rate / -growth))
    # The mean rate over the last stretch runs, geometrically, from the rate at exit to the mean over the whole row.
    mean_rate = patients.cumhaz / length
    log_ratio = np.nan_to_num(np.log(patients.rate / mean_rate), posinf=0.0, neginf=0.0)
    return np.asarray(np.nan_to_num(remaining * mean_rate * np.exp(log_ratio * (1 - remaining / length))))


def _corrected(estimate: Estimate, patients: Patients, cumulative: Array) -> Array:
    """Apply the model's correction of the life table to hazards that are cumulative up to each row's exit."""
    mean, scale = estimate.hazard.frailty(estimate.theta, estimate.x(patients.frame, with_correction=True))
    if scale == 0:
        return np.asarray(mean * cumulative)
    at_exit = patients.cumhaz_since_diagnosis
    return np.asarray(mean / scale * (np.log1p(scale * at_exit) - np.log1p(scale * (at_exit - cumulative))))


def _sums(patients: Patients, estimate: Estimate, cells: Cells, growth: float) -> Array:
    """Return, from the start of each cell onwards: people who died, deaths, expected deaths, and their variance."""
    starts = np.append(0.0, cells.edges[1:-1])
    codes = cells.codes(patients)
    is_corrected = estimate.hazard.correction is not None
    source = patients if is_corrected else patients.bare()
    firsts = range(0, len(patients), ROWS_AT_ONCE)
    sums = np.zeros((len(firsts), 4, *cells.shape))

    def of_batch(number: int) -> None:
        rows = slice(firsts[number], firsts[number] + ROWS_AT_ONCE)
        batch = source.take(rows)
        with np.errstate(all="ignore"):
            expected = _population_hazard_after(batch, starts, growth)
            if is_corrected:
                expected = _corrected(estimate, batch, expected)
        died = batch.event * (batch.time > starts[:, None])
        members = cells.membership(codes[:, rows], batch.frequency)
        people = deaths = members @ died.T
        variance = expected_deaths = members @ expected.T
        if batch.sampling is not None:
            people = members @ (died / batch.sampling).T
            variance = members @ (expected * batch.sampling).T
        sums[number] = people, deaths, expected_deaths, variance

    for_each(of_batch, range(len(firsts)))
    return np.asarray(sums.sum(axis=0))


def find_deficits(estimate: Estimate, cells: Cells, parts: Parts[Patients], sample: Patients) -> list[Deficit]:
    """Return, for each variable that has one, the group with the clearest lack of deaths. The clearest is first.

    Each group is tested over all its follow-up, and from the start of each later band, since an early excess can hide
    a late deficit.
    """
    if sample.rate is None:
        return []
    growth = _growth_of_rates(estimate, sample) if sample.cumhaz is None else 0.0
    people, deaths, expected, variance = parts.total(_sums, estimate, cells, growth)
    # Sampling weights make a count vary like a smaller Poisson count.
    shrinkage = expected / variance
    is_tested = expected * shrinkage >= _FEWEST_EXPECTED
    p_values = np.where(
        is_tested, special.gammaincc(deaths * shrinkage + 1, _NEGLIGIBLE_RATIO * expected * shrinkage), 1
    )
    is_deficit = p_values < _SIGNIFICANT / max(int(is_tested.sum()), 1)
    # A deficit over all of follow-up is the plainer statement, so it is the one to report.
    is_deficit[is_deficit[:, 0], 1:] = False
    z = np.where(is_deficit, (deaths - expected) / np.sqrt(variance), np.inf)
    found = []
    for variable in np.unique(cells.variables[is_deficit.any(axis=1)]):
        own = np.where((cells.variables == variable)[:, None], z, np.inf)
        group, band = cell = np.unravel_index(own.argmin(), own.shape)
        start = float(f"{cells.edges[band]:.2g}") if band else 0.0
        deficit = Deficit(*cells.groups[group], start, float(deaths[cell] / expected[cell]), float(people[cell]))
        found.append((own[cell], deficit))
    return [deficit for _, deficit in sorted(found)]
