"""The former home of `ImputedModel`, until its importers have moved to _model/imputed_model.py."""

from fasthaz._model.any_model import heading_of
from fasthaz._model.imputed_model import ImputedModel as ImputedModel


def heading(model: ImputedModel) -> list[str]:
    return list(heading_of(model))
