"""What a report withholds, so that it can leave a registry: small counts, rare levels and single patients' times."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import people_in
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.columns import label_of
from fasthaz._formula.design import Design
from fasthaz._model.model import Model, fitted_of

WITHHELD = "(withheld)"
_NUMBER = r"(?<![\w.,])\d[\d,]*"
_COUNT = re.compile(rf"(?<![Ff]ewer than )(?:only )?({_NUMBER}) (row|patient|death|value)s?\b")
_TALLY = re.compile(rf"\(({_NUMBER})(?: rows?| patients?)?\)")
_ROW = r"[^\s,()]+(?: \((?:'[^']*'|[^()]*)\))?"
_ROWS_NAMED = re.compile(rf"(?<=row)(s?): (?:data row|index) {_ROW}(?:, {_ROW})*?(?:, \.\.\.)?(?=[.;]?$|[.;:] )")
_OWN_TIME = re.compile(r"\b(at|before time|follow-up,|reaches) \d[\d,]*\.\d+")
_DATE = re.compile(r"\b(\d{4})-\d\d-\d\d\b")
_CUT_SHORT = re.compile(r"'[^']{60}'|\"[^\"]{60}\"")  # As `listing` leaves a long name.


def _whole(text: str) -> int:
    return int(text.replace(",", ""))


def without_small_counts(text: str, min_count: int) -> str:
    """A sentence without them, nor single patients' rows, times and dates."""
    if min_count <= 1:
        return text

    def count(found: re.Match[str]) -> str:
        fewer = f"{'Fewer' if found.start() == 0 else 'fewer'} than {min_count} {found[2]}s"
        return fewer if 0 < _whole(found[1]) < min_count else found[0]

    text = _OWN_TIME.sub(rf"\1 {WITHHELD}", _ROWS_NAMED.sub(r"\1", text))
    return _COUNT.sub(count, re.sub(r"moves by \d[\d.]*", "moves far", _DATE.sub(r"\1", text)))


