"""Follow-up in order of time gives the risk set at each death, and its weight for censoring."""

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._errors import DataError, choose, positive_number, warn
from fasthaz._notes import Note, Personal
from fasthaz._parts import Array, Positions
from fasthaz_kernels.ordering import distinct_values, sort_order
from fasthaz_kernels.patterns import rows_along_lines
from fasthaz_kernels.ranks import fixed, risk_sets
from fasthaz_kernels.ranks.sweep import Progress, Sweep

CENSORING_POWERS = {"stare": 2, "single": 1, "none": 0}


def no_deaths_by(time: float, first_death: float) -> DataError:
    """Return the error for a time that comes before every death."""
    note = Note(
        "no_deaths_by_time",
        "There are no deaths by time {time:g}. The first is at {first}: choose a later time.",
        time=time,
        first=Personal(f"{first_death:.4g}"),
    )
    return DataError(note)


class Timeline:
    """The exits and late entries in order of time, and the deaths up to `until` among them.

    Attributes
    ----------
    exits, entries, weights
        The rows' own, as they were given.
    changing
        The row that each change of the risk set belongs to.
    exit_order
        The rows in order of exit.
    rows, times, frequencies
        Each death's row, time and weight.
    firsts
        The first death at each distinct time of death.
    at_risk, tied
        The weight that is at risk, and the weight that dies, at each distinct time of death.
    """

    def __init__(
        self, time: Array, event: Array, entry: Array | None, weights: Array | None, until: float | None, censoring: str
    ) -> None:
        self.censoring = choose("censoring", censoring, list(CENSORING_POWERS))
        self.until = None if until is None else positive_number("until", until)
        self.exits = time
        self.entries = entry
        self.weights = weights

        late = np.empty(0, np.intp) if entry is None else np.flatnonzero(entry > 0)
        if entry is not None and late.size:
            order, moments = sort_order(np.concatenate([time, entry[late]]))
            is_exit = order < len(time)
            self.changing = np.concatenate([np.arange(len(time)), late])[order]
            self.exit_order = order[is_exit]
            self._changes = np.where(is_exit, 1.0, -1.0)
            is_death = (event > 0)[self.changing] & is_exit
        else:
            self.changing, moments = sort_order(time)
            self.exit_order = self.changing
            self._changes = np.ones(len(time))
            is_death = (event > 0)[self.changing]
        if weights is not None:
            self._changes *= weights[self.changing]

        counted = len(moments) if self.until is None else np.searchsorted(moments, self.until, "right")
        deaths = np.flatnonzero(is_death[:counted])
        if not deaths.size:
            if self.until is not None and is_death.any():
                raise no_deaths_by(self.until, moments[is_death][0])
            raise DataError("There are no deaths. Check the events.")
        self.rows = self.changing[deaths]
        self.times = moments[deaths]
        self.frequencies = self._changes[deaths]
        self._first_changes, self.firsts, self.at_risk, self.tied = risk_sets.at_deaths(moments, self._changes, deaths)

    def for_each_death(self, values: Array) -> Array:
        """Repeat a value for each distinct time of death, once for each death at that time."""
        if len(self.firsts) == len(self.rows):
            return values
        return np.repeat(values, np.diff(self.firsts, append=len(self.rows)))

    def _sweep(self, codes: Positions, patterns: int) -> Sweep:
        return Sweep(codes[self.changing], self._changes, codes[self.rows], self._first_changes, patterns)

    def sweep_over(self, columns: Values) -> tuple[Sweep, Positions]:
        """Return the sweep over the distinct rows of `columns`, and one row that has each pattern."""
        codes, examples = rows_along_lines(columns, len(self.exits))
        return self._sweep(codes, len(examples)), examples

    def rank_scores(self, score: Array, progress: Progress) -> Array:
        """Return each death's net rank by a score that does not change with time."""
        values, codes = distinct_values(score)
        return fixed.net_ranks(self._sweep(codes, len(values)), progress)

    def censoring_weights(self) -> Array:
        """Return 1/G^p at each distinct time of death, up to a constant.

        G is the number at risk over the number that Kaplan-Meier says are alive. Without delayed entry that is the
        reverse Kaplan-Meier estimate just before t, with deaths leaving ahead of tied censorings. With it, G also
        makes up for those who have not yet entered.
        """
        power = CENSORING_POWERS[self.censoring]
        alive = np.ones(len(self.at_risk))
        np.cumprod(np.maximum(1 - self.tied[:-1] / self.at_risk[:-1], 0.0), out=alive[1:])
        if power and alive[-1] < 1e-14:
            note = Note(
                "risk_set_empties",
                "Everyone at risk dies before later patients enter, so later deaths get no weight. "
                "Use censoring='none'.",
            )
            warn(note)
        return np.asarray((alive * self.at_risk[0] / self.at_risk) ** power)
