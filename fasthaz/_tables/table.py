"""`survival_table`: check what is asked for, fill the cells, and arrange them as a frame."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.dates import FIRST_YEAR, LAST_YEAR, OLDEST
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.histories import joined, require_constant
from fasthaz._cohort.hybrid import Registration
from fasthaz._cohort.internal_standard import standard_for
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, listing, require_within_limit, warn, whole_number
from fasthaz._files.columns import find_column, name_key
from fasthaz._files.value_labels import code_ranks
from fasthaz._fitting.sandwich import with_sampling_weights
from fasthaz._formula.terms import parse, variables_of
from fasthaz._measures.estimators.grouping import is_brenner
from fasthaz._measures.estimators.requests import require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.intervals import checked_times, normal_quantile, with_condition
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Mask, Parts
from fasthaz._tables.counts import years_begun
from fasthaz._tables.filling import Cells, fill, with_counts_withheld
from fasthaz._tables.layout import Layout, Standards, StandardsByLevel, atoms_of, lay_out, position_in_by
from fasthaz._tables.periods import Periods, overlap_unprotected, periods_of, some_period_follows_from_others
from fasthaz._tables.plan import APPROACHES, FALLBACKS, Plan
from fasthaz._tables.rules import Rules, named_rules
from fasthaz._tables.smoothing import COLUMNS

PERIOD = "period"
RESULTS = ("time", *COLUMNS, "patients", "deaths", "note")
_MAX_COUNTS = 60_000_000


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `survival_table`, as they were given."""

    by: By
    totals: bool | By
    periods: Periods
    approach: str
    registered_to: int | None
    standard: Standard
    standard_for: StandardsByLevel
    age: str | None
    weighting: str
    given: float | None
    sampling_weights: str | None
    rules: str | None
    thresholds: Rules
    min_count: int
    fallback: str | None
    formula: str | None
    model_by: By
    level: float


@dataclass(frozen=True)
class SurvivalTable:
    """The frame that users get, and what a page needs to know besides."""

    frame: pd.DataFrame
    is_fallback: Mask  # For each row.
    plan: Plan
    methods: list[str]


def _plan(cohort: Cohort, times: Array, options: TableOptions) -> Plan:
    normal_quantile(options.level)
    by = group_names(options.by)
    publisher = None if options.rules is None else named_rules(options.rules, options.thresholds)
    standard = publisher.standard if publisher and options.standard is None else options.standard
    parts = records_of(cohort).parts
    standards = Standards.of(standard, options.standard_for, by, lambda given: standard_for(given, parts, options.age))
    brenner = is_brenner(options.weighting, bool(standards.in_use))
    approach = choose("approach", options.approach, list(APPROACHES))
    registered_to = options.registered_to
    if registered_to is not None:
        if approach != "hybrid":
            raise DataError("registered_to= is only for a hybrid analysis. Give approach='hybrid'.")
        registered_to = whole_number("registered_to", registered_to, FIRST_YEAR, LAST_YEAR)
    plan = Plan(
        times=np.unique(times),
        start=0.0 if options.given is None else float(with_condition(times, options.given)[0]),
        by=by,
        standards=standards,
        brenner=publisher.weighting == "brenner" if publisher else brenner,
        periods=[] if options.periods is None else periods_of(options.periods, records_of(cohort), approach),
        approach=approach,
        registered_to=registered_to,
        sampling_weights=options.sampling_weights,
        rules=publisher.rules if publisher else options.thresholds,
        source_of_rules=publisher.source if publisher else None,
        min_count=whole_number("min_count", options.min_count, 0),
        fallback=None if options.fallback is None else choose("fallback", options.fallback, list(FALLBACKS)),
        formula=options.formula,
        model_by=[position_in_by(name, by, "model_by=") for name in group_names(options.model_by)],
        level=options.level,
    )
    _require_coherent(plan)
    return plan


def _require_coherent(plan: Plan) -> None:
    if plan.times[-1] > OLDEST:
        raise DataError(f"times= reaches {plan.times[-1]:g}. Give years, not months or days.")
    if plan.approach != "cohort" and not plan.periods:
        raise DataError(f"approach={plan.approach!r} needs periods=, the windows of follow-up.")
    if plan.fallback in ("brenner", "unstandardised") and not plan.standards.in_use:
        raise DataError(f"fallback={plan.fallback!r} needs standard=.")
    if plan.fallback == "brenner" and plan.brenner:
        raise DataError("The table already has Brenner's weights, which leaves nothing for fallback='brenner' to do.")
    if plan.fallback != "model" and (plan.formula is not None or plan.model_by):
        raise DataError("formula= and model_by= need fallback='model'.")
    for name in (*RESULTS, PERIOD) if plan.periods else RESULTS:
        if name in plan.by:
            raise DataError(f"by= names {name!r}, which is also a column of the result. Rename it in the data.")


def _totalled_axes(totals: bool | By, by: list[str]) -> list[int]:
    if isinstance(totals, bool | np.bool_):
        return list(range(len(by))) if totals else []
    return sorted({position_in_by(name, by, "totals=") for name in group_names(totals)})


