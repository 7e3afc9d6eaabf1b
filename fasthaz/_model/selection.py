"""`select`: choose the variables and the hazard's structure together."""

import math
from dataclasses import replace

import numpy as np

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._errors import DataError, choose, counted, listing, true_or_false, warn, whole_number
from fasthaz._fitting.maximum import Found, maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.sandwich import Sampling
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.roles import ROLES, Candidates, Keep, Roles, Subspaces
from fasthaz._hazards.registry import alternatives, specify
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import CRITERIA, Choice, Search
from fasthaz._model.model import Model
from fasthaz._model.role_search import RoleSearch
from fasthaz._progress import progress_bar

MOST_VARIABLES, MOST_MODELS = 60, 20_000
_MOST_RIVALS, _FEWEST_RIVALS, _ENOUGH_WEIGHT = 30, 5, 0.995
_CHEAP, _ROWS_A_FIT = 1.5e7, 20_000  # Models × rows; and the rows that cost as much as a fit's own bookkeeping.
_WHY_NOT = {
    **dict.fromkeys(("structure", "time_formula", "tied_formula"), "select chooses it. To fix a role, use keep="),
    **dict.fromkeys(("cure", "cure_formula", "random", "random_entry"), "choose the roles first, then give it to fit"),
    "start": "it belongs to one model",
    "sampling_weights": "AIC and BIC do not hold for a weighted likelihood",
}


def candidates_of(
    formula: str, keep: Keep, baseline: object, intercept: bool, correction: str | None, correction_formula: str | None
) -> Candidates:
    if not isinstance(baseline, str) or baseline.strip().casefold() not in BASELINES:
        raise DataError(f"select does not take baseline={baseline!r}: roles need one of {listing(BASELINES)}.")
    asked = alternatives(specify(formula, "PH", baseline, None, intercept), correction, correction_formula)
    if len(asked) > 1:
        raise DataError("select does not take correction='auto'. Give 'constant' or 'frailty', or leave it out.")
    candidates = Candidates.of(asked[0], keep)
    if len(candidates.terms) > MOST_VARIABLES:
        raise DataError(f"{len(candidates.terms)} candidates are over the limit of {MOST_VARIABLES}. Give fewer.")
    return candidates


def select(
    cohort: Cohort,
    formula: str,
    *,
    criterion: str = "bic",
    keep: Keep = None,
    exhaustive: bool | None = None,
    baseline: str = "ew",
    intercept: bool = False,
    correction: str | None = None,
    correction_formula: str | None = None,
    robust: bool = False,
    cluster: str | None = None,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool = False,
    **refused: object,
) -> Model:
    """The best general hazard model, when each variable may have the role none, time, level, tied or both.

    The result also has `roles`, `role_weights`, `rivals` and `averaged`. Options not described here are those of `fit`.

    Args:
        cohort: The patients. Every model is fitted to those who have all the candidates.
        formula: The candidates. All the terms of one variable move together, and an interaction keeps its margins.
        criterion: "bic" or "aic".
        keep: Variables that must have a role, as a list or a formula. A mapping gives those that each may have:
            {"age": "both", "sex": ["level", "tied"]}.
        exhaustive: Whether to fit every model. By default, where that is cheap.
        progress: Show a progress bar.
    """
    for name in refused:
        reason = _WHY_NOT.get(name, "help(fasthaz.select) lists its options")
        raise DataError(f"select does not take {name}=: {reason}.")
    criterion, most = choose("criterion", criterion, CRITERIA), whole_number("max_iterations", max_iterations)
    candidates = candidates_of(formula, keep, baseline, intercept, correction, correction_formula)
    size = math.prod(map(len, candidates.allowed))
    if exhaustive is not None and true_or_false("exhaustive", exhaustive) and size > MOST_MODELS:
        raise DataError(
            f"exhaustive=True would fit up to {size:,} models, over the limit of {MOST_MODELS:,}. Leave it out."
        )
    frame = ModelFrame(require_cohort(cohort), candidates.widest, Sampling(bool(robust), cluster))
    exhaustive = size * (frame.rows + _ROWS_A_FIT) <= _CHEAP if exhaustive is None else bool(exhaustive)
    space, penalty = Subspaces(candidates, frame.design, frame.hazard), np.log(frame.patients)
    with progress_bar("Fitting models", size if exhaustive else None, progress) as advance:
        search = RoleSearch(frame, space, penalty if criterion == "bic" else 2.0, most, advance)
        search.run(exhaustive)
        rivals = _rivals(frame, search, criterion, most)
    return _chosen(search, rivals, criterion, exhaustive)


