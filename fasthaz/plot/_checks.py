"""Plots that lay a model over estimates that need none."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fasthaz._cohort import groups, join
from fasthaz._cohort.cohort import Cohort, records_of, require_cohort, subset
from fasthaz._cohort.histories import require_constant
from fasthaz._errors import collecting_warnings, whole_number
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.clusters import seen_from
from fasthaz._measures.estimators.curves import kaplan_meier, pohar_perme
from fasthaz._measures.estimators.piecewise import piecewise_hazard
from fasthaz._measures.intervals import Times
from fasthaz._model.model import Model, fitted_of
from fasthaz._parts import Array
from fasthaz.plot import _style
from fasthaz.plot._coarse import at_risk_until, round_times, safe_times
from fasthaz.plot._model import hazard_label, survival_label
from fasthaz_kernels import lexis


def _fitted_cohort(model: Model, data: Cohort | None, by: groups.By) -> Cohort:
    """The patients whom the model can be applied to, so that both curves are of the same ones."""
    fitted = fitted_of(model)
    cohort = require_cohort(data or fitted.require_cohort("A check of the fit", "Give a Cohort as data=."))
    require_constant(records_of(cohort).parts.whole("A check of the fit"), groups.group_names(by), "this plot")
    return subset(cohort, fitted.members(data).whole("A check of the fit"))


def _hazard_of_those_at_risk(estimate: Estimate, cohort: Cohort, times: Array) -> Array:
    """What the piecewise estimate λ tends to if the model is right: their mean hazard, weighted by 1/(rate + λ)."""
    estimate = seen_from(estimate, None)
    patients, table = records_of(cohort).patients, records_of(cohort).options.life_table
    values, means = estimate.values(patients.frame), []
    entry, bare = patients.start, patients.bare()
    for time in times:
        rows = np.flatnonzero((entry < time) & (patients.time >= time))
        rows = rows[:: 1 + 2 * (len(rows) // 20_000)]  # Plenty for a line.
        x, those = estimate.hazard.columns.x(values, rows), bare.take(rows)
        hazards = estimate.excess.hazard(estimate.excess_theta, x, np.log([time])).unlogged
        rates = those.rate if table is None else lexis.integrate(*join.paths(table, those), time)[lexis.RATE]
        if those.unrated is not None:  # Without everyone's rate, the plain mean.
            rates = None
        mean = np.average(hazards, weights=those.weights) if rows.size else np.nan
        for _ in range(10):
            if rates is not None and mean > 0:
                mean = np.average(hazards, weights=those.frequency / (rates + mean))
        means.append(mean)
    return np.array(means)


def _merged_pieces(cohort: Cohort, pieces: pd.DataFrame, min_count: int) -> pd.DataFrame:
    """The estimate again, between round times near its breaks, and with enough deaths in each piece."""
    patients = records_of(cohort).patients
    grid = round_times(at_risk_until(patients, min_count))
    nearest = np.abs(np.subtract.outer(grid, np.array([pieces["start"].min(), *pieces["end"]]))).argmin(axis=0)
    breaks = safe_times(patients, grid[nearest], min_count, from_zero=False)
    return piecewise_hazard(cohort, breaks) if len(breaks) > 1 else pieces[:0]


def hazard_check(
    model: Model,
    *,
    by: groups.By = None,
    breaks: Times | None = None,
    data: Cohort | None = None,
    min_count: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean fitted excess hazard of those at risk, over the piecewise-constant estimate with its 95% limits.

    With `min_count`, pieces end at round times, and are merged until none has fewer deaths but some.
    """
    cohort, names = _fitted_cohort(model, data, by), groups.group_names(by)
    patients, pieces = records_of(cohort).patients, _style.curves_by(piecewise_hazard(cohort, breaks, by=names), names)
    ax, top = _style.axes(ax, _style.YEARS, hazard_label(model)), 0.0
    lefts = []
    for k, (piece, rows) in enumerate(zip(pieces.values(), groups.split(patients.frame, names).values(), strict=True)):
        look, group = _style.style(k), subset(cohort, patients.take(rows))
        if whole_number("min_count", min_count, 0) > 1:
            piece = _merged_pieces(group, piece, min_count)
        if piece.empty:
            continue
        times = _style.time_axis(piece["end"].max(), piece["start"].min())[1:]
        fitted = _hazard_of_those_at_risk(fitted_of(model).estimate, group, times)
        lefts.append(times[0] - (times[1] - times[0]) / 3)
        ax.hlines(piece["estimate"], piece["start"], piece["end"], color=look["color"], linewidth=1, alpha=0.6)
        ax.vlines(piece["time"], piece["lower"], piece["upper"], color=look["color"], linewidth=1, alpha=0.6)
        ax.plot(times, fitted, **look)
        top = np.nanmax([top, *piece["estimate"], *fitted[times > piece["time"].iloc[0]]])
    keys = [("Model", {}), ("Piecewise", {"marker": "|", "markersize": 9, "linewidth": 1, "alpha": 0.6})]
    _style.legend(ax, pieces, keys, ", ".join(names), above=True)
    ax.set(xlim=(min(lefts, default=0), None), ylim=(0, 1.2 * top or 1))
    return ax


def survival_check(
    model: Model, *, by: groups.By = None, data: Cohort | None = None, min_count: int = 0, ax: Axes | None = None
) -> Axes:
    """The model's net survival, over Pohar-Perme with its 95% band. For overall survival, over Kaplan-Meier.

    With `min_count`, the estimate is drawn through round times with that many at risk, and as many deaths between.
    """
    cohort, names = _fitted_cohort(model, data, by), groups.group_names(by)
    times = np.unique([*_style.time_axis(cohort.time.max()), *np.linspace(0, cohort.time.max(), 60)])
    relative = fitted_of(model).estimate.relative
    patients, coarse = records_of(cohort).patients, whole_number("min_count", min_count, 0) > 1
    times = round_times(at_risk_until(patients, min_count)) if coarse else times
    with collecting_warnings():  # A group's curve simply ends with its follow-up.
        free = _style.curves_by((pohar_perme if relative else kaplan_meier)(cohort, times, by=names), names)
    if coarse:
        free = {
            name: curve[np.isin(times, safe_times(patients.take(rows), times, min_count))]
            for (name, curve), rows in zip(free.items(), groups.split(patients.frame, names).values(), strict=True)
        }
    fitted = _style.curves_by(model.net_survival(times, by=names, data=data), names)
    ax = _style.axes(ax, _style.YEARS, survival_label(model))
    for k, name in enumerate(fitted):
        _style.band(ax, free[name], k)
        ax.plot(
            free[name]["time"], free[name]["estimate"], color=_style.style(k)["color"], linestyle=":", linewidth=1.2
        )
        ax.plot(times, fitted[name]["estimate"], **_style.style(k))
    keys = [("Model", {}), (f"{'Pohar-Perme' if relative else 'Kaplan-Meier'}", {"linestyle": ":"})]
    ax.set(
        xlim=(0, times[-1] or 1), ylim=(0, np.clip(np.nanmax([c["estimate"].max() for c in free.values()]), 1.02, 1.5))
    )
    _style.legend(ax, fitted, keys, ", ".join(names), above=True)
    return ax
