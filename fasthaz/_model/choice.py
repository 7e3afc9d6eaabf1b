"""What a model was chosen among, and the average over those rivals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fasthaz._errors import choose, counted
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.general.roles import ROLES
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.intervals import normal_quantile
from fasthaz._measures.pooling import by_weights, on_scale
from fasthaz._model.pooled import Pooled
from fasthaz._parts import Array

if TYPE_CHECKING:
    from fasthaz._model.model import Model

CRITERIA = ("bic", "aic")


@dataclass(frozen=True)
class Search:
    """What `select` found, in JSON's types."""

    roles: dict[str, str]
    role_weights: dict[str, dict[str, float]]  # By variable, then role.
    models: int  # The number that were fitted.
    exhaustive: bool
    share: float  # Of their weight, what the rivals hold.

    @classmethod
    def checked(
        cls,
        roles: dict[str, str],
        role_weights: dict[str, dict[str, float]],
        models: int,
        exhaustive: bool,
        share: float,
    ) -> "Search":
        """From a file."""
        known = {name: choose("role", role, ROLES) for name, role in roles.items()}
        weights = {name: {role: float(weight) for role, weight in role_weights[name].items()} for name in known}
        return cls(known, weights, int(models), bool(exhaustive), float(share))

    def role_series(self) -> pd.Series:
        return pd.Series(self.roles, name="role").rename_axis("variable")

    def weight_table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.role_weights, orient="index").rename_axis("variable")

    def heading(self, criterion: str) -> list[str]:
        among = f"all {self.models:,} models" if self.exhaustive else f"{counted(self.models, 'model')} in a search"
        lines = [f"Chosen by {criterion.upper()} among {among}; the intervals do not allow for that choice"]
        lines.append("Roles: " + ", ".join(f"{name} {role}" for name, role in self.roles.items()))
        if not any("time" in weights for weights in self.role_weights.values()):
            lines.append("The roles time, tied and both were left out: this baseline cannot tell them from level")
        return lines


@dataclass(frozen=True)
class Choice:
    criterion: str
    rivals: list[Fitted]  # The chosen model first.
    names: list[str]
    search: Search | None = None

    def members(self) -> list[Fitted]:
        """Each answers for every rival's variables, so that all take the same rows, groups and contrasts."""
        every = tuple(dict.fromkeys(name for one in self.rivals for name in one.estimate.hazard_variables))
        members = [replace(one, estimate=replace(one.estimate, considered=every)) for one in self.rivals]
        for member in members:
            member.excuse_misfit()  # The chosen model's check speaks for them.
        return members

    def weights(self, models: Sequence["Model"]) -> Array:
        """A fit that has not converged gets none, unless the chosen one has not."""
        scores = np.array(
            [getattr(m, self.criterion) if m.converged >= models[0].converged else np.inf for m in models]
        )
        weights = np.exp(-0.5 * (scores - scores.min()))
        return np.asarray(weights / weights.sum())

    def table(self, models: Sequence["Model"]) -> pd.DataFrame:
        rows = []
        for name, model, fitted, weight in zip(self.names, models, self.rivals, self.weights(models), strict=True):
            asked = fitted.estimate.specification
            row = {"model": name, "parameters": model.edf, "loglik": model.loglik}
            row |= {"aic": model.aic, "bic": model.bic, "weight": weight}
            row |= {key: getattr(asked, key) for key in ("structure", "formula", "time_formula", "tied_formula")}
            rows.append(row | {"converged": model.converged, "at_boundary": model.at_boundary})
        return pd.DataFrame(rows)


def _coefficients(estimate: Estimate, z: float) -> dict[tuple[str, str], tuple[float, ...]]:
    """Those that mean the same in every rival, with their errors and limits, under each part that they act in."""
    (values, covariance), excess = estimate.natural(), estimate.specified_hazard.excess
    errors, of_shapes = np.sqrt(covariance.diagonal()), {k for group in excess.groups.values() for k in group}
    return {
        (part, parameter.term): (values[k], errors[k], values[k] - z * errors[k], values[k] + z * errors[k])
        for k, parameter in enumerate(excess.parameters)
        for part in excess.acts_in(parameter)
        if part not in ("baseline", "random") and k not in of_shapes
    }


class Averaged(Pooled):
    """The rivals of a chosen model, averaged by their weights, with intervals that allow for the choice.

    It has every measure of a `Model`, `predict`, and `summary`.
    """

    def __init__(self, choice: Choice, models: Sequence["Model"]) -> None:
        weights = choice.weights(models)
        kept = [k for k, weight in enumerate(weights) if weight > 1e-9]
        super().__init__([models[k] for k in kept], partial(by_weights, list(weights[kept])))
        self._rivals, self._choice = [choice.rivals[k] for k in kept], choice

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The covariates' coefficients. A tied one counts in both parts, and one that a rival lacks counts as 0."""
        each = [_coefficients(rival.estimate, normal_quantile(level)) for rival in self._rivals]
        keys = sorted(dict.fromkeys(key for own in each for key in own), key=lambda key: key[0] != "time")
        index = pd.MultiIndex.from_tuples(keys, names=["part", "term"])
        columns = ["estimate", "std_error", "lower", "upper"]
        frames = [pd.DataFrame([own.get(key, (0.0,) * 4) for key in keys], index, columns, float) for own in each]
        return self._rule([on_scale(frame, "linear", level) for frame in frames])

    def __repr__(self) -> str:
        search, criterion = self._choice.search, self._choice.criterion.upper()
        share = "" if search is None else f". They hold {search.share:.1%} of the weight of all that were fitted"
        return f"The average of {counted(len(self._rivals), 'model')}, weighted by {criterion}{share}"
