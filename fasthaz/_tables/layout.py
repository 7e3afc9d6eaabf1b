"""The cells of a table, and the patients in them.

A patient is given one number, their atom: a combination of the `by=` columns and of the finest classes of age. Any age
group of any cell, or of a total, is then a set of atoms.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.age_standard import BAND, AgeStandard, Standard
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import fold, label_of, name_key
from fasthaz._parts import Mask, Parts, Positions

TOTAL = "Total"
MOST_CELLS = 500_000
ATOM = "atom of the table"  # The column that is added.
StandardsByLevel = Mapping[str, Mapping[object, Standard]] | None


@dataclass(frozen=True)
class Block:
    """Cells that share no patient and one standard. Each has a slot for each age group, and these lie side by side."""

    cells: Positions  # In the whole table.
    axes: list[int]  # The columns that are not totalled.
    standard: AgeStandard | None
    slot_of_atom: Positions  # `slots` for an atom that is in none.

    @property
    def bands(self) -> int:
        return 1 if self.standard is None else len(self.standard.starts)

    @property
    def slots(self) -> int:
        return len(self.cells) * self.bands


def position_in_by(name: object, by: Sequence[str], option: str) -> int:
    for k, own in enumerate(by):
        if name_key(own) == name_key(name):
            return k
    raise DataError(f"{option} names {name!r}, which is not in by=. Add it there.")


@dataclass(frozen=True)
class Standards:
    """The usual standard, and those of some levels of one column."""

    usual: AgeStandard | None
    axis: int = 0
    special: tuple[tuple[object, AgeStandard | None], ...] = ()

    @classmethod
    def of(cls, standard: Standard, standard_for: StandardsByLevel, by: Sequence[str]) -> "Standards":
        def read(given: Standard) -> AgeStandard | None:
            return None if given is None else AgeStandard.of(given)

        if standard_for is None:
            return cls(read(standard))
        items = list(standard_for.items()) if isinstance(standard_for, Mapping) else []
        if len(items) != 1 or not isinstance(items[0][1], Mapping):
            raise DataError("standard_for= takes levels of one column, as in {'site': {'melanoma': 'ICSS2'}}.")
        special = tuple((level, read(own)) for level, own in items[0][1].items())
        return cls(read(standard), position_in_by(items[0][0], by, "standard_for="), special)

    @property
    def distinct(self) -> list[AgeStandard | None]:
        return list(dict.fromkeys([self.usual, *(standard for _, standard in self.special)]))

    @property
    def classes(self) -> list[float]:
        """Where the finest classes of age begin."""
        return sorted({0.0}.union(*(standard.starts for standard in self.distinct if standard is not None)))

    def by_level(self, levels: Sequence[object]) -> Positions:
        """Which of the distinct standards each level has, and then their total."""
        labels, chosen = [fold(label_of(level)) for level in levels], np.zeros(len(levels) + 1, np.int64)
        for level, standard in self.special:
            if fold(label_of(level)) not in labels:
                raise DataError(f"standard_for= names {level!r}, which no patient has. {suggestion(level, levels)}")
            chosen[labels.index(fold(label_of(level)))] = self.distinct.index(standard)
        return chosen


@dataclass(frozen=True)
class Layout:
    names: list[str]
    levels: list[list[object]]
    totalled: list[int]  # The columns that have a total, which follows their levels.
    standards: Standards

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(levels) + (axis in self.totalled) for axis, levels in enumerate(self.levels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def atoms(self) -> int:
        return math.prod(map(len, self.levels)) * len(self.standards.classes)

    def labels(self) -> pd.DataFrame:
        """The `by=` columns, with a row for each cell."""
        places = np.indices(self.shape).reshape(len(self.shape), self.size)
        levels = (pd.Series([*own, *[TOTAL] * (axis in self.totalled)]) for axis, own in enumerate(self.levels))
        columns = {name: own.to_numpy()[at] for name, own, at in zip(self.names, levels, places, strict=True)}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size))

    def blocks(self, totals: bool = True) -> Iterator[Block]:
        sizes, standards = [len(levels) for levels in self.levels], self.standards
        finest = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        for count in range(len(self.totalled) * totals + 1):
            for summed in itertools.combinations(self.totalled, count):
                places, cell = finest.copy(), np.zeros(finest.shape[1], np.int64)
                for axis, length in enumerate(self.shape):
                    places[axis] = sizes[axis] if axis in summed else places[axis]
                    cell = cell * length + places[axis]
                chosen = np.zeros_like(cell)
                if standards.special:
                    chosen = standards.by_level(self.levels[standards.axis])[places[standards.axis]]
                axes = [axis for axis in range(len(sizes)) if axis not in summed]
                yield from (self._block(cell, chosen == k, axes, standards.distinct[k]) for k in np.unique(chosen))

    def _block(self, cell: Positions, inside: Mask, axes: list[int], standard: AgeStandard | None) -> Block:
        cells, starts = np.unique(cell[inside]), (0.0,) if standard is None else standard.starts
        band = np.searchsorted(starts, self.standards.classes, "right") - 1
        slots = np.searchsorted(cells, cell)[:, None] * len(starts) + band
        slots = np.where(inside[:, None] & (band >= 0), slots, len(cells) * len(starts))
        return Block(cells, axes, standard, slots.ravel())


def lay_out(
    parts: Parts[Patients], by: list[str], totalled: list[int], standards: Standards, age: str | None
) -> tuple[Layout, Parts[Patients]]:
    """The table's cells, and the patients with a column for their atom."""
    if any(standards.distinct):
        classes = standards.classes
        parts = AgeStandard(tuple(classes), (1 / len(classes),) * len(classes)).banded(parts, age)
    elif age is not None:
        raise DataError("age= names the column for age standardisation, so it needs standard=.")
    coded = parts.derive(lambda patients: (patients, [groups.coded(patients.frame, name) for name in by]))
    found = coded.gather(lambda piece: [levels for _, levels in piece[1]])
    numbers: list[dict[object, int]] = []  # Of each level, as any partition spells it.
    levels: list[list[object]] = []
    for axis, declared in enumerate(groups.declared_levels(parts, by)):
        own = [[(level,) for level in piece[axis]] for piece in found]
        common = groups.common_keys(own, [declared])
        number = {key: k for k, key in enumerate(dict.fromkeys(common.values()))}
        numbers.append({spelt[0]: number[key] for spelt, key in common.items()})
        levels.append([level for (level,) in number])
        if axis in totalled and TOTAL in levels[-1]:
            raise DataError(f"{by[axis]!r} has a level {TOTAL!r}, which totals= would repeat. Rename or remove it.")
    layout = Layout(by, levels, totalled, standards)

    def with_atoms(piece: tuple[Patients, list[tuple[Positions, list[object]]]]) -> Patients:
        patients, columns = piece
        atoms, stride = np.zeros(len(patients), np.int64), layout.atoms
        for (codes, own), number, everyone in zip(columns, numbers, levels, strict=True):
            stride //= len(everyone)
            atoms += (np.array([number[level] for level in own], np.int64) * stride)[codes]
        if any(standards.distinct):
            atoms += patients.frame[BAND].to_numpy()
        frame = patients.frame.copy(deep=False)
        frame[ATOM] = atoms
        return replace(patients, frame=frame)

    if layout.size > MOST_CELLS:
        raise DataError(f"by= makes {layout.size:,} cells, over the limit of {MOST_CELLS:,}. Make several tables.")
    return layout, coded.derive(with_atoms)


def atoms_of(patients: Patients) -> Positions:
    return np.asarray(patients.frame[ATOM])


def with_atoms_only(patients: Patients) -> Patients:
    """Without what the estimates do not need, which would be costly to move."""
    return replace(patients, frame=patients.frame[[ATOM]].reset_index(drop=True), rate=None, cumhaz=None)
