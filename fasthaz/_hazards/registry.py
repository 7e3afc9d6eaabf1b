"""The families, and the step from the arguments of `fit` to one of them."""

from dataclasses import replace
from typing import Any

from fasthaz._errors import DataError, choose
from fasthaz._formula.terms import Term, variables_of, written
from fasthaz._hazards.abilities import HasOptions, LearnsFromPatients
from fasthaz._hazards.correction import CORRECTIONS
from fasthaz._hazards.family import Family
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.piecewise.hazard import PiecewiseHazard
from fasthaz._hazards.piecewise.options import Piecewise
from fasthaz._hazards.smooth.hazard import SmoothHazard
from fasthaz._hazards.smooth.options import Smooth
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.spline.hazard import SplineHazard
from fasthaz._hazards.spline.knots import Spline

Baseline = str | Spline | Smooth | Piecewise
FAMILIES: list[type[Family]] = [GeneralHazard, SplineHazard, SmoothHazard, PiecewiseHazard]


def baseline_names() -> dict[str, type[Family]]:
    return {name: family for family in FAMILIES for name in family.baselines}


def _options_of(family: object) -> HasOptions | None:
    return family if isinstance(family, HasOptions) else None


def family_of(baseline: object) -> tuple[type[Family], object]:
    """Return the family that a value of baseline= chooses, and that value as the family spells it."""
    for family in [] if isinstance(baseline, str) else FAMILIES:
        ability = _options_of(family)
        if ability is not None and isinstance(baseline, ability.options):
            return family, baseline
    name = choose("baseline", baseline, list(baseline_names()))
    return baseline_names()[name], name


def loaded_baseline(family_name: str, saved: Any) -> object:
    """Return the value of baseline= that a saved file holds."""
    # Format 2 names a general hazard model with a cure fraction as a family of its own.
    families = {"cure": GeneralHazard} | {family.name: family for family in FAMILIES}
    if family_name not in families:
        raise DataError(f"Its family, {family_name!r}, is unknown. Open it with the version of fasthaz that saved it.")
    ability = _options_of(families[family_name])
    return saved if ability is None else ability.loaded(saved)


def state_keys() -> set[str]:
    """Return every key under which some family keeps what it learns from the patients."""
    families: list[object] = [*FAMILIES]
    return {family.state for family in families if isinstance(family, LearnsFromPatients)}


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
    """Check the arguments of `fit` that describe the model."""
    family, baseline = family_of(baseline)
    if tied_formula is not None and "HH" not in family.structures:
        raise DataError(f"baseline={baseline!r} has no time part, so it takes no tied_formula=. Leave that out.")
    if cure is None and cure_formula is not None:
        raise DataError("cure_formula= needs cure='mixture' or cure='nonmixture'.")
    if cure is not None:
        cure = choose("cure", cure.replace("-", "") if isinstance(cure, str) else cure, ["mixture", "nonmixture"])
    if cure is not None and family is SmoothHazard:
        raise DataError(
            "cure= does not work with a smooth baseline, whose hazard can already fall to 0, so that a cure fraction "
            "beside it would not be identified. Use a Spline, or a parametric baseline such as 'ew' or 'weibull'."
        )
    given = Specification(
        family=family,
        formula=formula,
        structure=str(structure or ""),
        baseline=baseline,
        time_formula=time_formula,
        intercept=bool(intercept),
        tied_formula=tied_formula,
        cure=cure,
        cure_formula=cure_formula,
    )
    specification = clustered(family.checked(given), random, random_entry)
    kind = choose("correction", correction or "none", ["none", *CORRECTIONS])
    return corrected(specification, kind, correction_formula)


def clustered(plain: Specification, column: str | None, entry: str) -> Specification:
    """Return the model with a random effect for the clusters in `column`."""
    entry = choose("random_entry", entry, ["cluster", "patient"])
    if column is None and entry != "cluster":
        raise DataError("random_entry= needs random=, the column of the clusters.")
    if column is not None and plain.has_cure_wrapper:
        raise DataError(
            "random= does not work with this cure= model: it has no parameter that multiplies the whole excess hazard, "
            "so the clusters' effects could not be centred on 0. Use a Spline with cure='nonmixture', which has one."
        )
    if column is not None and not isinstance(column, str):
        raise DataError(f"random={column!r} is not valid. Name one column: nested and crossed effects are not fitted.")
    return replace(plain, random=column, random_entry=entry)


def corrected(plain: Specification, correction: str, formula: str | None) -> Specification:
    """Return the model with this correction of the life table, which may be "none"."""
    if formula is not None and correction == "none":
        raise DataError("correction_formula= needs correction='constant' or correction='frailty'.")
    result = replace(plain, correction=None if correction == "none" else correction, correction_formula=formula)
    result.terms()  # A mistake in a formula shows before any work is done.
    return result


def alternatives(plain: Specification, correction: str | None, formula: str | None) -> list[Specification]:
    """Return the model with that correction; or with each in turn, if AIC is to choose."""
    kind = choose("correction", "none" if correction is None else correction, ["none", *CORRECTIONS, "auto"])
    if kind != "auto":
        return [corrected(plain, kind, formula)]
    return [corrected(plain, "none", None), *(corrected(plain, kind, formula) for kind in CORRECTIONS)]


def smooth_counterpart(specification: Specification) -> Specification | None:
    """Return the automatic smooth model of the same terms, correction and clusters, or None if this is that model."""
    kept: list[Term] = []
    for part, terms in specification.terms().items():
        if part != "correction":
            # Two parts may write one variable differently, as age and I(age - 70), which together would be collinear.
            known = [set(variables_of((term,))) for term in kept]
            kept += [term for term in terms if set(variables_of((term,))) not in known]
    smooth = specify(
        written(tuple(kept)),
        baseline="smooth",
        correction=specification.correction,
        correction_formula=specification.correction_formula,
        random=specification.random,
        random_entry=specification.random_entry,
    )
    is_same = (specification.baseline, specification.structure) == (smooth.baseline, smooth.structure)
    return None if is_same else smooth
