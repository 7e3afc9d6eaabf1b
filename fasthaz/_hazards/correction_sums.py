"""A correction's own part of the log-likelihood, with analytic derivatives, for families whose kernel lacks it."""

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.correction import Correction
from fasthaz._parts import Array, Positions, batches


def mean_columns(designed: Designed, correction: Correction, rows: Positions) -> Array:
    """The constant, and the columns on which log μ depends."""
    centre, scale = correction.columns.centre, correction.columns.scale
    return np.array([np.ones(len(rows)), *((designed[1][j][rows] - centre[j]) / scale[j] for j in correction.chosen)])


def population_sums(designed: Designed, correction: Correction, coefficients: Array) -> tuple[float, Array, Array]:
    """−Σ(C − ΔH) with its score and Hessian by slot, where C = (μ/b)·log(1 + b·ΔH)."""
    patients, count, b = designed[0], 1 + len(correction.chosen), coefficients[-1] * correction.frailty
    value, score, hessian = 0.0, np.zeros(count + 1), np.zeros((count + 1, count + 1))
    ends = [
        (-1, patients.cumhaz_since_diagnosis),
        *[(1, patients.cumhaz_before)] * (patients.cumhaz_before is not None),
    ]
    frequency = patients.frequency
    for rows in batches(np.arange(len(patients))):
        x = mean_columns(designed, correction, rows)
        for sign, cumhaz in ends:
            assert cumhaz is not None
            own, weights = cumhaz[rows], sign * frequency[rows]
            mean, z = weights * np.exp(coefficients[:count] @ x), b * own
            ratio, slope, bend = _log_ratio(z) if correction.frailty else (1.0, 0.0, 0.0)
            whole, by_b = mean * own * ratio, mean * own**2 * slope
            value += whole.sum() - np.einsum("n,n->", weights, own)
            score += np.append(x @ whole, by_b.sum())
            hessian[:count, :count] += (x * whole) @ x.T
            hessian[count] += np.append(x @ by_b, np.sum(mean * own**3 * bend))
    hessian[:, count] = hessian[count]
    return value, score[: len(coefficients)], hessian[: len(coefficients), : len(coefficients)]


def _log_ratio(z: Array) -> tuple[Array, Array, Array]:
    """log(1 + z)/z and its first two derivatives."""
    small, ratio = z < 1e-3, np.where(z > 0, np.log1p(z) / z, 1.0)
    slope = np.where(small, z * (2 / 3 - z * (0.75 - 0.8 * z)) - 0.5, (1 / (1 + z) - ratio) / z)
    return ratio, slope, np.where(small, 2 / 3 - z * (1.5 - 2.4 * z), -(1 / (1 + z) ** 2 + 2 * slope) / z)
