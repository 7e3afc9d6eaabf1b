"""The groups of flags that say what to do with a cohort. Nothing heavy is imported here, so that `--help` is quick."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from typer import Option

from fasthaz._cli.console import reporting
from fasthaz._cli.options import (
    By,
    FileFlags,
    Given,
    InCluster,
    Level,
    Many,
    Output,
    Page,
    SamplingWeights,
    Text,
    Times,
    Weighting,
)

_MEASURES = (
    "net_survival, restricted_mean, median_survival, survival_quantile, marginal_hazard, all_cause_survival, "
    "crude_probability, life_years_lost, life_expectancy, cure_fraction or uncured_median"
)
Standard = Annotated[
    Text,
    Option(
        help="Standardise for age: ICSS1, ICSS2, ICSS3, ICSS-prostate, NORDCAN1 and its relatives, internal for the "
        "cohort's own ages, or weights as 0=0.3,60=0.4,75=0.3."
    ),
]
Averaged = Annotated[bool, Option("--averaged", help="Average the results over the models, by their AIC weights.")]
CuredAfter = Annotated[float | None, Option(help="For life expectancy, the years after which no excess remains.")]
ForEach = Annotated[Many, Option(help="Fit and choose a model separately in each group of these columns.")]


@dataclass
class ModelFlags:
    """The models to fit. Where a flag takes several values, every combination is fitted and compared."""

    formula: Annotated[str, Option(help="Covariates, as 'age + sex'. [default: none]", show_default=False)] = "1"
    structure: Annotated[
        Many, Option(help="PH, AH, AFT, HH or GH; several are compared. [default: all that apply]")
    ] = None
    time_formula: Annotated[Text, Option(help="Covariates of the time part under HH.")] = None
    tied_formula: Annotated[Text, Option(help="Covariates with one coefficient for both parts under HH.")] = None
    baseline: Annotated[
        Many,
        Option(
            help="ew, weibull, pgw, gengamma, gamma, lognormal, loglogistic, frechet, spline, smooth, piecewise, "
            "or all. "
            "Several are compared. [default: ew; spline with --df, --knots or --time-varying]"
        ),
    ] = None
    df: Annotated[Many, Option(help="A spline's degrees of freedom; several are compared. [default: 5]")] = None
    knots: Annotated[Text, Option(help="In their place, its interior knots in years.")] = None
    breaks: Annotated[Text, Option(help="Inner breaks of a piecewise-constant hazard in years, as 0.5,1,2,5.")] = None
    time_varying: Annotated[
        Many, Option(help="A time-varying term: with its df for a spline, as age=2; alone with --breaks. Repeatable.")
    ] = None
    intercept: Annotated[bool, Option("--intercept", help="Add an intercept to the level part.")] = False
    correction: Annotated[
        Many, Option(help="For a mismatched life table: constant, frailty, or auto to choose by AIC.")
    ] = None
    correction_formula: Annotated[Text, Option(help="Covariates of the correction.")] = None
    cure: Annotated[Many, Option(help="A cure model: mixture, nonmixture or none. Several are compared.")] = None
    cure_formula: Annotated[Text, Option(help="Covariates of the cure fraction.")] = None
    random: Annotated[Text, Option(help="Column of clusters, each with a normal effect on the log hazard.")] = None
    random_entry: Annotated[str, Option(help="Who had to survive to a late entry: cluster or patient.")] = "cluster"
    robust: Annotated[bool, Option("--robust", help="Use sandwich standard errors.")] = False
    cluster: Annotated[Text, Option(help="Column of clusters, for sandwich standard errors.")] = None
    sampling_weights: SamplingWeights = None


@dataclass
class ImputeFlags:
    """Multiple imputation of missing covariates."""

    impute: Annotated[bool, Option("--impute", help="Impute missing covariates, and pool the results.")] = False
    unknown: Annotated[Many, Option(help="Labels to impute, as blanks are: stage=Unknown,X. Repeatable.")] = None
    auxiliary: Annotated[Many, Option(help="More columns that predict a missing value.")] = None
    odds: Annotated[Many, Option(help="Multiply a level's odds among the missing, as stage:Distant=2.")] = None
    draws: Annotated[int | None, Option(help="Number of imputations. [default: 20]")] = None
    seed: Annotated[int | None, Option(help="Of the imputations, and of any folds. [default: 0]")] = None


@dataclass
class SelectionFlags:
    """The search for each variable's role."""

    formula: Annotated[str, Option(help="The candidates, as 'age + sex + stage'.")]
    criterion: Annotated[str, Option(help="bic or aic.")] = "bic"
    keep: Annotated[
        Many,
        Option(help="Variables that must stay, as 'age + sex', or their roles, as sex=level,tied."),
    ] = None
    exhaustive: Annotated[
        bool | None, Option("--exhaustive/--no-exhaustive", help="Fit every model. [default: where that is cheap]")
    ] = None
    baseline: Annotated[str, Option(help="ew, weibull, pgw, gengamma, gamma, lognormal, loglogistic or frechet.")] = (
        "ew"
    )
    intercept: Annotated[bool, Option("--intercept", help="Add an intercept to the level part.")] = False
    correction: Annotated[Text, Option(help="For a mismatched life table: constant or frailty.")] = None
    correction_formula: Annotated[Text, Option(help="Covariates of the correction.")] = None
    robust: Annotated[bool, Option("--robust", help="Use sandwich standard errors.")] = False
    cluster: Annotated[Text, Option(help="Column of clusters, for sandwich standard errors.")] = None


