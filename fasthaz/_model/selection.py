"""`select`: choose the variables and the hazard's structure together."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._errors import DataError, choose, counted, listing, true_or_false, warn, whole_number
from fasthaz._fitting.maximum import Known, maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.rounding import fitted_as_rounded, parts_with_resolution
from fasthaz._fitting.sandwich import Sampling
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.roles import ROLES, Candidates, Keep, Roles, Subspaces
from fasthaz._hazards.registry import alternatives, specify
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import CRITERIA, Choice, Search, information_criterion
from fasthaz._model.model import Model
from fasthaz._model.role_search import RoleSearch
from fasthaz._notes import Note, as_note
from fasthaz._progress import progress_bar

MOST_VARIABLES, MOST_MODELS = 60, 20_000
_FEWEST_KEPT, _MOST_KEPT = 5, 30  # Models to keep for averaging.
_ENOUGH_WEIGHT = 0.995
_CHEAP = 1.5e7  # Models × rows.
_ROWS_A_FIT = 20_000  # The rows that cost as much as a fit's own bookkeeping.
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
    specifications = alternatives(specify(formula, "PH", baseline, None, intercept), correction, correction_formula)
    if len(specifications) > 1:
        raise DataError("select does not take correction='auto'. Give 'constant' or 'frailty', or leave it out.")
    candidates = Candidates.of(specifications[0], keep)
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
    """Choose the general hazard model in which each variable has its best role: none, time, level, tied or both.

    Options that are not described here are those of `fit`.

    Parameters
    ----------
    cohort : Cohort
        The patients. Every model is fitted to those who have all the candidates.
    formula : str
        The candidates. All the terms of one variable move together, and an interaction keeps its margins.
    criterion : {"bic", "aic"}
        What the best model has the least of.
    keep : str, list or mapping, optional
        The variables that must have a role. A mapping gives the roles that each may have, as in
        ``{"age": "both", "sex": ["level", "tied"]}``.
    exhaustive : bool, optional
        Whether to fit every model. By default that is done where it is cheap.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Model
        The best model. It also has `roles`, `role_weights`, `rivals` and `averaged`.

    Examples
    --------
    >>> cohort = fh.simulate("PH", 3000, seed=1)
    >>> fh.select(cohort, "agec + sex").roles["agec"]
    'level'
    """
    for name in refused:
        reason = _WHY_NOT.get(name, "help(fasthaz.select) lists its options")
        raise DataError(f"select does not take {name}=: {reason}.")
    criterion = choose("criterion", criterion, CRITERIA)
    most = whole_number("max_iterations", max_iterations)
    candidates = candidates_of(formula, keep, baseline, intercept, correction, correction_formula)
    size = math.prod(map(len, candidates.allowed))
    if exhaustive is not None and true_or_false("exhaustive", exhaustive) and size > MOST_MODELS:
        raise DataError(
            f"exhaustive=True would fit up to {size:,} models, over the limit of {MOST_MODELS:,}. Leave it out."
        )
    frame = ModelFrame(require_cohort(cohort), candidates.widest, Sampling(bool(robust), cluster))
    if exhaustive is None:
        exhaustive = size * (frame.rows + _ROWS_A_FIT) <= _CHEAP
    penalty = np.log(frame.patients) if criterion == "bic" else 2.0

    def searched(frame: ModelFrame) -> tuple[RoleSearch, dict[Roles, Fitted]]:
        with progress_bar("Fitting models", size if exhaustive else None, progress) as advance:
            search = RoleSearch(frame, Subspaces(candidates, frame.design, frame.hazard), penalty, most, advance)
            search.run(bool(exhaustive))
            return search, _leading_models(frame, search, criterion, most)

    search, fits = searched(frame)
    notes = []
    unit = frame.apparent_resolution
    if unit is not None and _met_a_spike(search, fits):
        search, fits = searched(frame.changed(resolution=unit))
        notes.append(fitted_as_rounded(unit))
    return _chosen(search, fits, criterion, bool(exhaustive), notes)


def _met_a_spike(search: RoleSearch, fits: dict[Roles, Fitted]) -> bool:
    """Whether a leading model has no proper maximum, or owed its place to a point far above its proper maximum."""
    return any(
        fitted.estimate.resolution is not None
        or not fitted.estimate.converged
        or fitted.estimate.loglik < search.points[roles].value - 1.0
        for roles, fitted in fits.items()
    )


def _final_fit(widest: ModelFrame, search: RoleSearch, roles: Roles, in_full: bool, max_iterations: int) -> Fitted:
    """Fit a model with only its own columns. Unless `in_full`, the optimum that the search found is taken on trust."""
    needed = tuple(widest.specification.variables)
    specification = search.space.candidates.specification(roles)
    frame = ModelFrame(widest.cohort, specification, widest.sampling, needed, resolution=widest.resolution)
    known = Known(search.space.narrowed(frame.hazard, search.points[roles].theta), is_highest=not in_full)
    estimate = maximise(frame, None, max_iterations, known)
    return Fitted(estimate, widest.cohort, parts_with_resolution(widest.parts, estimate.resolution), rows_need=needed)


def _leading_models(frame: ModelFrame, search: RoleSearch, criterion: str, max_iterations: int) -> dict[Roles, Fitted]:
    """Return the models that hold nearly all the weight. The best of those that converged is first."""
    weights = search.weights()
    fits: dict[Roles, Fitted] = {}
    in_full: set[Roles] = set()
    for roles in list(weights)[:_MOST_KEPT]:
        if not any(one.estimate.converged for one in fits.values()):
            in_full.add(roles)
        elif len(fits) >= _FEWEST_KEPT and sum(weights[one] for one in fits) > _ENOUGH_WEIGHT:
            break
        fits[roles] = _final_fit(frame, search, roles, roles in in_full, max_iterations)

    def place(roles: Roles) -> tuple[bool, float]:
        return not fits[roles].estimate.converged, information_criterion(fits[roles].estimate, criterion)

    best = min(fits, key=place)
    while best not in in_full:  # A limiting model can change the order.
        in_full.add(best)
        fits[best] = _final_fit(frame, search, best, True, max_iterations)
        best = min(fits, key=place)
    return {roles: fits[roles] for roles in sorted(fits, key=place)}


def _doubts(fits: list[Fitted], criterion: str) -> list[Note]:
    notes = []
    scores = [information_criterion(fitted.estimate, criterion) for fitted in fits]
    passed_over = sum(score < scores[0] for score in scores)
    if passed_over:
        notes.append(
            Note(
                "selection-passed-over",
                "Passed over, with a lower {criterion} but no convergence: {models}. Try another baseline, and centre "
                "the covariates.",
                criterion=criterion.upper(),
                models=counted(passed_over, "model"),
            )
        )
    if fits[0].estimate.sampling.cluster is not None:
        notes.append(
            Note(
                "selection-with-clusters",
                "{criterion} takes patients as independent, so with clusters it may keep too much.",
                criterion=criterion.upper(),
            )
        )
    return notes


def _chosen(
    search: RoleSearch, leading: dict[Roles, Fitted], criterion: str, exhaustive: bool, more_notes: list[Note]
) -> Model:
    best, *others = leading
    candidates, weights, fits = search.space.candidates, search.weights(), list(leading.values())
    names = candidates.names
    notes = [*fits[0].estimate.notes, *more_notes, *_doubts(fits, criterion)]
    for note in notes:
        warn(as_note(note))
    found = Search(
        roles=dict(zip(names, best, strict=True)),
        role_weights={
            name: {role: row[ROLES.index(role)] for role in candidates.roles}
            for name, row in zip(names, search.role_weights().tolist(), strict=True)
        },
        models=len(weights),
        exhaustive=exhaustive,
        share=sum(weights[roles] for roles in leading),
    )
    differences = [
        ", ".join(f"{name} {role}" for name, role, own in zip(names, roles, best, strict=True) if role != own)
        for roles in others
    ]
    choice = Choice(criterion, fits, ["best", *differences], found)
    return Model(replace(fits[0], estimate=replace(fits[0].estimate, notes=notes)), choice=choice)
