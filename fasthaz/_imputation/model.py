"""The former home of `ImputedModel`, until its importers have moved to _model/imputed_model.py."""

from fasthaz._model.imputed_model import ImputedModel as ImputedModel
