"""What a table is asked for, once checked, and the methods paragraph that describes it."""

import math
from dataclasses import dataclass

from fasthaz._cohort.options import Options
from fasthaz._errors import counted
from fasthaz._parts import Array
from fasthaz._tables.layout import Standards
from fasthaz._tables.periods import Period, overlap_unprotected
from fasthaz._tables.rules import Rules

# What may replace an estimate that fails the rules, and how its note begins.
FALLBACKS = {"brenner": "Brenner's weights", "unstandardised": "Not standardised", "model": "From a model"}
APPROACHES = {
    "cohort": "It is a cohort analysis: each period counts those diagnosed in it, with all their follow-up.",
    "period": "It is a period analysis: each period counts the follow-up within it, whenever diagnosis was.",
    "hybrid": (
        "It is a hybrid analysis: each period counts the follow-up within it. Where a period ends some years after the "
        "last diagnosis, patients diagnosed in as many years before its start count from diagnosis."
    ),
}


def _joined_by_and(phrases: list[str]) -> str:
    return phrases[0] if len(phrases) == 1 else f"{', '.join(phrases[:-1])} and {phrases[-1]}"


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `survival_table`."""

    times: Array  # Increasing.
    start: float
    by: list[str]
    standards: Standards
    brenner: bool
    periods: list[Period]
    approach: str
    registered_to: int | None  # For a hybrid analysis, if the user gave it.
    sampling_weights: str | None
    rules: Rules
    source_of_rules: str | None
    min_count: int
    fallback: str | None
    formula: str | None
    model_by: list[int]  # Places in `by`.
    level: float

    def methods(self, cohort: Options) -> list[str]:
        """Describe the method in sentences. The cohort may have a calendar window of its own."""
        return [*self._estimator(cohort), *self._standardisation(), *self._thin_cells(), *self._small_counts()]

    def _estimator(self, cohort: Options) -> list[str]:
        condition = f", given survival to {self.start:g} years after diagnosis" if self.start else ""
        sentences = [f"Net survival was estimated by the method of Pohar Perme, Stare and Estève{condition}."]
        if isinstance(cohort.period, list | tuple):
            kind = "period" if cohort.registered_to is None else "hybrid"
            sentences.append(
                f"It is a {kind} analysis, of the follow-up from {cohort.period[0]} to {cohort.period[1]}."
            )
        elif self.periods:
            sentences.append(APPROACHES[self.approach])
            if self.registered_to is not None:
                sentences.append(f"The last year of diagnosis is taken to be {self.registered_to}.")
        if self.sampling_weights is not None:
            sentences.append(
                f"Patients have the sampling weights in {self.sampling_weights!r}, which the errors allow for."
            )
        sentences.append(f"The {100 * self.level:g}% confidence limits were formed on the logarithm of survival.")
        return sentences

    def _standardisation(self) -> list[str]:
        standards = self.standards
        if not standards.in_use:
            return ["Estimates are not standardised for age."]
        way = "with Brenner's individual weights" if self.brenner else "as a weighted mean of the age groups' estimates"
        uses = []
        for standard in standards.distinct:
            levels = ", ".join(str(level) for level, special in standards.special if special == standard)
            for_whom = f" for {self.by[standards.axis]} {levels}" if standard != standards.usual else ""
            uses.append(f"{standard or 'no standard'}{for_whom}")
        has_last_age = any(math.isfinite(standard.end) for standard in standards.in_use)
        ages = "outside a standard's ages" if has_last_age else "under a standard's first age"
        return [f"Estimates are standardised for age, {way}, to {'; '.join(uses)}.", f"Patients {ages} are left out."]

    def _thin_cells(self) -> list[str]:
        rules = self.rules
        sentences = []
        if self.source_of_rules:
            sentences.append(f"The least numbers of patients are those of {self.source_of_rules}.")
        if rules.min_patients:
            sentences.append(f"A cell needs {counted(rules.min_patients, 'patient')}.")
        needs = ["someone at risk throughout"]
        if rules.min_at_risk:
            needs.append(f"{rules.min_at_risk} at risk as each year of follow-up begins")
        if rules.min_deaths:
            needs.append(counted(rules.min_deaths, "death"))
        if rules.max_std_error:
            needs.append(f"a standard error of at most {rules.max_std_error}")
        subject = "Each age group of an estimate" if self.standards.in_use and not self.brenner else "An estimate"
        sentences.append(f"{subject} needs {_joined_by_and(needs)}.")
        if self.brenner or self.fallback == "brenner":
            least = counted(max(rules.min_age_group, 1), "patient")
            sentences.append(f"Brenner's weights need {least} in each age group.")
        if self.standards.in_use and rules.max_merges:
            how_often = "once" if rules.max_merges == 1 else f"{rules.max_merges} times"
            sentences.append(
                f"An age group that falls short is merged with a neighbour, at most {how_often} for an estimate."
            )
        sentences.append(f"Failing that, {self._fallback()}.")
        return sentences

    def _fallback(self) -> str:
        if self.fallback == "brenner":
            return "Brenner's individual weights are used if they can be"
        if self.fallback == "unstandardised":
            return "the estimate is given without standardisation if it can be"
        if self.fallback == "model":
            covariates = self.formula or "age and the columns of the table"
            each = "".join(f", for each {self.by[axis]}" for axis in self.model_by)
            return f"the estimate and its limits come from a smooth model of the excess hazard on {covariates}{each}"
        return "the estimate is withheld"

    def _small_counts(self) -> list[str]:
        if self.min_count <= 1:
            return []
        exception = ", unless they come from the model" if self.fallback == "model" else ""
        sentences = [
            f"Counts of 1 to {self.min_count - 1} patients, deaths or survivors are withheld.",
            f"So are the estimates of those cells{exception}.",
        ]
        if overlap_unprotected(self.periods):
            sentences += [
                "Other counts are withheld until none follows exactly from the counts and notes of its own period.",
                "The periods overlap, so comparing them may reveal a withheld count.",
            ]
        else:
            sentences.append("Other counts are withheld until none follows exactly from this table's counts and notes.")
        sentences.append("A withheld count may still be narrowed down, or be revealed by another table.")
        return sentences
