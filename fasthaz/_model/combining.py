"""The three rules by which several fits' results become one: weights, Rubin's rules, and stacking by group."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._files.columns import label_of
from fasthaz._measures.pooling import by_rubins_rules, by_weights
from fasthaz._model.pooled_variation import PooledVariation, pool_explained
from fasthaz._notes import Coefficient, Level, Listing, Note, as_note

Subject = TypeVar("Subject")
Result = TypeVar("Result")
# Tasks and results are keyed by their member's position, since a member that has no rows in the data has neither.
Tasks = Mapping[int, Callable[[], Result]]
Frames = Mapping[int, pd.DataFrame]


def _subject_of(value: object) -> Hashable:
    """Return what a note is about: its code and the names in it, without its figures."""
    if isinstance(value, Note):
        return value.code, tuple(map(_subject_of, value.values.values()))
    if isinstance(value, Listing):
        return frozenset(map(_subject_of, value.items))
    return value if isinstance(value, str | Level | Coefficient) else None


def distinct_notes(notes: Iterable[str]) -> list[str]:
    """Keep the first of any notes that differ only in their figures."""
    firsts: dict[Hashable, str] = {}
    for note in notes:
        firsts.setdefault(_subject_of(note), note)
    return list(firsts.values())


def of_each(analysis: Callable[[Subject], Result], subjects: Iterable[Subject]) -> list[Result]:
    """Run an analysis on each subject, and raise each warning once, however many of them give it."""
    with collecting_warnings() as notes:
        results = [analysis(subject) for subject in subjects]
    for note in distinct_notes(notes):
        warn(as_note(note))
    return results


class Rule:
    """A rule says how to combine the members' results and warnings. The defaults suit rules that pool them."""

    def frames(self, frames: Frames) -> pd.DataFrame:
        """Combine the members' result frames."""
        raise NotImplementedError

    def run(self, tasks: Tasks[Result]) -> dict[int, Result]:
        """Run each member's task, and raise their warnings."""
        return dict(zip(tasks, of_each(lambda task: task(), tasks.values()), strict=True))

    def notes(self, notes: Mapping[int, Sequence[str]]) -> list[str]:
        """Combine the members' warnings."""
        return distinct_notes(note for own in notes.values() for note in own)

    def explained_frames(self, frames: Frames, level: float) -> pd.DataFrame:
        """Combine frames of explained variation."""
        return pool_explained(list(frames.values()), level, self._of_list)

    def explained(self, results: Mapping[int, Any], level: float) -> Any:
        """Combine the members' `ExplainedVariation`."""
        return PooledVariation(list(results.values()), level, self._of_list)

    def _of_list(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return self.frames(dict(enumerate(frames)))


@dataclass(frozen=True)
class Weights(Rule):
    """Average over candidate models, with intervals that allow for the choice among them."""

    weights: Sequence[float]

    def frames(self, frames: Frames) -> pd.DataFrame:
        return by_weights(self.weights, list(frames.values()))


class RubinsRules(Rule):
    """Pool over imputations, with intervals that allow for the missing values."""

    def frames(self, frames: Frames) -> pd.DataFrame:
        return by_rubins_rules(list(frames.values()))


def group_levels(by: Sequence[str], key: Any) -> Listing:
    """Name a group by its values. A key is one value, or a tuple if there are several grouping columns."""
    values = key if len(by) > 1 else (key,)
    labels = ["missing" if value is None else label_of(value) for value in values]
    return Listing([Level(name, label, label) for name, label in zip(by, labels, strict=True)])


def in_group(by: Sequence[str], key: Any, note: str) -> Note:
    """Say which group a note is about."""
    return Note("in_group", "In group {group}: {note}", group=group_levels(by, key), note=note)


@dataclass(frozen=True)
class Stacking(Rule):
    """Put each group's results under those of the group before, after columns that name the group."""

    by: Sequence[str]
    keys: Sequence[Any]
    are_causes: bool = False  # The members are models of the same patients, one for each cause of death.

    def about(self, key: Any, note: str) -> Note:
        """Say which member a note is about."""
        if self.are_causes:
            return Note("for_cause", "For the cause {cause}: {note}", cause=group_levels(self.by, key), note=note)
        return in_group(self.by, key, note)

    def frames(self, frames: Frames) -> pd.DataFrame:
        has_labels = any(name is not None for frame in frames.values() for name in frame.index.names)
        flat = [frame.reset_index(drop=not has_labels) for frame in frames.values()]
        stacked = pd.concat(flat, ignore_index=True)
        stacked.attrs = {**flat[0].attrs, "fits_by": list(self.by)}
        sizes = [len(frame) for frame in flat]
        for place, name in enumerate(self.by):
            if name in stacked:
                raise DataError(
                    f"The fits are by {name!r}, which is also a column of the result. Rename it in the data."
                )
            values = [self.keys[k][place] if len(self.by) > 1 else self.keys[k] for k in frames]
            stacked.insert(place, name, pd.Series(values).repeat(sizes).reset_index(drop=True))
        return stacked

    def run(self, tasks: Tasks[Result]) -> dict[int, Result]:
        results = {}
        notes = {}
        for k, task in tasks.items():
            try:
                with collecting_warnings() as notes[k]:
                    results[k] = task()
            except DataError as error:
                raise DataError(self.about(self.keys[k], error.args[0])) from None
        for note in self.notes(notes):
            warn(as_note(note))
        return results

    def notes(self, notes: Mapping[int, Sequence[str]]) -> list[str]:
        """Name each warning's group, unless every group has the same warning."""
        combined: list[str] = []
        for k, own in notes.items():
            for note in own:
                is_shared = len(notes) > 1 and all(note in others for others in notes.values())
                combined.append(note if is_shared else self.about(self.keys[k], note))
        return list(dict.fromkeys(combined))

    def explained_frames(self, frames: Frames, level: float) -> pd.DataFrame:
        return self.frames(frames)

    def explained(self, results: Mapping[int, Any], level: float) -> GroupVariation:
        return GroupVariation(self, results)


class GroupResults(dict[Any, Any]):
    """This is a dict of each group's result, which can also stack their tables."""

    def __init__(self, rule: Stacking, results: Mapping[int, Any]) -> None:
        super().__init__({rule.keys[k]: result for k, result in results.items()})
        self._by = rule.by
        self._about = rule.about

    def _stacked(self, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        return Stacking(self._by, list(self)).frames(dict(enumerate(map(table_of, self.values()))))

    def __repr__(self) -> str:
        return "\n\n".join(self._about(key, repr(result)) for key, result in self.items())


class GroupVariation(GroupResults):
    """This holds each group's `ExplainedVariation`, which ranks that group's patients among themselves."""

    def summary(self) -> pd.DataFrame:
        """Give each group's RE_w, one to a row."""
        return self._stacked(lambda result: result.summary())

    def cumulative(self, times: Any = None) -> pd.DataFrame:
        """Give each group's `ExplainedVariation.cumulative`."""
        return self._stacked(lambda result: result.cumulative(times))

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """Give each group's `ExplainedVariation.local`."""
        return self._stacked(lambda result: result.local(window, span=span))


class GroupChecks(GroupResults):
    """This holds each group's `Check`.

    Examples
    --------
    >>> fits = fh.fit_by_group(fh.simulate("PH", 1000, seed=1), "agec", by="sex", structure="PH")
    >>> list(fits.check())
    [0, 1]
    """

    @property
    def passed(self) -> bool:
        """Whether every group's model passed."""
        return all(check.passed for check in self.values())

    @property
    def table(self) -> pd.DataFrame:
        """Each group's `Check.table`."""
        return self._stacked(lambda check: check.table)

    @property
    def by_variable(self) -> pd.DataFrame:
        """Each group's `Check.by_variable`."""
        return self._stacked(lambda check: check.by_variable)

    def summary(self) -> pd.DataFrame:
        """Give each group's verdict and test, one to a row.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fits = fh.fit_by_group(fh.simulate("PH", 1000, seed=1), "agec", by="sex", structure="PH")
        >>> list(fits.check().summary().columns)
        ['sex', 'passed', 'statistic', 'df', 'p_value']
        """
        names = ["passed", "statistic", "df", "p_value"]
        return self._stacked(lambda check: pd.DataFrame([{name: getattr(check, name) for name in names}]))
