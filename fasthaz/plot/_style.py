"""Colours, axes, legends and panels."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullFormatter

from fasthaz._errors import DataError
from fasthaz._files.columns import fold, label_of, name_key
from fasthaz._files.value_labels import sort_by_code
from fasthaz._parts import Array

Style = dict[str, Any]
# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too faint for a line.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MOST_CURVES = len(COLOURS) * len(DASHES)
YEARS = "Time since diagnosis (years)"
GREY = "#555555"
_MAX_PANELS = 24
_LEGEND_WIDTH = 12.0  # Characters to an inch.

# The order in which each grouping's levels were first drawn, by the names of its columns.
_drawn_levels: dict[tuple[str, ...], list[str]] = {}
_drawn_levels_lock = threading.Lock()


def literal(text: object) -> str:
    """Return a user's text in a form in which matplotlib will see no mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    if len(shown) > 60:
        shown = shown[:59] + "…"
    return shown.replace("$", r"\$")


def rounded_labels(values: Iterable[object]) -> list[str]:
    """Write values for a legend. Numbers get three significant figures, or as many more as tell them apart."""
    values = list(values)

    def written(value: Any, digits: int) -> str:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return "missing"
        if not isinstance(value, float | np.floating) or float(value).is_integer() or not np.isfinite(value):
            return label_of(value)
        whole_digits = len(str(int(abs(float(value)))))
        return np.format_float_positional(value, max(digits, whole_digits), fractional=False, trim="-")

    distinct = len({written(value, 17) for value in values})
    digits = next(digits for digits in range(3, 18) if len({written(value, digits) for value in values}) == distinct)
    return [written(value, digits) for value in values]


def style(number: int) -> Style:
    """Return the colour and dashes of a plot's curve, counting from 0."""
    if number >= MOST_CURVES:
        raise DataError(
            f"A plot can tell {MOST_CURVES} curves apart, and this would have more. Give fewer rows or groups."
        )
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number // len(COLOURS)]}


def group_styles(columns: Sequence[str], labels: Iterable[str]) -> dict[str, Style]:
    """Return a style for each group, which is the one it had in earlier plots of the same columns.

    A plot may lack some levels, as one of hazard ratios lacks the reference, so position alone would not do.
    """
    labels = list(dict.fromkeys(labels))
    keys = [fold(label) for label in labels]
    if not columns or len(set(keys)) < len(keys):
        return {label: style(k) for k, label in enumerate(labels)}
    with _drawn_levels_lock:
        known = _drawn_levels.get(tuple(map(name_key, columns)), [])
        order = list(dict.fromkeys([*known, *keys]))
        is_other_variable = not set(known).intersection(keys)
        needs_dashes = len(order) > len(known) and len(order) > max(len(keys), len(COLOURS))
        if is_other_variable or needs_dashes or len(order) > MOST_CURVES:
            order = keys
        _drawn_levels[tuple(map(name_key, columns))] = order
    return {label: style(order.index(key)) for label, key in zip(labels, keys, strict=True)}


def split_by(table: pd.DataFrame, names: Sequence[str]) -> dict[tuple[str, ...], pd.DataFrame]:
    """Split a result into its groups, keyed by each one's label in each of the columns."""
    if not names:
        return {(): table}
    groups = list(table.groupby(list(names), sort=False, dropna=False, observed=True))
    by_column = [rounded_labels(values) for values in zip(*(key for key, _ in groups), strict=True)]
    return {labels: curve for labels, (_, curve) in zip(zip(*by_column, strict=True), groups, strict=True)}


def curves_by(table: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Split a result into its groups' curves, by the names that a legend gives them."""
    return {", ".join(labels): curve for labels, curve in split_by(table, names).items()}


def code_order(keys: Sequence[Sequence[object]], ranks: Sequence[Mapping[str, int]]) -> list[int]:
    """Return the positions that sort groups by the codes behind their labels.

    A key has a label for each column, and `ranks` that column's `code_ranks`. One with no codes keeps its order.
    """
    places = []
    for k, own_ranks in enumerate(ranks):
        levels = sort_by_code(dict.fromkeys(label_of(key[k]) for key in keys), own_ranks)
        places.append({label: place for place, label in enumerate(levels)})
    return sorted(range(len(keys)), key=lambda row: [own[label_of(keys[row][k])] for k, own in enumerate(places)])


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, which are those of a new figure if `ax` is None."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E8E8E8", linewidth=0.6)
    return ax


