"""Split the patients into groups and age bands, and combine the bands' estimates by age standardisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._cohort import groups, join
from fasthaz._cohort.age_standard import BAND, AgeStandard, Standard
from fasthaz._cohort.groups import By, Key
from fasthaz._cohort.histories import warn_of_moves
from fasthaz._cohort.internal_standard import standard_for
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose
from fasthaz._files.columns import find_column, label_of
from fasthaz._files.value_labels import code_ranks
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._measures.estimators.risk_table import sampled_patients
from fasthaz._measures.intervals import long_frame
from fasthaz._notes import Level, Listing, Note, Value
from fasthaz._parts import Array, Parts, Positions, T
from fasthaz_kernels import lexis

Columns = dict[str, Array]
Members = dict[Key, Patients]  # The patients of each stratum that one partition has.
CodeOrder = dict[str, dict[str, int]]  # For some columns, the place of each label.
LONGEST_GAP = 0.01  # Years. An estimate may pass over this much time in which nobody is at risk.
# When age bands are combined, counts are added, and columns that label the rows are the same in every band.
_COUNTS = ("at_risk", "deaths", "withdrawn", "entered", "person_years")
_LABELS = ("cause", "time", "start", "end")


@dataclass(frozen=True)
class Stratum:
    """The patients behind one curve: a group, or under direct standardisation one age band of a group."""

    phrase: Note  # For messages: " in Male, ages 75+", or nothing for the whole cohort.
    share: float = 1.0  # Its weight in the standard.


def group_phrase(names: Sequence[str], key: Key, ages: str | None = None) -> Note:
    """Name a group in words that can follow a noun, as " in Male, Distant"."""
    levels: list[Value] = [Level(name, label_of(level), str(level)) for name, level in zip(names, key, strict=True)]
    if ages is not None:
        levels.append(f"ages {ages}")
    if not levels:
        return Note("group", "")
    return Note("group", " in {levels}", levels=Listing(levels, len(levels)))


def is_brenner(weighting: str, standardised: bool) -> bool:
    """Check the argument `weighting=`, and tell whether it asks for Brenner's weights."""
    if choose("weighting", weighting, ["direct", "brenner"]) == "direct":
        return False
    if not standardised:
        raise DataError("weighting='brenner' is a way to standardise for age, so it needs standard=.")
    return True


def by_key(pieces: Sequence[Mapping[Key, T]]) -> dict[Key, list[T]]:
    """Collect the values that several partitions have for each key."""
    collected: dict[Key, list[T]] = {}
    for piece in pieces:
        for key, value in piece.items():
            collected.setdefault(key, []).append(value)
    return collected


def joined_members(pieces: list[Members]) -> Members:
    """Put together the patients that several partitions have in each stratum."""
    return {key: Patients.joined(own) for key, own in by_key(pieces).items()}


def _split(parts: Parts[Patients], by: list[str], keep: Sequence[str]) -> tuple[list[Key], Parts[Members]]:
    """Return the strata in order, and each partition's patients in them, with only the columns in `keep`."""

    def located(patients: Patients) -> tuple[Patients, dict[Key, Positions]]:
        narrowed = replace(patients, frame=patients.frame[list(keep)]) if keep else patients.bare()
        return narrowed, groups.split(patients.frame, by)

    split = parts.derive(located)
    common = groups.common_keys(split.gather(lambda piece: list(piece[1])), groups.declared_levels(parts, by))
    members = split.derive(lambda piece: {common[key]: piece[0].take(rows) for key, rows in piece[1].items()})
    return list(dict.fromkeys(common.values())), members


def weight_at_start(patients: Patients, table: LifeTable | None, start: float) -> Array:
    """Return each patient's weight in the risk set just after `start`. Given a life table, it is Pohar-Perme's."""
    just_after = start * (1 + ROUND_OFF)
    weights = patients.frequency * ((patients.start <= just_after) & (patients.time > just_after))
    if table is None or not start:
        return weights
    return np.asarray(weights * np.exp(lexis.integrate(*join.paths(table, patients), start)[lexis.CUMULATIVE]))


