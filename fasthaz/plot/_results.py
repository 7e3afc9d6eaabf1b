"""Plots of explained variation and of simulation studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fasthaz._errors import DataError, choose, whole_number
from fasthaz._measures.explained.result import ExplainedVariation, death_times
from fasthaz._model.model import Model
from fasthaz._parts import Array
from fasthaz._simulation.study import Study, baseline_hazards
from fasthaz.plot import _style
from fasthaz.plot._coarse import enough_deaths_between, round_times

Result = ExplainedVariation | Model
Results = Result | Sequence[Result] | Mapping[str, Result]


def _named(results: Results) -> dict[str, ExplainedVariation]:
    if isinstance(results, ExplainedVariation | Model):
        results = {"": results}
    elif isinstance(results, list | tuple):
        results = {f"Model {k + 1}": result for k, result in enumerate(results)}
    if not isinstance(results, Mapping) or not all(isinstance(r, ExplainedVariation | Model) for r in results.values()):
        raise DataError(
            "Give models or their explained_variation(), by name, as in {'age': first, 'age and stage': second}."
        )
    return {str(name): r.explained_variation() if isinstance(r, Model) else r for name, r in results.items()}


def _coarse_times(deaths: Array, first: float, min_count: int) -> Array:
    times = round_times(deaths[-min(min_count, len(deaths))])
    return enough_deaths_between(times[times >= first], deaths, None, min_count)


def explained(results: Results, *, min_count: int = 0, ax: Axes | None = None) -> Axes:
    """RE_w(t) with 95% bands, for one model or result, or for a mapping of names to them.

    With `min_count`, it is drawn through round times with that many deaths between them.
    """
    named, ax = _named(results), _style.axes(ax, _style.YEARS, "Explained variation up to each time (proportion)")
    for k, result in enumerate(named.values()):
        # From 1% of the deaths on: before that the band would set the scale.
        deaths = death_times(result)
        first = deaths[min(np.searchsorted(deaths, deaths[(len(deaths) - 1) // 100], "right"), len(deaths) - 1)]
        times = np.minimum(_style.time_axis(deaths[-1], first), deaths[-1])
        if whole_number("min_count", min_count, 0) > 1:
            times = _coarse_times(deaths, first, min_count)
        if not times.size:
            continue
        curve = result.cumulative(times)
        _style.band(ax, curve, k)
        ax.plot(curve["time"], curve["estimate"], **_style.style(k))
    ax.set(xlim=(0, None), ylim=(min(0, ax.get_ylim()[0]), 1))
    _style.legend(ax, named)
    return ax


def local_explained(results: Results, *, window: int = 20, min_count: int = 0, ax: Axes | None = None) -> Axes:
    """Smoothed local RE_w, for the same. A single model's unsmoothed values are shown as dots.

    With `min_count` there are no dots, which mark times of death, and the line is drawn through round times.
    """
    named, ax = _named(results), _style.axes(ax, _style.YEARS, "Explained variation near each time (proportion)")
    for k, result in enumerate(named.values()):
        local = result.local(window)
        if whole_number("min_count", min_count, 0) > 1:
            times = _coarse_times(death_times(result), local["time"].iloc[0], min_count)
            ax.plot(times, np.interp(times, local["time"], local["smoothed"]), **_style.style(k))
            continue
        local = local.iloc[:: 1 + len(local) // 600]
        if len(named) == 1:
            ax.plot(local["time"], local["estimate"], ".", color=_style.COLOURS[0], markersize=3, alpha=0.3)
        ax.plot(local["time"], local["smoothed"], **_style.style(k))
    ax.axhline(0, color=_style.GREY, linewidth=0.8)
    ax.set(xlim=(0, None), ylim=(None, 1))
    _style.legend(ax, named)
    return ax


def study(result: Study, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The baseline excess hazards that one `model` (by default the last) fitted to each replicate, over the truth."""
    if not isinstance(result, Study):
        raise DataError(f"Expected the result of simulation_study, not a {type(result).__name__}.")
    times, true_hazard, by_model = baseline_hazards(result)
    names = [name for name, hazards in by_model.items() if len(hazards)]
    name = names[-1] if model is None else choose("model", model, names)
    hazards, ax = by_model[name], _style.axes(ax, _style.YEARS, "Baseline excess hazard (deaths per person-year)")
    ax.plot(times, hazards[:200].T, color=_style.COLOURS[5], linewidth=0.5, alpha=0.25)
    ax.plot(times, hazards.mean(axis=0), **_style.style(0))
    truth: dict[str, Any] = {"color": _style.COLOURS[1], "linestyle": "--"}
    ax.plot(times, true_hazard, **truth)
    keys = [("Single fits", {"color": _style.COLOURS[5], "linewidth": 0.8}), ("Truth", truth)]
    _style.legend(ax, [f"Mean of {len(hazards):,} {name} fits"], keys)
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.4 * np.nanmax([true_hazard, np.median(hazards, axis=0)])))
    return ax
