"""What a fit with a random effect knows of each cluster."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fasthaz._hazards.clusters.labels import Label
from fasthaz._parts import Array

_ARRAYS = ("patients", "deaths", "means", "variances", "slopes")


@dataclass(frozen=True)
class ClusterEffects:
    labels: list[Label]
    patients: Array
    deaths: Array
    means: Array  # Of each effect's posterior, at the estimate.
    variances: Array
    slopes: Array  # The gradient of each mean in θ.
    statistic: float  # Twice the gain in log-likelihood over the fit without the effect.

    def errors(self, covariance: Array) -> Array:
        """Return standard errors that allow for the uncertainty of θ, such as that of a typical cluster's level."""
        return np.asarray(np.sqrt(self.variances + np.einsum("jp,jp->j", self.slopes @ covariance, self.slopes)))

    def small(self, column: str, min_count: int) -> list[str]:
        """Name the clusters that have fewer patients."""
        names = [f"{column} = {self.labels[j]}" for j in np.flatnonzero(self.patients < min_count)]
        return names if len(names) <= 20 else [*names[:10], f"{len(names) - 10:,} more clusters of {column}"]

    @classmethod
    def loaded(cls, saved: dict[str, Any], parameters: int) -> Self:
        labels = list(saved["labels"])
        arrays = {name: np.array(saved[name], float) for name in _ARRAYS}
        shapes = [(len(labels),)] * 4 + [(len(labels), parameters)]
        are_finite = all(np.isfinite(array).all() for array in arrays.values())
        if [array.shape for array in arrays.values()] != shapes or not are_finite:
            raise ValueError("its clusters do not fit its formula")
        if not labels or not all(isinstance(label, Label) for label in labels):
            raise ValueError("its clusters have no labels")
        return cls(labels, statistic=float(saved["statistic"]), **arrays)