def _rival(widest: ModelFrame, search: RoleSearch, roles: Roles, in_full: bool, max_iterations: int) -> Fitted:
    """As a model with only its own columns. Unless `in_full`, the mode that the search found is taken on trust."""
    needed = tuple(widest.specification.variables)
    frame = ModelFrame(widest.cohort, search.space.candidates.specification(roles), widest.sampling, needed)
    found = Found(search.space.narrowed(frame.hazard, search.points[roles].theta), not in_full)
    return Fitted(maximise(frame, None, max_iterations, found), widest.cohort, widest.parts, rows_need=needed)


def _rivals(frame: ModelFrame, search: RoleSearch, criterion: str, max_iterations: int) -> dict[Roles, Fitted]:
    """The models that hold nearly all the weight. The best of those that converged is first."""
    weights, fits, in_full = search.weights(), dict[Roles, Fitted](), set[Roles]()
    for roles in list(weights)[:_MOST_RIVALS]:
        if not any(one.estimate.converged for one in fits.values()):
            in_full.add(roles)
        elif len(fits) >= _FEWEST_RIVALS and sum(weights[one] for one in fits) > _ENOUGH_WEIGHT:
            break
        fits[roles] = _rival(frame, search, roles, roles in in_full, max_iterations)

    def place(roles: Roles) -> tuple[bool, float]:
        return not fits[roles].estimate.converged, getattr(Model(fits[roles]), criterion)

    while (best := min(fits, key=place)) not in in_full:  # A limit of the baseline can change the order.
        in_full.add(best)
        fits[best] = _rival(frame, search, best, True, max_iterations)
    return {roles: fits[roles] for roles in sorted(fits, key=place)}


def _doubts(rivals: list[Fitted], criterion: str) -> list[str]:
    notes, scores = [], [getattr(Model(rival), criterion) for rival in rivals]
    if failed := sum(score < scores[0] for score in scores):
        notes.append(
            f"Passed over, with a lower {criterion.upper()} but no convergence: {counted(failed, 'model')}. Try "
            "another baseline, and centre the covariates."
        )
    if rivals[0].estimate.sampling.cluster is not None:
        notes.append(f"{criterion.upper()} takes patients as independent, so with clusters it may keep too much.")
    return notes


def _chosen(search: RoleSearch, rivals: dict[Roles, Fitted], criterion: str, exhaustive: bool) -> Model:
    (best, *others), candidates, weights = rivals, search.space.candidates, search.weights()
    names, fits = candidates.names, list(rivals.values())
    notes = [*fits[0].estimate.notes, *_doubts(fits, criterion)]
    for note in notes:
        warn(note)
    found = Search(
        roles=dict(zip(names, best, strict=True)),
        role_weights={
            name: {role: row[ROLES.index(role)] for role in candidates.roles}
            for name, row in zip(names, search.role_weights().tolist(), strict=True)
        },
        models=len(weights),
        exhaustive=exhaustive,
        share=sum(weights[roles] for roles in rivals),
    )
    differences = [
        ", ".join(f"{name} {role}" for name, role, own in zip(names, roles, best, strict=True) if role != own)
        for roles in others
    ]
    choice = Choice(criterion, fits, ["best", *differences], found)
    return Model(replace(fits[0], estimate=replace(fits[0].estimate, notes=notes)), choice=choice)
