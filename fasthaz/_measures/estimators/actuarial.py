"""Make the interval-by-interval life table of relative or net survival."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By, Key
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, warn
from fasthaz._measures.estimators.grouping import LONGEST_GAP, Columns, Grouping, Members, Stratum, by_key
from fasthaz._measures.estimators.interval_survival import Method
from fasthaz._measures.estimators.requests import ROUND_OFF, checked_breaks, require_few_rows
from fasthaz._measures.estimators.risk_table import headcount, life_table_of
from fasthaz._measures.estimators.sparse_data import (
    own_time,
    warn_of_end,
    warn_of_extinction,
    warn_of_gap,
    warn_of_large_step,
    warn_of_small_band,
)
from fasthaz._measures.estimators.step_functions import with_limits
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask
from fasthaz_kernels import actuarial as terms

_MAX_BREAKS = 5000
_WIDEST_FOR_NET = 1.01  # Years. On the colon data, net survival is 0.03 too high with intervals of five years.
_START_LATER = "breaks="
_COUNTS = {"at_risk": terms.AT_RISK, "deaths": terms.DEATHS, "withdrawn": terms.WITHDRAWN, "entered": terms.ENTERED}
# Each column of single intervals, with the column of its running product.
_CUMULATIVE = {"observed": "cumulative_observed", "expected": "cumulative_expected", "relative": "estimate"}


@dataclass(frozen=True)
class _Coverage:
    """The stretches of time in which anyone is at risk. They are in order, and do not overlap."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, entries: Array | None, exits: Array) -> _Coverage:
        if entries is None:
            return cls(np.zeros(1), np.array([exits.max()]))
        # Those who enter before an exit of someone followed from diagnosis cannot open a gap.
        covered = exits.max(initial=0.0, where=entries == 0)
        is_later = exits > covered
        entries = np.sort(np.append(0.0, entries[is_later]))
        exits = np.sort(np.append(covered, exits[is_later]))
        gaps = np.flatnonzero(entries[1:] > exits[:-1])
        return cls(entries[np.append(0, gaps + 1)], exits[np.append(gaps, -1)])

    def __add__(self, other: _Coverage) -> _Coverage:
        return self.of(np.append(self.starts, other.starts), np.append(self.ends, other.ends))

    def years_empty(self, start: float, times: Array) -> Array:
        """Add up the years with nobody at risk from `start` to each of `times`, up to the last exit."""
        gaps = np.minimum(self.starts[1:], times[:, None]) - np.maximum(self.ends[:-1], start)
        return np.asarray(np.maximum(gaps, 0.0).sum(axis=1))


@dataclass(frozen=True)
class _Summary:
    """All that a life table needs to know of a stratum's patients. Those of two partitions add."""

    sums: Array  # The three blocks of `Method.sums`.
    coverage: _Coverage
    size: float

    @classmethod
    def of(cls, patients: Patients, method: Method) -> _Summary:
        return cls(method.sums(patients), _Coverage.of(patients.entry, patients.time), headcount(patients))

    def __add__(self, other: _Summary) -> _Summary:
        return _Summary(self.sums + other.sums, self.coverage + other.coverage, self.size + other.size)


def _estimable_intervals(breaks: Array, coverage: _Coverage, observed: Array, stratum: Stratum) -> Mask:
    """Mark the intervals at whose end there is a cumulative estimate, and warn of the others."""
    ends = breaks[1:]
    last_exit = coverage.ends[-1]
    years_empty = coverage.years_empty(breaks[0], ends)
    is_estimable: Mask = years_empty <= LONGEST_GAP
    if not is_estimable.all():
        resumes = coverage.starts[1:][coverage.ends[:-1] < ends[-1]][-1]
        warn_of_gap(stratum, years_empty[-1], resumes, _START_LATER)

    all_die = np.flatnonzero(observed == 0)
    if all_die.size and last_exit > ends[all_die[0]] * (1 + ROUND_OFF):
        warn_of_extinction(stratum, ends[all_die[0]], _START_LATER)
        is_estimable[all_die[0] :] = False
        return is_estimable
    if all_die.size and stratum.share == 1:
        return is_estimable

    # A patient who is withdrawn stands for half an interval, so follow-up must reach at least its middle.
    is_followed = (breaks[:-1] + ends) / 2 <= last_exit * (1 + ROUND_OFF)
    is_followed &= np.cumsum(np.isnan(observed)) == 0
    if (is_estimable & ~is_followed).any():
        warn_of_end(stratum, last_exit)
    is_estimable &= is_followed
    is_partial = is_estimable & (ends - last_exit > np.maximum(LONGEST_GAP, np.diff(breaks) / 10))
    if is_partial.any():
        template = (
            "Follow-up{group} ends at {time} years, so the estimate at {end:g} years assumes that the rest of that "
            "interval is like its beginning."
        )
        end = float(ends[is_partial][0])
        warn(Note("interval_partly_followed", template, group=stratum.phrase, time=own_time(last_exit), end=end))
    return is_estimable


