"""What the user asked for, and the hazard that follows from it once the columns are known."""

from dataclasses import dataclass
from typing import Any

from fasthaz._cohort.patients import Patients
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._hazards.clusters.hazard import ClusteredHazard
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.family import Family
from fasthaz._hazards.parameters import Columns
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


@dataclass(frozen=True)
class Specification:
    """Made by `registry.specify`. But for the family, the fields are arguments of `fit`."""

    family: type[Family]
    formula: str
    structure: str
    baseline: Any  # A name, or the family's own options.
    time_formula: str | None = None
    intercept: bool = False
    correction: str | None = None
    correction_formula: str | None = None
    tied_formula: str | None = None
    cure: str | None = None
    cure_formula: str | None = None
    random: str | None = None
    random_entry: str = "cluster"

    def terms(self) -> dict[str, tuple[Term, ...]]:
        """The terms of each part that has any."""
        parts = self.family.terms(self) | {"correction": parse(self.correction_formula or "1", "correction_formula")}
        return {part: terms for part, terms in parts.items() if terms}

    @property
    def variables(self) -> list[str]:
        named = variables_of(tuple(term for part in self.terms().values() for term in part))
        return named if self.random is None else [*named, self.random]

    def keeping(self, variables: frozenset[str]) -> "Specification":
        """Without every term of the excess hazard that involves another variable."""

        def kept(formula: str) -> str:
            return written(tuple(term for term in parse(formula) if variables.issuperset(variables_of((term,)))))

        return self.family.rewritten(self, kept)

    def learn(self, parts: Parts[Patients]) -> tuple[Design, list[str]]:
        """The design, with what the family learns among its states; and the factor levels that have no deaths."""
        design, deathless = Design.learn(self.terms(), parts)
        if self.family.state:
            design.states[self.family.state] = self.family.learn(self, design, parts)
        return design, deathless

    def hazard(self, design: Design, centre: Array, scale: Array) -> TotalHazard:
        numbers = {name: j for j, name in enumerate(design.columns())}
        terms = {
            part: [tuple(numbers[name] for name, _ in named) for named in design.columns_of(part).values()]
            for part in design.terms
        }
        distinct = sorted(map(list, {term for own in terms.values() for term in own}))
        parts = {part: [j for term in own for j in term] for part, own in terms.items()}
        columns = Columns(list(numbers), centre, scale, distinct, parts)
        if self.random is not None:
            return ClusteredHazard(self.family.of(self, design, columns), self.random, self.random_entry)
        correction = Correction(self.correction, columns, parts.get("correction", [])) if self.correction else None
        return TotalHazard(self.family.of(self, design, columns), correction)
