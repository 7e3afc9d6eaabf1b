"""The table of a model's parameters, with Wald or profile-likelihood intervals."""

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
from fasthaz._hazards import operations
from fasthaz._hazards.clusters.likelihood import full_likelihood
from fasthaz._measures.intervals import normal_quantile
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts

Profile = bool | str | tuple[str, str] | Sequence[str | tuple[str, str]] | None
# Profile-likelihood intervals, by the parameter's position and the confidence level. A positive one's is in logarithms.
ProfileIntervals = dict[tuple[int, float], tuple[float, float]]
_PROFILED_BY_DEFAULT = ("correction", "random")


def _index(keys: Sequence[tuple[str, str]]) -> pd.MultiIndex:
    """Index a table by (part, term).

    With its levels in order of appearance pandas takes the index as sorted, so that a lookup raises no warning.
    """
    part_codes, parts = pd.factorize(np.array([part for part, _ in keys], object))
    term_codes, terms = pd.factorize(np.array([term for _, term in keys], object))
    codes = [part_codes.tolist(), term_codes.tolist()]
    return pd.MultiIndex([list(parts), list(terms)], codes, names=["part", "term"], verify_integrity=False)


class ParameterTable:
    """This makes a fit's table of parameters, and remembers the profile intervals that it has found."""

    def __init__(self, estimate: Estimate, parts: Parts[Patients] | None, profiled: ProfileIntervals) -> None:
        self.estimate = estimate
        self.parts = parts
        self.profiled = profiled
        self.parameters = estimate.specified_hazard.parameters
        self.is_positive = np.array([parameter.logged for parameter in self.parameters])

    @cached_property
    def index(self) -> pd.MultiIndex:
        return _index([parameter[:2] for parameter in self.parameters])

    def on_natural_scale(self, values: Array) -> Array:
        """Undo the logarithms of the positive parameters."""
        with np.errstate(over="ignore"):
            return np.where(self.is_positive, np.exp(values), values)

    def _positions(self, chosen: Profile) -> list[int]:
        """Find the parameters that are named by part, by term, or by (part, term)."""
        names = [chosen] if isinstance(chosen, tuple) and chosen in self.index else as_list(chosen)
        positions = []
        for name in names:
            matches = [k for k, one in enumerate(self.parameters) if name in (one.part, one.term, one[:2])]
            if not matches:
                choices = suggestion(name, [parameter.term for parameter in self.parameters])
                raise DataError(f"profile= names {name!r}, which is no parameter. {choices}")
            positions += matches
        return positions

    def _can_profile(self, positions: list[int], level: float) -> bool:
        return self.parts is not None or all((k, level) in self.profiled for k in positions)

    def _to_profile(self, profile: Profile, level: float) -> list[int]:
        """Find the positions of the parameters that get profile-likelihood intervals."""
        is_sandwich = self.estimate.standard_errors != "model"
        if profile is False or (profile is None and is_sandwich):
            return []
        if profile is None:
            usual = [k for k, one in enumerate(self.parameters) if one.logged and one.part in _PROFILED_BY_DEFAULT]
            if self._can_profile(usual, level):
                return usual
            message = "A saved model keeps its profile limits at 95% only, so all limits here are Wald's."
            warn(Note("wald_in_saved_model", message))
            return []
        positions = list(range(len(self.parameters))) if profile is True else self._positions(profile)
        if positions and is_sandwich:
            raise DataError(
                "Profile limits take patients as independent and unweighted, unlike this fit. Leave out profile=."
            )
        if not self._can_profile(positions, level):
            raise DataError(
                "Profile limits need the patients, and a saved model holds none. Fit it to the cohort again."
            )
        return positions

    def _profile_intervals(self, positions: list[int], level: float) -> dict[int, tuple[float, float]]:
        if self.estimate.in_limit:  # The baseline's parameters are then infinite or 0.
            positions = [k for k in positions if self.parameters[k].part != "baseline"]
        unknown = [k for k in positions if (k, level) not in self.profiled]
        if unknown and self.parts is not None:
            hazard = self.estimate.hazard
            likelihood = full_likelihood(hazard, self.parts.derive(with_columns, self.estimate.design))
            for k in unknown:
                position = hazard.parameters.index(self.parameters[k])
                self.profiled[k, level] = profile_limits(likelihood, self.estimate, position, normal_quantile(level))
        return {k: self.profiled[k, level] for k in positions}

    def summary(self, level: float, profile: Profile) -> pd.DataFrame:
        """Tabulate the estimates with their standard errors, intervals and Wald tests."""
        values, covariance = self.estimate.natural()
        errors = np.sqrt(covariance.diagonal())
        z = normal_quantile(level)
        lower = values - z * errors
        upper = values + z * errors
        for k, interval in self._profile_intervals(self._to_profile(profile, level), level).items():
            lower[k], upper[k] = interval

        p_values = np.where(self.is_positive, np.nan, 2 * ndtr(-np.abs(values / errors)))
        clusters = self.estimate.clusters
        if clusters is not None:  # sd = 0 is a boundary, so the likelihood-ratio test is half a chi-square.
            p_values[-1] = ndtr(-np.sqrt(clusters.statistic)) if clusters.statistic else 1.0
        estimates = self.on_natural_scale(values)
        columns = {
            "estimate": estimates,
            "std_error": np.where(self.is_positive, estimates * errors, errors),
            "lower": self.on_natural_scale(lower),
            "upper": self.on_natural_scale(upper),
            "p_value": p_values,
        }
        return self._with_one_row_for_each_smooth(pd.DataFrame(columns, self.index))

    def _with_one_row_for_each_smooth(self, table: pd.DataFrame) -> pd.DataFrame:
        """Replace each smooth term's coefficients by one row, which holds only its effective degrees of freedom."""
        groups = operations.groups(self.estimate.specified_hazard.excess)
        if not groups:
            return table
        group_of = {k: name for name, members in groups.items() for k in members}
        keys = [group_of.get(k, parameter[:2]) for k, parameter in enumerate(self.parameters)]
        table.iloc[list(group_of)] = np.nan
        shrinkage = self.estimate.shrinkage
        rows = table.assign(edf=1.0 if shrinkage is None else shrinkage.edfs).set_axis(_index(keys))
        rows = rows.groupby(level=[0, 1], sort=False).sum(min_count=1)
        return rows.set_axis(_index(list(rows.index)))


def share_of_frailty_above_one(estimate: Estimate) -> float | None:
    """Return the share of a Gamma frailty's distribution that is above 1, or None if the model has no frailty."""
    if estimate.specification.correction != "frailty":
        return None
    keys = [parameter[:2] for parameter in estimate.specified_hazard.parameters]
    logs = dict(zip(keys, estimate.natural()[0], strict=True))
    mean, scale = np.exp([logs["correction", "mu"], logs["correction", "b"]])
    return float(gammaincc(mean / scale, 1 / scale)) if scale > 1e-12 else float(mean > 1)
