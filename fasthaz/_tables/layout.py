"""Lay out the cells of a table, and place the patients in them.

Each patient is given one number, their *atom*: a combination of the `by=` columns and of the finest classes of age. A
*slot* is one age group of one cell. Any slot, even that of a total, is then a set of atoms.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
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
MAX_CELLS = 500_000
ATOM = "atom of the table"  # The column that is added.
StandardsByLevel = Mapping[str, Mapping[object, Standard]] | None
_CodedColumn = tuple[Positions, list[object]]


@dataclass(frozen=True)
class Block:
    """Cells that have no patient in common and the same standard. The slots of each cell lie side by side."""

    cells: Positions  # Their places in the whole table.
    axes: list[int]  # The columns that are not totalled.
    standard: AgeStandard | None
    slot_of_atom: Positions  # An atom that is in no slot has the value `slots`.

    @property
    def bands(self) -> int:
        """The number of age groups."""
        return 1 if self.standard is None else len(self.standard.starts)

    @property
    def slots(self) -> int:
        """The number of slots."""
        return len(self.cells) * self.bands


def position_in_by(name: object, by: Sequence[str], option: str) -> int:
    """Find a column among those of `by=`, in any spelling."""
    for position, column in enumerate(by):
        if name_key(column) == name_key(name):
            return position
    raise DataError(f"{option} names {name!r}, which is not in by=. Add it there.")


@dataclass(frozen=True)
class Standards:
    """The usual age standard, and the special ones of some levels of the column `axis`."""

    usual: AgeStandard | None
    axis: int = 0
    special: tuple[tuple[object, AgeStandard | None], ...] = ()

    @classmethod
    def of(
        cls, standard: Standard, standard_for: StandardsByLevel, by: Sequence[str], read: Callable[..., AgeStandard]
    ) -> "Standards":
        """Read the arguments `standard=` and `standard_for=`, with `read` for each standard in them."""
        usual = None if standard is None else read(standard)
        if standard_for is None:
            return cls(usual)
        columns = list(standard_for) if isinstance(standard_for, Mapping) else []
        if len(columns) != 1 or not isinstance(standard_for[columns[0]], Mapping):
            raise DataError("standard_for= takes levels of one column, as in {'site': {'melanoma': 'ICSS2'}}.")
        by_level = standard_for[columns[0]].items()
        special = tuple((level, None if given is None else read(given)) for level, given in by_level)
        return cls(usual, position_in_by(columns[0], by, "standard_for="), special)

    @property
    def distinct(self) -> list[AgeStandard | None]:
        """The different standards, the usual one first. None stands for no standardisation."""
        return list(dict.fromkeys([self.usual, *(standard for _, standard in self.special)]))

    @property
    def in_use(self) -> list[AgeStandard]:
        """The same without None, so it is empty if no cell is standardised."""
        return [standard for standard in self.distinct if standard is not None]

    @property
    def most_bands(self) -> int:
        """The greatest number of age groups in any cell."""
        return max((len(standard.starts) for standard in self.in_use), default=1)

    @property
    def classes(self) -> list[float]:
        """The ages at which the finest classes begin."""
        edges = {0.0}.union(*((*standard.starts, standard.end) for standard in self.in_use))
        return sorted(edges - {math.inf})

    def by_level(self, levels: Sequence[object]) -> Positions:
        """Return the place in `distinct` of each level's standard, and last that of their total."""
        labels = [fold(label_of(level)) for level in levels]
        chosen = np.zeros(len(levels) + 1, np.int64)
        for level, standard in self.special:
            if fold(label_of(level)) not in labels:
                raise DataError(f"standard_for= names {level!r}, which no patient has. {suggestion(level, levels)}")
            chosen[labels.index(fold(label_of(level)))] = self.distinct.index(standard)
        return chosen


