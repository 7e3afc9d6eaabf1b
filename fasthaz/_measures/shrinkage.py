"""Warn of a contrast that rests on an effect that a penalty has shrunk."""

from collections.abc import Sequence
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


def _finite_columns(quantity: Array) -> Array:
    columns = quantity.reshape(len(quantity), -1)
    return columns[:, np.isfinite(columns).all(axis=0)]


def _warn(fit: Estimate, gradient: Array) -> None:
    if fit.shrinkage is not None and isinstance(fit.excess, JudgesContrasts):
        own = slice(fit.excess.size)
        for note in fit.excess.contrast_notes(gradient[own], fit.covariance[own, own], fit.shrinkage.edfs[own]):
            warn(note)


def warn_of_shrinkage(fit: Estimate, uncertainty: Uncertainty, contrast: Array) -> None:
    """Ask the family of `fit` whether this quantity, which is a contrast, rests on a strongly shrunk effect."""
    if fit.shrinkage is None:
        return
    rows = _finite_columns(contrast)
    gradient = rows[1:]
    if uncertainty.thetas is not None:
        small_steps = slice(1, 1 + len(uncertainty.covariance))
        moves = uncertainty.thetas[small_steps] - uncertainty.thetas[0]
        gradient = np.linalg.lstsq(moves, rows[small_steps] - rows[0], rcond=None)[0]
    _warn(fit, gradient)


def warn_of_joint_shrinkage(fits: Sequence[Estimate], contrast: Array) -> None:
    """Do the same for a contrast whose gradient is in the θ of each of several fits in turn."""
    gradient = _finite_columns(contrast)[1:]
    for fit in fits:
        _warn(fit, gradient)
        gradient = gradient[len(fit.theta) :]
