"""`compare_explained` gives the differences between models' RE_w, with paired confidence intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._measures.explained.result import ExplainedVariation, are_paired, paired_difference, same_definition
from fasthaz._measures.pooling import on_scale
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.assessment import Assessment, RankingOptions
from fasthaz._model.pooled_variation import PooledVariation
from fasthaz._model.variables import ESTIMATE_COLUMNS, complete_for
from fasthaz._notes import Listing, Note
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of

Result = ExplainedVariation | PooledVariation
Candidate = AnyModel | Result


def _named(models: object) -> dict[Any, Candidate]:
    """Return the candidates by name. Those in a list are named by their positions."""
    example = "as in compare_explained({'base': one, 'full': other})"
    if isinstance(models, Candidate | str) or not isinstance(models, Mapping | Sequence):
        raise DataError(f"Give the models in a dict or a list, {example}.")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    if len(named) < 2:
        raise DataError(f"Give two models or more, {example}.")
    for name, model in named.items():
        if isinstance(model, Mapping):
            raise DataError(f"Model {name!r} has a fit for each group. Compare the fits of one group at a time.")
        if not isinstance(model, Candidate):
            raise DataError(
                f"Model {name!r} is a {type(model).__name__}. Give a fitted model, or a result of explained_variation "
                "or ranks_explained."
            )
    return named


def _explained(named: dict[Any, Candidate], progress: bool, options: RankingOptions) -> dict[Any, Result]:
    """Find each model's explained variation. A warning is raised once, with the names of the models that it is of."""
    models = [model for model in named.values() if isinstance(model, AnyModel)]
    if options and not models:
        raise DataError(f"{next(iter(options))}= cannot change results that are already made. Give the models instead.")
    if isinstance(data := options.get("data"), Cohort):
        needed = [name for model in models for fit in fits_of(model) for name in fit.estimate.design.variables]
        options = {**options, "data": complete_for(data, list(dict.fromkeys(needed)))}
    results = {}
    warned: dict[Note, list[str]] = {}
    with progress_bar("Ranking deaths by each model", len(named), progress) as advance:
        for name, model in named.items():
            with collecting_warnings() as notes:
                results[name] = model.explained_variation(**options) if isinstance(model, AnyModel) else model
            for note in notes:
                warned.setdefault(note, []).append(str(name))
            advance(1)
    for note, names in warned.items():
        warn(Note("of_models", "Model {names}: {note}", names=Listing(names), note=note))
    return results


def _difference(result: Result, reference: Result) -> pd.DataFrame:
    """Return the paired difference as one row. That of a pooled result is pooled by the same rule."""
    if isinstance(result, PooledVariation):
        references = [reference] * len(result.results)
        if result.is_imputed and isinstance(reference, PooledVariation) and reference.is_imputed:
            if len(result.results) != len(reference.results):
                raise DataError("The models have different numbers of imputations. Fit them to the same imputations.")
            references = list(reference.results)
        return result.pool([_difference(*pair) for pair in zip(result.results, references, strict=True)])
    if isinstance(reference, PooledVariation):
        return reference.pool([_difference(result, member) for member in reference.results])
    return on_scale(paired_difference(result, reference), "linear", result.level)


def _require_comparable(results: dict[Any, Result]) -> None:
    singles = {name: one.results[0] if isinstance(one, PooledVariation) else one for name, one in results.items()}
    first_name, first = next(iter(singles.items()))
    for name, result in singles.items():
        if not are_paired(result, first):
            raise DataError(
                f"Models {first_name!r} and {name!r} did not rank the same patients in the same order and folds, so "
                "they cannot be paired. A variable with missing values leaves some patients out. Fit both to the same "
                "rows, or give a cohort as data=, whose patients with every variable are then used."
            )
        if result.level != first.level:
            raise DataError(f"Models {first_name!r} and {name!r} have different confidence levels. Give one level=.")
        if not same_definition(result, first):
            note = Note(
                "explained_differently",
                "Models {first} and {other} count or weight the deaths differently, so their difference is not one "
                "between the models alone. Give both the same until= and censoring=, and fit both with or both without "
                "a life table.",
                first=str(first_name),
                other=str(name),
            )
            warn(note)


@options_of(Assessment.explained_variation)
def compare_explained(
    models: Mapping[Any, Candidate] | Sequence[Candidate], *, progress: bool = False, **options: Unpack[RankingOptions]
) -> pd.DataFrame:
    """Compare how well several models rank the same deaths, with a paired interval for each difference in RE_w.

    The models need not be nested. A larger model is flattered by its own patients, so give `folds=` or `data=` unless
    the deaths far outnumber the parameters. The other options are those of `Model.explained_variation`.

    Parameters
    ----------
    models : dict or list
        Models of the same patients, by name. The first is the reference. A result of `explained_variation` or of
        `ranks_explained` may stand for a model, if its patients are in the same order.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        One row for each `model`, with its `estimate`, `std_error`, `lower` and `upper`. Then come its `difference`
        from the first, with `difference_lower` and `difference_upper`.

    Examples
    --------
    >>> cohort = fh.simulate("PH", 2000, seed=1)
    >>> models = {formula: fh.fit(cohort, formula, structure="PH") for formula in ("sex", "sex + agec")}
    >>> table = fh.compare_explained(models)
    >>> bool(table["difference_lower"][1] > 0)
    True
    """
    results = _explained(_named(models), progress, options)
    _require_comparable(results)
    reference = next(iter(results.values()))
    rows = []
    for name, result in results.items():
        difference = np.zeros(3)
        if result is not reference:
            difference = _difference(result, reference)[["estimate", "lower", "upper"]].to_numpy()[0]
        rows.append([name, *(getattr(result, column) for column in ESTIMATE_COLUMNS), *difference])
    return pd.DataFrame(
        rows, columns=["model", *ESTIMATE_COLUMNS, "difference", "difference_lower", "difference_upper"]
    )
