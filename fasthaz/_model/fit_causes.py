"""`fit_causes`: competing risks, with a model of the hazard of each recorded cause."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._cohort.histories import by_patient
from fasthaz._errors import DataError, collecting_warnings, suggestion, warn
from fasthaz._files.columns import code_key, label_of, name_key
from fasthaz._fitting.model_frame import with_columns
from fasthaz._fitting.sandwich import cluster_codes
from fasthaz._formula.terms import parse, variables_of
from fasthaz._hazards.likelihood import likelihood_of
from fasthaz._measures.estimators.causes import CAUSE, read_causes
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.subgroups import usable
from fasthaz._model.cause_fits import CauseFits, cohort_of_cause
from fasthaz._model.combining import Stacking
from fasthaz._model.fit import FitOptions, fit
from fasthaz._model.model import Model, fitted_of
from fasthaz._notes import Count, Level, Note
from fasthaz._parts import Array, Parts
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of

_FEWEST_DEATHS = 10  # A rarer cause gets the simplest model.
_FORMULAS = ("formula", "time_formula", "tied_formula", "cure_formula")
_SAMPLING_OPTIONS = ("robust", "cluster", "sampling_weights")


def _own_options(by_cause: object, labels: Sequence[Any]) -> dict[int, Mapping[str, Any]]:
    """Check `by_cause`, and key it by each cause's place among the labels."""
    if by_cause is None:
        return {}
    if not isinstance(by_cause, Mapping) or not all(isinstance(own, Mapping) for own in by_cause.values()):
        raise DataError("by_cause= takes arguments of fit for some causes, as in {'other': {'formula': 'age + sex'}}.")
    places = {code_key(label): k for k, label in enumerate(labels)}
    known = [name for name in inspect.signature(fit).parameters if name not in ("cohort", *_SAMPLING_OPTIONS)]
    for label, own in by_cause.items():
        if code_key(label) not in places:
            raise DataError(f"by_cause= names {label!r}, which is no death's cause. {suggestion(label, labels)}")
        for name in own.keys() - known:
            raise DataError(f"by_cause= cannot give {name}= to one cause. {suggestion(name, known)}")
    return {places[code_key(label)]: own for label, own in by_cause.items()}


def _variables(arguments: Sequence[Mapping[str, Any]], cause: str) -> list[str]:
    """List the columns that any cause's model needs."""
    names = []
    for own in arguments:
        if own.get("correction") not in (None, "none") or own.get("correction_formula") is not None:
            raise DataError("A correction adjusts a life table, and fit_causes uses none. Leave out correction=.")
        for option in _FORMULAS:
            if own.get(option) is not None:
                names += variables_of(parse(own[option], option))
        names += [own[option] for option in ("random", "cluster") if isinstance(own.get(option), str)]
    if name_key(cause) in map(name_key, names):
        raise DataError(f"{cause!r} holds the cause of death, so it cannot be a covariate. Take it out of the formula.")
    return list(dict.fromkeys(names))


def _simplest_model(arguments: Mapping[str, Any], cause: Level, deaths: float) -> dict[str, Any]:
    template = (
        "The cause {cause} has only {deaths}, so its hazard is a Weibull with no covariates. Merge it with another "
        "cause, or choose its model with by_cause=."
    )
    warn(Note("rare_cause_simplified", template, cause=cause, deaths=Count(deaths, "death")))
    sampling = {name: value for name, value in arguments.items() if name in _SAMPLING_OPTIONS}
    return {"formula": "1", "structure": "PH", "baseline": "weibull", **sampling}


