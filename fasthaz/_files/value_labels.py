"""The value labels of Stata, SPSS and haven."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fasthaz._files.columns import fold, label_of, trim


def with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Show labels in place of codes, and remember the codes, so that options may name either."""
    codes = {}
    for name, mapping in labels.items():
        present = frame[name].dropna().unique()
        unlabelled = sum(value not in mapping for value in present)
        if unlabelled > max(len(present) - unlabelled, 5) or unlabelled == len(present):
            special = {label_of(value): str(mapping[value]) for value in present if value in mapping}
            if special:
                frame.attrs.setdefault("special_codes", {})[name] = special
            continue  # A measurement with a few labelled values.
        shown = {value: trim(str(mapping.get(value, label_of(value)))) for value in present}
        if len({fold(label) for label in shown.values()}) < len(shown):
            shown = {value: f"{label} ({label_of(value)})" for value, label in shown.items()}
        frame[name] = frame[name].map(shown).astype(object)
        codes[name] = {fold(label): label_of(value) for value, label in shown.items()}
    frame.attrs["codes"] = codes
    return frame
