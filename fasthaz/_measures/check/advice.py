"""What to try when a check finds a fault. Each piece of advice names only what this model and cohort can take."""

from collections.abc import Sequence

from fasthaz._cohort.patients import Patients
from fasthaz._files.columns import name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.rounding import apparent_resolution, as_option
from fasthaz._formula.terms import parse, variables_of
from fasthaz._measures.check.cells import EVERYONE
from fasthaz._notes import Listing, Note

_SMOOTH = "smooth"  # The name of the family, and of its automatic baseline.
_SPLINE = "spline"
_UNDER_A_MONTH, _UNDER_A_QUARTER = 0.08, 0.24  # Years.


def _joined(notes: Sequence[Note]) -> Note:
    return Note("check_advice", "{sentences}", sentences=Listing(notes, separator=" "))


def _allow_for_rounding(estimate: Estimate, sample: Patients) -> list[Note]:
    """Advise a resolution, if the times of death look coarsely rounded and were taken as exact.

    Whole months are seldom the cause of a misfit, so they are named only once the shape of the hazard is ruled out.
    """
    least_unit = _UNDER_A_MONTH if estimate.specification.family.name == _SMOOTH else _UNDER_A_QUARTER
    unit = None if sample.resolution is not None else apparent_resolution(sample)
    if unit is None or unit < least_unit:
        return []
    note = Note(
        "give_resolution",
        "The times of death look rounded, which can itself cause a misfit: give the cohort resolution={unit}.",
        unit=as_option(unit),
    )
    return [note]


def _try_smooth(estimate: Estimate) -> list[Note]:
    """Advise the smooth model, and name each option of this fit that it would refuse or be held back by."""
    specification = estimate.specification
    notes = [
        Note(
            "try_smooth",
            'Try baseline="smooth", which learns the shape of the hazard and of each effect from the data.',
        )
    ]
    given = {
        "time_formula=": specification.time_formula,
        "tied_formula=": specification.tied_formula,
        "intercept=": specification.intercept,
        "cure=": specification.cure,
        "cure_formula=": specification.cure_formula,
    }
    options = [option for option, value in given.items() if value]
    if options:
        notes.append(Note("leave_out_options", "With it, leave out {options}.", options=" and ".join(options)))
    if specification.family.structures:  # A specification does not record whether its structure was given.
        notes.append(Note("no_structure", "It takes no structure=."))
    in_formula = set(map(name_key, variables_of(parse(specification.formula))))
    moved = [name for name in estimate.hazard_variables if name_key(name) not in in_formula]
    if moved:
        notes.append(Note("move_to_formula", "Put {variables} in the formula.", variables=Listing(moved)))
    return notes


def _flexible_cure(estimate: Estimate) -> list[Note]:
    """Advise a more flexible model that still has a cure fraction, if this one has."""
    specification = estimate.specification
    if specification.cure is None:
        return []
    if specification.family.name == _SPLINE:
        return [Note("keep_cure_raise_df", "To keep the cure fraction, give the Spline a larger df or time_varying=.")]
    return [Note("keep_cure_with_spline", "To keep the cure fraction, give baseline=Spline(df=5) instead.")]


def _model_free(estimate: Estimate) -> Note:
    estimator = "pohar_perme" if estimate.relative else "kaplan_meier"
    return Note("use_no_model", "Until a model fits, prefer {estimator}, which needs none.", estimator=estimator)


def _more_flexible(estimate: Estimate) -> list[Note]:
    """Advise the next step towards a model that can follow the data."""
    specification = estimate.specification
    if specification.family.name != _SMOOTH:
        return [*_try_smooth(estimate), *_flexible_cure(estimate)]
    if specification.baseline != _SMOOTH:
        note = Note(
            "name_more_shapes",
            "In Smooth(...), raise df, and name the variables that are off in nonlinear= or time_varying=. "
            'baseline="smooth" chooses such terms for you.',
        )
        return [note, _model_free(estimate)]
    if specification.structure == "PH" and estimate.hazard_variables:
        return [Note("drop_structure", "Leave out structure=, so that each effect can change with time.")]
    note = Note(
        "name_shapes",
        "Write any interaction that is missing in the formula, or name each shape in a Smooth(...) with a larger df.",
    )
    return [note, _model_free(estimate)]


def misfit_advice(estimate: Estimate, sample: Patients, variables: Sequence[str], were_fitted: bool) -> Note:
    """Say what to try. `variables` are those whose groups show the misfit, with the most telling first."""
    in_model = {name_key(name) for name in [EVERYONE, *estimate.hazard_variables]}
    if name_key(variables[0]) not in in_model:
        return Note("add_variable", "Add {variable} to the formula.", variable=variables[0])
    if not were_fitted:
        return Note(
            "fit_to_these",
            "The model was fitted to other patients, and does not describe these. Fit it to this cohort, and check it "
            "again.",
        )
    return _joined([*_allow_for_rounding(estimate, sample), *_more_flexible(estimate)])


def deficit_advice(estimate: Estimate, sample: Patients) -> Note:
    """Say how to allow for a life table that expects too many deaths."""
    if estimate.hazard.correction is not None:
        return Note(
            "widen_correction",
            "The ratio already allows for the model's correction. Use a life table that is nearer to these patients, "
            "or let the correction differ between groups with correction_formula=.",
        )
    if sample.cumhaz is None:
        return Note(
            "correct_with_cumhaz",
            "Use a life table that is nearer to these patients. Or make the cohort with life_table= or cumhaz=, and "
            'fit with correction="constant".',
        )
    return Note(
        "correct_life_table", 'Use a life table that is nearer to these patients, or fit with correction="constant".'
    )
