"""The work of `fasthaz life-table`."""

from pathlib import Path

from fasthaz._cli.console import say
from fasthaz._cli.flags import CountFlags
from fasthaz._cli.options import FileFlags, items
from fasthaz._cli.steps import save
from fasthaz._files.files import read
from fasthaz._files.output import check_destination
from fasthaz._life_tables.table import LifeTable
from fasthaz._report.results import Table


def from_counts(file: Path, reading: FileFlags, flags: CountFlags) -> None:
    """Estimate a life table from deaths and populations, and write it in a form that `--life-table` reads."""
    check_destination(flags.output, (".csv", ".xlsx"), [file])
    counts = read(file, **reading.given())
    table = LifeTable.from_counts(
        counts[reading.selected(counts)],
        deaths=flags.deaths,
        population=flags.population,
        age=flags.age,
        year=flags.year,
        strata=items(flags.strata) or None,
        smooth=not flags.raw,
    )
    say(table)
    save(flags.output, [Table("life_table", "", table.to_frame())], [file])