def _require_room(layout: Layout, plan: Plan, rows: int) -> None:
    require_few_rows(len(plan.times), layout.size * max(len(plan.periods), 1))
    if plan.sampling_weights is not None:
        require_few_passes(len(plan.times), layout.size, rows)
    bands = len(plan.standards.classes)
    sizes = {
        "cells": layout.size,
        "age groups": bands * max(min(plan.rules.max_merges, bands - 2), 1),
        "counts": 2 * len(plan.times) + int(years_begun(plan.times, plan.start)[-1]),
    }
    require_within_limit(sizes, "Ask for fewer times, or make several tables.", _MAX_COUNTS)


def _warn_of_ages_left_out(parts: Parts[Patients], layout: Layout) -> None:
    if not layout.standards.in_use:
        return
    is_placed = np.logical_or.reduce([block.slot_of_atom < block.slots for block in layout.blocks(totals=False)])
    left_out = parts.total(lambda patients: np.count_nonzero(~is_placed[atoms_of(patients)] & patients.is_first))
    if left_out:
        has_last_age = any(np.isfinite(standard.end) for standard in layout.standards.in_use)
        ages = "outside their standard's ages" if has_last_age else "under their standard's first age"
        warn(Note("outside_standard", "{rows} left out: {ages}.", rows=Count(left_out, "row"), ages=ages))


def _warn_of_unused_columns(plan: Plan) -> None:
    if plan.formula is None:
        return
    used = {name_key(name) for name in variables_of(parse(plan.formula))}
    unused = [name for axis, name in enumerate(plan.by) if name_key(name) not in used and axis not in plan.model_by]
    if unused:
        template = "formula= does not use {columns}, so the model cannot tell its levels apart. Add it."
        warn(Note("unused_columns", template, columns=listing(unused)))


def _warn_of_dependent_periods(plan: Plan) -> None:
    if plan.min_count > 1 and overlap_unprotected(plan.periods) and some_period_follows_from_others(plan.periods):
        template = (
            "One period can be made by adding and subtracting others, which may reveal a withheld count. Before you "
            "publish, keep to periods that do not overlap, with at most one more that covers them all."
        )
        warn(Note("dependent_periods", template))


def _each_period(cohort: Cohort, parts: Parts[Patients], plan: Plan) -> Iterator[tuple[str, Parts[Patients]]]:
    """Yield each period's label and its patients."""
    if not plan.periods:
        yield "", parts
    records = records_of(cohort)
    options = records.options
    if plan.approach == "hybrid":
        registration = Registration.of(records.parts)
        options = replace(options, registered_to=plan.registered_to or registration.last_year)
        latest = max(plan.periods, key=lambda period: period.last)
        window = replace(options, period=(latest.first, latest.last))
        for note in registration.doubts(window, is_year_given=plan.registered_to is not None):
            warn(note)
    for period in plan.periods:
        if plan.approach == "cohort":
            yield str(period), parts.derive(period.diagnosed)
        else:
            yield str(period), parts.derive(period.followed, options)


