"""`simulate`: draw a cohort whose true causes of death are known."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import first_rows, warn_of_first_rows
from fasthaz._cohort.patients import Patients
from fasthaz._errors import (
    DataError,
    choose,
    collecting_warnings,
    counted,
    listing,
    positive_number,
    suggestion,
    warn,
    whole_number,
)
from fasthaz._files.columns import matching_columns
from fasthaz._files.files import as_frame
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import GivenValues
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._hazards.registry import Baseline, specify
from fasthaz._life_tables.matching import SEX_NAMES
from fasthaz._life_tables.table import LifeTable, as_life_table, strata_of
from fasthaz._measures.fitted import Data
from fasthaz._measures.late_entry import count_late, diagnosed_in_period, warn_of_unseen_start
from fasthaz._measures.population import usable
from fasthaz._measures.prediction import rows_to_predict
from fasthaz._model.model import Model, fitted_of
from fasthaz._parts import Array, Parts
from fasthaz._simulation.scenarios import JOINING, SCENARIOS, papers_patients
from fasthaz._simulation.truth import GivenMismatch, Mismatch, from_parameters
from fasthaz_kernels import lexis

_MODEL_OPTIONS = (
    "formula",
    "structure",
    "baseline",
    "time_formula",
    "tied_formula",
    "intercept",
    "cure",
    "cure_formula",
    "random",
)
_JOINING_OPTIONS = ("age", "birth", "diagnosis", "date_format", "age_is", "match", "recode")
_OUTCOMES = ("time", "dead", "cause", "disease_death", "frailty", "random_effect")
MOST_PATIENTS = 100_000_000


class TruthOptions(TypedDict, total=False):
    """Arguments of `fit` that describe given parameters, then those of `Cohort` that join a frame to a life table."""

    formula: str
    structure: str | None
    baseline: Baseline
    time_formula: str | None
    tied_formula: str | None
    intercept: bool
    cure: str | None
    cure_formula: str | None
    random: str | None
    age: str | None
    birth: str | None
    diagnosis: str | None
    date_format: str | None
    age_is: str
    match: Mapping[str, str] | None
    recode: Mapping[str, Mapping[Any, object]] | None


class DesignOptions(TruthOptions, total=False):
    data: Data
    life_table: LifeTable | None
    mismatch: GivenMismatch | None
    max_time: float
    dropout: float


def checked_size(size: int | None) -> int | None:
    return None if size is None else whole_number("size", size, most=MOST_PATIENTS)


def _joining_of(cohort: Cohort) -> dict[str, Any]:
    """The arguments by which a cohort was joined to its life table."""
    options = records_of(cohort).options
    given = {
        name: options.columns.get(name, getattr(options, name, None)) for name in (*_JOINING_OPTIONS, "life_table")
    }
    return {name: value for name, value in given.items() if value}


def _needed(frame: pd.DataFrame, estimate: Estimate, joining: dict[str, Any]) -> pd.DataFrame:
    """Only the covariates and what the join needs: real outcomes beside simulated ones would mislead."""
    names = [*estimate.specification.variables, *(joining.get(name) for name in ("age", "birth", "diagnosis"))]
    if "life_table" in joining:
        names += [*strata_of(joining["life_table"]), *SEX_NAMES, *joining.get("match", {}).values()]
    wanted = {column for name in names if name is not None for column in matching_columns(frame, name)}
    if clash := wanted & set(_OUTCOMES):
        raise DataError(f"{listing(clash)} is both a covariate and an outcome of the simulation. Rename the covariate.")
    return frame[[column for column in frame.columns if column in wanted]]


@dataclass(frozen=True)
class Generator:
    truth: Estimate
    pool: pd.DataFrame | None  # The patients to draw from; None for the papers' design.
    pool_weights: Array | None
    joining: dict[str, Any]  # Arguments of Cohort.
    mismatch: Mismatch | None  # None: the truth's own correction, if it has one.
    max_time: float
    dropout: float

    @classmethod
    def of(
        cls,
        source: Any,
        data: Any = None,
        life_table: Any = None,
        mismatch: Any = None,
        max_time: float = 5.0,
        dropout: float = 0.0,
        **options: Any,
    ) -> "Generator":
        for name in options.keys() - {*_MODEL_OPTIONS, *_JOINING_OPTIONS}:
            known = [*_MODEL_OPTIONS, *_JOINING_OPTIONS, "data", "life_table", "mismatch", "max_time", "dropout"]
            raise DataError(f"{name}= is not an option of a simulation. {suggestion(name, known)}")
        model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
        if model and isinstance(source, str | Model):
            raise DataError(
                f"{listing(model)} describes given parameters. A scenario or a fitted model brings its own."
            )
        fitted = None
        if isinstance(source, str):
            model = dict(SCENARIOS[choose("scenario", source, list(SCENARIOS))])
            source = model.pop("params")
        elif isinstance(source, Model) and data is None:
            data = fitted_of(source).require_cohort("Simulation", "Give their covariates with data=.")
            fitted = fitted_of(source).parts  # They carry any sampling weights.
        elif not isinstance(source, Model | Mapping | pd.Series):
            raise DataError(
                "Simulate from the name of a scenario, a fitted model, or parameters like a model's params."
            )

        joining: dict[str, Any]
        if data is None:
            pool, weights, joining = None, None, JOINING | {"life_table": LifeTable.us()}
        elif isinstance(data, Cohort):
            firsts = (fitted or records_of(data).parts).derive(first_rows)
            patients = diagnosed_in_period(firsts, data).whole("Simulation")
            if late := count_late(Parts(patients)):
                warn(
                    f"The covariates are drawn from {counted(late, 'row')} of late entrants. They are survivors, so "
                    "they may be healthier than the newly diagnosed. Choose the patients with data=."
                )
            pool, weights, joining = patients.frame, patients.weights, _joining_of(data)
        else:
            pool, weights = as_frame(data, Counter()), None
            joining = {
                option: name for option, name in (("age", "age"), ("diagnosis", "year")) if matching_columns(pool, name)
            }
        joining = {name: value for name, value in joining.items() if name != "age" or "birth" not in options} | options
        if life_table is not None:
            joining["life_table"] = as_life_table(life_table, "diagnosis" in joining)
        if data is None and "sex" not in strata_of(joining["life_table"]):
            joining.pop("recode")
        joining = joining if "life_table" in joining else {}

        if isinstance(source, Model):
            truth = fitted_of(source).estimate
            warn_of_unseen_start(truth)
            if not joining if truth.relative else life_table is not None:
                warn(
                    "With no life_table= there are no other-cause deaths: this cohort shows net survival alone."
                    if truth.relative
                    else "This model is of overall survival, so the life table's deaths come on top of all causes."
                )
            joining = joining if truth.relative or life_table is not None else {}
        else:
            rows = papers_patients(2000, np.random.default_rng(0)) if pool is None else pool
            truth = from_parameters(source, specify(**model), rows)
        if isinstance(data, Cohort):
            warn_of_first_rows(records_of(data).parts, truth.design.variables)
        if pool is not None:
            unknown = np.ones(len(pool))
            pooled = Parts(Patients(_needed(pool, truth, joining), unknown, unknown, weights=weights))
            kept = usable(pooled, truth.specification.variables).whole("")
            pool, weights = kept.frame, kept.weights
        if mismatch is not None and not joining:
            raise DataError("mismatch= multiplies a life table's rates, so it needs life_table=.")
        dropout = positive_number("dropout", dropout) if dropout else 0.0
        mismatch = None if mismatch is None else Mismatch.of(mismatch)
        return cls(truth, pool, weights, joining, mismatch, positive_number("max_time", max_time), dropout)

    def _patients(self, size: int | None, random: np.random.Generator) -> pd.DataFrame:
        if self.pool is None:
            return papers_patients(size or 5000, random)
        if size is None and self.pool_weights is None:
            return self.pool.reset_index(drop=True)
        weights = np.ones(len(self.pool)) if self.pool_weights is None else self.pool_weights
        return self.pool.iloc[
            random.choice(len(weights), size or checked_size(round(weights.sum())), p=weights / weights.sum())
        ].reset_index(drop=True)

    def _frailties(self, frame: pd.DataFrame, random: np.random.Generator) -> Array:
        if self.mismatch is not None:
            return self.mismatch.draw(np.full(len(frame), self.mismatch.mean), random)
        if self.truth.hazard.correction is None:
            return np.ones(len(frame))
        means, scale = self.truth.hazard.frailty(self.truth.theta, self.truth.x(frame, with_correction=True))
        return Mismatch("gamma", 1.0, scale).draw(means, random)

    def _effects(self, frame: pd.DataFrame, random: np.random.Generator) -> dict[str, Array]:
        """Each cluster gets a new one."""
        if (column := self.truth.specification.random) is None:
            return {}
        (codes, labels), sd = numbered(frame, column), np.sqrt(self.truth.variance)
        return {"random_effect": random.normal(0.0, sd, len(labels))[codes]}

    def draw(self, size: int | None, random: np.random.Generator) -> Cohort:
        frame = self._patients(checked_size(size), random)
        x, targets = rows_to_predict(self.truth, frame), np.log(random.standard_exponential(len(frame)))
        effects = self._effects(frame, random)
        targets -= effects.get("random_effect", 0.0)
        disease = self.truth.excess.time_at(self.truth.excess_theta, x, targets, self.max_time)
        other, outcomes = np.full(len(frame), np.inf), effects
        if self.joining:
            with collecting_warnings():  # Only to find each patient's place in the table.
                start = Cohort(frame.assign(time=1e-3, dead=1), time="time", event="dead", **self.joining)
            table: LifeTable = self.joining["life_table"]
            outcomes["frailty"] = self._frailties(frame, random)
            with np.errstate(divide="ignore", over="ignore"):
                target = random.standard_exponential(len(frame)) / outcomes["frailty"]
            other = lexis.time_to_reach(
                *join.paths(table, records_of(start).patients), target, min(self.max_time, 130.0)
            )
        censoring = np.minimum(
            self.max_time, random.exponential(1 / self.dropout, len(frame)) if self.dropout else np.inf
        )
        time = np.minimum(np.minimum(disease, other), censoring)
        cause = np.where(time == censoring, 0, np.where(time == disease, 1, 2))
        labels = pd.Categorical.from_codes(cause, pd.Index(["censored", "disease", "other"]))
        frame = frame.assign(time=time, dead=1 * (cause > 0), cause=labels, disease_death=1 * (cause == 1), **outcomes)
        frame.attrs.pop("from_file", None)
        return Cohort(frame, time="time", time_unit="years", event="dead", **self.joining)


def simulate(
    source: str | GivenValues = "GH",
    size: int | None = None,
    *,
    data: Data = None,
    life_table: LifeTable | None = None,
    mismatch: GivenMismatch | None = None,
    max_time: float = 5.0,
    dropout: float = 0.0,
    seed: int | np.random.Generator | None = None,
    **options: Unpack[TruthOptions],
) -> Cohort:
    """A cohort followed from diagnosis. Its `data` has `time`, `dead`, the true `cause`, and `disease_death` as 0/1.

    Args:
        source: A scenario ("GH", "PH", "AH", "AFT", "HH", or "CH" for crossing hazards); a fitted model; or
            parameters like a model's `params`, with `fit`'s `formula`, `structure` and so on among the `options`.
        size: The number of patients. By default 5,000, or the rows of `data` as they are.
        data: The cohort or frame to draw covariates from. By default a model's own cohort, or the papers' design.
        life_table: For other-cause deaths. By default the cohort's, or the US table under the papers' design. A frame
            is joined to it by its columns `age` and `year`, or by `Cohort`'s arguments among the `options`.
        mismatch: Multiplies each patient's other-cause hazard: a number, ("gamma", mean, scale),
            ("lognormal", mean, sd), or the papers' "moderate", "severe" or "wide". By default a model's correction.
        max_time: The years after which everyone is censored.
        dropout: The yearly rate of loss to follow-up.
        seed: A number or a NumPy generator.
    """
    size = checked_size(size)
    return Generator.of(source, data, life_table, mismatch, max_time, dropout, **options).draw(
        size, np.random.default_rng(seed)
    )
