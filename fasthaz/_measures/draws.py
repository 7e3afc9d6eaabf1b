"""Keep simulated parameters where the likelihood is, and say when the draws cannot be trusted."""

import numpy as np

from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.general_coordinates import MEDIAN, STEEPNESS, GeneralHazard
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard

PROBE = 1e-4  # In standard errors.


def _to_the_median(hazard: GeneralHazard, log_cumulative: Array, thetas: Array) -> tuple[Array, Array]:
    """For each row, the rise in y and in ψ from where log Λ has this value to the median."""
    shapes = hazard.log_alphas(thetas[:1] if hazard.shape is None else thetas)
    y = np.array([standard.invert(hazard.terms, log_cumulative, s) for s in shapes])
    terms = np.hstack(
        [standard.evaluate(hazard.terms, one, s, standard.HAZARD) for one, s in zip(y, shapes, strict=True)]
    )
    median = standard.at_median(hazard.terms, shapes)
    return median[:, 0] - y[:, 0], median[:, 3] - terms[standard.SHIFT] - np.log(terms[standard.HAZARD])


def along_the_ridge(estimate: Estimate, thetas: Array) -> Array:
    """Normal draws of θ, bent so that they are normal in the time and steepness at a quantile within follow-up.

    The working coordinates use the median. Where survival is high that lies far past the data, and the ridge curves.
    """
    hazard, theta = estimate.spec.hazard, estimate.theta
    if not isinstance(hazard, GeneralHazard) or not hazard.baseline.has_kappa or not estimate.last_time:
        return thetas
    anchor = np.log(estimate.first_entry + 0.3 * (estimate.last_time - estimate.first_entry))
    if theta[MEDIAN] <= anchor:
        return thetas
    coefficients, s = hazard.linearise(theta[: hazard.size])[0], hazard.log_alphas(theta[None])[0]
    at = standard.evaluate(hazard.terms, np.array([coefficients[0] + coefficients[1] * anchor]), s)
    level = at[standard.SHIFT] + np.log(at[standard.CUMULATIVE])

    def shift(rows: Array, sign: int) -> Array:
        """To the quantile's coordinates (−1), or back (1)."""
        median_psi = standard.at_median(hazard.terms, hazard.log_alphas(rows))[:, 3]
        (y, psi), result = _to_the_median(hazard, level, rows), rows.copy()
        result[:, STEEPNESS] += sign * psi
        result[:, MEDIAN] += sign * y * np.exp(median_psi - (result if sign > 0 else rows)[:, STEEPNESS])
        return result

    with np.errstate(all="ignore"):
        steps = 1e-5 * np.eye(len(theta))
        jacobian = (shift(theta + steps, -1) - shift(theta - steps, -1)) / 2e-5
        return shift(shift(theta[None], -1) + (thetas - theta) @ jacobian, 1)


def usable_draws(value: Array, probes: Array, draws: Array) -> Array:
    """`probes` are the values a small step along each axis, which give the delta method's error to compare with."""
    failed = np.isnan(draws[:, ~np.isnan(value)]).any(axis=1)
    remedy = "Use interval='delta', or a simpler model."
    if failed.any():
        warn(f"{failed.sum():,} of {len(draws):,} draws gave no result, and were left out. {remedy}")
    draws = draws[~failed] if (~failed).sum() > 1 else draws
    width, error = (
        np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0),
        np.linalg.norm(probes - value, axis=0) / PROBE,
    )
    if (width > 1e-4 + 3.92 * error * (1.4 + 3 / np.sqrt(len(draws)))).any():
        warn(
            f"The draws stray from the likelihood's ridge, so their interval is far wider than the data imply. {remedy}"
        )
    return draws
