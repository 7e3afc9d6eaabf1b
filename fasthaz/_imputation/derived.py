"""Find the columns that are functions of another, as "metastatic" is of stage.

Imputed separately, each of such a pair would only repeat the other, and the chain would stay wherever it started. So
only the source is imputed, and the derived column is looked up from it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._files.changes import Changes
from fasthaz._files.columns import label_of, refuse_rows
from fasthaz._imputation.variables import Variable
from fasthaz._notes import Count, Note, quoted_level
from fasthaz._parts import Array, Integers, Mask, Positions
from fasthaz_kernels.patterns import shared_rows

_LOG_CHANCE = -20.0  # A pattern that independent columns would show more often than this is a coincidence.
_TRIAL_ROWS = 1000  # Nearly every pair of columns is ruled out by this many rows.
_MAX_CONSTRAINT_CELLS = 50_000_000


@dataclass(frozen=True)
class Derivation:
    """The variable `name` is a function of the variable `source`."""

    name: str
    source: str
    table: Integers  # Its code for each code of the source.


def _lookup_table(source: Integers, derived: Integers, size: int) -> Integers | None:
    """Return the derived code for each of `size` source codes, or −1 if unseen. Return None if there is no function."""
    both = (source >= 0) & (derived >= 0)
    source = source[both]
    derived = derived[both]
    table = np.full(size, -1, derived.dtype)
    table[source] = derived
    return table if np.array_equal(table[source], derived) else None


def _log_chance(source: Variable, derived: Variable, table: Integers) -> float:
    """Return the log probability that an independent column would follow the source so well.

    Any column is a function of a source that has no ties. It is then convincing only if it follows the source's order.
    """
    counts = np.bincount(derived.codes[~source.missing & ~derived.missing])
    log_shares = np.log(counts / counts.sum())
    log_chance = float(counts @ log_shares - log_shares[table].sum())
    steps = np.diff(table.astype(np.int64))
    if not source.is_factor and np.count_nonzero(steps) == len(counts) - 1:
        is_monotone = (steps >= 0).all() or (steps <= 0).all()
        log_orders = math.log(2) if is_monotone else gammaln(len(counts) + 1)
        log_arrangements = gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()
        log_chance = min(log_chance, float(log_orders - log_arrangements))
    return log_chance


def _as_function_of(source: Variable, candidate: Variable) -> tuple[Variable, Derivation] | None:
    """Return the candidate and its derivation from `source`, if it has one.

    A recode often has its own code for an unknown source. That code is missing in the variable that is returned.
    """
    size = len(source.values)
    if _lookup_table(source.codes[:_TRIAL_ROWS], candidate.codes[:_TRIAL_ROWS], size) is None:
        return None
    table = _lookup_table(source.codes, candidate.codes, size)
    if table is None or table.min() < 0:
        return None
    never_derived = np.bincount(table, minlength=len(candidate.values)) == 0
    if never_derived.sum() > 1 or (~never_derived).sum() < 2:
        return None
    if never_derived.any():
        candidate = candidate.without(never_derived)
        table = (np.cumsum(~never_derived) - 1)[table].astype(table.dtype)
    if _log_chance(source, candidate, table) > _LOG_CHANCE:
        return None
    return candidate, Derivation(candidate.name, source.name, table)


def _warn_of_constant(known: Variable, incomplete: Variable, people: Array, consequence: str) -> None:
    """Warn if one of a pair has a single value wherever the other is missing, as `stage == "Distant"` has."""
    codes = known.codes[incomplete.missing]
    if not codes.size or codes[0] < 0 or (codes != codes[0]).any():
        return
    rest = known.codes[~incomplete.missing]
    if codes.size * math.log(np.mean(rest == codes[0]) or 1.0) > _LOG_CHANCE / 2:
        return
    warn(
        Note(
            "recode_hides_missing",
            "{known!r} and {incomplete!r} determine one another, wholly or in part, and {known!r} is {level} for all "
            "{patients} who lack {incomplete!r}. {consequence} If that is only what a recode made of a missing value, "
            "make {known!r} blank for those patients, and it will follow the imputed values.",
            known=known.name,
            incomplete=incomplete.name,
            level=quoted_level(known.name, label_of(known.values[codes[0]])),
            patients=Count(people[incomplete.missing].sum(), "patient"),
            consequence=consequence,
        )
    )


def derived_in_model(variables: Sequence[Variable], people: Array) -> tuple[list[Variable], list[Derivation]]:
    """Find the model's variables that are functions of another, where either of the two is incomplete."""
    by_name = {variable.name: variable for variable in variables}
    # The source is the one with more values. Of two that are one-to-one, it is the better observed, or the factor.
    order = sorted(variables, key=lambda one: (one.missing.any(), not one.is_factor))
    order.sort(key=lambda one: -len(one.values))
    derivations: dict[str, Derivation] = {}
    for source in order:
        for candidate in order:
            sources = {derivation.source for derivation in derivations.values()}
            is_taken = source.name in derivations or candidate.name in derivations or candidate.name in sources
            if candidate is source or is_taken or not (source.missing.any() or candidate.missing.any()):
                continue
            found = _as_function_of(source, candidate)
            if found is not None:
                by_name[candidate.name], derivations[candidate.name] = found
                consequence = "The imputations take that as true."
                _warn_of_constant(found[0], source, people, consequence)
                _warn_of_constant(source, found[0], people, consequence)
    return list(by_name.values()), list(derivations.values())


