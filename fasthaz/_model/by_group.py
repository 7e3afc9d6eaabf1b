"""`fit_by_group`: one fit for each site, region or other group."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.age_standard import AgeStandard
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.conditions import Condition
from fasthaz._cohort.groups import By
from fasthaz._cohort.internal_standard import internal_standard, is_internal
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._files.columns import code_key, find_column, matching_columns, name_key, refuse_rows
from fasthaz._files.files import as_frame
from fasthaz._files.value_labels import code_ranks
from fasthaz._measures.fitted import Data
from fasthaz._model import heading, printing
from fasthaz._model.any_model import AnyModel
from fasthaz._model.assessment import Assessment
from fasthaz._model.combining import GroupChecks, Stacking, group_levels, in_group
from fasthaz._model.file_format import Content, note_content
from fasthaz._model.fit import FitOptions, fit
from fasthaz._model.model import Model
from fasthaz._model.parameters import Profile
from fasthaz._model.several import Options, SeveralFits
from fasthaz._notes import Count, Listing, Note
from fasthaz._parts import Parts
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of
from fasthaz._workers import run_tasks

_MAX_PRINTED_GROUPS = 12
_OF_THE_MODEL = ("averaged", "best_model", "model", "formula", "reference_levels")  # Codes of lines in a heading.


class GroupFits(SeveralFits, dict[Any, Any]):
    """A dict of models by group, made by `fasthaz.fit_by_group`.

    A key is a value, or a tuple of values if there are several grouping columns. It has the measures and methods of a
    `Model`, and their results start with the grouping columns.

    By default each model averages over its own patients. Given `data=`, every model averages over all of those
    patients, which standardises the groups to them; name the grouping columns in `by=` to give each model only its own
    group's. `predict`, `check` and `explained_variation` do that whenever the data have the grouping columns.

    Attributes
    ----------
    failures : dict
        Why each group that has no model could not be fitted.

    Examples
    --------
    >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
    >>> fits[0].converged
    True
    >>> list(fits.restricted_mean(5)["sex"])
    [0, 1]
    """

    __module__ = "fasthaz"
    _kind = "groups"

    def __init__(self, results: Mapping[Any, AnyModel | str], by: list[str]) -> None:
        dict.__init__(self, {key: result for key, result in results.items() if isinstance(result, AnyModel)})
        self.failures = {key: result for key, result in results.items() if isinstance(result, str)}
        self._by = by

    def _members(self) -> list[AnyModel]:
        return list(self.values())

    def _rule(self) -> Stacking:
        return Stacking(self._by, list(self))

    def _own_content(self) -> Content:
        return {
            "by": self._by,
            "keys": [_key_content(key, self._by) for key in self],
            "failures": [[_key_content(key, self._by), note_content(why)] for key, why in self.failures.items()],
        }

    def _own_rows(self, data: Any, id_column: str | None = None) -> dict[int, Any] | None:
        """Split a cohort or a frame among the models, by their positions. Without the grouping columns, return None."""
        if isinstance(data, pd.Series):
            data = pd.DataFrame([data])
        patients = records_of(data).parts.whole("Giving each group its own rows") if isinstance(data, Cohort) else None
        frame = as_frame(data, Counter(), self._by) if patients is None else patients.frame
        if not all(matching_columns(frame, name) for name in self._by):
            return None
        if id_column is not None:
            _require_one_group_each(frame, self._by, id_column)
        keys = [key if len(self._by) > 1 else (key,) for key in self]
        exact = {key: k for k, key in enumerate(keys)}
        respelt = {
            tuple(map(code_key, key)): k for k, key in enumerate(keys)
        }  # Such as "male" for "Male", or "1" for 1.
        positions: dict[int, list[Any]] = {}
        unknown = {}
        for key, rows in groups.split(frame, self._by).items():
            k = exact.get(key, respelt.get(tuple(map(code_key, key))))
            if k is None:
                unknown[key if len(self._by) > 1 else key[0]] = len(rows)
            else:
                positions.setdefault(k, []).append(rows)
        self._report_unknown_groups(unknown, any_known=bool(positions))
        chosen = {k: np.sort(np.concatenate(positions[k])) for k in sorted(positions)}
        if patients is None:
            return {k: frame.iloc[rows] for k, rows in chosen.items()}
        return {k: subset(data, patients.take(rows)) for k, rows in chosen.items()}

    def _report_unknown_groups(self, sizes: Mapping[Any, int], any_known: bool) -> None:
        if not any_known:
            template = "No row of the data is in a group that has a model. The groups are {groups}."
            raise DataError(Note("no_fitted_group", template, groups=self._listed(list(self))))
        if sizes:
            template = "There is no model for the group {groups}, so the result leaves out {rows}."
            rows = Count(sum(sizes.values()), "row")
            warn(Note("unfitted_group", template, groups=self._listed(list(sizes)), rows=rows))

    def _listed(self, keys: Sequence[Any]) -> Listing:
        return Listing([group_levels(self._by, key) for key in keys], separator="; ")

    def _options_by_member(self, options: Options) -> dict[int, Options]:
        own_rows = None if options.get("data") is None else self._own_rows(options["data"])
        if own_rows is None:
            return super()._options_by_member(options)
        return {k: {**options, "data": rows} for k, rows in own_rows.items()}

    def _common_standard(self, options: Mapping[int, Options]) -> AgeStandard:
        """Return the age distribution of every group's patients together. Each group's own would change nothing."""

        def patients_of(
            member: AnyModel, data: Data = None, where: Condition | None = None, **_: Any
        ) -> Parts[Patients]:
            fitted = member._fits()[0]
            # The measure itself refuses data that lack a variable which it does not set, and raises any warnings.
            optional = [name_key(name) for name in fitted.estimate.hazard_variables]
            with collecting_warnings():
                return fitted.members(data, where, first_only=True, optional=optional)

        pooled = list(self._ask(patients_of, options).values())
        age = next(iter(options.values())).get("age")
        return internal_standard(pooled, age, self._fits()[0].estimate.age_column)

    def _measured(self, measure: Callable[..., pd.DataFrame], options: Options | None = None) -> pd.DataFrame:
        options = options or {}
        changes: dict[int, Options] = {k: {} for k in range(len(self))}
        by = groups.group_names(options.get("by"))
        other_columns = [name for name in by if name_key(name) not in map(name_key, self._by)]
        source = "new_data" if "new_data" in options else "data"
        if options.get(source) is not None and (source == "new_data" or other_columns != by):
            own_rows = self._own_rows(options[source], options.get("id"))
            if own_rows is not None:
                changes = {k: {source: rows} for k, rows in own_rows.items()}
        if other_columns != by:
            changes = {k: {**own, "by": other_columns} for k, own in changes.items()}
        if source == "data" and is_internal(options.get("standard")):
            standard = self._common_standard({k: {**options, **own} for k, own in changes.items()})
            changes = {k: {**own, "standard": standard} for k, own in changes.items()}

        def of_member(member: AnyModel, **changed: Any) -> pd.DataFrame:
            return member._measured(lambda one: measure(one, **changed), {**options, **changed})

        frame = self._rule().frames(self._ask(of_member, changes))
        cohort = self._fits()[0].cohort
        if cohort is not None:  # So that a plot can show the groups in the order of their codes.
            patients = records_of(cohort).patients.frame
            ranks = {name: code_ranks(patients, own) for name in self._by for own in matching_columns(patients, name)}
            frame.attrs["code_ranks"] = {**frame.attrs.get("code_ranks", {}), **ranks}
        return frame

    @property
    def params(self) -> pd.Series:
        """The estimates by group, part and term."""
        stacked = self._rule().frames(self._ask(lambda member: member.params.to_frame()))
        return stacked.set_index([*self._by, "part", "term"])["estimate"]

    def summary(self, *, level: float = 0.95, profile: Profile = None, exponentiate: bool = False) -> pd.DataFrame:
        """Stack every model's `Model.summary` under the grouping columns.

        Parameters
        ----------
        level, profile, exponentiate
            These are as for `Model.summary`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
        >>> list(fits.summary().columns[:4])
        ['sex', 'part', 'term', 'estimate']
        """

        def of_member(member: AnyModel) -> pd.DataFrame:
            if isinstance(member, Model):
                return member.summary(level=level, profile=profile, exponentiate=exponentiate)
            if profile:
                raise DataError("An average of models has no profile limits. Leave out profile=.")
            return member.summary(level=level, exponentiate=exponentiate)

        return self._rule().frames(self._ask(of_member))

    @options_of(Assessment.check)
    def check(self, **options: Any) -> GroupChecks:
        """Check every group's model.

        Parameters
        ----------
        data, by, all_rows
            These are as for `Model.check`.

        Returns
        -------
        dict
            Each group's `Check`. It also has `passed`, which is True if all passed, and the stacked `summary()`,
            `table` and `by_variable`.

        Examples
        --------
        >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
        >>> fits.check().passed
        True
        """
        checks = self._ask(lambda member, **own: member.check(**own), self._options_by_member(options))
        return GroupChecks(self._rule(), checks)

    def averaged(self) -> GroupFits:
        """Take `Model.averaged` in each group, for fits with `correction="auto"`.

        Returns
        -------
        GroupFits

        Examples
        --------
        >>> cohort = fh.simulate("PH", 2000, seed=1)
        >>> fits = fh.fit_by_group(cohort, "agec", by="sex", structure="PH", baseline="weibull", correction="auto")
        >>> len(fits.averaged().net_survival(5))
        2
        """
        averages = self._ask(lambda member: member.averaged())
        return GroupFits(dict(zip(self, averages.values(), strict=True)) | self.failures, self._by)

    def _small_levels(self, min_count: int) -> list[str]:
        small: list[str] = []
        for key, member in self.items():
            group = group_levels(self._by, key)
            if member._fits()[0].estimate.patients < min_count:
                small.append(Note("small_group", "the group {group}", group=group))
            template = "{level} in the group {group}"
            small += [Note("small_level", template, level=one, group=group) for one in member._small_levels(min_count)]
        return small

    def _heading(self) -> list[Note]:
        lines = [Note("groups", "Models by {by}: {groups}", by=", ".join(self._by), groups=self._listed(list(self)))]
        if self.failures:
            lines.append(Note("failed_groups", "Not fitted: {groups}", groups=self._listed(list(self.failures))))
        estimates = [member._fits()[0].estimate for member in self._members()]
        if not estimates:
            return lines
        of_each = [[line for line in member._heading() if line.code in _OF_THE_MODEL] for member in self._members()]
        lines += [line for line in of_each[0] if all(line in own for own in of_each)]
        for key, estimate, own in list(zip(self, estimates, of_each, strict=True))[:_MAX_PRINTED_GROUPS]:
            # A group may lack a factor's first level, or have chosen another correction.
            particular = [*heading.describe_patients(estimate), *(line for line in own if line not in lines)]
            joined = Note("of_group", "{lines}", lines=Listing(particular, len(particular), ". "))
            lines.append(self._rule().about(key, joined))
        return lines

    def _printed_table(self) -> pd.DataFrame:
        return self.summary(profile=False) if 0 < len(self) <= _MAX_PRINTED_GROUPS else pd.DataFrame()

    def _verdicts(self) -> list[list[str]]:
        if len(self) > _MAX_PRINTED_GROUPS:
            return [["There are too many groups to print. See summary() and check().summary()."]]
        verdicts = []
        for key, member in self.items():
            headline, *details = printing.checked(member._fits()[0].verdict)
            verdicts.append([self._rule().about(key, headline), *details])
        return verdicts


def _require_one_group_each(frame: pd.DataFrame, by: Sequence[str], id_column: str) -> None:
    patient = frame[find_column(frame, id_column, "id=")].to_numpy()
    for name in by:
        levels = pd.Series(groups.coded(frame, name)[0])
        changes = (levels.groupby(patient, dropna=False).transform("nunique") > 1).to_numpy()
        remedy = "Each group has a model of its own, so give a patient the same value in every row."
        refuse_rows(frame, changes, f"{name!r} changes within a patient", remedy)


def _key_content(key: Any, by: Sequence[str]) -> list[object]:
    """Convert a group's key to JSON. A date or an interval becomes its text."""
    values = key if len(by) > 1 else (key,)
    return [value if value is None or isinstance(value, str | int | float) else str(value) for value in values]


