"""Plots that lay a model over estimates that need none."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fasthaz._cohort import groups, join
from fasthaz._cohort.cohort import Cohort, records_of, require_cohort, subset
from fasthaz._cohort.histories import require_constant
from fasthaz._errors import collecting_warnings, whole_number
from fasthaz._files.columns import name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.clusters import seen_from
from fasthaz._measures.estimators.curves import kaplan_meier, pohar_perme
from fasthaz._measures.estimators.piecewise import piecewise_hazard
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.intervals import Times
from fasthaz._measures.pooling import by_rubins_rules, on_scale
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.averaged import Averaged
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._parts import Array, weighted_sum
from fasthaz.plot import _style
from fasthaz.plot._coarse import at_risk_until, round_times, safe_times
from fasthaz.plot._groups import grouping_columns, members_with_data, named_in_code_order
from fasthaz.plot._model import hazard_label, survival_label
from fasthaz_kernels import lexis
from fasthaz_kernels.threads import for_each

_ROWS_FOR_A_LINE = 20_000


def _checked_cohort(fitted: Fitted, data: Cohort | None, by: list[str]) -> Cohort:
    """Return the patients to whom the model can be applied, so that both curves are of the same ones."""
    cohort = require_cohort(data or fitted.require_cohort("A check of the fit", "Give a Cohort as data=."))
    require_constant(records_of(cohort).parts.whole("A check of the fit"), by, "this plot")
    return subset(cohort, fitted.members(data).whole("A check of the fit"))


def _other_columns(model: AnyModel, by: groups.By) -> list[str]:
    """Return the columns of `by` that do not already form the groups of the fits."""
    own = set(map(name_key, grouping_columns(model)))
    return [name for name in groups.group_names(by) if name_key(name) not in own]


def _hazard_of_those_at_risk(estimate: Estimate, cohort: Cohort, times: Array) -> Array:
    """Return what the piecewise estimate λ tends to if the model is right.

    That is the mean hazard of those at risk, each weighted by 1/(population rate + λ).
    """
    estimate = seen_from(estimate, None)
    patients = records_of(cohort).patients
    table = records_of(cohort).options.life_table
    values = estimate.values(patients.frame)
    follow_up = patients.bare()
    entry = patients.start
    means = np.empty(len(times))

    def fill(k: int) -> None:
        time = times[k]
        rows = np.flatnonzero((entry < time) & (patients.time >= time))
        rows = rows[:: 1 + 2 * (len(rows) // _ROWS_FOR_A_LINE)]
        at_risk = follow_up.take(rows)
        x = estimate.hazard.columns.x(values, rows)
        hazards = estimate.excess.hazard(estimate.excess_theta, x, np.log([time])).unlogged
        rates = at_risk.rate if table is None else lexis.integrate(*join.paths(table, at_risk), time)[lexis.RATE]
        mean = np.average(hazards, weights=at_risk.weights) if rows.size else np.nan
        if rates is not None and at_risk.unrated is None:  # Without everyone's rate, the plain mean must serve.
            frequency = at_risk.frequency
            for _ in range(10):
                if mean > 0:
                    weights = frequency / (rates + mean)
                    mean = weighted_sum(hazards, weights) / weights.sum()
        means[k] = mean

    for_each(fill, range(len(times)))
    return means


def _fitted_hazard(model: AnyModel, cohort: Cohort, times: Array) -> Array:
    if isinstance(model, ImputedModel):
        return _fitted_hazard(model.models[0], cohort, times)
    weights = model.weights if isinstance(model, Averaged) else [1.0]
    hazards = [_hazard_of_those_at_risk(fitted.estimate, cohort, times) for fitted in fits_of(model)]
    return np.asarray(np.average(hazards, axis=0, weights=weights))


def _merged_pieces(cohort: Cohort, pieces: pd.DataFrame, min_count: int) -> pd.DataFrame:
    """Estimate the hazard again, between round times near its breaks, and with enough deaths in each piece."""
    patients = records_of(cohort).patients
    grid = round_times(at_risk_until(patients, min_count))
    old_breaks = np.array([pieces["start"].min(), *pieces["end"]])
    nearest = np.abs(np.subtract.outer(grid, old_breaks)).argmin(axis=0)
    breaks = safe_times(patients, grid[nearest], min_count, from_zero=False)
    return piecewise_hazard(cohort, breaks) if len(breaks) > 1 else pieces[:0]


def hazard_check(
    model: AnyModel,
    *,
    by: groups.By = None,
    breaks: Times | None = None,
    data: Cohort | None = None,
    min_count: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean fitted excess hazard of those at risk, over the piecewise-constant estimate and its 95% intervals.

    Parameters
    ----------
    model : Model
        A model of any kind. Of an imputed model, the first imputation is drawn.
    by : str or list of str, optional
        Columns whose groups each get a curve.
    breaks : list of float, optional
        The ends of the pieces, as in `piecewise_hazard`.
    data : Cohort, optional
        The patients, if not those who were fitted.
    min_count : int
        If above 1, pieces end at round times, and are merged until each has no deaths or at least this many.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> len(fh.plot.hazard_check(model, by="sex").lines)
    2
    """
    names = _other_columns(model, by)
    min_count = whole_number("min_count", min_count, 0)
    by_key = {}
    for group, (member, own_data) in members_with_data(model, data).items():
        cohort = _checked_cohort(fits_of(member)[0], own_data, names)
        patients = records_of(cohort).patients
        estimates = _style.split_by(piecewise_hazard(cohort, breaks, by=names), names)
        for (key, pieces), rows in zip(estimates.items(), groups.split(patients.frame, names).values(), strict=True):
            subgroup = subset(cohort, patients.take(rows))
            shown = _merged_pieces(subgroup, pieces, min_count) if min_count > 1 else pieces
            by_key[group, *key] = (member, subgroup, shown)

    curves = named_in_code_order(model, names, by_key)
    columns = [*grouping_columns(model), *names]
    styles = _style.group_styles(columns, curves)
    ax = _style.axes(ax, _style.YEARS, hazard_label(model))
    highest = 0.0
    starts = []
    for label, (member, subgroup, pieces) in curves.items():
        if pieces.empty:
            continue
        times = _style.time_axis(pieces["end"].max(), pieces["start"].min())[1:]
        fitted = _fitted_hazard(member, subgroup, times)
        faint = {"color": styles[label]["color"], "linewidth": 1, "alpha": 0.6}
        ax.hlines(pieces["estimate"], pieces["start"], pieces["end"], **faint)
        ax.vlines(pieces["time"], pieces["lower"], pieces["upper"], **faint)
        ax.plot(times, fitted, **styles[label])
        starts.append(pieces["start"].min())
        # The fitted hazard may be infinite at 0, so its start does not set the scale.
        highest = np.nanmax([highest, *pieces["estimate"], *fitted[times > pieces["time"].iloc[0]]])
    piecewise_key = {"marker": "|", "markersize": 9, "linewidth": 1, "alpha": 0.6}
    _style.legend(ax, styles, [("Model", {}), ("Piecewise", piecewise_key)], ", ".join(columns), above=True)
    ax.set(xlim=(min(starts, default=0), None), ylim=(0, 1.2 * highest or 1))
    return ax


