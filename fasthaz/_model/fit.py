"""`fit`."""

from dataclasses import replace
from typing import Any

from fasthaz._cohort.cohort import Cohort, require_cohort
from fasthaz._errors import DataError, collecting_warnings, warn, whole_number
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.problem import Problem, correction_advice
from fasthaz._fitting.recipe import Recipe
from fasthaz._fitting.sandwich import Sampling
from fasthaz._model.comparison import compare
from fasthaz._model.model import Model

_INDEPENDENT = Sampling()


def fit(
    cohort: Cohort,
    formula: str = "1",
    *,
    structure: str | None = None,
    baseline: Any = "ew",
    time_formula: str | None = None,
    intercept: bool = False,
    correction: str | None = None,
    correction_formula: str | None = None,
    robust: bool = False,
    cluster: str | None = None,
    sampling_weights: str | None = None,
    start: Any = None,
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
        intercept: Add one to the level part, which makes the fit independent of centring and of reference levels.
        correction: For a mismatched life table: "constant" (M2), "frailty" (M3), or "auto" (M4) for whichever of
            those and none has the least AIC.
        correction_formula: Covariates on which the logarithm of the correction's mean depends.
        robust: Use sandwich standard errors. The next two imply it.
        cluster: The column that marks patients who are not independent, such as those of one hospital.
        sampling_weights: The column of inverse chances of being sampled.
        start: One more place to start from: a model, or values like its `params`.
        max_iterations: The most steps from any one start.
    """
    recipes = Recipe.alternatives(formula, structure, baseline, time_formula, intercept, correction, correction_formula)
    sampling, most = Sampling(bool(robust), cluster, sampling_weights), whole_number("max_iterations", max_iterations)
    if len(recipes) == 1:
        return fit_recipe(require_cohort(cohort), recipes[0], sampling, start, most)
    if start is not None:
        raise DataError("start= belongs to one model, and correction='auto' fits three. Leave it out.")
    return best_of(require_cohort(cohort), recipes, sampling, most)


def fit_recipe(
    cohort: Cohort,
    recipe: Recipe,
    sampling: Sampling = _INDEPENDENT,
    start: Any = None,
    max_iterations: int = MAX_ITERATIONS,
    also_needs: tuple[str, ...] = (),
) -> Model:
    """`also_needs` names more variables that a row must have, so that rival models are fitted to the same rows."""
    problem = Problem(cohort, recipe, also_needs, sampling)
    estimate = problem.solve(start, max_iterations)
    for note in estimate.notes:
        warn(note)
    return Model(estimate, cohort, problem.parts)


def best_of(
    cohort: Cohort, recipes: list[Recipe], sampling: Sampling = _INDEPENDENT, max_iterations: int = MAX_ITERATIONS
) -> Model:
    """The converged model of least AIC. Only its warnings are raised; its `selection` flags the others."""
    needed = tuple(dict.fromkeys(name for recipe in recipes for name in recipe.variables))
    with collecting_warnings():
        models = [fit_recipe(cohort, recipe, sampling, None, max_iterations, needed) for recipe in recipes]
    with collecting_warnings() as doubts:
        table = compare(models)
    sound = table[table["converged"]]
    chosen = models[(sound if len(sound) else table).index[0]]
    estimate = chosen._estimate
    advice = (
        correction_advice(estimate.patients, estimate.deaths) if any(recipe.correction for recipe in recipes) else []
    )
    notes = list(dict.fromkeys([*estimate.notes, *advice, *(doubts if len(models) > 1 else [])]))
    best = Model(replace(estimate, notes=notes), cohort, chosen._parts, table)
    for note in notes:
        warn(note)
    return best
