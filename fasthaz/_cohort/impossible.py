"""Records that cannot be right, such as a last contact before the diagnosis. `impossible="drop"` leaves them out."""

from typing import Any

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.changes import Changes
from fasthaz._files.columns import describe_rows
from fasthaz._notes import Count, Note, Personal
from fasthaz._parts import Array, Mask

# One fault in more rows than both of these comes from how the cohort was declared, not from single records.
_MOST_SHARE = 0.2
_MOST_ROWS = 20


class ImpossibleRowsError(DataError):
    """A refusal of some rows, which carries them so that the caller may leave them out and try again."""

    def __init__(self, message: Note, frame: pd.DataFrame, rows: Mask) -> None:
        super().__init__(message)
        self.message = message
        self.frame = frame
        self.rows = rows

    def __reduce__(self) -> tuple[Any, ...]:
        return DataError, (self.message,)  # The frame must not travel between processes.

    @property
    def reason(self) -> Note:
        """Why the rows are left out, with the remedy kept for the case that they are too many."""
        problem = str(self.message.values["problem"]).removesuffix(",")
        in_lower_case = problem[0].lower() + problem[1:]
        return Note("impossible", "{problem}", problem=in_lower_case, remedy=self.message.values["remedy"])


def refuse_impossible(
    frame: pd.DataFrame,
    rows: Mask,
    problem: str,
    remedy: str,
    values: pd.Series | Array | None = None,
    detail: str = "",
) -> None:
    """Refuse any rows under the mask, as `refuse_rows` does, in a way that `impossible="drop"` can overrule.

    `detail` describes these rows, so it is no part of the reason under which they are counted.
    """
    if rows.any():
        message = Note(
            "refused_rows",
            "{problem} in {rows}. {detail}{remedy}",
            problem=problem,
            rows=describe_rows(frame, rows, values),
            detail=Personal(detail),
            remedy=remedy,
        )
        raise ImpossibleRowsError(message, frame, rows)


def require_few_impossible(impossible: Changes, rows_read: int) -> None:
    """Refuse to leave out so many rows for one reason that the fault is surely in the declaration."""
    for reason, count in impossible.items():
        if count > max(_MOST_ROWS, _MOST_SHARE * rows_read):
            raise DataError(
                Note(
                    "too_many_impossible",
                    "In {rows} of {total}, {problem}. That is too many for slips in single records, so they were not "
                    "left out. {remedy}",
                    rows=Count(count, "row"),
                    total=Count(rows_read),
                    **reason.values,
                )
            )
