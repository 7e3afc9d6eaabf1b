"""The numeric columns of a model: what was learnt from the fitted rows, and how to build them for any rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.columns import refuse_rows
from fasthaz._formula.atoms import codes_and_labels, match_labels, value_of
from fasthaz._formula.factors import MOST_LEVELS, Factor
from fasthaz._formula.first_operators import KEPT
from fasthaz._formula.learning import learn_states, levels_or_width
from fasthaz._formula.terms import Atom, Term, variables_of
from fasthaz._notes import Level, Note, quoted_levels
from fasthaz._parts import Integers, Parts

MOST_COLUMNS = 500
Piece = tuple[Atom, int]  # One level of a factor, or one column of a numeric atom.
Column = tuple[Piece, ...]  # A product, with one piece from each atom of a term.
NamedColumns = dict[Term, list[tuple[str, Column]]]


@dataclass(frozen=True)
class Design:
    """The terms of each part of a model, with all that is needed to turn any rows into their columns."""

    terms: dict[str, tuple[Term, ...]]  # By part of the model.
    states: dict[str, Any]  # What each transform, and the family, learnt from the fitted rows.
    levels: dict[Atom, list[str]]  # Of each factor, with the reference first.
    widths: dict[Atom, int]  # The number of columns of each numeric atom.

    @classmethod
    def learn(cls, terms: Mapping[str, tuple[Term, ...]], parts: Parts[Patients]) -> tuple["Design", list[str]]:
        """Learn a design. Return it, and a note such as "stage = 0" for each level that has no deaths."""
        design = cls(dict(terms), {}, {}, {})
        without_deaths: list[str] = []
        for atom in dict.fromkeys(atom for part in terms.values() for term in part for atom in term):
            learn_states(atom, parts, design.states)
            found = levels_or_width(atom, parts, design.states)
            if isinstance(found, int):
                design.widths[atom] = found
                continue
            design.levels[atom] = list(found)
            for label, deaths in found.items():
                if not deaths:
                    without_deaths.append(Note("level", "{level}", level=Level(atom[0], label)))
        return design, without_deaths

    @property
    def variables(self) -> list[str]:
        """The columns of the data that any part uses."""
        return variables_of(tuple(term for part in self.terms.values() for term in part))

    @property
    def learnt(self) -> dict[str, Any]:
        """The states that were learnt from the rows."""
        return {key: state for key, state in self.states.items() if not key.startswith(KEPT)}

    def columns(self) -> dict[str, Column]:
        """List every part's columns by name, each once."""
        return dict(column for part in self.terms for named in self.columns_of(part).values() for column in named)

    def columns_of(self, part: str) -> NamedColumns:
        """List the named columns of each term of one part."""
        return self._columns.get(part, {})

    @cached_property
    def _columns(self) -> dict[str, NamedColumns]:
        return {part: self._code_terms(terms) for part, terms in self.terms.items()}

    def _code_terms(self, terms: tuple[Term, ...]) -> NamedColumns:
        """Name each term's columns. Factors are coded as if there were an intercept, which is then left out."""
        result: NamedColumns = {}
        for term in terms:
            choices = [self._named_pieces(atom, term, result) for atom in term]
            if sum(map(len, result.values())) + math.prod(map(len, choices)) > MOST_COLUMNS:
                raise DataError(f"The formula makes more than {MOST_COLUMNS} columns, the limit. Merge factor levels.")
            cells = [cell[::-1] for cell in product(*choices[::-1])]  # As in R, the first atom changes fastest.
            if all(len(own) == len(self.levels.get(atom, ())) > 0 for atom, own in zip(term, choices, strict=True)):
                cells = cells[1:]  # Together the cells would be an intercept.
            result[term] = [(":".join(name for name, _ in cell), tuple(piece for _, piece in cell)) for cell in cells]
        return result

    def _named_pieces(self, atom: Atom, term: Term, earlier: Iterable[Term]) -> list[tuple[str, Piece]]:
        """List the pieces that an atom gives to a term."""
        text = atom[0]
        if atom not in self.levels:
            if self.widths[atom] == 1:
                return [(text, (atom, 0))]
            return [(f"{text}[{k + 1}]", (atom, k)) for k in range(self.widths[atom])]
        # R's rule: a factor loses its first level where an earlier term spans the rest of this one.
        rest = set(term) - {atom}
        if not rest or any(self._spans(other, rest) for other in earlier):
            return [(f"{text}[T.{level}]", (atom, k)) for k, level in enumerate(self.levels[atom]) if k > 0]
        return [(f"{text}[{level}]", (atom, k)) for k, level in enumerate(self.levels[atom])]

    def _spans(self, term: Term, atoms: set[Atom]) -> bool:
        """Tell whether a term is the product of `atoms` with nothing but factors."""
        return atoms <= set(term) and all(atom in self.levels for atom in set(term) - atoms)

    def pieces(self, frame: pd.DataFrame, atoms: Iterable[Atom]) -> dict[Atom, Any]:
        """Evaluate each atom: as its columns, or for a factor as the number of each row's level."""
        pieces: dict[Atom, Any] = {}
        for atom in dict.fromkeys(atoms):
            value = value_of(atom, frame, self.states, as_factor=atom in self.levels)
            if isinstance(value, Factor):
                if atom not in self.levels:
                    raise DataError(
                        f"{atom[0]!r} was numeric when the model was fitted, and is text here. Give numbers."
                    )
                pieces[atom] = self._level_numbers(atom, value, frame)
            elif value.shape[1] == self.widths.get(atom):
                pieces[atom] = value
            else:
                raise DataError(f"{atom[0]!r} does not give the columns that it gave when fitted. Fit the model again.")
        return pieces

    def build(self, frame: pd.DataFrame, columns: Sequence[Column]) -> list[NDArray[Any]]:
        """Compute `columns` in each row of `frame`. Indicators stay boolean, to spare memory."""
        atoms = (atom for column in columns for atom, _ in column)
        return self.assemble(self.pieces(frame, atoms), columns)

    def assemble(self, pieces: Mapping[Atom, Any], columns: Sequence[Column]) -> list[NDArray[Any]]:
        """Compute `columns` from atoms that `pieces` has evaluated."""

        def values(atom: Atom, k: int) -> Any:
            return pieces[atom] == k if atom in self.levels else pieces[atom][:, k]

        return [reduce(np.multiply, (values(*piece) for piece in column)) for column in columns]

    def _level_numbers(self, atom: Atom, factor: Factor, frame: pd.DataFrame) -> Integers:
        """Find each row's level among the fitted ones."""
        known = self.levels[atom]
        codes, labels = codes_and_labels(factor.values)
        lookup = np.array([*match_labels(labels, known), -1], np.int16)
        if len(labels) >= MOST_LEVELS:  # Some levels may have no label.
            codes = np.minimum(codes, len(labels))
        numbers = lookup[codes]
        if numbers.min(initial=0) < 0:
            problem = f"{atom[0]!r} is missing, or has a level that the model has not seen,"
            remedy = Note("known_levels", "Use one of {levels}.", levels=quoted_levels(atom[0], known, 20))
            refuse_rows(frame, numbers < 0, problem, remedy, factor.values)
        return numbers
