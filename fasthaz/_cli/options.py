"""The flags that read a file and declare a cohort. Nothing heavy is imported here, so that `--help` is quick."""

import inspect
import re
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from fasthaz._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from fasthaz._cohort.cohort import Cohort
    from fasthaz._files.files import Source
    from fasthaz._life_tables.table import LifeTable
    from fasthaz._parts import Mask

_ITEM = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^,])+")
Text = str | None
Many = list[str] | None
Times = Annotated[Many, Option(help="Years, as 1,5,10. [default: 1, 2, 3, 5 and 10, within follow-up]")]
By = Annotated[Many, Option(help="Column that forms groups. Repeat it, or separate with commas.")]
Output = Annotated[Path | None, Option("--output", "-o", help="Write the tables to this .csv, .json or .xlsx file.")]
Given = Annotated[float | None, Option(help="Condition on net survival to this many years.")]
Weighting = Annotated[str, Option(help="How to standardise: direct, or brenner for individual weights.")]
SamplingWeights = Annotated[Text, Option(help="Column of sampling weights.")]
InCluster = Annotated[Text, Option(help="Under a random effect: average (the default), typical, or a cluster's label.")]
Level = Annotated[float, Option(help="Confidence level.")]
Page = Annotated[Path, Option("--output", "-o", help="Write the report to this .html file.")]
PatientFile = Annotated[
    Path, typer.Argument(help="Patients: CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R, NAACCR XML or SEER*Stat.")
]


def items(given: str | list[str] | None) -> list[str]:
    """Split a flag that may be repeated, or hold several between commas.

    SEER's names hold commas, so those within parentheses or backticks do not separate.
    """
    texts = [given] if isinstance(given, str) else given or []
    values = (found.replace("`", "").strip() for text in texts for found in _ITEM.findall(text))
    return [value for value in values if value]


def numbers(given: str | list[str] | None, flag: str) -> list[float]:
    """Read a flag's values as numbers."""
    try:
        return [float(item) for item in items(given)]
    except ValueError:
        raise DataError(f"{flag} takes numbers between commas, as 1,5,10, and was given {given!r}.") from None


def pairs(given: list[str], flag: str, example: str) -> dict[str, str]:
    """Read a flag's values, such as sex=gender, as a mapping."""
    if any("=" not in item for item in given):
        raise DataError(f"{flag} takes pairs, as in {flag} {example}, and was given {', '.join(given)}.")
    return {left.strip(): right.strip() for left, _, right in (item.rpartition("=") for item in given)}


@dataclass
class FileFlags:
    """These say how to read a file of patients, and which of its rows to use."""

    sheet: Annotated[Text, Option(help="Sheet of a workbook, or object in an R file.")] = None
    names: Annotated[Text, Option(help="Column names, between commas, for a file with no header.")] = None
    encoding: Annotated[Text, Option(help="Encoding of a text file. [default: detected]")] = None
    separator: Annotated[Text, Option(help="One character, tab or space. [default: detected]")] = None
    decimal: Annotated[Text, Option(help="Decimal mark. [default: detected]")] = None
    subset: Annotated[Text, Option(help="Keep only the rows that meet this condition, as 'age >= 15'.")] = None

    def given(self) -> dict[str, Any]:
        """Return the arguments of `fasthaz.read` that were given."""
        options: dict[str, Any] = {
            "sheet": self.sheet,
            "names": items(self.names) or None,
            "encoding": self.encoding,
            "separator": self.separator,
            "decimal": self.decimal,
        }
        return {name: value for name, value in options.items() if value is not None}

    def selected(self, frame: "pd.DataFrame") -> "Mask":
        """Mark the rows that --subset keeps, for a command that makes no cohort."""
        import numpy as np

        from fasthaz._cohort.conditions import selection

        return np.ones(len(frame), bool) if self.subset is None else selection(frame, self.subset, "subset")

    def source(self, file: Path) -> "Source":
        """Return the path itself, or its table if a flag says how to read it."""
        from fasthaz._files.files import read

        return read(file, **self.given()) if self.given() else file


