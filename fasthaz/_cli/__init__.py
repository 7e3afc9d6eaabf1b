"""The command line. Each command names its flags here and does its work elsewhere, once they have been parsed."""

from typing import Annotated

import typer
from typer import Option

from fasthaz import __version__
from fasthaz._cli.options import (
    By,
    CohortFlags,
    Level,
    ModelFlags,
    Output,
    PatientFile,
    RankingFlags,
    Standard,
    StudyFlags,
    Times,
    with_flag_groups,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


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
def demo() -> None:
    """Simulate a cohort and analyse it."""
    from fasthaz._cli import simulations

    simulations.demo()


@app.command()
@with_flag_groups
def fit(
    file: PatientFile,
    cohort: CohortFlags,
    model: ModelFlags,
    times: Times = None,
    by: By = None,
    standard: Standard = None,
    level: Level = 0.95,
    output: Output = None,
) -> None:
    """Fit and compare models, then print the best and its net survival."""
    from fasthaz._cli import analyses

    analyses.fit(file, cohort, model, times, by, standard, level, output)


@app.command()
@with_flag_groups
def netsurv(
    file: PatientFile,
    cohort: CohortFlags,
    times: Times = None,
    by: By = None,
    standard: Standard = None,
    method: Annotated[
        str, Option(help="pohar-perme, ederer2, kaplan-meier, or crude for crude probabilities of death.")
    ] = "pohar-perme",
    level: Level = 0.95,
    output: Output = None,
) -> None:
    """Estimate net survival without a model, and test it between groups."""
    from fasthaz._cli import analyses

    analyses.netsurv(file, cohort, times, by, standard, method, level, output)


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


def main() -> None:
    app()
