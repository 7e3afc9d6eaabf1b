"""The tables of a model's results. The command line prints them and the report shows them, so the two agree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._measures.explained.result import death_times
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.averaged import Averaged
from fasthaz._model.by_group import GroupFits
from fasthaz._model.comparison import brief, compare
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._model.model import Model
from fasthaz._model.pooled_variation import PooledVariation
from fasthaz._model.several import combine, single_models
from fasthaz._parts import Array

CURE_MEASURES = ("cure_fraction", "uncured_median")
_MAX_CANDIDATES_SHOWN = 10
_TITLES = {"uncured_median": "Median years of the uncured", "restricted_mean": "Restricted mean survival time"}
PatientsOf = Callable[[Model], Cohort | None]


@dataclass(frozen=True)
class Table:
    """A table of results. `frame` goes into files under `name`, and `display` is its form for reading."""

    name: str
    title: str
    frame: pd.DataFrame
    display: pd.DataFrame | None = None

    @property
    def shown(self) -> pd.DataFrame:
        """The form for reading, which is the frame itself unless another was given."""
        return self.frame if self.display is None else self.display


def first_model(model: AnyModel) -> Model:
    """Return the fit that stands for several: the best of an average, or the fit to the first imputation."""
    first: Model = single_models(model)[0]
    return first


def qualified_title(title: str, options: Mapping[str, Any]) -> str:
    """Add to a title whatever options change the meaning of its figures."""
    phrases = [title]
    if options.get("given"):
        phrases.append(f"given survival to {options['given']:g}")
    if options.get("where"):
        phrases.append(f"where {options['where']}")
    if options.get("standard"):
        phrases.append("standardised for age")
    phrases.append(f"with {100 * options.get('level', 0.95):g}% limits")
    return ", ".join(phrases)


def cluster_suffix(model: AnyModel, cluster: str | None) -> str:
    """Say which clusters a measure is of, if the model has a random effect."""
    if fits_of(model)[0].estimate.clusters is None:
        return ""
    suffixes = {"average": " averaged over clusters", "typical": " in a typical cluster"}
    return suffixes.get((cluster or "average").casefold(), f" in cluster {cluster}")


def measure_title(model: AnyModel, name: str) -> str:
    """Put the name of a measure into words."""
    if name == "net_survival" and not fits_of(model)[0].estimate.relative:
        return "Overall survival"
    return _TITLES.get(name, name.replace("_", " ").capitalize())


def _is_averaged(model: AnyModel) -> bool:
    if isinstance(model, ImputedModel | GroupFits):
        return _is_averaged(model.models[0])
    return isinstance(model, Averaged)


def measure(
    model: AnyModel, name: str, *arguments: object, patients_of: PatientsOf | None = None, **options: Any
) -> Table:
    """Tabulate one of a model's averaged measures. `patients_of` chooses the patients that each fit averages over."""
    if patients_of is None:
        frame = getattr(model, name)(*arguments, **options)
    else:
        frame = combine(model, lambda one: getattr(one, name)(*arguments, data=patients_of(one), **options))
    title = measure_title(model, name) + cluster_suffix(model, options.get("cluster"))
    if _is_averaged(model):
        title += ", averaged over the models"
    return Table(name, qualified_title(title, options), frame)


def parameters(model: AnyModel, level: float) -> Table:
    """Tabulate the parameters on the scale on which they are estimated."""
    frame = model.summary(level=level)
    return Table("parameters", "Parameters", frame if isinstance(model, GroupFits) else frame.reset_index())


def ratios(model: AnyModel, level: float) -> Table:
    """Tabulate the covariates' effects as ratios, each with its meaning and its reference level."""
    frame = model.summary(level=level, exponentiate=True)
    if not isinstance(model, GroupFits):
        frame = frame.reset_index()
    frame = frame[frame["reference"] != ""].reset_index(drop=True)
    return Table("ratios", f"Effects as ratios, with {100 * level:g}% limits", frame)


def comparison(model: AnyModel) -> Table:
    """Tabulate the models among which this one was chosen, or over which it is averaged."""
    title = "Models, best first"
    if isinstance(model, ImputedModel):
        table = comparison(model.models[0])
        return Table(table.name, f"{table.title}, on the first imputation", table.frame, table.display)
    if isinstance(model, GroupFits):
        frame = combine(model, lambda one: comparison(one).frame)
        return Table("comparison", title, frame, combine(model, lambda one: comparison(one).shown))
    if isinstance(model, Model) and model.roles is not None and model.rivals is not None:
        columns = ["model", "parameters", "loglik", "aic", "bic", "weight"]
        title = "The best model, and how its nearest rivals differ"
        return Table("comparison", title, model.rivals, model.rivals[columns].head(_MAX_CANDIDATES_SHOWN))
    selection = model.selection if isinstance(model, Model) else None
    frame = compare(single_models(model)) if selection is None else selection
    return Table("comparison", title, frame, brief(frame))


def random_effects(model: AnyModel, level: float) -> Table:
    """Tabulate each cluster's effect."""
    return Table("random_effects", "The clusters' effects", model.random_effects(level=level))


def first_variation(result: Any) -> Any:
    """Return the first fit's `ExplainedVariation`, from that of a model of any kind."""
    if isinstance(result, dict):
        return first_variation(next(iter(result.values())))
    return first_variation(result.results[0]) if isinstance(result, PooledVariation) else result


def ranked_times(result: Any, times: Array | list[float], until: float | None = None) -> list[float]:
    """Keep the times by which some death has been ranked."""
    first_death = death_times(first_variation(result))[0]
    return [float(time) for time in times if first_death <= time <= (until or np.inf)]
