"""The command line. Each command names its flags here and does its work elsewhere, once they have been parsed."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fasthaz._cli import options
from fasthaz._cli.options import CohortFlags, FileFlags, ImputeFlags, ModelFlags, Page, PatientFile, with_flag_groups
from fasthaz._cli.table_flags import TableFlags
from fasthaz._version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
Method = Annotated[str, Option(help="pohar-perme, ederer2, kaplan-meier, or crude for crude probabilities of death.")]
Averaged = Annotated[bool, Option("--averaged", help="Average net survival over the models, by their AIC weights.")]
SavedModel = Annotated[Path, typer.Argument(help="A model saved by fit --save.")]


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
    asked: options.FitFlags,
    imputing: ImputeFlags,
    averaged: Averaged = False,
) -> None:
    """Fit and compare models, then print the best and its net survival."""
    from fasthaz._cli import analyses

    analyses.fit(file, cohort, model, asked, imputing, averaged)


@app.command()
@with_flag_groups
def select(file: PatientFile, cohort: CohortFlags, model: options.SelectionFlags, asked: options.FitFlags) -> None:
    """Choose each variable's role in a general hazard model, and average net survival over the best models."""
    from fasthaz._cli import selecting

    selecting.select(file, cohort, model, asked)


@app.command()
@with_flag_groups
def netsurv(
    file: PatientFile,
    cohort: CohortFlags,
    asked: options.EstimatorFlags,
    imputing: ImputeFlags,
    method: Method = "pohar-perme",
) -> None:
    """Estimate net survival without a model, and test it between groups."""
    from fasthaz._cli import analyses

    analyses.netsurv(file, cohort, asked, imputing, method)


@app.command()
@with_flag_groups
def table(file: PatientFile, cohort: CohortFlags, asked: TableFlags) -> None:
    """Publish net survival for every combination of some columns, as a workbook and a page."""
    from fasthaz._cli import publishing

    publishing.table(file, cohort, asked)


@app.command()
@with_flag_groups
def explain(
    file: PatientFile, cohort: CohortFlags, model: ModelFlags, asked: options.RankingFlags, imputing: ImputeFlags
) -> None:
    """Measure how much of the variation in survival the best model explains (RE_w)."""
    from fasthaz._cli import analyses

    analyses.explain(file, cohort, model, asked, imputing)


@app.command()
@with_flag_groups
def study(design: options.StudyFlags) -> None:
    """Fit models to many simulated cohorts, and report bias, coverage and AIC's choices."""
    from fasthaz._cli import simulations

    simulations.study(design)


@app.command()
@with_flag_groups
def report(
    file: PatientFile, cohort: CohortFlags, model: ModelFlags, asked: options.ReportFlags, imputing: ImputeFlags
) -> None:
    """Write the whole analysis as one HTML page that works offline."""
    from fasthaz._cli import sharing

    sharing.report(file, cohort, model, asked, imputing)


@app.command()
@with_flag_groups
def predict(model: SavedModel, file: PatientFile, reading: FileFlags, asked: options.PredictionFlags) -> None:
    """Apply a saved model to the patients in a file."""
    from fasthaz._cli import sharing

    sharing.predict(model, file, reading, asked)


def main() -> None:
    # Importing Numba, pandas and SciPy makes a million objects that live to the end, and no garbage.
    gc.set_threshold(200_000)
    try:
        app(sys.argv[1:])  # Left to find them itself, Click expands ~ and * on Windows, even in a formula.
    finally:
        gc.freeze()