def _influences(fitted: Fitted) -> pd.DataFrame:
    """Return each independent unit's influence on θ, with a row for each cluster, or for each patient."""
    estimate = fitted.estimate
    assert fitted.parts is not None and estimate.bread is not None
    likelihood = likelihood_of(estimate.hazard, fitted.parts.derive(with_columns, estimate.design))
    patients, scores = likelihood.scores(estimate.hazard, estimate.theta).whole("fit_causes")
    if estimate.sampling.cluster is None:  # A row of frequency f is f patients, each with 1/f of its score.
        people = patients.heads[patients.is_first]
        sums = pd.DataFrame((by_patient(patients, scores) / np.sqrt(np.where(people > 0, people, 1.0))).T)
        units = estimate.patients
    else:
        codes, labels = cluster_codes(patients, estimate.sampling.cluster)
        sums = pd.DataFrame(scores.T).groupby(labels[codes].to_numpy()).sum()
        units = len(sums)
    return pd.DataFrame(sums @ estimate.bread * np.sqrt(units / (units - 1)))


def _joint_covariance(fits: Sequence[Fitted]) -> Array | None:
    """Return the sandwich covariance of all the causes' θ. Otherwise they are independent, and this is None."""
    if not fits[0].estimate.sampling.needs_sandwich:
        return None
    influences = pd.concat([_influences(fitted) for fitted in fits], axis=1).to_numpy()
    covariance: Array = influences.T @ influences
    start = 0
    for fitted in fits:  # A cause's own covariance also holds what any penalties add.
        own = slice(start, start + len(fitted.estimate.theta))
        covariance[own, own] = fitted.estimate.covariance
        start = own.stop
    return covariance


@options_of(fit)
def fit_causes(
    cohort: Cohort,
    formula: str = "1",
    *,
    cause: str,
    by_cause: Mapping[Any, Mapping[str, Any]] | None = None,
    progress: bool = False,
    **options: Unpack[FitOptions],
) -> CauseFits:
    """Fit a hazard to each recorded cause of death, with deaths from the other causes as censored.

    Together the models give each cause's cumulative incidence and years of life lost. No life table is used. A cause
    with fewer than 10 deaths gets a Weibull hazard with no covariates, and a warning, unless `by_cause` names it.

    Parameters
    ----------
    cohort : Cohort
        The patients. Its `dead=` must list every kind of death.
    formula, **options
        These are as for `fit`, and apply to every cause. There can be no `correction`.
    cause : str
        The column of causes of death, which may be the column of status. A death for which it is blank has the cause
        "unknown".
    by_cause : dict, optional
        Arguments of `fit` that differ for some causes, as in {"other": {"formula": "age + sex"}}. All the causes are
        fitted to the patients who have every model's variables.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    CauseFits

    Examples
    --------
    >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec + sex", cause="cause", structure="PH")
    >>> list(fits.cumulative_incidence([1, 5], by="sex").columns[:4])
    ['sex', 'cause', 'time', 'estimate']
    """
    with collecting_warnings() as notes:
        causes = read_causes(require_cohort(cohort), cause, "fit_causes")
        particular = _own_options(by_cause, causes.labels)
        arguments = {k: {"formula": formula, **options, **particular.get(k, {})} for k in range(len(causes.labels))}
        patients = usable(Parts(causes.patients), _variables(list(arguments.values()), cause)).whole("fit_causes")
        died = patients.event > 0
        deaths = np.bincount(patients.frame[CAUSE].to_numpy()[died], patients.frequency[died], len(causes.labels))
        arguments = {k: own for k, own in arguments.items() if deaths[k]}  # A cause may have left with its rows.
        if not arguments:
            raise DataError("No deaths are left among the patients who have every variable. Use fewer variables.")
        for k in arguments:
            if deaths[k] < _FEWEST_DEATHS and k not in particular:
                label = label_of(causes.labels[k])
                arguments[k] = _simplest_model(arguments[k], Level(cause, label, repr(label)), deaths[k])
    for note in notes:
        warn(note)

    rule = Stacking(["cause"], causes.labels, are_causes=True)
    with progress_bar("Fitting each cause", len(arguments), progress) as advance:

        def task(k: int) -> Model:
            model = fit(cohort_of_cause(cohort, patients, k), **arguments[k])
            advance(1)
            return model

        models = rule.run({k: partial(task, k) for k in arguments})
    covariance = _joint_covariance([fitted_of(model) for model in models.values()])
    return CauseFits({causes.labels[k]: model for k, model in models.items()}, str(cause), notes, covariance)
