"""The record of a choice among models: the candidates, their weights, and what `select` found."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from fasthaz._errors import choose
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.general.roles import ROLES
from fasthaz._measures.fitted import Fitted
from fasthaz._parts import Array

CRITERIA = ("bic", "aic")
_NEGLIGIBLE_WEIGHT = 1e-9


def information_criterion(estimate: Estimate, criterion: str) -> float:
    """Return the "aic", or the "bic" with the number of patients as the sample size."""
    penalty = 2 if criterion == "aic" else float(np.log(estimate.patients))
    return penalty * estimate.edf - 2 * estimate.loglik


@dataclass(frozen=True)
class Search:
    """This is what `select` found, in JSON's types."""

    roles: dict[str, str]
    role_weights: dict[str, dict[str, float]]  # By variable, then by role.
    models: int  # The number that were fitted.
    exhaustive: bool
    share: float  # The share of their total weight that the kept candidates hold.

    @classmethod
    def loaded(
        cls,
        roles: dict[str, str],
        role_weights: dict[str, dict[str, float]],
        models: int,
        exhaustive: bool,
        share: float,
    ) -> Self:
        """Build it from the values in a file, checking each."""
        known = {name: choose("role", role, ROLES) for name, role in roles.items()}
        weights = {name: {role: float(weight) for role, weight in role_weights[name].items()} for name in known}
        return cls(known, weights, int(models), bool(exhaustive), float(share))

    def role_series(self) -> pd.Series:
        return pd.Series(self.roles, name="role").rename_axis("variable")

    def weight_table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.role_weights, orient="index").rename_axis("variable")


@dataclass(frozen=True)
class Choice:
    """These are the candidates among which a model was chosen."""

    criterion: str
    candidates: list[Fitted]  # The chosen model is first.
    names: list[str]
    search: Search | None = None

    def weights(self) -> Array:
        """Return the Akaike or Schwarz weights. A fit that has not converged gets none, if the chosen one has."""
        estimates = [candidate.estimate for candidate in self.candidates]
        scores = np.array([information_criterion(estimate, self.criterion) for estimate in estimates])
        if estimates[0].converged:
            scores[[not estimate.converged for estimate in estimates]] = np.inf
        weights = np.exp(-0.5 * (scores - scores.min()))
        return np.asarray(weights / weights.sum())

    def to_average(self) -> list[tuple[Fitted, float]]:
        """Return the candidates that have any weight, each with its weight.

        Each is made to accept every candidate's variables, so that all take the same rows, groups and contrasts.
        """
        variables = tuple(dict.fromkeys(name for one in self.candidates for name in one.estimate.hazard_variables))
        members = []
        for candidate, weight in zip(self.candidates, self.weights(), strict=True):
            if weight > _NEGLIGIBLE_WEIGHT:
                member = replace(candidate, estimate=replace(candidate.estimate, considered=variables))
                member.excuse_misfit()  # The chosen model's check stands for them all.
                members.append((member, float(weight)))
        return members

    def is_open_on_correction(self) -> bool:
        """Say whether the candidates that have any weight differ in their correction of the life table."""
        weighted = zip(self.candidates, self.weights(), strict=True)
        kinds = {one.estimate.specification.correction for one, weight in weighted if weight > _NEGLIGIBLE_WEIGHT}
        return len(kinds) > 1

    def table(self) -> pd.DataFrame:
        """Describe the candidates, one to a row."""
        rows = []
        for name, candidate, weight in zip(self.names, self.candidates, self.weights(), strict=True):
            estimate = candidate.estimate
            rows.append(
                {
                    "model": name,
                    "parameters": estimate.edf,
                    "loglik": estimate.loglik,
                    "aic": information_criterion(estimate, "aic"),
                    "bic": information_criterion(estimate, "bic"),
                    "weight": weight,
                    "structure": estimate.specification.structure,
                    "formula": estimate.specification.formula,
                    "time_formula": estimate.specification.time_formula,
                    "tied_formula": estimate.specification.tied_formula,
                    "converged": estimate.converged,
                    "at_boundary": estimate.at_boundary,
                }
            )
        return pd.DataFrame(rows)