def _without_a_model(model: AnyModel, data: Cohort | None, by: list[str], times: Array) -> pd.DataFrame:
    """Return the Pohar-Perme or Kaplan-Meier estimate, pooled over any imputations."""
    is_relative = fits_of(model)[0].estimate.relative
    members = model.models if isinstance(model, ImputedModel) and data is None else [model]
    estimator, scale = (pohar_perme, "log") if is_relative else (kaplan_meier, "survival")
    with collecting_warnings():  # A group's curve simply ends with its follow-up.
        cohorts = (_checked_cohort(fits_of(member)[0], data, by) for member in members)
        tables = [on_scale(estimator(cohort, times, by=by), scale, 0.95) for cohort in cohorts]
    return tables[0] if len(tables) == 1 else by_rubins_rules(tables)


def _survival_curves(
    model: AnyModel, data: Cohort | None, by: list[str], min_count: int
) -> dict[tuple[str, ...], tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each group's survival without a model and with this one, by its label."""
    cohort = _checked_cohort(fits_of(model)[0], data, by)
    patients = records_of(cohort).patients
    if min_count > 1:
        times = round_times(at_risk_until(patients, min_count))
    else:
        times = np.unique([*_style.time_axis(cohort.time.max()), *np.linspace(0, cohort.time.max(), 60)])
    observed = _style.split_by(_without_a_model(model, data, by, times), by)
    if min_count > 1:
        for label, rows in zip(list(observed), groups.split(patients.frame, by).values(), strict=True):
            observed[label] = observed[label][np.isin(times, safe_times(patients.take(rows), times, min_count))]
    fitted = _style.split_by(model.net_survival(times, by=by, data=data), by)
    return {label: (observed[label], curve) for label, curve in fitted.items()}


def survival_check(
    model: AnyModel, *, by: groups.By = None, data: Cohort | None = None, min_count: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot the model's net survival over the Pohar-Perme estimate and its 95% confidence band.

    A model of overall survival is laid over the Kaplan-Meier estimate.

    Parameters
    ----------
    model : Model
        A model of any kind. Of an imputed model, both curves are pooled.
    by : str or list of str, optional
        Columns whose groups each get a pair of curves.
    data : Cohort, optional
        The patients, if not those who were fitted.
    min_count : int
        If above 1, the estimate is drawn through round times with this many at risk, and as many deaths between them.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> len(fh.plot.survival_check(model, by="sex").lines)
    4
    """
    names = _other_columns(model, by)
    min_count = whole_number("min_count", min_count, 0)
    by_key = {}
    for group, (member, own_data) in members_with_data(model, data).items():
        for key, pair in _survival_curves(member, own_data, names, min_count).items():
            by_key[group, *key] = pair

    curves = named_in_code_order(model, names, by_key)
    columns = [*grouping_columns(model), *names]
    styles = _style.group_styles(columns, curves)
    ax = _style.axes(ax, _style.YEARS, survival_label(model))
    for label, (observed, fitted) in curves.items():
        _style.band(ax, observed, styles[label])
        ax.plot(observed["time"], observed["estimate"], color=styles[label]["color"], linestyle=":", linewidth=1.2)
        ax.plot(fitted["time"], fitted["estimate"], **styles[label])
    last_time = max(fitted["time"].max() for _, fitted in curves.values())
    highest = np.nanmax([observed["estimate"].max() for observed, _ in curves.values()])
    ax.set(xlim=(0, last_time or 1), ylim=(0, np.clip(highest, 1.02, 1.5)))
    estimator = "Pohar-Perme" if fits_of(model)[0].estimate.relative else "Kaplan-Meier"
    _style.legend(ax, styles, [("Model", {}), (estimator, {"linestyle": ":"})], ", ".join(columns), above=True)
    return ax
