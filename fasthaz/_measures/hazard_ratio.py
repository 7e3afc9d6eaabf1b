"""The excess hazard ratio between two settings of a covariate, as a geometric mean over patients."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.prediction import ROWS_AT_ONCE, Point, standardised
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.patterns import shared_rows


def hazard_ratio(estimate: Estimate, patients: Patients, times: Array, settings: list[Mapping[str, Any]]) -> Array:
    """The ratio under the first setting to that under the second, with its gradient in θ below it."""
    values = [estimate.values(patients.frame.assign(**setting)) for setting in settings]
    codes, examples = shared_rows([*values[0], *values[1]], len(patients))
    shares = np.bincount(codes, patients.frequency) / patients.frequency.sum()
    coefficients, jacobian, _ = estimate.spec.linearise(estimate.theta)
    logs, gradients = np.zeros(len(times)), np.zeros((len(coefficients), len(times)))
    with np.errstate(all="ignore"):
        for first in range(0, len(examples), ROWS_AT_ONCE):
            rows, weights = examples[first : first + ROWS_AT_ONCE], shares[first : first + ROWS_AT_ONCE]
            xs = [standardised(estimate, [column[rows] for column in columns], len(rows)) for columns in values]
            for k, time in enumerate(times):
                top, bottom = (Point(estimate.spec, coefficients, x, np.log([time])) for x in xs)
                scaled = top.k * top.terms[standard.HAZARD] / (bottom.k * bottom.terms[standard.HAZARD])
                shift = top.c + top.terms[standard.SHIFT] - bottom.c - bottom.terms[standard.SHIFT]
                logs[k] += np.sum(weights * (np.log(scaled) + shift))
                gradients[:, k] += np.einsum(
                    "sn,n->s", top.log_hazard_gradient() - bottom.log_hazard_gradient(), weights
                )
    if np.isnan(logs).any():
        warn(
            f"At {times[np.isnan(logs)].tolist()} years one of the two excess hazards is negative, "
            f"so there is no ratio."
        )
    return np.asarray(np.exp(logs) * np.vstack([np.ones(len(times)), jacobian.T @ gradients]))
