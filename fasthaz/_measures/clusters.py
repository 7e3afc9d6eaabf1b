"""Measures of a model with a random effect: whose survival they are, and the table of the clusters."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fasthaz._cohort.conditions import Condition, compared_values
from fasthaz._cohort.patients import Patients, Values
from fasthaz._errors import DataError, counted, suggestion, warn
from fasthaz._files.cells import as_labels, distinct, is_text
from fasthaz._files.columns import find_column, name_key
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.clusters.labels import Label, positions
from fasthaz._hazards.clusters.marginal import InOneCluster, InOwnCluster, OverClusters
from fasthaz._hazards.family import Family
from fasthaz._hazards.total import TotalHazard
from fasthaz._measures.intervals import normal_quantile
from fasthaz._parts import Array

# "average", "typical", a label, or {column: label} for a label that is one of those words.
Cluster = Label | Mapping[str, Label] | None
_LEAST_DEATHS_AN_EFFECT = 50


@dataclass(frozen=True, kw_only=True)
class _Seen(Estimate):
    """An estimate whose θ belongs to a hazard with no random effect left in it."""

    family: Family

    @cached_property
    def hazard(self) -> TotalHazard:
        return TotalHazard(self.family)


def _seen(estimate: Estimate, family: Family, theta: Array, covariance: Array) -> Estimate:
    own = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
    return replace(_Seen(**own, family=family), theta=theta, covariance=covariance, bread=None)


def effects_of(estimate: Estimate, purpose: str) -> ClusterEffects:
    if estimate.clusters is None:
        raise DataError(f"{purpose} needs a model with a random effect. Fit one with random=.")
    return estimate.clusters


def _word(cluster: Cluster) -> str | None:
    return cluster.strip().casefold() if isinstance(cluster, str) else None


def seen_from(estimate: Estimate, cluster: Cluster) -> Estimate:
    """The estimate as it describes one cluster, or the average over them."""
    if cluster is None and estimate.clusters is None:
        return estimate
    effects, column = effects_of(estimate, "cluster="), str(estimate.specification.random)
    is_average = cluster is None or _word(cluster) == "average"
    if is_average and estimate.variance:
        return _seen(estimate, OverClusters(estimate.excess), estimate.theta, estimate.covariance)
    if is_average or _word(cluster) == "typical":
        return _seen(estimate, estimate.excess, estimate.excess_theta, estimate.covariance[:-1, :-1])
    named = isinstance(cluster, Mapping) and [name_key(name) for name in cluster] == [name_key(column)]
    label = next(iter(cluster.values())) if isinstance(cluster, Mapping) and named else cluster
    if (j := positions([label], effects.labels)[0]) < 0:
        choices = suggestion(label, ["average", "typical", *effects.labels[:10_000]])
        raise DataError(f"cluster={cluster!r} is not a cluster of {column} that was fitted. {choices}")
    change = np.vstack([np.eye(len(estimate.theta))[:-1], effects.slopes[j]])
    covariance = change @ estimate.covariance @ change.T
    covariance[-1, -1] += effects.variances[j]
    return _seen(
        estimate, InOneCluster(estimate.excess), np.append(estimate.excess_theta, effects.means[j]), covariance
    )


def is_of_clusters(estimate: Estimate, name: str) -> bool:
    return (column := estimate.specification.random) is not None and name_key(name) == name_key(column)


def warn_of_groups(estimate: Estimate, cluster: Cluster, by: Sequence[str], where: Condition | None) -> None:
    """Choosing patients by their cluster does not bring in its effect."""
    names = [*by, *(compared_values(where) if cluster is None or _word(cluster) in ("average", "typical") else ())]
    if any(is_of_clusters(estimate, name) for name in names):
        column = estimate.specification.random
        warn(
            f"Groups of {column} differ here only in their mix of covariates, so this is not their own survival. For "
            f'that, ask for each in turn: cluster=label, where="{column} == label".'
        )


def with_own_effects(estimate: Estimate) -> Estimate:
    """Its hazard takes each row's effect as one more column."""
    covariance = np.pad(estimate.covariance[:-1, :-1], (0, 1))
    return _seen(estimate, InOwnCluster(estimate.excess), np.append(estimate.excess_theta, 0.0), covariance)


def for_ranking(
    estimate: Estimate, patients: Patients, values: Values, cluster: str | None, were_fitted: bool
) -> tuple[Estimate, Values]:
    """The estimate and the columns by which patients are ranked: with their own cluster's effect, or as `seen_from`."""
    if estimate.clusters is None or (cluster is not None and _word(cluster) != "own"):
        if estimate.clusters is not None and _word(cluster) != "typical":
            raise DataError(f"Explained variation takes cluster='own' or cluster='typical', not {cluster!r}.")
        return seen_from(estimate, cluster), values
    effects, name = estimate.clusters, str(estimate.specification.random)
    column = patients.frame[find_column(patients.frame, name, "Ranking by each patient's cluster")]
    codes, labels = distinct(as_labels(column, Counter()) if is_text(column) else column)
    places = np.append(positions(labels, effects.labels), -1)[codes]
    if unknown := int(np.count_nonzero(places < 0)):
        warn(f"In {counted(unknown, 'row')}, {name} is missing or was not fitted. They are ranked as in a typical one.")
    learnt = np.sum(1 - effects.variances / estimate.variance) if estimate.variance else 0.0
    if were_fitted and learnt * _LEAST_DEATHS_AN_EFFECT > estimate.deaths:
        warn(
            f"The effects of {name} were learnt from the few deaths that they now rank, which flatters the result. "
            "Validate it with data=, or rank by the covariates alone with cluster='typical'."
        )
    return with_own_effects(estimate), [*values, np.append(effects.means, 0.0)[places]]


def effects_table(estimate: Estimate, level: float) -> pd.DataFrame:
    effects = effects_of(estimate, "random_effects()")
    means, error, z = effects.means, effects.errors(estimate.covariance), normal_quantile(level)
    counts = {"patients": effects.patients, "deaths": effects.deaths}
    table = pd.DataFrame({name: own if (own % 1).any() else own.astype(np.int64) for name, own in counts.items()})
    table = table.assign(estimate=means, std_error=error, lower=means - z * error, upper=means + z * error)
    name = str(estimate.specification.random)
    table.insert(0, "cluster" if name in table else name, pd.Series(effects.labels))
    return table
