"""`simulation_study`: fit models to many simulated cohorts, and see how well they recover the truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, counted, warn, whole_number
from fasthaz._files.columns import as_list
from fasthaz._fitting.given_values import GivenValues
from fasthaz._hazards.registry import family_of
from fasthaz._hazards.specification import Specification
from fasthaz._measures.intervals import normal_quantile
from fasthaz._model.printing import as_text
from fasthaz._notes import Note
from fasthaz._parts import Array
from fasthaz._progress import progress_bar
from fasthaz._simulation.design import make_generator
from fasthaz._simulation.generator import checked_size
from fasthaz._simulation.replicates import ESTIMATE_COLUMNS, Plan, Replicate, baseline_hazard
from fasthaz._simulation.simulate import DesignOptions
from fasthaz._workers import checked_workers, run_tasks

Models = str | Sequence[str] | Mapping[str, Mapping[str, Any]] | None
MAX_REPLICATES = 100_000
_REPLICATES_PER_TASK = 10
_TRIES_OF_A_REFUSED_MODEL = 10


class Study:
    """The result of `fasthaz.simulation_study`. Print it for the tables of `summary` and `choices`.

    Attributes
    ----------
    fits : DataFrame
        A row for each replicate and model, with its AIC, whether it was chosen, and why it failed if it did.
    estimates : DataFrame
        A row for each parameter of each fit that did not fail.
    censored : float
        The mean share of patients who were censored.

    Examples
    --------
    >>> study = fh.simulation_study("PH", 1000, replicates=3, workers=1, progress=False)
    >>> len(study.fits)
    3
    """

    __module__ = "fasthaz"

    def __init__(self, replicates: list[Replicate], times: Array, true_hazard: Array) -> None:
        self.censored = float(pd.Series([replicate.censored for replicate in replicates]).mean())
        fit_rows = []
        estimate_rows = []
        hazards: dict[str, list[Any]] = {name: [] for name in replicates[0].outcomes}
        for k, replicate in enumerate(replicates):
            for name, outcome in replicate.outcomes.items():
                fit_rows.append((k, name, outcome.aic, outcome.at_boundary, outcome.failure))
                for key, numbers in zip(outcome.names, outcome.numbers, strict=True):
                    estimate_rows.append((k, name, *key, *numbers))
                if outcome.failure is None:
                    hazards[name].append(outcome.hazard)
        fits = pd.DataFrame(fit_rows, columns=["replicate", "model", "aic", "at_boundary", "failure"])
        self.fits = fits.assign(chosen=fits.groupby("replicate")["aic"].rank(method="first") == 1)
        self.estimates = pd.DataFrame(estimate_rows, columns=["replicate", "model", "part", "term", *ESTIMATE_COLUMNS])
        self._curves = (times, true_hazard, {name: np.array(own) for name, own in hazards.items()})

    def summary(self) -> pd.DataFrame:
        """Summarise the estimates of each parameter of each model.

        Returns
        -------
        DataFrame
            It has the `truth`, `mean`, `median`, `empirical_se`, `mean_se`, `rmse`, `coverage` and the number of
            `fits`. An interval that is missing, as on a boundary, counts as not covering.

        Examples
        --------
        >>> study = fh.simulation_study("PH", 1000, replicates=3, workers=1, progress=False)
        >>> study.summary().query("part == 'level'")["truth"].round(3).tolist()
        [0.035, 0.2, 0.3]
        """
        table = self.estimates
        truth = table["truth"]
        covered = ((table["lower"] <= truth) & (truth <= table["upper"])).astype(float).where(truth.notna())
        table = table.assign(covered=covered, squared_error=(table["estimate"] - truth) ** 2)
        result = table.groupby(["model", "part", "term"], sort=False).agg(
            truth=("truth", "first"),
            mean=("estimate", "mean"),
            median=("estimate", "median"),
            empirical_se=("estimate", "std"),
            mean_se=("std_error", "mean"),
            rmse=("squared_error", "mean"),
            coverage=("covered", "mean"),
            fits=("estimate", "size"),
        )
        return result.assign(rmse=np.sqrt(result["rmse"])).reset_index()

    def choices(self) -> pd.DataFrame:
        """Say how often AIC chose each model.

        Returns
        -------
        DataFrame
            It has the share of replicates in which each was `chosen`, and the numbers that `failed` or ended
            `at_boundary`.

        Examples
        --------
        >>> study = fh.simulation_study("PH", 1000, replicates=3, workers=1, progress=False)
        >>> study.choices()["chosen"].tolist()
        [1.0]
        """
        by_model = self.fits.groupby("model", sort=False)
        table = by_model.agg(chosen=("chosen", "mean"), failed=("failure", "count"), at_boundary=("at_boundary", "sum"))
        return table.reset_index()

    def _heading(self) -> str:
        return f"{counted(self.fits['replicate'].nunique(), 'replicate')}, {self.censored:.1%} of patients censored"

    def __repr__(self) -> str:
        tables = [as_text(table).to_string(index=False) for table in (self.summary(), self.choices())]
        return "\n\n".join([self._heading(), *tables])

    def _repr_html_(self) -> str:
        tables = [as_text(table).to_html(index=False) for table in (self.summary(), self.choices())]
        return "".join([f"<p>{self._heading()}</p>", *tables])


def baseline_hazards(study: Study) -> tuple[Array, Array, dict[str, Array]]:
    """Return some times, the true baseline hazard at them, and each model's in each replicate."""
    return study._curves


