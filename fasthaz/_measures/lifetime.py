"""Life expectancy and its loss, with the part of each that rests on extrapolation."""

from functools import partial

import numpy as np
from scipy import sparse

from fasthaz._measures.competing import Competing, Terms
from fasthaz._measures.doubts import Wording
from fasthaz._measures.population import Population, Result
from fasthaz._measures.product_rule import Rule, integral
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask

HORIZON = 120.0  # Years from diagnosis.
_QUANTITIES = np.array(["population", "patients", "lost", "patients_extrapolated", "lost_extrapolated"])
_LOST = 2
_LOST_EXTRAPOLATED = 4
_MOST_EXTRAPOLATED = 0.25
_MOST_LEFT_ALIVE = 1e-3


def _years(followed: float, cured: float, risks: Competing) -> Array:
    """Compute each of `_QUANTITIES`, and last the share who are alive at the horizon.

    `followed` is the longest follow-up. From the time `cured` on, net survival stays as it was.
    """
    lifetime = integral(risks.panels(np.unique([followed, cured, HORIZON])), over_deaths=False)
    is_observed = lifetime.nodes < followed
    # Two more terms: the years after follow-up if there were no more excess deaths, and survival to the horizon.
    after_follow_up = ~is_observed @ lifetime.factors
    at_horizon = np.zeros(len(lifetime.points))
    at_horizon[-1] = 1.0
    factors = sparse.csr_array(sparse.vstack([lifetime.factors, np.array([after_follow_up, at_horizon])]))
    rule = Rule(np.minimum([*lifetime.nodes, followed, HORIZON], cured), lifetime.points, factors)

    def measure(terms: Terms) -> Array:
        with_disease, without = terms(rule)
        population = without[..., :-2].sum(axis=-1)
        observed = with_disease[..., : is_observed.sum()].sum(axis=-1)
        extrapolated = with_disease[..., is_observed.sum() : -2].sum(axis=-1)
        patients = observed + extrapolated
        lost_later = with_disease[..., -2] - extrapolated if cured > followed else np.zeros_like(patients)
        left_alive = with_disease[..., -1]
        return np.stack([population, patients, population - patients, extrapolated, lost_later, left_alive], axis=-1)

    return risks.measured(measure)


def _outlives_horizon(where: str) -> Note:
    return Note(
        "outlives_horizon",
        "Some patients are predicted to live over {horizon:g} more years{where}, where the sum stops. The life table, "
        "or its correction, does not hold in old age: use life_years_lost, to a horizon.",
        horizon=HORIZON,
        where=where,
    )


def _rests_on_extrapolation(where: str) -> Note:
    return Note(
        "loss_extrapolated",
        "Over {share:.0%} of the loss{where} comes from excess deaths after the longest follow-up, and its limits take "
        "the model on trust there. Compare another model, or cured_after=.",
        share=_MOST_EXTRAPOLATED,
        where=where,
    )


def _difference_rests_on_extrapolation(where: str) -> Note:
    return Note(
        "difference_extrapolated",
        "Over {share:.0%} of the difference in years lost{where} comes from excess deaths after the longest follow-up, "
        "and its limits take the model on trust there. Compare another model, or cured_after=.",
        share=_MOST_EXTRAPOLATED,
        where=where,
    )


def _judge_difference(estimates: Array, errors: Array) -> tuple[Mask, Wording]:
    """A difference near 0 is a large share of nothing, so the extrapolated part must also pass its standard error."""
    extrapolated = np.abs(estimates[:, _LOST_EXTRAPOLATED])
    is_doubtful = extrapolated > np.fmax(_MOST_EXTRAPOLATED * np.abs(estimates[:, _LOST]), errors[:, _LOST])
    return is_doubtful, _difference_rests_on_extrapolation


def life_expectancy(cured_after: float | None, population: Population) -> Result:
    """Compute life expectancy with and without the disease, and warn where it rests on assumptions."""
    followed = min(population.estimate.last_time, HORIZON)
    cured = HORIZON if cured_after is None else min(cured_after, HORIZON)
    years = population.competing("Life expectancy", HORIZON, partial(_years, followed, cured))
    estimates = years[0]
    population.warn_where(estimates[:, -1] > _MOST_LEFT_ALIVE, _outlives_horizon)
    is_doubtful = np.abs(estimates[:, _LOST_EXTRAPOLATED]) > _MOST_EXTRAPOLATED * np.abs(estimates[:, _LOST])
    population.warn_where(is_doubtful, _rests_on_extrapolation)
    assumption = f"model after {followed:.3g} years" if cured_after is None else f"cured after {cured:.3g} years"
    labels = {"quantity": _QUANTITIES, "extrapolation": np.full(len(_QUANTITIES), assumption)}
    return Result(years[..., :-1], "log", labels, judge_difference=_judge_difference)
