"""Plots of the clusters' effects."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from fasthaz._errors import choose, whole_number
from fasthaz._measures.intervals import normal_quantile
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.by_group import GroupFits
from fasthaz.plot import _style
from fasthaz.plot._groups import in_panels

_MAX_NAMED = 40
_MAX_DRAWN = 2000
_MANY = 100  # Clusters, past which the marks are thinner.


def random_effects(
    model: AnyModel, *, kind: str = "caterpillar", level: float = 0.95, min_count: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot each cluster's hazard over a typical one's. Those whose intervals leave out 1 are in another colour.

    Parameters
    ----------
    model : Model
        A model of any kind that was fitted with `random=`.
    kind : {"caterpillar", "funnel"}
        A caterpillar shows the clusters in order, with intervals. A funnel shows them against their precision.
    level : float
        The confidence level.
    min_count : int
        Leave out the clusters that have fewer patients.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> frame = fh.simulate("PH", 1000, seed=1).data.assign(hospital=np.arange(1000) % 8)
    >>> cohort = fh.Cohort(frame, time="time", event="dead")
    >>> model = fh.fit(cohort, "agec", structure="PH", baseline="weibull", random="hospital")
    >>> fh.plot.random_effects(model).get_xlabel()
    'hospital, in order'
    """
    if isinstance(model, GroupFits):
        return in_panels(
            model, lambda one, panel: random_effects(one, kind=kind, level=level, min_count=min_count, ax=panel), ax
        )
    estimate = fits_of(model)[0].estimate
    kind = choose("kind", kind, ["caterpillar", "funnel"])
    table = model.random_effects(level=level)
    table = table[table["patients"] >= whole_number("min_count", min_count, 0)].sort_values("estimate")
    evenly_spaced = np.linspace(0, len(table) - 1, min(len(table), _MAX_DRAWN)).round().astype(int)
    table = table.iloc[np.unique(evenly_spaced)]
    ratios, lower, upper = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    colours = np.where((lower > 1) | (upper < 1), _style.COLOURS[1], _style.COLOURS[0]).tolist()
    name = _style.literal(estimate.specification.random)
    label = f"{'Excess hazard' if estimate.relative else 'Hazard'} ratio to a typical cluster"

    if kind == "caterpillar":
        ax = _style.axes(ax, f"{name}, in order", label)
        x = np.arange(len(table), dtype=float) + 1
        ax.vlines(x, lower, upper, colours, linewidth=1.0 if len(table) < _MANY else 0.4)
        if len(table) <= _MAX_NAMED:
            ax.set_xticks(x, [_style.literal(text) for text in _style.rounded_labels(table.iloc[:, 0])])
            ax.tick_params(axis="x", labelrotation=90, labelsize="x-small")
        else:
            ax.set_xticks([])
    else:
        ax = _style.axes(ax, f"Precision of each {name}'s effect (1 / standard error)", label)
        x = 1 / table["std_error"].where(table["std_error"] > 0).to_numpy()
        if np.isfinite(x).any():
            precisions = np.linspace(0.95 * np.nanmin(x), 1.05 * np.nanmax(x), 100)
            funnel = np.exp(np.outer(normal_quantile(level) / precisions, [-1, 1]))
            ax.plot(precisions, funnel, "--", color=_style.GREY, linewidth=0.8)
    ax.scatter(x, ratios, 12 if len(table) < _MANY else 3, colours, zorder=3)
    _style.ratio_axis(ax, "y")
    return ax
