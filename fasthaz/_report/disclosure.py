"""Disclosure control for pages that leave a registry: no small count, rare level or single patient's time is shown.

Messages are masked through the typed values of their `Note`, so their wording is never examined. A message that is
not a `Note` cannot be checked, and is withheld whole.
"""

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
from fasthaz._files.changes import rows_left_out
from fasthaz._files.columns import label_of, matching_columns
from fasthaz._formula.design import Design
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._notes import Coefficient, Count, Level, Listing, Note, Sensitive, Tally

WITHHELD = "(withheld)"
UNCHECKED_MESSAGE = "A message to the analyst is withheld, because it could not be checked for small counts."


class Disclosure:
    """The rules for one cohort and its models. With a `min_count` of 0 or 1, nothing is withheld."""

    def __init__(self, cohort: Cohort, min_count: int) -> None:
        self.min_count = min_count
        self.is_active = min_count > 1
        self._records = records_of(cohort)
        self._rare_levels: set[tuple[str, str]] = set()  # Each label comes after the name of its variable.
        self._examined_columns: set[str] = set()
        self._rare_coefficients: set[str] = set()
        self._hidden_totals: set[int] = set()  # Those from which a small count would follow by subtraction.
        self._hides_fitted_size = False
        self._hides_rows_read = False
        self._rows_dropped = self._records.rows_read - len(cohort)
        self._allow_for_rows_left_out(self._records.changes)

    def allow_for(self, model: AnyModel, by: Sequence[str]) -> None:
        """Find the rare levels and the revealing totals of a model that is to be shown."""
        if not self.is_active:
            return
        for fitted in fits_of(model):
            assert fitted.parts is not None
            patients = fitted.parts.whole("A report")
            if people_in(patients, patients.event > 0) < self.min_count:
                raise DataError(
                    f"There are fewer than {self.min_count} deaths, so all would be withheld. Lower min_count=."
                )
            self._find_rare_terms(fitted.estimate.design, patients)
            for name in by:
                self._find_rare_levels(name, patients)
        estimate = fits_of(model)[0].estimate
        totals = [round(count) for count in (self._records.size, self._records.deaths)]
        totals += [round(estimate.patients), round(estimate.deaths)]
        # Each total is shown unless it is near one that was shown before it.
        for earlier, later in combinations(totals, 2):
            if earlier not in self._hidden_totals and self.is_small(abs(earlier - later)):
                self._hidden_totals.add(later)
        self._hides_fitted_size = round(estimate.patients) in self._hidden_totals
        self._allow_for_rows_left_out(model.warnings)

    def _allow_for_rows_left_out(self, notes: Iterable[str]) -> None:
        if self._rows_dropped > 0 and any(map(self.is_small, [self._rows_dropped, *rows_left_out(notes)])):
            self._hides_rows_read = True

    def _find_rare_terms(self, design: Design, patients: Patients) -> None:
        for atom, levels in design.levels.items():
            indicators = design.build(patients.frame, [((atom, k),) for k in range(len(levels))])
            for label, rows in zip(levels, indicators, strict=True):
                if self.is_small(people_in(patients, rows)):
                    self._rare_levels.add((atom[0], label))
        columns = design.columns()
        for name, values in zip(columns, design.build(patients.frame, list(columns.values())), strict=True):
            # A cell of an interaction, or a column of two values, can set a few patients apart as a level does.
            if any(self.is_small(people_in(patients, values != end)) for end in (values.min(), values.max())):
                self._rare_coefficients.add(name)

    def _find_rare_levels(self, name: str, patients: Patients) -> None:
        codes, levels = groups.coded(patients.frame, name)
        rows = np.bincount(codes, patients.heads, len(levels))
        for code, level in enumerate(levels):
            # Only where patients have several rows can the number of people be less than that of rows.
            people = rows[code] if patients.later is None else people_in(patients, codes == code)
            if self.is_small(people):
                self._rare_levels.add((name, label_of(level)))

    def is_small(self, count: float) -> bool:
        """Whether a count is above 0 and under `min_count`."""
        return self.is_active and 0 < count < self.min_count

    def hides_count(self, count: float) -> bool:
        """Whether a count is small, or would give a small one when taken from a total that is shown."""
        others = round(self._records.size) - round(count)
        return self.is_small(count) or self.is_small(others) or round(count) in self._hidden_totals

    def hides_level(self, level: Level) -> bool:
        """Whether few patients have a level. A column that no model uses is looked up in the cohort."""
        patients = self._records.patients
        if not matching_columns(patients.frame, level.variable):
            return any(label == level.label for _, label in self._rare_levels)
        if level.variable not in self._examined_columns:
            self._examined_columns.add(level.variable)
            self._find_rare_levels(level.variable, patients)
        return (level.variable, level.label) in self._rare_levels

    def hides_coefficient(self, name: str) -> bool:
        """Whether a coefficient rests on too few patients."""
        spellings = (f"{factor}[{mark}{label}]" for factor, label in self._rare_levels for mark in ("T.", ""))
        return name in self._rare_coefficients or any(spelling in name for spelling in spellings)

    def _masked_count(self, count: Count) -> str:
        noun = f" {count.noun}s" if count.noun else ""
        if self.is_small(count.number):
            return f"fewer than {self.min_count}{noun}"
        return WITHHELD + noun if self.hides_count(count.number) else str(count)

    def _masked(self, value: Sensitive, hides_tallies: bool) -> str:
        if isinstance(value, Tally):
            if self.is_small(value.number):
                return WITHHELD
            return value.label if hides_tallies else str(value)
        if isinstance(value, Count):
            return self._masked_count(value)
        if isinstance(value, Level):
            return WITHHELD if self.hides_level(value) else str(value)
        if isinstance(value, Coefficient):
            return self.without_rare_labels(value.name)
        return WITHHELD

    def _masked_text(self, text: str) -> str:
        """A value of plain text may be the user's own, as a formula is, and so may name a level."""
        return WITHHELD if any(text == label for _, label in self._rare_levels) else self.without_rare_labels(text)

    def _hides_tallies(self, notes: Iterable[Note]) -> bool:
        """Tallies add up to the totals, so all of their counts go if one must."""
        # The deaths that were read but not counted are the tallies' difference from the cohort's deaths.
        counts = [
            value.number
            for note in notes
            for value in note.sensitive_values()
            if isinstance(value, Count if note.code == "deaths_not_counted" else Tally)
        ]
        return self._hides_rows_read or any(map(self.hides_count, counts))

    def message(self, note: str) -> str:
        """Write a message to the analyst in a form that others may read."""
        if not self.is_active:
            return str(note)
        if not isinstance(note, Note):
            return UNCHECKED_MESSAGE
        hides_tallies = self._hides_tallies([note, *self._records.statuses])
        text = note.render(lambda value: self._masked(value, hides_tallies), self._masked_text)
        # A count that began the sentence may have become a word.
        return text if text[:1] == note[:1] else text[:1].upper() + text[1:]

    def messages(self, notes: Iterable[str]) -> list[str]:
        """Mask several messages, and drop the repeats."""
        return list(dict.fromkeys(map(self.message, notes)))

    def refusal(self, error: DataError) -> str:
        """Mask the message of an error."""
        return self.message(error.args[0])

    def cohort_counts(self) -> dict[str, str]:
        """Return the cohort's headline numbers by their titles."""
        return {
            title: WITHHELD if note.code == "rows_read" and self._hides_rows_read else self.message(note)
            for title, note in self._records.counts().items()
        }

    def heading(self, lines: Iterable[Note]) -> list[str]:
        """Mask the lines that describe a model."""
        shown = []
        for line in lines:
            if line.code == "knots" and self.is_active:
                knots = line.values["knots"]
                assert isinstance(knots, Listing)
                shown.append(f"Knots: {len(knots.items)}, at times of death")
            elif line.code == "likelihood" and self._hides_fitted_size:  # BIC less AIC gives the number of patients.
                shown.append(str(Note(line.code, "Log-likelihood {loglik:.2f}, AIC {aic:.2f}", **line.values)))
            else:
                shown.append(self.message(line))
        return shown

    def comparison(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mask a table of models."""
        if self._hides_fitted_size:
            table = table.drop(columns=["bic", "weight"], errors="ignore")
        return self._without_rare_labels_in(table, ["model", "against"])

    def parameters(self, table: pd.DataFrame) -> pd.DataFrame:
        """Leave out the coefficients that rest on few patients, and mask rare levels in the names of the others."""
        table = table[~np.array([self.hides_coefficient(term) for term in table["term"]], bool)]
        if "reference" in table:
            rare = {label for _, label in self._rare_levels}
            names_rare = [
                reference in rare or not rare.isdisjoint(reference.split(", ")) for reference in table["reference"]
            ]
            table = table.assign(reference=table["reference"].mask(np.array(names_rare, bool), WITHHELD))
        return self._without_rare_labels_in(table, ["term"])

    def _without_rare_labels_in(self, table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        names = table.columns.intersection(columns)
        return table.assign(**{name: table[name].map(self.without_rare_labels, na_action="ignore") for name in names})

    def without_rare_labels(self, text: str) -> str:
        """Remove rare levels from text that the user wrote: a formula, a command, or a name made from a formula."""
        for variable, label in sorted(self._rare_levels, key=lambda level: -len(level[1])):
            # In quotation marks a label may be escaped, and a long one is cut short.
            spellings = dict.fromkeys([label, repr(label)[1:-1], repr(label[:60])[1:-1]])
            if not any(spelling in text for spelling in spellings):
                continue
            # A label such as 3 or "a" is also a number or a word, so it goes only where it stands as a level.
            name = re.escape(variable)
            before = rf"{name}\[T\.|{name}\[|{name} ?==? ?|['\"]|(?:ref|reference|base) ?= ?|Treatment\("
            if len(label) > 2 and re.search(r"[^\d.,]", label):
                before += r"|(?<!\w)"
            spelt = "|".join(map(re.escape, spellings))
            text = re.sub(rf"({before})(?:{spelt})(?!\w|\.\d)", rf"\g<1>{WITHHELD}", text)
        return text
