"""The table of a model's parameters, with Wald or profile-likelihood limits."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaincc, ndtr

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.columns import as_list
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.model_frame import with_columns
from fasthaz._fitting.profile import profile_limits
from fasthaz._measures.intervals import normal_quantile
from fasthaz._parts import Array, Parts

Profile = bool | str | tuple[str, str] | Sequence[str | tuple[str, str]] | None
Limits = dict[tuple[int, float], tuple[float, float]]  # By position and level, in logarithms where logged.
_PROFILED = ("correction", "random")


def _index(keys: Sequence[tuple[str, str]]) -> pd.MultiIndex:
    # Levels in order of appearance keep the parts sorted in pandas' eyes, so that lookups raise no warning.
    codes, levels = zip(*(pd.factorize(np.array([key[k] for key in keys], object)) for k in (0, 1)), strict=True)
    return pd.MultiIndex(levels, codes, names=["part", "term"], verify_integrity=False)


class ParameterTable:
    def __init__(self, estimate: Estimate, parts: Parts[Patients] | None, profiled: Limits) -> None:
        self.estimate, self.parts, self.parameters = estimate, parts, estimate.specified_hazard.parameters
        self.logged = np.array([parameter.logged for parameter in self.parameters])
        self.profiled = profiled

    @cached_property
    def index(self) -> pd.MultiIndex:
        return _index([parameter[:2] for parameter in self.parameters])

    def unlogged(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(values), values)

    def positions(self, chosen: Profile) -> list[int]:
        """Of the parameters named by part, by term, or by (part, term)."""
        found: list[int] = []
        for name in [chosen] if isinstance(chosen, tuple) and chosen in self.index else as_list(chosen):
            matches = [k for k, p in enumerate(self.parameters) if name in (p.part, p.term, p[:2])]
            if not matches:
                choices = suggestion(name, [p.term for p in self.parameters])
                raise DataError(f"profile= names {name!r}, which is no parameter. {choices}")
            found += matches
        return found

    def _to_profile(self, profile: Profile, level: float) -> list[int]:
        sandwich = self.estimate.standard_errors != "model"
        if profile is None:
            usual = [k for k, p in enumerate(self.parameters) if p.part in _PROFILED and p.logged and not sandwich]
            if self.parts is None and any((k, level) not in self.profiled for k in usual):
                warn("A saved model keeps its profile limits at 95% only, so all limits here are Wald's.")
                return []
            return usual
        wanted = list(range(len(self.parameters) * profile)) if isinstance(profile, bool) else self.positions(profile)
        if wanted and sandwich:
            raise DataError(
                "Profile limits take patients as independent and unweighted, unlike this fit. Leave out profile=."
            )
        if self.parts is None and any((k, level) not in self.profiled for k in wanted):
            raise DataError(
                "Profile limits need the patients, and a saved model holds none. Fit it to the cohort again."
            )
        return wanted

    def summary(self, level: float, profile: Profile) -> pd.DataFrame:
        values, covariance = self.estimate.natural()
        error, z, estimate = np.sqrt(covariance.diagonal()), normal_quantile(level), self.unlogged(values)
        lower, upper = values - z * error, values + z * error
        hazard, likelihood = self.estimate.hazard, None
        for k in self._to_profile(profile, level):
            if self.estimate.in_limit and self.parameters[k].part == "baseline":
                continue
            if (k, level) not in self.profiled and self.parts is not None:
                if likelihood is None:
                    likelihood = hazard.likelihood(self.parts.derive(with_columns, self.estimate.design))
                self.profiled[k, level] = profile_limits(
                    likelihood, self.estimate, hazard.parameters.index(self.parameters[k]), z
                )
            lower[k], upper[k] = self.profiled[k, level]
        table = {
            "estimate": estimate,
            "std_error": np.where(self.logged, estimate * error, error),
            "lower": self.unlogged(lower),
            "upper": self.unlogged(upper),
            "p_value": np.where(self.logged, np.nan, 2 * ndtr(-np.abs(values / error))),
        }
        if (clusters := self.estimate.clusters) is not None:  # sd = 0 is a boundary: half a chi-square.
            table["p_value"][-1] = ndtr(-np.sqrt(clusters.statistic)) if clusters.statistic else 1.0
        return self._grouped(pd.DataFrame(table, self.index))

    def _grouped(self, table: pd.DataFrame) -> pd.DataFrame:
        """With one row for each group of parameters, which holds only its effective degrees of freedom."""
        groups, shrinkage = self.estimate.specified_hazard.excess.groups, self.estimate.shrinkage
        if not groups:
            return table
        names = {k: name for name, members in groups.items() for k in members}
        keys = [names.get(k, parameter[:2]) for k, parameter in enumerate(self.parameters)]
        table.iloc[list(names)] = np.nan
        rows = table.assign(edf=1.0 if shrinkage is None else shrinkage.edfs).set_axis(_index(keys))
        rows = rows.groupby(level=[0, 1], sort=False).sum(min_count=1)
        return rows.set_axis(_index(list(rows.index)))


def share_above_one(mean: float, scale: float) -> float:
    """Of a Gamma frailty."""
    return float(gammaincc(mean / scale, 1 / scale)) if scale > 1e-12 else float(mean > 1)
