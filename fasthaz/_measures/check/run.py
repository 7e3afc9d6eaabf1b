"""Run the check of fit, from an estimate and some patients to a `Check`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import collecting_warnings
from fasthaz._files.columns import name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.rounding import parts_with_resolution, with_resolution
from fasthaz._formula.terms import variables_of
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._measures.cause_shares import missing_resolution
from fasthaz._measures.check.advice import deficit_advice, misfit_advice
from fasthaz._measures.check.cells import Cells
from fasthaz._measures.check.deficits import find_deficits
from fasthaz._measures.check.errors import LargestError, SurvivalErrors, largest_errors, survival_errors
from fasthaz._measures.check.random_effect import within_clusters
from fasthaz._measures.check.result import Check, Tables
from fasthaz._measures.check.sample import pilot_sample, rows_and_deaths, systematic_sample
from fasthaz._measures.check.sums import Residuals, Tallies
from fasthaz._measures.check.variance import (
    ChiSquared,
    Covariance,
    cell_information,
    chi_squared_test,
    pearson_contrasts,
)
from fasthaz._measures.check.verdict import SIGNIFICANT, Misfit, Verdict
from fasthaz._measures.clusters import seen_from
from fasthaz._measures.late_entry import count_late
from fasthaz._parts import Parts

# A sample of a large cohort has at least so many rows and deaths, which show any common misfit that matters.
_ROWS_ENOUGH = 100_000
_DEATHS_ENOUGH = 30_000
_Z = 1.959964


def _subsample(parts: Parts[Patients]) -> tuple[Parts[Patients], int]:
    """Return a sample of a large cohort and its number of rows; or for a smaller cohort, all of it and 0."""
    rows, deaths = rows_and_deaths(parts)
    fraction = max(_ROWS_ENOUGH / rows, _DEATHS_ENOUGH / deaths)
    if fraction > 0.8:
        return parts, 0
    sample = parts.derive(lambda patients: patients.take(systematic_sample(len(patients), fraction)))
    return sample, int(sample.total(len))


def _declared_factors(estimate: Estimate) -> list[str]:
    """Return the variables that the formula wraps in C(), which are factors even if they hold numbers."""
    wrapped = [atom for atom in estimate.design.levels if atom[0].startswith("C(")]
    return [name for atom in wrapped for name in variables_of(((atom,),))]


def _cell_table(cells: Cells, tallies: Tallies, covariance: Covariance, errors: SurvivalErrors) -> pd.DataFrame:
    groups, bands = cells.shape
    variable, group = np.repeat(np.array(cells.groups, object), bands, axis=0).T
    information = cell_information(tallies)
    ratio = 1 + (tallies.observed - tallies.expected) / information
    half_width = _Z * np.sqrt(covariance.unadjusted).reshape(groups, bands) / information
    columns = {
        "variable": variable,
        "group": group,
        "start": np.tile(cells.edges[:-1], groups),
        "end": np.tile(cells.edges[1:], groups),
        "deaths": tallies.deaths,
        "observed": tallies.observed,
        "expected": tallies.expected,
        "ratio": ratio,
        "lower": ratio - half_width,
        "upper": ratio + half_width,
        "survival_error": errors.estimate,
    }
    has_follow_up = ((tallies.expected != 0) | (tallies.deaths > 0)).ravel()
    return pd.DataFrame({name: values.ravel()[has_follow_up] for name, values in columns.items()})


def _variable_table(largest: list[LargestError], tests: list[ChiSquared]) -> pd.DataFrame:
    rows = [
        (error.misfit.variable, *test, error.misfit.group, error.misfit.time, error.misfit.error)
        for error, test in zip(largest, tests, strict=True)
    ]
    return pd.DataFrame(rows, columns=["variable", "statistic", "df", "p_value", "group", "time", "survival_error"])


def _misfits(largest: list[LargestError], tests: list[ChiSquared]) -> tuple[list[Misfit], list[str]]:
    """Return the errors to report, from the largest down, and the variables to blame for them.

    A variable that passes its own test only shows what is wrong with the others. It is not blamed, and its error is
    reported only if that is the largest of all.
    """
    pairs = [(error, test) for error, test in zip(largest, tests, strict=True) if error.matters]
    pairs.sort(key=lambda pair: -pair[0].lower_limit)
    everyone = [error.misfit for error, _ in pairs]
    blamed = [error.misfit for error, test in pairs if test.p_value < 0.05] or everyone
    return list(dict.fromkeys([*everyone[:1], *blamed])), [misfit.variable for misfit in blamed]


@one_blas_thread()
def run_check(
    estimate: Estimate,
    parts: Parts[Patients],
    cluster: str | None,
    by: Sequence[str] = (),
    were_fitted: bool = True,
    all_rows: bool = False,
) -> Check:
    """Check an estimate against some patients.

    `cluster` is the column of patients who are not independent, and `by` names variables beyond the model's own.
    `were_fitted` says that the estimate came from these patients. `all_rows` forbids a subsample.
    """
    in_model = set(map(name_key, estimate.design.variables))
    names = [*estimate.design.variables, *(name for name in by if name_key(name) not in in_model)]
    pilot = pilot_sample(parts, names)
    resolution = missing_resolution(estimate, pilot, were_fitted)
    parts = parts_with_resolution(parts, resolution)
    pilot = with_resolution(pilot, resolution)
    cells = Cells.of(parts, pilot, names, _declared_factors(estimate))
    residuals = Residuals(seen_from(estimate, None), cells)

    needs_sandwich = cluster is not None or pilot.sampling is not None
    clusters_enter_whole = estimate.variance and estimate.specification.random_entry == "cluster" and count_late(parts)
    examined, sampled = (parts, 0) if needs_sandwich or all_rows or clusters_enter_whole else _subsample(parts)

    with np.errstate(all="ignore"), collecting_warnings():
        if estimate.variance:
            patients = examined.whole("random=")
            tallies, covariance = within_clusters(estimate, cells, patients, were_fitted and not sampled)
        else:
            tallies = Tallies(*examined.total(residuals.tallies))
            information = residuals.joint_information(pilot)
            if needs_sandwich:
                covariance = Covariance.from_sandwich(residuals, parts, information, cluster, were_fitted)
            else:
                fraction = tallies.deaths[0].sum() / pilot.frequency[pilot.event > 0].sum()
                covariance = Covariance.from_model(residuals.estimate, tallies, information, fraction, were_fitted)
        errors = survival_errors(residuals.survival(pilot), tallies, covariance)
        largest = largest_errors(cells, tallies, errors)
        contrasts = pearson_contrasts(tallies, cells.variables)
        differences = tallies.observed - tallies.expected
        overall = chi_squared_test(contrasts, differences, covariance)
        tests = [
            chi_squared_test(contrasts[cells.variables == variable], differences, covariance)
            for variable in range(len(largest))
        ]
        tables = Tables(_cell_table(cells, tallies, covariance, errors), _variable_table(largest, tests))
        deficits = find_deficits(estimate, cells, examined, pilot)

    misfits, blamed = _misfits(largest, tests) if overall.p_value < SIGNIFICANT else ([], [])
    verdict = Verdict(
        passed=not misfits,
        statistic=overall.statistic,
        df=overall.df,
        p_value=overall.p_value,
        misfits=misfits,
        advice=misfit_advice(estimate, pilot, blamed, were_fitted) if misfits else "",
        relative=estimate.relative,
        sampled=sampled,
        deficits=deficits,
        deficit_advice=deficit_advice(estimate, pilot) if deficits else "",
    )
    return Check(verdict, tables)
