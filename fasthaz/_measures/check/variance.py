"""How the cells' residuals vary if the model is true, and the test that follows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.check.sums import Residuals, Tallies
from fasthaz._parts import Array, Integers, Parts

_DAMPING = 2.0  # Deaths added to each cell's variance, so that a small cell counts for little.
_LEAST_FREEDOM = 0.2  # Below this, the fit has left nothing to test.


def usual_share(tallies: Tallies) -> float:
    return float(tallies.squares[0].sum() / max(abs(tallies.observed[0].sum()), 1e-300))


def information(tallies: Tallies) -> Array:
    """∫ w·h_E in each cell, as the expected deaths times the mean w. Σ w² alone is too small just when deaths are."""
    usual = usual_share(tallies)
    return np.abs(tallies.expected) * (tallies.squares + usual**2) / (np.abs(tallies.observed) + max(usual, 1e-300))


def _root(matrix: Array) -> Array:
    """L, with L·L' the matrix. It is formed from correlations, as variances may differ by twenty powers of ten."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


def _response(estimate: Estimate, products: Array) -> tuple[Array, Array]:
    """L, where the estimate moves by L·L' times the score; and the information along each of its columns.

    That is 1 for a free parameter, and less for a penalised one. The fit cannot take up more than all of a residual.
    """
    if estimate.bread is not None:
        root = _root(estimate.bread)
    elif estimate.standard_errors == "model":
        root = _root(estimate.covariance)
    else:  # A saved model keeps only its sandwich.
        root = _root(np.asarray(np.linalg.pinv(products + np.diag(estimate.precision), hermitian=True), float))
    shares, axes = np.linalg.eigh(root.T @ products @ root)
    return root @ axes / np.sqrt(np.maximum(shares, 1.0)), np.clip(shares, 0.0, 1.0)


@dataclass(frozen=True)
class Variance:
    """Of the residuals, in the order of the flattened cells."""

    raw: Array  # Each cell's, were the parameters known.
    matrix: Array  # With the estimate's own part taken out; or for other patients, added.
    freedom: float = np.inf  # With which it was estimated: about the number of clusters.

    @classmethod
    def of_deaths(cls, estimate: Estimate, tallies: Tallies, products: Array, share: float, own: bool) -> "Variance":
        """`products` are those of the whole cohort, of which `tallies` cover this `share`."""
        raw = information(tallies).ravel()
        size, seen = len(raw), products.diagonal()[: len(raw)]
        scale = np.sqrt(raw / np.where(seen > 0, seen, np.inf))
        matrix = products[:size, :size] * scale * scale[:, None]
        matrix[np.diag_indices(size)] = raw
        slopes = products[:size, size:] * scale[:, None] * np.sqrt(share)
        if not own:
            return cls(raw, matrix + slopes @ estimate.covariance @ slopes.T)
        taken = slopes @ _response(estimate, products[size:, size:])[0]
        return cls(raw, matrix - taken @ taken.T)

    @classmethod
    def of_units(
        cls, residuals: Residuals, parts: Parts[Patients], products: Array, cluster: str | None, own: bool
    ) -> "Variance":
        """A sandwich, for clusters and for sampling weights."""
        estimate, freedom = residuals.estimate, np.inf
        hazard, size = estimate.hazard, residuals.cells.size
        scores = hazard.excess.likelihood(parts.derive(residuals.designed), hazard).scores(hazard, estimate.theta)
        if cluster is None:
            meat = scores.total(residuals.patient_products)
        else:
            sums = pd.concat(scores.gather(residuals.cluster_sums, cluster)).groupby(level=0).sum().to_numpy()
            shares = sums[:, -1] / sums[:, -1].sum()
            # Centred, or a misfit that all clusters share would pass for variation among them.
            centred = (sums - np.outer(shares, sums.sum(axis=0)))[:, :-1]
            meat, freedom = centred.T @ centred / (1 - shares @ shares), 1 / (shares @ shares) - 1
        slopes, raw = products[:size, size:], meat.diagonal()[:size]
        if not own:
            return cls(raw, meat[:size, :size] + slopes @ estimate.covariance @ slopes.T, freedom)
        root, kept = _response(estimate, products[size:, size:])
        taken = slopes @ root
        left = np.hstack([np.eye(size), -taken @ root.T])
        return cls(raw, left @ meat @ left.T + (taken * (1 - kept)) @ taken.T, freedom)


def contrasts(tallies: Tallies, variables: Integers) -> Array:
    """The matrix that standardises the residuals: of everyone in each band, and of each group less its share of that.

    `variables` numbers each group's variable, from 0 for everyone.
    """
    variance = information(tallies)
    groups, bands = variance.shape
    matrix = np.eye(groups * bands).reshape(groups, bands, groups * bands)
    for variable in range(1, int(variables.max()) + 1):
        own = variables == variable
        shares = variance[own] / np.maximum(variance[own].sum(axis=0), 1e-300)
        matrix[own] -= shares[:, :, None] * matrix[own].sum(axis=0)
    scale = np.sqrt(variance + _DAMPING * usual_share(tallies) ** 2 + 1e-300)
    return np.asarray(matrix / scale[:, :, None] * (variance > 0)[:, :, None])


def test(standardising: Array, residuals: Array, variance: Variance) -> tuple[float, float, float]:
    """The sum of squares, scaled to the χ² of the same mean and variance; its degrees of freedom; and the p-value."""
    standardising = standardising.reshape(-1, residuals.size)
    covariance, freedom = standardising @ variance.matrix @ standardising.T, variance.freedom
    mean, squares = float(np.trace(covariance)), float(np.sum(covariance**2))
    if not (_LEAST_FREEDOM < mean < np.inf and freedom > 1.5):
        return np.nan, np.nan, np.nan
    if freedom < np.inf:  # Squares of estimates are too large.
        squares = (squares - mean**2 / freedom) * freedom**2 / ((freedom + 2) * (freedom - 1))
    df = mean**2 / max(squares, mean**2 / len(covariance))
    ratio = float(np.sum((standardising @ residuals.ravel()) ** 2)) / mean
    tail = special.chdtrc(df, df * ratio) if freedom == np.inf else special.fdtrc(df, df * freedom, ratio)
    return df * ratio, df, float(tail)