@dataclass
class CohortFlags(FileFlags):
    """These are the arguments of `Cohort`."""

    event: Annotated[Text, Option(help="Column that says who died.")] = None
    dead: Annotated[Many, Option(help="Codes or labels that mean death, between commas; or all, with no --event.")] = (
        None
    )
    time: Annotated[Text, Option(help="Column of follow-up times.")] = None
    time_unit: Annotated[Text, Option(help="years, months or days. [default: years]")] = None
    time_is: Annotated[Text, Option(help="exact, or completed (rounded down) to add half a unit.")] = None
    resolution: Annotated[
        Text, Option(help="Rounding of times of death: day, week, month, quarter, year, a number or a column.")
    ] = None
    diagnosis: Annotated[Text, Option(help="Column of dates, or decimal years, of diagnosis.")] = None
    exit: Annotated[Text, Option(help="Column of dates of death or last contact.")] = None
    date_format: Annotated[
        Text, Option(help="dmy, mdy, a pattern such as %d/%m/%y, excel, stata, sas, spss, r or unix.")
    ] = None
    entry: Annotated[Text, Option(help="Column of delayed entry times or dates.")] = None
    id: Annotated[Text, Option(help="Column of patients, if each has several rows. --entry is a row's start.")] = None
    weights: Annotated[Text, Option(help="Column of frequency weights.")] = None
    rate: Annotated[Text, Option(help="Column of population deaths per person-year at exit.")] = None
    cumhaz: Annotated[Text, Option(help="Column of cumulative population hazards.")] = None
    life_table: Annotated[Many, Option(help="Life table file; repeat for a pair of files. 'us' is built in.")] = None
    life_table_value: Annotated[Text, Option(help="Its column of rates or probabilities. [default: detected]")] = None
    life_table_kind: Annotated[Text, Option(help="What it holds: rate, death_probability or survival_probability.")] = (
        None
    )
    select: Annotated[Many, Option(help="Keep one level of a life table's stratum, as race=1.")] = None
    age: Annotated[Text, Option(help="Column of ages at diagnosis, in years.")] = None
    birth: Annotated[Text, Option(help="Column of dates of birth.")] = None
    age_is: Annotated[str, Option(help="exact, or completed to add half a year.")] = "exact"
    match: Annotated[Many, Option(help="A life table's stratum and the patients' column, as sex=gender.")] = None
    recode: Annotated[Many, Option(help="Patients' codes in the life table's terms, as sex:0=female,1=male.")] = None
    max_time: Annotated[float | None, Option(help="Censor everyone after this many years.")] = None
    period: Annotated[Text, Option(help="First and last year, or date, of a calendar window, as 2010,2014.")] = None
    period_approach: Annotated[
        Text, Option(help="period, or hybrid where follow-up runs later than registration. [default: period]")
    ] = None
    registered_to: Annotated[
        int | None, Option(help="Last year of registration, for a hybrid analysis. [default: of the latest diagnosis]")
    ] = None
    zero_time: Annotated[str, Option(help="A death at time zero: half (a day), or drop.")] = "half"
    missing: Annotated[str, Option(help="Rows that lack follow-up, status, age or sex: refuse, or drop.")] = "refuse"
    impossible: Annotated[
        Text, Option(help="Rows that cannot be right, or are not in the life table: refuse (the default), or drop.")
    ] = None
    level_order: Annotated[Text, Option(help="Order labelled codes by their labels (the default), or codes.")] = None

    def _recodings(self) -> dict[str, dict[str, str]]:
        recodings = {}
        for text in self.recode or []:
            stratum, _, mapping = text.partition(":")
            recodings[stratum] = pairs(items(mapping or stratum), "--recode", "sex:0=female,1=male")
        return recodings

    def cohort(self, file: Path) -> "Cohort":
        """Make the cohort that these flags declare."""
        from fasthaz._cohort.cohort import Cohort

        arguments = inspect.signature(Cohort).parameters
        options = {flag.name: getattr(self, flag.name) for flag in fields(CohortFlags) if flag.name in arguments}
        options["dead"] = items(self.dead) or None
        options["period"] = items((self.period or "").strip("()[] ")) or None
        options["approach"] = self.period_approach
        options["match"] = pairs(items(self.match), "--match", "sex=gender") or None
        options["recode"] = self._recodings() or None
        with suppress(TypeError, ValueError):  # Anything but a number names a unit or a column.
            options["resolution"] = float(options["resolution"])
        options["life_table"] = life_table_from(
            self.life_table, self.select, self.life_table_value, self.life_table_kind
        )
        given = {name: value for name, value in options.items() if value is not None}
        return Cohort(self.source(file), **given)


def life_table_from(paths: Many, select: Many, value: Text = None, kind: Text = None) -> "LifeTable | None":
    """Read the life table that the flags name, if they name one."""
    if not paths:
        if select:
            raise DataError("--select narrows a life table, so it needs --life-table.")
        if value or kind:
            raise DataError("--life-table-value and --life-table-kind describe a file, so they need --life-table.")
        return None
    from fasthaz._life_tables.table import LifeTable, named_table

    table = LifeTable.read(*paths, value=value, kind=kind) if value or kind else named_table(paths)
    return table.select(**pairs(items(select), "--select", "race=1")) if select else table
