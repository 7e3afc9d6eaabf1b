"""Draw cohorts from a true model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import collecting_warnings, whole_number
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._measures.prediction import rows_to_predict
from fasthaz._parts import Array
from fasthaz._simulation.scenarios import papers_patients
from fasthaz._simulation.truth import Mismatch
from fasthaz_kernels import lexis

MAX_PATIENTS = 100_000_000
OUTCOME_COLUMNS = ("time", "dead", "cause", "disease_death", "frailty", "random_effect")
_CAUSES = pd.Index(["censored", "disease", "other"])
_USUAL_SIZE = 5000
_LONGEST_LIFE = 130.0  # Years.


def checked_size(size: int | None) -> int | None:
    return None if size is None else whole_number("size", size, most=MAX_PATIENTS)


@dataclass(frozen=True)
class Generator:
    """This holds a simulation's design: the true model, the patients' covariates, and how they are followed up."""

    truth: Estimate
    pool: pd.DataFrame | None  # The patients to draw from, or None for the papers' design.
    pool_weights: Array | None
    join_options: dict[str, Any]  # Arguments of `Cohort`. With none, there are no other-cause deaths.
    mismatch: Mismatch | None  # With None, the true model's own correction applies, if it has one.
    max_time: float
    dropout: float
    resolution: float | None

    def draw(self, size: int | None, random: np.random.Generator) -> Cohort:
        """Draw one cohort."""
        frame = self._patients(checked_size(size), random)
        latent: dict[str, Array] = {}  # The random effects and frailties, which the cohort's data will show.
        disease = self._disease_deaths(frame, random, latent)
        other = self._other_deaths(frame, random, latent)
        censoring = self._censoring(len(frame), random)
        time = np.minimum(np.minimum(disease, other), censoring)
        cause = np.where(time == censoring, 0, np.where(time == disease, 1, 2))
        if self.resolution is not None:
            time = np.where(cause > 0, (np.floor(time / self.resolution) + 0.5) * self.resolution, time)
        frame = frame.assign(
            time=time,
            dead=(cause > 0).astype(int),
            cause=pd.Categorical.from_codes(cause, _CAUSES),
            disease_death=(cause == 1).astype(int),
            **latent,
        )
        frame.attrs.pop("from_file", None)
        options: dict[str, Any] = self.join_options | {"resolution": self.resolution}
        return Cohort(frame, time="time", time_unit="years", event="dead", **options)

    def _patients(self, size: int | None, random: np.random.Generator) -> pd.DataFrame:
        if self.pool is None:
            return papers_patients(size or _USUAL_SIZE, random)
        if size is None and self.pool_weights is None:
            return self.pool.reset_index(drop=True)
        weights = np.ones(len(self.pool)) if self.pool_weights is None else self.pool_weights
        rows = random.choice(len(weights), size or checked_size(round(weights.sum())), p=weights / weights.sum())
        return self.pool.iloc[rows].reset_index(drop=True)

    def _disease_deaths(self, frame: pd.DataFrame, random: np.random.Generator, latent: dict[str, Array]) -> Array:
        """Draw the time at which each patient's cumulative excess hazard reaches a standard exponential."""
        x = rows_to_predict(self.truth, frame)
        log_cumulative = np.log(random.standard_exponential(len(frame)))
        column = self.truth.specification.random
        if column is not None:  # Each cluster gets a new effect.
            codes, labels = numbered(frame, column)
            latent["random_effect"] = random.normal(0.0, np.sqrt(self.truth.variance), len(labels))[codes]
            log_cumulative -= latent["random_effect"]
        return operations.time_at(self.truth.excess, self.truth.excess_theta, x, log_cumulative, self.max_time)

    def _other_deaths(self, frame: pd.DataFrame, random: np.random.Generator, latent: dict[str, Array]) -> Array:
        """Draw each patient's time of death from other causes, along their path through the life table."""
        if not self.join_options:
            return np.full(len(frame), np.inf)
        with collecting_warnings():  # This cohort serves only to find each patient's place in the table.
            at_diagnosis = Cohort(frame.assign(time=1e-3, dead=1), time="time", event="dead", **self.join_options)
        paths = join.paths(self.join_options["life_table"], records_of(at_diagnosis).patients)
        latent["frailty"] = self._frailties(frame, random)
        with np.errstate(divide="ignore", over="ignore"):
            cumulative = random.standard_exponential(len(frame)) / latent["frailty"]
        return lexis.time_to_reach(*paths, cumulative, min(self.max_time, _LONGEST_LIFE))

    def _frailties(self, frame: pd.DataFrame, random: np.random.Generator) -> Array:
        if self.mismatch is not None:
            return self.mismatch.draw(np.full(len(frame), self.mismatch.mean), random)
        if self.truth.hazard.correction is None:
            return np.ones(len(frame))
        means, scale = self.truth.hazard.frailty(self.truth.theta, self.truth.x(frame, with_correction=True))
        return Mismatch("gamma", 1.0, scale).draw(means, random)

    def _censoring(self, size: int, random: np.random.Generator) -> Array:
        lost = random.exponential(1 / self.dropout, size) if self.dropout else np.full(size, np.inf)
        if self.resolution is not None:
            # If follow-up could end inside a unit, a death in that unit would be less likely to be seen than the
            # likelihood of rounded times takes it to be.
            lost = np.ceil(lost / self.resolution) * self.resolution
        return np.minimum(self.max_time, lost)
