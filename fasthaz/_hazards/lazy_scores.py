"""Each row's score, made a stretch of rows at a time. A million rows of 200 parameters would fill 1.6 GB."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._parts import Array, Parts, U

Scored = tuple[Patients, Array]
_VALUES_AT_ONCE = 1 << 22


class LazyScores(Parts[Scored]):
    """`gather` sees more pieces than the patients are in. None of them splits a patient's rows."""

    def __init__(self, designed: Parts[Designed], scores: Callable[[Designed], Array], parameters: int) -> None:
        self.local, self._designed, self._scores = designed.local, designed, scores
        self._rows = _VALUES_AT_ONCE // parameters

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        pieces = self._designed.gather(_by_stretch, self._scores, self._rows, function, arguments)
        return [result for piece in pieces for result in piece]

    def derive(self, function: Callable[..., U], *arguments: object) -> Parts[U]:
        return self._designed.derive(_scored, self._scores).derive(function, *arguments)

    def whole(self, purpose: str) -> Scored:
        return _scored(self._designed.whole(purpose), self._scores)


def _scored(designed: Designed, scores: Callable[[Designed], Array]) -> Scored:
    return designed[0], scores(designed)


def _by_stretch(
    designed: Designed,
    scores: Callable[[Designed], Array],
    rows: int,
    function: Callable[..., U],
    arguments: tuple[object, ...],
) -> list[U]:
    patients, values = designed
    firsts = np.arange(len(patients))[patients.is_first]
    stretches = (slice(*ends) for ends in pairwise([0, *firsts[rows::rows], len(patients)]))
    return [function(_scored((patients.take(own), [v[own] for v in values]), scores), *arguments) for own in stretches]