@dataclass
class StudyFlags:
    """The design of a simulation study."""

    scenario: Annotated[str, Option(help="GH, PH, AH, AFT, HH, or CH for crossing hazards.")] = "GH"
    size: Annotated[int, Option(help="Patients in each cohort.")] = 5000
    replicates: Annotated[int, Option(help="Number of cohorts.")] = 1000
    structure: Annotated[Many, Option(help="Structures to fit, as PH,AH,AFT,GH. [default: the true one]")] = None
    correction: Annotated[Many, Option(help="Corrections to fit, as none,constant,frailty.")] = None
    mismatch: Annotated[
        Text, Option(help="moderate, severe, wide, a number, gamma,MEAN,SCALE or lognormal,MEAN,SD.")
    ] = None
    dropout: Annotated[float, Option(help="Yearly rate of loss to follow-up.")] = 0.0
    max_time: Annotated[float, Option(help="Years of follow-up.")] = 5.0
    life_table: Annotated[Many, Option(help="Life table file. [default: us]")] = None
    select: Annotated[Many, Option(help="Keep one level of a life table's stratum, as dep=9.")] = None
    seed: Annotated[int, Option(help="Gives the same result whatever the number of workers.")] = 0
    workers: Annotated[int | None, Option(help="Processes. [default: one for each core]")] = None
    level: Level = 0.95
    output: Output = None


@dataclass
class CurveFlags:
    """The times and the confidence level of a result, and where it goes."""

    times: Times = None
    level: Level = 0.95
    output: Output = None


@dataclass
class SurvivalFlags(CurveFlags):
    """The groups, the age standard and the condition of a result."""

    by: By = None
    standard: Standard = None
    given: Given = None


@dataclass
class EstimatorFlags(SurvivalFlags):
    """What is asked of an estimator that uses no model."""

    weighting: Weighting = "direct"
    sampling_weights: SamplingWeights = None


@dataclass
class ActuarialFlags:
    """What is asked of the actuarial life table."""

    breaks: Annotated[Many, Option(help="Ends of the intervals in years, as 0,0.5,1,5. [default: whole years]")] = None
    method: Annotated[str, Option(help="ederer2 or pohar-perme.")] = "ederer2"
    approach: Annotated[Text, Option(help="actuarial or hazard. [default: hazard if anyone enters late]")] = None
    by: By = None
    standard: Standard = None
    weighting: Weighting = "direct"
    sampling_weights: SamplingWeights = None
    level: Level = 0.95
    output: Output = None


@dataclass
class CountFlags:
    """The columns from which a life table is estimated, and where it goes."""

    deaths: Annotated[str, Option(help="Column of deaths from all causes.")] = "deaths"
    population: Annotated[str, Option(help="Column of person-years, or of mid-year populations.")] = "population"
    age: Annotated[Text, Option(help="Column of single or grouped ages. [default: found by name]")] = None
    year: Annotated[Text, Option(help="Column of calendar years. [default: found by name]")] = None
    strata: Annotated[Many, Option(help="Columns that the table is by. [default: all the others]")] = None
    raw: Annotated[bool, Option("--raw", help="Divide deaths by population, with no smoothing.")] = False
    output: Annotated[Path | None, Option("--output", "-o", help="Write the table to this .csv or .xlsx file.")] = None