def _as_frame(cells: Cells, layout: Layout, plan: Plan, times: Array) -> pd.DataFrame:
    """Arrange the cells with a row for each cell, period and time, and with the times in the order given."""
    rows_per_cell = max(len(plan.periods), 1) * len(times)
    frame = layout.labels().iloc[np.arange(layout.size).repeat(rows_per_cell)].reset_index(drop=True)
    if plan.periods:
        frame[PERIOD] = np.tile(np.repeat([str(period) for period in plan.periods], len(times)), layout.size)
    frame["time"] = np.tile(times, len(frame) // len(times))
    at = np.searchsorted(plan.times, times)
    frame[COLUMNS] = cells.values[:, :, at].reshape(-1, len(COLUMNS))
    frame["patients"] = cells.patients.repeat(len(times))
    frame["deaths"] = cells.deaths[:, :, at].ravel()
    frame[["patients", "deaths"]] = frame[["patients", "deaths"]].round().astype("Int64")
    frame["note"] = cells.notes[:, :, at].ravel()
    frame["note"] = frame["note"].str.rstrip()
    return frame


def _code_ranks(patients: Patients, by: list[str]) -> dict[str, dict[str, int]]:
    return {name: code_ranks(patients.frame, find_column(patients.frame, name, "by=")) for name in by}


def build_table(cohort: Cohort, times: ArrayLike, options: TableOptions) -> SurvivalTable:
    """Do the work of `survival_table`."""
    life_table_of(cohort, "A survival table")
    records = records_of(cohort)
    times = checked_times(times)
    plan = _plan(cohort, times, options)
    totalled = _totalled_axes(options.totals, plan.by)
    records.parts.gather(require_constant, [*plan.by, *filter(None, [options.age])], "a survival table")
    layout, parts = lay_out(records.parts, plan.by, totalled, plan.standards, options.age)
    _require_room(layout, plan, len(cohort))
    _warn_of_ages_left_out(parts, layout)
    _warn_of_unused_columns(plan)
    _warn_of_dependent_periods(plan)

    columns_used = [*variables_of(parse(plan.formula or "1")), *filter(None, [plan.sampling_weights])]
    periods = []
    for label, patients in _each_period(cohort, parts, plan):
        patients = patients.derive(joined, columns_used)
        if plan.sampling_weights is not None and patients.total(len):
            patients = with_sampling_weights(patients, plan.sampling_weights)
        periods.append(fill(cohort, patients, layout, plan, label))
    cells = with_counts_withheld(Cells.of_periods(periods), layout, plan)

    frame = _as_frame(cells, layout, plan, times)
    methods = plan.methods(records.options)
    frame.attrs["methods"] = " ".join(methods)
    # These two are for `plot.curves`.
    frame.attrs["measure"] = "Net survival"
    frame.attrs["code_ranks"] = records.parts.gather(_code_ranks, plan.by)[0]
    return SurvivalTable(frame, cells.is_fallback[:, :, np.searchsorted(plan.times, times)].ravel(), plan, methods)


def survival_table(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    totals: bool | By = False,
    periods: Periods = None,
    approach: str = "cohort",
    registered_to: int | None = None,
    standard: Standard = None,
    standard_for: StandardsByLevel = None,
    age: str | None = None,
    weighting: str = "direct",
    given: float | None = None,
    sampling_weights: str | None = None,
    rules: str | None = None,
    min_at_risk: int = 10,
    min_deaths: int = 2,
    max_std_error: float | None = 0.2,
    max_merges: int = 1,
    min_age_group: int = 3,
    min_patients: int = 0,
    min_count: int = 5,
    fallback: str | None = None,
    formula: str | None = None,
    model_by: By = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate net survival by Pohar-Perme for every combination of some columns, ready to publish.

    A cell that is too thin for an estimate gets a note and stops nothing. Small counts are withheld.

    Parameters
    ----------
    cohort : Cohort
        The patients, with a life table.
    times : array-like
        Years since diagnosis.
    by : str or list of str, optional
        The columns whose levels form the cells.
    totals : bool, str or list of str
        The columns that also get the level "Total". True means all of `by`.
    periods : int or list of (int, int), optional
        Calendar periods, as pairs of a first and a last year, or as a length in years.
    approach : {"cohort", "period", "hybrid"}
        Whether a period holds the patients diagnosed in it, or the follow-up that falls in it. A hybrid analysis is a
        period analysis for follow-up that runs later than registration.
    registered_to : int, optional
        The last year of registration, for a hybrid analysis. The default is the year of the latest diagnosis.
    standard, age, weighting, given, sampling_weights
        As in `pohar_perme`.
    standard_for : dict, optional
        Other standards for some levels of one column, as in ``{"site": {"melanoma": "ICSS2"}}``.
    rules : {"NORDCAN"}, optional
        A publisher's rules, in place of the six thresholds below. NORDCAN's also bring Brenner's weights, and the
        standard "NORDCAN1" unless you name another.
    min_at_risk : int
        The number needed at risk as each year of follow-up begins. This rule and the next two hold in each age group,
        or in the whole cell under Brenner's weights.
    min_deaths : int
        The deaths needed by the time of the estimate.
    max_std_error : float or None
        The largest standard error allowed.
    max_merges : int
        How often, in one estimate, an age group that fails may be merged with a neighbour.
    min_age_group : int
        The patients that each age group needs under Brenner's weights.
    min_patients : int
        The patients that a whole cell needs.
    min_count : int
        Counts from 1 to one less than this are withheld, with whatever would give them away.
    fallback : {"brenner", "unstandardised", "model"}, optional
        What replaces an estimate that fails the rules. By default it is withheld.
    formula : str, optional
        The covariates of the fallback's smooth model. By default they are age and the columns of `by`.
    model_by : str or list of str, optional
        Columns of `by` whose levels each get a model of their own, such as the site.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        The columns of `by`, then any `period`, and `time, estimate, std_error, lower, upper, patients, deaths, note`.
        Its ``attrs["methods"]`` is a paragraph that says what was done.

    Examples
    --------
    >>> cohort = fh.simulate("PH", 2000, seed=1)
    >>> table = fh.survival_table(cohort, [1], by="sex", totals=True)
    >>> table["patients"].tolist()[-1]
    2000
    """
    options = TableOptions(
        by=by,
        totals=totals,
        periods=periods,
        approach=approach,
        registered_to=registered_to,
        standard=standard,
        standard_for=standard_for,
        age=age,
        weighting=weighting,
        given=given,
        sampling_weights=sampling_weights,
        rules=rules,
        thresholds=Rules(min_at_risk, min_deaths, max_std_error, max_merges, min_age_group, min_patients),
        min_count=min_count,
        fallback=fallback,
        formula=formula,
        model_by=model_by,
        level=level,
    )
    return build_table(cohort, times, options).frame
