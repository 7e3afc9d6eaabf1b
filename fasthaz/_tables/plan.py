"""What a table is asked for, once checked, and the paragraph that says so."""

from dataclasses import dataclass

from fasthaz._errors import counted
from fasthaz._parts import Array
from fasthaz._tables.layout import Standards
from fasthaz._tables.periods import Period
from fasthaz._tables.rules import Rules

# What replaces an estimate that fails the rules, and how its note begins.
FALLBACKS = {"brenner": "Brenner's weights", "unstandardised": "Not standardised", "model": "From a model"}
WITHHELD = "Withheld"


@dataclass(frozen=True)
class Plan:
    times: Array  # Increasing.
    start: float
    by: list[str]
    standards: Standards
    brenner: bool
    periods: list[Period]
    by_follow_up: bool  # The periods are windows of follow-up, not of diagnosis.
    sampling_weights: str | None
    rules: Rules
    min_count: int
    fallback: str | None
    formula: str | None
    model_by: list[int]  # Places in `by`.
    level: float

    def methods(self, window: object) -> str:
        """`window` is the cohort's own period, if it has one."""
        sentences = [self._estimator(window), self._standardisation(), self._thin_cells(), self._small_counts()]
        return " ".join(filter(None, sentences))

    def _estimator(self, window: object) -> str:
        text = "Net survival was estimated by the method of Pohar Perme, Stare and Estève"
        text += f", given survival to {self.start:g} years after diagnosis." if self.start else "."
        if isinstance(window, list | tuple):
            text += f" It is a period analysis, of the follow-up from {window[0]} to {window[1]}."
        elif self.periods and self.by_follow_up:
            text += " It is a period analysis: each period counts the follow-up within it, whenever diagnosis was."
        elif self.periods:
            text += " It is a cohort analysis: each period counts those diagnosed in it, with all their follow-up."
        if self.sampling_weights is not None:
            text += f" Patients have the sampling weights in {self.sampling_weights!r}, which the errors allow for."
        return f"{text} The {100 * self.level:g}% confidence limits were formed on the logarithm of survival."

    def _standardisation(self) -> str:
        standards = self.standards
        if not any(standards.distinct):
            return "Estimates are not standardised for age."
        way = "with Brenner's individual weights" if self.brenner else "as a weighted mean of the age groups' estimates"
        uses = []
        for standard in standards.distinct:
            levels = ", ".join(str(level) for level, own in standards.special if own == standard)
            whom = f" for {self.by[standards.axis]} {levels}" if standard != standards.usual else ""
            uses.append(f"{standard or 'no standard'}{whom}")
        return (
            f"Estimates are standardised for age, {way}, to {'; '.join(uses)}. Patients under a standard's first age "
            "are left out."
        )

    def _thin_cells(self) -> str:
        rules, standardised = self.rules, any(self.standards.distinct)
        needs = ["someone at risk throughout"]
        needs += [f"{rules.min_at_risk} at risk as each year of follow-up begins"] * bool(rules.min_at_risk)
        needs += [counted(rules.min_deaths, "death")] * bool(rules.min_deaths)
        needs += [f"a standard error of at most {rules.max_std_error}"] * bool(rules.max_std_error)
        who = "Each age group of an estimate" if standardised and not self.brenner else "An estimate"
        text = f"{who} needs {', '.join(needs[:-1])}{' and ' * (len(needs) > 1)}{needs[-1]}."
        if self.brenner or self.fallback == "brenner":
            text += f" Brenner's weights need {counted(max(rules.min_age_group, 1), 'patient')} in each age group."
        if standardised and rules.max_merges:
            times = "once" if rules.max_merges == 1 else f"{rules.max_merges} times"
            text += f" An age group that falls short is merged with a neighbour, at most {times} for an estimate."
        instead = {
            None: "the estimate is withheld",
            "brenner": "Brenner's individual weights are used if they can be",
            "unstandardised": "the estimate is given without standardisation if it can be",
            "model": f"the estimate and its limits come from a smooth model of the excess hazard on "
            f"{self.formula or 'age and the columns of the table'}"
            + "".join(f", for each {self.by[axis]}" for axis in self.model_by),
        }
        return f"{text} Failing that, {instead[self.fallback]}."

    def _small_counts(self) -> str:
        if self.min_count <= 1:
            return ""
        return (
            f"Counts from 1 to {self.min_count - 1} are withheld, as are estimates and other counts that would give "
            "them away."
        )
