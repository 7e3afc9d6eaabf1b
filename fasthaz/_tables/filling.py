"""Fill a table's cells with counts, estimates and notes, one period at a time, and then withhold what must be."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._parts import Array, Mask, Parts
from fasthaz._tables.counts import Counts
from fasthaz._tables.curves import Curves
from fasthaz._tables.estimates import Estimates, Estimator, Texts
from fasthaz._tables.layout import Layout, with_atoms_only
from fasthaz._tables.periods import total_period
from fasthaz._tables.plan import FALLBACKS, Plan
from fasthaz._tables.smoothing import COLUMNS, Smoother
from fasthaz._tables.suppression import SMALL_COUNTS, small_counts, suppress


@dataclass(frozen=True)
class Cells:
    """A table's contents by cell and time, or by cell, period and time."""

    values: Array  # One more axis holds `COLUMNS`.
    notes: Texts
    is_fallback: Mask
    patients: Array  # The axis of time has length 1.
    deaths: Array

    @classmethod
    def of_periods(cls, periods: list["Cells"]) -> "Cells":
        """Stack the periods' cells."""
        return cls(*(np.stack([getattr(one, field.name) for one in periods], axis=1) for field in fields(cls)))


def _with_confidence_limits(found: Estimates, level: float) -> Array:
    limits = wald_limits(found.value, found.error, "log", normal_quantile(level))
    return np.stack([found.value, found.error, *limits], axis=-1)


def _as_sentences(remarks: Texts) -> Texts:
    codes, distinct = pd.factorize(remarks.ravel())
    sentences = [f"{remark[0].upper()}{remark[1:]}. " if remark else "" for remark in distinct]
    return np.array(sentences, object)[codes].reshape(remarks.shape)


def _estimate_block(estimator: Estimator, plan: Plan, smoother: Smoother | None) -> Cells:
    """Estimate by the table's own method where the rules allow, and by the fallback elsewhere."""
    counts = estimator.counts.of_ages()
    patients = counts.patients[:, None]
    is_standardised = estimator.block.standard is not None
    small = small_counts(patients, counts.deaths, plan.min_count)
    allowed: Mask = ~np.logical_or.reduce(small)  # An estimate and its error would give a small count away.
    if not is_standardised:
        found = estimator.unstandardised(allowed)
    elif plan.brenner:
        found = estimator.brenner(allowed)
    else:
        found = estimator.direct(allowed)
    reasons = [np.array(f"fewer than {plan.min_count} {what}", object) for what in SMALL_COUNTS]
    remark = np.select(small, reasons, found.remark)
    values = np.where(allowed[..., None], _with_confidence_limits(found, plan.level), np.nan)
    failed = np.isnan(values[..., 0])
    notes = _as_sentences(np.where(failed, "Withheld: " + remark, remark))

    if smoother is not None:
        few_patients = small[0]
        replacements = smoother.estimates(estimator.block, failed & (patients > 0) & ~few_patients)
        further_notes = np.full(failed.shape, "", object)
    elif plan.fallback is not None and is_standardised:
        wanted = failed & allowed
        found = estimator.brenner(wanted) if plan.fallback == "brenner" else estimator.unstandardised(wanted)
        replacements = np.where(wanted[..., None], _with_confidence_limits(found, plan.level), np.nan)
        further_notes = _as_sentences(found.remark)
    else:
        return Cells(values, notes, np.zeros(failed.shape, bool), patients, counts.deaths)
    is_fallback = ~np.isnan(replacements[..., 0])
    fallback_notes = _as_sentences(f"{FALLBACKS[str(plan.fallback)]}: " + remark) + further_notes
    values = np.where(is_fallback[..., None], replacements, values)
    return Cells(values, np.where(is_fallback, fallback_notes, notes), is_fallback, patients, counts.deaths)


def fill(cohort: Cohort, parts: Parts[Patients], layout: Layout, plan: Plan, period: str) -> Cells:
    """Count and estimate every cell of one period."""
    bare = parts.derive(with_atoms_only)
    counts = Counts.of_atoms(bare, layout.atoms, plan.times, plan.start)
    life_table = life_table_of(cohort, "A survival table")
    curves = Curves(bare, layout.atoms, life_table, plan.times, plan.start, plan.sampling_weights is not None)
    smoother = None
    if plan.fallback == "model":
        smoother = Smoother(cohort, parts.whole("fallback='model'"), layout, plan, period)

    shape = (layout.size, len(plan.times))
    cells = Cells(
        values=np.empty((*shape, len(COLUMNS))),
        notes=np.empty(shape, object),
        is_fallback=np.empty(shape, bool),
        patients=np.empty((layout.size, 1)),
        deaths=np.empty(shape),
    )
    for block in layout.blocks():
        of_block = _estimate_block(Estimator(block, counts.of_block(block), curves, plan.rules), plan, smoother)
        for field in fields(Cells):
            getattr(cells, field.name)[block.cells] = getattr(of_block, field.name)
    errors = cells.values[..., COLUMNS.index("std_error")]
    cells.notes[(errors == 0) & (plan.times > plan.start)] += "No deaths, so the limits have no width. "
    return cells


def with_counts_withheld(cells: Cells, layout: Layout, plan: Plan) -> Cells:
    """Apply disclosure control to cells that are indexed by cell, period and time."""
    periods = cells.deaths.shape[1]
    order = np.arange(periods)
    totalled = list(layout.totalled)
    if (total := total_period(plan.periods)) is not None:  # It is then treated as a total, which must come last.
        order = np.append(np.delete(order, total), total)
        totalled.append(len(layout.shape))
    uses_brenner = plan.brenner or plan.fallback == "brenner"
    thresholds = plan.rules.thresholds(plan.min_count, plan.standards.most_bands, uses_brenner)

    def as_grid(counts: Array) -> Array:
        return np.ascontiguousarray(counts[:, order]).reshape(*layout.shape, periods, -1)

    def as_cells(mask: Mask) -> Mask:
        return mask.reshape(layout.size, periods, -1)[:, np.argsort(order)]

    withheld = suppress(as_grid(cells.patients), as_grid(cells.deaths), totalled, thresholds)
    no_patients = as_cells(withheld.patients)
    no_deaths = as_cells(withheld.deaths)
    no_reason = as_cells(withheld.notes)

    notes = cells.notes.copy()
    is_explained = np.logical_or.reduce(small_counts(cells.patients, cells.deaths, plan.min_count))
    notes[(no_patients | no_deaths) & ~is_explained] += "A count is withheld, to protect a small one. "
    notes[no_reason] = "Withheld: to protect a small count."
    return Cells(
        values=np.where(no_reason[..., None], np.nan, cells.values),
        notes=notes,
        is_fallback=cells.is_fallback & ~no_reason,
        patients=np.where(no_patients, np.nan, cells.patients),
        deaths=np.where(no_deaths, np.nan, cells.deaths),
    )
