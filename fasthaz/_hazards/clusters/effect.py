"""The parameter of a normal random effect on the log excess hazard.

Its variance v has the working coordinate log(1 + v/0.01). In that, 0 is a finite step away and is no flat spot.
"""

from typing import TypeVar

import numpy as np

from fasthaz._hazards.abilities import Caution
from fasthaz._hazards.parameters import Coordinates, Parameter
from fasthaz._notes import Note
from fasthaz._parts import Array

LARGEST_SD = 5.0
_UNIT = 0.01
Numbers = TypeVar("Numbers", float, Array)


def coordinate_of(variance: Numbers) -> Numbers:
    result: Numbers = np.log1p(variance / _UNIT)
    return result


def variance_at(coordinate: float) -> tuple[float, float]:
    """Return v, and its first derivative by the coordinate, which is also its second."""
    return _UNIT * float(np.expm1(coordinate)), _UNIT * float(np.exp(coordinate))


class RandomEffect(Coordinates):
    def __init__(self, column: str, entry: str) -> None:
        """`entry` says who had to survive until a late entry: the whole "cluster", or the one "patient"."""
        super().__init__([Parameter("random", "sd", logged=True)])
        self.column = column
        self.entry = entry
        self.lower[0] = 0.0
        self.upper[0] = coordinate_of(LARGEST_SD**2)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        variance, slope = variance_at(theta[0])
        log_sd = 0.5 * np.log(variance) if variance > 0 else -np.inf
        return np.array([log_sd]), np.array([[slope / max(2 * variance, 1e-30)]])

    def working(self, naturals: Array) -> Array:
        return np.asarray(np.minimum(coordinate_of(np.exp(2 * naturals)), self.upper))

    def cautions(self, theta: Array) -> list[Caution]:
        if theta[0] <= 0:
            note = Note(
                "random-sd-zero",
                "sd is at its boundary, 0: the clusters of {column} differ no more than chance would make them, so "
                "this is the fit without random=. The upper limit of sd says how much they still might differ.",
                column=self.column,
            )
        elif theta[0] >= self.upper[0]:
            note = Note(
                "random-sd-largest",
                "sd is at its limit, {largest:g}: some clusters of {column} have next to no excess deaths, which a "
                "normal effect describes poorly. Find them in random_effects(), and model what sets them apart.",
                largest=LARGEST_SD,
                column=self.column,
            )
        else:
            return []
        return [Caution(note, at_boundary=True)]
