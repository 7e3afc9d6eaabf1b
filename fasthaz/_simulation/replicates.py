"""Fit a study's models to each simulated cohort, and find the true value of each parameter."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._model.fit import fit
from fasthaz._model.model import fitted_of
from fasthaz._parts import Array
from fasthaz._simulation.generator import Generator

ESTIMATE_COLUMNS = ["truth", "estimate", "std_error", "lower", "upper"]


@dataclass(frozen=True)
class Outcome:
    """This is the result of one fit to one replicate."""

    failure: str | None
    was_refused: bool = False  # `fit` raised an error, as opposed to not converging.
    aic: float = np.nan
    at_boundary: bool = False
    names: tuple[tuple[str, str], ...] = ()
    numbers: Array = field(default_factory=lambda: np.empty((0, 0)))  # A row of ESTIMATE_COLUMNS for each name.
    hazard: Array | None = None


class Replicate(NamedTuple):
    censored: float  # The share of its patients.
    outcomes: dict[str, Outcome]  # By the model's name.


@dataclass(frozen=True)
class Plan:
    """This is all that a worker needs to run replicates."""

    generator: Generator
    size: int | None
    models: dict[str, dict[str, Any]]  # The arguments of `fit`, by the model's name.
    level: float
    times: Array  # At which each fitted baseline hazard is kept.

    def run(self, seeds: list[np.random.SeedSequence]) -> list[Replicate]:
        """Simulate and fit one replicate for each seed."""
        with collecting_warnings():
            return [self._replicate(seed) for seed in seeds]

    def _replicate(self, seed: np.random.SeedSequence) -> Replicate:
        try:
            cohort = self.generator.draw(self.size, np.random.default_rng(seed))
        except DataError as error:
            return Replicate(np.nan, dict.fromkeys(self.models, Outcome(error.args[0])))
        records = records_of(cohort)
        outcomes = {name: self._outcome(cohort, options) for name, options in self.models.items()}
        return Replicate(1 - records.deaths / records.size, outcomes)

    def _outcome(self, cohort: Cohort, options: dict[str, Any]) -> Outcome:
        try:
            model = fit(cohort, **options)
            if not model.converged:
                return Outcome("The fit did not converge.")
            table = model.summary(level=self.level).dropna(subset="estimate")
        except DataError as error:
            return Outcome(error.args[0], was_refused=True)
        except np.linalg.LinAlgError as error:
            return Outcome(str(error))
        estimate = fitted_of(model).estimate
        truths = pd.Series(_true_values(self.generator, estimate), model.params.index).reindex(table.index)
        return Outcome(
            failure=None,
            aic=model.aic,
            at_boundary=model.at_boundary,
            names=tuple(table.index),
            numbers=np.column_stack([truths, table.to_numpy()[:, :4]]),
            hazard=baseline_hazard(estimate, self.times),
        )


def baseline_hazard(estimate: Estimate, times: Array) -> Array:
    """Return the excess hazard of a patient whose columns are all 0."""
    x = estimate.hazard.columns.x([np.zeros(1)] * len(estimate.centre), np.zeros(len(times), int))
    with np.errstate(all="ignore"):
        return estimate.excess.hazard(estimate.excess_theta, x, np.log(times)).unlogged


def _true_parameters(generator: Generator) -> dict[tuple[str, str], float]:
    """Return the true parameters by (part, term), under every name that a fitted model may give them."""
    hazard = generator.truth.specified_hazard
    values = {}
    for parameter, value in zip(hazard.parameters, generator.truth.natural()[0], strict=True):
        values[parameter[:2]] = np.exp(value) if parameter.logged else value
        parts = operations.acts_in(hazard.excess, parameter)
        if len(parts) > 1:
            values |= {(part, parameter.term): value for part in (*parts, "tied")}
    if generator.mismatch is None:
        mean = values.get(("correction", "mu"), values.get(("correction", "gamma"), 1.0))
        scale = values.get(("correction", "b"), 0.0)
    else:
        mean = generator.mismatch.mean
        scale = generator.mismatch.scale
    values |= {("correction", "gamma"): mean, ("correction", "mu"): mean, ("correction", "b"): scale}
    values.setdefault(("random", "sd"), 0.0)
    return values


def _true_values(generator: Generator, fitted: Estimate) -> list[float]:
    """Return what each fitted parameter estimates. That is NaN if the fitted hazard does not contain the true one."""
    excess = fitted.specified_hazard.excess
    true_excess = generator.truth.specified_hazard.excess
    nesting = operations.nesting(excess, true_excess, lambda narrow, wide, _: narrow <= wide)
    has_same_columns = fitted.design.learnt == generator.truth.design.learnt
    contains_truth = nesting is not None and nesting.same_meaning and has_same_columns
    values = _true_parameters(generator)
    true_values = []
    for parameter in fitted.specified_hazard.parameters:
        absent = 1.0 if parameter.logged else 0.0  # The value at which a parameter has no effect.
        is_known = contains_truth or parameter.part == "correction"
        true_values.append(values.get(parameter[:2], absent) if is_known else np.nan)
    return true_values
