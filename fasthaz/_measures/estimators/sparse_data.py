"""Find the times at which a curve cannot be estimated, and warn where it rests on too few patients."""

import math
from dataclasses import replace

import numpy as np

from fasthaz._errors import warn
from fasthaz._measures.estimators.grouping import LONGEST_GAP, Stratum
from fasthaz._measures.estimators.requests import ROUND_OFF, Request
from fasthaz._measures.estimators.risk_table import RiskSet
from fasthaz._notes import Count, Note, Personal
from fasthaz._parts import Array, Mask

_FEW_PATIENTS = 10
_LARGE_STEP = 0.1
_START_LATER = "given= or a later entry="
_MERGE_BANDS = "Merge that age band with a neighbour by giving standard= your own groups"


def own_time(years: float) -> Personal:
    """Write a time of entry or exit, which may be that of a single patient."""
    return Personal(f"{years:.4g}")


def warn_of_gap(stratum: Stratum, years: float, resumes: float, option: str) -> None:
    """Warn that nobody is at risk for some `years`, which end at the time `resumes`. `option` starts a curve later."""
    warn(
        Note(
            "nobody_at_risk",
            "Nobody{group} is at risk for {years} years, so survival through that time cannot be estimated, and the "
            "estimates that need it are missing. Start at {resumes} or later with {option}, or make the cohort "
            "with a wider period= or with approach='hybrid', so that it includes newly diagnosed patients.",
            group=stratum.phrase,
            years=Personal(f"{years:.3g}"),
            resumes=Personal(f"{math.ceil(100 * (resumes - LONGEST_GAP / 2)) / 100:g}"),
            option=option,
        )
    )


def warn_of_end(stratum: Stratum, last_exit: float) -> None:
    """Warn that estimates are missing because follow-up has ended."""
    template = "Follow-up{group} ends at {time} years, so later estimates are missing."
    warn(Note("follow_up_ends", template, group=stratum.phrase, time=own_time(last_exit)))


def warn_of_extinction(stratum: Stratum, time: float, option: str) -> None:
    """Warn that everyone at risk dies at `time`, though others enter later. `option` starts a curve later."""
    warn(
        Note(
            "risk_set_dies_out",
            "Everyone at risk{group} dies at {time} years, before others enter. That alone would make survival 0, so "
            "later estimates are missing. Start later, with {option}.",
            group=stratum.phrase,
            time=own_time(time),
            option=option,
        )
    )


def from_first_entry(risk: RiskSet, request: Request, stratum: Stratum) -> Request:
    """Start the curve when the first patient enters, with a warning if that is not at diagnosis."""
    first_entry = float(risk.grid[risk.occupied.argmax() - 1])
    if first_entry <= LONGEST_GAP:
        return request
    warn(
        Note(
            "from_first_entry",
            "Nobody{group} is at risk for {years} years, so the estimate is of survival among those who have lived "
            "that long, and is missing at earlier times. Choose the start with given=.",
            group=stratum.phrase,
            years=own_time(first_entry),
        )
    )
    return replace(request, start=first_entry)


def _after_an_interruption(risk: RiskSet, request: Request, stratum: Stratum) -> Mask:
    """Mark the times by which the risk set has been empty, or has died out before others entered, and warn of them."""
    places = risk.places(request.times)
    interrupted = np.zeros(len(places), bool)
    first = int(risk.places(np.array([request.start]))[0]) + 1
    last = int(places.max())
    empty = first + np.flatnonzero(~risk.occupied[first : last + 1])
    if empty.size:
        years_empty = risk.gaps(request.start)[places]
        interrupted = years_empty > LONGEST_GAP
        if interrupted.any():
            # The last gap may go on past the last of the times.
            resumes = risk.grid[empty[-1] + int(risk.occupied[empty[-1] :].argmax()) - 1]
            warn_of_gap(stratum, years_empty.max(), resumes, "given=")
    dies_out = first + np.flatnonzero(risk.all_die[:-1][first : last + 1])
    if dies_out.size:
        warn_of_extinction(stratum, risk.grid[dies_out[0]], _START_LATER)
        interrupted |= places >= dies_out[0]
    return interrupted


