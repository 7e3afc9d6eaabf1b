"""`Averaged`: candidate models, averaged by their weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._measures.intervals import normal_quantile
from fasthaz._measures.pooling import on_scale
from fasthaz._model import heading
from fasthaz._model.any_model import AnyModel
from fasthaz._model.combining import Weights
from fasthaz._model.file_format import Content
from fasthaz._model.ratios import as_ratios
from fasthaz._model.several import SeveralFits
from fasthaz._notes import Note


@dataclass(frozen=True)
class Weighting:
    """This says how the members of an average were weighted."""

    weights: Sequence[float]
    criterion: str
    share: float | None = None  # After a search, the members' share of the weight of all the models that were fitted.


def _coefficients(estimate: Estimate, level: float) -> pd.DataFrame:
    """Tabulate the coefficients that mean the same in every candidate, under each part in which they act."""
    values, covariance = estimate.natural()
    errors = np.sqrt(covariance.diagonal())
    z = normal_quantile(level)
    excess = estimate.specified_hazard.excess
    of_smooth_terms = {k for members in operations.groups(excess).values() for k in members}
    rows = [
        (part, parameter.term, values[k], errors[k], values[k] - z * errors[k], values[k] + z * errors[k])
        for k, parameter in enumerate(excess.parameters)
        for part in operations.acts_in(excess, parameter)
        if part not in ("baseline", "random") and k not in of_smooth_terms
    ]
    table = pd.DataFrame(rows, columns=["part", "term", "estimate", "std_error", "lower", "upper"])
    return table.set_index(["part", "term"]).astype(float)


class Averaged(SeveralFits):
    """Candidate models are averaged by their weights, with intervals that allow for the choice among them.

    `Model.averaged` makes one. It has the measures and methods of a `Model`.

    Examples
    --------
    >>> averaged = fh.select(fh.simulate("PH", 1000, seed=1), "agec + w", baseline="weibull").averaged()
    >>> round(sum(averaged.weights), 6)
    1.0
    """

    _kind = "averaged"

    def __init__(self, members: Sequence[AnyModel], weighting: Weighting) -> None:
        self._models = list(members)
        self._weighting = weighting

    def _members(self) -> list[AnyModel]:
        return self._models

    def _rule(self) -> Weights:
        return Weights(self._weighting.weights)

    def _own_content(self) -> Content:
        return dict(vars(self._weighting))

    @property
    def weights(self) -> list[float]:
        """The weight of each of `models`."""
        return list(self._weighting.weights)

    @property
    def params(self) -> pd.Series:
        """The averaged coefficients of the covariates, by (part, term)."""
        return self.summary()["estimate"]

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Average the covariates' coefficients.

        A tied coefficient counts in both parts, and one that a candidate lacks counts as 0.

        Parameters
        ----------
        level, exponentiate
            These are as for `Model.summary`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> averaged = fh.select(fh.simulate("PH", 1000, seed=1), "agec + w", baseline="weibull").averaged()
        >>> list(averaged.summary().columns)
        ['estimate', 'std_error', 'lower', 'upper']
        """
        estimates = [fitted.estimate for fitted in self._fits()]
        tables = [_coefficients(estimate, level) for estimate in estimates]
        keys = list(dict.fromkeys(key for table in tables for key in table.index))
        keys.sort(key=lambda key: key[0] != "time")
        index = pd.MultiIndex.from_tuples(keys, names=["part", "term"])
        aligned = [on_scale(table.reindex(index, fill_value=0.0), "linear", level) for table in tables]
        table = self._rule().frames(dict(enumerate(aligned)))
        return as_ratios(table, estimates) if exponentiate else table

    def averaged(self) -> Averaged:
        """Return this model, which is an average already.

        Returns
        -------
        Averaged

        Examples
        --------
        >>> averaged = fh.select(fh.simulate("PH", 1000, seed=1), "agec + w", baseline="weibull").averaged()
        >>> averaged.averaged() is averaged
        True
        """
        return self

    def _heading(self) -> list[Note]:
        count = len(self._models)
        template = "The average of {models}, weighted by {criterion}"
        values: dict[str, str | float] = {
            "models": "1 model" if count == 1 else f"{count:,} models",
            "criterion": self._weighting.criterion.upper(),
        }
        if self._weighting.share is not None:
            template += ". They hold {share:.1%} of the weight of all that were fitted"
            values["share"] = self._weighting.share
        estimates = [fitted.estimate for fitted in self._fits()]
        best = heading.describe_specification(estimates[0])
        return [
            Note("averaged", template, **values),
            Note("best_model", "The best has weight {weight:.3f}: {model}", weight=self.weights[0], model=best[0]),
            *best[1:],
            *heading.describe_reference_levels(estimates),
            *heading.describe_patients(estimates[0]),
            *heading.describe_standard_errors(estimates[0]),
        ]
