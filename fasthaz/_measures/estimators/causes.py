"""Read the recorded cause of each death."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.status import read_status, words_of
from fasthaz._errors import DataError, warn
from fasthaz._files.cells import as_labels, is_text
from fasthaz._files.columns import code_key, find_column, fold, label_of, refuse_rows
from fasthaz._files.spelling import label_column
from fasthaz._measures.estimators.batches import BATCH_ROWS
from fasthaz._notes import Count, Note, quoted_levels
from fasthaz._parts import Integers, Mask, Positions, weighted_sum

CAUSE = "cause of the patient's death"  # The column that is added.
UNKNOWN = "unknown"
_MAX_CAUSES = 200
_WORDS_OF_DEATH = {"dead", "died", "death", "deceased"}
# A label with one of these words may be held by the living and by some of the dead, as "Alive or dead of other cause".
_WORDS_OF_NO_CAUSE = {"alive", "living", "censored", "false", "no", "none", "not", "n", "unknown", "lost", "emigrated"}


@dataclass(frozen=True)
class Causes:
    """A cohort's patients, with their causes of death.

    The column CAUSE of `patients.frame` holds a place in `labels`, or −1 for a patient who does not die during
    follow-up. It is the same in all of a patient's rows, so a row ends in death from cause k where
    `(patients.event > 0) & (patients.frame[CAUSE] == k)`.
    """

    labels: list[object]  # In the order of the column's levels. Each is the cause of at least one death.
    patients: Patients


def _coded(column: pd.Series) -> tuple[Integers, list[object]]:
    """Return each row's place among the column's values, or −1 if it is blank, and those values in order."""
    if is_text(column):
        labelled = as_labels(column, Counter())
        return labelled.cat.codes.to_numpy(), labelled.cat.categories.tolist()
    codes, values = pd.factorize(column, sort=True)
    if values.dtype.kind == "f" and (values % 1 == 0).all():  # Blanks turn a column of codes into floats.
        values = values.astype(np.int64)
    return codes.astype(np.min_scalar_type(-len(values) - 1)), values.tolist()


def _rows_by_value(codes: Integers, size: int) -> Positions:
    """Count the rows that are blank, and then those with each of `size` values."""
    counts = np.zeros(size + 1, np.int64)
    for first in range(0, len(codes), BATCH_ROWS):
        counts += np.bincount(codes[first : first + BATCH_ROWS] + np.intp(1), minlength=size + 1)
    return counts


def _says_no_cause(value: object) -> bool:
    return code_key(value) == "0" or not _WORDS_OF_NO_CAUSE.isdisjoint(words_of(value))


def _refuse_causes_of_the_living(
    frame: pd.DataFrame, name: Hashable, codes: Integers, values: list[object], is_alive: Mask
) -> None:
    """Refuse a cause on a patient whose status is not a death.

    The living may be blank, or hold a value such as 0 or "Alive". They may also hold codes that no death has, as a
    column of status does, unless most of them are blank.
    """
    living = _rows_by_value(codes[is_alive], len(values))
    dead = _rows_by_value(codes, len(values)) - living
    most_are_blank = 2 * living[0] >= living.sum()
    suspects = np.flatnonzero((living[1:] > 0) & ((dead[1:] > 0) | most_are_blank))
    causes = [k for k in suspects if not _says_no_cause(values[k])]
    if causes:
        refuse_rows(
            frame,
            is_alive & np.isin(codes, causes),
            f"The cause of death {name!r} is given for a patient who is alive",
            "Make the cause blank for the living, or correct their status. If they died, list their status in dead=.",
            frame[name],
        )


def _warn_of_censored_deaths(name: Hashable, codes: Integers, values: list[object], is_alive: Mask) -> None:
    """Warn of labels that speak of death in rows that the cohort takes as censored."""
    censored = []
    for k, value in enumerate(values):
        speaks_of_death = not _WORDS_OF_DEATH.isdisjoint(words_of(value)) and not _says_no_cause(value)
        if speaks_of_death and (is_alive & (codes == k)).any():
            censored.append(label_of(value))
    if censored:
        warn(
            Note(
                "competing_deaths_censored",
                "The cohort takes {labels} in {name!r} as censoring, so those deaths do not compete, and the "
                "probabilities of the other causes are too high. List every kind of death in dead=.",
                labels=quoted_levels(name, censored),
                name=str(name),
            )
        )


def _with_unknown(labels: list[object]) -> tuple[list[object], int]:
    """Return the labels with one for an unknown cause, and its place. They are then all text."""
    texts: list[object] = [label_of(label) for label in labels]
    folded = [fold(text) for text in texts]
    if UNKNOWN in folded:
        return texts, folded.index(UNKNOWN)
    return [*texts, UNKNOWN], len(texts)


def read_causes(cohort: Cohort, cause: str, purpose: str) -> Causes:
    """Read the column `cause` for the analysis named by `purpose`. A death with no cause has the cause "unknown"."""
    records = records_of(cohort)
    patients = records.parts.whole(purpose)
    name = find_column(patients.frame, cause, "cause=")
    # With id=, a patient's status and cause are in their last row, which max_time= or period= may have cut off.
    frame = patients.frame if patients.patient is None else records.last_rows[0]
    status = find_column(frame, records.options.columns["event"], "event=")
    codes, values = _coded(label_column(frame, name))
    is_alive = read_status(frame, status, records.options.dead)[0] == 0
    if name != status:
        _refuse_causes_of_the_living(frame, name, codes, values, is_alive)
    _warn_of_censored_deaths(name, codes, values, is_alive)

    died = patients.event > 0
    dies_in_follow_up = died
    if patients.patient is not None:
        codes = codes[patients.patient]
        dies_in_follow_up = np.isin(patients.patient, patients.patient[died])
    deaths_by_value = _rows_by_value(codes[died], len(values))
    used = np.flatnonzero(deaths_by_value[1:])
    if not used.size:
        raise DataError(f"cause= names {name!r}, which is blank for every death. Name the column of causes of death.")
    if used.size > _MAX_CAUSES:
        raise DataError(f"{name!r} has {used.size:,} causes, and the limit is {_MAX_CAUSES}. Group them first.")

    labels = [values[k] for k in used]
    places = np.full(len(values) + 1, -1, np.int16)  # The last is for a blank.
    places[used] = np.arange(used.size)
    if deaths_by_value[0]:
        labels, places[-1] = _with_unknown(labels)
        template = "{name!r} is blank for {deaths}, counted under the cause {label!r}."
        deaths = Count(weighted_sum(died & (codes < 0), patients.weights), "death")
        warn(Note("unknown_cause", template, name=str(name), deaths=deaths, label=str(labels[places[-1]])))
    of_row = np.where(dies_in_follow_up, places[codes], np.int16(-1))
    return Causes(labels, replace(patients, frame=patients.frame.assign(**{CAUSE: of_row})))
