"""Each row's score, computed for a batch of rows at a time. A million rows of 200 parameters would fill 1.6 GB."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._parts import Array, Parts, U

Scored = tuple[Patients, Array]
_VALUES_AT_ONCE = 1 << 22


class LazyScores(Parts[Scored]):
    """Patients with their scores. `gather` sees each batch as a piece, and no batch splits a patient's rows."""

    def __init__(self, designed: Parts[Designed], scores: Callable[[Designed], Array], parameters: int) -> None:
        self.local = designed.local
        self._designed = designed
        self._scores = scores
        self._batch_size = _VALUES_AT_ONCE // parameters

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        pieces = self._designed.gather(_apply_in_batches, self._scores, self._batch_size, function, arguments)
        return [result for piece in pieces for result in piece]

    def derive(self, function: Callable[..., U], *arguments: object) -> Parts[U]:
        return self._designed.derive(_with_scores, self._scores).derive(function, *arguments)

    def whole(self, purpose: str) -> Scored:
        return _with_scores(self._designed.whole(purpose), self._scores)


def _with_scores(designed: Designed, scores: Callable[[Designed], Array]) -> Scored:
    return designed[0], scores(designed)


def _apply_in_batches(
    designed: Designed,
    scores: Callable[[Designed], Array],
    batch_size: int,
    function: Callable[..., U],
    arguments: tuple[object, ...],
) -> list[U]:
    patients, values = designed
    first_rows = np.flatnonzero(patients.is_first)
    results = []
    for start, stop in pairwise([0, *first_rows[batch_size::batch_size], len(patients)]):
        batch = (patients.take(slice(start, stop)), [column[start:stop] for column in values])
        results.append(function(_with_scores(batch, scores), *arguments))
    return results
