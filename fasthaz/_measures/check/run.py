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
from fasthaz._measures.check.result import MATTERS, SIGNIFICANT, Check, Misfit, Verdict
from fasthaz._measures.check.sums import Residuals, Tallies
from fasthaz._measures.check.variance import Variance, contrasts, information, test
from fasthaz._parts import Array, Parts

_ROWS_ENOUGH, _DEATHS_ENOUGH = 100_000, 30_000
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
    groups, bands = cells.shape
    table = pd.DataFrame(np.repeat(np.array(cells.groups, object), bands, axis=0), columns=["variable", "group"])
    table["start"], table["end"] = np.tile(cells.edges[:-1], groups), np.tile(cells.edges[1:], groups)
    for name in ("deaths", "observed", "expected"):
        table[name] = getattr(tallies, name).ravel()
    slope = information(tallies).ravel()
    table["ratio"], reach = 1 + (table["observed"] - table["expected"]) / slope, _Z * np.sqrt(variance.raw) / slope
    table["lower"], table["upper"] = table["ratio"] - reach, table["ratio"] + reach
    table["survival_error"] = errors.ravel()
    return table[(table["expected"] != 0) | (table["deaths"] > 0)].reset_index(drop=True)


def _advice(estimate: Estimate, misfits: list[Misfit]) -> str:
    known = {EVERYONE, *estimate.hazard_variables}
    if outside := [misfit.variable for misfit in misfits[:1] if misfit.variable not in known]:
        return f"Add {outside[0]} to the formula."
    return estimate.excess.remedy


def run_check(estimate: Estimate, parts: Parts[Patients], by: Sequence[str], own: bool, cluster: str | None) -> Check:
    """`own` says that the estimate came from these patients. `by` names more variables than the model's."""
    known = set(map(name_key, estimate.design.variables))
    names = [*estimate.design.variables, *(name for name in by if name_key(name) not in known)]
    factors = [name for atom in estimate.design.levels if atom[0][:2] == "C(" for name in variables_of(((atom,),))]
    sample = miniature(parts, names)
    cells = Cells.of(parts, sample, names, factors)
    residuals, by_unit = Residuals(estimate, cells), cluster is not None or sample.sampling is not None
    examined, sampled = (parts, 0) if by_unit else _examined(parts)
    with np.errstate(all="ignore"), collecting_warnings():
        tallies = Tallies(*examined.total(residuals.tallies))
        products = np.nan_to_num(residuals.products(sample), posinf=0.0, neginf=0.0)
        if by_unit:
            variance = Variance.of_units(residuals, parts, products, cluster, own)
        else:
            share = tallies.deaths[0].sum() / sample.frequency[sample.event > 0].sum()
            variance = Variance.of_deaths(estimate, tallies, products, share, own)
        errors, spread = _survival_errors(residuals.survival(sample), tallies, variance)
        variables = pd.factorize(np.array(cells.groups, object)[:, 0])[0]
        standardising, gaps = contrasts(tallies, variables), tallies.observed - tallies.expected
        table = _table(cells, tallies, variance, errors)

        # Beyond two standard errors, and in cells with deaths enough for those to mean something.
        deaths = np.cumsum(tallies.deaths, axis=1)
        thick = np.maximum(deaths, np.cumsum(tallies.expected, axis=1)) >= 10
        sureness = np.nan_to_num(np.where(thick, np.abs(errors) - 2 * spread, -1.0), nan=-1.0)
        rank = sureness + ((sureness > 0) & (np.abs(errors) >= MATTERS))
        rows, found = [], []
        for variable in np.unique(variables):
            own_rank = np.where((variables == variable)[:, None], rank, -np.inf)
            g, k = np.unravel_index(own_rank.argmax(), rank.shape)
            misfit = Misfit(
                *cells.groups[g], float(f"{cells.edges[k + 1]:.2g}"), float(errors[g, k]), float(deaths[g, k])
            )
            rows.append((misfit.variable, *test(standardising[variables == variable], gaps, variance), *misfit[1:4]))
            found += [(rank[g, k], misfit)] * bool(rank[g, k] > 1)
        statistic, df, p_value = test(standardising, gaps, variance)
    passed = not (p_value < SIGNIFICANT and found)
    misfits = [] if passed else [misfit for _, misfit in sorted(found, reverse=True)]
    advice = "" if passed else _advice(estimate, misfits)
    verdict = Verdict(passed, statistic, df, p_value, misfits, advice, estimate.relative, sampled)
    columns = ["variable", "statistic", "df", "p_value", "group", "time", "survival_error"]
    return Check(verdict, (table, pd.DataFrame(rows, columns=columns)))
