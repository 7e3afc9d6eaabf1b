"""The former home of `ImputedModel`, until its importers have moved to _model/imputed_model.py."""

from typing import Any

from fasthaz._model import imputed_model
from fasthaz._model.any_model import heading_of
from fasthaz._model.model import Model


class ImputedModel(imputed_model.ImputedModel):
    """A model that is pooled over imputations by Rubin's rules."""

    __module__ = "fasthaz"

    def __init__(self, imputed: Any, first: Model, progress: bool = False) -> None:
        record = imputed_model.ImputationRecord(imputed.variables, [one.name for one in imputed._data.variables])
        vars(self).update(vars(imputed_model.fit_to_imputations(first, imputed.cohorts, record, imputed, progress)))


def heading(model: ImputedModel) -> list[str]:
    return list(heading_of(model))