def _after_follow_up(risk: RiskSet, request: Request, stratum: Stratum) -> Mask:
    """Mark the times after the last exit, unless survival has reached 0, and warn of them.

    An age band is not known then even if its last patient died, as that one patient would decide the band's share.
    """
    has_reached_zero = risk.all_die[-1] and risk.grid[-1] > request.start and stratum.share == 1
    too_late = risk.ends_before(request.times) & (not has_reached_zero)
    if too_late.any():
        warn_of_end(stratum, risk.grid[-1])
    return too_late


def warn_of_large_step(
    grid: Array, people_at_risk: Array, people_dying: Array, curve: Array, stratum: Stratum, later_start: str
) -> None:
    """Warn of a step in the curve that a few patients of a larger group decide.

    The curve may end before the grid does. `later_start` says how to start it later.
    """
    if people_at_risk.max() < 2 * _FEW_PATIENTS:  # In a small group every step is large.
        return
    places = np.flatnonzero(people_at_risk[: len(curve)] < 2 * _FEW_PATIENTS)
    places = places[people_dying[places] > 0]
    steps = stratum.share * np.abs(curve[places] - curve[places - 1])
    if not (steps > _LARGE_STEP / 2).any():
        return
    at_risk = people_at_risk[places]
    most_at_risk_later = np.maximum.accumulate(people_at_risk[::-1])[::-1][places]
    # Before most have entered, a smaller step matters: all of the later curve is multiplied by it.
    is_early = 3 * at_risk <= most_at_risk_later
    is_large = np.where(is_early, steps > _LARGE_STEP / 2, (steps > _LARGE_STEP) & (at_risk < _FEW_PATIENTS))
    if not is_large.any():
        return
    k = int(np.argmax(steps * is_large))
    remedy = f"Start later, with {later_start}, or widen period=" if is_early[k] else "Ask for earlier times"
    warn(
        Note(
            "large_step",
            "The estimate{group} moves by {step} at {time} years, a step that rests on only {deaths} among {at_risk} "
            "at risk. Later estimates carry it, and their limits may be too narrow. {remedy}.",
            group=stratum.phrase,
            step=Personal(f"{steps[k]:.2f}"),
            time=own_time(grid[places[k]]),
            deaths=Count(people_dying[places[k]], "death"),
            at_risk=Count(at_risk[k], "patient"),
            remedy=remedy,
        )
    )


def warn_of_small_band(stratum: Stratum, size: float, times: Array, at_risk: Array, survival: Array) -> None:
    """Warn of an age band with `size` patients if a few of them decide much of the standardised estimate."""
    if stratum.share == 1:
        return
    if size < _FEW_PATIENTS:
        template = "The estimate{group} rests on only {patients}, too few for the limits to hold. {remedy}."
        patients = Count(size, "patient")
        warn(Note("small_age_band", template, group=stratum.phrase, patients=patients, remedy=_MERGE_BANDS))
        return
    one_death_matters = stratum.share * survival > at_risk * _LARGE_STEP / 2
    is_fragile = (times > 0) & (at_risk > 0) & (at_risk < _FEW_PATIENTS) & one_death_matters
    if is_fragile.any():
        k = int(np.argmin(np.where(is_fragile, times, np.inf)))
        warn(
            Note(
                "few_at_risk_in_age_band",
                "The estimate{group} rests on only {at_risk} at risk at {time:.4g} years, too few for the limits to "
                "hold. {remedy}, or ask for earlier times.",
                group=stratum.phrase,
                at_risk=Count(at_risk[k], "patient"),
                time=float(times[k]),
                remedy=_MERGE_BANDS,
            )
        )


def estimable_times(risk: RiskSet, request: Request, stratum: Stratum, survival: Array) -> Mask:
    """Mark the requested times at which there is an estimate, and warn of everything that makes one doubtful.

    `survival` is the stratum's curve at each time of the grid.
    """
    times = request.times
    is_estimable = ~(_after_follow_up(risk, request, stratum) | _after_an_interruption(risk, request, stratum))
    is_estimable &= times * (1 + ROUND_OFF) >= request.start
    places = risk.places(times)
    curve = survival[: places[is_estimable].max(initial=0) + 1]
    warn_of_large_step(risk.grid, risk.people_at_risk, risk.people_dying, curve, stratum, _START_LATER)
    estimates = np.where(is_estimable, survival[places], np.nan)
    warn_of_small_band(stratum, risk.size, times, risk.at_risk_at(times), estimates)
    return is_estimable
