"""Follow-up in order of time: the risk set at each death, and its weight for censoring."""

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._errors import DataError, choose, positive_number, warn
from fasthaz._parts import Array, Positions
from fasthaz_kernels.ordering import distinct_values, sort_order
from fasthaz_kernels.patterns import rows_along_lines
from fasthaz_kernels.ranks import fixed
from fasthaz_kernels.ranks.sweep import Progress, Sweep

POWERS = {"stare": 2, "single": 1, "none": 0}


class Timeline:
    """`rows`, `times`, `frequencies`, `since`, `at_risk` and `tie` are of the deaths by `until`, in order of time."""

    def __init__(
        self, time: Array, event: Array, entry: Array | None, weights: Array | None, until: float | None, censoring: str
    ) -> None:
        self.power = POWERS[choose("censoring", censoring, list(POWERS))]
        self.until = None if until is None else positive_number("until", until)
        size, late = len(time), np.empty(0, np.intp) if entry is None else np.flatnonzero(entry > 0)
        moments = time if entry is None else np.concatenate([time, entry[late]])
        order, moments = sort_order(moments)
        is_exit = order < size
        self.changing = np.concatenate([np.arange(size), late])[order] if late.size else order
        self.exit_order = order[is_exit] if late.size else order
        self.exits, self.entries, self.weights = time, entry, weights
        self._changes = np.where(is_exit, 1.0, -1.0) * (1.0 if weights is None else weights[self.changing])
        died = (event > 0)[self.changing] & is_exit
        at = np.flatnonzero(died[: len(died) if until is None else np.searchsorted(moments, until, "right")])
        if not at.size:
            first = (
                f" The first is at {moments[died][0]:.4g}: choose a later time." if died.any() else " Check the events."
            )
            raise DataError(f"There are no deaths{'' if until is None else f' by time {until:g}'}.{first}")
        self.rows, self.times, self.frequencies = self.changing[at], moments[at], self._changes[at]
        is_new = np.concatenate([[True], moments[1:] != moments[:-1]])
        self.since = np.maximum.accumulate(np.where(is_new, np.arange(len(moments)), 0))[at]
        self.at_risk = np.cumsum(self._changes[::-1])[::-1][self.since]
        is_first = np.concatenate([[True], self.since[1:] != self.since[:-1]])
        self.firsts, self.tie = np.flatnonzero(is_first), np.cumsum(is_first) - 1  # Of each time; each death's time.
        self.tied = np.add.reduceat(self.frequencies, self.firsts)

    def sweep_over(self, columns: Values) -> tuple[Sweep, Positions]:
        """The sweep over the distinct rows of `columns`, and a patient of each."""
        codes, examples = rows_along_lines(columns, len(self.exits))
        return Sweep(codes[self.changing], self._changes, codes[self.rows], self.since, len(examples)), examples

    def rank_scores(self, score: Array, progress: Progress) -> Array:
        """Each death's net rank by a score that does not change with time."""
        values, codes = distinct_values(score)
        sweep = Sweep(codes[self.changing], self._changes, codes[self.rows], self.since, len(values))
        return fixed.net_ranks(sweep, progress)

    def censoring_weights(self) -> Array:
        """1/G^p, up to a constant.

        G is the number at risk over the number that Kaplan-Meier says are alive. Without delayed entry that is the
        reverse Kaplan-Meier estimate just before t, with deaths leaving ahead of tied censorings. With it, G also
        makes up for those who have not yet entered.
        """
        at_risk = self.at_risk[self.firsts]
        alive = np.cumprod(np.concatenate([[1.0], np.maximum(1 - self.tied / at_risk, 0.0)[:-1]]))
        if self.power and alive[-1] < 1e-14:
            warn(
                "Everyone at risk dies before later patients enter, so later deaths get no weight. "
                "Use censoring='none'."
            )
        return np.asarray((alive * at_risk[0] / at_risk)[self.tie] ** self.power)
