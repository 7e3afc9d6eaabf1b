"""Estimate the cumulative incidence of each recorded cause of death, by the method of Aalen and Johansen (1978)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.groups import By
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.batches import Batch
from fasthaz._measures.estimators.causes import CAUSE, read_causes
from fasthaz._measures.estimators.grouping import Columns, Grouping, Stratum
from fasthaz._measures.estimators.requests import Request, require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import RiskTable
from fasthaz._measures.estimators.sparse_data import estimable_times
from fasthaz._measures.estimators.step_functions import columns_at, estimate_by_stratum, stacked_by_cause
from fasthaz._parts import Array, Mask, Parts, Positions


def _dies_of(batch: Batch, cause: int) -> Mask:
    return np.asarray((batch.patients.event > 0) & (batch.patients.frame[CAUSE].to_numpy() == cause))


@dataclass(frozen=True)
class _Incidence:
    """The cumulative incidence F of one cause. At each time it rises by S·d_k/n, where S is survival just before."""

    risk: RiskTable
    cause: int
    survival_before: Array
    hazard: Array  # d_k/n.
    curve: Array

    @classmethod
    def of(cls, risk: RiskTable, survival_before: Array, cause: int) -> _Incidence:
        deaths = risk.total(lambda batch: batch.sum_at_exit(_dies_of(batch, cause) * batch.patients.frequency))
        hazard = risk.per_patient(deaths)
        return cls(risk, cause, survival_before, hazard, np.cumsum(survival_before * hazard))

    def variances(self, places: Positions, greenwood: Array) -> Array:
        """Return the delta method's variance, in which the deaths at each time are multinomial.

        It is the sum, over the times u up to t, of

            (F(t) − F(u))²·d/(n·(n − d)) − 2·(F(t) − F(u))·S·d_k/n² + S²·d_k·(n − d_k)/n³

        That is a quadratic in F(t), whose coefficients are running sums.
        """
        curve = self.curve
        covariance = self.risk.per_patient(self.survival_before * self.hazard)
        own = covariance * self.survival_before * (1 - self.hazard)
        squared = np.cumsum(greenwood)[places]
        linear = np.cumsum(greenwood * curve + covariance)[places]
        constant = np.cumsum((greenwood * curve + 2 * covariance) * curve + own)[places]
        return np.asarray(np.maximum(squared * curve[places] ** 2 - 2 * linear * curve[places] + constant, 0.0))

    def influences(self, batch: Batch, ends: Positions) -> Iterator[Array]:
        """Yield each patient's influence on F, which they move through the cause's hazard and through survival."""
        risk = self.risk
        greenwood = risk.greenwood_terms()
        share = risk.per_patient(self.survival_before)
        own_death = _dies_of(batch, self.cause) * share[batch.exits]
        any_death = batch.patients.event * risk.per_survivor()[batch.exits]
        for end in ends:
            still_to_come = self.curve[end] - self.curve
            terms = greenwood * still_to_come - share * self.hazard
            while_at_risk = next(influence.sum_while_at_risk(batch, np.array([end]), terms))
            yield while_at_risk + (own_death - any_death * still_to_come[batch.exits]) * (batch.exits <= end)


def cumulative_incidence(
    cohort: Cohort,
    times: ArrayLike,
    *,
    cause: str,
    by: By = None,
    standard: Standard = None,
    age: str | None = None,
    given: float | None = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the probability of dying of each recorded cause, by the Aalen-Johansen estimator.

    The causes compete, so their probabilities and Kaplan-Meier add up to 1. Make the cohort with every kind of death
    in `dead=`. It needs no life table.

    Parameters
    ----------
    cohort, times, by, standard, age, given, sampling_weights, level
        As in `pohar_perme`.
    cause : str
        The column of causes of death. It may be the cohort's own column of status, or an indicator such as 1 for a
        death from cancer. Deaths in which it is blank have the cause "unknown", and a warning counts them. A cause on
        a patient who is alive is refused.

    Returns
    -------
    DataFrame
        The grouping columns, then `cause`, `time`, `estimate`, `std_error`, `lower`, `upper` and the number
        `at_risk`. The limits are formed on the scale log(−log(1 − estimate)).

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "status": ["cancer", "alive", "other", "alive"]})
    >>> cohort = fh.Cohort(patients, time="time", event="status", dead=["cancer", "other"])
    >>> fh.cumulative_incidence(cohort, [3], cause="status")[["cause", "time", "estimate"]]
        cause  time  estimate
    0  cancer   3.0     0.250
    1   other   3.0     0.375
    """
    request = Request.of(times, given, level)
    causes = read_causes(cohort, cause, "Cumulative incidence")
    grouping = Grouping.of(Parts(causes.patients), by, sampling_weights, standard, age, keep=[CAUSE])
    curve_count = grouping.stratum_count * len(causes.labels)
    require_few_rows(len(request.times), curve_count)
    if sampling_weights is not None:
        require_few_passes(len(request.times), curve_count, len(cohort))

    def aalen_johansen(risk: RiskTable, stratum: Stratum) -> Columns:
        places = risk.places(request.times)
        survival = risk.kaplan_meier()
        survival_before = np.append(1.0, survival[:-1])
        greenwood = risk.greenwood_terms()
        is_estimable = estimable_times(risk, request, stratum, survival)
        curves = []
        for k in range(len(causes.labels)):
            incidence = _Incidence.of(risk, survival_before, k)
            if sampling_weights is None:
                variances = incidence.variances(places, greenwood)
            else:
                variances = influence.variances(risk, request.times, incidence.influences)
            estimates = np.minimum(incidence.curve[places], 1.0)  # Round-off may carry a sum past 1.
            curves.append(columns_at(risk, request.times, is_estimable, estimates, np.sqrt(variances)))
        return stacked_by_cause(causes.labels, curves)

    return estimate_by_stratum(grouping, request, aalen_johansen, "Cumulative incidence", "failure")
