"""`fit`."""

from typing import Any

from fasthaz._data.cohort import Cohort, require_cohort
from fasthaz._errors import warn, whole_number
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.problem import Problem
from fasthaz._fitting.recipe import Recipe
from fasthaz._results.model import Model


def fit(
    cohort: Cohort,
    formula: str = "1",
    *,
    structure: str | None = None,
    baseline: str = "ew",
    time_formula: str | None = None,
    intercept: bool = False,
    start: Any = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Model:
    """Fit h_E(t) = h0(t·e^a)·e^b by maximum likelihood, where a is the time part and b the level part.

    Args:
        cohort: The patients.
        formula: The covariates, as in "ns(age, df=3) + sex * stage". They are never centred for you.
        structure: "PH" (a = 0), "AH" (b = 0), "AFT" (a = b), "HH" or "GH" (the default).
        baseline: h0. "ew" is the Exponentiated Weibull.
        time_formula: The time part's covariates under HH; `formula` is then the level part's.
        intercept: Add one to the level part, which makes the fit independent of centring and of reference levels.
        start: One more place to start from: a model, or values like its `params`.
        max_iterations: The most steps from any one start.
    """
    recipe = Recipe.checked(formula, structure, baseline, time_formula, intercept, None, None)
    return fit_recipe(require_cohort(cohort), recipe, start, whole_number("max_iterations", max_iterations))


def fit_recipe(
    cohort: Cohort,
    recipe: Recipe,
    start: Any = None,
    max_iterations: int = MAX_ITERATIONS,
    also_needs: tuple[str, ...] = (),
) -> Model:
    """`also_needs` names more variables that a row must have, so that rival models are fitted to the same rows."""
    problem = Problem(cohort, recipe, also_needs)
    estimate = problem.solve(start, max_iterations)
    for note in estimate.notes:
        warn(note)
    return Model(estimate, cohort, problem.parts)
