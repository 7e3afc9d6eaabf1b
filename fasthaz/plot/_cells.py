"""The plot of `Model.check`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fasthaz._errors import DataError, suggestion, whole_number
from fasthaz._files.columns import name_key
from fasthaz._measures.check.cells import EVERYONE
from fasthaz._measures.check.result import Check, verdict_of
from fasthaz._model.model import Model, fitted_of
from fasthaz.plot import _style

_SHADES = ("#6BAED6", "#D3E5F3", "#FAFAFA", "#FBDCC4", "#F0935A")
_STEPS = (-1e300, -4, -2, 2, 4, 1e300)  # In standard errors.
_KEY = {0: "4+ fewer", 1: "2+ fewer", 3: "2+ more", 4: "4+ more"}


def _bands(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each row's band, and their names."""
    bands = table[["start", "end"]].drop_duplicates().sort_values("start")
    names = [f"{float(f'{start:.2g}'):g}–{float(f'{end:.2g}'):g}" for start, end in bands.to_numpy()]
    return np.searchsorted(bands["start"], table["start"]), names


def _grid(table: pd.DataFrame, ax: Axes | None, what: str, with_counts: bool) -> Axes:
    (band, names), (group, keys) = _bands(table), pd.MultiIndex.from_frame(table[["variable", "group"]]).factorize()
    errors = np.full((len(keys), len(names)), np.nan)
    errors[group, band] = (table["ratio"] - 1) / (table["upper"] - table["ratio"]) * 1.96
    is_new, ax = ax is None, _style.axes(ax, _style.YEARS, "")
    if is_new and isinstance(ax.figure, Figure):
        ax.figure.set_size_inches(7.5, max(3.0, 1.5 + 0.28 * len(keys)))
    colours, steps = ListedColormap(_SHADES), BoundaryNorm(_STEPS, len(_SHADES))
    ax.pcolormesh(np.ma.masked_invalid(errors), cmap=colours, norm=steps, edgecolors="white", linewidth=1)
    for x, y, (observed, expected, ratio) in zip(
        band, group, table[["observed", "expected", "ratio"]].values, strict=True
    ):
        if np.isfinite(ratio):
            text = f"{observed:,.0f} / {expected:,.0f}" if with_counts else f"{ratio:.2f}"
            ax.text(x + 0.5, y + 0.5, text, ha="center", va="center", fontsize="small")
    variables = [variable for variable, _ in keys]
    firsts = [k for k in range(1, len(keys)) if variables[k] != variables[k - 1]]
    ax.hlines(firsts, 0, len(names), color=_style.GREY, linewidth=0.6)
    labels = ["All patients" if name == EVERYONE else _style.literal(f"{name[:20]}: {own[:24]}") for name, own in keys]
    ax.set_xticks(np.arange(len(names)) + 0.5, names, fontsize="small")
    ax.set_yticks(np.arange(len(keys)) + 0.5, labels, fontsize="small")
    ax.set(ylim=(len(keys), 0))
    ax.grid(False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    shown = f"Observed / expected {what}" if with_counts else "The data's hazard over the model's"
    ax.legend(
        handles=[Patch(color=_SHADES[k], label=label) for k, label in _KEY.items()],
        title=f"{shown}\nShading: deaths against those expected, in standard errors",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(_KEY),
        columnspacing=0.8,
        handletextpad=0.4,
        fontsize="small",
        title_fontsize="small",
        edgecolor="none",
    )
    return ax


def _ratios(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, (band, names) = _style.axes(ax, _style.YEARS, "The data's hazard over the model's"), _bands(table)
    curves = dict(iter(table.assign(band=band).groupby("group", sort=False)))
    ax.axhline(1, color=_style.GREY, linewidth=1)
    for k, curve in enumerate(curves.values()):
        x, look = curve["band"] + 0.4 * ((k + 0.5) / len(curves) - 0.5), _style.style(k)
        ax.vlines(x, curve["lower"], curve["upper"], color=look["color"], linewidth=1)
        ax.plot(x, curve["ratio"], marker="o", markersize=4, linewidth=1, **look)
    ax.set_xticks(range(len(names)), names)
    _style.legend(ax, map(str, curves), title=str(table["variable"].iloc[0]), above=True)
    return ax


def check(model: Model | Check, *, by: str | None = None, min_count: int = 0, ax: Axes | None = None) -> Axes:
    """Deaths from the disease against those that a model expects, in each cell of its check.

    Args:
        by: Draw only this variable's groups, as ratios with 95% limits.
        min_count: Leave out the cells that have fewer deaths, and give ratios in place of counts.
    """
    result = model if isinstance(model, Check) else fitted_of(model).check(None, (), False)
    table, least = result.table, whole_number("min_count", min_count, 0)
    if least > 1:
        table.loc[table["deaths"] < least, ["ratio", "lower", "upper"]] = np.nan
        table = table[table.groupby(["variable", "group"])["ratio"].transform("count") > 0]
    if table.empty:
        raise DataError(f"No cell of the check has {least} deaths. Lower min_count=.")
    if by is None:
        return _grid(table, ax, "deaths from the disease" if verdict_of(result).relative else "deaths", least <= 1)
    if (own := table[table["variable"].map(name_key) == name_key(by)]).empty:
        known = list(table["variable"].unique())
        raise DataError(f"by={by!r} is not in the check: add it with check(by=). {suggestion(by, known)}")
    return _ratios(own, ax)
