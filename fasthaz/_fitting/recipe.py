"""What the user asked for, checked; and the specification that follows from it once the columns are known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, suggestion
from fasthaz._fitting.form import Columns
from fasthaz._fitting.specification import Hazard, Specification
from fasthaz._formula.design import Column, Design
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._hazards.baselines import BASELINES
from fasthaz._hazards.correction import CORRECTIONS, Correction
from fasthaz._hazards.general_coordinates import STRUCTURES, GeneralHazard
from fasthaz._hazards.spline import SplineHazard
from fasthaz._hazards.spline_knots import KNOTS, Spline, place_knots
from fasthaz._parts import Array, Parts


@dataclass(frozen=True)
class Recipe:
    formula: str
    structure: str
    baseline: str | Spline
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
        if not isinstance(baseline, Spline):
            baseline = choose("baseline", baseline, [*BASELINES, "spline"])
            baseline = Spline() if baseline == "spline" else baseline
        if isinstance(baseline, Spline):
            if str(structure or "PH").upper() not in ("PH", "NON-PH") or time_formula is not None or intercept:
                raise DataError(
                    "A Spline baseline has its own intercept, and no time part. Leave out structure=, time_formula= "
                    "and intercept=, and let effects change with time through its time_varying=."
                )
            structure = "non-PH" if baseline.time_varying else "PH"
        else:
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
        if isinstance(self.baseline, Spline):
            self._varying_terms()
            return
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
            "time": {"PH": (), "non-PH": (), "HH": parse(self.time_formula or "1", "time_formula")}.get(
                self.structure, main
            ),
            "level": () if self.structure in ("AH", "AFT") else main,
            "correction": parse(self.correction_formula or "1", "correction_formula"),
        }
        return {part: terms for part, terms in parts.items() if terms}

    def _varying_terms(self) -> list[list[Term]]:
        """For each entry of a spline's `time_varying`, the terms of the formula that it names."""
        terms, result = parse(self.formula), []
        for text, _ in self.baseline.time_varying if isinstance(self.baseline, Spline) else ():
            found = [[term for term in terms if set(term) == set(named)] for named in parse(text, "time_varying")]
            if not found or not all(found):
                choices = suggestion(text, [written((term,)) for term in terms])
                raise DataError(f"time_varying= names {text!r}, which is not a term of the formula. {choices}")
            result.append([term for (term,) in found])
        if len({term for named in result for term in named}) < sum(map(len, result)):
            raise DataError("time_varying= names a term twice. Name each once.")
        return result

    def learn(self, parts: Parts[Patients]) -> tuple[Design, list[str]]:
        """The design, with a spline's knots among its states; and the factor levels that have no deaths."""
        design, deathless = Design.learn(self.terms(), parts)
        if isinstance(self.baseline, Spline):
            design.states[KNOTS] = place_knots(self.baseline, parts)
        return design, deathless

    @property
    def variables(self) -> list[str]:
        return variables_of(tuple(term for part in self.terms().values() for term in part))

    def keeping(self, variables: frozenset[str]) -> "Recipe":
        """Without every term of the excess hazard that involves another variable."""

        def kept(formula: str) -> str:
            return written(tuple(term for term in parse(formula) if variables.issuperset(variables_of((term,)))))

        baseline, structure = self.baseline, self.structure
        if isinstance(baseline, Spline):
            varying = {kept(text): own for text, own in baseline.time_varying if kept(text) != "1"}
            options: dict[str, Any] = baseline._options() | {"time_varying": varying}
            baseline, structure = (
                Spline(**options),
                "non-PH" if varying else "PH",
            )
        time_formula = self.time_formula and kept(self.time_formula)
        return replace(
            self, formula=kept(self.formula), structure=structure, baseline=baseline, time_formula=time_formula
        )

    def specification(self, design: Design, centre: Array, scale: Array) -> Specification:
        names = list(design_columns(design))
        terms = {
            tuple(names.index(name) for name, _ in named)
            for part in design.terms
            for named in design.columns_of(part).values()
        }
        columns = Columns(names, np.asarray(centre, float), np.asarray(scale, float), sorted(map(list, terms)))

        def numbers(part: str) -> list[int]:
            return [columns.names.index(name) for named in design.columns_of(part).values() for name, _ in named]

        hazard: Hazard
        if isinstance(self.baseline, Spline):
            (knots, *others), named = map(tuple, design.states[KNOTS]), design.columns_of("level")
            pairs = zip(self._varying_terms(), others, strict=True)
            varying = [
                (columns.names.index(name), own) for terms, own in pairs for term in terms for name, _ in named[term]
            ]
            hazard = SplineHazard(repr(self.baseline), columns, numbers("level"), knots, varying)
        else:
            baseline = BASELINES[self.baseline]
            hazard = GeneralHazard(baseline, self.structure, columns, numbers("time"), numbers("level"), self.intercept)
        correction = None if self.correction is None else Correction(self.correction, columns, numbers("correction"))
        return Specification(columns, hazard, correction)


def design_columns(design: Design) -> dict[str, Column]:
    """Every part's columns, each once."""
    return {
        name: column for part in design.terms for named in design.columns_of(part).values() for name, column in named
    }
