"""Excess hazard models and net survival at the scale of a national cancer registry."""

import importlib
from typing import TYPE_CHECKING, Any

from fasthaz._errors import DataError as DataError, FitWarning as FitWarning
from fasthaz._version import __version__ as __version__

if TYPE_CHECKING:
    from fasthaz import ew as ew, plot as plot
    from fasthaz._cohort.cohort import Cohort as Cohort
    from fasthaz._cohort.internal_standard import age_distribution as age_distribution
    from fasthaz._files.files import read as read
    from fasthaz._hazards.piecewise.options import Piecewise as Piecewise
    from fasthaz._hazards.smooth.options import Smooth as Smooth
    from fasthaz._hazards.spline.knots import Spline as Spline
    from fasthaz._imputation.impute import impute as impute
    from fasthaz._imputation.imputed import Imputed as Imputed
    from fasthaz._life_tables.table import LifeTable as LifeTable
    from fasthaz._measures.check.result import Check as Check
    from fasthaz._measures.estimators.actuarial import actuarial as actuarial
    from fasthaz._measures.estimators.crude import crude_probability as crude_probability
    from fasthaz._measures.estimators.curves import (
        ederer2 as ederer2,
        kaplan_meier as kaplan_meier,
        pohar_perme as pohar_perme,
    )
    from fasthaz._measures.estimators.incidence import cumulative_incidence as cumulative_incidence
    from fasthaz._measures.estimators.log_rank import log_rank as log_rank
    from fasthaz._measures.estimators.mortality_ratio import smr as smr
    from fasthaz._measures.estimators.piecewise import piecewise_hazard as piecewise_hazard
    from fasthaz._measures.explained.result import ExplainedVariation as ExplainedVariation
    from fasthaz._measures.explained.scores import ranks_explained as ranks_explained
    from fasthaz._measures.scenarios import Scenario as Scenario
    from fasthaz._model.by_group import GroupFits as GroupFits, fit_by_group as fit_by_group
    from fasthaz._model.cause_fits import CauseFits as CauseFits
    from fasthaz._model.comparison import compare as compare
    from fasthaz._model.explained_comparison import compare_explained as compare_explained
    from fasthaz._model.fit import fit as fit
    from fasthaz._model.fit_causes import fit_causes as fit_causes
    from fasthaz._model.imputed_model import ImputedModel as ImputedModel
    from fasthaz._model.loading import load as load
    from fasthaz._model.model import Model as Model
    from fasthaz._model.selection import select as select
    from fasthaz._report.page import report as report
    from fasthaz._simulation.simulate import simulate as simulate
    from fasthaz._simulation.study import Study as Study, simulation_study as simulation_study
    from fasthaz._tables.table import survival_table as survival_table

# Each name is imported on first use, so that `fasthaz --help` waits for neither Numba nor pandas.
_MODULES = {
    "_cohort.cohort": ["Cohort"],
    "_cohort.internal_standard": ["age_distribution"],
    "_files.files": ["read"],
    "_hazards.piecewise.options": ["Piecewise"],
    "_hazards.smooth.options": ["Smooth"],
    "_hazards.spline.knots": ["Spline"],
    "_imputation.impute": ["impute"],
    "_imputation.imputed": ["Imputed"],
    "_life_tables.table": ["LifeTable"],
    "_measures.check.result": ["Check"],
    "_measures.estimators.actuarial": ["actuarial"],
    "_measures.estimators.crude": ["crude_probability"],
    "_measures.estimators.curves": ["ederer2", "kaplan_meier", "pohar_perme"],
    "_measures.estimators.incidence": ["cumulative_incidence"],
    "_measures.estimators.log_rank": ["log_rank"],
    "_measures.estimators.mortality_ratio": ["smr"],
    "_measures.estimators.piecewise": ["piecewise_hazard"],
    "_measures.explained.result": ["ExplainedVariation"],
    "_measures.explained.scores": ["ranks_explained"],
    "_measures.scenarios": ["Scenario"],
    "_model.by_group": ["GroupFits", "fit_by_group"],
    "_model.cause_fits": ["CauseFits"],
    "_model.comparison": ["compare"],
    "_model.explained_comparison": ["compare_explained"],
    "_model.fit": ["fit"],
    "_model.fit_causes": ["fit_causes"],
    "_model.imputed_model": ["ImputedModel"],
    "_model.loading": ["load"],
    "_model.model": ["Model"],
    "_model.selection": ["select"],
    "_report.page": ["report"],
    "_simulation.simulate": ["simulate"],
    "_simulation.study": ["Study", "simulation_study"],
    "_tables.table": ["survival_table"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(["DataError", "FitWarning", "ew", "plot", *_HOMES])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fasthaz' has no attribute {name!r}")
    module = importlib.import_module(f"fasthaz.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
