"""Plots with matplotlib. Each draws on `ax`, or on a new figure, and returns the axes.

Within a session, a group keeps the colour that it had in earlier plots of the same column.
"""

from fasthaz.plot._cells import check
from fasthaz.plot._checks import hazard_check, survival_check
from fasthaz.plot._clusters import random_effects
from fasthaz.plot._curves import curves
from fasthaz.plot._effects import effects
from fasthaz.plot._model import coefficients, frailty, hazard, survival
from fasthaz.plot._results import explained, local_explained, study

__all__ = [
    "check",
    "coefficients",
    "curves",
    "effects",
    "explained",
    "frailty",
    "hazard",
    "hazard_check",
    "local_explained",
    "random_effects",
    "study",
    "survival",
    "survival_check",
]
