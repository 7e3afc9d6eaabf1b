"""Excess hazard models and net survival at the scale of a national cancer registry."""

import importlib
from typing import TYPE_CHECKING, Any

from fasthaz._errors import DataError, FitWarning

if TYPE_CHECKING:
    from fasthaz import ew, plot
    from fasthaz._cohort.cohort import Cohort
    from fasthaz._files.files import read
    from fasthaz._hazards.spline_knots import Spline
    from fasthaz._life_tables.table import LifeTable
    from fasthaz._measures.estimators.crude import crude_probability
    from fasthaz._measures.estimators.curves import ederer2, kaplan_meier, pohar_perme
    from fasthaz._measures.estimators.log_rank import log_rank
    from fasthaz._measures.estimators.piecewise import piecewise_hazard
    from fasthaz._measures.explained.result import ExplainedVariation
    from fasthaz._measures.explained.scores import ranks_explained
    from fasthaz._model.by_group import GroupFits, fit_by_group
    from fasthaz._model.comparison import compare
    from fasthaz._model.fit import fit
    from fasthaz._model.model import Model
    from fasthaz._model.saving import load
    from fasthaz._report.page import report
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
    "Cohort": "_cohort.cohort",
    "LifeTable": "_life_tables.table",
    "ederer2": "_measures.estimators.curves",
    "kaplan_meier": "_measures.estimators.curves",
    "pohar_perme": "_measures.estimators.curves",
    "log_rank": "_measures.estimators.log_rank",
    "piecewise_hazard": "_measures.estimators.piecewise",
    "ExplainedVariation": "_measures.explained.result",
    "ranks_explained": "_measures.explained.scores",
    "simulate": "_simulation.simulate",
    "simulation_study": "_simulation.study",
    "Study": "_simulation.study",
    "Spline": "_hazards.spline_knots",
    "crude_probability": "_measures.estimators.crude",
    "GroupFits": "_model.by_group",
    "fit_by_group": "_model.by_group",
    "report": "_report.page",
    "load": "_model.saving",
    "Model": "_model.model",
    "compare": "_model.comparison",
    "fit": "_model.fit",
    "read": "_files.files",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fasthaz' has no attribute {name!r}")
    module = importlib.import_module(f"fasthaz.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
