"""The work of `fasthaz table`."""

import re
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from fasthaz._cli.console import say
from fasthaz._cli.options import CohortFlags, items
from fasthaz._cli.run_file import run_text
from fasthaz._cli.steps import TABLE_FILES, Inputs, inputs_of, open_cohort, read_standard, show, times_for
from fasthaz._cli.table_flags import TableFlags
from fasthaz._cohort.age_standard import Standard
from fasthaz._errors import DataError, suggestion, warnings_so_far
from fasthaz._files.columns import name_key
from fasthaz._files.output import check_destination, table_files, write_together
from fasthaz._report.code_order import rows_in_code_order
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.table_page import PageLayout, table_page
from fasthaz._report.templates import PAGE_SUFFIXES, made_by
from fasthaz._tables.layout import StandardsByLevel, position_in_by
from fasthaz._tables.periods import Periods
from fasthaz._tables.rules import Rules
from fasthaz._tables.table import PERIOD, SurvivalTable, TableOptions, build_table

_ROWS_PRINTED = 20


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
        found = re.fullmatch(r"([^=]+)=(.+):([^:]+)", text)
        if not found:
            raise DataError(f"--standard-for takes a column, a level and a standard, as site=lip:ICSS1, not {text!r}.")
        column, level, standard = map(str.strip, found.groups())
        standards.setdefault(column, {})[level] = read_standard(standard)
    return standards or None


def _destinations(flags: TableFlags, inputs: Inputs) -> tuple[Path, Path]:
    """Return the places of the page and of the table, once it is known that they can be written."""
    check_destination(flags.output, (*PAGE_SUFFIXES, *TABLE_FILES), inputs)
    if flags.output.suffix.lower() in PAGE_SUFFIXES:
        page = flags.output
        workbook = flags.workbook or flags.output.with_suffix(".xlsx")
    elif flags.workbook is None:
        page = flags.output.with_suffix(".html")
        workbook = flags.output
    else:
        raise DataError("--output and --workbook both name a table. Let --output name the page, with .html.")
    for path, suffixes in ((page, PAGE_SUFFIXES), (workbook, TABLE_FILES), (flags.save_run, (".toml",))):
        check_destination(path, suffixes, inputs)
    return page, workbook


def _titles(given: list[str] | None, columns: list[str]) -> dict[str, str]:
    spellings = {name_key(column): column for column in columns}
    titles = {}
    for text in given or []:
        column, _, title = map(str.strip, text.partition("="))
        if not title:
            raise DataError(f"--column-title takes a column and its title, as dep=Deprivation, and was given {text!r}.")
        if name_key(column) not in spellings:
            raise DataError(f"--column-title names {column!r}, which the table lacks. {suggestion(column, columns)}")
        titles[spellings[name_key(column)]] = title
    return titles


def _columns(flags: TableFlags) -> tuple[list[str], PageLayout]:
    """Return the columns that form the cells, and the part that each plays on the page."""
    by = items(flags.by)
    trend_is_period = bool(flags.periods) and name_key(flags.trend or PERIOD) == PERIOD
    for name in (flags.area, None if trend_is_period else flags.trend):
        if name and name_key(name) not in map(name_key, by):
            by.append(name)

    def as_in_by(name: str) -> str:
        return by[position_in_by(name, by, "totals=")]

    area = as_in_by(flags.area) if flags.area else None
    trend = None
    if trend_is_period:
        trend = PERIOD
    elif flags.trend:
        trend = as_in_by(flags.trend)
    if [name.casefold() for name in items(flags.totals)] == ["all"]:
        totals = by
    else:
        totals = [*map(as_in_by, items(flags.totals)), *filter(None, [area])]
    titled = [*by, PERIOD, "time"] if flags.periods else [*by, "time"]
    return by, PageLayout(totals, trend, area, _titles(flags.column_title, titled))


def _table_options(flags: TableFlags, by: list[str], layout: PageLayout, registered_to: int | None) -> TableOptions:
    return TableOptions(
        by=by,
        totals=layout.totals,
        periods=_periods(flags.periods),
        approach=flags.approach,
        registered_to=registered_to,
        standard=read_standard(flags.standard),
        standard_for=_standards(flags.standard_for),
        age=None,
        weighting=flags.weighting,
        given=flags.given,
        sampling_weights=flags.sampling_weights,
        rules=flags.rules,
        thresholds=Rules(
            min_at_risk=flags.min_at_risk,
            min_deaths=flags.min_deaths,
            max_std_error=flags.max_std_error,
            max_merges=flags.max_merges,
            min_age_group=flags.min_age_group,
            min_patients=flags.min_patients,
        ),
        min_count=flags.min_count,
        fallback=flags.fallback,
        formula=flags.formula,
        model_by=items(flags.model_by),
        level=flags.level,
    )


def _print_table(result: SurvivalTable) -> None:
    frame = result.frame
    show(f"Net survival, with {100 * result.plan.level:g}% limits", frame.head(_ROWS_PRINTED))
    if len(frame) > _ROWS_PRINTED:
        say(f"... and {len(frame) - _ROWS_PRINTED:,} more rows.")
    say(f"\nWithheld: {frame['estimate'].isna().sum():,} of {len(frame):,}.\n\n{' '.join(result.methods)}")


def table(file: Path, cohort_flags: CohortFlags, flags: TableFlags) -> None:
    """Make a survival table, and write its page, its workbook and any run file, all together or not at all."""
    inputs = [*inputs_of(file, cohort_flags), *filter(None, [flags.run])]
    page, workbook = _destinations(flags, inputs)
    by, layout = _columns(flags)
    # With --periods, the windows are the table's and not the cohort's, and so is the end of registration.
    if flags.periods and cohort_flags.period is None:
        if cohort_flags.period_approach is not None:
            raise DataError("With --periods, choose a period or hybrid analysis by --approach, not --period-approach.")
        options = _table_options(flags, by, layout, cohort_flags.registered_to)
        cohort = open_cohort(file, replace(cohort_flags, registered_to=None))
    else:
        options = _table_options(flags, by, layout, None)
        cohort = open_cohort(file, cohort_flags)
    times = sorted(set(times_for(cohort, flags.times, flags.given)))
    result = build_table(cohort, times, options)
    _print_table(result)

    settings = {"file": file} | asdict(cohort_flags) | asdict(flags) | {"times": times}
    warnings = Disclosure(cohort, flags.min_count).messages(warnings_so_far())
    made = made_by() | {"settings": run_text(settings, None)}
    order = rows_in_code_order(result.frame, cohort.data)
    for_readers = replace(result, frame=result.frame.iloc[order], is_fallback=result.is_fallback[order])
    sheets = {
        "survival": for_readers.frame if workbook.suffix.lower() == ".xlsx" else result.frame,
        "methods": pd.DataFrame({"methods": result.methods}),
        "warnings": pd.DataFrame({"warning": warnings}),
        "made_by": pd.DataFrame({"made_by": [made["version"], made["date"], *made["settings"].splitlines()]}),
    }
    files = {
        page: table_page(for_readers, layout, title=flags.title, workbook=workbook.name, warnings=warnings, made=made)
    }
    files |= table_files(workbook, sheets)
    if flags.save_run is not None:
        files[flags.save_run] = run_text(settings, flags.save_run.parent).encode("utf-8", "replace")
    say(f"\nWrote {', '.join(map(str, write_together(files, inputs)))}")
