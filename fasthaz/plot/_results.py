"""Plots of explained variation and of simulation studies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fasthaz._errors import DataError, choose, whole_number
from fasthaz._measures.explained.result import ExplainedVariation, death_times
from fasthaz._model.any_model import AnyModel
from fasthaz._model.pooled_variation import PooledVariation
from fasthaz._parts import Array
from fasthaz._simulation.study import Study, baseline_hazards
from fasthaz.plot import _style
from fasthaz.plot._coarse import enough_deaths_between, round_times
from fasthaz.plot._groups import by_label, grouping_columns

Variation = ExplainedVariation | PooledVariation
Result = Variation | AnyModel
Results = Result | Sequence[Result] | Mapping[str, Result]
_MAX_POINTS = 600
_MAX_SINGLE_FITS = 200


def _by_name(results: Results) -> dict[str, Variation]:
    """Return the explained variation of each model, result or group, by the name that the legend gives it."""
    if isinstance(results, Mapping):
        named = by_label(results) if grouping_columns(results) else dict(results)
    elif isinstance(results, list | tuple):
        named = {f"Model {k + 1}": result for k, result in enumerate(results)}
    else:
        named = {"": results}
    found: dict[str, Variation] = {}
    for name, result in named.items():
        if grouping_columns(result):
            found |= {f"{name}, {group}": one for group, one in _by_name(result).items()}
        elif isinstance(result, Result):
            found[str(name)] = result.explained_variation() if isinstance(result, AnyModel) else result
        else:
            raise DataError(
                "Give models or their explained_variation(), by name, as in {'age': first, 'age and stage': second}."
            )
    return found


def _death_times(result: Variation) -> Array:
    return _death_times(result.results[0]) if isinstance(result, PooledVariation) else death_times(result)


def _coarse_times(deaths: Array, first: float, min_count: int) -> Array:
    times = round_times(deaths[-min(min_count, len(deaths))])
    return enough_deaths_between(times[times >= first], deaths, None, min_count)


def explained(results: Results, *, min_count: int = 0, ax: Axes | None = None) -> Axes:
    """Plot RE_w up to each time, with 95% confidence bands.

    Parameters
    ----------
    results : Model, ExplainedVariation, list or dict
        A model of any kind or its `explained_variation()`; or several, in a list or by name.
    min_count : int
        If above 1, each curve is drawn through round times with this many deaths between them.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> cohort = fh.simulate("PH", 1000, seed=1)
    >>> models = {formula: fh.fit(cohort, formula, structure="PH") for formula in ("agec", "agec + w")}
    >>> len(fh.plot.explained(models).lines)
    2
    """
    min_count = whole_number("min_count", min_count, 0)
    named = _by_name(results)
    styles = _style.group_styles(grouping_columns(results), named)
    ax = _style.axes(ax, _style.YEARS, "Explained variation up to each time (proportion)")
    for name, result in named.items():
        deaths = _death_times(result)
        # The curve starts after 1% of the deaths, since before that its band would set the scale.
        after_first_percent = np.searchsorted(deaths, deaths[(len(deaths) - 1) // 100], "right")
        first = deaths[min(after_first_percent, len(deaths) - 1)]
        if min_count > 1:
            times = _coarse_times(deaths, first, min_count)
        else:
            times = np.minimum(_style.time_axis(deaths[-1], first), deaths[-1])
        if times.size:
            curve = result.cumulative(times)
            _style.band(ax, curve, styles[name])
            ax.plot(curve["time"], curve["estimate"], **styles[name])
    ax.set(xlim=(0, None), ylim=(min(0, ax.get_ylim()[0]), 1))
    _style.legend(ax, styles, title=", ".join(grouping_columns(results)))
    return ax


def local_explained(results: Results, *, window: int = 20, min_count: int = 0, ax: Axes | None = None) -> Axes:
    """Plot smoothed local RE_w. A single model's unsmoothed values are shown as dots.

    Parameters
    ----------
    results, ax
        These are as for `explained`.
    window : int
        The number of neighbouring deaths in each local value.
    min_count : int
        If above 1, the line is drawn through round times, and there are no dots, which would mark times of death.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec", structure="PH")
    >>> fh.plot.local_explained(model).get_ylabel()
    'Explained variation near each time (proportion)'
    """
    min_count = whole_number("min_count", min_count, 0)
    named = _by_name(results)
    styles = _style.group_styles(grouping_columns(results), named)
    ax = _style.axes(ax, _style.YEARS, "Explained variation near each time (proportion)")
    for name, result in named.items():
        local = result.local(window)
        if min_count > 1:
            times = _coarse_times(_death_times(result), local["time"].iloc[0], min_count)
            ax.plot(times, np.interp(times, local["time"], local["smoothed"]), **styles[name])
            continue
        local = local.iloc[:: 1 + len(local) // _MAX_POINTS]
        if len(named) == 1:
            ax.plot(local["time"], local["estimate"], ".", color=styles[name]["color"], markersize=3, alpha=0.3)
        ax.plot(local["time"], local["smoothed"], **styles[name])
    ax.axhline(0, color=_style.GREY, linewidth=0.8)
    ax.set(xlim=(0, None), ylim=(None, 1))
    _style.legend(ax, styles, title=", ".join(grouping_columns(results)))
    return ax


def study(result: Study, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the baseline excess hazard that was fitted to each replicate of a study, over the true one.

    Parameters
    ----------
    result : Study
        The result of `simulation_study`.
    model : str, optional
        The name of the model to show, by default the last.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = fh.simulation_study("PH", 1000, replicates=3, workers=1, progress=False)
    >>> fh.plot.study(result).get_legend().get_texts()[0].get_text()
    'Mean of 3 PH fits'
    """
    if not isinstance(result, Study):
        raise DataError(f"Expected the result of simulation_study, not a {type(result).__name__}.")
    times, true_hazard, by_model = baseline_hazards(result)
    names = [name for name, hazards in by_model.items() if len(hazards)]
    name = names[-1] if model is None else choose("model", model, names)
    hazards = by_model[name]
    single: dict[str, Any] = {"color": _style.COLOURS[5], "linewidth": 0.8}
    truth: dict[str, Any] = {"color": _style.COLOURS[1], "linestyle": "--"}

    ax = _style.axes(ax, _style.YEARS, "Baseline excess hazard (deaths per person-year)")
    ax.plot(times, hazards[:_MAX_SINGLE_FITS].T, color=single["color"], linewidth=0.5, alpha=0.25)
    ax.plot(times, hazards.mean(axis=0), **_style.style(0))
    ax.plot(times, true_hazard, **truth)
    mean = {f"Mean of {len(hazards):,} {name} fits": _style.style(0)}
    _style.legend(ax, mean, [("Single fits", single), ("Truth", truth)])
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.4 * np.nanmax([true_hazard, np.median(hazards, axis=0)])))
    return ax
