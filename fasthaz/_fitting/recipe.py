"""What the user asked for, checked; and the specification that follows from it once the columns are known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fasthaz._errors import DataError, choose
from fasthaz._fitting.baselines import BASELINES
from fasthaz._fitting.correction import CORRECTIONS, Correction
from fasthaz._fitting.form import Columns
from fasthaz._fitting.general_hazard import STRUCTURES, GeneralHazard
from fasthaz._fitting.specification import Specification
from fasthaz._formula.design import Column, Design
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._parts import Array


@dataclass(frozen=True)
class Recipe:
    formula: str
    structure: str
    baseline: str
    time_formula: str | None = None
    intercept: bool = False
    correction: str | None = None
    correction_formula: str | None = None

    @classmethod
    def alternatives(
        cls,
        formula: str,
        structure: str | None,
        baseline: Any,
        time_formula: str | None,
        intercept: bool,
        correction: str | None,
        correction_formula: str | None,
    ) -> list["Recipe"]:
        """One recipe; or three, if the correction is to be chosen by AIC."""
        hazard = (formula, structure, baseline, time_formula, intercept)
        if correction is None or choose("correction", correction, ["none", *CORRECTIONS, "auto"]) != "auto":
            return [cls.checked(*hazard, correction, correction_formula)]
        return [cls.checked(*hazard), *(cls.checked(*hazard, kind, correction_formula) for kind in CORRECTIONS)]

    @classmethod
    def checked(
        cls,
        formula: str,
        structure: str | None = None,
        baseline: Any = "ew",
        time_formula: str | None = None,
        intercept: bool = False,
        correction: str | None = None,
        correction_formula: str | None = None,
    ) -> "Recipe":
        baseline = choose("baseline", baseline, list(BASELINES))
        structure = choose("structure", structure or ("GH" if time_formula is None else "HH"), STRUCTURES)
        if (structure == "HH") != (time_formula is not None):
            raise DataError(
                "structure='HH' and time_formula= go together: HH gives the time part its own covariates, and the "
                "other structures take one formula. Give both, or neither."
            )
        correction = choose("correction", correction or "none", ["none", *CORRECTIONS]).replace("none", "") or None
        if correction_formula is not None and correction is None:
            raise DataError("correction_formula= needs correction='constant' or correction='frailty'.")
        recipe = cls(formula, structure, baseline, time_formula, bool(intercept), correction, correction_formula)
        recipe._require_identifiable()
        return recipe

    def _require_identifiable(self) -> None:
        baseline, terms = BASELINES[self.baseline], self.terms()
        shared = set(map(frozenset, terms.get("time", ()))) & set(map(frozenset, terms.get("level", ())))
        if baseline.scale_is_level and (shared or self.intercept):
            what = "An intercept" if self.intercept else f"{self.structure} with a covariate in both parts"
            remedy = "Leave it out" if self.intercept else "Use structure='PH' or 'AFT', which are the same model here"
            raise DataError(
                f"{what} is not identifiable on a {baseline.title} baseline, where stretching time just multiplies "
                f"the hazard. {remedy}, or use baseline='ew'."
            )

    def terms(self) -> dict[str, tuple[Term, ...]]:
        """The terms of each part that has any."""
        main = parse(self.formula)
        parts = {
            "time": {"PH": (), "HH": parse(self.time_formula or "1", "time_formula")}.get(self.structure, main),
            "level": () if self.structure in ("AH", "AFT") else main,
            "correction": parse(self.correction_formula or "1", "correction_formula"),
        }
        return {part: terms for part, terms in parts.items() if terms}

    @property
    def variables(self) -> list[str]:
        return variables_of(tuple(term for part in self.terms().values() for term in part))

    def keeping(self, variables: frozenset[str]) -> "Recipe":
        """Without every term of the excess hazard that involves another variable."""

        def kept(formula: str) -> str:
            return written(tuple(term for term in parse(formula) if variables.issuperset(variables_of((term,)))))

        return replace(self, formula=kept(self.formula), time_formula=self.time_formula and kept(self.time_formula))

    def specification(self, design: Design, centre: Array, scale: Array) -> Specification:
        columns = Columns(list(design_columns(design)), np.asarray(centre, float), np.asarray(scale, float))

        def numbers(part: str) -> list[int]:
            return [columns.names.index(name) for named in design.columns_of(part).values() for name, _ in named]

        baseline = BASELINES[self.baseline]
        hazard = GeneralHazard(baseline, self.structure, columns, numbers("time"), numbers("level"), self.intercept)
        correction = None if self.correction is None else Correction(self.correction, columns, numbers("correction"))
        return Specification(columns, hazard, correction)


def design_columns(design: Design) -> dict[str, Column]:
    """Every part's columns, each once."""
    return {
        name: column for part in design.terms for named in design.columns_of(part).values() for name, column in named
    }
