"""Plots of the clusters' effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fasthaz._errors import choose, whole_number
from fasthaz._measures.intervals import normal_quantile
from fasthaz._model.model import Model, fitted_of
from fasthaz.plot import _style

_MOST_NAMED, _MOST_DRAWN = 40, 2000


def random_effects(
    model: Model, *, kind: str = "caterpillar", level: float = 0.95, min_count: int = 0, ax: Axes | None = None
) -> Axes:
    """Each cluster's hazard over a typical one's. Those whose limits leave out 1 are in another colour.

    Args:
        kind: "caterpillar", in order and with limits; or "funnel", against precision, with lines at those limits.
        min_count: Leave out clusters with fewer patients.
    """
    kind, table = choose("kind", kind, ["caterpillar", "funnel"]), model.random_effects(level=level)
    estimate = fitted_of(model).estimate
    table = table[table["patients"] >= whole_number("min_count", min_count, 0)].sort_values("estimate")
    table = table.iloc[np.unique(np.linspace(0, len(table) - 1, min(len(table), _MOST_DRAWN)).round().astype(int))]
    ratio, lower, upper = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    colours = np.where((lower > 1) | (upper < 1), _style.COLOURS[1], _style.COLOURS[0]).tolist()
    name = _style.literal(estimate.specification.random)
    label = f"{'Excess hazard' if estimate.relative else 'Hazard'} ratio to a typical cluster"
    if kind == "caterpillar":
        ax, place = _style.axes(ax, f"{name}, in order", label), np.arange(len(table), dtype=float) + 1
        ax.vlines(place, lower, upper, colours, linewidth=1.0 if len(table) < 100 else 0.4)
        named = len(table) <= _MOST_NAMED
        ax.set_xticks(place if named else [], [_style.literal(x) for x in table.iloc[:, 0]] if named else [])
        ax.tick_params(axis="x", labelrotation=90, labelsize="x-small")
    else:
        ax = _style.axes(ax, f"Precision of each {name}'s effect (1 / standard error)", label)
        place = 1 / table["std_error"].where(table["std_error"] > 0).to_numpy()
        if np.isfinite(place).any():
            line = np.linspace(0.95 * place.min(), 1.05 * place.max(), 100)
            ax.plot(line, np.exp(np.outer(normal_quantile(level) / line, [-1, 1])), "--", color=_style.GREY, lw=0.8)
    ax.scatter(place, ratio, 12 if len(table) < 100 else 3, colours, zorder=3)
    ax.axhline(1, color=_style.GREY, linewidth=0.8)
    ax.set_yscale("log")
    steps = (1, 1.2, 1.5, 2, 3, 5, 7, 8, 9) if np.divide(*ax.get_ylim()) > 0.2 else (1, 2, 5)
    ax.yaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    return ax
