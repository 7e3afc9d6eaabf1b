"""The general hazard family: h_E(t) = h0(t·e^a)·e^b, where a is the time part and b the level part."""

from dataclasses import replace
from typing import Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError, choose, listing
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse, written
from fasthaz._hazards.abilities import Caution, LimitingModel, Nesting, Optimum, Pilot, Spans, StartingPoints
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.cautions import limit_note, origin_cautions, shape_cautions, tends_to_step
from fasthaz._hazards.general.coordinates import GeneralCoordinates
from fasthaz._hazards.general.starts import GeneralStarts
from fasthaz._hazards.parameters import Columns
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.predictors import C, S, Y
from fasthaz_kernels.ranks import moving
from fasthaz_kernels.ranks.sweep import Progress

Terms = tuple[Term, ...]


def _own_terms(arguments: Arguments) -> tuple[Terms, Terms, Terms]:
    """Return the terms of the time part, those of the level part, and those that `tied_formula` puts in both."""
    main = parse(arguments.formula)
    time = main
    if arguments.structure == "PH":
        time = ()
    elif arguments.structure == "HH":
        time = parse(arguments.time_formula or "1", "time_formula")
    level = () if arguments.structure in ("AH", "AFT") else main
    return time, level, parse(arguments.tied_formula or "1", "tied_formula")


def _tied_columns(tied: Terms, design: Design, columns: Columns) -> list[int]:
    if not tied:
        return []
    in_time, in_level = design.columns_of("time"), design.columns_of("level")
    unlike = [written((term,)) for term in tied if in_time[term] != in_level[term]]
    if unlike:
        raise DataError(f"The margins of the tied term {listing(unlike)} are in one part only. Put them in both.")
    return [columns.names.index(name) for term in tied for name, _ in in_time[term]]


