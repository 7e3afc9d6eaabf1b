"""Averages under delayed entry. Late entrants are survivors, so they cannot stand for the newly diagnosed."""

from collections.abc import Sequence

import numpy as np

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, counted, listing, warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.intervals import Uncertainty
from fasthaz._parts import Array, Parts, batches


def count_late(parts: Parts[Patients]) -> int:
    return int(parts.total(lambda patients: 0 if patients.entry is None else np.count_nonzero(patients.entry)))


def _size(patients: Patients) -> float:
    return float(patients.frequency.sum())


def _warn_if_few(used: float, everyone: float, who: str, remedy: str) -> None:
    if used < min(500, everyone / 2):
        warn(
            f"This averages over only the {counted(used, 'patient')} who {who}. Their mix of covariates is a matter "
            f"of chance, which the limits leave out. {remedy}"
        )


def diagnosed_in_period(parts: Parts[Patients], cohort: Cohort | None, by: Sequence[str] = ()) -> Parts[Patients]:
    """In a period analysis, the patients who were diagnosed in the window, if there are any."""
    if cohort is None or records_of(cohort).options.period is None or not 0 < count_late(parts) < parts.total(len):
        return parts
    recent = parts.derive(lambda patients: patients.take(patients.start == 0))
    before, after = (
        set().union(*some.gather(lambda patients: set(groups.split(patients.frame, by)))) for some in (parts, recent)
    )
    if lost := groups.sorted_keys(before - after, groups.declared_levels(parts, by)):
        warn(
            f"{counted(len(lost), 'group')} left out, in which nobody was diagnosed during the period: "
            f"{listing([', '.join(map(str, key)) for key in lost])}. data=cohort.data averages over every patient."
        )
    _warn_if_few(recent.total(_size), parts.total(_size), "were diagnosed in the period", "Give more with data=.")
    return recent


def warn_of_unseen_start(estimate: Estimate) -> None:
    if estimate.unseen_until:
        warn(
            f"Nobody was followed before time {estimate.unseen_until:.4g}, so survival from time 0 is an extrapolation "
            "that the data cannot support. Use hazards, or net_survival with given= at or after that time."
        )


def warn_of_survivors(estimate: Estimate, parts: Parts[Patients]) -> None:
    if estimate.unseen_until:
        warn_of_unseen_start(estimate)
    elif late := count_late(parts):
        warn(
            f"This averages over {counted(late, 'row')} of late entrants. They are survivors, so it may flatter the "
            "newly diagnosed. Choose the patients with where= or data=; net_survival also allows for entry if given= "
            "is set, even to 0."
        )


def _sums(
    estimate: Estimate, theta: Array, slopes: bool, x: Array, entry: Array, weights: Array, times: Array
) -> Array:
    """Σ weight·S(t)/S(entry) at each time, and below it, if asked for, its gradient in the excess hazard's θ."""

    def cumulative(at: Array) -> tuple[Array, Array]:
        logs = estimate.excess.cumulative(theta[: estimate.excess.size], x, np.log(np.where(at > 0, at, 1.0)))
        value = np.where(at > 0, logs.unlogged, 0.0)
        return value, value * logs.gradient() if slopes else np.zeros((0, 1))

    (before, before_gradient), sums = cumulative(entry), []
    for value, gradient in map(cumulative, times[:, None]):
        alive = weights * np.exp(before - value)
        change = np.where(alive > 0, before_gradient - gradient, 0.0)
        sums.append([alive.sum(), *np.einsum("pn,n->p", change, alive)])
    return np.array(sums).T


def survival_since_entry(uncertainty: Uncertainty, patients: Patients, times: Array) -> Array:
    """Survival from `times[0]` to the others, of those who had entered by then. Each counts from their own entry."""
    estimate, thetas = uncertainty.estimate, uncertainty.thetas
    entry = np.maximum(patients.start, estimate.unseen_until)
    entered = np.flatnonzero(entry <= times[0])
    if not entered.size:
        raise DataError(
            f"In a group, nobody had entered by given={times[0]:g}: the first did at {entry.min():.6g}. "
            "Condition on a later time."
        )
    values, frequency = estimate.values(patients.frame), patients.frequency
    _warn_if_few(
        frequency[entered].sum(), frequency.sum(), f"had entered by {times[0]:g}", "Condition on a later time."
    )
    total = uncertainty.constant(np.zeros(len(times)))
    with np.errstate(all="ignore"):
        for rows in batches(entered):
            some = estimate.hazard.columns.x(values, rows), entry[rows], frequency[rows], times
            if thetas is None:
                total += estimate.padded(_sums(estimate, estimate.theta, True, *some))
            else:
                total += np.vstack([_sums(estimate, theta, False, *some) for theta in thetas])
    return uncertainty.ratio(total[:, 1:], total[:, :1])
