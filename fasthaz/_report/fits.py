"""A model, or its fits to several imputations, as the report's tables take them."""

from collections.abc import Callable

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._imputation.model import ImputedModel
from fasthaz._imputation.rules import of_each
from fasthaz._measures.pooling import by_rubins_rules
from fasthaz._model.model import Model

Fits = Model | ImputedModel


def first_of(fits: Fits) -> Model:
    return fits.models[0] if isinstance(fits, ImputedModel) else fits


def pooled(fits: Fits, measure: Callable[[Model], pd.DataFrame]) -> pd.DataFrame:
    """The measure, for the groups that are large enough to be shown in every imputation."""
    if not isinstance(fits, ImputedModel):
        return measure(fits)
    frames = of_each(measure, fits.models)
    labels = list(frames[0].columns[: list(frames[0].columns).index("estimate")])
    if labels:
        keys = [[*map(repr, frame[labels].itertuples(index=False, name=None))] for frame in frames]
        if not (common := set(keys[0]).intersection(*keys)):
            raise DataError("No group of by= is large enough to show in every imputation. Use fewer levels.")
        frames = [f[[key in common for key in own]].reset_index(drop=True) for f, own in zip(frames, keys, strict=True)]
        frames = [frame.assign(**frames[0][labels]) for frame in frames]
    return by_rubins_rules(frames)


def briefly(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=["std_error", "monte_carlo_error"], errors="ignore")
