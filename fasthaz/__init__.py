"""Excess hazard models and net survival at the scale of a national cancer registry."""

import importlib
from typing import TYPE_CHECKING, Any

from fasthaz._errors import DataError, FitWarning

if TYPE_CHECKING:
    from fasthaz import ew, plot
    from fasthaz._data.cohort import Cohort
    from fasthaz._data.files import read
    from fasthaz._estimators.crude import crude_probability
    from fasthaz._estimators.curves import ederer2, kaplan_meier, pohar_perme
    from fasthaz._estimators.log_rank import log_rank
    from fasthaz._estimators.piecewise import piecewise_hazard
    from fasthaz._explained.result import ExplainedVariation
    from fasthaz._explained.scores import ranks_explained
    from fasthaz._fitting.api import fit
    from fasthaz._fitting.by_group import GroupFits, fit_by_group
    from fasthaz._fitting.spline import Spline
    from fasthaz._life_tables.table import LifeTable
    from fasthaz._report.page import report
    from fasthaz._results.comparison import compare
    from fasthaz._results.model import Model
    from fasthaz._results.saving import load
    from fasthaz._simulation.simulate import simulate
    from fasthaz._simulation.study import Study, simulation_study

__version__ = "0.1.0"
__all__ = [
    "Cohort",
    "DataError",
    "ExplainedVariation",
    "FitWarning",
    "GroupFits",
    "LifeTable",
    "Model",
    "Spline",
    "Study",
    "compare",
    "crude_probability",
    "ederer2",
    "ew",
    "fit",
    "fit_by_group",
    "kaplan_meier",
    "load",
    "log_rank",
    "piecewise_hazard",
    "plot",
    "pohar_perme",
    "ranks_explained",
    "read",
    "report",
    "simulate",
    "simulation_study",
]

# Each name is imported on first use, so that `fasthaz --help` waits for neither Numba nor pandas.
_HOMES = {
    "Cohort": "_data.cohort",
    "LifeTable": "_life_tables.table",
    "ederer2": "_estimators.curves",
    "kaplan_meier": "_estimators.curves",
    "pohar_perme": "_estimators.curves",
    "log_rank": "_estimators.log_rank",
    "piecewise_hazard": "_estimators.piecewise",
    "ExplainedVariation": "_explained.result",
    "ranks_explained": "_explained.scores",
    "simulate": "_simulation.simulate",
    "simulation_study": "_simulation.study",
    "Study": "_simulation.study",
    "Spline": "_fitting.spline",
    "crude_probability": "_estimators.crude",
    "GroupFits": "_fitting.by_group",
    "fit_by_group": "_fitting.by_group",
    "report": "_report.page",
    "load": "_results.saving",
    "Model": "_results.model",
    "compare": "_results.comparison",
    "fit": "_fitting.api",
    "read": "_data.files",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fasthaz' has no attribute {name!r}")
    module = importlib.import_module(f"fasthaz.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
