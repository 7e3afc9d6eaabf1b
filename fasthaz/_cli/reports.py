"""The work of `fasthaz report`."""

import os
import shlex
import sys
from pathlib import Path

from fasthaz._cli.candidates import specifications
from fasthaz._cli.console import say
from fasthaz._cli.flags import ImputeFlags, ModelFlags, ReportFlags
from fasthaz._cli.imputing import check_imputing, fit_as_flagged
from fasthaz._cli.options import CohortFlags, items, numbers
from fasthaz._cli.steps import inputs_of, open_cohort, say_check
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError, warnings_so_far
from fasthaz._files.output import check_destination
from fasthaz._model.any_model import AnyModel
from fasthaz._model.by_group import GroupFits
from fasthaz._report.chapters import Request
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.page import write_report
from fasthaz._report.templates import PAGE_SUFFIXES


def _without_folder(argument: str) -> str:
    """Cut a path down to its file's name. Folders mean nothing to readers, and may name the analyst."""
    flag = ""
    if argument.startswith("--") and "=" in argument:
        flag = argument[: argument.index("=") + 1]
    elif argument.startswith("-o"):
        flag = "-o"
    folder, name = os.path.split(argument.removeprefix(flag).rstrip("/\\"))
    return flag + name if folder and os.path.isdir(os.path.expanduser(folder)) else argument


def write_page(cohort: Cohort, model: AnyModel, flags: ReportFlags, subject: str) -> None:
    """Write the report of a model, with the command that made it."""
    by_group = isinstance(model, GroupFits)
    write_report(
        model,
        flags.output,
        flags.workbook,
        Request(numbers(flags.times, "--times") or None, items(flags.by), flags.level, flags.min_count),
        title=flags.title or f"Survival report: {subject}",
        command=shlex.join(["fasthaz", *map(_without_folder, sys.argv[1:])]),
        # Each group's own warnings are in its own part of the page.
        earlier=records_of(cohort).warnings if by_group else warnings_so_far(),
        source=Disclosure(cohort, flags.min_count) if by_group else None,
    )
    say(f"\nWrote {' and '.join(str(path) for path in (flags.output, flags.workbook) if path)}")


def report(
    file: Path,
    cohort_flags: CohortFlags,
    model_flags: ModelFlags,
    flags: ReportFlags,
    imputing: ImputeFlags,
    averaged: bool,
    for_each: list[str],
) -> None:
    """Fit and compare the models, and write the report of the best one."""
    check_imputing(imputing, for_each)
    if len(specifications(model_flags)) < 2 and averaged:
        raise DataError("--averaged needs several models, and these flags give one. Try --correction auto.")
    check_destination(flags.output, PAGE_SUFFIXES, inputs_of(file, cohort_flags))
    check_destination(flags.workbook, (".xlsx",), inputs_of(file, cohort_flags))
    cohort = open_cohort(file, cohort_flags)
    model = fit_as_flagged(cohort, model_flags, imputing, items(flags.by), for_each)
    say_check(model)
    write_page(cohort, model.averaged() if averaged else model, flags, file.name)
