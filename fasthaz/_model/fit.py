"""`fit`."""

from dataclasses import replace
from typing import TypedDict

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._errors import DataError, collecting_warnings, warn, whole_number
from fasthaz._fitting.diagnosis import correction_advice
from fasthaz._fitting.given_values import GivenValues
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.sandwich import INDEPENDENT, Sampling
from fasthaz._hazards.registry import Baseline, alternatives, specify
from fasthaz._hazards.specification import Specification
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import Choice
from fasthaz._model.comparison import compare
from fasthaz._model.model import Model, fitted_of


class FitOptions(TypedDict, total=False):
    structure: str | None
    baseline: Baseline
    time_formula: str | None
    tied_formula: str | None
    intercept: bool
    correction: str | None
    correction_formula: str | None
    cure: str | None
    cure_formula: str | None
    random: str | None
    random_entry: str
    robust: bool
    cluster: str | None
    sampling_weights: str | None
    start: GivenValues | None
    max_iterations: int


def fit(
    cohort: Cohort,
    formula: str = "1",
    *,
    structure: str | None = None,
    baseline: Baseline = "ew",
    time_formula: str | None = None,
    tied_formula: str | None = None,
    intercept: bool = False,
    correction: str | None = None,
    correction_formula: str | None = None,
    cure: str | None = None,
    cure_formula: str | None = None,
    random: str | None = None,
    random_entry: str = "cluster",
    robust: bool = False,
    cluster: str | None = None,
    sampling_weights: str | None = None,
    start: GivenValues | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Model:
    """Fit h_E(t) = h0(t·e^a)·e^b by maximum likelihood, where a is the time part and b the level part.

    Args:
        cohort: The patients.
        formula: The covariates, as in "ns(age, df=3) + sex * stage". They are never centred for you.
        structure: "PH" (a = 0), "AH" (b = 0), "AFT" (a = b), "HH" or "GH" (the default).
        baseline: h0: "ew" (Exponentiated Weibull), "weibull", "pgw", "gengamma", "gamma", "lognormal", "loglogistic"
            or "frechet". Or a `Spline`, which takes no structure.
        time_formula: The time part's covariates under HH; `formula` is then the level part's.
        tied_formula: More covariates under HH, each with one coefficient for both parts, as under AFT.
        intercept: Add one to the level part, which makes the fit independent of centring and of reference levels.
        correction: For a mismatched life table: "constant" (M2), "frailty" (M3), or "auto" (M4) for whichever of
            those and none has the least AIC.
        correction_formula: Covariates on which the logarithm of the correction's mean depends.
        cure: Let a fraction π be cured. With S the survival of the model above, net survival is π + (1 − π)·S in a
            "mixture", and π^(1 − S) in a "nonmixture".
        cure_formula: Covariates on which the logit of π depends. By default it is the same for everyone.
        random: The column of clusters, such as hospitals. Each adds a normal effect to the log excess hazard.
        random_entry: Under delayed entry, who had to survive to be seen: the whole "cluster", as with twins, or
            only the "patient", as in a period analysis of hospitals.
        robust: Use sandwich standard errors. The next two imply it.
        cluster: The column that marks patients who are not independent, such as those of one hospital.
        sampling_weights: The column of inverse chances of being sampled.
        start: One more place to start from: a model, or values like its `params`.
        max_iterations: The most steps from any one start.
    """
    plain = specify(
        formula,
        structure,
        baseline,
        time_formula,
        intercept,
        tied_formula=tied_formula,
        cure=cure,
        cure_formula=cure_formula,
        random=random,
        random_entry=random_entry,
    )
    asked = alternatives(plain, correction, correction_formula)
    sampling, most = Sampling(bool(robust), cluster, sampling_weights), whole_number("max_iterations", max_iterations)
    if len(asked) == 1:
        return fit_frame(ModelFrame(require_cohort(cohort), asked[0], sampling), start, most)
    if start is not None:
        raise DataError("start= belongs to one model, and correction='auto' fits three. Leave it out.")
    return best_of(require_cohort(cohort), asked, sampling, most)


def fit_frame(frame: ModelFrame, start: GivenValues | None = None, max_iterations: int = MAX_ITERATIONS) -> Model:
    estimate = maximise(frame, start, max_iterations)
    for note in estimate.notes:
        warn(note)
    return Model(Fitted(estimate, frame.cohort, frame.parts))


def refit(model: Model, specification: Specification) -> Model:
    """Another model of the same rows."""
    fitted = fitted_of(model)
    cohort, estimate = fitted.require_cohort("A refit"), fitted.estimate
    needed = (*estimate.design.variables, *fitted.rows_need)
    return fit_frame(ModelFrame(cohort, specification, estimate.sampling, needed))


def best_of(
    cohort: Cohort, asked: list[Specification], sampling: Sampling = INDEPENDENT, max_iterations: int = MAX_ITERATIONS
) -> Model:
    """The converged model of least AIC. Only its warnings are raised; its `selection` flags the others."""
    needed = tuple(dict.fromkeys(name for one in asked for name in one.variables))
    with collecting_warnings():
        models = [fit_frame(ModelFrame(cohort, one, sampling, needed), None, max_iterations) for one in asked]
    with collecting_warnings() as doubts:
        table = compare(models)
    sound = table[table["converged"]]
    order = list(dict.fromkeys([*sound.index, *table.index]))
    rivals = [replace(fitted_of(models[k]), rows_need=needed) for k in order]
    chosen = rivals[0]
    estimate = chosen.estimate
    advice = correction_advice(estimate.patients, estimate.deaths) if any(one.correction for one in asked) else []
    notes = list(dict.fromkeys([*estimate.notes, *advice, *(doubts if len(models) > 1 else [])]))
    for note in notes:
        warn(note)
    choice = Choice("aic", rivals, list(table["model"][order])) if len(models) > 1 else None
    return Model(replace(chosen, estimate=replace(estimate, notes=notes)), table, choice=choice)
