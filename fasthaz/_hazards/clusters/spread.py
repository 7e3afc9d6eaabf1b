"""The coordinate of a random effect's variance v: log(1 + v/0.01). In it 0 is a finite step away, and no flat spot."""

from typing import TypeVar

import numpy as np

from fasthaz._parts import Array

MOST_SD = 5.0
_UNIT = 0.01
Numbers = TypeVar("Numbers", float, Array)


def coordinate_of(variance: Numbers) -> Numbers:
    result: Numbers = np.log1p(variance / _UNIT)
    return result


def variance_at(coordinate: float) -> tuple[float, float]:
    """v, and its first derivative, which is also its second."""
    return _UNIT * float(np.expm1(coordinate)), _UNIT * float(np.exp(coordinate))
