"""Single patients as a population, so that any measure can be computed for each of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._hazards.family import Hazard
from fasthaz._measures.competing import Competing
from fasthaz._measures.covariate_paths import Paths, along_paths
from fasthaz._measures.population import Population
from fasthaz._measures.product_rule import Rule
from fasthaz._measures.settings import Setting, with_setting
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._parts import Array, Positions
from fasthaz._progress import progress_bar
from fasthaz_kernels.patterns import shared_rows

_END_OF_TIME = 1e100  # In years. Net survival is then the cure fraction.
_CURVES_TO_PROBE = 16
_PAIRS_AT_ONCE = 4096  # Of a patient and a time.


@dataclass(frozen=True, kw_only=True)
class Individuals(Population):
    """Some single patients. With `paths`, `covariates` has several rows for each of them."""

    numbers: Positions  # Their places among all the patients of the call.
    patients: Patients  # One row each, joined to the life table if the measure needs one.
    covariates: pd.DataFrame
    paths: Paths | None = None

    @cached_property
    def keys(self) -> Sequence[Key]:
        return [(number,) for number in self.numbers.tolist()]

    @property
    def breaks(self) -> Array:
        if self.paths is None:
            return super().breaks
        return np.union1d(super().breaks, self.paths.start[self.paths.start > 0])

    @cached_property
    def _x(self) -> Array:
        return self.estimate.x(with_setting(self.covariates, self.setting))

    @cached_property
    def _family(self) -> Hazard:
        return self.estimate.excess if self.paths is None else along_paths(self.estimate.excess, self.paths)

    def _log_hazard(self, time: float) -> tuple[Array, Array]:
        return self.uncertainty.logarithms(lambda theta: self._family.hazard(theta, self._x, np.log([time])))

    def _unlogged(self, logs: Array, signs: Array) -> Array:
        return self.uncertainty.apply(np.exp, np.exp, logs) * signs

    @cached_property
    def patterns(self) -> tuple[Positions, Positions]:
        """The number of each row's pattern of covariates, and one row with each pattern."""
        return shared_rows(list(self._x[1:]), self._x.shape[1])

    def _log_cumulative(self, x: Array, times: Array) -> tuple[Array, Array]:
        """Compute log H and its sign at times after 0, which have a row for each time and one column or many.

        The results have the axes (rows, times, patients). The columns of `x` are repeated, so that one call serves.
        """
        log_times = np.log(np.minimum(times, _END_OF_TIME))
        count = len(self.numbers) if self.paths is not None else x.shape[1]
        if len(times) > 1:
            log_times = np.broadcast_to(log_times, (len(times), count))
            x = np.tile(x, len(times))
        logs, signs = self.uncertainty.logarithms(lambda theta: self._family.cumulative(theta, x, log_times.ravel()))
        return logs.reshape(-1, len(times), count), signs.reshape(-1, len(times), count)

    def _over_times(self, times: Array, at_diagnosis: float, transform: Callable[[Array, Array], Array]) -> Array:
        """Compute a function of the log cumulative hazard and its sign, at times that may differ by patient."""
        times = np.atleast_2d(times).T
        x = self._x
        pattern_of = None
        if self.paths is None and times.shape[1] == 1:
            pattern_of, examples = self.patterns
            x = x[:, examples]
        count = len(self.numbers) if pattern_of is None else x.shape[1]
        result = self.uncertainty.constant(np.full((count, len(times)), at_diagnosis))
        later = np.flatnonzero(times.all(axis=1))
        step = max(_PAIRS_AT_ONCE // count, 1) if self.paths is None else 1
        with progress_bar("Computing each time", len(later)) as advance:
            for start in range(0, len(later), step):
                some = later[start : start + step]
                result[..., some] = transform(*self._log_cumulative(x, times[some])).transpose(0, 2, 1)
                advance(len(some))
        return result if pattern_of is None else result.take(pattern_of, axis=1)

    def _survival_from(self, logs: Array, signs: Array) -> Array:
        """Turn log H into S = exp(−H), whose gradient is −S·H·∇log H."""
        with np.errstate(all="ignore"):
            cumulative = signs * np.exp(logs[: len(signs)])
            survival = np.exp(-cumulative)
            if not self.uncertainty.has_gradient:
                return survival
            logs[1:] *= -survival * cumulative
        logs[1:, survival[0] == 0] = 0.0
        logs[0] = survival
        return logs

    def cumulative_hazard(self, times: Array) -> Array:
        """Compute the cumulative excess hazard."""
        return self._over_times(times, 0.0, self._unlogged)

    def survival(self, times: Array, then: Callable[[Array], Array] = np.asarray) -> Array:
        self.uncertainty.require_room(np.shape(times)[-1])
        return then(self._over_times(times, 1.0, self._survival_from))

    def hazard(self, times: Array) -> Array:
        return np.stack([self._unlogged(*self._log_hazard(time)) for time in times], axis=-1)

    def log_hazard_ratio(self, times: Array, first: Setting, second: Setting) -> Array:
        top = self.with_setting(first)
        bottom = self.with_setting(second)
        ratios = []
        for time in times:
            top_logs, top_signs = top._log_hazard(time)
            bottom_logs, bottom_signs = bottom._log_hazard(time)
            with np.errstate(invalid="ignore"):
                ratios.append(np.where(top_signs == bottom_signs, top_logs - bottom_logs, np.nan))
        return np.stack(ratios, axis=-1)

    def competing(self, purpose: str, horizon: float, measure: Callable[[Competing], Array]) -> Array:
        causes = self.other_causes
        patients = causes.joined(self.patients, purpose)
        if causes.stops_early:
            self.warn_where(causes.is_too_short(causes.overstatements(horizon, patients)), causes.short_table_warning)
        return measure(_IndividualRisks(self, patients))

    def take(self, chosen: Positions) -> "Individuals":
        """Keep some of these patients, whose positions rise."""
        rows = chosen
        paths = None
        if self.paths is not None:
            paths = self.paths.of_patients(chosen)
            rows = paths.rows
            paths = replace(paths, rows=np.arange(len(rows)))
        patients = self.patients.take(chosen)
        covariates = self.covariates.iloc[rows]
        return replace(self, numbers=self.numbers[chosen], patients=patients, covariates=covariates, paths=paths)


class _IndividualRisks(Competing):
    """Each patient's own terms."""

    def __init__(self, individuals: Individuals, patients: Patients) -> None:
        super().__init__(individuals.uncertainty, individuals.other_causes, patients, individuals.breaks)
        self._individuals = individuals
        self.size = len(patients)

    @cached_property
    def _probes(self) -> Individuals:
        """A few of the patients, from the best prognosis to the worst."""
        everyone = replace(self._individuals, uncertainty=self.uncertainty.estimate_only())
        if self.size <= _CURVES_TO_PROBE:
            return everyone
        by_prognosis = np.argsort(everyone.cumulative_hazard(np.array([self.estimate.last_time]))[0, :, 0])
        return everyone.take(np.unique(by_prognosis[np.linspace(0, self.size - 1, _CURVES_TO_PROBE).astype(int)]))

    def _typical_survival(self, times: Array) -> Array:
        return np.asarray(self._probes.survival(times)[0])

    def _terms(self, uncertainty: Uncertainty, theta: Array, rule: Rule) -> tuple[Array, Array]:
        weights = self._weights(theta, rule, slice(None), slice(None)).T
        with_disease = replace(self._individuals, uncertainty=uncertainty).survival(rule.nodes)
        with_disease *= weights
        return with_disease, uncertainty.constant(weights)