def _is_constant(column: pd.Series, rows: Positions) -> bool:
    try:
        return all(column.iloc[some].nunique(dropna=False) == 1 for some in (rows[:_TRIAL_ROWS], rows))
    except TypeError:  # Its cells are lists, or the like.
        return False


def derived_outside_model(
    frame: pd.DataFrame, names: Iterable[str], sources: Sequence[Variable], people: Array
) -> list[tuple[Variable, Derivation]]:
    """Find, among the columns `names`, the recodes of an incomplete source that are missing wherever it is.

    An exact copy of a source is left as it is, since its only use is to keep the original.
    """
    missing_rows = [np.flatnonzero(source.missing) for source in sources]
    result = []
    for name in names:
        column = frame[name]
        for source, rows in zip(sources, missing_rows, strict=True):
            if not _is_constant(column, rows) or column.equals(frame[source.name]):
                continue
            try:
                with collecting_warnings():
                    found = _as_function_of(source, Variable.of(column, people, None, Changes()))
            except DataError:  # It holds dates, or nothing.
                break
            if found is not None and found[0].missing[rows].all():
                result.append(found)
                break
            if found is not None:
                _warn_of_constant(found[0], source, people, "It stays so in the completed cohorts.")
    return result


@dataclass(frozen=True)
class Constraint:
    """The values of an incomplete variable that agree with what each patient is known to have in its recodes."""

    pattern: Positions  # Of each patient who lacks the variable.
    allowed: Mask  # Of shape (patterns, values).

    @classmethod
    def of(
        cls, source: Variable, derived: Sequence[tuple[Variable, Derivation]], frame: pd.DataFrame, is_first: Mask
    ) -> "Constraint | None":
        """Return None if no recode is known where the source is not. `is_first` marks each patient's first row."""
        rows = np.flatnonzero(source.missing & is_first)
        informative = [(variable, own) for variable, own in derived if not variable.missing[rows].all()]
        if not informative:
            return None
        names = " and ".join(repr(variable.name) for variable, _ in informative)
        pattern, firsts = shared_rows([variable.codes[rows] for variable, _ in informative], len(rows))
        if len(firsts) * len(source.values) > _MAX_CONSTRAINT_CELLS:
            raise DataError(f"{source.name!r} determines {names}. Fill in the one from the other, and use only one.")
        allowed = np.ones((len(firsts), len(source.values)), bool)
        for variable, derivation in informative:
            known = variable.codes[rows[firsts], None]
            allowed &= (known < 0) | (derivation.table == known)
        is_impossible = np.zeros(len(frame), bool)
        is_impossible[rows] = (allowed.sum(axis=1) == 0)[pattern]
        problem = f"No value of {source.name!r} agrees with {names}, which it determines,"
        refuse_rows(frame, is_impossible, problem, "Correct those rows, or make those columns blank in them.")
        return cls(pattern, allowed)

    def allows(self, values: Integers) -> Mask:
        """Tell for each patient whether their own one of `values` is allowed."""
        return np.asarray(self.allowed[self.pattern, values])

    def allowed_classes(self, classes: Integers) -> Mask:
        """Mark the classes that hold an allowed value, with shape (classes, patients). `classes` never decrease."""
        firsts = np.flatnonzero(np.diff(classes, prepend=-1))
        return np.asarray(np.logical_or.reduceat(self.allowed, firsts, axis=1)[self.pattern].T)
