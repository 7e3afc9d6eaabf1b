"""`curves`: plot any result frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fasthaz._errors import DataError, suggestion, true_or_false
from fasthaz._files.columns import as_list
from fasthaz.plot import _style
from fasthaz.plot._frames import SOURCE, Result, read_result

_FEW_TIMES = 12  # Up to this many times are marked, since the line between them is only a guide.
_MAX_RISK_COLUMNS = 7
_MAX_RISK_ROWS = 8
_MAX_DOT_ROWS = 150
_ROW_HEIGHT = 12  # Points, in the table of numbers at risk.


def _styles(result: Result) -> dict[str, _style.Style]:
    """Return each curve's style. With two or more labels, the last sets the dashes and the others the colour."""
    table = result.table
    labels = result.labels
    curves = _style.curves_by(table, labels)
    if len(labels) > 1:
        by_colour = _style.curves_by(table, labels[:-1])
        by_dashes = _style.curves_by(table, labels[-1:])
        if len(by_colour) == 1:
            of_last = _style.group_styles(labels[-1:], by_dashes)
            return {name: of_last[last] for name, last in zip(curves, by_dashes, strict=True)}
        if len(by_colour) <= len(_style.COLOURS) and len(by_dashes) <= len(_style.DASHES):
            colours = _style.group_styles(labels[:-1], by_colour)
            styles = {
                f"{first}, {last}": colours[first] | {"linestyle": dashes}
                for first in by_colour
                for last, dashes in zip(by_dashes, _style.DASHES, strict=False)
            }
            return {name: styles[name] for name in curves}
    return _style.group_styles(labels, curves)


def _legend_title(result: Result) -> str:
    return ", ".join(name for name in result.labels if name not in (SOURCE, "scenario"))


def _draw_lines(result: Result, ax: Axes) -> dict[str, _style.Style]:
    x = str(result.x)
    styles = _styles(result)
    has_intervals = {"lower", "upper"} <= set(result.table.columns)
    for label, unsorted in _style.curves_by(result.table, result.labels).items():
        curve = unsorted.sort_values(x)
        look = styles[label]
        if result.is_piecewise:
            ends = curve[["start", "end"]].to_numpy().ravel()
            curve = curve.iloc[np.repeat(np.arange(len(curve)), 2)].assign(time=ends)
        elif len(curve) <= _FEW_TIMES:
            look = look | {"marker": "o", "markersize": 3.5}
        if has_intervals:
            _style.band(ax, curve, look, x)
        ax.plot(curve[x], curve["estimate"], **look)
    _style.legend(ax, styles, title=_legend_title(result), above=True)
    return styles


def _draw_stack(result: Result, ax: Axes) -> None:
    """Draw each cause on top of those before it, from 0 at diagnosis."""
    x = str(result.x)
    curves = {label: curve.sort_values(x) for label, curve in _style.curves_by(result.table, ["cause"]).items()}
    styles = _style.group_styles(["cause"], curves)
    times = next(iter(curves.values()))[x].to_numpy()
    if not all(np.array_equal(curve[x], times) for curve in curves.values()):
        raise DataError("The causes can be stacked only if each has the same times, once each. Give stacked=False.")
    heights = np.array([curve["estimate"] for curve in curves.values()], float)
    if times[0] > 0:
        times = np.append(0.0, times)
        heights = np.pad(heights, [(0, 0), (1, 0)])
    colours = [look["color"] for look in styles.values()]
    ax.stackplot(times, heights, colors=colours, alpha=0.75, edgecolor="white", linewidth=0.5)
    ax.set_xlim(0, times[-1])
    keys = {label: {"color": look["color"], "linewidth": 7, "alpha": 0.75} for label, look in styles.items()}
    _style.legend(ax, keys, title="cause", above=True)


def _draw_dots(result: Result, ax: Axes) -> None:
    """Draw a row for each estimate, for results that are not curves."""
    table = result.table
    if len(table) > _MAX_DOT_ROWS:
        raise DataError(f"That result has {len(table):,} rows, and a plot can label {_MAX_DOT_ROWS}. Give fewer.")
    by_column = [_style.rounded_labels(table[name]) for name in result.labels]
    colours = [_style.COLOURS[0]] * len(table)
    if by_column and result.labels[0] not in ("part", "term") and len(set(by_column[0])) <= len(_style.COLOURS):
        styles = _style.group_styles(result.labels[:1], by_column[0])
        colours = [styles[label]["color"] for label in by_column[0]]
    rows = np.arange(len(table))
    if {"lower", "upper"} <= set(table.columns):
        ax.hlines(rows, table["lower"], table["upper"], colours, linewidth=1.2)
    ax.scatter(table["estimate"], rows, 18, colours, zorder=3)
    names = [_style.literal(", ".join(labels[row] for labels in by_column)) for row in rows]
    ax.set_yticks(rows, names, fontsize="small")
    ax.set_ylim(len(table) - 0.5, -0.5)


