"""Each measure, defined once for groups and for single patients. `Measures` describes them for users."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fasthaz._errors import DataError, choose, listing, positive_number
from fasthaz._measures import cured, lifetime
from fasthaz._measures.contrasts import checked_contrasts
from fasthaz._measures.intervals import Times, checked_times, with_condition
from fasthaz._measures.population import Measure, Population, Result
from fasthaz._measures.product_rule import net_survival_rule
from fasthaz._measures.quantiles import checked_probabilities, quantiles
from fasthaz._measures.settings import Setting, checked_setting
from fasthaz._notes import Note
from fasthaz._parts import Array

Variables = str | Sequence[str]
_HALF = np.array([0.5])
_DIFFERENCE, _RATIO = checked_contrasts(["first - second", "first / second"], ["first", "second"])


def _curve(
    title: str, compute: Callable[[Population], Array], times: Array, scale: str, is_contrast: bool = False
) -> Measure:
    """Make a measure that has one value at each time."""

    def result(population: Population) -> Result:
        return Result(compute(population), scale, {"time": times}, is_contrast=is_contrast)

    return Measure(result, times, title=title)


def _positive_times(times: Times, what: str) -> Array:
    checked = checked_times(times)
    if not checked.all():
        raise DataError(f"{what} takes times above 0.")
    return checked


def net_survival(times: Times, given: float | None = None) -> Measure:
    """Define the mean of exp(−H_E(t)), perhaps conditional on survival to the time `given`."""
    at = checked_times(times)
    if given is None:
        return _curve("Net survival", lambda population: population.survival(at), at, "survival")
    with_start = with_condition(at, given)
    measure = _curve(
        "Conditional net survival", lambda population: population.conditional_survival(with_start), at, "survival"
    )
    return measure._replace(from_diagnosis=False)


def restricted_mean(times: Times) -> Measure:
    """Define the area under the net survival curve."""
    at = checked_times(times)

    def compute(population: Population) -> Array:
        nodes, weights = net_survival_rule(at, population.breaks)
        return population.survival(nodes, lambda curve: curve @ weights)

    return _curve("Restricted mean net survival (years)", compute, at, "linear")


def survival_quantile(probabilities: Times, until: float | None = None) -> Measure:
    """Define the times by which net survival has fallen to 1 − probability."""
    shares = checked_probabilities(probabilities)

    def compute(population: Population) -> Result:
        times = quantiles(population, population.survival, shares, until, "net survival")
        return Result(times, "log", {"probability": shares}, has_corners=bool(population.breaks.size))

    return Measure(compute, title="Quantile of net survival (years)")


def median_survival(until: float | None = None) -> Measure:
    """Define the time by which net survival has fallen to a half."""
    quantile = survival_quantile(_HALF, until)
    return Measure(
        lambda population: quantile.compute(population)._replace(labels={}), title="Median net survival (years)"
    )


def cure_fraction() -> Measure:
    """Define the height at which net survival levels off."""
    return Measure(lambda population: Result(cured.cure_fraction(population), "survival", {}), title="Cure fraction")


def uncured_median(until: float | None = None) -> Measure:
    """Define the median net survival of those who are not cured."""

    def compute(population: Population) -> Result:
        survival = partial(cured.survival_of_uncured, population, cured.plateau(population, "uncured_median"))
        return Result(quantiles(population, survival, _HALF, until, "the survival of the uncured"), "log", {})

    return Measure(compute, title="Median net survival of the uncured (years)")


def _negative_hazard(where: str) -> Note:
    return Note(
        "negative_hazard",
        "The excess hazard is negative at some times{where}. Its limits there do not cross 0.",
        where=where,
    )


def marginal_hazard(times: Times) -> Measure:
    """Define the excess hazard of those who are still alive."""
    at = _positive_times(times, "A hazard")

    def compute(population: Population) -> Array:
        hazards = population.hazard(at)
        population.warn_where((hazards[0] < 0).any(axis=1), _negative_hazard)
        return hazards

    return _curve("Excess hazard", compute, at, "log")


def _all_cause_survival(population: Population, times: Array, purpose: str) -> Array:
    return population.competing(purpose, times.max(), lambda risks: risks.survival(times))


def all_cause_survival(times: Times) -> Measure:
    """Define the mean of expected survival times net survival."""
    at = checked_times(times)

    def compute(population: Population) -> Array:
        if not population.estimate.relative and not population.other_causes.is_reference:
            return population.survival(at)
        return _all_cause_survival(population, at, "All-cause survival")

    return _curve("All-cause survival", compute, at, "survival")._replace(with_other_causes=True)


def crude_probability(times: Times) -> Measure:
    """Define the probabilities of having died of the disease, and of other causes."""
    at = checked_times(times)
    labels = {"cause": np.repeat(["disease", "other"], len(at)), "time": np.tile(at, 2)}

    def compute(population: Population) -> Result:
        chances = population.competing("A crude probability", at.max(), lambda risks: risks.crude_probabilities(at))
        return Result(chances, "failure", labels)

    return Measure(compute, at, with_other_causes=True, title="Crude probability of death")


def life_years_lost(times: Times) -> Measure:
    """Define the area between expected and all-cause survival."""
    at = checked_times(times)

    def compute(population: Population) -> Array:
        return population.competing("Life-years lost", at.max(), lambda risks: risks.years_lost(at))

    return _curve("Life-years lost", compute, at, "log")._replace(with_other_causes=True)


def life_expectancy(cured_after: float | None = None) -> Measure:
    """Define the years of life with and without the disease."""
    if cured_after is not None:
        cured_after = positive_number("cured_after", cured_after)
    return Measure(
        partial(lifetime.life_expectancy, cured_after), with_other_causes=True, title="Life expectancy (years)"
    )


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _paired(variable: Variables, values: object) -> dict[str, object]:
    """Pair one variable with its value, or a list of variables with a list of values."""
    names = _listed(variable)
    if not names or not all(isinstance(name, str | int) for name in names) or len(set(names)) < len(names):
        raise DataError(f"variable={variable!r} is not valid. Name one variable, or list several, each once.")
    if len(_listed(values)) != len(names):
        which = f"each of {listing(names)}" if len(names) > 1 else listing(names)
        raise DataError(f"Give one value for {which}, and not {values!r}. For several values, call once for each.")
    return dict(zip(map(str, names), _listed(values), strict=True))


def _compared_settings(
    population: Population, pairs: Sequence[dict[str, object]], asker: str, warn_if_far: bool = True
) -> list[Setting]:
    settings = [checked_setting(population.fitted, given, asker, warn_if_far) for given in pairs]
    for name in settings[0]:
        if name in population.setting:
            raise DataError(f"{asker} sets {name!r} itself, so a scenario cannot set it too.")
    return settings


def contrast(times: Times, variable: Variables, value: object, reference: object, kind: str = "difference") -> Measure:
    """Define the difference or ratio in net survival between two scenarios that set `variable`."""
    at = checked_times(times)
    arithmetic = _RATIO if choose("kind", kind, ["difference", "ratio"]) == "ratio" else _DIFFERENCE
    pairs = [_paired(variable, value), _paired(variable, reference)]

    def compute(population: Population) -> Array:
        first, second = _compared_settings(population, pairs, "The contrast")
        curves = {
            "first": population.with_setting(first).survival(at),
            "second": population.with_setting(second).survival(at),
        }
        return arithmetic.evaluate(curves, population.uncertainty)

    title = "Net survival ratio" if arithmetic is _RATIO else "Difference in net survival"
    return _curve(title, compute, at, arithmetic.scale, is_contrast=True)._replace(sets=tuple(pairs[0]))


def _no_ratio(times: Array, where: str) -> Note:
    return Note(
        "no_hazard_ratio",
        "At {times} years one of the two excess hazards is negative{where}, so there is no ratio.",
        times=str(times.tolist()),
        where=where,
    )


def hazard_ratio(times: Times, variable: Variables, value: object, reference: object) -> Measure:
    """Define the geometric mean of the excess hazard ratio between two values of `variable`."""
    at = _positive_times(times, "A hazard ratio")
    pairs = [_paired(variable, value), _paired(variable, reference)]

    def compute(population: Population) -> Array:
        # Values such as 1 and 0 are a fair way to ask for the ratio per unit, however far they are from the data.
        first, second = _compared_settings(population, pairs, "The hazard ratio", warn_if_far=False)
        log_ratios = population.log_hazard_ratio(at, first, second)
        is_missing = np.isnan(log_ratios[0])
        population.warn_where(is_missing.any(axis=1), partial(_no_ratio, at[is_missing.any(axis=0)]))
        return population.uncertainty.apply(np.exp, np.exp, log_ratios)

    measure = _curve("Excess hazard ratio", compute, at, "log", is_contrast=True)
    return measure._replace(from_diagnosis=False, sets=tuple(pairs[0]))


def avoidable_deaths(times: Times, variable: Variables, value: object) -> Measure:
    """Define the gain in survivors between the patients as they are and a scenario that sets `variable`."""
    at = checked_times(times)
    given = _paired(variable, value)
    purpose = "A count of avoidable deaths"

    def compute(population: Population) -> Array:
        sizes = population.sizes(purpose)
        improved = population.with_setting(checked_setting(population.fitted, given, purpose))
        curves = {
            "first": _all_cause_survival(improved, at, purpose),
            "second": _all_cause_survival(population, at, purpose),
        }
        return _DIFFERENCE.evaluate(curves, population.uncertainty) * sizes[:, None]

    return _curve("Avoidable deaths", compute, at, "linear", is_contrast=True)._replace(with_other_causes=True)


MEASURES: dict[str, Callable[..., Measure]] = {
    "net_survival": net_survival,
    "restricted_mean": restricted_mean,
    "survival_quantile": survival_quantile,
    "median_survival": median_survival,
    "cure_fraction": cure_fraction,
    "uncured_median": uncured_median,
    "marginal_hazard": marginal_hazard,
    "all_cause_survival": all_cause_survival,
    "crude_probability": crude_probability,
    "life_years_lost": life_years_lost,
    "life_expectancy": life_expectancy,
    "contrast": contrast,
    "hazard_ratio": hazard_ratio,
    "avoidable_deaths": avoidable_deaths,
}


def takes_times(name: str) -> bool:
    """Tell whether a measure's first argument is the times, or for a quantile the probabilities."""
    return bool({"times", "probabilities"} & set(inspect.signature(MEASURES[name]).parameters))
