"""`ranks_explained`: explained variation for any model's scores."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.status import read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._files.cells import as_numbers
from fasthaz._files.columns import refuse_rows
from fasthaz._measures.explained.influence import Ranking
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._parts import Array
from fasthaz_kernels.ordering import distinct_values
from fasthaz_kernels.ranks import fixed
from fasthaz_kernels.ranks.sweep import Progress


def rank_scores(timeline: Timeline, score: Array, progress: Progress) -> Array:
    values, codes = distinct_values(score)
    return fixed.net_ranks(timeline.sweep(codes[timeline.changing], len(values), codes[timeline.rows]), progress)


def ranks_explained(
    time: Any,
    event: Any,
    score: Any,
    *,
    death_weights: Any = None,
    entry: Any = None,
    weights: Any = None,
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
    given = {
        "time": time,
        "event": event,
        "score": score,
        "death_weights": death_weights,
        "entry": entry,
        "weights": weights,
    }
    arrays = {
        name: np.asarray(values)
        for name, values in given.items()
        if values is not None or name in ("time", "event", "score")
    }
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
        refuse_rows(
            frame,
            (checked["entry"] >= checked["time"]) & (checked["entry"] > 0),
            "Entry is not before exit",
            "Remove those rows.",
        )
    died = died * (checked["weights"] > 0) if "weights" in checked else died
    timeline, shares = (
        Timeline(checked["time"], died, checked.get("entry"), checked.get("weights"), until, censoring),
        None,
    )
    if death_weights is not None:
        shares = as_numbers(frame, "death_weights", Counter())
        refuse_rows(
            frame,
            (died > 0) & ~((shares >= 0) & (shares < np.inf)),
            "A death's weight is missing or negative",
            "Give a chance, from 0 to 1.",
            shares,
        )
        shares = shares[timeline.rows]
    ranking = Ranking(rank_scores(timeline, scores, lambda _: None), shares, lambda rows: lambda _: scores[rows])
    return ExplainedVariation(timeline, ranking, "RE" if shares is None else "RE_w", level)