def _risk_times(table: pd.DataFrame, column: str) -> np.ndarray:
    """Choose the times at which to give the numbers at risk: the result's own that are nearest to round ones."""
    times = np.unique(table[column])
    round_times = np.asarray(MaxNLocator(_MAX_RISK_COLUMNS - 1, steps=[1, 2, 5, 10]).tick_values(0, times[-1]))
    nearest = times if len(times) <= _MAX_RISK_COLUMNS else times[np.abs(times - round_times[:, None]).argmin(axis=1)]
    kept: list[float] = []
    for time in np.unique(nearest):
        if not kept or time - kept[-1] > times[-1] / 11:  # Closer columns would overprint.
            kept.append(time)
    return np.array(kept)


def _draw_numbers_at_risk(result: Result, styles: Mapping[str, _style.Style], ax: Axes) -> None:
    """Write the numbers at risk under the axis of time, with a row for each group."""
    table = result.table.dropna(subset="at_risk")
    column = "start" if result.x == "end" else "time"  # A life table counts them at the start of each interval.
    labels = [name for name in result.labels if name != "cause" and table[name].nunique(dropna=False) > 1]
    times = _risk_times(table, column)
    ax.set_xlim(left=min(0.0, times[0]))
    if len(np.unique(table[column])) > _MAX_RISK_COLUMNS:
        ax.set_xticks(times, _style.rounded_labels(times))

    def write(text: str, x: float, row: int, is_name: bool = False, colour: str = "black") -> None:
        ax.annotate(
            text,
            (x, 0),
            (-26 if is_name else 0, -40 - _ROW_HEIGHT * row),
            xycoords="axes fraction" if is_name else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if is_name else "center",
            va="top",
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )

    groups = _style.curves_by(table, labels)
    write("At risk", 0, 0, is_name=True)
    for row, (label, curve) in enumerate(groups.items(), start=1 if labels else 0):
        colours = [look["color"] for name, look in styles.items() if name == label or name.startswith(f"{label}, ")]
        colour = colours[0] if label and colours else "black"
        if label:
            write(_style.literal(label[:24]), 0, row, is_name=True, colour=colour)
        counts = curve.drop_duplicates(column).set_index(column)["at_risk"]
        for time in counts.index.intersection(pd.Index(times)):
            write(f"{counts[time]:,.0f}", time, row, colour=colour)


def _set_scale(result: Result, ax: Axes) -> None:
    """Give ratios a log axis and differences a line at 0, and start other curves' axis at 0."""
    estimates = result.table["estimate"]
    if result.is_ratio and (estimates.dropna() > 0).all():
        _style.ratio_axis(ax, "x" if result.x is None else "y")
    elif result.is_difference:
        (ax.axvline if result.x is None else ax.axhline)(0, color=_style.GREY, linewidth=0.8)
    elif result.x is not None and estimates.min() >= 0:
        ax.set_ylim(bottom=0)
        if result.measure.endswith("survival") and not result.contrasts:
            ax.set_ylim(top=max(1.02, min(estimates.max() * 1.02, 1.5)))


def _draw_panel(result: Result, ax: Axes, stacked: bool, at_risk: bool | None) -> None:
    measure = _style.literal(result.measure)
    if result.x is None:
        times = _style.rounded_labels(result.table["time"].unique()) if "time" in result.table else []
        when = "" if not times else " at 1 year" if times == ["1"] else f" at {times[0]} years"
        _draw_dots(result, _style.axes(ax, measure + when, ""))
        _set_scale(result, ax)
        return
    _style.axes(ax, _style.YEARS, measure)
    styles = {}
    if stacked:
        _draw_stack(result, ax)
    else:
        styles = _draw_lines(result, ax)
        ax.set_xlim(left=0)
    _set_scale(result, ax)
    if at_risk is None:
        at_risk = "at_risk" in result.table and not result.is_piecewise
        if at_risk:
            groups = [name for name in result.labels if name not in ("cause", SOURCE)]
            at_risk = len(_style.curves_by(result.table, groups)) <= _MAX_RISK_ROWS
    if at_risk and result.table["at_risk"].notna().any():
        _draw_numbers_at_risk(result, styles, ax)


def _apart_from_contrasts(result: Result) -> dict[str, Result]:
    """Split off each scale's contrasts, which are in other units than the scenarios."""
    table = result.table
    if not result.contrasts:
        return {"": result}
    scales = table["scenario"].map(result.contrasts).fillna("")
    measure = result.measure[0].lower() + result.measure[1:]
    titles = {"": result.measure, "log": f"Ratio of {measure}", "linear": f"Difference in {measure}"}
    return {
        str(scale): replace(result, table=rows, measure=titles.get(str(scale), "Contrast"), contrasts={})
        for scale, rows in table.groupby(scales, sort=False)
    }


