"""The one interface of every kind of excess hazard. docs/architecture.md shows how to add a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse
from fasthaz._hazards import plain
from fasthaz._hazards.clusters.rows import ClusterRows
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.parameters import Columns, Coordinates, Logarithm, Parameter, Penalties, Point
from fasthaz._parts import Array, Parts
from fasthaz_kernels.ranks.sweep import Progress

if TYPE_CHECKING:
    from fasthaz._hazards.specification import Specification

# Whether the first set of named columns lies in the span of the second, to which True adds a constant.
Spans = Callable[[set[str], set[str], bool], bool]


class Search(NamedTuple):
    """What a family is given to find its maxima with."""

    # A hazard's distinct maxima above some starts, to a tolerance, along with those already known. The best is first.
    modes: Callable[["Family", Iterable[Array], float, Sequence[Point]], list[Point]]
    crude_rate: float
    late_entry: bool


class Caution(NamedTuple):
    text: str
    at_boundary: bool = False


class Family(Coordinates, ABC):
    """The class answers for a specification. An instance is an excess hazard of some columns, but for its θ.

    Only the abstract methods must be written. The others have plain defaults, which kernels can replace.
    """

    name: ClassVar[str]  # In saved files.
    baselines: ClassVar[Iterable[str]]  # The names that choose it in `fit`.
    options: ClassVar[type | tuple[()]] = ()  # The class whose instances choose it too.
    structures: ClassVar[tuple[str, ...]] = ()  # Those that a user can choose from.
    state: ClassVar[str] = ""  # The key, among the design's states, of what `learn` returns.
    likelihood: ClassVar[type[Likelihood]] = Likelihood
    cluster_rows: ClassVar[type[ClusterRows]] = ClusterRows  # The same, under a random effect.

    structure = "PH"
    knots: list[float] | None = None  # In years.
    penalties: Penalties | None = None
    # Parameters that mean nothing one by one, by the (part, term) under which a summary shows them.
    groups: Mapping[tuple[str, str], list[int]] = MappingProxyType({})
    beyond_data = ""  # What it does past the follow-up and the covariates' ranges, if that is not simply to go on.
    is_analytic = False  # In log time, so that curves may be interpolated.
    weibull_columns: set[str] | None = None  # If it is a Weibull model, its covariates.
    weibull_at: int | None = None  # The parameter, if any, that makes it one by being 0.
    # What to try if it fails its check.
    remedy = 'Try baseline="smooth", which learns the shape of the hazard and of each effect from the data.'
    needs_shape = False  # True if some parameters could not be told apart on a Weibull baseline.

    def __init__(self, title: str, columns: Columns, parameters: list[Parameter], parts: dict[str, list[int]]) -> None:
        """`parts` are the groups of columns that it uses. Each must be of full rank."""
        super().__init__(parameters)
        self.title, self.columns, self.parts = title, columns, parts
        self.used = sorted({j for chosen in parts.values() for j in chosen})
        self.key: Hashable = (title, *parameters)

    # From what the user asked for to an instance.

    @classmethod
    def checked(cls, specification: "Specification") -> "Specification":
        """With its defaults filled in. It refuses what it cannot fit."""
        if specification.structure.upper() not in ("", "PH") or specification.time_formula or specification.intercept:
            raise DataError(f"baseline={specification.baseline!r} takes no structure=, time_formula= or intercept=.")
        return replace(specification, structure="PH")

    @classmethod
    def terms(cls, specification: "Specification") -> dict[str, tuple[Term, ...]]:
        """By part of the model."""
        return {"level": parse(specification.formula)}

    @classmethod
    def rewritten(cls, specification: "Specification", rewrite: Callable[[str], str]) -> "Specification":
        """With some terms taken out of each formula."""
        time_formula = specification.time_formula and rewrite(specification.time_formula)
        tied = specification.tied_formula and rewrite(specification.tied_formula)
        return replace(
            specification, formula=rewrite(specification.formula), time_formula=time_formula, tied_formula=tied
        )

    @classmethod
    def learn(cls, specification: "Specification", design: Design, parts: Parts[Patients]) -> object:
        """What it takes from the patients before a fit, such as knots, in JSON's types."""
        return None

    @classmethod
    @abstractmethod
    def of(cls, specification: "Specification", design: Design, columns: Columns) -> Self: ...

    @classmethod
    def saved(cls, baseline: Any) -> object:
        """The baseline in JSON's types."""
        return baseline

    @classmethod
    def loaded(cls, saved: Any) -> object:
        return saved

    # The hazard. `x` is as `Columns` gives it, and `log_time` holds one time, or one for each row.

    @abstractmethod
    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm: ...

    @abstractmethod
    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm: ...

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        """Σ weight·S, then Σ weight, by time: a row for each θ; or for one θ, its row and then its gradient's.

        `blocks` holds the weights, then the standardised columns.
        """
        return plain.survival_sums(self.cumulative, thetas, blocks, log_times, gradient)

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        """For each death, the weight at risk with a lower hazard at that time, less that with a higher."""
        sweep, examples = timeline.sweep_over([values[j] for j in self.used])
        x = self.columns.x(values, examples)
        return plain.ranks(lambda log_time: self.hazard(theta, x, log_time), sweep, timeline, progress)

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array | None:
        """`ranks`, with the last of `values` added to the log hazard. None leaves that to plain NumPy."""
        return None

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        """When each row's cumulative hazard reaches its target; only roughly, past `horizon`."""
        with np.errstate(all="ignore"):
            return plain.first_crossing(lambda at: self.cumulative(theta, x, at).value - log_cumulative, horizon)

    def drawn(self, theta: Array, draws: Array, span: tuple[float, float]) -> Array:
        """Normal draws around θ, bent to follow the likelihood. `span` is that of the follow-up."""
        return draws

    # Fitting.

    @abstractmethod
    def start(self, crude_rate: float) -> Array: ...

    def search(self, search: Search) -> tuple[list[Point], bool]:
        """The modes, and whether the data are decisive. If they are not, `simpler` models are searched too."""
        return search.modes(self, [self.start(search.crude_rate)], 1e-2, ()), True

    def simpler(self) -> list[Self]:
        """Models nested in this one, from which all the others can be reached."""
        return []

    def runs_away(self, point: Point, deaths: float) -> bool:
        """Whether a climb is on its way to an infinite likelihood."""
        return False

    def limit(self) -> Self | None:
        """What it becomes as one parameter, which the limit lacks, grows too slowly to follow."""
        return None

    def near_limit(self, theta: Array) -> list[Array]:
        """Starts for the limit, if θ is on its way there."""
        return []

    def limit_note(self, limit: Self, theta: Array) -> str:
        return "A parameter is at a boundary: it grows for ever, and this fit is that limit."

    def boundaries(self, theta: Array, converged: bool) -> list[str]:
        """Warnings of parameters that ran to an edge."""
        return []

    def impossibilities(self, theta: Array, designed: Parts[Designed], last_time: float) -> list[str]:
        """Warnings of what no hazard can do, such as being negative."""
        return []

    def cautions(self, theta: Array, covariance: Array, designed: Parts[Designed]) -> list[Caution]:
        """Warnings of what these patients cannot tell."""
        return []

    # Comparing.

    def nests(self, other: "Family", spans: Spans) -> bool:
        """Whether `other` is a special case of this model."""
        return other.title == self.title and spans(other.columns.named(other.used), self.columns.named(self.used), True)

    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        """The parts of the model in which a parameter is a coefficient."""
        return (parameter.part,)

    def bounds_at(self, other: "Family") -> bool:
        """If it nests `other`, whether one of its parameters is at a boundary there."""
        return False

    def estimates(self, truth: "Family") -> bool:
        """If it nests `truth`, whether its parameters mean what those of the same name mean there."""
        return truth.title == self.title
