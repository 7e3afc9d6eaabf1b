"""The command line. Each command names its flags here and does its work elsewhere, once they have been parsed."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fasthaz._cli import flags
from fasthaz._cli.flags import Averaged, ForEach, ImputeFlags, ModelFlags, with_flag_groups
from fasthaz._cli.options import CohortFlags, FileFlags, Page, PatientFile, items
from fasthaz._cli.table_flags import TableFlags
from fasthaz._version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
Method = Annotated[str, Option(help="pohar-perme, ederer2, kaplan-meier, or crude for crude probabilities of death.")]
CountFile = Annotated[Path, typer.Argument(help="Deaths and populations by age, and by year and any strata.")]
SavedModel = Annotated[Path, typer.Argument(help="A model saved by fit --save.")]


def _print_version(is_given: bool) -> None:
    if is_given:
        print(f"fasthaz {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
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
    results: flags.FitFlags,
    imputing: ImputeFlags,
    averaged: Averaged = False,
    for_each: ForEach = None,
) -> None:
    """Fit and compare models, then print the best and its net survival."""
    from fasthaz._cli import fitting

    fitting.fit(file, cohort, model, results, imputing, averaged, items(for_each))


@app.command()
@with_flag_groups
def select(file: PatientFile, cohort: CohortFlags, search: flags.SelectionFlags, results: flags.FitFlags) -> None:
    """Choose each variable's role in a general hazard model, and average net survival over the best models."""
    from fasthaz._cli import fitting

    fitting.select(file, cohort, search, results)


@app.command()
@with_flag_groups
def netsurv(
    file: PatientFile,
    cohort: CohortFlags,
    results: flags.EstimatorFlags,
    imputing: ImputeFlags,
    method: Method = "pohar-perme",
) -> None:
    """Estimate net survival without a model, and test it between groups."""
    from fasthaz._cli import estimating

    estimating.netsurv(file, cohort, results, imputing, method)


@app.command()
@with_flag_groups
def actuarial(file: PatientFile, cohort: CohortFlags, results: flags.ActuarialFlags, imputing: ImputeFlags) -> None:
    """Tabulate observed, expected and relative survival interval by interval, as Stata's strs does."""
    from fasthaz._cli import estimating

    estimating.life_table_by_interval(file, cohort, results, imputing)


@app.command()
@with_flag_groups
def causes(
    file: PatientFile, cohort: CohortFlags, model: ModelFlags, results: flags.CauseFlags, imputing: ImputeFlags
) -> None:
    """Estimate the cumulative incidence of each recorded cause of death, with a model if --formula is given."""
    from fasthaz._cli import competing_risks

    competing_risks.causes(file, cohort, model, results, imputing)


@app.command()
@with_flag_groups
def life_table(file: CountFile, counts: flags.CountFlags, reading: FileFlags) -> None:
    """Estimate a population life table from numbers of deaths and of people."""
    from fasthaz._cli import life_tables

    life_tables.from_counts(file, reading, counts)


@app.command()
@with_flag_groups
def table(file: PatientFile, cohort: CohortFlags, results: TableFlags) -> None:
    """Publish net survival for every combination of some columns, as a workbook and a page."""
    from fasthaz._cli import publishing

    publishing.table(file, cohort, results)


@app.command()
@with_flag_groups
def explain(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    results: flags.RankingFlags,
    imputing: ImputeFlags,
    for_each: ForEach = None,
) -> None:
    """Measure how much of the variation in survival the best model explains (RE_w)."""
    from fasthaz._cli import explaining

    explaining.explain(file, cohort, model, results, imputing, items(for_each))


@app.command()
@with_flag_groups
def study(design: flags.StudyFlags) -> None:
    """Fit models to many simulated cohorts, and report bias, coverage and AIC's choices."""
    from fasthaz._cli import simulations

    simulations.study(design)


@app.command()
@with_flag_groups
def report(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    results: flags.ReportFlags,
    imputing: ImputeFlags,
    averaged: Averaged = False,
    for_each: ForEach = None,
) -> None:
    """Write the whole analysis as one HTML page that works offline."""
    from fasthaz._cli import reports

    reports.report(file, cohort, model, results, imputing, averaged, items(for_each))


@app.command()
@with_flag_groups
def predict(model: SavedModel, file: PatientFile, reading: FileFlags, results: flags.PredictionFlags) -> None:
    """Apply a saved model to the patients in a file."""
    from fasthaz._cli import predicting

    predicting.predict(model, file, reading, results)


def main() -> None:
    """Run the command that `sys.argv` names."""
    # Importing Numba, pandas and SciPy makes a million objects that live to the end, and no garbage.
    gc.set_threshold(200_000)
    try:
        app(sys.argv[1:])  # Left to find them itself, Click expands ~ and * on Windows, even in a formula.
    finally:
        gc.freeze()
