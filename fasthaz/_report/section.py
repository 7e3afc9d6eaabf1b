"""A section of the report, and the forms in which its tables are shown."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._model.printing import as_text
from fasthaz._report.results import Table

_HEADINGS = {
    "aic": "AIC",
    "delta_aic": "AIC above the best",
    "bic": "BIC",
    "loglik": "log-likelihood",
    "std_error": "standard error",
    "p_value": "p-value",
    "against": "tested against",
    "missing_information": "missing information",
    "monte_carlo_error": "Monte Carlo error",
}


@dataclass(frozen=True)
class Picture:
    """A figure that has yet to be drawn."""

    caption: str
    draw: Callable[..., Any]  # It takes `ax`.
    height: float = 0.0  # In inches, if it needs more than usual.
    is_of_first_fit: bool = True  # False if it shows the pooled result of several fits.


@dataclass
class Section:
    """A part of the report. Everything in it has been through disclosure control."""

    title: str
    text: list[str] = field(default_factory=list)
    items: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    is_of_first_fit: bool = False
    tone: str = ""  # "good" or "doubtful" sets it in a coloured box, and "rejected" in grey.


def years(time: float) -> str:
    """Write a time, as in "1 year" or "2.5 years"."""
    return "1 year" if time == 1 else f"{time:g} years"


def with_intervals(estimates: pd.DataFrame, factor: float, decimals: int) -> list[str]:
    """Write each row of an estimate and its two limits as "77.5 (76.1 to 78.8)". A missing one is a dash."""

    def number(value: float) -> str:
        return f"{value:.{decimals}f}" if abs(value) < 1e6 else f"{value:.2g}"

    rows = factor * estimates.to_numpy(float)
    return ["–" if np.isnan(value) else f"{number(value)} ({number(low)} to {number(up)})" for value, low, up in rows]


def for_the_page(table: Table) -> dict[str, Any]:
    """Return a table's headings and cells as text, and say which columns are aligned as numbers."""
    frame = table.shown
    return {
        "head": [_HEADINGS.get(name, name) for name in frame.columns],
        "numeric": [dtype.kind in "iuf" or name == "value" for name, dtype in frame.dtypes.items()],
        "rows": as_text(frame).to_numpy().tolist(),
    }
