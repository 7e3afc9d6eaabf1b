"""`fit_by_group`: one fit for each site, region or other group."""

from typing import Any

import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.groups import Key
from fasthaz._errors import DataError, collecting_warnings, listing, warn
from fasthaz._model.fit import fit
from fasthaz._model.model import Model
from fasthaz._progress import progress_bar
from fasthaz._workers import run_tasks


class GroupFits(dict[Any, Model]):
    """Models by group. A key is a value, or a tuple of values if there are several grouping columns.

    Attributes:
        failures: Why each group that has no model could not be fitted.
    """

    __module__ = "fasthaz"
    failures: dict[Any, str]
    _by: list[str]

    def summary(self, **options: Any) -> pd.DataFrame:
        """Every model's `summary`, under the grouping columns."""
        return pd.concat({key: model.summary(**options) for key, model in self.items()}, names=self._by).reset_index()

    def net_survival(self, times: Any, **options: Any) -> pd.DataFrame:
        """Every model's `net_survival`, under the grouping columns."""
        curves = pd.concat({key: model.net_survival(times, **options) for key, model in self.items()}, names=self._by)
        return curves.droplevel(-1).reset_index()

    def __repr__(self) -> str:
        return f"Models by {', '.join(self._by)}: {listing(self)}" + f"; failed: {listing(self.failures)}" * bool(
            self.failures
        )

    def _repr_html_(self) -> str:
        return str(self.summary(profile=False).to_html(index=False))


def _fit_one(cohort: Cohort, formula: str, options: dict[str, Any]) -> Model | str:
    try:
        with collecting_warnings():
            return fit(cohort, formula, **options)
    except DataError as error:
        return str(error)


def fit_by_group(
    cohort: Cohort,
    formula: str = "1",
    *,
    by: Any,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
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
    members: dict[Key, Any] = groups.split(patients.frame, names)
    tasks = [(subset(cohort, patients.take(rows)), formula, options) for rows in members.values()]
    with progress_bar("Fitting", len(tasks), progress) as advance:
        results = run_tasks(
            _fit_one, tasks, 1 if workers is None and executor is None else workers, executor, lambda _: advance(1)
        )
    if all(isinstance(result, str) for result in results):
        raise DataError(f"No group could be fitted. The first: {results[0]}")
    fits = GroupFits()
    fits.failures, fits._by = {}, names
    for key, result in zip((key if len(names) > 1 else key[0] for key in members), results, strict=True):
        if isinstance(result, str):
            fits.failures[key] = result
        else:
            fits[key] = result
        for note in [f"no model was fitted. {result}"] if isinstance(result, str) else result.warnings:
            warn(f"In group {key}: {note}")
    return fits
