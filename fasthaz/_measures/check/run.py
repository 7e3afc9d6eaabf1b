"""From an estimate and some patients to a `Check`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import collecting_warnings
from fasthaz._files.columns import name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._formula.terms import variables_of
from fasthaz._measures.check.cells import EVERYONE, Cells, miniature, thinned
from fasthaz._measures.check.random_effect import within_clusters
from fasthaz._measures.check.result import MATTERS, SIGNIFICANT, Check, Misfit, Verdict
from fasthaz._measures.check.sums import Residuals, Tallies
from fasthaz._measures.check.variance import Variance, contrasts, information, test
from fasthaz._measures.clusters import seen_from
from fasthaz._measures.late_entry import count_late
from fasthaz._parts import Array, Parts

_ROWS_ENOUGH, _DEATHS_ENOUGH = 100_000, 30_000
_FEWEST_DEATHS = 10  # Observed or expected, for a standard error to mean something.
_Z = 1.959964


def _examined(parts: Parts[Patients]) -> tuple[Parts[Patients], int]:
    """A sample, and its rows, if it has deaths enough to show any misfit that matters. Otherwise all, and 0."""
    rows, deaths = parts.total(lambda patients: np.array([len(patients), np.count_nonzero(patients.event)]))
    if (fraction := max(_ROWS_ENOUGH / rows, _DEATHS_ENOUGH / deaths)) > 0.8:
        return parts, 0
    some = parts.derive(lambda patients: patients.take(thinned(len(patients), fraction)))
    return some, int(some.total(len))


def _survival_errors(survival: Array, tallies: Tallies, variance: Variance) -> tuple[Array, Array]:
    """The model's survival less the data's at each band's end, and its standard error if the model is true."""
    groups, bands = tallies.expected.shape
    hazards = np.nan_to_num(-np.diff(np.log(np.maximum(survival, 1e-9)), axis=1))
    weights = np.where(tallies.expected != 0, hazards / information(tallies), 0.0)
    lost = np.cumsum(weights * (tallies.observed - tallies.expected), axis=1)
    within = np.einsum("gjgk->gjk", variance.matrix.reshape(groups, bands, groups, bands))
    spread = np.einsum("gkk->gk", np.cumsum(np.cumsum(within * weights[:, None] * weights[:, :, None], 1), 2))
    model = survival[:, 1:]
    errors = model - np.minimum(model * np.exp(-lost), np.maximum(model, 1.0))
    return errors, np.abs(errors / np.where(lost == 0, 1.0, lost)) * np.sqrt(np.maximum(spread, 0.0))


def _table(cells: Cells, tallies: Tallies, variance: Variance, errors: Array) -> pd.DataFrame:
    (groups, bands), slope = cells.shape, information(tallies)
    variable, group = np.repeat(np.array(cells.groups, object), bands, axis=0).T
    start, end = np.tile(cells.edges[:-1], groups), np.tile(cells.edges[1:], groups)
    ratio, reach = (
        1 + (tallies.observed - tallies.expected) / slope,
        _Z * np.sqrt(variance.raw).reshape(-1, bands) / slope,
    )
    columns = {"variable": variable, "group": group, "start": start, "end": end}
    columns |= {"deaths": tallies.deaths, "observed": tallies.observed, "expected": tallies.expected}
    columns |= {"ratio": ratio, "lower": ratio - reach, "upper": ratio + reach, "survival_error": errors}
    seen = ((tallies.expected != 0) | (tallies.deaths > 0)).ravel()
    return pd.DataFrame({name: values.ravel()[seen] for name, values in columns.items()})


