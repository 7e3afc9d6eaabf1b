"""What a family may do beyond the core in `family.py`. It has an ability if it has that protocol's members.

Callers rarely test for one: the functions in `operations.py` use it where it exists, and a plain default elsewhere.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar, cast, runtime_checkable

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Parameter, Penalties, Point
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts
from fasthaz_kernels.ranks.sweep import Progress

Ability = TypeVar("Ability")
_known: dict[tuple[type, object], bool] = {}


def has(hazard: Hazard, ability: Callable[..., Ability]) -> TypeGuard[Ability]:
    """Whether a hazard has an ability. The answer is kept for its class, as Python checks a protocol slowly."""
    key = type(hazard), ability
    if key not in _known:
        _known[key] = isinstance(hazard, cast(type, ability))
    return _known[key]


# Reading the arguments of `fit`. These are abilities of the family's class.


@runtime_checkable
class HasOptions(Protocol):
    """Users can choose the family with an object of options, such as a `Spline`."""

    options: type

    def saved(self, baseline: Any) -> object:
        """Return the options in JSON's types."""

    def loaded(self, saved: Any) -> object:
        """Return the options that `saved` wrote."""

    def rewritten(self, arguments: AnyArguments, rewrite: Callable[[str], str]) -> AnyArguments:
        """Apply `rewrite`, which takes some terms out of a formula, to the formulas within the options."""


@runtime_checkable
class HasSeveralParts(Protocol):
    """The family has more parts than the one, called "level", that holds the terms of `formula`."""

    def terms(self, arguments: Arguments) -> dict[str, tuple[Term, ...]]:
        """Return the terms of each part."""


@runtime_checkable
class LearnsFromPatients(Protocol):
    """The family takes something from the patients before a fit, such as knots."""

    state: str  # The key under which `design.states` keeps it.

    def learn(self, arguments: Arguments, design: Design, parts: Parts[Patients]) -> object:
        """Return it in JSON's types."""


@runtime_checkable
class HasOwnCure(Protocol):
    """The family can level off by itself, so that some kinds of cure model need no wrapper."""

    def levels_off(self, arguments: Arguments) -> bool:
        """Whether the hazard that `of` makes for these arguments has its cure fraction already."""


@runtime_checkable
class MayLackIntercept(Protocol):
    """The family's hazard cannot always be multiplied by a free constant."""

    def with_intercept(self, arguments: AnyArguments) -> AnyArguments | None:
        """Return the arguments of the model that has that constant, or None if this one has it."""


# Finding the maximum.


class Pilot(Protocol):
    """What a family is given to work out its starting points: quick fits of simpler models to the same patients."""

    @property
    def crude_rate(self) -> float: ...

    @property
    def most_enter_late(self) -> bool: ...

    def fit(self, hazard: Hazard, starts: Sequence[Array], tolerance: float) -> Point | None:
        """Return the best optimum that these starting points lead to, if the likelihood is finite at any."""

    def optima(self, hazard: Hazard) -> list[Point]:
        """Return the optima that a hazard's own starting points lead to, with the best first."""


class StartingPoints(NamedTuple):
    """The `first` points are enough if they lead to one regular maximum whose log-likelihood passes `clear_above`.

    Otherwise the search goes on with the `further` points, and with the optima of the nested models.
    """

    first: list[Array]
    further: Callable[[Point | None], list[Array]] = lambda best: []  # They may depend on the best optimum so far.
    clear_above: float = -float("inf")


@runtime_checkable
class HasSeveralMaxima(Protocol):
    """The likelihood may have several local maxima."""

    def starting_points(self, pilot: Pilot) -> StartingPoints: ...

    def nested_models(self) -> Sequence[Hazard]:
        """Return the models one step down, from which all the other nested models can be reached."""


@runtime_checkable
class MayBeUnbounded(Protocol):
    """The likelihood may rise without limit in some direction."""

    def runs_away(self, point: Point, deaths: float) -> bool:
        """Whether a search that has reached `point` is heading that way."""


@runtime_checkable
class MayFormStep(Protocol):
    """The hazard can tend to one that is 0 until some time, and then jumps. No θ is that hazard."""

    def tends_to_step(self, theta: Array) -> bool: ...


