"""Measures of a model with a random effect: whose survival they describe, and the table of the clusters."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd

from fasthaz._cohort.conditions import Condition, compared_values
from fasthaz._cohort.patients import Patients, Values
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.cells import as_labels, distinct, is_text
from fasthaz._files.columns import find_column, name_key
from fasthaz._files.spelling import label_column
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.clusters.labels import Label, positions
from fasthaz._hazards.clusters.marginal import InOneCluster, InOwnCluster, OverClusters
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.total import TotalHazard
from fasthaz._measures.intervals import normal_quantile
from fasthaz._notes import Count, Note
from fasthaz._parts import Array

# "average", "typical", a label, or {column: label} for a label that is one of those words.
Cluster = Label | Mapping[str, Label] | None
_LEAST_DEATHS_PER_EFFECT = 50


@dataclass(frozen=True, kw_only=True)
class _WithoutRandomEffect(Estimate):
    """An estimate whose random effect has been averaged out or fixed, so that measures can treat it as any other."""

    total_hazard: TotalHazard

    @cached_property
    def hazard(self) -> TotalHazard:
        return self.total_hazard


def _restated(estimate: Estimate, family: Hazard, theta: Array, covariance: Array) -> Estimate:
    """Give the estimate another excess hazard. Any correction stays.

    `theta` and `covariance` are in the fit's order: the excess hazard, the correction, and perhaps one parameter more.
    That one belongs to the new `family`, so it moves ahead of the correction.
    """
    excess_size = estimate.excess.size
    correction_end = len(estimate.theta) - 1
    order = [*range(excess_size), *range(correction_end, len(theta)), *range(excess_size, correction_end)]
    values = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
    values |= {"theta": theta[order], "covariance": covariance[np.ix_(order, order)], "bread": None}
    return _WithoutRandomEffect(**values, total_hazard=TotalHazard(family, estimate.hazard.correction))


def effects_of(estimate: Estimate, purpose: str) -> ClusterEffects:
    """Return the clusters' effects, or refuse a model that has none."""
    if estimate.clusters is None:
        raise DataError(f"{purpose} needs a model with a random effect. Fit one with random=.")
    return estimate.clusters


def _keyword(cluster: Cluster) -> str | None:
    return cluster.strip().casefold() if isinstance(cluster, str) else None


def _in_one_cluster(estimate: Estimate, effects: ClusterEffects, cluster: Cluster) -> Estimate:
    """Replace the variance of the effects by one cluster's effect, with the uncertainty of its prediction."""
    column = str(estimate.specification.random)
    label: object = cluster
    if isinstance(cluster, Mapping) and [name_key(name) for name in cluster] == [name_key(column)]:
        label = next(iter(cluster.values()))
    j = positions([label], effects.labels)[0]
    if j < 0:
        choices = suggestion(label, ["average", "typical", *effects.labels[:10_000]])
        raise DataError(f"cluster={cluster!r} is not a cluster of {column} that was fitted. {choices}")
    jacobian = np.vstack([np.eye(len(estimate.theta))[:-1], effects.slopes[j]])
    covariance = jacobian @ estimate.covariance @ jacobian.T
    covariance[-1, -1] += effects.variances[j]
    theta = np.append(estimate.theta[:-1], effects.means[j])
    return _restated(estimate, InOneCluster(estimate.excess), theta, covariance)


def seen_from(estimate: Estimate, cluster: Cluster) -> Estimate:
    """Return the estimate as it describes one cluster, a typical one, or by default the average over them."""
    if cluster is None and estimate.clusters is None:
        return estimate
    effects = effects_of(estimate, "cluster=")
    is_average = cluster is None or _keyword(cluster) == "average"
    if is_average and estimate.variance:
        return _restated(estimate, OverClusters(estimate.excess), estimate.theta, estimate.covariance)
    if is_average or _keyword(cluster) == "typical":
        return _restated(estimate, estimate.excess, estimate.theta[:-1], estimate.covariance[:-1, :-1])
    return _in_one_cluster(estimate, effects, cluster)


