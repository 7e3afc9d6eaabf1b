"""The work of `fasthaz predict`."""

from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.console import say
from fasthaz._cli.flags import PredictionFlags
from fasthaz._cli.measuring import measure_named, own_options, scenario_options
from fasthaz._cli.options import FileFlags, items, life_table_from, numbers, pairs
from fasthaz._cli.steps import TABLE_FILES, read_standard, save, say_check, show
from fasthaz._errors import DataError, warn
from fasthaz._files.changes import Changes, change_sentences
from fasthaz._files.columns import find_column
from fasthaz._files.files import as_frame, read_file
from fasthaz._files.output import check_destination
from fasthaz._measures.definitions import MEASURES, takes_times
from fasthaz._measures.scenario_text import life_table_files
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.cause_fits import CauseFits
from fasthaz._model.loading import load
from fasthaz._notes import Note
from fasthaz._report.results import Table, cluster_suffix

_USUAL_TIMES = (1, 2, 3, 5, 10)
_MAX_ROWS_PRINTED = 200
_ROWS_PRINTED_WITH_OUTPUT = 10
_AVERAGE_OF_KIND = {"survival": "net_survival", "hazard": "marginal_hazard"}


def _times(model: AnyModel, flags: PredictionFlags) -> list[float]:
    last_time = min(fitted.estimate.last_time for fitted in fits_of(model))
    usual = [time for time in _USUAL_TIMES if (flags.given or 0) < time <= last_time]
    return numbers(flags.times, "--times") or [*usual] or [last_time]


def _life_table_options(flags: PredictionFlags) -> dict[str, Any]:
    """Read the flags that join new patients to a life table."""
    recodes = {}
    for text in flags.recode or []:
        column, _, codes = text.partition(":")
        recodes[column] = pairs(items(codes or column), "--recode", "sex:0=female,1=male")
    return {
        "life_table": life_table_from(flags.life_table, flags.select),
        "age": flags.age,
        "diagnosis": flags.diagnosis,
        "match": pairs(items(flags.match), "--match", "sex=gender") or None,
        "recode": recodes or None,
    }


def _for_groups(model: AnyModel, frame: pd.DataFrame, kind: str, flags: PredictionFlags) -> pd.DataFrame:
    if flags.id or flags.entry:
        raise DataError("--average and --by give results for groups. Leave out --id and --entry.")
    is_incidence = kind == "cumulative_incidence" and isinstance(model, CauseFits)
    name = kind if is_incidence else measure_named("kind", _AVERAGE_OF_KIND.get(kind, kind))
    # Cumulative incidence takes the same options as the years lost, which are its integral.
    like = "life_years_lost" if is_incidence else name
    options = scenario_options(flags) | own_options(like, flags) | _life_table_options(flags)
    options |= {"data": frame, "by": items(flags.by), "standard": read_standard(flags.standard), "level": flags.level}
    arguments = [_times(model, flags)] if takes_times(like) else []
    result: pd.DataFrame = getattr(model, name)(*arguments, **options)
    return result


def _for_rows(model: AnyModel, frame: pd.DataFrame, kind: str, flags: PredictionFlags) -> pd.DataFrame:
    if flags.standard is not None:
        raise DataError("--standard weights the age groups of an average, so it needs --average or --by.")
    options: dict[str, Any] = {"kind": kind, "level": flags.level}
    options |= scenario_options(flags) | _life_table_options(flags)
    if kind in MEASURES:
        options |= own_options(kind, flags)
    else:
        options |= {name: getattr(flags, name) for name in ("given", "cured_after") if getattr(flags, name) is not None}
    if flags.entry is not None:  # The rows with one --id are then the stages of one patient's follow-up.
        options |= {"id": flags.id, "entry": flags.entry}
    times = _times(model, flags) if kind not in MEASURES or takes_times(kind) else None
    return model.predict(frame, times, **options)


def predict(saved: Path, file: Path, reading: FileFlags, flags: PredictionFlags) -> None:
    """Apply a saved model to each row of a file, or average it over groups of them."""
    inputs: list[Path | str] = [saved, file, *(flags.life_table or []), *life_table_files(flags.scenario)]
    check_destination(flags.output, TABLE_FILES, inputs)
    model = load(saved)
    for note in model.warnings:
        warn(Note("when_fitted", "When fitted: {note}", note=note))
    if flags.averaged:
        model = model.averaged()
    variables = list(dict.fromkeys(name for fitted in fits_of(model) for name in fitted.estimate.hazard_variables))
    changes = Changes()
    frame = as_frame(reading.source(file), changes, variables)
    if frame.empty:
        raise DataError(f"{file.name} has no rows. Check that it is the right file.")
    for change in change_sentences(changes):
        warn(change)
    every_row = frame.index
    frame = frame[reading.selected(frame)]
    if frame.empty:
        raise DataError(f"No row of {file.name} meets --subset. Check the condition.")

    kind = flags.kind.strip().casefold().replace("-", "_")
    if kind == "survival" and isinstance(model, CauseFits):  # One cause's survival describes no real patient.
        kind = "cumulative_incidence"
    is_for_groups = flags.average or bool(flags.by)
    table = _for_groups(model, frame, kind, flags) if is_for_groups else _for_rows(model, frame, kind, flags)
    if not is_for_groups and flags.entry is None:
        if flags.id is not None:
            # The column is read again as it was written, because 007 is not 7, and a1 is not A1.
            written = read_file(file, Changes(), variables, verbatim=flags.id, **reading.given())
            identifiers = written[find_column(written, flags.id, "id=")].to_numpy()
            positions = every_row.get_indexer(pd.Index(table["row"]))
            table.insert(list(table.columns).index("row") + 1, "id", identifiers[positions])
        table["row"] += 1

    measure = kind.replace("_", " ") + cluster_suffix(model, flags.in_cluster)
    printed = _MAX_ROWS_PRINTED if flags.output is None else _ROWS_PRINTED_WITH_OUTPUT
    show(f"Predicted {measure}, with {100 * flags.level:g}% limits", table.head(printed))
    if flags.output is None and len(table) > printed:
        say(f"... and {len(table) - printed:,} more rows. Write them all with --output FILE.")
    say_check(model)
    save(flags.output, [Table("predictions", "", table)], inputs, frame)
