"""Find each patient's influence on RE_w. The sum of the squared influences is the infinitesimal jackknife.

The usual variance counts only each death's own term. A patient also moves RE_w by standing in other deaths' risk
sets, and by moving the fitted weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.timeline import Timeline
from fasthaz._measures.explained.ranking import Ranking
from fasthaz._parts import Array, Positions, weighted_sum
from fasthaz_kernels.ordering import distinct_values

_MOST_PATIENTS = 20_000  # A systematic sample of this size gives a standard error to about 1%.
_SPANS = 12  # Of time, in each of which the order of patients is taken as fixed. The estimate never takes it so.


class _Sample(NamedTuple):
    """Patients who are evenly spread in order of exit. The arrays of patients keep the order of the cohort."""

    rows: Positions
    patient_of_row: Positions
    exits: Array
    frequency: Array
    inflation: float  # How many patients each stands for.


class Influences(NamedTuple):
    """The influence of a sample of patients on ΣA and ΣB, up to the end of each span of time."""

    own: Array  # From the patient's own death. The shape is (spans, 2, patients).
    total: Array  # With the influence on the other deaths added.
    sums: Array  # ΣA and ΣB themselves, of shape (spans, 2).
    weights: Array  # The number of patients that each stands for.
    exits: Array


class Jackknife(NamedTuple):
    """What the confidence limits of RE_w, and of a difference between two, are made from."""

    times: Array
    error_ratios: Array  # The whole standard error of RE_w up to each time, over the usual one.
    influence: Array  # Of each sampled patient on RE_w, centred and scaled so that the squares add up to its variance.
    exits: Array  # Of those patients. They show whether two results are of the same patients.


def span_ends(timeline: Timeline) -> Array:
    """Return the times that divide the deaths into spans of about equal weight."""
    deaths_by = np.cumsum(timeline.frequencies)
    last_deaths = np.searchsorted(deaths_by, np.linspace(0, deaths_by[-1], _SPANS + 1)[1:])
    return np.unique(timeline.times[last_deaths])


def _sample(ranking: Ranking, parts: int) -> _Sample:
    """Sample the patients of one ranking, out of `parts` that make up the estimate."""
    timeline, is_first = ranking.timeline, ranking.is_first
    last_rows = timeline.exit_order
    if is_first is not None:
        last_rows = last_rows[np.roll(is_first, -1)[last_rows]]
    step = -(-len(last_rows) * parts // _MOST_PATIENTS)
    chosen = np.sort(last_rows[::step])
    if is_first is None:
        rows, patient_of_row = chosen, np.arange(len(chosen))
    else:
        patient = np.cumsum(is_first)
        rows = np.flatnonzero(np.isin(patient, patient[chosen]))
        patient_of_row = np.cumsum(is_first[rows]) - 1
    if timeline.weights is None:
        frequency, everyone = np.ones(len(chosen)), float(len(last_rows))
    else:
        frequency, everyone = timeline.weights[chosen], timeline.weights[last_rows].sum()
    return _Sample(rows, patient_of_row, timeline.exits[chosen], frequency, everyone / frequency.sum())


def _mean_signs(scores: Array, deaths: Positions, weights: Array) -> Array:
    """Return, for each row, the weighted mean over `deaths` of the sign of that death's score less the row's own."""
    levels, codes = distinct_values(np.asarray(scores, float))
    at_level = np.bincount(codes[deaths], weights, len(levels))
    if not at_level.any():
        return np.zeros(len(scores))
    return np.asarray((1 - (2 * np.cumsum(at_level) - at_level) / at_level.sum())[codes])


def _deaths_of(rows: Positions, timeline: Timeline) -> Positions:
    """Return the position of each row among the timeline's deaths, or −1 if it is not one of them."""
    is_sampled = np.zeros(len(timeline.exits), bool)
    is_sampled[rows] = True
    deaths = np.flatnonzero(is_sampled[timeline.rows])
    result = np.full(len(rows), -1)
    result[np.searchsorted(rows, timeline.rows[deaths])] = deaths
    return result


