"""Fit the models that the flags call for, and pick the best."""

from collections.abc import Sequence
from typing import Any

from fasthaz._cli.options import ModelFlags, items, numbers, pairs
from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import DataError, choose, whole_number
from fasthaz._fitting.sandwich import Sampling
from fasthaz._formula.terms import parse
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.registry import Baseline, alternatives, baseline_names, clustered, family_of, specify
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.spline.knots import Spline
from fasthaz._model.fit import best_of
from fasthaz._model.model import Model


def _baselines(flags: ModelFlags) -> Sequence[Baseline]:
    spline_flags = bool(flags.df or flags.knots or flags.time_varying)
    names = [choose("baseline", name, [*baseline_names(), "all"]) for name in items(flags.baseline)]
    names = [*BASELINES, "spline"] if "all" in names else names or ["spline" if spline_flags else "ew"]
    if "spline" not in names:
        if spline_flags:
            raise DataError("--df, --knots and --time-varying describe a spline, so add it: --baseline spline.")
        return names
    given = pairs(flags.time_varying or [], "--time-varying", "age=2")
    options: dict[str, Any] = {
        "time_varying": {term: numbers(df, "--time-varying")[0] for term, df in given.items() if df}
    }
    options["knots"] = numbers(flags.knots, "--knots") or None
    splines = [Spline(whole_number("df", df), **options) for df in numbers(flags.df, "--df")] or [Spline(**options)]
    return [name for name in names if name != "spline"] + splines


def _structures(flags: ModelFlags, baseline: Baseline, alone: bool) -> Sequence[str | None]:
    """Those asked for; of several baselines, each takes the ones that it can."""
    asked = [choose("structure", name, GeneralHazard.structures) for name in items(flags.structure)]
    if asked and alone:
        return asked
    if not family_of(baseline)[0].structures:
        return [None]
    hybrid = ["HH"] * (flags.time_formula is not None or flags.tied_formula is not None)
    if flags.tied_formula is not None and not asked:
        return hybrid  # The others would lack those covariates.
    if not parse(flags.formula):
        return ["PH", *hybrid]  # The others would be the same model.
    if BASELINES[str(baseline)].scale_is_level:
        # The others are the same model, or not identifiable.
        return (["PH"] + hybrid * alone) * (alone or not flags.intercept)
    return asked or ["PH", "AH", "AFT", *hybrid, "GH"]


def _cures(flags: ModelFlags) -> list[tuple[str | None, str | None]]:
    """Each kind of cure model, with its formula. Beside one of those, a model without cure takes none."""
    kinds = [None if kind.casefold() == "none" else kind for kind in items(flags.cure)] or [None]
    return [(kind, flags.cure_formula if kind or not any(kinds) else None) for kind in kinds]


def specifications(flags: ModelFlags) -> list[Specification]:
    result, baselines = [], _baselines(flags)
    for flag, given in (("--time-formula", flags.time_formula), ("--tied-formula", flags.tied_formula)):
        if given is not None and "HH" not in map(str.upper, items(flags.structure) or ["HH"]):
            raise DataError(f"{flag} belongs to the structure HH. Add that to --structure.")
    for baseline in baselines:
        for structure in _structures(flags, baseline, len(baselines) == 1):
            alone = len(baselines) == 1 and structure is None
            time_formula = flags.time_formula if structure == "HH" or alone else None
            tied = flags.tied_formula if structure == "HH" or alone else None
            intercept = flags.intercept and (structure is not None or alone)
            for correction in dict.fromkeys(items(flags.correction) or ["none"]):
                varying = (
                    None if correction == "none" and len(items(flags.correction)) > 1 else flags.correction_formula
                )
                for cure, of_cure in _cures(flags):
                    about = flags.formula, structure, baseline, time_formula, intercept
                    plain = specify(*about, tied_formula=tied, cure=cure, cure_formula=of_cure)
                    result += alternatives(clustered(plain, flags.random, flags.random_entry), correction, varying)
    return list(dict.fromkeys(result))


def choose_model(cohort: Cohort, flags: ModelFlags) -> Model:
    return best_of(cohort, specifications(flags), Sampling(flags.robust, flags.cluster, flags.sampling_weights))
