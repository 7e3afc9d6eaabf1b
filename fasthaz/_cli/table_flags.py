"""The flags of `fasthaz table`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from fasthaz._cli.flags import Standard
from fasthaz._cli.options import By, Given, Level, Many, SamplingWeights, Text, Times, Weighting
from fasthaz._cli.run_file import read_run


@dataclass
class TableFlags:
    """The arguments of `survival_table`, and the layout and the place of its page."""

    by: By = None
    times: Times = None
    totals: Annotated[Many, Option(help="Columns of --by that also get a total, or 'all'.")] = None
    periods: Annotated[Many, Option(help="Calendar periods, as 2010-2014,2015-2019; or their length, as 5.")] = None
    approach: Annotated[
        str, Option(help="A period holds those diagnosed in it (cohort), or its follow-up (period, hybrid).")
    ] = "cohort"
    standard: Standard = None
    standard_for: Annotated[Many, Option(help="One level's own standard, as site=melanoma:ICSS2. Repeatable.")] = None
    weighting: Weighting = "direct"
    given: Given = None
    sampling_weights: SamplingWeights = None
    rules: Annotated[Text, Option(help="NORDCAN, for its rules and age weights in place of the thresholds below.")] = (
        None
    )
    min_at_risk: Annotated[int, Option(help="Needed in each age group as each year of follow-up begins.")] = 10
    min_deaths: Annotated[int, Option(help="Needed in each age group.")] = 2
    max_std_error: Annotated[float, Option(help="The most allowed in an age group.")] = 0.2
    max_merges: Annotated[int, Option(help="How often an age group that fails may be merged with a neighbour.")] = 1
    min_age_group: Annotated[int, Option(help="Patients needed in an age group under Brenner's weights.")] = 3
    min_patients: Annotated[int, Option(help="Patients needed in a whole cell.")] = 0
    min_count: Annotated[int, Option(help="Withhold counts of fewer patients than this.")] = 5
    fallback: Annotated[Text, Option(help="For a thin cell: brenner, unstandardised or model. [default: withhold]")] = (
        None
    )
    formula: Annotated[Text, Option(help="Covariates of that model. [default: age and --by]")] = None
    model_by: Annotated[Many, Option(help="Columns of --by whose levels each get their own model.")] = None
    level: Level = 0.95
    area: Annotated[Text, Option(help="Column of areas, for funnel plots. It is added to --by and --totals.")] = None
    trend: Annotated[Text, Option(help="Column along which trends are drawn. [default: the periods]")] = None
    column_title: Annotated[Many, Option(help="A column's title on the page, as dep=Deprivation. Repeatable.")] = None
    title: Annotated[str, Option(help="The page's heading.")] = "Net survival"
    output: Annotated[
        Path,
        Option("--output", "-o", help="The page (.html) or the table (.xlsx, .csv, .json). The other goes beside it."),
    ] = Path("fasthaz-table.html")
    workbook: Annotated[Path | None, Option(help="Another place for the table, if --output is the page.")] = None
    run: Annotated[
        Path | None,
        Option(help="Take the settings from this .toml file. Flags override it.", callback=read_run, is_eager=True),
    ] = None
    save_run: Annotated[Path | None, Option(help="Keep the settings in this .toml file.")] = None
