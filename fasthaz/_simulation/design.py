"""Check the arguments of a simulation, and turn them into a `Generator`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import first_rows, warn_of_first_rows
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.resolution import YEARS_IN_UNIT, checked_resolution
from fasthaz._errors import DataError, choose, listing, positive_number, suggestion, warn
from fasthaz._files.columns import matching_columns
from fasthaz._files.files import as_frame
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.registry import specify
from fasthaz._life_tables.matching import SEX_NAMES
from fasthaz._life_tables.table import LifeTable, as_life_table, strata_of
from fasthaz._measures.late_entry import count_late, diagnosed_in_period, warn_of_unseen_start
from fasthaz._measures.subgroups import usable
from fasthaz._model.any_model import AnyModel
from fasthaz._model.model import fitted_of
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Parts
from fasthaz._simulation.generator import OUTCOME_COLUMNS, Generator
from fasthaz._simulation.scenarios import PAPERS_JOIN_OPTIONS, SCENARIOS, papers_patients
from fasthaz._simulation.truth import Mismatch, from_parameters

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
_JOIN_OPTIONS = ("age", "birth", "diagnosis", "date_format", "age_is", "match", "recode")
_DESIGN_OPTIONS = ("data", "life_table", "mismatch", "max_time", "dropout", "resolution")


class _Pool(NamedTuple):
    """These are the patients from whom covariates are drawn, and how they join a life table by default."""

    frame: pd.DataFrame | None
    weights: Array | None
    join_options: dict[str, Any]


def make_generator(
    source: Any,
    data: Any = None,
    life_table: Any = None,
    mismatch: Any = None,
    max_time: float = 5.0,
    dropout: float = 0.0,
    resolution: str | float | None = None,
    **options: Any,
) -> Generator:
    """Make the generator that the arguments of `simulate` describe."""
    for name in options.keys() - {*_MODEL_OPTIONS, *_JOIN_OPTIONS}:
        known = [*_MODEL_OPTIONS, *_JOIN_OPTIONS, *_DESIGN_OPTIONS]
        raise DataError(f"{name}= is not an option of a simulation. {suggestion(name, known)}")
    model_options = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    if model_options and isinstance(source, str | AnyModel):
        given = listing(model_options)
        raise DataError(f"{given} describes given parameters. A scenario or a fitted model brings its own.")
    if isinstance(source, str):
        model_options = dict(SCENARIOS[choose("scenario", source, list(SCENARIOS))])
        source = model_options.pop("params")
    elif not isinstance(source, AnyModel | Mapping | pd.Series):
        raise DataError("Simulate from the name of a scenario, a fitted model, or parameters like a model's params.")

    fitted = fitted_of(source) if isinstance(source, AnyModel) else None
    if fitted is not None and data is None:
        data = fitted.require_cohort("Simulation", "Give their covariates with data=.")
        pool = _pool_of_cohort(data, fitted.parts)  # The fitted rows carry any sampling weights.
    else:
        pool = _pool_of(data)
    join_options = _join_options(pool, life_table, options)

    if fitted is None:
        rows = papers_patients(2000, np.random.default_rng(0)) if pool.frame is None else pool.frame
        truth = from_parameters(source, specify(**model_options), rows)
    else:
        truth = fitted.estimate
        if not truth.relative and life_table is None:
            join_options = {}
        _warn_of_fitted_truth(truth, has_life_table=bool(join_options))
    if isinstance(data, Cohort):
        warn_of_first_rows(records_of(data).parts, truth.design.variables)
    if pool.frame is not None:
        no_follow_up = np.ones(len(pool.frame))
        covariates = _needed_columns(pool.frame, truth, join_options)
        patients = Patients(covariates, no_follow_up, no_follow_up, weights=pool.weights)
        complete = usable(Parts(patients), truth.specification.variables).whole("Simulation")
        pool = _Pool(complete.frame, complete.weights, pool.join_options)
    if mismatch is not None and not join_options:
        raise DataError("mismatch= multiplies a life table's rates, so it needs life_table=.")

    unit = _checked_unit(resolution)
    return Generator(
        truth=truth,
        pool=pool.frame,
        pool_weights=pool.weights,
        join_options=join_options,
        mismatch=None if mismatch is None else Mismatch.of(mismatch),
        max_time=_end_of_follow_up(positive_number("max_time", max_time), unit),
        dropout=positive_number("dropout", dropout) if dropout else 0.0,
        resolution=unit,
    )


def _checked_unit(resolution: str | float | None) -> float | None:
    unit = None if resolution is None else checked_resolution(resolution)
    if isinstance(unit, str):
        raise DataError(f"resolution={resolution!r} is not valid. Give one of {listing(YEARS_IN_UNIT)}, or years.")
    return unit


def _end_of_follow_up(max_time: float, unit: float | None) -> float:
    """Return the end of the last whole unit within `max_time`."""
    if unit is None:
        return max_time
    if max_time < unit:
        raise DataError(f"max_time={max_time:g} is shorter than one unit of resolution=. Give a finer resolution.")
    return min(max_time, float(np.floor(max_time / unit + 1e-9)) * unit)


def _pool_of(data: Any) -> _Pool:
    if data is None:
        return _Pool(None, None, PAPERS_JOIN_OPTIONS | {"life_table": LifeTable.us()})
    if isinstance(data, Cohort):
        return _pool_of_cohort(data, None)
    frame = as_frame(data, Counter())
    usual = {"age": "age", "diagnosis": "year"}
    return _Pool(frame, None, {option: name for option, name in usual.items() if matching_columns(frame, name)})


def _pool_of_cohort(cohort: Cohort, parts: Parts[Patients] | None) -> _Pool:
    records = records_of(cohort)
    first = (parts or records.parts).derive(first_rows)
    patients = diagnosed_in_period(first, cohort).whole("Simulation")
    late = count_late(Parts(patients))
    if late:
        template = (
            "The covariates are drawn from {rows} of late entrants. They are survivors, so they may be healthier than "
            "the newly diagnosed. Choose the patients with data=."
        )
        warn(Note("simulated_from_survivors", template, rows=Count(late, "row")))
    options = records.options
    given = {name: options.columns.get(name, getattr(options, name, None)) for name in (*_JOIN_OPTIONS, "life_table")}
    return _Pool(patients.frame, patients.weights, {name: value for name, value in given.items() if value})


def _join_options(pool: _Pool, life_table: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Cohort` that join the patients to a life table. With no table there are none."""
    options = dict(pool.join_options)
    if "birth" in given:
        options.pop("age", None)
    options |= given
    if life_table is not None:
        options["life_table"] = as_life_table(life_table, "diagnosis" in options)
    if pool.frame is None and "sex" not in strata_of(options["life_table"]):
        options.pop("recode")
    return options if "life_table" in options else {}


def _warn_of_fitted_truth(truth: Estimate, has_life_table: bool) -> None:
    warn_of_unseen_start(truth)
    if truth.relative and not has_life_table:
        message = "With no life_table= there are no other-cause deaths: this cohort shows net survival alone."
        warn(Note("no_other_causes", message))
    if not truth.relative and has_life_table:
        message = "This model is of overall survival, so the life table's deaths come on top of all causes."
        warn(Note("other_causes_twice", message))


def _needed_columns(frame: pd.DataFrame, truth: Estimate, join_options: dict[str, Any]) -> pd.DataFrame:
    """Keep only the covariates and what the join needs, since real outcomes beside simulated ones would mislead."""
    names = [*truth.specification.variables, *(join_options.get(name) for name in ("age", "birth", "diagnosis"))]
    if "life_table" in join_options:
        names += [*strata_of(join_options["life_table"]), *SEX_NAMES, *join_options.get("match", {}).values()]
    needed = {column for name in names if name is not None for column in matching_columns(frame, name)}
    clash = needed.intersection(OUTCOME_COLUMNS)
    if clash:
        raise DataError(f"{listing(clash)} is both a covariate and an outcome of the simulation. Rename the covariate.")
    return frame[[column for column in frame.columns if column in needed]]
