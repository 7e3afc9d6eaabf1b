"""The families, and the step from the arguments of `fit` to one of them."""

from dataclasses import replace

from fasthaz._errors import DataError, choose
from fasthaz._formula.terms import Term, variables_of, written
from fasthaz._hazards.correction import CORRECTIONS
from fasthaz._hazards.cure.family import Cure
from fasthaz._hazards.family import Family
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.smooth.hazard import SmoothHazard
from fasthaz._hazards.smooth.options import Smooth
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.spline.hazard import SplineHazard
from fasthaz._hazards.spline.knots import Spline

Baseline = str | Spline | Smooth
FAMILIES: list[type[Family]] = [GeneralHazard, SplineHazard, SmoothHazard, Cure]


def baseline_names() -> dict[str, type[Family]]:
    return {name: family for family in FAMILIES for name in family.baselines}


def family_of(baseline: object) -> tuple[type[Family], object]:
    """The family, and the baseline as that spells it."""
    for family in FAMILIES:
        if isinstance(baseline, family.options):
            return family, baseline
    name = choose("baseline", baseline, list(baseline_names()))
    return baseline_names()[name], name


def specify(
    formula: str = "1",
    structure: str | None = None,
    baseline: object = "ew",
    time_formula: str | None = None,
    intercept: bool = False,
    correction: str | None = None,
    correction_formula: str | None = None,
    tied_formula: str | None = None,
    cure: str | None = None,
    cure_formula: str | None = None,
    random: str | None = None,
    random_entry: str = "cluster",
) -> Specification:
    family, baseline = family_of(baseline)
    family = family if cure is None and cure_formula is None else Cure
    if tied_formula is not None and "HH" not in family.structures:
        raise DataError(f"baseline={baseline!r} has no time part, so it takes no tied_formula=. Leave that out.")
    given = Specification(family, formula, str(structure or ""), baseline, time_formula, bool(intercept))
    asked = family.checked(replace(given, tied_formula=tied_formula, cure=cure, cure_formula=cure_formula))
    asked = clustered(asked, random, random_entry)
    return corrected(asked, choose("correction", correction or "none", ["none", *CORRECTIONS]), correction_formula)


def clustered(plain: Specification, column: str | None, entry: str) -> Specification:
    entry = choose("random_entry", entry, ["cluster", "patient"])
    if column is None and entry != "cluster":
        raise DataError("random_entry= needs random=, the column of the clusters.")
    if column is not None and plain.cure is not None:
        raise DataError("random= does not work with cure=. Leave one of them out.")
    if column is not None and not isinstance(column, str):
        raise DataError(f"random={column!r} is not valid. Name one column: nested and crossed effects are not fitted.")
    return corrected(
        replace(plain, random=column, random_entry=entry), plain.correction or "none", plain.correction_formula
    )


def corrected(plain: Specification, correction: str, formula: str | None) -> Specification:
    if formula is not None and correction == "none":
        raise DataError("correction_formula= needs correction='constant' or correction='frailty'.")
    if plain.random is not None and correction != "none":
        raise DataError("random= does not work with correction=. Leave one of them out.")
    result = replace(plain, correction=None if correction == "none" else correction, correction_formula=formula)
    result.terms()  # A mistake in a formula shows before any work.
    return result


def alternatives(plain: Specification, correction: str | None, formula: str | None) -> list[Specification]:
    """With that correction; or with each in turn, if it is to be chosen by AIC."""
    kind = choose("correction", "none" if correction is None else correction, ["none", *CORRECTIONS, "auto"])
    if kind != "auto":
        return [corrected(plain, kind, formula)]
    return [corrected(plain, "none", None), *(corrected(plain, kind, formula) for kind in CORRECTIONS)]


def smooth_counterpart(asked: Specification) -> Specification | None:
    """The automatic smooth model of the same terms, correction and clusters. None if `asked` is that."""
    kept: list[Term] = []
    for terms in (terms for part, terms in asked.terms().items() if part != "correction"):
        # Two parts may write one variable differently, as age and I(age - 70), which together would be collinear.
        known = [set(variables_of((term,))) for term in kept]
        kept += [term for term in terms if set(variables_of((term,))) not in known]
    formula = written(tuple(kept))
    smooth = specify(formula, baseline="smooth", random=asked.random, random_entry=asked.random_entry)
    smooth = corrected(smooth, asked.correction or "none", asked.correction_formula)
    return None if (asked.baseline, asked.structure) == (smooth.baseline, smooth.structure) else smooth
