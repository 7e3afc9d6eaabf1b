"""Warn of a contrast that rests on an effect that a penalty has shrunk."""

from typing import Protocol, runtime_checkable

import numpy as np

from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._notes import Note
from fasthaz._parts import Array


@runtime_checkable
class JudgesContrasts(Protocol):
    """A penalised family that can tell when its shrinkage matters to a contrast."""

    def contrast_notes(self, gradient: Array, covariance: Array, edfs: Array) -> list[Note]:
        """Return the warnings for some contrasts, given a column of `gradient` for each."""


def warn_of_shrinkage(fit: Estimate, uncertainty: Uncertainty, contrast: Array) -> None:
    """Ask the family of `fit` whether this quantity, which is a contrast, rests on a strongly shrunk effect."""
    if fit.shrinkage is None or not isinstance(fit.excess, JudgesContrasts):
        return
    rows = contrast.reshape(len(contrast), -1)
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    gradient = rows[1:]
    if uncertainty.thetas is not None:
        small_steps = slice(1, 1 + len(uncertainty.covariance))
        moves = uncertainty.thetas[small_steps] - uncertainty.thetas[0]
        gradient = np.linalg.lstsq(moves, rows[small_steps] - rows[0], rcond=None)[0]
    own = slice(fit.excess.size)
    for note in fit.excess.contrast_notes(gradient[own], fit.covariance[own, own], fit.shrinkage.edfs[own]):
        warn(note)