def _worst(cells: Cells, tallies: Tallies, errors: Array, spread: Array) -> list[tuple[float, Misfit]]:
    """For each variable, where the model is most surely off, and a rank that is over 1 if that matters."""
    deaths, variables = np.cumsum(tallies.deaths, axis=1), cells.variables
    thick = np.maximum(deaths, np.cumsum(tallies.expected, axis=1)) >= _FEWEST_DEATHS
    sureness = np.nan_to_num(np.where(thick, np.abs(errors) - 2 * spread, -1.0), nan=-1.0)
    sureness[:, -1] *= np.where(sureness[:, -1] > 0, 0.3, 1.0)  # One ratio sums up the long last band only roughly.
    # Among many cells some stray by two standard errors. That is enough only for the clearest of all.
    clarity = np.nan_to_num(np.where(sureness > 0, np.abs(errors) / spread, 0.0))
    is_clear = (clarity > 3) | ((clarity > 0) & (clarity == clarity.max()))
    rank, result = sureness + (is_clear & (np.abs(errors) >= MATTERS)), []
    for variable in np.unique(variables):
        g, k = np.unravel_index(np.where((variables == variable)[:, None], rank, -np.inf).argmax(), rank.shape)
        time = float(f"{cells.edges[k + 1]:.2g}")
        result.append((float(rank[g, k]), Misfit(*cells.groups[g], time, float(errors[g, k]), float(deaths[g, k]))))
    return result


def _advice(estimate: Estimate, misfits: list[Misfit]) -> str:
    known = {EVERYONE, *estimate.hazard_variables}
    if outside := [misfit.variable for misfit in misfits[:1] if misfit.variable not in known]:
        return f"Add {outside[0]} to the formula."
    return estimate.excess.remedy


def run_check(
    estimate: Estimate,
    parts: Parts[Patients],
    cluster: str | None,
    by: Sequence[str] = (),
    own: bool = True,
    all_rows: bool = False,
) -> Check:
    """`by` names more variables than the model's. `own` says that the estimate came from these patients."""
    known = set(map(name_key, estimate.design.variables))
    names = [*estimate.design.variables, *(name for name in by if name_key(name) not in known)]
    factors = [name for atom in estimate.design.levels if atom[0][:2] == "C(" for name in variables_of(((atom,),))]
    sample = miniature(parts, names)
    cells = Cells.of(parts, sample, names, factors)
    residuals = Residuals(seen_from(estimate, None), cells)
    by_unit = cluster is not None or sample.sampling is not None
    entered_whole = estimate.variance and estimate.specification.random_entry == "cluster" and count_late(parts)
    examined, sampled = (parts, 0) if by_unit or all_rows or entered_whole else _examined(parts)
    with np.errstate(all="ignore"), collecting_warnings():
        if estimate.variance:
            tallies, variance = within_clusters(estimate, cells, examined.whole("random="), own and not sampled)
        elif by_unit:
            tallies = Tallies(*examined.total(residuals.tallies))
            variance = Variance.of_units(residuals, parts, residuals.products(sample), cluster, own)
        else:
            tallies = Tallies(*examined.total(residuals.tallies))
            share = tallies.deaths[0].sum() / sample.frequency[sample.event > 0].sum()
            variance = Variance.of_deaths(residuals.estimate, tallies, residuals.products(sample), share, own)
        errors, spread = _survival_errors(residuals.survival(sample), tallies, variance)
        table, worst = _table(cells, tallies, variance, errors), _worst(cells, tallies, errors, spread)
        standardising, gaps = contrasts(tallies, cells.variables), tallies.observed - tallies.expected
        statistic, df, p_value = test(standardising, gaps, variance)
        tests = [test(standardising[cells.variables == k], gaps, variance) for k in range(len(worst))]
    # A variable that fits shows only what is wrong with the others.
    found = [(own_p < 0.05, *one) for one, (_, _, own_p) in zip(worst, tests, strict=True) if one[0] > 1]
    found = sorted([one for one in found if one[0]] or found, reverse=True)
    misfits = [misfit for _, _, misfit in found] if p_value < SIGNIFICANT else []
    advice = _advice(estimate, misfits) if misfits else ""
    verdict = Verdict(not misfits, statistic, df, p_value, misfits, advice, estimate.relative, sampled)
    rows = [(misfit.variable, *one, *misfit[1:4]) for (_, misfit), one in zip(worst, tests, strict=True)]
    columns = ["variable", "statistic", "df", "p_value", "group", "time", "survival_error"]
    return Check(verdict, (table, pd.DataFrame(rows, columns=columns)))
