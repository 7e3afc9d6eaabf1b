"""Write numbers, result tables and whole models as text and as HTML."""

import html
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._measures.check.verdict import UNCHECKED, Verdict, as_html, as_paragraph

_WIDTH = 110
_TWO_DECIMALS = ("loglik", "aic", "bic", "delta_aic", "statistic", "edf")
_TIMES = ("time", "start", "end")


def number(value: float) -> str:
    """Write a number to about four significant figures, and NaN as a blank."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1000:
        return f"{value:.4f}"
    return f"{value:#.4g}".removesuffix(".")


def p_value(value: float) -> str:
    """Write a p-value to four decimals, and NaN as a blank."""
    if np.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _column_as_text(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind != "f":
        return ["" if pd.isna(value) else str(value) for value in values]
    if name == "p_value":
        return [p_value(value) for value in values]
    if name in _TWO_DECIMALS:
        return ["" if np.isnan(value) else f"{value:.2f}" for value in values]
    holds_whole_numbers = name != "estimate" and (values.dropna() % 1 == 0).all()
    if name in _TIMES or holds_whole_numbers:
        return ["" if np.isnan(value) else f"{value:.10g}" for value in values]
    return [number(value) for value in values]


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a result table with each number written as a reader wants it."""
    return pd.DataFrame({name: _column_as_text(name, frame[name]) for name in frame.columns}, index=frame.index)


def checked(verdict: Verdict | None) -> list[str]:
    """Return the sentences that give the verdict of a check, or that say that there is none."""
    return [UNCHECKED] if verdict is None else list(verdict.sentences())


def model_as_text(
    heading: Sequence[str], table: pd.DataFrame, verdicts: Sequence[list[str]], warnings: Sequence[str]
) -> str:
    """Lay out a model for a terminal."""
    paragraphs = ["\n".join(heading)]
    if len(table):
        paragraphs.append(as_text(table).to_string(index=_has_labels(table)))
    if verdicts:
        paragraphs.append("\n".join(as_paragraph(sentences) for sentences in verdicts))
    if warnings:
        wrapped = [textwrap.fill(f"Warning: {note}", _WIDTH, subsequent_indent="  ") for note in warnings]
        paragraphs.append("\n".join(wrapped))
    return "\n\n".join(paragraphs)


def model_as_html(
    heading: Sequence[str], table: pd.DataFrame, verdicts: Sequence[list[str]], warnings: Sequence[str]
) -> str:
    """Lay out a model for a notebook."""
    pieces = [f"<p>{'<br>'.join(map(html.escape, heading))}</p>"]
    if len(table):
        pieces.append(as_text(table).to_html(index=_has_labels(table)))
    pieces += [as_html(sentences) for sentences in verdicts]
    pieces += [f"<p><strong>Warning:</strong> {html.escape(note)}</p>" for note in warnings]
    return "".join(pieces)


def _has_labels(table: pd.DataFrame) -> bool:
    return any(name is not None for name in table.index.names)
