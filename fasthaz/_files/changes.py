"""Counts of the rows that were changed or left out, by reason."""

from collections import Counter
from collections.abc import Iterable

from fasthaz._notes import Count, Note

# Each key says what was done to some rows, in words that can follow "3 rows". The counts of two partitions add up.
Changes = Counter[Note]
LEFT_OUT = "left_out"  # The code of every change that removes rows from a cohort or from a fit.


def left_out(reason: Note) -> Note:
    """Return the key under which rows that are removed for `reason` are counted."""
    return Note(LEFT_OUT, "left out: {reason}", reason=reason)


def describe_changes(changes: Changes) -> list[Note]:
    """Write a line for each change, with no full stop. Each has the code of its key, and its count as `rows`."""
    return [
        Note(what.code, "{rows} {what}", rows=Count(count, "row"), what=what)
        for what, count in changes.items()
        if count > 0
    ]


def change_sentences(changes: Changes) -> list[Note]:
    """Write the lines of `describe_changes` as sentences, for use as warnings."""
    return [Note(line.code, "{rows} {what}.", **line.values) for line in describe_changes(changes)]


def rows_left_out(notes: Iterable[str]) -> list[float]:
    """Return the number of rows that each of these notes says were left out. Other notes are passed over."""
    counts = (note.values["rows"] for note in notes if isinstance(note, Note) and note.code == LEFT_OUT)
    return [count.number for count in counts if isinstance(count, Count)]
