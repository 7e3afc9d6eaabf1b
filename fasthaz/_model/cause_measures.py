"""The measures that need every cause's model at once, for groups of patients and for single rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from fasthaz._cohort.patients import Patients
from fasthaz._errors import MOST_VALUES, DataError, choose, require_within_limit
from fasthaz._files.columns import describe_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._measures.averaging import averaged
from fasthaz._measures.clusters import Cluster, seen_from
from fasthaz._measures.doubts import Doubts
from fasthaz._measures.extrapolation import warn_beyond_data, warn_of_far_rows, warn_of_far_times
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.late_entry import warn_of_unseen_start
from fasthaz._measures.population import Measure, Population, Result
from fasthaz._measures.prediction import complete_frame
from fasthaz._measures.results import each_warning_once, naming_scenario, result_frame, summarise
from fasthaz._measures.scenarios import Comparison
from fasthaz._measures.settings import with_setting
from fasthaz._measures.uncertainty import Propagation, Uncertainty, simulated_thetas
from fasthaz._model import incidence
from fasthaz._notes import Note
from fasthaz._parts import Array
from fasthaz._progress import progress_bar
from fasthaz_kernels.patterns import shared_rows
from fasthaz_kernels.threads import for_each


class _Kind(NamedTuple):
    measure: incidence.Measure
    scale: str  # On which its intervals are formed.
    title: str


KINDS = {
    "cumulative_incidence": _Kind("incidence", "failure", "Cumulative incidence"),
    "life_years_lost": _Kind("years_lost", "log", "Years of life lost"),
    "all_cause_survival": _Kind("survival", "survival", "All-cause survival"),
}
_VALUES_AT_ONCE = 1 << 18  # Patients × parameters, for each of a panel's nodes.
_FEWEST_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class JointFit:
    """These are the fits of all the causes, as one model whose θ is each cause's θ in turn."""

    labels: Sequence[Any]
    fits: Sequence[Fitted]
    covariance: Array | None  # Of the joint θ, if the causes' estimates are correlated.

    def lead(self) -> Fitted:
        """Return the fit that chooses the patients and checks the scenarios, made to accept every cause's variables."""
        variables = tuple(dict.fromkeys(name for one in self.fits for name in one.estimate.hazard_variables))
        widest = max(self.fits, key=lambda fitted: len(fitted.estimate.hazard_variables))
        lead = replace(widest, estimate=replace(widest.estimate, considered=variables))
        lead.excuse_misfit()  # Each cause's model warns of its own.
        return lead

    def measure(self, kind: str, times: Array, **options: Any) -> pd.DataFrame:
        """Average a measure over the patients of each group, with the options of `Model.net_survival`."""
        if options.get("life_table") is not None or any(
            getattr(scenario, "life_table", None) is not None for scenario in _scenarios_in(options)
        ):
            raise DataError("Models of the recorded causes use no life table. Leave out life_table=.")
        calculation = self._calculation(kind, times, options)

        def compute(population: Population) -> Result:
            own = calculation(population.uncertainty.draws, population.uncertainty.has_gradient)
            return own.result(population.of_patients(KINDS[kind].title, own.mean))

        return averaged(self.lead(), Measure(compute, times, title=KINDS[kind].title), **options)

    def predict(self, kind: str, frame: pd.DataFrame, times: Array, **options: Any) -> pd.DataFrame:
        """Compute a measure for each row of a frame, with the options of `Model.predict` that apply."""
        lead = self.lead()
        level = options.get("level", 0.95)
        interval = choose("interval", options.get("interval", "delta"), ["delta", "simulation", "simulation-log"])
        uncertainty = Uncertainty.of(lead.estimate, interval, options.get("draws", 1000), 0, level)
        calculation = self._calculation(kind, times, options)(uncertainty.draws, uncertainty.has_gradient)
        with each_warning_once():
            comparison = Comparison.of(lead, options.get("scenarios"), options.get("contrasts"))
            warn_of_far_times(lead.estimate, times)
            warn_of_unseen_start(lead.estimate)
            if frame.empty:
                raise DataError("new_data has no rows to predict for.")
            sizes = {"rows": len(frame), "times": len(times), "causes": len(self.fits)}
            sizes |= {"scenarios": len(comparison.scenarios), "parameters and draws": calculation.propagation.rows}
            require_within_limit(sizes, "Predict in pieces.", MOST_VALUES // 4)
            frame = complete_frame(frame, lead.needed_variables(frame, False, comparison.always_set(())))
            results = {}
            for name, scenario in comparison.scenarios.items():
                with naming_scenario(name):
                    if scenario.where is not None or scenario.life_table is not None:
                        raise DataError("A prediction from the recorded causes takes neither where= nor life_table=.")
                    covariates = with_setting(frame, comparison.settings[name])
                    results[name] = calculation.result(calculation.of_rows(covariates))
            doubts = Doubts(partial(_name_rows, frame))
            keys = [(row,) for row in range(len(frame))]
            summary = summarise(lead.estimate, comparison, results, uncertainty, keys, doubts)
            doubts.warn()
        rows = {"row": np.asarray(frame.index.to_flat_index())}
        return result_frame(KINDS[kind].title, comparison, summary, rows, level)

    def _calculation(self, kind: str, times: Array, options: dict[str, Any]) -> Callable[[int, bool], "_Calculation"]:
        """Return a function of the number of draws and the need for a gradient. Scenarios share its draws."""
        cluster: Cluster = options.get("cluster")

        @cache
        def calculation(draws: int, with_gradient: bool) -> _Calculation:
            estimates = [_as_seen(fitted.estimate, cluster) for fitted in self.fits]
            covariance = self.covariance
            if covariance is None:
                covariance = block_diag(*(estimate.covariance for estimate in estimates))
            elif draws:
                raise DataError(
                    "With sandwich standard errors the causes' estimates are correlated, and cannot be drawn one cause "
                    "at a time. Use interval='delta'."
                )
            thetas = [estimate.theta[None] for estimate in estimates]
            if draws:
                on_log_scale = str(options.get("interval")).strip().casefold() == "simulation-log"
                thetas = _joint_draws(estimates, draws, np.random.default_rng(options.get("seed", 0)), on_log_scale)
            propagation = Propagation(covariance, options.get("level", 0.95), draws)
            return _Calculation(kind, times, self.labels, estimates, thetas, with_gradient, propagation)

        return calculation


def _scenarios_in(options: dict[str, Any]) -> list[object]:
    scenarios = options.get("scenarios")
    return list(scenarios.values()) if isinstance(scenarios, dict) else []


def _name_rows(frame: pd.DataFrame, keys: Sequence[tuple[Any, ...]]) -> str:
    is_named = np.isin(np.arange(len(frame)), [key[0] for key in keys])
    return Note("in_rows", " (in {rows})", rows=describe_rows(frame, is_named))


def _as_seen(estimate: Estimate, cluster: Cluster) -> Estimate:
    """Apply `cluster` to a cause that has a random effect. A rare cause's model may have none."""
    return estimate if estimate.clusters is None else seen_from(estimate, cluster)


def _joint_draws(estimates: Sequence[Estimate], draws: int, random: np.random.Generator, on_log: bool) -> list[Array]:
    """Return each cause's θ in every row of a simulated quantity: the estimate, the small steps, and the draws."""
    size = sum(len(estimate.theta) for estimate in estimates)
    by_cause = []
    first_step = 1
    for estimate in estimates:
        own = simulated_thetas(estimate, draws, random, on_log)
        steps = len(estimate.theta)
        thetas = np.vstack([np.tile(estimate.theta, (1 + size, 1)), own[1 + steps :]])
        thetas[first_step : first_step + steps] = own[1 : 1 + steps]
        first_step += steps
        by_cause.append(thetas)
    return by_cause


@dataclass(frozen=True)
class _Calculation:
    """This is one measure at some times, ready to be computed for any patients."""

    kind: str
    times: Array
    labels: Sequence[Any]
    estimates: Sequence[Estimate]
    thetas: Sequence[Array]  # For each cause, a row for each value that the quantity holds.
    with_gradient: bool
    propagation: Propagation

    def result(self, quantity: Array) -> Result:
        labels = {"time": self.times}
        if self.kind != "all_cause_survival":
            causes = pd.Series(self.labels).to_numpy()
            labels = {"cause": np.repeat(causes, len(self.times)), "time": np.tile(self.times, len(causes))}
        return Result(quantity, KINDS[self.kind].scale, labels, self.propagation, fits=self.estimates)

    def _quantities(self, columns: Sequence[Array], weights: Array | None) -> list[Array]:
        """Compute the measure for one batch of patients after another. Each has the shape (rows, groups, columns)."""
        count = columns[0].shape[1]
        size = max(_VALUES_AT_ONCE // (len(self.propagation.covariance) + 2 * len(columns) ** 2), _FEWEST_ROWS_AT_ONCE)
        batches = [slice(start, start + size) for start in range(0, count, size)]
        quantities = [np.empty(0)] * len(batches)
        with progress_bar("Integrating the causes", len(batches) * len(self.thetas[0])) as advance, one_blas_thread():

            def integrate(k: int) -> None:
                own_weights = None if weights is None else weights[batches[k]]
                own_columns = [x[:, batches[k]] for x in columns]
                hazards = incidence.CompetingHazards(self.estimates, own_columns, own_weights, KINDS[self.kind].measure)
                rows = []
                for thetas in zip(*self.thetas, strict=True):
                    own = [theta[: one.excess.size] for theta, one in zip(thetas, self.estimates, strict=True)]
                    rows.append(hazards.at(self.times, own, self.with_gradient))
                    advance(1)
                quantity = np.concatenate(rows)
                quantities[k] = quantity.reshape(*quantity.shape[:2], -1)

            for_each(integrate, range(len(batches)))
        return quantities

    def mean(self, patients: Patients, covariates: pd.DataFrame) -> Array:
        """Average over some patients. Those with the same covariates are computed once."""
        values = [estimate.values(covariates) for estimate in self.estimates]
        patterns, examples = shared_rows([column for own in values for column in own], len(patients))
        weights = np.bincount(patterns, patients.frequency) / patients.frequency.sum()
        columns = [one.hazard.columns.x(own, examples) for one, own in zip(self.estimates, values, strict=True)]
        for estimate, x in zip(self.estimates, columns, strict=True):
            warn_beyond_data(estimate, x[1:].min(axis=1), x[1:].max(axis=1))
        return np.asarray(np.sum(self._quantities(columns, weights), axis=0)[:, 0])

    def of_rows(self, covariates: pd.DataFrame) -> Array:
        columns = [estimate.x(covariates) for estimate in self.estimates]
        for estimate, x in zip(self.estimates, columns, strict=True):
            warn_of_far_rows(estimate, covariates, x)
        return np.concatenate(self._quantities(columns, None), axis=1)
