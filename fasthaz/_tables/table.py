"""`survival_table`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.follow_up import OLDEST
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.histories import joined, require_constant
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, counted, listing, require_within_limit, warn, whole_number
from fasthaz._files.columns import name_key
from fasthaz._fitting.sandwich import with_sampling_weights
from fasthaz._formula.terms import parse, variables_of
from fasthaz._measures.estimators.curves import is_brenner
from fasthaz._measures.estimators.requests import require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.intervals import checked_times, normal_quantile, with_condition
from fasthaz._parts import Parts
from fasthaz._tables.counts import years_begun
from fasthaz._tables.filling import fill
from fasthaz._tables.layout import Layout, Standards, StandardsByLevel, atoms_of, lay_out, position_in_by
from fasthaz._tables.periods import Periods, periods_of
from fasthaz._tables.plan import FALLBACKS, Plan
from fasthaz._tables.rules import Rules

PERIOD = "period"
RESULTS = ("time", "estimate", "std_error", "lower", "upper", "patients", "deaths", "note")
_MOST_COUNTS = 60_000_000


def _require_coherent(plan: Plan) -> None:
    standardised = any(plan.standards.distinct)
    rules = [
        (plan.times[-1] > OLDEST, f"times= reaches {plan.times[-1]:g}. Give years, not months or days."),
        (plan.by_follow_up and not plan.periods, "approach='period' needs periods=, the windows of follow-up."),
        (
            plan.fallback in ("brenner", "unstandardised") and not standardised,
            f"fallback={plan.fallback!r} needs standard=.",
        ),
        (
            plan.fallback == "brenner" and plan.brenner,
            "weighting='brenner' leaves nothing for fallback='brenner' to do.",
        ),
        (
            plan.fallback != "model" and (plan.formula is not None or bool(plan.model_by)),
            "formula= and model_by= need fallback='model'.",
        ),
        *(
            (name in plan.by, f"by= names {name!r}, which is also a column of the result. Rename it in the data.")
            for name in (*RESULTS, *[PERIOD] * bool(plan.periods))
        ),
    ]
    for broken, remedy in rules:
        if broken:
            raise DataError(remedy)


def _require_room(layout: Layout, plan: Plan, rows: int) -> None:
    require_few_rows(len(plan.times), layout.size * max(len(plan.periods), 1))
    if plan.sampling_weights is not None:
        require_few_passes(len(plan.times), layout.size, rows)
    bands, moments = len(plan.standards.classes), 2 * len(plan.times) + int(years_begun(plan.times, plan.start)[-1])
    sizes = {
        "cells": layout.size,
        "age groups": bands * max(min(plan.rules.max_merges, bands - 2), 1),
        "counts": moments,
    }
    require_within_limit(sizes, "Ask for fewer times, or make several tables.", _MOST_COUNTS)


def _warn_of_the_young(parts: Parts[Patients], layout: Layout) -> None:
    if any(layout.standards.distinct):
        placed = np.logical_or.reduce([block.slot_of_atom < block.slots for block in layout.blocks(totals=False)])
        if young := parts.total(lambda patients: np.count_nonzero(~placed[atoms_of(patients)] & patients.is_first)):
            warn(f"{counted(young, 'row')} left out: under their standard's first age.")


def _warn_of_unused_columns(plan: Plan) -> None:
    if plan.formula is not None:
        used = {name_key(name) for name in variables_of(parse(plan.formula))}
        if unused := [name for k, name in enumerate(plan.by) if name_key(name) not in used and k not in plan.model_by]:
            warn(f"formula= does not use {listing(unused)}, so the model cannot tell its levels apart. Add it.")


def _each_period(cohort: Cohort, parts: Parts[Patients], plan: Plan) -> Iterator[tuple[str, Parts[Patients]]]:
    if not plan.periods:
        yield "", parts
    for period in plan.periods:
        options = records_of(cohort).options
        yield (
            str(period),
            parts.derive(period.followed, options) if plan.by_follow_up else parts.derive(period.diagnosed),
        )


def survival_table(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    totals: bool | By = False,
    periods: Periods = None,
    approach: str = "cohort",
    standard: Standard = None,
    standard_for: StandardsByLevel = None,
    age: str | None = None,
    weighting: str = "direct",
    given: float | None = None,
    sampling_weights: str | None = None,
    min_at_risk: int = 10,
    min_deaths: int = 2,
    max_std_error: float | None = 0.2,
    max_merges: int = 1,
    min_age_group: int = 3,
    min_count: int = 5,
    fallback: str | None = None,
    formula: str | None = None,
    model_by: By = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Net survival by Pohar-Perme for every combination of the `by` columns. A thin cell gets a `note`, not an error.

    The frame adds `patients`, their `deaths` up to each time, and the `note`. Its `attrs["methods"]` is a paragraph on
    what was done. `standard`, `age`, `weighting`, `given` and `sampling_weights` are as in `pohar_perme`.

    Args:
        totals: Add the level "Total" to these columns, or with True to all of `by`.
        periods: Add a column `period`: pairs of a first and a last year, or a length in years.
        approach: A period holds those diagnosed in it ("cohort"), or the follow-up that falls in it ("period").
        standard_for: Other standards for some levels of one column: {"site": {"melanoma": "ICSS2"}}.
        min_at_risk: Needed as each year of follow-up begins. This rule and the next two hold in each age group, or
            under Brenner's weights in the whole cell.
        min_deaths: Needed by the time of the estimate.
        max_std_error: The most allowed, or None.
        max_merges: How often, in one estimate, an age group that fails may be merged with a neighbour.
        min_age_group: The patients that an age group needs under Brenner's weights.
        min_count: Withhold smaller counts but 0, and what would give them away.
        fallback: What replaces an estimate that still fails: nothing, "brenner", "unstandardised" or "model".
        formula: For that smooth model. By default, age and the `by` columns.
        model_by: Columns of `by` whose levels each get a model of their own, such as the site.
    """
    life_table_of(cohort, "A survival table")
    normal_quantile(level)
    records, asked, names = records_of(cohort), checked_times(times), group_names(by)
    standards = Standards.of(standard, standard_for, names)
    plan = Plan(
        times=np.unique(asked),
        start=0.0 if given is None else float(with_condition(asked, given)[0]),
        by=names,
        standards=standards,
        brenner=is_brenner(weighting, any(standards.distinct)),
        periods=[] if periods is None else periods_of(periods, records),
        by_follow_up=choose("approach", approach, ["cohort", "period"]) == "period",
        sampling_weights=sampling_weights,
        rules=Rules(min_at_risk, min_deaths, max_std_error, max_merges, min_age_group),
        min_count=whole_number("min_count", min_count, 0),
        fallback=None if fallback is None else choose("fallback", fallback, list(FALLBACKS)),
        formula=formula,
        model_by=[position_in_by(name, names, "model_by=") for name in group_names(model_by)],
        level=level,
    )
    _require_coherent(plan)
    summed = names * bool(totals) if isinstance(totals, bool | np.bool_) else group_names(totals)
    totalled = sorted({position_in_by(name, names, "totals=") for name in summed})
    records.parts.gather(require_constant, [*names, *filter(None, [age])], "a survival table")
    layout, parts = lay_out(records.parts, names, totalled, standards, age)
    _require_room(layout, plan, len(cohort))
    _warn_of_the_young(parts, layout)
    _warn_of_unused_columns(plan)

    filled, needed = [], [*variables_of(parse(formula or "1")), *filter(None, [sampling_weights])]
    for label, some in _each_period(cohort, parts, plan):
        some = some.derive(joined, needed)
        weighed = sampling_weights is not None and some.total(len)
        filled.append(
            fill(cohort, with_sampling_weights(some, str(sampling_weights)) if weighed else some, layout, plan, label)
        )
    frame = layout.labels().iloc[np.arange(layout.size).repeat(len(filled) * len(asked))].reset_index(drop=True)
    if plan.periods:
        frame[PERIOD] = np.tile(np.repeat([str(period) for period in plan.periods], len(asked)), layout.size)
    frame["time"], at = np.resize(asked, len(frame)), np.searchsorted(plan.times, asked)
    for name in RESULTS[1:]:
        frame[name] = np.stack([columns[name][:, at] for columns in filled], axis=1).ravel()
    frame[["patients", "deaths"]] = frame[["patients", "deaths"]].round().astype("Int64")
    frame["note"] = frame["note"].str.rstrip()
    frame.attrs["methods"] = plan.methods(records.options.period)
    return frame