@dataclass(frozen=True)
class Grouping:
    """The patients of each stratum. Under a `standard`, a stratum's key is its group's key and then its age band."""

    names: list[str]
    keys: list[Key]  # Of the groups, in order.
    members: Parts[Members]
    standard: AgeStandard | None
    wants_brenner: bool
    order: CodeOrder

    @classmethod
    def of(
        cls,
        parts: Parts[Patients],
        by: By,
        sampling_weights: str | None,
        standard: Standard = None,
        age: str | None = None,
        weighting: str = "direct",
        keep: Sequence[str] = (),
    ) -> "Grouping":
        """Split the patients as an estimator's arguments of these names ask. They `keep` only some columns."""
        names = groups.group_names(by)
        warn_of_moves(parts, names)
        parts = sampled_patients(parts, sampling_weights, names)
        order = parts.gather(code_order, names)[0] if names else {}
        wants_brenner = is_brenner(weighting, standard is not None)
        if standard is None:
            if age is not None:
                raise DataError("age= names the column for age standardisation, so it needs standard=.")
            return cls(names, *_split(parts, names, keep), None, False, order)
        bands = standard_for(standard, parts, age)
        strata, members = _split(bands.banded(parts, age), [*names, BAND], keep)
        # This refuses an empty age band before anything is computed.
        keys = list(bands.by_group(dict.fromkeys(strata)))
        return cls(names, keys, members, bands, wants_brenner, order)

    @property
    def stratum_count(self) -> int:
        return len(self.keys) * (1 if self.standard is None else len(self.standard.starts))

    def stratum(self, key: Key) -> Stratum:
        """Describe the stratum with this key."""
        if self.standard is None:
            return Stratum(group_phrase(self.names, key))
        band = key[-1]
        return Stratum(group_phrase(self.names, key[:-1], self.standard.label(band)), self.standard.weights[band])

    def _band_sizes(self, table: LifeTable | None, time: float) -> dict[Key, Array]:
        """Add up the weight at risk just after `time` in each age band of each group."""
        assert self.standard is not None
        pieces = self.members.gather(
            lambda piece: {key: weight_at_start(own, table, time).sum() for key, own in piece.items()}
        )
        sizes = {key: sum(own) for key, own in by_key(pieces).items()}
        return {key: np.array(own) for key, own in self.standard.by_group(sizes).items()}

    def with_brenner_weights(self, table: LifeTable | None, start: float) -> "Grouping":
        """Join each group's age bands, weighted so that those at risk at `start` have the standard's mix of ages.

        It changes nothing unless Brenner's weights were asked for. `table` is as in `weight_at_start`.
        """
        if self.standard is None or not self.wants_brenner:
            return self
        sizes = self._band_sizes(table, start)
        if not all(own.any() for own in sizes.values()):
            later = self._band_sizes(table, start + LONGEST_GAP)
            sizes = {key: own if own.any() else later[key] for key, own in sizes.items()}
        factors = {}
        for key, own in sizes.items():
            if own.any() and not own.all():
                raise DataError(
                    Note(
                        "age_band_not_at_risk",
                        "Nobody aged {ages}{group} is at risk just after {start:g} years, so that age group has no "
                        "weight. Merge it with a neighbour by giving standard= your own groups.",
                        ages=self.standard.label(int(own.argmin())),
                        group=group_phrase(self.names, key),
                        start=start,
                    )
                )
            # A group in which nobody at all is at risk will have no estimate, whatever its weights.
            factors[key] = np.array(self.standard.weights) / (own if own.any() else 1.0)

        def reweighted(piece: Members) -> Members:
            bands = []
            for key, own in piece.items():
                factor = factors[key[:-1]][key[-1]]
                bands.append({key[:-1]: own.weighed(np.full(len(own), factor))})
            return joined_members(bands)

        return replace(self, members=self.members.derive(reweighted), standard=None)

    def standardised(self, results: Mapping[Key, Columns]) -> dict[Key, Columns]:
        """Turn the results of the strata into those of the groups."""
        if self.standard is None:
            return dict(results)
        shares = np.array(self.standard.weights)
        return {key: _combined(bands, shares) for key, bands in self.standard.by_group(results).items()}

    def frame(self, results: Mapping[Key, Columns], title: str) -> pd.DataFrame:
        """Stack the groups' results in order, with the grouping columns first."""
        return for_plotting(long_frame(self.names, [(key, results[key]) for key in self.keys]), title, self.order)


def code_order(patients: Patients, names: Sequence[str]) -> CodeOrder:
    """Return the order of the labelled codes of each grouping column that has them."""
    ranks = {name: code_ranks(patients.frame, find_column(patients.frame, name, "by=")) for name in names}
    return {name: own for name, own in ranks.items() if own}


def for_plotting(frame: pd.DataFrame, title: str, order: CodeOrder) -> pd.DataFrame:
    """Record on a result what its estimates are, and the order in which a plot should show its groups."""
    frame.attrs["measure"] = title
    if order:
        frame.attrs["code_ranks"] = order
    return frame


def _combined(bands: Sequence[Columns], shares: Array) -> Columns:
    """Take the standard's weighted mean of each estimate. The bands are independent, so their variances add."""
    combined = {}
    for name in bands[0]:
        values = np.array([band[name] for band in bands])
        if name in _LABELS:
            combined[name] = bands[0][name]
        elif name in _COUNTS:
            combined[name] = values.sum(axis=0)
        elif name == "std_error":
            combined[name] = np.sqrt(shares**2 @ values**2)
        else:
            combined[name] = shares @ values
    return combined
