"""`simulation_study`: fit models to many simulated cohorts, and see how well they recover the truth."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import records_of
from fasthaz._errors import DataError, collecting_warnings, counted, warn, whole_number
from fasthaz._files.columns import as_list
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import GivenValues
from fasthaz._hazards.registry import family_of
from fasthaz._measures.intervals import normal_quantile
from fasthaz._model.fit import fit
from fasthaz._model.model import fitted_of
from fasthaz._model.printing import as_text
from fasthaz._parts import Array
from fasthaz._progress import progress_bar
from fasthaz._simulation.simulate import DesignOptions, Generator, checked_size
from fasthaz._workers import checked_workers, run_tasks

Models = str | Sequence[str] | Mapping[str, Mapping[str, Any]] | None
MOST_REPLICATES = 100_000
_BATCH = 10
_NUMBERS = ["truth", "estimate", "std_error", "lower", "upper"]


@dataclass(frozen=True)
class _Outcome:
    """One fit to one replicate."""

    failure: str | None
    aic: float = np.nan
    at_boundary: bool = False
    names: tuple[tuple[str, str], ...] = ()
    numbers: Array = field(default_factory=lambda: np.empty((0, 0)))  # A row of `_NUMBERS` for each name.
    hazard: Array | None = None


def _baseline_hazard(estimate: Estimate, times: Array) -> Array:
    x = estimate.hazard.columns.x([np.zeros(1)] * len(estimate.centre), np.zeros(len(times), int))
    with np.errstate(all="ignore"):
        return estimate.excess.hazard(estimate.excess_theta, x, np.log(times)).unlogged


def _true_values(generator: Generator, fitted: Estimate) -> list[float]:
    """What each parameter estimates. NaN where the fitted excess hazard does not contain the true one."""
    truth = generator.truth
    values = {
        p[:2]: np.exp(v) if p.logged else v
        for p, v in zip(truth.specified_hazard.parameters, truth.natural()[0], strict=True)
    }
    for p in truth.specified_hazard.parameters:
        if len(parts := truth.specified_hazard.excess.acts_in(p)) > 1:
            values |= {(part, p.term): values[p[:2]] for part in (*parts, "tied")}
    mismatch = generator.mismatch
    mean = mismatch.mean if mismatch else values.get(("correction", "mu"), values.get(("correction", "gamma"), 1.0))
    scale = mismatch.scale if mismatch else values.get(("correction", "b"), 0.0)
    values |= {("correction", "gamma"): mean, ("correction", "mu"): mean, ("correction", "b"): scale}
    values.setdefault(("random", "sd"), 0.0)
    excess, true_excess = fitted.specified_hazard.excess, truth.specified_hazard.excess
    contains = excess.nests(true_excess, lambda narrow, wide, _: narrow <= wide) and excess.estimates(true_excess)
    contains = contains and fitted.design.learnt == truth.design.learnt
    return [
        values.get(p[:2], float(p.logged)) if contains or p.part == "correction" else np.nan
        for p in fitted.specified_hazard.parameters
    ]


def _replicates(
    generator: Generator,
    size: int | None,
    seeds: list[np.random.SeedSequence],
    models: dict[str, dict[str, Any]],
    level: float,
    times: Array,
) -> list[tuple[float, dict[str, _Outcome]]]:
    """For each seed, the share censored and every model's outcome."""
    results = []
    for seed in seeds:
        cohort, outcomes = None, {}
        for name, options in models.items():
            try:
                with collecting_warnings():
                    cohort = cohort or generator.draw(size, np.random.default_rng(seed))
                    model = fit(cohort, **options)
                    if not model.converged:
                        raise DataError("The fit did not converge.")
                    table, estimate = model.summary(level=level).dropna(subset="estimate"), fitted_of(model).estimate
                truths = pd.Series(_true_values(generator, estimate), model.params.index).reindex(table.index)
                numbers = np.column_stack([truths, table.to_numpy()[:, :4]])
                outcomes[name] = _Outcome(
                    None, model.aic, model.at_boundary, tuple(table.index), numbers, _baseline_hazard(estimate, times)
                )
            except (DataError, np.linalg.LinAlgError) as error:
                outcomes[name] = _Outcome(str(error))
        results.append(
            (np.nan if cohort is None else 1 - records_of(cohort).deaths / records_of(cohort).size, outcomes)
        )
    return results


