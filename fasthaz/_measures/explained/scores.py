"""`ranks_explained`: explained variation for any model's scores."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.status import read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._files.cells import as_numbers
from fasthaz._files.columns import refuse_rows
from fasthaz._measures.explained.influence import Ranking
from fasthaz._measures.explained.result import ExplainedVariation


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
    """Explained variation for scores whose order does not change with time. A higher score is a higher hazard.

    Args:
        time, event, score: One value for each patient, matched by position.
        death_weights: The chance that each death is due to the disease. Survivors' values are not read.
        entry: Times of delayed entry.
        weights: Frequency weights.
        until: Count only the deaths up to this time.
        censoring: Weight each death by 1/G² ("stare"), 1/G ("single") or 1 ("none").
    """
    optional = {"death_weights": death_weights, "entry": entry, "weights": weights}
    given = {"time": time, "event": event, "score": score} | {k: v for k, v in optional.items() if v is not None}
    arrays = {name: np.asarray(values) for name, values in given.items()}
    if len({array.shape for array in arrays.values()}) > 1 or arrays["time"].ndim != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise DataError(f"Each argument needs one value for each patient, and their shapes are: {shapes}.")
    frame = pd.DataFrame(arrays, copy=False)
    scores, died = as_numbers(frame, "score", Counter()), read_status(frame, "event", None)[0]
    refuse_rows(frame, ~np.isfinite(scores), "The score is missing or not finite", "Mend or remove those rows.", scores)
    checked = {
        name: non_negative(frame, name, "argument", Counter()) for name in ("time", "entry", "weights") if name in frame
    }
    if "entry" in checked:
        backwards = (checked["entry"] >= checked["time"]) & (checked["entry"] > 0)
        refuse_rows(frame, backwards, "Entry is not before exit", "Remove those rows.")
    died, shares = died * (checked["weights"] > 0) if "weights" in checked else died, None
    timeline = Timeline(checked["time"], died, checked.get("entry"), checked.get("weights"), until, censoring)
    if death_weights is not None:
        shares = as_numbers(frame, "death_weights", Counter())
        unusable = (died > 0) & ~((shares >= 0) & (shares < np.inf))
        refuse_rows(frame, unusable, "A death's weight is missing or negative", "Give a chance, from 0 to 1.", shares)
        shares = shares[timeline.rows]
    ranking = Ranking(timeline.rank_scores(scores, lambda _: None), shares, lambda rows: lambda _: scores[rows])
    return ExplainedVariation(timeline, ranking, "RE" if shares is None else "RE_w", level)
