"""Several fits that answer as one: rival models, or one model of several imputations."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import collecting_warnings, warn
from fasthaz._files.files import Source
from fasthaz._measures.clusters import Cluster
from fasthaz._measures.intervals import Times
from fasthaz._measures.methods import Measures
from fasthaz._measures.pooling import Rule

if TYPE_CHECKING:
    from fasthaz._model.model import Model


class Pooled(Measures):
    """It has every measure of a `Model`, and `predict`."""

    def __init__(self, models: Sequence["Model"], rule: Rule) -> None:
        self._models, self._rule = list(models), rule

    def _measured(self, measure: Callable[[Measures], pd.DataFrame]) -> pd.DataFrame:
        return self._of_each(measure)

    def _of_each(self, measure: Callable[["Model"], pd.DataFrame]) -> pd.DataFrame:
        with collecting_warnings() as notes:  # Each is raised once, however many fits give it.
            frames = [measure(model) for model in self._models]
        for note in notes:
            warn(note)
        return self._rule(frames)

    def predict(
        self,
        new_data: Source | Cohort,
        times: Times,
        *,
        kind: str = "survival",
        level: float = 0.95,
        cluster: Cluster = None,
    ) -> pd.DataFrame:
        """As `Model.predict`."""
        return self._of_each(lambda model: model.predict(new_data, times, kind=kind, level=level, cluster=cluster))