def loaded_key(content: list[Any], by: Sequence[str]) -> Any:
    """Reverse `_key_content`."""
    values = tuple(value for value, _ in zip(content, by, strict=True))
    "".join(map(str, values)).encode()  # Text that is not Unicode could not go in a result.
    return values if len(by) > 1 else values[0]


def _fit_one(cohort: Cohort, formula: str, options: FitOptions) -> Model | str:
    """Return a group's model, or the reason why it has none."""
    try:
        with collecting_warnings():
            return fit(cohort, formula, **options)
    except DataError as error:
        reason: str = error.args[0]
        return reason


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

    Parameters
    ----------
    cohort, formula
        These and the options that are not described here are those of `fit`.
    by : str or list of str
        The columns that form the groups.
    workers : int, optional
        The number of processes. By default the fits run one after another, each on all threads.
    executor : Executor, optional
        Any `concurrent.futures` executor, or a Dask client, to use in place of `workers`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    GroupFits

    Examples
    --------
    >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
    >>> list(fits)
    [0, 1]
    """
    names = groups.group_names(by)
    patients = records_of(cohort).parts.whole("A fit for each group")
    if not names:
        raise DataError("by= must name the columns that form the groups.")
    rows_by_group = groups.split(patients.frame, names)
    tasks = [(subset(cohort, patients.take(rows)), formula, options) for rows in rows_by_group.values()]
    if workers is None and executor is None:
        workers = 1
    with progress_bar("Fitting", len(tasks), progress) as advance:
        results = run_tasks(_fit_one, tasks, workers, executor, lambda _: advance(1))
    reasons = [result for result in results if isinstance(result, str)]
    if len(reasons) == len(results):
        raise DataError(Note("no_group_fitted", "No group could be fitted. The first: {reason}", reason=reasons[0]))

    keys = [key if len(names) > 1 else key[0] for key in rows_by_group]
    for key, result in zip(keys, results, strict=True):
        if isinstance(result, str):
            warn(in_group(names, key, Note("not_fitted", "no model was fitted. {reason}", reason=result)))
        else:
            for note in result.warnings:
                warn(in_group(names, key, note))
    return GroupFits(dict(zip(keys, results, strict=True)), names)