def is_cluster_column(estimate: Estimate, name: object) -> bool:
    """Tell whether `name` is the column of the model's random effect."""
    column = estimate.specification.random
    return column is not None and name_key(name) == name_key(column)


def warn_of_groups(estimate: Estimate, cluster: Cluster, by: Sequence[str], where: Condition | None) -> None:
    """Warn that choosing patients by their cluster does not bring in that cluster's effect."""
    names = list(by)
    if cluster is None or _keyword(cluster) in ("average", "typical"):
        names += compared_values(where)
    if any(is_cluster_column(estimate, name) for name in names):
        warn(
            Note(
                "groups_of_clusters",
                "Groups of {column} differ here only in their mix of covariates, so this is not their own survival. "
                'For that, ask for each in turn: cluster=label, where="{column} == label".',
                column=str(estimate.specification.random),
            )
        )


def with_own_effects(estimate: Estimate) -> Estimate:
    """Return an estimate whose excess hazard takes each row's cluster effect as one more column."""
    covariance = np.pad(estimate.covariance[:-1, :-1], (0, 1))
    return _restated(estimate, InOwnCluster(estimate.excess), np.append(estimate.theta[:-1], 0.0), covariance)


def _own_effects(effects: ClusterEffects, name: str, patients: Patients) -> Array:
    """Look up the effect of each row's cluster. It is 0 for a cluster that was not fitted."""
    column = label_column(patients.frame, find_column(patients.frame, name, "Ranking by each patient's cluster"))
    codes, labels = distinct(as_labels(column, Counter()) if is_text(column) else column)
    places = np.append(positions(labels, effects.labels), -1)[codes]
    if (places < 0).any():
        warn(
            Note(
                "unknown_clusters",
                "In {rows}, {name} is missing or was not fitted. They are ranked as in a typical one.",
                rows=Count(int(np.count_nonzero(places < 0)), "row"),
                name=name,
            )
        )
    return np.asarray(np.append(effects.means, 0.0)[places])


def for_ranking(
    estimate: Estimate, patients: Patients, values: Values, cluster: str | None, were_fitted: bool
) -> tuple[Estimate, Values]:
    """Return the estimate and the columns by which RE_w ranks patients, by default with their own cluster's effect."""
    effects = estimate.clusters
    if effects is None or _keyword(cluster) == "typical":
        return seen_from(estimate, cluster), values
    if cluster is not None and _keyword(cluster) != "own":
        raise DataError(f"Explained variation takes cluster='own' or cluster='typical', not {cluster!r}.")
    name = str(estimate.specification.random)
    own_effects = _own_effects(effects, name, patients)
    effective_df = np.sum(1 - effects.variances / estimate.variance) if estimate.variance else 0.0
    if were_fitted and effective_df * _LEAST_DEATHS_PER_EFFECT > estimate.deaths:
        warn(
            Note(
                "effects_rank_own_deaths",
                "The effects of {name} were learnt from the few deaths that they now rank, which flatters the result. "
                "Validate it with data=, or rank by the covariates alone with cluster='typical'.",
                name=name,
            )
        )
    return with_own_effects(estimate), [*values, own_effects]


def effects_table(estimate: Estimate, level: float) -> pd.DataFrame:
    """Tabulate each cluster's size and effect, with limits that allow for the uncertainty of the fit."""
    effects = effects_of(estimate, "random_effects()")
    errors = effects.errors(estimate.covariance)
    half_widths = normal_quantile(level) * errors
    table = pd.DataFrame()
    for column, counts in (("patients", effects.patients), ("deaths", effects.deaths)):
        table[column] = counts if (counts % 1).any() else counts.astype(np.int64)
    table["estimate"] = effects.means
    table["std_error"] = errors
    table["lower"] = effects.means - half_widths
    table["upper"] = effects.means + half_widths
    name = str(estimate.specification.random)
    table.insert(0, "cluster" if name in table else name, pd.Series(effects.labels))
    return table
