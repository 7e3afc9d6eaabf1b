"""The work of the commands whose results travel: a report, and predictions from a saved model."""

import shlex
import sys
from pathlib import Path

from fasthaz._cli.analyses import TABLE_FILES, open_cohort, save, whose
from fasthaz._cli.candidates import specifications
from fasthaz._cli.console import say, say_check, show
from fasthaz._cli.imputing import check_imputing, fits_of
from fasthaz._cli.options import (
    CohortFlags,
    FileFlags,
    ImputeFlags,
    ModelFlags,
    PredictionFlags,
    ReportFlags,
    items,
    numbers,
)
from fasthaz._errors import DataError, warn, warnings_so_far
from fasthaz._files.cells import Changes
from fasthaz._files.columns import find_column
from fasthaz._files.files import as_frame, describe_changes, read_file
from fasthaz._files.output import check_destination
from fasthaz._imputation.model import ImputedModel
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.saving import load

_ROWS_SHOWN = 200


def write_page(model: Model | ImputedModel, asked: ReportFlags, subject: str) -> None:
    from fasthaz._report.page import write_report

    path, workbook, title = asked.output, asked.workbook, asked.title or f"Survival report: {subject}"
    times, by = numbers(asked.times, "--times") or None, items(asked.by)
    command = shlex.join(["fasthaz", *sys.argv[1:]])
    write_report(model, path, times, by, workbook, title, asked.level, command, warnings_so_far(), asked.min_count)
    say(f"\nWrote {path}{f' and {workbook}' if workbook else ''}")


def report(file: Path, flags: CohortFlags, model: ModelFlags, asked: ReportFlags, imputing: ImputeFlags) -> None:
    check_imputing(imputing)
    specifications(model)
    for path, suffixes in ((asked.output, (".html", ".htm")), (asked.workbook, (".xlsx",))):
        check_destination(path, suffixes, [file, *(flags.life_table or [])])
    best, pooled = fits_of(open_cohort(file, flags, None)[0], model, imputing, items(asked.by))
    say_check(best)
    write_page(pooled, asked, file.name)


def predict(saved: Path, file: Path, reading: FileFlags, flags: PredictionFlags) -> None:
    level, output = flags.level, flags.output
    check_destination(output, TABLE_FILES, [saved, file])
    model, changes = load(saved), Changes()
    estimate = fitted_of(model).estimate
    frame = as_frame(reading.source(file), changes, estimate.hazard_variables)
    if frame.empty:
        raise DataError(f"{file.name} has no rows. Check that it is the right file.")
    for change in describe_changes(changes):
        warn(f"{change}.")
    for note in model.warnings:
        warn(f"When fitted: {note}")
    last = estimate.last_time
    at = numbers(flags.times, "--times") or [t for t in (1, 2, 3, 5, 10) if t <= last] or [last]
    if flags.average or flags.by:
        if flags.kind != "survival" or flags.id:
            raise DataError("--average and --by give survival for groups. Leave out --kind and --id.")
        table = model.net_survival(at, by=items(flags.by), data=frame, level=level, cluster=flags.in_cluster)
    else:
        table = model.predict(frame, at, kind=flags.kind, level=level, cluster=flags.in_cluster)
        table["row"] += 1
        if flags.id is not None:
            # Read again as it was written: 007 is not 7, and a1 is not A1.
            written = read_file(file, Changes(), estimate.hazard_variables, verbatim=flags.id, **reading.given())
            table.insert(1, "id", written[find_column(written, flags.id, "id=")].repeat(len(at)).to_numpy())
    title = f"Predicted {flags.kind.replace('_', ' ')}{whose(model, flags.in_cluster)}, with {100 * level:g}% limits"
    show(title, table.head(10 if output else _ROWS_SHOWN))
    if output is None and len(table) > _ROWS_SHOWN:
        say(f"... and {len(table) - _ROWS_SHOWN:,} more rows. Write them all with --output FILE.")
    say_check(model)
    save(output, {"predictions": table}, [saved, file])
