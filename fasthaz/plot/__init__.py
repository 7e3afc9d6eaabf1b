"""Plots with matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from fasthaz.plot._cells import check
from fasthaz.plot._checks import hazard_check, survival_check
from fasthaz.plot._clusters import random_effects
from fasthaz.plot._effects import effects
from fasthaz.plot._model import coefficients, frailty, hazard, survival
from fasthaz.plot._results import explained, local_explained, study

__all__ = [
    "check",
    "coefficients",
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