class LimitingModel(NamedTuple):
    """What a hazard becomes as a parameter grows without limit, too slowly for a search to follow."""

    hazard: Hazard
    parameters: Mapping[Parameter, float]  # The limits of the parameters that do not carry over to that hazard.
    starts: Callable[[Array], list[Array]]  # Its starting points, if the original's θ is on its way there.
    note: Callable[[Array], Note]  # What to tell the user, from its θ.


@runtime_checkable
class HasLimitingModel(Protocol):
    def limiting_model(self) -> LimitingModel | None: ...


@runtime_checkable
class Penalised(Protocol):
    """Some coefficients are shrunk by penalties, whose smoothing parameters the fit chooses."""

    penalties: Penalties | None
    # Parameters that mean nothing one by one, by the (part, term) under which a summary shows them together.
    groups: Mapping[tuple[str, str], list[int]]


# Judging and comparing fits.


class Optimum(NamedTuple):
    """Where a fit ended."""

    theta: Array
    covariance: Array
    is_stationary: bool
    designed: Parts[Designed]
    last_time: float


class Caution(NamedTuple):
    note: Note
    at_boundary: bool = False
    is_harmless: bool = False  # Coefficients, predictions and intervals are sound in spite of it.
    is_impossible: bool = False  # No hazard can be so, and the log-likelihood is too high.


@runtime_checkable
class HasCautions(Protocol):
    def cautions(self, optimum: Optimum) -> list[Caution]:
        """Return warnings about a fit, such as that a parameter has reached a boundary."""


# Whether the first set of named columns lies in the span of the second, to which True adds a constant.
Spans = Callable[[set[str], set[str], bool], bool]


class Nesting(NamedTuple):
    """How a model contains a narrower one."""

    same_meaning: bool = True  # Parameters of one name mean the same in both.
    is_testable: bool = True  # The narrower model identifies every parameter, as the chi-square test needs.
    at_boundary: bool = False  # The narrower model lies on a boundary of the wider one.
    # The narrower model's parameter, if any, at whose 0 it stops being testable: log α, at a Weibull baseline.
    untestable_at_zero: int | None = None


@runtime_checkable
class NestsOthers(Protocol):
    """The family contains models other than itself with fewer columns."""

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        """Return None unless `other` is a special case of this model."""


@runtime_checkable
class HasTiedCoefficients(Protocol):
    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        """Return the parts of the model in which a parameter is a coefficient."""


@runtime_checkable
class HasChangingEffects(Protocol):
    """Some columns' effects change with time, so their coefficients in the level part do not hold throughout."""

    # By the name of each such column, when that coefficient is its log hazard ratio. None means that it never is.
    level_holds: Mapping[str, str | None]


# Measures.


@runtime_checkable
class HasKnots(Protocol):
    knots: list[float] | None  # In years.


@runtime_checkable
class HasJumps(Protocol):
    jumps: Sequence[float]  # The times, in years, at which the hazard jumps.


@runtime_checkable
class Extrapolates(Protocol):
    beyond_data: str  # A sentence on what the hazard does past the follow-up and the covariates' ranges.


@runtime_checkable
class HasCurvedRidge(Protocol):
    """The likelihood is so far from quadratic in θ that normal draws of θ would fall off its ridge."""

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        """Return the normal `draws` around θ, bent to follow the likelihood. `span` is that of the follow-up."""


@runtime_checkable
class SumsSurvival(Protocol):
    """A kernel averages survival over patients."""

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array: ...


@runtime_checkable
class SumsSurvivalByTime(Protocol):
    """A kernel sums survival at many times in one pass, although each time has its own weights."""

    def survival_sums_by_time(
        self, thetas: Array, blocks: Array, log_times: Array, gradient: bool, weights: Array
    ) -> Array:
        """Return Σ weight·S as a quantity. `weights` has a row for each of the times, which never fall."""


@runtime_checkable
class RanksPatients(Protocol):
    """A kernel ranks the patients at risk, for explained variation."""

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array: ...


@runtime_checkable
class RanksWithOffset(Protocol):
    """The same, with the last of `values` added to each log hazard, as a cluster's effect is."""

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array: ...


@runtime_checkable
class InvertsCumulative(Protocol):
    """The cumulative hazard has a quick inverse, for simulation."""

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array: ...