class GeneralHazard(GeneralCoordinates):
    name = "general"
    baselines = BASELINES
    structures = ("PH", "AH", "AFT", "HH", "GH")
    is_analytic = True

    @classmethod
    def checked(cls, arguments: AnyArguments) -> AnyArguments:
        is_hybrid = arguments.time_formula is not None or arguments.tied_formula is not None
        structure = choose("structure", arguments.structure or ("HH" if is_hybrid else "GH"), cls.structures)
        if (structure == "HH") != is_hybrid:
            raise DataError(
                "structure='HH' and time_formula= go together: HH gives the time part its own covariates, and the "
                "other structures take one formula. Give both, or neither. The same goes for tied_formula=."
            )
        result = replace(arguments, structure=structure)
        time, level, tied = _own_terms(result)
        twice = [written((term,)) for term in tied if frozenset(term) in map(frozenset, time + level)]
        if twice:
            raise DataError(
                f"tied_formula= gives {listing(twice)} one coefficient for both parts, so take it out of formula and "
                "time_formula=. For a coefficient of its own in each part, put it in both of those instead."
            )
        baseline = BASELINES[result.baseline]
        in_both_parts = set(map(frozenset, time)) & set(map(frozenset, level))
        if baseline.scale_is_level and (result.intercept or in_both_parts):
            what = "An intercept" if result.intercept else f"{structure} with a covariate in both parts"
            remedy = "Leave it out" if result.intercept else "Use structure='PH' or 'AFT', the same model here"
            raise DataError(
                f"{what} is not identifiable on a {baseline.title} baseline, where stretching time just multiplies "
                f"the hazard. {remedy}, or use baseline='ew'."
            )
        return result

    @classmethod
    def terms(cls, arguments: Arguments) -> dict[str, Terms]:
        time, level, tied = _own_terms(arguments)
        if tied:  # Margins come first, as they set how an interaction is coded.
            time = tuple(sorted(time + tied, key=len))
            level = tuple(sorted(level + tied, key=len))
        return {"time": time, "level": level}

    @classmethod
    def with_intercept(cls, arguments: AnyArguments) -> AnyArguments | None:
        if arguments.intercept or BASELINES[arguments.baseline].scale_is_level:
            return None
        return replace(arguments, intercept=True)

    @classmethod
    def of(cls, arguments: Arguments, design: Design, columns: Columns) -> Self:
        tied = _tied_columns(_own_terms(arguments)[2], design, columns)
        time = columns.parts.get("time", [])
        level = [j for j in columns.parts.get("level", []) if j not in tied]
        return cls(BASELINES[arguments.baseline], arguments.structure, columns, time, level, arguments.intercept, tied)

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        table = self.table(theta)
        if self.baseline.scale_is_level or not table[Y, 1:].any():  # The hazards are proportional.
            return timeline.rank_scores(self.linear(table[Y, :, 0] + table[C, :, 0], values, timeline), progress)
        y_at_one_year = self.linear(table[Y, :, 0], values, timeline)
        c = self.linear(table[C, :, 0], values, timeline)
        sweep, examples = timeline.sweep_over([values[j] for j in self.used if table[[Y, C], j + 1].any()])
        y_of_time = table[Y, 0, 1] * np.log(timeline.times)
        s = table[S, 0, 0]
        return moving.net_ranks(sweep, self.standard, s, y_at_one_year[examples], c[examples], y_of_time, progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        table = self.table(theta)
        y_at_one_year, kappa = table[Y].T @ x
        target = standard.invert(self.standard, log_cumulative - table[C, :, 0] @ x, table[S, 0, 0])
        return np.asarray(np.exp(np.clip((target - y_at_one_year) / kappa, -700, 700)))

    def starting_points(self, pilot: Pilot) -> StartingPoints:
        return GeneralStarts(self, pilot).starting_points()

    def _on_baseline(self, name: str) -> Self:
        return self.changed(name, self.structure, self.time, self.level, self.intercept)

    def nested_models(self) -> list[Self]:
        """Return the model without a term, a part, a term in one part, the intercept, or a baseline's parameter."""
        result = [self.without(term) for term in self.columns.terms_in(self.used)]
        time = [j for j in self.time if j not in self.tied]
        if time and self.level:
            result += [self.without(time, ("time",)), self.without(self.level, ("level",))]
        in_both_parts = [j for j in time if j in self.level]
        if in_both_parts:
            for term in self.columns.terms_in(in_both_parts):
                result += [self.without(term, ("time",)), self.without(term, ("level",))]
            result.append(self.changed(None, "AFT", in_both_parts + self.tied, [], self.intercept))
        if self.intercept:
            result.append(self.changed(None, self.structure, self.time, self.level, False))
        # The Weibull need not be listed, as every search starts from it.
        return result + [self._on_baseline(name) for name in self.baseline.nests if not BASELINES[name].scale_is_level]

    def tends_to_step(self, theta: Array) -> bool:
        return tends_to_step(self, theta)

    def limiting_model(self) -> LimitingModel | None:
        shape = self.shape
        if self.baseline.limit is None or shape is None:
            return None
        limit = self._on_baseline(self.baseline.limit)

        def starts(theta: Array) -> list[Array]:
            return [np.delete(theta, shape)] if theta[shape] >= 0.6 * self.upper[shape] else []

        # As α grows, σ and κ fall to 0.
        parameters = dict.fromkeys(self.parameters[:shape], -np.inf) | {self.parameters[shape]: np.inf}
        return LimitingModel(limit, parameters, starts, lambda theta: limit_note(self.baseline, limit, theta))

    def cautions(self, optimum: Optimum) -> list[Caution]:
        return shape_cautions(self, optimum.theta) + origin_cautions(self, optimum)

    @property
    def _needs_a_shape(self) -> bool:
        """Whether some of its parameters could not be told apart on a Weibull baseline."""
        return self.intercept or bool(set(self.time) & set(self.level))

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        if not isinstance(other, GeneralHazard) or not self._contains(other, spans):
            return None
        is_weibull = other.baseline.scale_is_level
        may_be_weibull = "weibull" in other.baseline.nests and self._needs_a_shape and not other._needs_a_shape
        return Nesting(
            same_meaning=not is_weibull or other.structure == self.structure,
            is_testable=not (is_weibull and self._needs_a_shape),
            untestable_at_zero=other.shape if may_be_weibull else None,
        )

    def _contains(self, other: "GeneralHazard", spans: Spans) -> bool:
        if other.intercept > self.intercept or other.baseline.name not in (self.baseline.name, *self.baseline.nests):
            return False
        time, level, tied = other._named_parts()
        own_time, own_level, own_tied = self._named_parts()
        if other.baseline.scale_is_level:  # There a covariate does the same in either part.
            return spans(time | level | tied, own_time | own_level | own_tied, True)
        # σ takes up a constant that is added to both parts, and an intercept any other.
        if spans(tied, own_tied | (own_time & own_level), True):
            tied = set()
        return spans(time | tied, own_time, self.intercept) and spans(level | tied, own_level, self.intercept)

    def _named_parts(self) -> tuple[set[str], set[str], set[str]]:
        """Return the untied columns of the time part, those of the level part, and the tied ones."""
        tied = self.columns.named(self.tied)
        return self.columns.named(self.time) - tied, self.columns.named(self.level), tied
