"""How far the usual variance of RE_w, from each death's own term, falls short of the whole.

A patient also moves RE_w by standing in other deaths' risk sets, and by moving the fitted weights. The sum of the
squares of the three influences is the infinitesimal jackknife.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fasthaz._cohort.timeline import Timeline
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.ordering import distinct_values

_MOST_PATIENTS = 20_000  # An even sample of this size gives the ratio to about 1%.
_SPANS = 12  # Of time, in each of which the order of patients is taken as fixed. The estimate never is.


@dataclass(frozen=True)
class Ranking:
    """Entries in the plural are of the timeline's deaths. The functions take positions of patients."""

    net_ranks: Array
    shares: Array | None
    scores: Callable[[Positions], Callable[[float], np.ndarray]]
    # Each patient's influence on θ; and the gradient in θ of their share, were they to die at their exit.
    fit: Callable[[Positions], tuple[Array, Array]] | None = None
    is_first: Mask | None = None  # Where patients have several rows, the first of each.


def _mean_signs(scores: Array, deaths: Positions, weights: Array) -> Array:
    """For each patient, the weighted mean over `deaths` of the sign of that death's score less the patient's own."""
    levels, codes = distinct_values(np.asarray(scores, float))
    on = np.bincount(codes[deaths], weights, len(levels))
    return np.asarray((1 - (2 * np.cumsum(on) - on) / on.sum())[codes] if on.any() else np.zeros(len(scores)))


def _sample(timeline: Timeline, is_first: Mask | None) -> tuple[Positions, Positions, Array, float]:
    """The rows of an even sample of patients, and whose each is; their frequencies; and how many each stands for."""
    order = timeline.exit_order
    lasts = order if is_first is None else order[np.roll(is_first, -1)[order]]
    rows = chosen = lasts[:: -(-len(lasts) // _MOST_PATIENTS)]
    owner = np.arange(len(rows))
    if is_first is not None:
        patient = np.cumsum(is_first)
        rows = np.flatnonzero(np.isin(patient, patient[chosen]))
        chosen, owner = np.sort(chosen), np.cumsum(is_first[rows]) - 1
    if timeline.weights is None:
        return rows, owner, np.ones(len(chosen)), len(lasts) / len(chosen)
    frequency = timeline.weights[chosen]
    return rows, owner, frequency, timeline.weights[lasts].sum() / frequency.sum()


def error_ratios(timeline: Timeline, ranking: Ranking, plain: Array, rivals: Array) -> tuple[Array, Array]:
    """Some times, and the whole standard error of RE_w up to each over the usual one.

    Each death's A and B are its share times `plain`, times its net rank and its number of `rivals`.
    """
    rows, owner, frequency, scale = _sample(timeline, ranking.is_first)
    weight = plain if ranking.shares is None else plain * ranking.shares
    mass, times = timeline.frequencies * weight, timeline.times[timeline.firsts]
    # Sums of B's weight, of A and of B, before each time of death.
    before, top, bottom = (
        np.append(0.0, np.cumsum(np.add.reduceat(mass * factor, timeline.firsts)))
        for factor in (1.0, ranking.net_ranks, rivals)
    )
    place = np.full(len(timeline.exits), -1)
    place[timeline.rows] = np.arange(len(timeline.rows))
    death = place[rows]
    died, last = death >= 0, np.searchsorted(times, timeline.exits[rows], "right")
    entry = np.zeros(len(rows)) if timeline.entries is None else timeline.entries[rows]
    first = np.searchsorted(times, entry, "right") * (entry > 0)

    scores_at, fit = ranking.scores(rows), ranking.fit and ranking.fit(rows)
    own, others, ends, ratios = np.zeros((2, len(rows))), np.zeros((2, len(rows))), [], []
    deaths = np.cumsum(timeline.tied)
    for start, end in pairwise(
        np.unique([0, *np.searchsorted(deaths, np.linspace(0, deaths[-1], _SPANS + 1)[1:]) + 1])
    ):
        those = np.flatnonzero(died & (last > start) & (last <= end))
        terms = np.array([ranking.net_ranks[death[those]], rivals[death[those]]])
        own[:, those] = weight[death[those]] * terms
        middle = times[np.searchsorted(deaths, (deaths[end - 1] + deaths[start] - timeline.tied[start]) / 2)]
        entered, left, outlived = (before[np.clip(at, start, end)] for at in (first, last, last - died))
        others[0] += (left - entered) * _mean_signs(scores_at(middle), those, mass[death[those]])
        others[1] += outlived - entered
        if fit:
            slopes = (terms * timeline.frequencies[death[those]] * plain[death[those]]) @ fit[1][:, those].T
            others += slopes @ fit[0] * scale
        contrast = np.array([1.0, -top[end] / bottom[end] if bottom[end] else 0.0])
        influences = (np.bincount(owner, contrast @ part) for part in (own, own + others))
        usual, whole = (np.average((x - np.average(x, weights=frequency)) ** 2, weights=frequency) for x in influences)
        ends.append(times[end - 1])
        ratios.append(np.sqrt(whole / usual) if usual > 1e-20 * own[1].max() ** 2 > 0 else 1.0)
    return np.array(ends), np.array(ratios)