def influences(ranking: Ranking, ends: Array, parts: int = 1) -> Influences:
    """Find the influences on one ranking, out of `parts` that make up the estimate, up to each time in `ends`."""
    timeline = ranking.timeline
    sample = _sample(ranking, parts)
    rows = sample.rows
    death = _deaths_of(rows, timeline)
    mass = ranking.weights if timeline.weights is None else ranking.weights * timeline.frequencies
    mass_before = np.zeros(len(mass) + 1)
    np.cumsum(mass, out=mass_before[1:])

    # A row is at risk for the deaths from `entered` up to `left`, and outlives those up to `outlived`.
    entered = np.zeros(len(rows), np.int64)
    if timeline.entries is not None:
        entered = np.searchsorted(timeline.times, timeline.entries[rows], "right") * (timeline.entries[rows] > 0)
    exit_times, which_exit = distinct_values(timeline.exits[rows])  # A search in order stays in the cache.
    left = np.searchsorted(timeline.times, exit_times, "right")[which_exit]
    outlived = np.where(death >= 0, np.searchsorted(timeline.times, exit_times, "left")[which_exit], left)
    mass_at = mass_before[np.array([entered, left, outlived])]

    scores_at = ranking.scores(rows)
    fit = None if ranking.fit_influence is None else ranking.fit_influence(rows)
    own, on_others = np.zeros((2, len(ends), 2, len(rows)))
    sums = np.zeros((len(ends), 2))
    stops = np.searchsorted(timeline.times, ends, "right")
    for span, (start, stop) in enumerate(zip([0, *stops[:-1]], stops, strict=True)):
        if start == stop:
            continue
        within = slice(start, stop)
        sums[span] = [weighted_sum(terms[within], mass[within]) for terms in (ranking.net_ranks, ranking.survivors)]
        dying = np.flatnonzero((death >= start) & (death < stop))
        their = death[dying]
        terms = np.array([ranking.net_ranks[their], ranking.survivors[their]])
        own[span][:, dying] = ranking.weights[their] * terms

        deaths_by = np.cumsum(timeline.frequencies[within])
        median_time = timeline.times[start + np.searchsorted(deaths_by, deaths_by[-1] / 2)]
        at_entry, at_exit, at_last_outlived = np.clip(mass_at, mass_before[start], mass_before[stop])
        on_others[span, 0] = (at_exit - at_entry) * _mean_signs(scores_at(median_time), dying, mass[their])
        on_others[span, 1] = at_last_outlived - at_entry
        if fit is not None:
            by_share = terms * timeline.frequencies[their] * ranking.censoring_weights[their] / 2
            on_others[span] += (by_share @ fit.share_gradient[:, dying].T * sample.inflation) @ fit.on_theta

    if ranking.is_first is not None:
        first_rows = np.flatnonzero(np.diff(sample.patient_of_row, prepend=-1))
        own = np.add.reduceat(own, first_rows, axis=2)
        on_others = np.add.reduceat(on_others, first_rows, axis=2)
    on_others += own
    for span in range(1, len(ends)):
        own[span] += own[span - 1]
        on_others[span] += on_others[span - 1]
    return Influences(own, on_others, np.cumsum(sums, axis=0), sample.frequency * sample.inflation, sample.exits)


def jackknife(parts: Sequence[Influences], ends: Array) -> Jackknife:
    """Pool the influences on the rankings that make up an estimate, and turn them into influences on its ratio."""
    weights = np.concatenate([part.weights for part in parts])
    sums = np.sum([part.sums for part in parts], axis=0)

    def on_ratio(of_parts: Sequence[Array], span: int) -> Array:
        """Return the centred influence on ΣA − RE_w·ΣB, times the root of each patient's weight."""
        a, b = sums[span]
        estimate = a / b if b else 0.0
        values = np.concatenate([values[span, 0] - estimate * values[span, 1] for values in of_parts])
        return np.asarray((values - weighted_sum(values, weights) / weights.sum()) * np.sqrt(weights))

    ratios = np.ones(len(ends))
    for span in range(len(ends)):
        own = on_ratio([part.own for part in parts], span)
        total = on_ratio([part.total for part in parts], span)
        usual_variance = weighted_sum(own, own)
        round_off = 1e-20 * max(part.own[span, 1].max() for part in parts) ** 2 * weights.sum()
        if usual_variance > round_off > 0:
            ratios[span] = np.sqrt(weighted_sum(total, total) / usual_variance)
    return Jackknife(ends, ratios, total / sums[-1, 1], np.concatenate([part.exits for part in parts]))
