"""What the user asked for, and the hazard that follows from it once the columns are known."""

from dataclasses import dataclass, replace
from typing import Self

from fasthaz._cohort.patients import Patients
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._hazards.abilities import HasOptions, HasOwnCure, HasSeveralParts, LearnsFromPatients, MayLackIntercept
from fasthaz._hazards.arguments import Arguments
from fasthaz._hazards.clusters.effect import RandomEffect
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.cure.kernels import with_cure
from fasthaz._hazards.family import Family, Hazard
from fasthaz._hazards.parameters import Columns
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


@dataclass(frozen=True, kw_only=True)
class Specification(Arguments):
    """The checked arguments of `fit`, with the family that they choose. `registry.specify` makes it."""

    family: type[Family]

    @property
    def has_cure_wrapper(self) -> bool:
        """Whether a cure fraction is wrapped around the family's hazard, rather than absent or a part of it."""
        family: object = self.family
        return self.cure is not None and not (isinstance(family, HasOwnCure) and family.levels_off(self))

    @property
    def state_key(self) -> str | None:
        """The key, among the design's states, of what the family learns from the patients."""
        family: object = self.family
        return family.state if isinstance(family, LearnsFromPatients) else None

    def saved_baseline(self) -> object:
        """Return the baseline in JSON's types. `registry.loaded_baseline` reads it back."""
        family: object = self.family
        return family.saved(self.baseline) if isinstance(family, HasOptions) else self.baseline

    def terms(self) -> dict[str, tuple[Term, ...]]:
        """Return the terms of each part that has any."""
        family: object = self.family
        parts = family.terms(self) if isinstance(family, HasSeveralParts) else {"level": parse(self.formula)}
        if self.has_cure_wrapper:
            parts["cure"] = parse(self.cure_formula or "1", "cure_formula")
        elif self.cure is not None:
            parts["cure"] = parts["level"]
        parts["correction"] = parse(self.correction_formula or "1", "correction_formula")
        return {part: terms for part, terms in parts.items() if terms}

    @property
    def variables(self) -> list[str]:
        named = variables_of(tuple(term for part in self.terms().values() for term in part))
        return named if self.random is None else [*named, self.random]

    def keeping(self, variables: frozenset[str]) -> Self:
        """Return the model without every term of the excess hazard that involves another variable."""

        def kept(formula: str) -> str:
            return written(tuple(term for term in parse(formula) if variables.issuperset(variables_of((term,)))))

        smaller = replace(
            self,
            formula=kept(self.formula),
            time_formula=self.time_formula and kept(self.time_formula),
            tied_formula=self.tied_formula and kept(self.tied_formula),
            cure_formula=self.cure_formula and kept(self.cure_formula),
        )
        family: object = self.family
        return family.rewritten(smaller, kept) if isinstance(family, HasOptions) else smaller

    def with_intercept(self) -> Self | None:
        """Return the model whose hazard has a free constant factor, or None if this one has it already."""
        family: object = self.family
        return family.with_intercept(self) if isinstance(family, MayLackIntercept) else None

    def learn(self, parts: Parts[Patients]) -> tuple[Design, list[str]]:
        """Return the design, with what the family learns among its states; and the levels that have no deaths."""
        design, deathless = Design.learn(self.terms(), parts)
        family: object = self.family
        if isinstance(family, LearnsFromPatients):
            design.states[family.state] = family.learn(self, design, parts)
        return design, deathless

    def hazard(self, design: Design, centre: Array, scale: Array) -> TotalHazard:
        """Make the family's hazard, and wrap it in any cure fraction, correction and random effect."""
        columns = _columns(design, centre, scale)
        excess: Hazard = self.family.of(self, design, columns)
        if self.cure is not None and self.has_cure_wrapper:
            excess = with_cure(excess, self.cure, columns.parts.get("cure", []))
        correction = None
        if self.correction is not None:
            correction = Correction(self.correction, columns, columns.parts.get("correction", []))
        random = None if self.random is None else RandomEffect(self.random, self.random_entry)
        return TotalHazard(excess, correction, random)


def _columns(design: Design, centre: Array, scale: Array) -> Columns:
    numbers = {name: j for j, name in enumerate(design.columns())}
    terms_by_part = {
        part: [tuple(numbers[name] for name, _ in named) for named in design.columns_of(part).values()]
        for part in design.terms
    }
    distinct = sorted(map(list, {term for terms in terms_by_part.values() for term in terms}))
    parts = {part: [j for term in terms for j in term] for part, terms in terms_by_part.items()}
    return Columns(list(numbers), centre, scale, distinct, parts)
