"""`fit`: from a cohort and a formula to a `Model`."""

from __future__ import annotations

from dataclasses import replace
from typing import TypedDict

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._errors import DataError, collecting_warnings, warn, whole_number
from fasthaz._fitting.diagnosis import correction_advice
from fasthaz._fitting.given_values import GivenValues
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.rounding import parts_with_resolution
from fasthaz._fitting.sandwich import INDEPENDENT, Sampling
from fasthaz._hazards.registry import Baseline, alternatives, specify
from fasthaz._hazards.specification import Specification
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import Choice
from fasthaz._model.comparison import compare, on_one_likelihood
from fasthaz._model.model import Model, fitted_of
from fasthaz._notes import as_note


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
    """Fit an excess hazard model by maximum likelihood.

    The default is the general hazard model h_E(t) = h0(t·e^a)·e^b, where the time part a and the level part b are
    linear in the covariates, and h0 is an Exponentiated Weibull hazard.

    Parameters
    ----------
    cohort : Cohort
        The patients.
    formula : str
        The covariates, as in ``"ns(age, df=3) + sex * stage"``. They are never centred for you.
    structure : {"GH", "PH", "AH", "AFT", "HH"}, optional
        PH has a = 0, AH has b = 0, AFT has a = b, and HH gives each part its own covariates. The default is GH.
    baseline : str, Spline, Smooth or Piecewise
        The distribution of h0: "ew", "weibull", "pgw", "gengamma", "gamma", "lognormal", "loglogistic" or "frechet".
        Or another family of model: "smooth" learns the shape of the hazard and of each effect from the data, a
        `Smooth` names its smooth terms, a `Spline` is a Royston-Parmar model, and a `Piecewise` has constant hazards.
    time_formula : str, optional
        The time part's covariates under HH. `formula` is then the level part's.
    tied_formula : str, optional
        More covariates under HH, each with one coefficient for both parts, as under AFT.
    intercept : bool
        Whether to add one to the level part. That makes the fit independent of centring and of reference levels.
    correction : {"constant", "frailty", "auto"}, optional
        The correction for a mismatched life table. "auto" takes whichever of those two and none has the least AIC.
    correction_formula : str, optional
        The covariates on which the logarithm of the correction's mean depends.
    cure : {"mixture", "nonmixture"}, optional
        Let a fraction π be cured. With S the survival of the model above, net survival is π + (1 − π)·S in a mixture,
        and π^(1 − S) in a non-mixture. A non-mixture `Spline` levels off at its last knot, as in stpm2.
    cure_formula : str, optional
        The covariates on which the logit of π depends. By default π is the same for everyone.
    random : str, optional
        The column of clusters, such as hospitals. Each adds a normal effect to the log excess hazard.
    random_entry : {"cluster", "patient"}
        Under delayed entry, who had to survive to be seen: the whole cluster, as with twins, or only the patient, as
        in a period analysis of hospitals.
    robust : bool
        Whether to use sandwich standard errors. The next two options imply them.
    cluster : str, optional
        The column that marks patients who are not independent, such as those of one hospital.
    sampling_weights : str, optional
        The column of inverse chances of being sampled.
    start : Model, Series, mapping or sequence, optional
        One more starting point: a model, or values like its `params`.
    max_iterations : int
        The most steps from any one starting point.

    Returns
    -------
    Model
        The fitted model. A fit that needs a second look raises a `FitWarning`, which its `warnings` keep.

    Examples
    --------
    >>> cohort = fh.simulate("GH", 5000, seed=1)
    >>> model = fh.fit(cohort, "agec + sex + w")
    >>> model.structure, model.converged
    ('GH', True)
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
    specifications = alternatives(plain, correction, correction_formula)
    sampling = Sampling(bool(robust), cluster, sampling_weights)
    most = whole_number("max_iterations", max_iterations)
    if len(specifications) == 1:
        return fit_frame(ModelFrame(require_cohort(cohort), specifications[0], sampling), start, most)
    if start is not None:
        raise DataError("start= belongs to one model, and correction='auto' fits three. Leave it out.")
    return best_of(require_cohort(cohort), specifications, sampling, most)


def fit_frame(frame: ModelFrame, start: GivenValues | None = None, max_iterations: int = MAX_ITERATIONS) -> Model:
    estimate = maximise(frame, start, max_iterations)
    for note in estimate.notes:
        warn(as_note(note))
    return Model(Fitted(estimate, frame.cohort, parts_with_resolution(frame.parts, estimate.resolution)))


def refit(model: Model, specification: Specification) -> Model:
    """Fit another model to the same rows, at the same resolution."""
    fitted = fitted_of(model)
    estimate = fitted.estimate
    needed = (*estimate.design.variables, *fitted.rows_need)
    cohort = fitted.require_cohort("A refit")
    return fit_frame(ModelFrame(cohort, specification, estimate.sampling, needed, resolution=estimate.resolution))


def best_of(
    cohort: Cohort,
    specifications: list[Specification],
    sampling: Sampling = INDEPENDENT,
    max_iterations: int = MAX_ITERATIONS,
) -> Model:
    """Return the converged model of least AIC. Only its warnings are raised, and its `selection` flags the others."""
    needed = tuple(dict.fromkeys(name for one in specifications for name in one.variables))
    with collecting_warnings():
        models = [fit_frame(ModelFrame(cohort, one, sampling, needed), None, max_iterations) for one in specifications]
    with collecting_warnings() as doubts:
        fits = on_one_likelihood([replace(fitted_of(model), rows_need=needed) for model in models])
        table = compare([Model(fitted) for fitted in fits])
    order = list(dict.fromkeys([*table.index[table["converged"]], *table.index]))
    candidates = [fits[k] for k in order]

    chosen = candidates[0]
    notes = list(chosen.estimate.notes)
    if any(one.correction for one in specifications):
        notes += correction_advice(chosen.estimate.patients, chosen.estimate.deaths)
    choice = None
    if len(models) > 1:
        notes += doubts
        choice = Choice("aic", candidates, list(table["model"][order]))
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(as_note(note))
    return Model(replace(chosen, estimate=replace(chosen.estimate, notes=notes)), table, choice=choice)
