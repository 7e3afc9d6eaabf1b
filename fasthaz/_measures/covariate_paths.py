"""Patients whose covariates change with time. Each row's values hold from its start until the patient's next row."""

from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from fasthaz._cohort.episodes import refuse_patients
from fasthaz._cohort.histories import patient_numbers
from fasthaz._errors import warn
from fasthaz._hazards.clusters.marginal import OverClusters
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Logarithm
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Positions


@dataclass(frozen=True)
class Paths:
    """The rows of some patients, in order of patient and then of time. Patients are numbered from 0."""

    rows: Positions  # In the user's frame.
    patient: Positions
    start: Array  # A patient's first row starts at 0.

    @classmethod
    def of(cls, frame: pd.DataFrame, id_column: str, starts: Array) -> Self:
        """Put the rows in order. Refuse two rows of one patient that start together."""
        patient = patient_numbers(frame, id_column)
        order = np.lexsort((starts, patient))
        is_first = np.diff(patient[order], prepend=-1) != 0
        is_repeat = np.zeros(len(frame), bool)
        is_repeat[order] = ~is_first & (np.diff(starts[order], prepend=np.nan) == 0)
        refuse_patients(frame, id_column, is_repeat, "Two rows start at the same time", "Check entry=.")
        late = int(np.count_nonzero(starts[order][is_first]))
        if late:
            warn(
                Note(
                    "late_first_row",
                    "The first row starts after diagnosis for {patients}. Its values are taken to hold from time 0.",
                    patients=Count(late, "patient"),
                )
            )
        return cls(order, patient[order], np.where(is_first, 0.0, starts[order]))

    @property
    def firsts(self) -> Positions:
        """The position, among these rows, of each patient's first."""
        return np.flatnonzero(np.diff(self.patient, prepend=-1))

    @property
    def end(self) -> Array:
        """When each row gives way to the next. A patient's last row holds for ever."""
        following = np.append(self.start[1:], 0.0)
        return np.where(following > 0, following, np.inf)

    def of_patients(self, chosen: Positions) -> "Paths":
        """Keep the rows of some patients, whose numbers rise."""
        kept = np.isin(self.patient, chosen)
        return Paths(self.rows[kept], np.searchsorted(chosen, self.patient[kept]), self.start[kept])

    def sharing_changes(self) -> list[Positions]:
        """Gather the patients whose covariates change at the same times, who can share one rule of integration."""
        sets: dict[bytes, list[int]] = {}
        for patient, starts in enumerate(np.split(self.start, self.firsts[1:])):
            sets.setdefault(starts.tobytes(), []).append(patient)
        return [np.array(patients) for patients in sets.values()]


class _AlongPaths:
    """A family's hazard along each patient's path. `x` has a column for each row, and results one for each patient."""

    def __init__(self, within: Hazard, paths: Paths) -> None:
        self._within = within
        self._paths = paths

    def __getattr__(self, name: str) -> Any:
        return getattr(self._within, name)

    def _row_times(self, log_time: Array) -> Array:
        return np.broadcast_to(log_time, self._paths.firsts.shape)[self._paths.patient]

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        """Evaluate the hazard of the row that is in force. At a change that is the earlier one, as in a cohort."""
        at = self._row_times(log_time)
        is_current = (np.log(self._paths.start) < at) & (at <= np.log(self._paths.end))
        return self._within.hazard(theta, x[:, is_current], at[is_current])

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        """Add up, over the rows that have started, each row's cumulative hazard at its end less that at its start."""
        paths = self._paths
        at = self._row_times(log_time)
        started = np.flatnonzero(np.log(paths.start) < at)
        late = started[paths.start[started] > 0]
        rows = np.concatenate([started, late])
        log_times = np.concatenate([np.minimum(at, np.log(paths.end))[started], np.log(paths.start[late])])
        order = np.argsort(paths.patient[rows], kind="stable")
        signs = np.repeat([1.0, -1.0], [len(started), len(late)])[order]
        firsts = np.flatnonzero(np.diff(paths.patient[rows[order]], prepend=-1))

        logs = self._within.cumulative(theta, x[:, rows[order]], log_times[order])
        pieces = signs * logs.unlogged
        total = np.add.reduceat(pieces, firsts)
        return Logarithm(
            np.log(np.abs(total)),
            lambda: np.add.reduceat(pieces * logs.gradient(), firsts, axis=1) / total,
            np.sign(total),
        )


def along_paths(family: Hazard, paths: Paths) -> Hazard:
    """Return an excess hazard that follows the paths. A patient's random effect is the same in all of their rows."""
    if isinstance(family, OverClusters):
        return OverClusters(along_paths(family.within, paths))
    return cast(Hazard, _AlongPaths(family, paths))