@dataclass
class MeasureFlags(SurvivalFlags):
    """The scenarios and contrasts of a model's measure, and its intervals."""

    scenario: Annotated[
        Many,
        Option(help="A name, the covariates to set and whose patients, as 'rich: dep=1; where dep == 5'. Repeatable."),
    ] = None
    contrast: Annotated[Many, Option(help="Arithmetic on the scenarios, as 'gap = rich - poor'. Repeatable.")] = None
    interval: Annotated[str, Option(help="delta, simulation, or unconditional for an average.")] = "delta"
    in_cluster: InCluster = None


@dataclass
class ResultFlags(MeasureFlags):
    """What is asked of any fitted model, and where it is saved."""

    where: Annotated[Text, Option(help="Give the measure for a subgroup, as 'age >= 70'.")] = None
    exponentiate: Annotated[bool, Option("--exponentiate", help="Also give the effects as ratios.")] = False
    save: Annotated[Path | None, Option(help="Save the best model to this .json file.")] = None
    min_count: Annotated[int, Option(min=0, help="With --save, warn of factor levels with fewer patients.")] = 5


@dataclass
class FitFlags(ResultFlags):
    """What is asked of a model of survival."""

    measure: Annotated[str, Option(help=f"{_MEASURES}.")] = "net_survival"
    cured_after: CuredAfter = None


@dataclass(kw_only=True)
class CauseFlags(ResultFlags):
    """What is asked of an analysis by cause of death."""

    cause: Annotated[str, Option(help="Column of causes of death, which may be that of --event.")]


@dataclass
class ReportFlags:
    """What a report shows, and where it goes."""

    times: Times = None
    by: By = None
    level: Level = 0.95
    output: Page = Path("fasthaz-report.html")
    workbook: Annotated[Path | None, Option(help="Also write its tables to this .xlsx file.")] = None
    title: Annotated[Text, Option(help="The page's heading.")] = None
    min_count: Annotated[int, Option(min=0, help="Withhold counts of fewer patients than this.")] = 5


@dataclass
class PredictionFlags(MeasureFlags):
    """What is asked of a saved model."""

    kind: Annotated[str, Option(help=f"survival, hazard, cumulative_hazard, cumulative_incidence, {_MEASURES}.")] = (
        "survival"
    )
    id: Annotated[Text, Option(help="Column to copy into the result.")] = None
    entry: Annotated[Text, Option(help="Column of the time at which each of a patient's rows starts. Needs --id.")] = (
        None
    )
    average: Annotated[bool, Option("--average", help="Average over all rows, in place of a result for each.")] = False
    averaged: Averaged = False
    cured_after: CuredAfter = None
    life_table: Annotated[Many, Option(help="Life table file, for measures that involve other causes of death.")] = None
    select: Annotated[Many, Option(help="Keep one level of a life table's stratum, as race=1.")] = None
    age: Annotated[Text, Option(help="Column of ages at diagnosis. [default: as when fitted]")] = None
    diagnosis: Annotated[Text, Option(help="Column of dates of diagnosis. [default: as when fitted]")] = None
    match: Annotated[Many, Option(help="A life table's stratum and the patients' column, as sex=gender.")] = None
    recode: Annotated[Many, Option(help="Patients' codes in the life table's terms, as sex:0=female,1=male.")] = None


@dataclass
class RankingFlags(CurveFlags):
    """What is asked of explained variation."""

    until: Annotated[float | None, Option(help="Count only the deaths up to this many years.")] = None
    censoring: Annotated[str, Option(help="Weights for censoring: stare, single or none.")] = "stare"
    cause: Annotated[Text, Option(help="Column that marks deaths from the disease, for cause-specific RE.")] = None
    cause_codes: Annotated[Many, Option(help="Its codes for those deaths, if it is not 0/1.")] = None
    folds: Annotated[int | None, Option(help="Cross-validate in this many folds, as a large model needs.")] = None
    against: Annotated[Many, Option(help="Another formula, to compare with by a paired interval. Repeatable.")] = None
    base: Annotated[Text, Option(help="Also tabulate each variable's gain over this base, as 'age + sex' or 1.")] = None


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass arguments as flags of the command itself."""
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {name: hint for name, hint in hints.items() if is_dataclass(hint)}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        members = inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        parameters += [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]
    # The flags for reading a file are seldom needed, so the help lists them last.
    file_flags = {field.name for field in fields(FileFlags)}
    parameters.sort(key=lambda parameter: parameter.name in file_flags)

    @functools.wraps(command)
    def run(**values: object) -> None:
        grouped = {}
        for name, group in groups.items():
            grouped[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        with reporting({parameter.name for parameter in parameters}):
            command(**grouped, **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
