"""`ranks_explained` gives the explained variation of any model's scores."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.status import read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._files.cells import as_numbers
from fasthaz._files.changes import Changes
from fasthaz._files.columns import refuse_rows
from fasthaz._measures.explained.ranking import Ranking
from fasthaz._measures.explained.result import ExplainedVariation, explained_by


def _as_frame(arguments: dict[str, ArrayLike | None]) -> pd.DataFrame:
    """Put the arguments that were given side by side."""
    arrays = {name: np.asarray(values) for name, values in arguments.items() if values is not None}
    if len({array.shape for array in arrays.values()}) > 1 or arrays["time"].ndim != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise DataError(f"Each argument needs one value for each patient, and their shapes are: {shapes}.")
    return pd.DataFrame(arrays, copy=False)


def ranks_explained(
    time: ArrayLike,
    event: ArrayLike,
    score: ArrayLike,
    *,
    death_weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    until: float | None = None,
    censoring: str = "stare",
    level: float = 0.95,
) -> ExplainedVariation:
    """Measure how well scores from any model rank the deaths, if their order does not change with time.

    Parameters
    ----------
    time, event, score : array
        One value for each patient, matched by position. A higher score means a higher hazard.
    death_weights : array, optional
        The chance that each death is due to the disease. Survivors' values are not read.
    entry : array, optional
        Times of delayed entry.
    weights : array, optional
        Frequency weights.
    until : float, optional
        Count only the deaths up to this time.
    censoring : {"stare", "single", "none"}
        Weight each death by 1/G², by 1/G or by 1.
    level : float
        The confidence level.

    Returns
    -------
    ExplainedVariation

    Examples
    --------
    >>> fh.ranks_explained(time=[1, 2, 3, 4], event=[1, 1, 1, 0], score=[9, 7, 5, 1]).estimate
    1.0
    """
    required = {"time": np.asarray(time), "event": np.asarray(event), "score": np.asarray(score)}
    frame = _as_frame({**required, "death_weights": death_weights, "entry": entry, "weights": weights})
    scores = as_numbers(frame, "score", Changes())
    died = read_status(frame, "event", None)[0]
    refuse_rows(frame, ~np.isfinite(scores), "The score is missing or not finite", "Mend or remove those rows.", scores)
    exits = non_negative(frame, "time", "argument", Changes())
    entries = None
    if entry is not None:
        entries = non_negative(frame, "entry", "argument", Changes())
        refuse_rows(frame, (entries >= exits) & (entries > 0), "Entry is not before exit", "Remove those rows.")
    frequencies = None
    if weights is not None:
        frequencies = non_negative(frame, "weights", "argument", Changes())
        died = died * (frequencies > 0)
    timeline = Timeline(exits, died, entries, frequencies, until, censoring)
    shares = None
    if death_weights is not None:
        shares = as_numbers(frame, "death_weights", Changes())
        unusable = (died > 0) & ~((shares >= 0) & (shares < np.inf))
        refuse_rows(frame, unusable, "A death's weight is missing or negative", "Give a chance, from 0 to 1.", shares)
        shares = shares[timeline.rows]
    ranking = Ranking(
        timeline=timeline,
        net_ranks=timeline.rank_scores(scores, lambda _: None),
        shares=shares,
        censoring_weights=timeline.for_each_death(timeline.censoring_weights()),
        scores=lambda rows: lambda _: scores[rows],
    )
    return explained_by(ranking, "RE" if shares is None else "RE_w", level)