@dataclass(frozen=True)
class Layout:
    """The grid of one period's cells, which has an axis for each column of `by=`."""

    names: list[str]
    levels: list[list[object]]
    totalled: list[int]  # The axes that have a total, which follows their levels.
    standards: Standards

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis, with its total."""
        return tuple(len(levels) + (axis in self.totalled) for axis, levels in enumerate(self.levels))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def atoms(self) -> int:
        """The number of atoms."""
        return math.prod(map(len, self.levels)) * len(self.standards.classes)

    def labels(self) -> pd.DataFrame:
        """Return the `by=` columns, with a row for each cell."""
        places = np.indices(self.shape).reshape(len(self.shape), self.size)
        columns = {}
        for axis, name in enumerate(self.names):
            levels = [*self.levels[axis], TOTAL] if axis in self.totalled else self.levels[axis]
            columns[name] = pd.Series(levels).to_numpy()[places[axis]]
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size))

    def blocks(self, totals: bool = True) -> Iterator[Block]:
        """Yield the finest cells, and then the totals over each set of axes, with a block for each standard."""
        for count in range(len(self.totalled) + 1 if totals else 1):
            for summed in itertools.combinations(self.totalled, count):
                yield from self._blocks_summed_over(summed)

    def _blocks_summed_over(self, summed: tuple[int, ...]) -> Iterator[Block]:
        sizes = [len(levels) for levels in self.levels]
        # For each combination of levels: its place on each axis once summed, and so its cell.
        places = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        cell = np.zeros(places.shape[1], np.int64)
        for axis, length in enumerate(self.shape):
            if axis in summed:
                places[axis] = sizes[axis]
            cell = cell * length + places[axis]
        standards = self.standards
        chosen = np.zeros_like(cell)
        if standards.special:
            chosen = standards.by_level(self.levels[standards.axis])[places[standards.axis]]
        axes = [axis for axis in range(len(sizes)) if axis not in summed]
        for number in np.unique(chosen):
            yield self._block(cell, chosen == number, axes, standards.distinct[number])

    def _block(self, cell: Positions, inside: Mask, axes: list[int], standard: AgeStandard | None) -> Block:
        cells = np.unique(cell[inside])
        age_groups = standard or AgeStandard((0.0,), (1.0,))
        bands = len(age_groups.starts)
        band_of_class = age_groups.band_of(self.standards.classes)
        slots = np.searchsorted(cells, cell)[:, None] * bands + band_of_class
        slots = np.where(inside[:, None] & (band_of_class >= 0), slots, len(cells) * bands)
        return Block(cells, axes, standard, slots.ravel())


def lay_out(
    parts: Parts[Patients], by: list[str], totalled: list[int], standards: Standards, age: str | None
) -> tuple[Layout, Parts[Patients]]:
    """Find the table's cells, and give the patients a column for their atom."""
    if standards.in_use:
        classes = standards.classes
        parts = AgeStandard(tuple(classes), (1 / len(classes),) * len(classes)).banded(parts, age)
    elif age is not None:
        raise DataError("age= names the column for age standardisation, so it needs standard=.")
    coded = parts.derive(lambda patients: (patients, [groups.coded(patients.frame, name) for name in by]))
    levels_by_partition = coded.gather(lambda piece: [levels for _, levels in piece[1]])

    levels: list[list[object]] = []
    level_numbers: list[dict[object, int]] = []  # Of each level, however a partition spells it.
    for axis, declared in enumerate(groups.declared_levels(parts, by)):
        keys = [[(level,) for level in partition[axis]] for partition in levels_by_partition]
        common_spelling = groups.common_keys(keys, [declared])
        number_of = {key: number for number, key in enumerate(dict.fromkeys(common_spelling.values()))}
        level_numbers.append({spelt: number_of[key] for (spelt,), key in common_spelling.items()})
        levels.append([level for (level,) in number_of])
        if axis in totalled and TOTAL in levels[-1]:
            raise DataError(f"{by[axis]!r} has a level {TOTAL!r}, which totals= would repeat. Rename or remove it.")
    layout = Layout(by, levels, totalled, standards)
    if layout.size > MAX_CELLS:
        raise DataError(f"by= makes {layout.size:,} cells, over the limit of {MAX_CELLS:,}. Make several tables.")
    return layout, coded.derive(_with_atoms, layout, level_numbers)


def _with_atoms(
    piece: tuple[Patients, list[_CodedColumn]], layout: Layout, level_numbers: list[dict[object, int]]
) -> Patients:
    patients, columns = piece
    atoms = np.zeros(len(patients), np.int64)
    stride = layout.atoms
    for axis, (codes, spellings) in enumerate(columns):
        stride //= len(layout.levels[axis])
        numbers = np.array([level_numbers[axis][level] for level in spellings], np.int64)
        atoms += (numbers * stride)[codes]
    if layout.standards.in_use:
        atoms += patients.frame[BAND].to_numpy()
    frame = patients.frame.copy(deep=False)
    frame[ATOM] = atoms
    return replace(patients, frame=frame)


def atoms_of(patients: Patients) -> Positions:
    """Return each row's atom."""
    return np.asarray(patients.frame[ATOM])


def with_atoms_only(patients: Patients) -> Patients:
    """Drop what the estimates do not need, which would be costly to move between Dask's workers."""
    return replace(patients, frame=patients.frame[[ATOM]].reset_index(drop=True), rate=None, cumhaz=None)