class Study:
    """The result of `simulation_study`. Print it for both tables.

    Attributes:
        fits: A row for each replicate and model, with its AIC, whether it was chosen, and why it failed if it did.
        estimates: A row for each parameter of each fit that did not fail.
        censored: The mean share of patients who were censored.
    """

    __module__ = "fasthaz"

    def __init__(self, results: list[tuple[float, dict[str, _Outcome]]], times: Array, true_hazard: Array) -> None:
        self.censored = float(pd.Series([censored for censored, _ in results]).mean())
        runs = [(k, name, outcome) for k, (_, outcomes) in enumerate(results) for name, outcome in outcomes.items()]
        rows = [(k, name, outcome.aic, outcome.at_boundary, outcome.failure) for k, name, outcome in runs]
        fits = pd.DataFrame(rows, columns=["replicate", "model", "aic", "at_boundary", "failure"])
        self.fits = fits.assign(chosen=fits.groupby("replicate")["aic"].rank(method="first") == 1)
        sound = [run for run in runs if run[2].failure is None]
        rows_of_estimates = [
            (k, name, *key, *numbers) for k, name, o in sound for key, numbers in zip(o.names, o.numbers, strict=True)
        ]
        self.estimates = pd.DataFrame(rows_of_estimates, columns=["replicate", "model", "part", "term", *_NUMBERS])
        hazards = {name: np.array([o.hazard for _, own, o in sound if own == name]) for name in results[0][1]}
        self._curves = times, true_hazard, hazards

    def summary(self) -> pd.DataFrame:
        """For each model and parameter: truth, mean, median, empirical_se, mean_se, rmse, coverage, and fits counted.

        An interval that is missing, as on a boundary, counts as not covering.
        """
        table, truth = self.estimates, self.estimates["truth"]
        covered = ((table["lower"] <= truth) & (truth <= table["upper"])).astype(float).where(truth.notna())
        groups = table.assign(covered=covered, square=(table["estimate"] - truth) ** 2).groupby(
            ["model", "part", "term"], sort=False
        )
        result = groups.agg(
            truth=("truth", "first"),
            mean=("estimate", "mean"),
            median=("estimate", "median"),
            empirical_se=("estimate", "std"),
            mean_se=("std_error", "mean"),
            rmse=("square", "mean"),
            coverage=("covered", "mean"),
            fits=("estimate", "size"),
        )
        return result.assign(rmse=np.sqrt(result["rmse"])).reset_index()

    def choices(self) -> pd.DataFrame:
        """For each model: the share of replicates in which AIC chose it, and how many fits failed or met a boundary."""
        groups = self.fits.groupby("model", sort=False)
        return groups.agg(
            chosen=("chosen", "mean"), failed=("failure", "count"), at_boundary=("at_boundary", "sum")
        ).reset_index()

    def _heading(self) -> str:
        return f"{counted(self.fits['replicate'].nunique(), 'replicate')}, {self.censored:.1%} of patients censored"

    def __repr__(self) -> str:
        return "\n\n".join(
            [self._heading(), *(as_text(table).to_string(index=False) for table in (self.summary(), self.choices()))]
        )

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>" + "".join(
            as_text(table).to_html(index=False) for table in (self.summary(), self.choices())
        )


def baseline_hazards(study: Study) -> tuple[Array, Array, dict[str, Array]]:
    """Some times, the true hazard at them, and each model's in each replicate."""
    return study._curves


def _fit_options(models: Models, truth: Estimate) -> dict[str, dict[str, Any]]:
    true = truth.specification
    own = {"formula": true.formula, "baseline": true.baseline, "intercept": true.intercept}
    own |= {"cure": true.cure, "cure_formula": true.cure_formula}
    listed = [] if isinstance(models, Mapping) else as_list(models or [true.structure])
    named = models if isinstance(models, Mapping) else {name: {"structure": name} for name in listed}
    if not named or not all(isinstance(options, Mapping) for options in named.values()):
        raise DataError(
            "models= takes structures, as ['PH', 'GH'], or names for fit's options, "
            "as {'M3': {'correction': 'frailty'}}."
        )
    result = {}
    for name, options in named.items():
        structure = str(options.get("structure", true.structure)).upper()
        every_term = " + ".join(filter(None, [true.formula, true.time_formula, true.tied_formula]))
        hybrid = {"time_formula": true.time_formula, "tied_formula": true.tied_formula}
        formulas = hybrid if structure == "HH" else {"formula": every_term}
        defaults: dict[str, Any] = own | {"structure": structure} | formulas
        if "baseline" in options and not family_of(options["baseline"])[0].structures:
            defaults = {"formula": every_term}
        elif not true.family.structures and structure not in ("PH", "NON-PH"):
            defaults["baseline"] = "ew"
        if not options.get("cure", True):
            defaults.pop("cure_formula", None)
        result[str(name)] = defaults | {"random": true.random} | dict(options)
    return result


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

    A seed gives the same result whatever the number of workers. Failed fits are counted, and left out of the means.

    Args:
        source, size, design: As for `simulate`.
        models: Structures, as ["PH", "GH"]; or names for options of `fit`, as {"M3": {"correction": "frailty"}}.
            What is not given is as in the true model.
        workers: The number of processes, by default one for each core.
        executor: In their place, any `concurrent.futures` executor, or a Dask client.
    """
    normal_quantile(level)
    replicates = whole_number("replicates", replicates, most=MOST_REPLICATES)
    size, workers = checked_size(size), checked_workers(workers)
    generator = Generator.of(source, **design)
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(replicates)
    options, times = _fit_options(models, generator.truth), np.linspace(0, min(generator.max_time, 100), 101)[1:]
    with progress_bar("Simulating and fitting", len(seeds), progress) as advance:
        # The first runs here: the kernels compile once, and a mistake in the options shows at once.
        results = _replicates(generator, size, seeds[:1], options, level, times)
        for outcome in results[0][1].values():
            if outcome.failure and "=" in outcome.failure and "deaths" not in outcome.failure:
                raise DataError(outcome.failure)
        advance(1)
        tasks = [(generator, size, seeds[k : k + _BATCH], options, level, times) for k in range(1, len(seeds), _BATCH)]
        for batch in run_tasks(_replicates, tasks, workers, executor, lambda batch: advance(len(batch))):
            results += batch
    study = Study(results, times, _baseline_hazard(generator.truth, times))
    failures = study.fits["failure"].dropna()
    if len(failures) == len(study.fits):
        raise DataError(f"Every fit failed. The first: {failures.iloc[0]}")
    if len(failures):
        failed = f"{len(failures):,} of {len(study.fits):,} fits failed"
        warn(f"{failed}, and are left out of the summary. The first: {failures.iloc[0]}")
    return study
