"""A survival table as one page that needs no network. Its script draws only the rows and the charts in view."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from importlib import resources

import jinja2
import pandas as pd

from fasthaz._files.columns import label_of
from fasthaz._tables.layout import TOTAL
from fasthaz._tables.plan import FALLBACKS


def _dimension(column: pd.Series, has_total: bool, is_ordered: bool) -> dict[str, object]:
    """`usual` is the level that a chart shows until another is chosen."""
    levels = ["(missing)" if pd.isna(level) else label_of(level) for level in column.drop_duplicates()]
    if column.name == "time":
        levels = [f"{time:.4g} year{'s' * (time != 1)}" for time in column.drop_duplicates()]
    total = levels.index(TOTAL) if has_total else None
    usual = (len(levels) - 1) * is_ordered if total is None else total
    return {"name": str(column.name), "levels": levels, "total": total, "usual": usual}


def _values(column: pd.Series) -> list[object]:
    return list(column.round(6).astype(object).where(column.notna(), None))


def table_page(
    table: pd.DataFrame,
    *,
    totals: Sequence[str],
    trend: str | None,
    area: str | None,
    level: float,
    title: str,
    workbook: str,
    warnings: Sequence[str],
    made: Mapping[str, str],
) -> bytes:
    """`table` is whole, as `survival_table` gave it, and has a total for `area`."""
    names = list(table.columns[: list(table.columns).index("time") + 1])
    codes, notes = pd.factorize(table["note"])
    data = {
        "dimensions": [_dimension(table[name], name in totals, name in (trend, "time")) for name in names],
        "trend": None if trend is None else names.index(trend),
        "area": None if area is None else names.index(area),
        "level": f"{100 * level:g}",
        "note": codes.tolist(),
        "notes": list(notes),
        "stand_in": [note.startswith(tuple(FALLBACKS.values())) for note in notes],
    }
    data |= {name: _values(table[name]) for name in ("estimate", "std_error", "lower", "upper", "patients", "deaths")}
    given = int(table["estimate"].count())
    files = resources.files(__package__)
    script = (files / "table_page.js").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.from_string((files / "table_page.html").read_text("utf-8")).render(
        title=title,
        summary=f"Estimates of net survival: {given:,} given, and {len(table) - given:,} withheld.",
        methods=table.attrs["methods"],
        data=data,
        script=script,
        digest=f"sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}",
        workbook=workbook,
        warnings=warnings,
        made=made,
    )
    return page.encode("utf-8", "replace")
