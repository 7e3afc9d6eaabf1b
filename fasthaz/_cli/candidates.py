"""List the models that the flags call for, fit them, and choose the best."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from fasthaz._cli.flags import ModelFlags
from fasthaz._cli.options import items, numbers, pairs
from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._errors import DataError, choose, collecting_warnings, warn, whole_number
from fasthaz._fitting.sandwich import Sampling
from fasthaz._formula.terms import parse
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.piecewise.options import Piecewise
from fasthaz._hazards.registry import Baseline, alternatives, baseline_names, family_of, specify
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.spline.knots import Spline
from fasthaz._model.by_group import GroupFits
from fasthaz._model.combining import in_group
from fasthaz._model.fit import best_of
from fasthaz._model.model import Model
from fasthaz._notes import Note
from fasthaz._progress import progress_bar


def _splines(flags: ModelFlags) -> list[Spline]:
    time_varying = pairs(flags.time_varying or [], "--time-varying", "age=2")
    options: dict[str, Any] = {
        "time_varying": {term: numbers(df, "--time-varying")[0] for term, df in time_varying.items() if df},
        "knots": numbers(flags.knots, "--knots") or None,
    }
    return [Spline(whole_number("df", df), **options) for df in numbers(flags.df, "--df")] or [Spline(**options)]


def _piecewise(flags: ModelFlags) -> Piecewise:
    if flags.df or flags.knots or [name.casefold() for name in items(flags.baseline)] not in ([], ["piecewise"]):
        raise DataError("--breaks describes a piecewise baseline. Leave out --df, --knots and any other --baseline.")
    for term in flags.time_varying or []:
        if found := re.fullmatch(r"(.+?)\s*=\s*\d+\s*", term):
            raise DataError(
                "With --breaks, a time-varying term has an effect in each interval, and no degrees of freedom. Give "
                f"it alone, as in --time-varying {found[1]}."
            )
    return Piecewise(numbers(flags.breaks, "--breaks"), time_varying=flags.time_varying or None)


def baselines_of(flags: ModelFlags) -> Sequence[Baseline]:
    """List the baselines that the flags name or imply."""
    if flags.breaks is not None:
        return [_piecewise(flags)]
    describes_spline = bool(flags.df or flags.knots or flags.time_varying)
    names = [choose("baseline", name, [*baseline_names(), "piecewise", "all"]) for name in items(flags.baseline)]
    if "all" in names:
        names = [*BASELINES, "spline"]
    elif not names:
        names = ["spline" if describes_spline else "ew"]
    if "piecewise" in names:
        raise DataError("--baseline piecewise needs its inner breaks, as in --breaks 0.5,1,2,5.")
    if "spline" in names:
        return [*(name for name in names if name != "spline"), *_splines(flags)]
    if describes_spline:
        raise DataError("--df, --knots and --time-varying describe a spline, so add it: --baseline spline.")
    return names


def _structures(flags: ModelFlags, baseline: Baseline, is_only_baseline: bool) -> Sequence[str | None]:
    """List the structures to fit on a baseline. Of several baselines, each takes only those that it can."""
    requested = [choose("structure", name, GeneralHazard.structures) for name in items(flags.structure)]
    if requested and is_only_baseline:
        return requested
    if not family_of(baseline)[0].structures:
        return [None]
    hybrid = ["HH"] if flags.time_formula is not None or flags.tied_formula is not None else []
    if flags.tied_formula is not None and not requested:
        return hybrid  # The others would lack those covariates.
    if not parse(flags.formula):
        return ["PH", *hybrid]  # The others would be the same model.
    if BASELINES[str(baseline)].scale_is_level:  # The others are the same model, or are not identifiable.
        if is_only_baseline:
            return ["PH", *hybrid]
        return [] if flags.intercept else ["PH"]
    return requested or ["PH", "AH", "AFT", *hybrid, "GH"]


def _cures(flags: ModelFlags) -> list[tuple[str | None, str | None]]:
    """Pair each kind of cure model with its formula. Beside one of those, a model without cure takes no formula."""
    kinds = [None if kind.casefold() == "none" else kind for kind in items(flags.cure)] or [None]
    return [(kind, flags.cure_formula if kind or not any(kinds) else None) for kind in kinds]


def _corrections(flags: ModelFlags) -> list[tuple[str, str | None]]:
    """Pair each correction with its formula, in the same way."""
    kinds = items(flags.correction) or ["none"]
    return [(kind, None if kind == "none" and len(kinds) > 1 else flags.correction_formula) for kind in kinds]


def specifications(flags: ModelFlags) -> list[Specification]:
    """List every identifiable combination of the flags' values."""
    baselines = baselines_of(flags)
    for flag, formula in (("--time-formula", flags.time_formula), ("--tied-formula", flags.tied_formula)):
        if formula is not None and "HH" not in map(str.upper, items(flags.structure) or ["HH"]):
            raise DataError(f"{flag} belongs to the structure HH. Add that to --structure.")
    found = []
    for baseline in baselines:
        for structure in _structures(flags, baseline, len(baselines) == 1):
            # A lone baseline is given every flag, so that it can refuse those that it does not take.
            takes_every_flag = len(baselines) == 1 and structure is None
            is_hybrid = structure == "HH" or takes_every_flag
            for correction, (cure, cure_formula) in itertools.product(_corrections(flags), _cures(flags)):
                uncorrected = specify(
                    flags.formula,
                    structure,
                    baseline,
                    time_formula=flags.time_formula if is_hybrid else None,
                    intercept=flags.intercept and (structure is not None or takes_every_flag),
                    tied_formula=flags.tied_formula if is_hybrid else None,
                    cure=cure,
                    cure_formula=cure_formula,
                    random=flags.random,
                    random_entry=flags.random_entry,
                )
                found += alternatives(uncorrected, *correction)
    return list(dict.fromkeys(found))


def choose_model(cohort: Cohort, flags: ModelFlags) -> Model:
    """Fit every model, and return the one of least AIC."""
    return best_of(cohort, specifications(flags), Sampling(flags.robust, flags.cluster, flags.sampling_weights))


def choose_model_by_group(cohort: Cohort, flags: ModelFlags, columns: list[str]) -> GroupFits:
    """Choose a model in each group. A group that cannot be fitted gives a warning."""
    patients = records_of(cohort).parts.whole("A fit for each group")
    rows_by_group = groups.split(patients.frame, columns)
    models: dict[object, Model | str] = {}
    with progress_bar("Fitting each group", len(rows_by_group), False) as advance:
        for levels, rows in rows_by_group.items():
            key = levels if len(columns) > 1 else levels[0]
            with collecting_warnings() as notes:
                try:
                    models[key] = choose_model(subset(cohort, patients.take(rows)), flags)
                except DataError as error:
                    models[key] = error.args[0]
                    warn(Note("not_fitted", "no model was fitted. {reason}", reason=error.args[0]))
            for note in notes:
                warn(in_group(columns, key, note))
            advance(1)
    fits = GroupFits(models, columns)
    if not fits:
        raise DataError("No group could be fitted. The warnings above give the reasons.")
    return fits
