"""Colours, axes and legends."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fasthaz._errors import DataError
from fasthaz._files.columns import label_of
from fasthaz._parts import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too faint for a line.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
MOST_CURVES = len(COLOURS) * len(_DASHES)
YEARS = "Time since diagnosis (years)"
GREY = "#555555"


def literal(text: object) -> str:
    """A user's text, in which matplotlib will see no mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    return (shown if len(shown) <= 60 else shown[:59] + "…").replace("$", r"\$")


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E8E8E8", linewidth=0.6)
    return ax


def style(number: int) -> dict[str, Any]:
    if number >= MOST_CURVES:
        raise DataError(
            f"A plot can tell {MOST_CURVES} curves apart, and this would have more. Give fewer rows or groups."
        )
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number // len(COLOURS)]}


def band(ax: Axes, curve: pd.DataFrame, number: int) -> None:
    ax.fill_between(*curve[["time", "lower", "upper"]].T.values, color=style(number)["color"], alpha=0.18, linewidth=0)


def legend(
    ax: Axes,
    names: Iterable[str],
    keys: Sequence[tuple[str, dict[str, Any]]] = (),
    title: str = "",
    above: bool = False,
) -> None:
    """A line for each named curve, then grey `keys` for the kinds of mark."""
    entries = [(name, style(k)) for k, name in enumerate(names) if name]
    entries += [(name, {"color": GREY} | look) for name, look in keys]
    if entries:
        handles, labels = [Line2D([], [], **look) for _, look in entries], ["."] * len(entries)
        across = len(entries) if sum(len(name) + 6 for name, _ in entries) < 64 else 3
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": across, "columnspacing": 1}
        place = place if above else {"ncols": 1 + len(entries) // 10}
        place |= {"fontsize": "small", "title_fontsize": "small", "edgecolor": "none"}
        box = ax.legend(handles, labels, title=literal(title), **place)
        for text, (name, _) in zip(box.get_texts(), entries, strict=True):
            text.set_text(literal(name))  # Set afterwards, as matplotlib hides a label that starts with an underscore.


def curves_by(table: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    if not names:
        return {"": table}
    groups = table.groupby(list(names), sort=False, dropna=False)
    return {
        ", ".join("missing" if pd.isna(value) else label_of(value) for value in key): curve for key, curve in groups
    }


def time_axis(last: float, start: float = 0.0) -> Array:
    """Closer together at the start, where hazards change fastest."""
    return start + (last - start) * np.linspace(0, 1, 101) ** 2
