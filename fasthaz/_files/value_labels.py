"""The value labels of Stata, SPSS, haven and SEER*Stat, and the codes behind them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd

from fasthaz._files.cells import as_labels, is_missing, is_text
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, label_of, sort_labels, trim

LEVEL_ORDERS = ("labels", "codes")
_MOST_UNLABELLED = 5  # A column may have this many codes without a label and still be a factor.
Label = TypeVar("Label")


def with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Show labels in place of codes, and remember the codes, so that an option may name either.

    A column in which most values have no label is a measurement, and keeps its numbers.
    """
    codes = {}
    for name, mapping in labels.items():
        present = frame[name].dropna().unique()
        labelled = [value for value in present if value in mapping]
        if not labelled:
            continue
        if len(present) - len(labelled) > max(len(labelled), _MOST_UNLABELLED):
            special = {label_of(value): str(mapping[value]) for value in labelled}
            frame.attrs.setdefault("special_codes", {})[name] = special
            continue
        shown = {value: trim(str(mapping.get(value, label_of(value)))) for value in present}
        if len({fold(label) for label in shown.values()}) < len(shown):
            shown = {value: f"{label} ({label_of(value)})" for value, label in shown.items()}
        frame[name] = frame[name].map(shown).astype(object)
        codes[name] = {fold(label): label_of(value) for value, label in shown.items()}
    frame.attrs["codes"] = codes
    return frame


def label_codes(codes: pd.Series, labels: Mapping[str, str]) -> tuple[pd.Series, dict[str, str]]:
    """Turn a categorical of codes into labels, in the order of `labels`. Also return the code behind each label."""
    present = codes.cat.categories.tolist()
    shown = {code: labels.get(code, code) for code in (*labels, *present) if code in present}
    levels = pd.CategoricalDtype(list(dict.fromkeys(shown.values())))
    behind = {fold(label): code for code, label in reversed(shown.items())}
    return codes.astype(object).map(shown).astype(levels), behind


def code_ranks(frame: pd.DataFrame, name: Hashable) -> dict[str, int]:
    """Give each label of a column, in folded letter case, its place in the order of the codes behind the labels.

    The result is empty for a column that had no labelled codes.
    """
    behind: dict[str, str] = frame.attrs.get("codes", {}).get(name, {})
    places = {code: place for place, code in enumerate(sort_labels(behind.values()))}
    return {label: places[code] for label, code in behind.items()}


def sort_by_code(labels: Iterable[Label], ranks: Mapping[str, int]) -> list[Label]:
    """Sort labels by their `code_ranks`, with a missing value last.

    If some label has no code, the column was relabelled after it was read, and the labels keep their order.
    """
    labels = list(labels)
    if any(fold(label_of(label)) not in ranks for label in labels if not is_missing(label)):
        return labels
    return sorted(labels, key=lambda label: ranks.get(fold(label_of(label)), len(ranks)))


def in_code_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with each column of labelled codes as a categorical in the order of its codes."""
    frame = frame.copy(deep=False)
    for name in frame.attrs.get("codes", {}):
        if name in frame and is_text(frame[name]):
            column = as_labels(frame[name], Changes())
            frame[name] = column.cat.reorder_categories(sort_by_code(column.cat.categories, code_ranks(frame, name)))
    return frame
