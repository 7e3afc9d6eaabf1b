"""The steps that many commands share: open the cohort, read common flags, and print and write results."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from fasthaz._cli.console import say
from fasthaz._cli.options import CohortFlags, items, numbers, pairs
from fasthaz._cli.respelling import in_flags
from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError
from fasthaz._files.output import check_destination, write_tables
from fasthaz._measures.check.verdict import as_paragraph
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.by_group import GroupFits
from fasthaz._model.printing import as_text, checked
from fasthaz._report.code_order import rows_in_code_order
from fasthaz._report.results import Table

TABLE_FILES = (".csv", ".json", ".xlsx")
Inputs = Sequence[Path | str]  # The files that a command reads, and so must not write over.


def read_standard(text: str | None) -> Standard:
    """Read a name, a list of weights, or pairs of a starting age and a weight."""
    if text is not None and "=" in text:
        given = pairs(items(text), "--standard", "0=0.3,60=0.4,75=0.3")
        return dict(zip(numbers(list(given), "--standard"), numbers(list(given.values()), "--standard"), strict=False))
    return numbers(text, "--standard") if text and "," in text else text


def times_for(cohort: Cohort, times: list[str] | None, given: float | None = None) -> list[float]:
    """Read `--times`. By default they are round times within follow-up and after `given`."""
    usual = [time for time in records_of(cohort).usual_times() if time > (given or 0)]
    return numbers(times, "--times") or usual or [float(cohort.time.max())]


def inputs_of(file: Path, flags: CohortFlags) -> list[Path | str]:
    """List the files from which a cohort is made."""
    return [file, *(flags.life_table or [])]


def check_saving(model: Path | None, output: Path | None, inputs: Inputs) -> None:
    """Check that a model and the tables can both be written."""
    check_destination(output, TABLE_FILES, inputs)
    check_destination(model, (".json",), inputs)
    if model is not None and output is not None and model.resolve() == output.resolve():
        raise DataError("--save and --output name the same file. Give each its own.")


def open_cohort(file: Path, flags: CohortFlags, output: Path | None = None) -> Cohort:
    """Check that `output` can be written, then read the cohort and print it."""
    check_destination(output, TABLE_FILES, inputs_of(file, flags))
    cohort = flags.cohort(file)
    if records_of(cohort).options.life_table is not None:
        say(f"{records_of(cohort).options.life_table}\n")
    say(cohort)
    return cohort


def show(title: str, frame: pd.DataFrame) -> None:
    """Print a table under a title."""
    say(f"\n{title}\n{as_text(frame).to_string(index=False)}")


def show_table(table: Table) -> Table:
    """Print a table of results, and return it."""
    show(table.title, table.shown)
    return table


def say_model(model: AnyModel) -> None:
    """Print a model, with the advice of its check in the words of the command line."""
    say(f"\n{in_flags(str(model))}")


def say_check(model: AnyModel) -> None:
    """Print the verdict of a model's check, or of each group's."""
    members = model.items() if isinstance(model, GroupFits) else [(None, model)]
    for key, member in members:
        group = f"Group {key}\n" if isinstance(model, GroupFits) else ""
        say(f"\n{group}{as_paragraph([in_flags(sentence) for sentence in checked(fits_of(member)[0].verdict)])}")


def save(output: Path | None, tables: Iterable[Table], inputs: Inputs, patients: pd.DataFrame | None = None) -> None:
    """Write the tables, if `--output` was given. A workbook orders the labels of `patients` by their codes."""
    if output is None:
        return
    frames = {table.name: table.frame for table in tables}
    if patients is not None and output.suffix.lower() == ".xlsx":
        frames = {name: frame.iloc[rows_in_code_order(frame, patients)] for name, frame in frames.items()}
    say(f"\nWrote {', '.join(map(str, write_tables(output, frames, inputs)))}")