def _in_panels(result: Result, columns: list[str], stacked: bool) -> list[tuple[str, Result, bool]]:
    """Return each panel's title, its rows, and whether they are stacked."""
    panels = []
    for scale, part in _apart_from_contrasts(result).items():
        is_stack = stacked and not scale
        split_by = [name for name in part.labels if name != "cause"] if is_stack else columns
        rest = [name for name in part.labels if name not in split_by]
        for label, rows in _style.curves_by(part.table, split_by).items():
            title = f"{', '.join(split_by)}: {label}" if label else ""
            panels.append((title, replace(part, table=rows, labels=rest), is_stack))
    return panels


def _should_stack(result: Result, stacked: bool | None, has_one_panel: bool) -> bool:
    can_stack = result.x is not None and "cause" in result.table and result.causes_add_up
    if stacked is None:
        fits = not has_one_panel or result.labels == ["cause"]
        return can_stack and fits and result.table["cause"].nunique() > 1 and SOURCE not in result.labels
    if true_or_false("stacked", stacked) and not can_stack:
        raise DataError("stacked=True needs a result by cause at several times, such as cumulative_incidence gives.")
    return bool(stacked)


def curves(
    result: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    panels: str | list[str] | None = None,
    stacked: bool | None = None,
    at_risk: bool | None = None,
    ylabel: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot any result frame, with its confidence intervals.

    Each group, scenario or patient gets a curve. Contrasts get a panel apart from their scenarios. A result at one time
    or none, such as median survival or `summary(exponentiate=True)`, is drawn with a row for each estimate.

    Parameters
    ----------
    result : DataFrame or dict
        The result of any measure or estimator; or several by name, which are drawn together.
    panels : str or list of str, optional
        Columns whose groups each get a panel, in place of a curve.
    stacked : bool, optional
        Whether to stack the causes of death, with a panel for each group. By default a result by cause is stacked.
        Give False for a curve and a band for each cause.
    at_risk : bool, optional
        Whether to write the numbers at risk under the axis. By default they are written if the result has them.
    ylabel : str, optional
        What to call the estimate, if not by the measure's own name.
    ax : Axes, optional
        Where to draw everything. By default it makes a new figure.

    Returns
    -------
    Axes
        The first panel.

    Examples
    --------
    >>> cohort = fh.simulate("PH", 1000, seed=1)
    >>> ax = fh.plot.curves(fh.pohar_perme(cohort, [0, 1, 2, 3, 4], by="sex"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['0', '1']
    """
    read = read_result(result)
    columns = [] if panels is None else as_list(panels)
    for name in columns:
        if name not in read.labels:
            raise DataError(f"panels= names {name!r}, which forms no groups here. {suggestion(name, read.labels)}")
    if at_risk is not None and true_or_false("at_risk", at_risk) and "at_risk" not in read.table:
        raise DataError(
            "That result has no numbers at risk. Estimators such as pohar_perme give them; a model does not."
        )
    is_stacked = _should_stack(read, stacked, has_one_panel=ax is not None)
    if ax is not None and not columns and not is_stacked and len(_apart_from_contrasts(read)) > 1:
        parts = [("", read, False)]
    else:
        parts = _in_panels(read, columns, is_stacked)
    if ax is not None and len(parts) > 1:
        raise DataError(f"This plot needs {len(parts)} panels. Leave out ax=, or give the rows of one panel.")

    if ax is not None:
        drawn = [ax]
    elif read.x is None and len(parts) == 1:
        drawn = [_style.tall_axes(len(read.table))]
    else:
        rows = max(len(part.table) for _, part, _ in parts) if read.x is None else 0
        drawn = _style.panels(len(parts), size=(4.8, max(4.2, 1.5 + 0.22 * rows)))
    for (title, part, is_stack), panel in zip(parts, drawn, strict=True):
        _draw_panel(part, panel, is_stack, at_risk)
        if ylabel is not None and part.measure == read.measure:
            (panel.set_xlabel if read.x is None else panel.set_ylabel)(_style.literal(ylabel))
        if title:
            _style.title(panel, title)
    _share_scales(parts, drawn, is_curve=read.x is not None)
    return drawn[0]


def _share_scales(parts: list[tuple[str, Result, bool]], panels: list[Axes], is_curve: bool) -> None:
    """Give the panels of one measure one scale, so that their heights can be compared."""
    by_measure: dict[str, list[Axes]] = {}
    for (_, part, _), panel in zip(parts, panels, strict=True):
        by_measure.setdefault(part.measure, []).append(panel)
    for alike in by_measure.values():
        ends = np.array([panel.get_ylim() if is_curve else panel.get_xlim() for panel in alike])
        shared = (float(ends.min()), float(ends.max()))
        for panel in alike if len(alike) > 1 else []:
            if "log" in (panel.get_xscale(), panel.get_yscale()):
                _style.ratio_axis(panel, "y" if is_curve else "x", shared)
            else:
                (panel.set_ylim if is_curve else panel.set_xlim)(shared)
