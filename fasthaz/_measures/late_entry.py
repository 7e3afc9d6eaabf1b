"""Averages under delayed entry. Late entrants are survivors, so they cannot stand for the newly diagnosed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.doubts import group_listing
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._notes import Count, Note, Personal
from fasthaz._parts import Array, Parts, batches
from fasthaz._progress import progress_bar

_ENOUGH_PATIENTS = 500


def count_late(parts: Parts[Patients]) -> int:
    """Count the rows that enter after diagnosis."""
    return int(parts.total(lambda patients: 0 if patients.entry is None else np.count_nonzero(patients.entry)))


def _total_weight(parts: Parts[Patients]) -> float:
    return float(parts.total(lambda patients: patients.frequency.sum()))


def _warn_if_few(used: float, everyone: float, who: str, remedy: str) -> None:
    if used < min(_ENOUGH_PATIENTS, everyone / 2):
        warn(
            Note(
                "few_patients_averaged",
                "This averages over only the {patients} who {who}. Their mix of covariates is a matter of chance, "
                "which the limits leave out. {remedy}",
                patients=Count(used, "patient"),
                who=who,
                remedy=remedy,
            )
        )


def _groups_in(parts: Parts[Patients], by: Sequence[str]) -> set[Key]:
    return set[Key]().union(*parts.gather(lambda patients: set(groups.split(patients.frame, by))))


def diagnosed_in_period(parts: Parts[Patients], cohort: Cohort | None, by: Sequence[str] = ()) -> Parts[Patients]:
    """In a period analysis, keep only the patients who were diagnosed in the window, if there are any."""
    if cohort is None or records_of(cohort).options.period is None:
        return parts
    if not 0 < count_late(parts) < parts.total(len):
        return parts
    recent = parts.derive(lambda patients: patients.take(patients.start == 0))
    lost = groups.sorted_keys(_groups_in(parts, by) - _groups_in(recent, by), groups.declared_levels(parts, by))
    if lost:
        warn(
            Note(
                "groups_not_in_period",
                "{count} {noun} left out, in which nobody was diagnosed during the period: {groups}. "
                "data=cohort.data averages over every patient.",
                count=f"{len(lost):,}",
                noun="group" if len(lost) == 1 else "groups",
                groups=group_listing(by, lost),
            )
        )
    _warn_if_few(_total_weight(recent), _total_weight(parts), "were diagnosed in the period", "Give more with data=.")
    return recent


def warn_of_unseen_start(estimate: Estimate) -> None:
    """Warn if the fitted patients all entered late, so that the model knows nothing of the first part of follow-up."""
    if estimate.unseen_until:
        warn(
            Note(
                "unseen_start",
                "Nobody was followed before time {entry}, so survival from time 0 is an extrapolation that the data "
                "cannot support. Use hazards, or net_survival with given= at or after that time.",
                entry=Personal(f"{estimate.unseen_until:.4g}"),
            )
        )


def warn_of_survivors(estimate: Estimate, parts: Parts[Patients]) -> None:
    """Warn if a measure that starts at diagnosis is averaged over late entrants."""
    if estimate.unseen_until:
        warn_of_unseen_start(estimate)
        return
    late = count_late(parts)
    if late:
        warn(
            Note(
                "late_entrants_averaged",
                "This averages over {rows} of late entrants. They are survivors, so it may flatter the newly "
                "diagnosed. Choose the patients with where= or data=; net_survival also allows for entry if given= is "
                "set, even to 0.",
                rows=Count(late, "row"),
            )
        )


def _sums_since_entry(
    estimate: Estimate, theta: Array, with_gradient: bool, x: Array, entry: Array, weights: Array, times: Array
) -> Array:
    """Return Σ weight·S(t)/S(entry) at each time, and perhaps below it the gradient in the excess hazard's θ."""

    def cumulative_hazard(at: Array) -> tuple[Array, Array]:
        logs = estimate.excess.cumulative(theta, x, np.log(np.where(at > 0, at, 1.0)))
        value = np.where(at > 0, logs.unlogged, 0.0)
        gradient = value * logs.gradient() if with_gradient else np.zeros((0, 1))
        return value, gradient

    at_entry, gradient_at_entry = cumulative_hazard(entry)
    sums = []
    for time in times:
        value, gradient = cumulative_hazard(np.array([time]))
        alive = weights * np.exp(at_entry - value)
        log_gradient = np.where(alive > 0, gradient_at_entry - gradient, 0.0)
        sums.append([alive.sum(), *np.einsum("pn,n->p", log_gradient, alive)])
    return np.array(sums).T


def survival_since_entry(uncertainty: Uncertainty, times: Array, patients: Patients, covariates: pd.DataFrame) -> Array:
    """Compute survival from `times[0]` to the other times, among those who had entered by then.

    Each patient is weighted by their chance of surviving from their own entry to `times[0]`.
    """
    estimate = uncertainty.estimate
    entry = np.maximum(patients.start, estimate.unseen_until)
    entered = np.flatnonzero(entry <= times[0])
    if not entered.size:
        raise DataError(
            Note(
                "nobody_entered",
                "In a group, nobody had entered by given={given:g}: the first did at {entry}. Condition on a later "
                "time.",
                given=float(times[0]),
                entry=Personal(f"{entry.min():.6g}"),
            )
        )
    weights = patients.frequency
    _warn_if_few(weights[entered].sum(), weights.sum(), f"had entered by {times[0]:g}", "Condition on a later time.")
    values = estimate.values(covariates)
    total = uncertainty.constant(np.zeros(len(times)))
    with np.errstate(all="ignore"), progress_bar("Summing over patients", len(entered)) as advance:
        for rows in batches(entered):
            x = estimate.hazard.columns.x(values, rows)
            sums = [
                _sums_since_entry(estimate, theta, uncertainty.has_gradient, x, entry[rows], weights[rows], times)
                for theta in uncertainty.excess_thetas
            ]
            total += uncertainty.widened(np.vstack(sums))
            advance(len(rows))
    return uncertainty.ratio(total[:, 1:], total[:, :1])