def panels(count: int, across: int = 3, size: tuple[float, float] = (4.4, 3.8)) -> list[Axes]:
    """Make a figure of `count` panels, each of `size` inches."""
    from matplotlib import pyplot

    if count > _MAX_PANELS:
        raise DataError(f"That would make {count} panels, and a figure holds {_MAX_PANELS}. Plot fewer groups at once.")
    if count == 1:
        return [pyplot.subplots(layout="constrained")[1]]
    across = 2 if (count, across) == (4, 3) else min(count, across)
    down = -(-count // across)
    figure = pyplot.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def tall_axes(rows: int, width: float = 6.4) -> Axes:
    """Make a figure that is tall enough for this many labelled rows."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, max(3.0, 1.5 + 0.22 * rows)), layout="constrained")[1]


def title(ax: Axes, text: str) -> None:
    """Name a panel, above any legend that stands on top of it."""
    box = ax.get_legend()
    height = 0.0
    if box is not None and getattr(box, "is_above", False):
        height = box.get_window_extent().height * 72 / ax.figure.dpi
    ax.set_title(literal(text), loc="left", fontsize="medium", fontweight="bold", pad=6 + height)


def band(ax: Axes, curve: pd.DataFrame, look: Style, x: str = "time") -> None:
    """Shade a curve's confidence interval."""
    ax.fill_between(*curve[[x, "lower", "upper"]].to_numpy(float).T, color=look["color"], alpha=0.18, linewidth=0)


def ratio_axis(ax: Axes, which: Literal["x", "y"], ends: tuple[float, float] | None = None) -> None:
    """Put an axis of ratios on the log scale, with round numbers as its labels and a line at 1."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    (ax.axvline if which == "x" else ax.axhline)(1, color=GREY, linewidth=0.8)
    ax.set(**{f"{which}scale": "log"})
    if ends is not None:
        ax.set(**{f"{which}lim": ends})
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.55:
        ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 2.7 else (1,)
        stride = 1 + decades // 7
        powers = stride * np.arange(np.floor(np.log10(low) / stride), np.log10(high) / stride + 1)
        ticks = np.outer(10.0**powers, steps).ravel()
    axis.set_major_locator(FixedLocator([tick for tick in ticks if low <= tick <= high]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(
    ax: Axes,
    styles: Mapping[str, Style],
    keys: Sequence[tuple[str, Style]] = (),
    title: str = "",
    above: bool = False,
) -> None:
    """Add a legend with a line for each named curve, and then grey `keys` for the kinds of mark."""
    entries = [(name, look) for name, look in styles.items() if name]
    entries += [(name, {"color": GREY} | look) for name, look in keys]
    if not entries:
        return
    options: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "edgecolor": "none"}
    if above:
        room = _LEGEND_WIDTH * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        widths = [min(len(name), 60) + 6 for name, _ in entries]
        across = len(entries) if sum(widths) <= room else max(1, int(room // max(widths)))
        options |= {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": across, "columnspacing": 1}
    else:
        options["ncols"] = 1 + len(entries) // 10
    handles = [Line2D([], [], **look) for _, look in entries]
    box = ax.legend(handles, ["."] * len(entries), title=literal(title), **options)
    for text, (name, _) in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal(name))  # It is set afterwards, as matplotlib hides a label that starts with "_".
    if above:
        mark_legend_as_above(ax)


def mark_legend_as_above(ax: Axes) -> None:
    """Record that the legend stands on top of the axes, so that `title` leaves room for it."""
    vars(ax.get_legend())["is_above"] = True


def time_axis(last: float, start: float = 0.0) -> Array:
    """Return times at which to draw a curve. They are closer at the start, where hazards change fastest."""
    return start + (last - start) * np.linspace(0, 1, 101) ** 2
