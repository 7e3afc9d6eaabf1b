"""Sandwich standard errors, for clustered patients and for sampling weights."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.histories import by_patient
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.columns import find_column, fold, label_of, refuse_rows
from fasthaz._files.spelling import label_column
from fasthaz._notes import Note
from fasthaz._parts import Array, Integers, Parts


@dataclass(frozen=True)
class Sampling:
    """How the patients came to be in the cohort, where that is not as independent draws."""

    robust: bool = False
    cluster: str | None = None
    weights: str | None = None

    @property
    def needs_sandwich(self) -> bool:
        return self.robust or self.cluster is not None or self.weights is not None


INDEPENDENT = Sampling()


def require_plain_sampling(sampling: Sampling) -> None:
    if sampling.needs_sandwich:
        raise DataError(
            "random= does not work with robust=, cluster= or sampling_weights=. Its standard errors allow for its "
            "clusters already: leave the others out, or use cluster= in its place."
        )


def with_sampling_weights(parts: Parts[Patients], name: str) -> Parts[Patients]:
    """Weigh the patients, with weights scaled to a mean of 1 so that the likelihood keeps the size of the sample."""

    def read(patients: Patients) -> Array:
        weights = non_negative(
            patients.frame, find_column(patients.frame, name, "sampling_weights="), "sampling weight", Counter()
        )
        refuse_rows(patients.frame, weights == 0, f"The sampling weight {name!r} is 0", "Remove those rows.")
        return weights

    total = parts.total(lambda patients: replace(patients, weights=read(patients) * patients.frequency).size())
    size = parts.total(Patients.size)

    def weigh(patients: Patients) -> Patients:
        sampling = read(patients) * (size / total)
        return replace(patients, weights=patients.frequency * sampling, sampling=sampling)

    return parts.derive(weigh)


def cluster_codes(patients: Patients, cluster: str) -> tuple[Integers, pd.Index]:
    """Return each row's cluster, and the labels by which other partitions know them."""
    codes, names = pd.factorize(label_column(patients.frame, find_column(patients.frame, cluster, "cluster=")))
    return codes, names if names.dtype.kind in "iuf" else pd.Index([fold(label_of(name)) for name in names])


def _score_sums(scored: tuple[Patients, Array], cluster: str | None) -> Array | pd.DataFrame:
    """Return the scores summed by cluster; or, with no clusters, the sum of their squares."""
    patients, scores = scored
    if cluster is None:  # A row of frequency f is f patients, each with 1/f of its score.
        frequency = patients.frequency / (1.0 if patients.sampling is None else patients.sampling)
        sums = by_patient(patients, scores)
        return sums / frequency[patients.is_first] @ sums.T
    codes, labels = cluster_codes(patients, cluster)
    return pd.DataFrame({k: np.bincount(codes, row) for k, row in enumerate(scores)}, labels)


def sandwich(
    scores: Parts[tuple[Patients, Array]], bread: Array, cluster: str | None, patients: float
) -> tuple[Array, str, list[Note]]:
    """Return the covariance of θ, its description, and any warning. As in Stata, G clusters bring G/(G − 1)."""
    pieces = scores.gather(_score_sums, cluster)
    if cluster is None:
        meat = np.sum(pieces, axis=0)
        count = patients
        description = "sandwich"
    else:
        sums: Array = pd.concat(map(pd.DataFrame, pieces)).groupby(level=0).sum().to_numpy()
        meat = sums.T @ sums
        count = len(sums)
        description = f"sandwich, by {count:,} clusters of {cluster}"
    if count < 2:
        raise DataError(
            f"cluster={cluster!r} makes one cluster, which gives no standard errors. Choose another column."
        )
    notes = []
    if cluster is not None and count < max(30, len(bread)):
        notes.append(
            Note(
                "few-sandwich-clusters",
                "With only {count} clusters, sandwich standard errors tend to be too small.",
                count=count,
            )
        )
    return count / (count - 1) * bread @ meat @ bread, description, notes
