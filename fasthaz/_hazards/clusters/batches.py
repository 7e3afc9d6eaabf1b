"""Sort a cohort's rows into batches of whole clusters."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.clusters.rows import Batch
from fasthaz._hazards.likelihood import interval_cumhaz
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels.threads import for_each

Prepared = TypeVar("Prepared")


class Rows(NamedTuple):
    """Rows to be sorted. Each is of the cohort's row at a position in `source`, or at its own if that is None."""

    source: Positions | None
    codes: Positions
    time: Array
    died: Mask
    weights: Array | None


def joint_entries(patients: Patients, entry: str) -> tuple[Positions, Positions]:
    """Return the rows that enter late: those on whose survival their whole cluster is conditioned, and the others."""
    late = np.empty(0, np.int64) if patients.entry is None else np.flatnonzero(patients.entry)
    if entry != "cluster":
        return late[:0], late
    if patients.later is None:
        return late, late[:0]
    is_first = patients.is_first[late]  # A later row only goes on from an earlier one.
    return late[is_first], late[~is_first]


def exits_and_entries(patients: Patients, codes: Positions, entry: str) -> tuple[Rows, Rows | None]:
    """Return the rows of the clusters' integrals, and those of the integrals that are subtracted from them."""
    weights = patients.weights
    died = patients.event > 0 if weights is None else patients.event * weights > 0
    time = patients.death_interval()[0]
    exits = Rows(None, codes, time, died, weights)
    together, alone = joint_entries(patients, entry)
    if alone.size:
        source = np.append(np.arange(len(codes)), alone)
        exits = Rows(
            source,
            codes[source],
            np.append(time, patients.start[alone]),
            np.append(died, np.zeros(len(alone), bool)),
            np.append(patients.frequency, -patients.frequency[alone]),
        )
    if not together.size:
        return exits, None
    own_weights = None if weights is None else weights[together]
    return exits, Rows(together, codes[together], patients.start[together], np.zeros(len(together), bool), own_weights)


def in_batches(
    rows: Rows, designed: Designed, clusters: int, most_rows: int, prepare: Callable[[Batch], Prepared]
) -> list[Prepared]:
    """Prepare runs of whole clusters, of about equal size. They depend on the data alone, so sums keep their order."""
    patients, values = designed
    widths = None if patients.resolution is None else np.subtract(*patients.death_interval()[::-1])
    cumhaz = None if patients.cumhaz is None else interval_cumhaz(patients)[0]

    # The deaths of every cluster come first, and then the other rows. Short keys are sorted in linear time.
    narrow = np.uint16 if clusters < 1 << 15 else np.int64
    keys = np.add(rows.codes.astype(narrow), ~rows.died * narrow(clusters))
    order = np.argsort(keys, kind="stable")
    counts = np.bincount(keys, minlength=2 * clusters)
    before = np.append(0, np.cumsum(counts))
    rows_before_cluster = before[: clusters + 1] + before[clusters:] - before[clusters]
    marks = np.arange(0, len(order), min(most_rows, max(most_rows // 4, len(order) // 8)))
    edges = np.unique([0, *np.searchsorted(rows_before_cluster, marks[1:]), clusters]).tolist()
    prepared: dict[int, Prepared] = {}

    def build(span: tuple[int, int]) -> None:
        first, last = span
        deaths = order[before[first] : before[last]]
        own = np.append(deaths, order[before[clusters + first] : before[clusters + last]])
        source = own if rows.source is None else rows.source[own]
        dying = source[: len(deaths)]
        batch = Batch(
            values=[column.take(source) for column in values],
            codes=np.tile(np.arange(last - first), 2).repeat(counts.reshape(2, -1)[:, first:last].ravel()),
            clusters=last - first,
            time=rows.time.take(own),
            weights=None if rows.weights is None else rows.weights.take(own),
            rates=np.zeros(len(dying)) if patients.rate is None else patients.rate.take(dying),
            widths=None if widths is None else widths.take(dying),
            cumhaz=None if cumhaz is None else cumhaz.take(dying),
        )
        prepared[first] = prepare(batch)

    for_each(build, list(pairwise(edges)))
    return [prepared[first] for first in edges[:-1]]
