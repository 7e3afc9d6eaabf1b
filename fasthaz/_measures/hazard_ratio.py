"""The excess hazard ratio between two settings of a covariate, as a geometric mean over patients."""

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.population import Setting
from fasthaz._measures.prediction import warn_beyond_data
from fasthaz._parts import Array, batches
from fasthaz_kernels.patterns import shared_rows


def hazard_ratio(patients: Patients, estimate: Estimate, times: Array, settings: list[Setting]) -> Array:
    """The ratio under the first setting to that under the second, with its gradient in θ below it."""
    values = [estimate.values(patients.frame.assign(**setting)) for setting in settings]
    codes, examples = shared_rows([*values[0], *values[1]], len(patients))
    shares = np.bincount(codes, patients.frequency) / patients.frequency.sum()
    logs, gradients = np.zeros(len(times)), np.zeros((estimate.excess.size, len(times)))
    with np.errstate(all="ignore"):
        for rows, weights in zip(batches(examples), batches(shares), strict=True):
            xs = [estimate.hazard.columns.x(columns, rows) for columns in values]
            warn_beyond_data(estimate, np.hstack(xs)[1:].min(axis=1), np.hstack(xs)[1:].max(axis=1))
            for k, time in enumerate(times):
                top, bottom = (estimate.excess.hazard(estimate.excess_theta, x, np.log([time])) for x in xs)
                logs[k] += np.sum(weights * (top.value - bottom.value + np.log(top.sign * bottom.sign)))
                gradients[:, k] += np.einsum("pn,n->p", top.gradient() - bottom.gradient(), weights)
    if (at := times[np.isnan(logs)]).size:
        warn(f"At {at.tolist()} years one of the two excess hazards is negative, so there is no ratio.")
    return np.asarray(np.exp(logs) * np.vstack([np.ones(len(times)), estimate.padded(gradients)]))
