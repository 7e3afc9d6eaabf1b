"""The numeric columns of a model: what was learnt from the fitted rows, and how to build them for any rows."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, listing, suggestion, warn
from fasthaz._files.cells import readings
from fasthaz._files.columns import code_key, find_column, fold, label_of, refuse_rows, sort_labels
from fasthaz._formula.expression import States, expression
from fasthaz._formula.factors import MOST_LEVELS, Factor
from fasthaz._formula.first_operators import KEPT
from fasthaz._formula.terms import Atom, Term, variables_of
from fasthaz._formula.transforms import STATEFUL
from fasthaz._parts import Array, Integers, Parts, Sample

MOST_COLUMNS = 500
Column = tuple[tuple[Atom, int], ...]  # A product: of each atom, one level or one of its own columns.


def _value(atom: Atom, frame: pd.DataFrame, states: States, as_factor: bool = False) -> Factor | Array:
    """An atom as a factor, or as numbers of shape (rows, columns)."""
    value = expression(*atom).evaluate(frame, states)
    if not isinstance(value, Factor):
        kind = value.dtype.kind if hasattr(value, "dtype") else "f"
        if kind in "mM":
            raise DataError(f"{atom[0]!r} holds dates. Add a column with a number, such as the year, and use that.")
        if kind != "c" and getattr(value, "ndim", 0) == 1 and (as_factor or kind not in "biuf"):
            value = Factor(pd.Series(value))
    shape = getattr(value.values if isinstance(value, Factor) else value, "shape", ())
    if shape[:1] != (len(frame),) or len(shape) > 2 or not (isinstance(value, Factor) or kind in "biuf"):
        raise DataError(f"The formula's term {atom[0]!r} does not give one value for each row. Name a column in it.")
    if isinstance(value, Factor):
        return value
    plain = isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
    if plain and kind in "biu" and len(shape) == 1 and np.bitwise_or.reduce(whole := np.asarray(value)) in (0, 1):
        return cast(Array, whole.astype(bool)[:, None])  # An indicator, which takes an eighth of the memory.
    numbers = np.asarray(value, float) if plain else pd.Series(value).to_numpy(float, na_value=np.nan)
    numbers = numbers[:, None] if numbers.ndim == 1 else numbers
    if not np.isfinite(numbers.sum()):
        remedy = "Mend or remove those rows, or change the term."
        refuse_rows(frame, ~np.isfinite(numbers).all(axis=1), f"{atom[0]!r} is missing or not finite", remedy)
    return numbers


def _codes(values: pd.Series) -> tuple[Integers, list[str]]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(), [label_of(level) for level in values.cat.categories]
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        raise DataError("A term of the formula gives neither numbers nor labels. Put C() or cut() outermost.") from None
    return codes, [label_of(level) for level in levels[: 10 * MOST_LEVELS]]


@dataclass(frozen=True)
class _Survey:
    """What one piece of the data shows of an atom."""

    width: int = 0
    deaths: dict[str, float] | None = None  # By level, for a factor.
    order: list[str] | None = None
    reference: object = None
    doubt: str | None = None


def _survey(patients: Patients, atom: Atom, states: States) -> _Survey:
    if atom[1] and patients.frame[find_column(patients.frame, atom[0], "The formula")].dtype.kind in "biuf":
        return _Survey(width=1)  # Its values are checked when they are built.
    value = _value(atom, patients.frame, states)
    if expression(*atom).unknown_code():
        _require_row_by_row(atom, value, patients.frame, states)
    if not isinstance(value, Factor):
        return _Survey(width=value.shape[1])
    codes, labels = _codes(value.values)
    if codes.min(initial=0) < 0:
        refuse_rows(patients.frame, codes < 0, f"{atom[0]!r} has no level", "Make its breaks or levels cover them.")
    tally = np.bincount(codes * np.intp(2) + (patients.event > 0), minlength=2 * len(labels)).reshape(-1, 2)
    deaths: dict[str, float] = {}
    for label, (survived, died) in zip(labels, tally.tolist(), strict=False):
        if survived + died:
            deaths[label] = deaths.get(label, 0) + died
    declared = labels if isinstance(value.values.dtype, pd.CategoricalDtype) else None
    order = declared if value.levels is None else [label_of(level) for level in value.levels]
    return _Survey(deaths=deaths, order=order, reference=value.reference, doubt=value.doubt)


def _require_row_by_row(atom: Atom, value: Factor | Array, frame: pd.DataFrame, states: States) -> None:
    """A term such as `age - age.mean()` would change its meaning, in silence, on the rows of a prediction."""
    for row in {0, len(frame) // 2, len(frame) - 1} if len(frame) else ():
        try:
            alone = _value(atom, frame.iloc[[row]], states)
        except DataError:
            alone = np.full((1, 1), np.nan)
        if isinstance(value, Factor):
            same = isinstance(alone, Factor) and label_of(alone.values.iloc[0]) == label_of(value.values.iloc[row])
        else:
            same = not isinstance(alone, Factor) and np.allclose(alone[0], value[row], rtol=1e-9, atol=0)
        if not same:
            raise DataError(
                f"The formula's term {atom[0]!r} depends on other rows, so it would mean something else in a "
                "prediction. Use center() or scale(), or add it to the data as a column."
            )


def _settle_levels(atom: Atom, surveys: list[_Survey]) -> dict[str, float]:
    """Deaths by level, the reference level first."""
    deaths: dict[str, float] = {}
    spellings: dict[str, str] = {}  # Partitions may write one label in different letter cases.
    for survey in surveys:
        for own_label, count in (survey.deaths or {}).items():
            label = spellings.setdefault(fold(own_label), own_label)
            deaths[label] = deaths.get(label, 0) + count
    name, order = atom[0], surveys[0].order
    words = [label for label in deaths if not readings(label)] if len(deaths) > 12 else None
    if atom[1] and words is not None and len(words) < len(deaths) / 4:
        but = f", but for {listing(words)}" if words else ""
        raise DataError(f"{name!r} holds numbers as text{but}. Make it numeric, or write C({name}) for a factor.")
    if len(deaths) > MOST_LEVELS:
        raise DataError(f"{name!r} has more than {MOST_LEVELS} levels, the limit for a factor. Merge levels.")
    if len(deaths) < 2:
        raise DataError(f"{name!r} has only the level {listing(deaths)} in these rows. Take it out of the formula.")
    if order is None or any(survey.order != order for survey in surveys):
        order = sort_labels(deaths)
    if unlisted := set(deaths) - set(order):
        raise DataError(f"The levels= of {name!r} leave out {listing(sorted(unlisted))}. List every level.")
    levels = [label for label in dict.fromkeys(order) if label in deaths]
    if (reference := surveys[0].reference) is not None:
        matches = [label for label in levels if fold(label) == fold(label_of(reference))]
        if not matches:
            raise DataError(f"The reference level {reference!r} is not in {name!r}. {suggestion(reference, levels)}")
        levels = [matches[0], *(label for label in levels if label != matches[0])]
    return {label: deaths[label] for label in levels}


def _learn_states(atom: Atom, parts: Parts[Patients], states: dict[str, Any]) -> None:
    def sample(patients: Patients, node: ast.expr, known: States) -> Sample:
        values = expression(*atom).evaluate(patients.frame, known, node)
        if getattr(values, "dtype", np.dtype(object)).kind not in "biuf" or np.ndim(values) != 1:
            raise DataError(f"The formula's term {atom[0]!r} needs one numeric column. Check what it is given.")
        numbers = np.asarray(values, float)
        refuse_rows(patients.frame, ~np.isfinite(numbers), f"{atom[0]!r} is not finite", "Mend or remove those rows.")
        if patients.later is None:
            return numbers, patients.weights
        new = patients.is_first | (numbers != np.roll(numbers, 1))  # A patient counts once for each value in turn.
        return numbers[new], None if patients.weights is None else patients.weights[new]

    whole = expression(*atom)
    for key, name, call in whole.sites:
        if given := [one for one in (*call.args[1:], *call.keywords) if "Q(" in ast.unparse(one)]:
            column = ast.unparse(given[0]).partition("Q(")[2].partition(")")[0]
            raise DataError(f"{name}() takes one column, then fixed numbers, but {key} also names {column}. Change it.")
        arguments = [whole.evaluate(pd.DataFrame(), states, node) for node in call.args[1:]]
        options = {str(word.arg): whole.evaluate(pd.DataFrame(), states, word.value) for word in call.keywords}
        try:
            with np.errstate(all="ignore"):
                values = parts.derive(sample, call.args[0], dict(states))
                states[key] = STATEFUL[name].learn(values, *arguments, **options)
        except DataError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise DataError(f"{key} was given an argument it does not take ({error}). Check its name.") from None


@dataclass(frozen=True)
class Design:
    terms: dict[str, tuple[Term, ...]]  # By part of the model.
    states: dict[str, Any]
    levels: dict[Atom, list[str]]
    widths: dict[Atom, int]

    @classmethod
    def learn(cls, terms: Mapping[str, tuple[Term, ...]], parts: Parts[Patients]) -> tuple["Design", list[str]]:
        """The design, and the factor levels that have no deaths."""
        states: dict[str, Any] = {}
        levels, widths, deathless = {}, {}, []
        for atom in dict.fromkeys(atom for part in terms.values() for term in part for atom in term):
            _learn_states(atom, parts, states)
            surveys = parts.gather(_survey, atom, states)
            for doubt in {survey.doubt for survey in surveys if survey.doubt}:
                warn(f"In {atom[0]}, {doubt}")
            if surveys[0].deaths is None:
                widths[atom] = surveys[0].width
            else:
                deaths = _settle_levels(atom, surveys)
                levels[atom] = list(deaths)
                deathless += [f"{atom[0]} = {label}" for label, count in deaths.items() if count == 0]
        return cls(dict(terms), states, levels, widths), deathless

    @property
    def variables(self) -> list[str]:
        return variables_of(tuple(term for part in self.terms.values() for term in part))

    @property
    def learnt(self) -> dict[str, Any]:
        """The states that were learnt from the rows."""
        return {key: state for key, state in self.states.items() if not key.startswith(KEPT)}

    def columns(self) -> dict[str, Column]:
        """Every part's columns, each once."""
        return dict(column for part in self.terms for named in self.columns_of(part).values() for column in named)

    def columns_of(self, part: str) -> dict[Term, list[tuple[str, Column]]]:
        return self._columns.get(part, {})

    @cached_property
    def _columns(self) -> dict[str, dict[Term, list[tuple[str, Column]]]]:
        return {part: self._coded(part) for part in self.terms}

    def _coded(self, part: str) -> dict[Term, list[tuple[str, Column]]]:
        """Each term's named columns. Factors are coded as if there were an intercept, which is then left out."""
        result: dict[Term, list[tuple[str, Column]]] = {}
        for term in self.terms.get(part, ()):
            choices = []
            for atom in term:
                if atom in self.levels:
                    # R's rule: a factor loses its first level where an earlier term spans the rest of this one.
                    rest = set(term) - {atom}
                    spanned = not rest or any(rest <= set(other) and self._spans(other, rest) for other in result)
                    names = [f"{atom[0]}[{'T.' * spanned}{level}]" for level in self.levels[atom]]
                    choices.append([(name, (atom, k)) for k, name in enumerate(names)][spanned:])
                else:
                    width = self.widths[atom]
                    choices.append([(atom[0] + f"[{k + 1}]" * (width > 1), (atom, k)) for k in range(width)])
            if sum(map(len, result.values())) + np.prod([float(len(c)) for c in choices]) > MOST_COLUMNS:
                raise DataError(f"The formula makes more than {MOST_COLUMNS} columns, the limit. Merge factor levels.")
            cells = [cell[::-1] for cell in product(*choices[::-1])]
            if all(len(own) == len(self.levels.get(atom, ())) > 0 for atom, own in zip(term, choices, strict=True)):
                cells = cells[1:]  # Together the cells would be an intercept.
            result[term] = [(":".join(name for name, _ in cell), tuple(piece for _, piece in cell)) for cell in cells]
        return result

    def _spans(self, term: Term, atoms: set[Atom]) -> bool:
        return all(atom in self.levels for atom in set(term) - atoms)

    def pieces(self, frame: pd.DataFrame, atoms: Iterable[Atom]) -> dict[Atom, Any]:
        """For each atom, its own columns, or for a factor the number of each row's level."""
        pieces = {}
        for atom in dict.fromkeys(atoms):
            value = _value(atom, frame, self.states, as_factor=atom in self.levels)
            if isinstance(value, Factor) and atom not in self.levels:
                raise DataError(f"{atom[0]!r} was numeric when the model was fitted, and is text here. Give numbers.")
            if not isinstance(value, Factor) and value.shape[1] != self.widths.get(atom):
                raise DataError(f"{atom[0]!r} does not give the columns that it gave when fitted. Fit the model again.")
            pieces[atom] = self._level_numbers(atom, value, frame) if isinstance(value, Factor) else value
        return pieces

    def build(self, frame: pd.DataFrame, columns: Sequence[Column]) -> list[NDArray[Any]]:
        """The values of `columns` in each row of `frame`. Indicators stay boolean, to spare memory."""
        return self.assemble(self.pieces(frame, (atom for column in columns for atom, _ in column)), columns)

    def assemble(self, pieces: Mapping[Atom, Any], columns: Sequence[Column]) -> list[NDArray[Any]]:
        return [
            reduce(np.multiply, (pieces[a] == k if a in self.levels else pieces[a][:, k] for a, k in column))
            for column in columns
        ]

    def _level_numbers(self, atom: Atom, factor: Factor, frame: pd.DataFrame) -> Integers:
        known = self.levels[atom]
        exact = {label: k for k, label in enumerate(known)}
        folded = {fold(label): k for label, k in exact.items()}
        keys = [code_key(label) for label in known]  # A file that holds only "01" and "02" is read as numbers.
        folded = {key: k for k, key in enumerate(keys) if keys.count(key) == 1} | folded
        codes, labels = _codes(factor.values)
        lookup = np.array([*(exact.get(label, folded.get(fold(label), -1)) for label in labels), -1], np.int16)
        numbers = lookup[np.minimum(codes, len(labels)) if len(labels) >= MOST_LEVELS else codes]
        if numbers.min(initial=0) < 0:
            problem = f"{atom[0]!r} is missing, or has a level that the model has not seen,"
            refuse_rows(frame, numbers < 0, problem, f"Use one of {listing(known, 20)}.", factor.values)
        return numbers
