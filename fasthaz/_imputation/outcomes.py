"""Compute the likelihood of each incomplete row's outcome, at any values of its covariates."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._imputation.hazard_model import HazardModel
from fasthaz._imputation.variables import Codes
from fasthaz._parts import Array, Mask, Positions

_NODES = 64  # Evenly spaced in time, and as many again evenly spaced in its logarithm.
_JUST_AFTER = 1e-6  # Relative. A node this far past a jump keeps the interpolation from smoothing it.
_IMPOSSIBLE = -1e6  # The log-likelihood of an outcome that the drawn hazard does not allow.


class _Points(NamedTuple):
    """Some rows, each with a time at which the excess hazard, or its integral, is needed."""

    rows: Positions
    times: Array
    cumulative: bool

    @classmethod
    def where(cls, chosen: Mask, times: Array, cumulative: bool) -> "_Points":
        rows = np.flatnonzero(chosen)
        rows = rows[np.argsort(times[rows], kind="stable")]  # Neighbours are then integrated alike, which is quicker.
        return cls(rows, times[rows], cumulative)


class Outcomes:
    """The follow-up of some rows, whose likelihood is wanted again and again.

    Every row has the term H_E(entry) − H_E(a), where a is the last time at which the patient is known to be alive. A
    death at an exact time adds log(h_P + h_E). A death that is known only to lie in (a, b] adds

        log(1 − exp(−h_P·(b − a) − H_E(b) + H_E(a)))
    """

    def __init__(self, patients: Patients, jumps: Sequence[float]) -> None:
        """`jumps` are the times just after which the hazard may be discontinuous."""
        self._jumps = np.array(jumps, float)
        last_alive, dead_by = patients.death_interval()
        is_rounded = patients.is_rounded
        self._entries = _Points.where(patients.start > 0, patients.start, cumulative=True)
        self._last_alive = _Points.where(last_alive > 0, last_alive, cumulative=True)
        self._exact_deaths = _Points.where((patients.event > 0) & ~is_rounded, patients.time, cumulative=False)
        self._rounded_deaths = _Points.where(is_rounded, dead_by, cumulative=True)
        self._points = (self._entries, self._last_alive, self._exact_deaths, self._rounded_deaths)
        rate = np.zeros(len(patients)) if patients.rate is None else patients.rate
        self._population_rates = rate[self._exact_deaths.rows]
        self._population_in_interval = (rate * (dead_by - last_alive))[self._rounded_deaths.rows]

    @cached_property
    def _grid(self) -> tuple[Array, list[tuple[Positions, Array]]]:
        """Return the nodes, and for each of the times the node before it and the fraction of the way to the next."""
        every_time = np.concatenate([points.times for points in self._points])
        ends = every_time.min(initial=1.0), every_time.max(initial=1.0) * 1.01
        around_jumps = np.outer(self._jumps, [1, 1 + _JUST_AFTER]).ravel()
        nodes = np.unique(np.concatenate([np.geomspace(*ends, _NODES), np.linspace(*ends, _NODES), around_jumps]))
        places = []
        for points in self._points:
            before = np.searchsorted(nodes, points.times, "right") - 1
            places.append((before, (points.times - nodes[before]) / np.diff(nodes)[before]))
        return nodes, places

    def _interpolated(self, model: HazardModel, pattern_of_row: Positions, x: Array) -> list[Array]:
        """Evaluate each pattern's curves at the nodes, and join them by straight lines."""
        nodes, places = self._grid
        patterns = np.repeat(np.arange(x.shape[1]), len(nodes))
        times = np.tile(nodes, x.shape[1])
        kinds = {points.cumulative for points in self._points if points.rows.size}
        curves = {cumulative: model.evaluate(x, patterns, times, cumulative) for cumulative in kinds}
        result = []
        for points, (before, fraction) in zip(self._points, places, strict=True):
            curve = curves[points.cumulative] if points.rows.size else np.empty(0)
            cells = pattern_of_row[points.rows] * len(nodes) + before
            result.append(curve[cells] + fraction * np.diff(curve)[cells])
        return result

    def log_likelihoods(self, model: HazardModel, codes: Codes) -> Array:
        """Return each row's log-likelihood if it has these codes, up to a term that does not depend on them."""
        pattern_of_row, x = model.patterns(codes)
        with np.errstate(all="ignore"):
            if 4 * _NODES * x.shape[1] < len(pattern_of_row):
                values = self._interpolated(model, pattern_of_row, x)
            else:
                values = [
                    model.evaluate(x, pattern_of_row[own.rows], own.times, own.cumulative) for own in self._points
                ]
            at_entry, at_last_alive, hazard_at_death, at_interval_end = values

            result = np.zeros(len(pattern_of_row))
            result[self._last_alive.rows] = -at_last_alive
            excess_in_interval = at_interval_end + result[self._rounded_deaths.rows]
            result[self._rounded_deaths.rows] += np.log(-np.expm1(-self._population_in_interval - excess_in_interval))
            result[self._exact_deaths.rows] += np.log(self._population_rates + hazard_at_death)
            result[self._entries.rows] += at_entry
        return np.where(np.isfinite(result), result, _IMPOSSIBLE)
