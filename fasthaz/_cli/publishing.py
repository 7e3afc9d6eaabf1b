"""The work of `fasthaz table`."""

import datetime
import re
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from fasthaz._cli.analyses import TABLE_FILES, open_cohort, read_standard, times_for
from fasthaz._cli.console import say, show
from fasthaz._cli.options import CohortFlags, items
from fasthaz._cli.run_file import run_text
from fasthaz._cli.table_flags import TableFlags
from fasthaz._cohort.age_standard import Standard
from fasthaz._errors import DataError, warnings_so_far
from fasthaz._files.columns import name_key
from fasthaz._files.output import check_destination, table_files, write_together
from fasthaz._report.disclosure import without_small_counts
from fasthaz._report.table_page import table_page
from fasthaz._tables.layout import StandardsByLevel, position_in_by
from fasthaz._tables.periods import Periods
from fasthaz._tables.table import PERIOD, survival_table
from fasthaz._version import __version__

_PAGES = (".html", ".htm")
_ROWS_SHOWN = 20


def _periods(given: list[str] | None) -> Periods:
    texts = items(given)
    if len(texts) == 1 and re.fullmatch(r"[0-9]{1,3}", texts[0]):
        return int(texts[0])
    found = [re.fullmatch(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?", text) for text in texts]
    if not all(found):
        raise DataError(f"--periods takes 2010-2014,2015-2019 or a length such as 5, and was given {','.join(texts)}.")
    return [(int(years[1]), int(years[2] or years[1])) for years in found if years] or None


def _standards(given: list[str] | None) -> StandardsByLevel:
    standards: dict[str, dict[object, Standard]] = {}
    for text in given or []:
        if not (found := re.fullmatch(r"([^=]+)=(.+):([^:]+)", text)):
            raise DataError(f"--standard-for takes a column, a level and a standard, as site=lip:ICSS1, not {text!r}.")
        standards.setdefault(found[1].strip(), {})[found[2].strip()] = read_standard(found[3].strip())
    return standards or None


def _destinations(asked: TableFlags, inputs: list[Path | str]) -> tuple[Path, Path]:
    """The page and the table."""
    check_destination(asked.output, (*_PAGES, *TABLE_FILES), inputs)
    if asked.output.suffix.lower() in _PAGES:
        page, workbook = asked.output, asked.workbook or asked.output.with_suffix(".xlsx")
    elif asked.workbook is None:
        page, workbook = asked.output.with_suffix(".html"), asked.output
    else:
        raise DataError("--output and --workbook both name a table. Let --output name the page, with .html.")
    for path, suffixes in ((page, _PAGES), (workbook, TABLE_FILES), (asked.save_run, (".toml",))):
        check_destination(path, suffixes, inputs)
    return page, workbook


def _columns(asked: TableFlags) -> tuple[list[str], list[str], str | None, str | None]:
    """Those that form cells; those with totals; that of areas; and that of trends."""
    by, over_periods = items(asked.by), bool(asked.periods) and name_key(asked.trend or PERIOD) == PERIOD
    for name in (asked.area, None if over_periods else asked.trend):
        by += [name] if name and name_key(name) not in map(name_key, by) else []

    def as_in_by(name: str) -> str:
        return by[position_in_by(name, by, "totals=")]

    area, totals = asked.area and as_in_by(asked.area), items(asked.totals)
    totals = (
        by if [total.casefold() for total in totals] == ["all"] else [*map(as_in_by, totals), *filter(None, [area])]
    )
    return by, totals, area or None, PERIOD if over_periods else as_in_by(asked.trend) if asked.trend else None


def table(file: Path, flags: CohortFlags, asked: TableFlags) -> None:
    inputs: list[Path | str] = [file, *(flags.life_table or []), *filter(None, [asked.run])]
    page, workbook = _destinations(asked, inputs)
    by, totals, area, trend = _columns(asked)
    periods, standard, standards = (
        _periods(asked.periods),
        read_standard(asked.standard),
        _standards(asked.standard_for),
    )
    cohort = open_cohort(file, flags, None)[0]
    times = sorted(set(times_for(cohort, asked.times, asked.given)))
    result = survival_table(
        cohort,
        times,
        by=by,
        totals=totals,
        periods=periods,
        approach=asked.approach,
        standard=standard,
        standard_for=standards,
        weighting=asked.weighting,
        given=asked.given,
        sampling_weights=asked.sampling_weights,
        min_at_risk=asked.min_at_risk,
        min_deaths=asked.min_deaths,
        max_std_error=asked.max_std_error,
        max_merges=asked.max_merges,
        min_age_group=asked.min_age_group,
        min_count=asked.min_count,
        fallback=asked.fallback,
        formula=asked.formula,
        model_by=items(asked.model_by),
        level=asked.level,
    )
    show(f"Net survival, with {100 * asked.level:g}% limits", result.head(_ROWS_SHOWN))
    if len(result) > _ROWS_SHOWN:
        say(f"... and {len(result) - _ROWS_SHOWN:,} more rows.")
    say(f"\nWithheld: {result['estimate'].isna().sum():,} of {len(result):,}.\n\n{result.attrs['methods']}")

    settings = {"file": file} | asdict(flags) | asdict(asked) | {"times": times}
    warnings = list(dict.fromkeys(without_small_counts(text, asked.min_count) for text in warnings_so_far()))
    made = {"version": f"fasthaz {__version__}", "date": datetime.date.today().isoformat()}
    made["settings"] = run_text(settings, page.parent)
    sheets = {
        "survival": result,
        "methods": pd.DataFrame({"methods": re.split(r"(?<=\.) (?=[A-Z])", result.attrs["methods"])}),
        "warnings": pd.DataFrame({"warning": warnings}),
        "made_by": pd.DataFrame({"made_by": [made["version"], made["date"], *made["settings"].splitlines()]}),
    }
    content = table_page(
        result,
        totals=totals,
        trend=trend,
        area=area,
        level=asked.level,
        title=asked.title,
        workbook=workbook.name,
        warnings=warnings,
        made=made,
    )
    files = {page: content} | table_files(workbook, sheets)
    if asked.save_run is not None:
        files[asked.save_run] = run_text(settings, asked.save_run.parent).encode("utf-8", "replace")
    written = write_together(files, inputs)
    say(f"\nWrote {', '.join(map(str, written))}")
