"""The command line. Each command names its flags here and does its work elsewhere, once they have been parsed."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fasthaz import __version__
from fasthaz._cli.options import (
    By,
    CohortFlags,
    FileFlags,
    Given,
    Level,
    ModelFlags,
    Output,
    PatientFile,
    PredictionFlags,
    RankingFlags,
    Standard,
    StudyFlags,
    Times,
    with_flag_groups,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
Page = Annotated[Path, Option("--output", "-o", help="Write the report to this .html file.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"fasthaz {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, Option("--version", callback=_version, help="Show the version and exit.")] = False,
) -> None:
    """Excess hazard models and net survival for cancer registries. Try `fasthaz demo`."""


@app.command()
@with_flag_groups
def demo(output: Page = Path("fasthaz-demo.html")) -> None:
    """Simulate a cohort, analyse it and write a report."""
    from fasthaz._cli import simulations

    simulations.demo(output)


@app.command()
@with_flag_groups
def fit(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    times: Times = None,
    by: By = None,
    standard: Standard = None,
    given: Given = None,
    where: Annotated[str | None, Option(help="Give net survival for a subgroup, as 'age >= 70'.")] = None,
    level: Level = 0.95,
    output: Output = None,
    save: Annotated[Path | None, Option(help="Save the best model to this .json file.")] = None,
    min_count: Annotated[int, Option(min=0, help="With --save, warn of factor levels with fewer patients.")] = 5,
) -> None:
    """Fit and compare models, then print the best and its net survival."""
    from fasthaz._cli import analyses

    analyses.fit(file, cohort, model, times, by, standard, given, where, level, output, save, min_count)


@app.command()
@with_flag_groups
def netsurv(
    file: PatientFile,
    cohort: CohortFlags,
    times: Times = None,
    by: By = None,
    standard: Standard = None,
    given: Given = None,
    method: Annotated[
        str, Option(help="pohar-perme, ederer2, kaplan-meier, or crude for crude probabilities of death.")
    ] = "pohar-perme",
    level: Level = 0.95,
    output: Output = None,
) -> None:
    """Estimate net survival without a model, and test it between groups."""
    from fasthaz._cli import analyses

    analyses.netsurv(file, cohort, times, by, standard, given, method, level, output)


@app.command()
@with_flag_groups
def explain(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    ranking: RankingFlags,
    times: Times = None,
    level: Level = 0.95,
    output: Output = None,
) -> None:
    """Measure how much of the variation in survival the best model explains (RE_w)."""
    from fasthaz._cli import analyses

    analyses.explain(file, cohort, model, ranking, times, level, output)


@app.command()
@with_flag_groups
def study(design: StudyFlags, level: Level = 0.95, output: Output = None) -> None:
    """Fit models to many simulated cohorts, and report bias, coverage and AIC's choices."""
    from fasthaz._cli import simulations

    simulations.study(design, level, output)


@app.command()
@with_flag_groups
def report(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    times: Times = None,
    by: By = None,
    level: Level = 0.95,
    output: Page = Path("fasthaz-report.html"),
    workbook: Annotated[Path | None, Option(help="Also write its tables to this .xlsx file.")] = None,
    title: Annotated[str | None, Option(help="The page's heading.")] = None,
    min_count: Annotated[int, Option(min=0, help="Withhold counts of fewer patients than this.")] = 5,
) -> None:
    """Write the whole analysis as one HTML page that works offline."""
    from fasthaz._cli import sharing

    sharing.report(file, cohort, model, times, by, level, output, workbook, title, min_count)


@app.command()
@with_flag_groups
def predict(
    model: Annotated[Path, typer.Argument(help="A model saved by fit --save.")],
    file: PatientFile,
    reading: FileFlags,
    prediction: PredictionFlags,
    times: Times = None,
    level: Level = 0.95,
    output: Output = None,
) -> None:
    """Apply a saved model to the patients in a file."""
    from fasthaz._cli import sharing

    sharing.predict(model, file, reading, prediction, times, level, output)


def main() -> None:
    # Importing Numba, pandas and SciPy makes a million objects that live to the end, and no garbage.
    gc.set_threshold(200_000)
    try:
        app(sys.argv[1:])  # Left to find them itself, Click expands ~ and * on Windows, even in a formula.
    finally:
        gc.freeze()
