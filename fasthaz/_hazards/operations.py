"""What can be done with any hazard. Each function uses the hazard's own ability if it has one, or else a default."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards import abilities, plain
from fasthaz._hazards.abilities import Caution, LimitingModel, Nesting, Optimum, Pilot, Spans, StartingPoints, has
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Parameter, Penalties, Point
from fasthaz._parts import Array
from fasthaz_kernels.ranks.sweep import Progress


def starting_points(hazard: Hazard, pilot: Pilot) -> StartingPoints:
    if has(hazard, abilities.HasSeveralMaxima):
        return hazard.starting_points(pilot)
    return StartingPoints([hazard.start(pilot.crude_rate)])


def nested_models(hazard: Hazard) -> Sequence[Hazard]:
    return hazard.nested_models() if has(hazard, abilities.HasSeveralMaxima) else []


def runaways(hazard: Hazard, ends: Sequence[Point], deaths: float) -> list[int]:
    """Return the positions of the searches that are heading for an infinite likelihood."""
    if not has(hazard, abilities.MayBeUnbounded):
        return []
    return [k for k, end in enumerate(ends) if end.value > -np.inf and hazard.runs_away(end, deaths)]


def tends_to_step(hazard: Hazard, theta: Array) -> bool:
    return has(hazard, abilities.MayFormStep) and hazard.tends_to_step(theta)


def limiting_model(hazard: Hazard) -> LimitingModel | None:
    return hazard.limiting_model() if has(hazard, abilities.HasLimitingModel) else None


def penalties(hazard: Hazard) -> Penalties | None:
    return hazard.penalties if has(hazard, abilities.Penalised) else None


def groups(hazard: Hazard) -> Mapping[tuple[str, str], list[int]]:
    """Return the parameters that mean nothing one by one, by the (part, term) under which a summary shows them."""
    return hazard.groups if has(hazard, abilities.Penalised) else {}


def cautions(hazard: Hazard, optimum: Optimum) -> list[Caution]:
    return hazard.cautions(optimum) if has(hazard, abilities.HasCautions) else []


def nesting(wide: Hazard, narrow: Hazard, spans: Spans) -> Nesting | None:
    """Return how `wide` contains `narrow`, or None if it does not."""
    if has(wide, abilities.NestsOthers):
        return wide.nesting(narrow, spans)
    is_same_family = type(narrow) is type(wide) and narrow.title == wide.title
    if is_same_family and spans(narrow.columns.named(narrow.used), wide.columns.named(wide.used), True):
        return Nesting()
    return None


def acts_in(hazard: Hazard, parameter: Parameter) -> tuple[str, ...]:
    """Return the parts of the model in which a parameter is a coefficient."""
    return hazard.acts_in(parameter) if has(hazard, abilities.HasTiedCoefficients) else (parameter.part,)


def level_holds(hazard: Hazard) -> Mapping[str, str | None]:
    """Say, for each column whose effect changes with time, when its level coefficient is the log hazard ratio."""
    return hazard.level_holds if has(hazard, abilities.HasChangingEffects) else {}


def knots(hazard: Hazard) -> list[float] | None:
    """Return the knots of the baseline, in years."""
    return hazard.knots if has(hazard, abilities.HasKnots) else None


def jumps(hazard: Hazard) -> Sequence[float]:
    """Return the times, in years, at which the hazard jumps."""
    return hazard.jumps if has(hazard, abilities.HasJumps) else ()


def beyond_data(hazard: Hazard) -> str:
    """Say what the hazard does past the follow-up and the covariates' ranges. It is empty if it simply goes on."""
    return hazard.beyond_data if has(hazard, abilities.Extrapolates) else ""


def drawn(hazard: Hazard, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
    """Return normal draws around θ, bent to follow the likelihood. `span` is that of the follow-up."""
    return hazard.drawn(theta, draws, span) if has(hazard, abilities.HasCurvedRidge) else draws


def survival_sums(hazard: Hazard, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
    """Return Σ weight·S and Σ weight, by time. Each has a row for each θ; or, for one θ, its row and its gradient's.

    `blocks` holds the weights, then the standardised columns.
    """
    if has(hazard, abilities.SumsSurvival):
        return hazard.survival_sums(thetas, blocks, log_times, gradient)
    return plain.survival_sums(hazard.cumulative, thetas, blocks, log_times, gradient)


def ranks(hazard: Hazard, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
    """Return, for each death, the weight at risk with a lower hazard at that time, less that with a higher."""
    if has(hazard, abilities.RanksPatients):
        return hazard.ranks(theta, values, timeline, progress)
    return plain_ranks(hazard, theta, values, timeline, progress)


def plain_ranks(hazard: Hazard, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
    """Return `ranks` from the hazard of every pattern of covariates at every time of death."""
    sweep, examples = timeline.sweep_over([values[j] for j in hazard.used])
    x = hazard.columns.x(values, examples)
    return plain.ranks(partial(hazard.hazard, theta, x), sweep, timeline, progress)


def time_at(hazard: Hazard, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
    """Return when each row's cumulative hazard reaches its target. Past `horizon` that is only rough."""
    if has(hazard, abilities.InvertsCumulative):
        return hazard.time_at(theta, x, log_cumulative, horizon)
    with np.errstate(all="ignore"):
        return plain.first_crossing(lambda at: hazard.cumulative(theta, x, at).value - log_cumulative, horizon)
