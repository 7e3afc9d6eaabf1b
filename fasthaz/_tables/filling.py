"""Fill one period's cells with counts, estimates and notes."""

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
from fasthaz._tables.plan import FALLBACKS, WITHHELD, Plan
from fasthaz._tables.small_counts import is_small, small_steps, with_complements
from fasthaz._tables.smoothing import COLUMNS, Smoother


def _with_limits(found: Estimates, level: float) -> Array:
    limits = wald_limits(found.value, found.error, "log", normal_quantile(level))
    return np.stack([found.value, found.error, *limits], axis=-1)


def _sentences(remarks: Texts) -> Texts:
    codes, distinct = pd.factorize(remarks.ravel())
    sentences = [remark and f"{remark[0].upper()}{remark[1:]}. " for remark in distinct]
    return np.array(sentences, object)[codes].reshape(remarks.shape)


def _small(patients: Array, deaths: Array, min_count: int) -> list[Mask]:
    """Whether the patients are few, or their deaths, or the survivors."""
    return [is_small(count, min_count) for count in np.broadcast_arrays(patients, deaths, patients - deaths)]


def _of_block(estimator: Estimator, plan: Plan, smoother: Smoother | None) -> tuple[Array, Texts]:
    """The `COLUMNS` and the note, by cell and time."""
    counts, standardised = estimator.counts.of_ages(), estimator.block.standard is not None
    patients = counts.patients[:, None]
    small = _small(patients, counts.deaths, plan.min_count)  # An estimate and its error would give these away.
    allowed: Mask = ~np.logical_or.reduce(small)
    method = estimator.unstandardised if not standardised else estimator.brenner if plan.brenner else estimator.direct
    found = method(allowed)
    reasons = [f"fewer than {plan.min_count} {what}" for what in ("patients", "deaths", "survivors")]
    remark = np.select(small, [np.array(reason, object) for reason in reasons], found.remark)
    columns = np.where(allowed[..., None], _with_limits(found, plan.level), np.nan)
    failed = np.isnan(columns[..., 0])
    notes = _sentences(np.where(failed, f"{WITHHELD}: " + remark, remark))

    if smoother is not None:
        others = smoother.estimates(estimator.block, failed & (patients > 0) & ~small[0])
        further = np.full(failed.shape, "", object)
    elif plan.fallback is not None and standardised:
        found = (estimator.brenner if plan.fallback == "brenner" else estimator.unstandardised)(failed & allowed)
        others = np.where((failed & allowed)[..., None], _with_limits(found, plan.level), np.nan)
        further = _sentences(found.remark)
    else:
        return columns, notes
    used = ~np.isnan(others[..., 0])
    instead = _sentences(f"{FALLBACKS[str(plan.fallback)]}: " + remark) + further
    return np.where(used[..., None], others, columns), np.where(used, instead, notes)


def _hidden_counts(patients: Array, deaths: Array, layout: Layout, min_count: int) -> tuple[Mask, Mask]:
    """By cell, and by cell and time."""
    patients, deaths = patients.reshape(*layout.shape, 1), deaths.reshape(*layout.shape, -1)
    few = is_small(patients, min_count)
    hidden = np.logical_or.reduce(_small(patients, deaths, min_count))
    hidden |= small_steps(deaths, hidden, min_count)
    few = with_complements(patients, few, layout.totalled, min_count)
    hidden = with_complements(deaths, hidden, layout.totalled, min_count)
    return few.reshape(layout.size, 1), hidden.reshape(layout.size, -1)


def fill(cohort: Cohort, parts: Parts[Patients], layout: Layout, plan: Plan, label: str) -> dict[str, Array | Texts]:
    """Each column of the table, by cell and time."""
    shape, bare = (layout.size, len(plan.times)), parts.derive(with_atoms_only)
    counts = Counts.of_atoms(bare, layout.atoms, plan.times, plan.start)
    table, sampled = life_table_of(cohort, "A survival table"), plan.sampling_weights is not None
    curves = Curves(bare, layout.atoms, table, plan.times, plan.start, sampled)
    modelled = plan.fallback == "model"
    smoother = Smoother(cohort, parts.whole("fallback='model'"), layout, plan, label) if modelled else None
    values, notes = np.empty((*shape, len(COLUMNS))), np.empty(shape, object)
    patients, deaths = np.empty((layout.size, 1)), np.empty(shape)
    for block in layout.blocks():
        estimator = Estimator(block, counts.of_block(block), curves, plan.rules)
        values[block.cells], notes[block.cells] = _of_block(estimator, plan, smoother)
        of_cells = estimator.counts.of_ages()
        patients[block.cells, 0], deaths[block.cells] = of_cells.patients, of_cells.deaths

    notes[(values[..., 1] == 0) & (plan.times > plan.start)] += "No deaths, so the limits have no width. "
    no_patients, no_deaths = _hidden_counts(patients, deaths, layout, plan.min_count)
    unexplained = ~np.logical_or.reduce(_small(patients, deaths, plan.min_count))
    notes[(no_patients | no_deaths) & unexplained] += "A count is withheld, to protect a small one. "
    return dict(zip(COLUMNS, np.moveaxis(values, -1, 0), strict=True)) | {
        "patients": np.broadcast_to(np.where(no_patients, np.nan, patients), shape),
        "deaths": np.where(no_deaths, np.nan, deaths),
        "note": notes,
    }