def _default_options(truth: Specification, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `fit` that make a model like the true one, as far as the given ones allow."""
    every_term = " + ".join(filter(None, [truth.formula, truth.time_formula, truth.tied_formula]))
    defaults: dict[str, Any] = {"formula": every_term, "random": truth.random}
    if "baseline" in given and not family_of(given["baseline"])[0].structures:
        return defaults
    structure = str(given.get("structure", truth.structure)).upper()
    defaults |= {"structure": structure, "baseline": truth.baseline, "intercept": truth.intercept, "cure": truth.cure}
    if structure == "HH":
        defaults |= {"formula": truth.formula, "time_formula": truth.time_formula, "tied_formula": truth.tied_formula}
    if not truth.family.structures and structure not in ("PH", "NON-PH"):
        defaults["baseline"] = "ew"
    if given.get("cure", truth.cure):
        defaults["cure_formula"] = truth.cure_formula
    return defaults


def _fit_options(models: Models, truth: Specification) -> dict[str, dict[str, Any]]:
    """Return the arguments of `fit` for each model, by its name."""
    if not isinstance(models, Mapping):
        models = {name: {"structure": name} for name in as_list(models or [truth.structure])}
    if not models or not all(isinstance(options, Mapping) for options in models.values()):
        raise DataError(
            "models= takes structures, as ['PH', 'GH'], or names for fit's options, "
            "as {'M3': {'correction': 'frailty'}}."
        )
    return {str(name): _default_options(truth, options) | dict(options) for name, options in models.items()}


def _require_usable_models(plan: Plan, first: Replicate) -> None:
    """Raise the error of a model that `fit` refuses in the same words in cohort after cohort: its options are wrong."""
    for name, outcome in first.outcomes.items():
        if outcome.was_refused:
            alone = replace(plan, models={name: plan.models[name]})
            seeds = np.random.SeedSequence(0).spawn(_TRIES_OF_A_REFUSED_MODEL)
            if all(alone.run([seed])[0].outcomes[name].failure == outcome.failure for seed in seeds):
                raise DataError(outcome.failure)


def _report_failures(study: Study) -> None:
    failures = study.fits["failure"].dropna()
    if len(failures) == len(study.fits):
        raise DataError(Note("every_fit_failed", "Every fit failed. The first: {reason}", reason=failures.iloc[0]))
    if len(failures):
        template = "{failed:,} of {fits:,} fits failed, and are left out of the summary. The first: {reason}"
        warn(Note("fits_failed", template, failed=len(failures), fits=len(study.fits), reason=failures.iloc[0]))


def simulation_study(
    source: str | GivenValues = "GH",
    size: int | None = None,
    *,
    replicates: int = 1000,
    models: Models = None,
    seed: int = 0,
    level: float = 0.95,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **design: Unpack[DesignOptions],
) -> Study:
    """Simulate many cohorts, and fit models to each from the default start.

    Failed fits are counted, and left out of the means.

    Parameters
    ----------
    source, size
        These are as for `simulate`.
    replicates : int
        The number of cohorts.
    models : list or dict, optional
        Structures, as ["PH", "GH"]; or names for options of `fit`, as {"M3": {"correction": "frailty"}}. What is not
        given is as in the true model.
    seed : int
        The same seed gives the same result, whatever the number of workers.
    level : float
        The confidence level of the intervals whose coverage is counted.
    workers : int, optional
        The number of processes, by default one for each core.
    executor : Executor, optional
        Any `concurrent.futures` executor, or a Dask client, to use in place of `workers`.
    progress : bool
        Whether to show a progress bar.
    **design
        The other options of `simulate`: `data`, `life_table`, `mismatch`, `max_time`, `dropout`, `resolution`, and
        those that describe given parameters or join a frame to the life table.

    Returns
    -------
    Study

    Examples
    --------
    >>> study = fh.simulation_study("PH", 1000, replicates=3, models=["PH", "AFT"], workers=1, progress=False)
    >>> list(study.choices()["model"])
    ['PH', 'AFT']
    """
    normal_quantile(level)
    replicates = whole_number("replicates", replicates, most=MAX_REPLICATES)
    size = checked_size(size)
    workers = checked_workers(workers)
    generator = make_generator(source, **design)
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(replicates)
    times = np.linspace(0, min(generator.max_time, 100), 101)[1:]
    plan = Plan(generator, size, _fit_options(models, generator.truth.specification), level, times)
    with progress_bar("Simulating and fitting", len(seeds), progress) as advance:
        # The first runs in this process, so that the kernels compile once and a mistake in the options shows at once.
        results = plan.run(seeds[:1])
        _require_usable_models(plan, results[0])
        advance(1)
        tasks = [(seeds[k : k + _REPLICATES_PER_TASK],) for k in range(1, len(seeds), _REPLICATES_PER_TASK)]
        for batch in run_tasks(plan.run, tasks, workers, executor, lambda batch: advance(len(batch))):
            results += batch
    study = Study(results, times, baseline_hazard(generator.truth, times))
    _report_failures(study)
    return study