def _running_product(values: Array) -> Array:
    """Multiply the intervals' values. Once the product is 0 it stays 0, though later intervals have no value."""
    product = np.cumprod(values)
    return np.where(np.cumsum(product == 0) > 0, 0.0, product)


def _stratum_columns(method: Method, summary: _Summary, variance: Array, stratum: Stratum) -> Columns:
    """Make one stratum's table, without its limits. `variance` is that of the logarithm of the estimate."""
    weighted, people, _ = summary.sums
    columns = {"start": method.breaks[:-1], "end": method.breaks[1:]}
    columns |= {name: people[:, term] for name, term in _COUNTS.items()}
    columns["person_years"] = people[:, terms.YEARS]
    # Where everyone dies, survival is 0 and not the rounding error of a difference.
    all_die = (columns["deaths"] == columns["at_risk"]) & (columns["deaths"] > 0) & (not method.uses_person_time)
    columns["observed"] = np.where(all_die, 0.0, method.observed(weighted))
    columns["expected"] = method.expected(weighted)
    columns["relative"] = np.where(all_die, 0.0, method.relative(weighted))
    is_estimable = _estimable_intervals(method.breaks, summary.coverage, columns["observed"], stratum)
    for name, cumulative in _CUMULATIVE.items():
        columns[cumulative] = np.where(is_estimable, _running_product(columns[name]), np.nan)
    estimate = columns["estimate"]
    columns["std_error"] = np.where(estimate == 0, 0.0, estimate * np.sqrt(variance))

    at_risk = columns["at_risk"]
    counts = np.append(0.0, at_risk), np.append(0.0, columns["deaths"])
    warn_of_large_step(method.breaks, *counts, np.append(1.0, estimate[is_estimable]), stratum, "a later first break")
    warn_of_small_band(stratum, summary.size, columns["end"], at_risk, estimate)
    return columns


def _with_intervals_from_products(columns: Columns) -> Columns:
    """Give a standardised table the single intervals' values whose running products are its cumulative columns."""
    ratios = {name: columns[own] / np.append(1.0, columns[own][:-1]) for name, own in _CUMULATIVE.items()}
    return columns | ratios


def _with_limits_of_observed(columns: Columns, level: float) -> Columns:
    """Add limits: those of observed survival, on the log(−log) scale, over expected survival."""
    estimate = columns["estimate"]
    observed = columns["cumulative_observed"]
    expected = np.where(estimate == 0, 1.0, columns["cumulative_expected"])
    lower, upper = wald_limits(observed, columns["std_error"] * expected, "survival", normal_quantile(level))
    return columns | {"lower": lower / expected, "upper": upper / expected}


def _enters_late(patients: Patients, first_break: float) -> bool:
    return patients.entry is not None and bool(patients.entry.max(initial=0) > first_break * (1 + ROUND_OFF))


def _uses_person_time(approach: str | None, grouping: Grouping, first_break: float) -> bool:
    """Check the argument `approach=`. By default it is the hazard approach only if anyone enters late."""
    pieces = grouping.members.gather(lambda piece: any(_enters_late(own, first_break) for own in piece.values()))
    if approach is None:
        return any(pieces)
    if choose("approach", approach, ["actuarial", "hazard"]) == "hazard":
        return True
    if any(pieces):
        raise DataError(
            "approach='actuarial' needs every patient to be at risk from the first break, and some enter later. Leave "
            "out approach=, so that each interval's survival comes from its deaths and person-years."
        )
    return False


def _tables(grouping: Grouping, method: Method, is_sampled: bool) -> dict[Key, Columns]:
    """Make each stratum's table. `is_sampled` says that the patients have sampling weights."""
    pieces = grouping.members.gather(lambda piece: {key: _Summary.of(own, method) for key, own in piece.items()})
    summaries = {key: reduce(_Summary.__add__, own) for key, own in by_key(pieces).items()}

    def sampling_variances(piece: Members) -> dict[Key, Array]:
        return {key: method.sampling_variance(own, summaries[key].sums[0]) for key, own in piece.items()}

    if is_sampled:
        parts = by_key(grouping.members.gather(sampling_variances))
        variances = {key: np.maximum(np.sum(own, axis=0), 0.0) for key, own in parts.items()}
    else:
        variances = {key: method.variance(own.sums[0], own.sums[2]) for key, own in summaries.items()}
    return {key: _stratum_columns(method, own, variances[key], grouping.stratum(key)) for key, own in summaries.items()}


