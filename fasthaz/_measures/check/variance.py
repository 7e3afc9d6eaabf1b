"""The covariance of the cells' residuals under a true model, and the test that follows from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.likelihood import likelihood_of
from fasthaz._measures.check.sums import Residuals, Tallies
from fasthaz._parts import Array, Integers, Parts

_ADDED_DEATHS = 2.0  # To each cell's variance, so that a small cell counts for little.
_LEAST_DF = 0.2  # Below this, the fit has left nothing to test.
_TINY = 1e-300


def _typical_share(tallies: Tallies) -> float:
    """Return Σ w²/Σ w over all the deaths."""
    return float(tallies.squares[0].sum() / max(abs(tallies.observed[0].sum()), _TINY))


def cell_information(tallies: Tallies) -> Array:
    """Return ∫ w·h_E for each cell, as its expected deaths times the mean of w.

    The sum of w² estimates the same thing, but is too small just when deaths are too few.
    """
    typical = _typical_share(tallies)
    mean_share = (tallies.squares + typical**2) / (np.abs(tallies.observed) + max(typical, _TINY))
    return np.asarray(np.abs(tallies.expected) * mean_share)


def _square_root(matrix: Array) -> Array:
    """Return L such that L·L' is the matrix. It uses correlations, as variances may differ by twenty powers of ten."""
    sd = np.sqrt(np.maximum(matrix.diagonal(), _TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / sd / sd[:, None])
    return np.asarray(sd[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0)))


def _response_to_score(estimate: Estimate, information: Array) -> tuple[Array, Array]:
    """Return L, where the estimate moves by L·L' times the score, and the information along each column of L.

    That information is 1 for a free parameter, and less for a penalised one. It is capped at 1, because the fit
    cannot absorb more than the whole of a residual.
    """
    if estimate.bread is not None:
        root = _square_root(estimate.bread)
    elif estimate.standard_errors == "model":
        root = _square_root(estimate.covariance)
    else:  # A saved model keeps only its sandwich.
        inverse = np.linalg.pinv(information + np.diag(estimate.precision), hermitian=True)
        root = _square_root(np.asarray(inverse, float))
    eigenvalues, axes = np.linalg.eigh(root.T @ information @ root)
    return root @ axes / np.sqrt(np.maximum(eigenvalues, 1.0)), np.clip(eigenvalues, 0.0, 1.0)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the residuals, in the order of the flattened cells."""

    unadjusted: Array  # Each cell's variance if the parameters were known.
    matrix: Array  # With what the fit absorbs taken out; or for other patients, with the fit's uncertainty added.
    df: float = np.inf  # With which it was estimated: about the number of clusters.

    @classmethod
    def from_model(
        cls, estimate: Estimate, tallies: Tallies, information: Array, fraction: float, were_fitted: bool
    ) -> "Covariance":
        """Estimate it for independent patients. `information` is of the cohort, of which `tallies` hold `fraction`."""
        variances = cell_information(tallies).ravel()
        size = len(variances)
        in_sample = information.diagonal()[:size]
        rescaling = np.sqrt(variances / np.where(in_sample > 0, in_sample, np.inf))
        matrix = information[:size, :size] * rescaling * rescaling[:, None]
        matrix[np.diag_indices(size)] = variances
        slopes = information[:size, size:] * rescaling[:, None] * np.sqrt(fraction)
        if not were_fitted:
            return cls(variances, matrix + slopes @ estimate.covariance @ slopes.T)
        absorbed = slopes @ _response_to_score(estimate, information[size:, size:])[0]
        return cls(variances, matrix - absorbed @ absorbed.T)

    @classmethod
    def from_sandwich(
        cls, residuals: Residuals, parts: Parts[Patients], information: Array, cluster: str | None, were_fitted: bool
    ) -> "Covariance":
        """Estimate it from the variation among clusters, or among patients who have sampling weights."""
        estimate = residuals.estimate
        size = residuals.cells.size
        likelihood = likelihood_of(estimate.hazard, parts.derive(residuals.designed))
        scores = likelihood.scores(estimate.hazard, estimate.theta)
        if cluster is None:
            meat, df = scores.total(residuals.patient_products), np.inf
        else:
            sums = pd.concat(scores.gather(residuals.cluster_sums, cluster)).groupby(level=0).sum().to_numpy()
            meat, df = _meat_of_clusters(sums[:, :-1], sums[:, -1])
        slopes = information[:size, size:]
        variances = meat.diagonal()[:size]
        if not were_fitted:
            return cls(variances, meat[:size, :size] + slopes @ estimate.covariance @ slopes.T, df)
        root, unpenalised = _response_to_score(estimate, information[size:, size:])
        absorbed = slopes @ root
        projection = np.hstack([np.eye(size), -absorbed @ root.T])
        from_penalty = (absorbed * (1 - unpenalised)) @ absorbed.T
        return cls(variances, projection @ meat @ projection.T + from_penalty, df)


def _meat_of_clusters(sums: Array, expected_deaths: Array) -> tuple[Array, float]:
    """Return the covariance of the total of the clusters' `sums`, and its degrees of freedom."""
    shares = expected_deaths / expected_deaths.sum()
    # Without centring, a misfit that all clusters share would pass for variation among them.
    centred = sums - np.outer(shares, sums.sum(axis=0))
    concentration = float(shares @ shares)
    return centred.T @ centred / (1 - concentration), 1 / concentration - 1


def pearson_contrasts(tallies: Tallies, variables: Integers) -> Array:
    """Return the linear map from the flattened residuals to the Pearson terms, of shape (groups, terms, cells).

    Everyone has a term for each band. So has each group, less its share of everyone's residual. `variables` numbers
    each group's variable, from 0 for everyone.
    """
    variance = cell_information(tallies)
    groups, bands = variance.shape
    matrix = np.eye(groups * bands).reshape(groups, bands, groups * bands)
    for variable in range(1, int(variables.max()) + 1):
        own = variables == variable
        shares = variance[own] / np.maximum(variance[own].sum(axis=0), _TINY)
        matrix[own] -= shares[:, :, None] * matrix[own].sum(axis=0)
    sd = np.sqrt(variance + _ADDED_DEATHS * _typical_share(tallies) ** 2 + _TINY)
    return np.asarray(matrix / sd[:, :, None] * (variance > 0)[:, :, None])


class ChiSquared(NamedTuple):
    statistic: float
    df: float
    p_value: float


def chi_squared_test(contrasts: Array, residuals: Array, covariance: Covariance) -> ChiSquared:
    """Test the sum of the squared contrasts, scaled to the χ² that has the same mean and variance (Satterthwaite)."""
    contrasts = contrasts.reshape(-1, residuals.size)
    of_contrasts = contrasts @ covariance.matrix @ contrasts.T
    mean = float(np.trace(of_contrasts))
    half_variance = float(np.sum(of_contrasts**2))
    clusters = covariance.df
    if not (_LEAST_DF < mean < np.inf and clusters > 1.5):
        return ChiSquared(np.nan, np.nan, np.nan)
    if clusters < np.inf:  # The squares of an estimated covariance are too large.
        half_variance = (half_variance - mean**2 / clusters) * clusters**2 / ((clusters + 2) * (clusters - 1))
    df = mean**2 / max(half_variance, mean**2 / len(of_contrasts))
    ratio = float(np.sum((contrasts @ residuals.ravel()) ** 2)) / mean
    p_value = special.chdtrc(df, df * ratio) if clusters == np.inf else special.fdtrc(df, df * clusters, ratio)
    return ChiSquared(df * ratio, df, float(p_value))
