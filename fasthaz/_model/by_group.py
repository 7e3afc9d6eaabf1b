"""`fit_by_group`: one fit for each site, region or other group."""

from concurrent.futures import Executor
from typing import Any, Unpack

import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.groups import By
from fasthaz._errors import DataError, collecting_warnings, listing, warn
from fasthaz._measures.averaging import MeasureOptions
from fasthaz._measures.intervals import Times
from fasthaz._model.fit import FitOptions, fit
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.parameters import Profile
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of
from fasthaz._workers import run_tasks


class GroupFits(dict[Any, Model]):
    """Models by group. A key is a value, or a tuple of values if there are several grouping columns.

    Attributes:
        failures: Why each group that has no model could not be fitted.
    """

    __module__ = "fasthaz"

    def __init__(self, results: dict[Any, Model | str], by: list[str]) -> None:
        super().__init__({key: result for key, result in results.items() if isinstance(result, Model)})
        self.failures, self._by = {key: result for key, result in results.items() if isinstance(result, str)}, by

    def _stacked(self, tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
        return pd.DataFrame(pd.concat(tables, names=self._by))

    def summary(self, *, level: float = 0.95, profile: Profile = None) -> pd.DataFrame:
        """Every model's `summary`, under the grouping columns."""
        tables = {key: model.summary(level=level, profile=profile) for key, model in self.items()}
        return self._stacked(tables).reset_index()

    @options_of(Model.net_survival)
    def net_survival(
        self, times: Times, *, given: float | None = None, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """Every model's `net_survival`, under the grouping columns."""
        curves = {}
        for key, model in self.items():
            fitted_of(model).warn_of_misfit(f"In group {key}: ")
            curves[key] = model.net_survival(times, given=given, **options)
        return self._stacked(curves).droplevel(-1).reset_index()

    def __repr__(self) -> str:
        return f"Models by {', '.join(self._by)}: {listing(self)}" + f"; failed: {listing(self.failures)}" * bool(
            self.failures
        )

    def _repr_html_(self) -> str:
        return str(self.summary(profile=False).to_html(index=False))


def _fit_one(cohort: Cohort, formula: str, options: FitOptions) -> Model | str:
    try:
        with collecting_warnings():
            return fit(cohort, formula, **options)
    except DataError as error:
        return str(error)


@options_of(fit)
def fit_by_group(
    cohort: Cohort,
    formula: str = "1",
    *,
    by: By,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Unpack[FitOptions],
) -> GroupFits:
    """Fit one model to each group. A group that cannot be fitted raises a warning, and is listed in `failures`.

    Args:
        by: One or more columns that form the groups.
        workers: The number of processes. By default the fits run one after another, each on all threads.
        executor: In their place, any `concurrent.futures` executor, or a Dask client.
        options: Those of `fit`.
    """
    names, patients = groups.group_names(by), records_of(cohort).parts.whole("A fit for each group")
    if not names:
        raise DataError("by= must name the columns that form the groups.")
    members = groups.split(patients.frame, names)
    tasks = [(subset(cohort, patients.take(rows)), formula, options) for rows in members.values()]
    with progress_bar("Fitting", len(tasks), progress) as advance:
        results = run_tasks(
            _fit_one, tasks, 1 if workers is None and executor is None else workers, executor, lambda _: advance(1)
        )
    if all(isinstance(result, str) for result in results):
        raise DataError(f"No group could be fitted. The first: {results[0]}")
    by_key = {key if len(names) > 1 else key[0]: result for key, result in zip(members, results, strict=True)}
    for key, result in by_key.items():
        for note in [f"no model was fitted. {result}"] if isinstance(result, str) else result.warnings:
            warn(f"In group {key}: {note}")
    return GroupFits(by_key, names)
