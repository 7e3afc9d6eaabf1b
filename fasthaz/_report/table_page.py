"""Write a survival table as one page that needs no network. Its script draws only the rows and the charts in view."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz._files.columns import label_of
from fasthaz._report.templates import render, resource
from fasthaz._tables.layout import TOTAL
from fasthaz._tables.table import PERIOD, SurvivalTable

_SCRIPTS = ("table_data.js", "table_charts.js", "table_view.js")
_NUMBERS = ("estimate", "std_error", "lower", "upper", "patients", "deaths")


@dataclass(frozen=True)
class PageLayout:
    """The part that each column plays on the page."""

    totals: Sequence[str]
    trend: str | None
    area: str | None  # It must have a total.
    titles: Mapping[str, str]  # For the columns whose own names would mean little to readers.


def _years(time: float) -> str:
    return "1 year" if time == 1 else f"{time:.4g} years"


def _dimension(column: pd.Series, layout: PageLayout, title: str) -> dict[str, object]:
    """Describe a column to the script. `usual` is the level that it shows until another is chosen."""
    if column.name == "time":
        levels = [_years(time) for time in column.drop_duplicates()]
    else:
        levels = ["(missing)" if pd.isna(level) else label_of(level) for level in column.drop_duplicates()]
    total = levels.index(TOTAL) if column.name in layout.totals else None
    if total is not None:
        usual = total
    elif column.name in (layout.trend, PERIOD, "time"):
        usual = len(levels) - 1
    else:
        usual = 0
    return {"name": str(column.name), "title": title, "levels": levels, "total": total, "usual": usual}


def _script_data(table: SurvivalTable, layout: PageLayout) -> dict[str, object]:
    frame, plan = table.frame, table.plan
    names = list(frame.columns[: list(frame.columns).index("time") + 1])
    titles = {"time": "Time since diagnosis"}
    if plan.periods:
        titles[PERIOD] = "Years of diagnosis" if plan.approach == "cohort" else "Years of follow-up"
    titles |= layout.titles
    note_numbers, notes = pd.factorize(frame["note"])
    data: dict[str, object] = {
        "dimensions": [_dimension(frame[name], layout, titles.get(name, name)) for name in names],
        "trend": None if layout.trend is None else names.index(layout.trend),
        "area": None if layout.area is None else names.index(layout.area),
        "level": f"{100 * plan.level:g}",
        "given": _years(plan.start) if plan.start else None,
        "is_standardised": all(plan.standards.distinct),
        "note": note_numbers.tolist(),
        "notes": list(notes),
        "fallback_rows": np.flatnonzero(table.is_fallback).tolist(),
    }
    for name in _NUMBERS:
        data[name] = list(frame[name].round(6).astype(object).where(frame[name].notna(), None))
    return data


def table_page(
    table: SurvivalTable,
    layout: PageLayout,
    *,
    title: str,
    workbook: str,
    warnings: Sequence[str],
    made: Mapping[str, str],
) -> bytes:
    """Return the page. It holds only what the table shows, so nothing withheld can be found in its source."""
    given = int(table.frame["estimate"].count())
    script = "".join(map(resource, _SCRIPTS))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return render(
        "table_page.html",
        title=title,
        summary=f"This page has {given:,} of {len(table.frame):,} possible estimates.",
        methods=" ".join(table.methods),
        data=_script_data(table, layout),
        script=script,
        digest=f"sha256-{digest}",
        workbook=workbook,
        warnings=warnings,
        made=made,
    )