class Disclosure:
    """With a `min_count` of 0 or 1, every method gives back what it was given."""

    def __init__(self, model: Model, cohort: Cohort, by: Sequence[str], min_count: int) -> None:
        self.min_count = min_count
        self._levels: set[tuple[str, str]] = set()  # Each with the name of its factor.
        self._columns: set[str] = set()
        self._totals: set[int] = set()  # Those from which a small count follows by subtraction.
        self._size, self._hides_fitted_size, self._hides_rows_read = round(records_of(cohort).size), False, False
        self._has_rare_stratum = False
        if min_count <= 1:
            return
        fitted = fitted_of(model)
        assert fitted.parts is not None
        patients = fitted.parts.whole("A report")
        if people_in(patients, patients.event > 0) < min_count:
            raise DataError(f"There are fewer than {min_count} deaths, so all would be withheld. Lower min_count=.")
        self._find_rare(fitted.estimate.design, patients, by)
        self._find_totals(model, cohort)
        if (everyone := records_of(cohort).patients).stratum is not None:
            people = everyone.heads * everyone.is_first
            self._has_rare_stratum = any(map(self._is_small, np.bincount(everyone.stratum, people)))

    def _is_small(self, count: float) -> bool:
        return 0 < count < self.min_count

    def _find_rare(self, design: Design, patients: Patients, by: Sequence[str]) -> None:
        for atom, levels in design.levels.items():
            marks = design.build(patients.frame, [((atom, k),) for k in range(len(levels))])
            sizes = (people_in(patients, rows) for rows in marks)
            self._levels |= {(atom[0], label) for label, n in zip(levels, sizes, strict=True) if self._is_small(n)}
        for name in by:
            members = groups.split(patients.frame, [name]).items()
            self._levels |= {
                (name, label_of(key)) for (key,), rows in members if self._is_small(people_in(patients, rows))
            }
        columns = design.columns()
        for name, values in zip(columns, design.build(patients.frame, list(columns.values())), strict=True):
            # A cell of an interaction, or a 0/1 or 1/2 column, can set a few apart as a level does.
            if any(self._is_small(people_in(patients, values != end)) for end in (values.min(), values.max())):
                self._columns.add(name)

    def _find_totals(self, model: Model, cohort: Cohort) -> None:
        estimate = fitted_of(model).estimate
        left_out = [
            _whole(found[1])
            for note in (*records_of(cohort).changes, *model.warnings)
            if "left out" in note and (found := _COUNT.search(note))
        ]
        # Each is kept unless it is near one that was kept before it.
        totals = [
            round(n) for n in (records_of(cohort).size, records_of(cohort).deaths, estimate.patients, estimate.deaths)
        ]
        for kept, other in combinations(totals, 2):
            if kept not in self._totals and self._is_small(abs(kept - other)):
                self._totals.add(other)
        self._hides_fitted_size = totals[2] in self._totals
        dropped = records_of(cohort).rows_read - len(cohort)
        self._hides_rows_read = dropped > 0 and any(map(self._is_small, [dropped, *left_out]))

    def hides_count(self, count: float) -> bool:
        return self._is_small(count) or round(count) in self._totals or self._is_small(self._size - round(count))

    def hides(self, term: str) -> bool:
        """Whether a coefficient rests on too few patients."""
        return term in self._columns or any(
            f"{name}[{mark}{label}]" in term for name, label in self._levels for mark in ("T.", "")
        )

    def counts(self, counts: dict[str, str]) -> dict[str, str]:
        def shown(name: str, value: str) -> str:
            if name == "Rows read":
                return WITHHELD if self._hides_rows_read else value
            return WITHHELD if name == "Deaths" and self.hides_count(_whole(value)) else self.text(value)

        return {name: shown(name, value) for name, value in counts.items()}

    def tallies(self, notes: Iterable[str]) -> list[str]:
        """Lists of codes with their counts add up to the totals, so all go if one must."""
        # The matches with a life table's strata name every level.
        notes = [note for note in notes if not (self._has_rare_stratum and note.startswith("Matched "))]
        counts = [_whole(count) for note in notes for count in _TALLY.findall(note)]
        if not counts or not (self._hides_rows_read or any(map(self.hides_count, counts))):
            return notes

        def without_counts(note: str) -> str:
            rare = rf"(?:'[^']*'|\"[^\"]*\"|[^\s,:]+) {_TALLY.pattern}"
            note = re.sub(rare, lambda m: WITHHELD if self._is_small(_whole(m[1])) else m[0], note)
            return re.sub(f" {_TALLY.pattern}", "", note)

        return [without_counts(note) for note in notes]

    def heading(self, lines: Iterable[str]) -> list[str]:
        """Knots lie at times of death. BIC less AIC gives the number of patients."""
        if self.min_count > 1:
            lines = (
                f"Knots: {line.count(', ')}, at times of death" if line.startswith("Knots") else line for line in lines
            )
        return [re.sub(r", BIC \S+$", "", line) if self._hides_fitted_size else line for line in lines]

    def comparison(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.drop(columns=["bic", "weight"] * self._hides_fitted_size, errors="ignore")
        names = table.columns.intersection(["model", "against"])
        return table.assign(**{name: table[name].map(self.without_levels, na_action="ignore") for name in names})

    def parameters(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table[~np.array([self.hides(term) for term in table["term"]], bool)]
        return table.assign(term=table["term"].map(self.without_levels))

    def without_levels(self, text: str) -> str:
        if self._levels:
            text = _CUT_SHORT.sub(WITHHELD, text)
        for name, label in sorted(self._levels, key=lambda level: -len(level[1])):
            spelt = "|".join(re.escape(way) for way in (label, repr(label)[1:-1]))
            # A label such as 3 or "a" is also a number or a word, so it goes only where it stands as a level.
            factor = re.escape(name)
            before = rf"{factor}\[T\.|{factor}\[|{factor} ?==? ?|['\"]|(?:ref|reference|base) ?= ?|Treatment\("
            before += r"|(?<!\w)" if len(label) > 2 and re.search(r"[^\d.,]", label) else ""
            text = re.sub(rf"({before})(?:{spelt})(?!\w|\.\d)", rf"\g<1>{WITHHELD}", text)
        return text

    def text(self, text: str) -> str:
        """A sentence, which was written for the analyst, as others may read it."""
        if self.min_count <= 1:
            return text

        def count(found: re.Match[str]) -> str:
            return f"{WITHHELD} {found[2]}s" if self.hides_count(_whole(found[1])) else found[0]

        return self.without_levels(_COUNT.sub(count, without_small_counts(text, self.min_count)))
