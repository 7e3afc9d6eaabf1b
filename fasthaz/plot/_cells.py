"""The plot of `Model.check`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch

from fasthaz._errors import DataError, suggestion, whole_number
from fasthaz._files.columns import name_key
from fasthaz._measures.check.cells import EVERYONE
from fasthaz._measures.check.result import Check, verdict_of
from fasthaz._model.any_model import AnyModel, require_model
from fasthaz._model.by_group import GroupFits
from fasthaz._model.combining import GroupChecks
from fasthaz.plot import _style
from fasthaz.plot._groups import in_panels, ranks_of

_SHADES = ("#6BAED6", "#D3E5F3", "#FAFAFA", "#FBDCC4", "#F0935A")
_SHADE_BREAKS = (-1e300, -4, -2, 2, 4, 1e300)  # In standard errors.
_SHADE_NAMES = {0: "4+ fewer", 1: "2+ fewer", 3: "2+ more", 4: "4+ more"}
_RATIO = "The data's hazard over the model's"
_GRID_WIDTH = 8.0  # Inches.


def _time_bands(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Return the number of each row's band of time, and the bands' names."""
    bands = table[["start", "end"]].drop_duplicates().sort_values("start")
    names = ["–".join(f"{float(f'{time:.2g}'):g}" for time in ends) for ends in bands.to_numpy()]
    return np.searchsorted(bands["start"], table["start"]), names


def _draw_grid(table: pd.DataFrame, ax: Axes | None, deaths: str, with_counts: bool) -> Axes:
    """Draw a row for each group and a column for each band of time, shaded by the size of the misfit."""
    band, band_names = _time_bands(table)
    group, group_keys = pd.MultiIndex.from_frame(table[["variable", "group"]]).factorize()
    z_scores = np.full((len(group_keys), len(band_names)), np.nan)
    z_scores[group, band] = (table["ratio"] - 1) / (table["upper"] - table["ratio"]) * 1.96

    ax = _style.axes(ax or _style.tall_axes(len(group_keys) + 2, _GRID_WIDTH), _style.YEARS, "")
    shading: dict[str, Any] = {"cmap": ListedColormap(_SHADES), "norm": BoundaryNorm(_SHADE_BREAKS, len(_SHADES))}
    ax.pcolormesh(np.ma.masked_invalid(z_scores), edgecolors="white", linewidth=1, **shading)
    for x, y, cell in zip(band, group, table.to_dict("records"), strict=True):
        if np.isfinite(cell["ratio"]):
            text = f"{cell['observed']:,.0f} / {cell['expected']:,.0f}" if with_counts else f"{cell['ratio']:.2f}"
            ax.text(x + 0.5, y + 0.5, text, ha="center", va="center", fontsize="small")

    variables = [variable for variable, _ in group_keys]
    first_rows = [k for k in range(1, len(variables)) if variables[k] != variables[k - 1]]
    ax.hlines(first_rows, 0, len(band_names), color=_style.GREY, linewidth=0.6)
    labels = [
        "All patients" if variable == EVERYONE else _style.literal(f"{variable[:20]}: {name[:24]}")
        for variable, name in group_keys
    ]
    ax.set_xticks(np.arange(len(band_names)) + 0.5, band_names, fontsize="small")
    ax.set_yticks(np.arange(len(labels)) + 0.5, labels, fontsize="small")
    ax.set(ylim=(len(labels), 0))
    ax.grid(False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    shown = f"Observed / expected {deaths}" if with_counts else _RATIO
    ax.legend(
        handles=[Patch(color=_SHADES[k], label=name) for k, name in _SHADE_NAMES.items()],
        title=f"{shown}\nShading: deaths against those expected, in standard errors",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(_SHADE_NAMES),
        columnspacing=0.8,
        handletextpad=0.4,
        fontsize="small",
        title_fontsize="small",
        edgecolor="none",
    )
    _style.mark_legend_as_above(ax)
    return ax


def _draw_ratios(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each of one variable's groups as a line of ratios with their intervals."""
    band, band_names = _time_bands(table)
    variable = str(table["variable"].iloc[0])
    curves = _style.curves_by(table.assign(band=band), ["group"])
    styles = _style.group_styles([variable], curves)
    ax = _style.axes(ax, _style.YEARS, _RATIO)
    ax.axhline(1, color=_style.GREY, linewidth=1)
    for k, (label, curve) in enumerate(curves.items()):
        x = curve["band"] + 0.4 * ((k + 0.5) / len(curves) - 0.5)
        ax.vlines(x, curve["lower"], curve["upper"], color=styles[label]["color"], linewidth=1)
        ax.plot(x, curve["ratio"], marker="o", markersize=4, linewidth=1, **styles[label])
    ax.set_xticks(range(len(band_names)), band_names)
    _style.legend(ax, styles, title=variable, above=True)
    return ax


def _in_code_order(table: pd.DataFrame, model: object) -> pd.DataFrame:
    """Sort each variable's groups by the codes behind their labels."""
    pieces = []
    for variable, cells in table.groupby("variable", sort=False):
        keys = [(group,) for group in cells["group"]]
        pieces.append(cells.iloc[_style.code_order(keys, [ranks_of(model, str(variable))])])
    return pd.concat(pieces, ignore_index=True) if pieces else table


def check(
    model: AnyModel | Check | GroupChecks, *, by: str | None = None, min_count: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot the deaths from the disease against those that a model expects, in each cell of its check.

    Parameters
    ----------
    model : Model or Check
        A model of any kind, or the result of its `check`. Fits by group get a panel each.
    by : str, optional
        Draw only this variable's groups, as ratios with 95% confidence intervals.
    min_count : int
        If above 1, leave out the cells that have fewer deaths, and give ratios in place of counts.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> fh.plot.check(model).get_yticklabels()[0].get_text()
    'All patients'
    """
    result = model if isinstance(model, Check | GroupChecks) else require_model(model).check()
    if isinstance(result, GroupChecks):
        rows = max(len(one.table.drop_duplicates(["variable", "group"])) for one in result.values())
        size = (_GRID_WIDTH, 2.2 + 0.22 * rows) if by is None else (5.6, 4.2)
        members = model if isinstance(model, GroupFits) else result
        return in_panels(members, lambda one, panel: check(one, by=by, min_count=min_count, ax=panel), ax, size)

    table = _in_code_order(result.table, model)
    min_count = whole_number("min_count", min_count, 0)
    if min_count > 1:
        table.loc[table["deaths"] < min_count, ["ratio", "lower", "upper"]] = np.nan
        table = table[table.groupby(["variable", "group"])["ratio"].transform("count") > 0]
    if table.empty:
        raise DataError(f"No cell of the check has {min_count} deaths. Lower min_count=.")
    if by is None:
        deaths = "deaths from the disease" if verdict_of(result).relative else "deaths"
        return _draw_grid(table, ax, deaths, with_counts=min_count <= 1)
    of_variable = table[table["variable"].map(name_key) == name_key(by)]
    if of_variable.empty:
        known = list(table["variable"].unique())
        raise DataError(f"by={by!r} is not in the check: add it with check(by=). {suggestion(by, known)}")
    return _draw_ratios(of_variable, ax)