def _warn_of_wide_intervals(breaks: Array) -> None:
    """Warn if Pohar-Perme's weights, which are held fixed in each interval, would change too much within one."""
    widest = float(np.diff(breaks).max())
    if widest > _WIDEST_FOR_NET:
        template = (
            "Net survival by Pohar-Perme is biased when the intervals are long, and one here is {widest:g} years. Give "
            "breaks= that are at most a year apart, and preferably a month."
        )
        warn(Note("wide_intervals", template, widest=widest))


def _has_several_rows(piece: Members) -> bool:
    return any(patients.later is not None and patients.later.any() for patients in piece.values())


def actuarial(
    cohort: Cohort,
    breaks: ArrayLike,
    *,
    by: By = None,
    method: str = "ederer2",
    approach: str | None = None,
    standard: Standard = None,
    age: str | None = None,
    weighting: str = "direct",
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Make the actuarial life table of observed, expected and relative survival, as Stata's `strs` does.

    For a period analysis, make the cohort with `period=`.

    Parameters
    ----------
    cohort : Cohort
        The patients, with a life table. With no population rates at all, the table is of overall survival.
    breaks : array-like
        The ends of the intervals, in years since diagnosis. Each interval includes its end. If the first break is
        not 0, survival is conditional on reaching it.
    method : {"ederer2", "pohar_perme"}
        Estimate relative survival by Ederer II, or net survival by Pohar-Perme. The second needs short intervals,
        such as months.
    approach : {"actuarial", "hazard"}, optional
        How an interval's observed survival is estimated. "actuarial" is 1 − deaths/(at_risk − withdrawn/2), and
        "hazard" is exp(−width·deaths/person_years). The default is the first, unless anyone enters late.
    by, standard, age, weighting, sampling_weights, level
        As in `pohar_perme`.

    Returns
    -------
    DataFrame
        The grouping columns, and a row for each interval from `start` to `end`. The counts are the patients `at_risk`
        in it, their `deaths`, those `withdrawn` alive before its end, those who `entered` after its start, and the
        `person_years`. Survival through the interval is `observed`, `expected` and `relative`. Their running products
        are `cumulative_observed`, `cumulative_expected` and `estimate`, which has a `std_error` and the limits
        `lower` and `upper`. By Pohar-Perme, `relative` and `estimate` are net survival.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [0.5, 0.7, 1.5, 3], "dead": [1, 0, 1, 0], "age": 70, "sex": "male"})
    >>> columns = {"time": "time", "event": "dead", "age": "age", "diagnosis": "dx"}
    >>> cohort = fh.Cohort(patients.assign(dx=2000), life_table=fh.LifeTable.us(), **columns)
    >>> fh.actuarial(cohort, [0, 1, 2])[["end", "at_risk", "deaths", "withdrawn", "observed", "estimate"]].round(2)
       end  at_risk  deaths  withdrawn  observed  estimate
    0  1.0        4       1          1      0.71      0.74
    1  2.0        2       1          0      0.50      0.38
    """
    records = records_of(cohort)
    breaks = checked_breaks(breaks)
    if len(breaks) > _MAX_BREAKS:
        raise DataError(f"{len(breaks):,} breaks are over {_MAX_BREAKS:,}, the limit. Use fewer, or use pohar_perme.")
    normal_quantile(level)
    spelling = method.replace("-", "_") if isinstance(method, str) else method
    is_net = choose("method", spelling, ["ederer2", "pohar_perme"]) == "pohar_perme"
    table = life_table_of(cohort, "The life table of relative survival") if records.is_relative or is_net else None
    grouping = Grouping.of(records.parts, by, sampling_weights, standard, age, weighting)
    require_few_rows(len(breaks), grouping.stratum_count)
    if sampling_weights is not None and any(grouping.members.gather(_has_several_rows)):
        raise DataError("With sampling_weights=, the life table takes no gaps, and no group or weight that changes.")
    if is_net:
        _warn_of_wide_intervals(breaks)
    grouping = grouping.with_brenner_weights(table if is_net else None, float(breaks[0]))
    calculation = Method(breaks, table, is_net, _uses_person_time(approach, grouping, breaks[0]))

    with np.errstate(divide="ignore", invalid="ignore"):  # An interval with nobody in it has no survival.
        tables = grouping.standardised(_tables(grouping, calculation, sampling_weights is not None))
        for key, columns in tables.items():
            if grouping.standard is not None:
                tables[key] = with_limits(_with_intervals_from_products(columns), "log", level)
            elif is_net:
                tables[key] = with_limits(columns, "log", level)
            else:
                tables[key] = _with_limits_of_observed(columns, level)
    if all((columns[name] % 1 == 0).all() for columns in tables.values() for name in _COUNTS):
        for columns in tables.values():
            columns.update({name: cast(Array, columns[name].astype(np.int64)) for name in _COUNTS})
    title = "Net survival" if is_net else "Relative survival"
    return grouping.frame(tables, "Overall survival" if table is None else title)
