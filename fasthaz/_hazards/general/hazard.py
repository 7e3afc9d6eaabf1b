"""The general hazard family: h_E(t) = h0(t·e^a)·e^b, where a is the time part and b the level part."""

from dataclasses import replace
from typing import Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import SOUND, DataError, choose, listing
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse, written
from fasthaz._hazards.family import Family, Search, Spans
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.coordinates import STEEPNESS, GeneralCoordinates
from fasthaz._hazards.general.starts import Explorer
from fasthaz._hazards.parameters import Columns, Point
from fasthaz._hazards.specification import Specification
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.likelihood import C, S, Y
from fasthaz_kernels.ranks import moving
from fasthaz_kernels.ranks.sweep import Progress

_FARTHEST_LEVEL = 15.0
_LARGEST_USEFUL_LOG_ALPHA, _LEAST_USEFUL_LOG_KAPPA = 20.0, -5.0


def _own_terms(specification: Specification) -> tuple[tuple[Term, ...], ...]:
    """Those of the time part, those of the level part, and those that `tied_formula` puts in both."""
    main, structure = parse(specification.formula), specification.structure
    time = {"PH": (), "HH": parse(specification.time_formula or "1", "time_formula")}.get(structure, main)
    return time, () if structure in ("AH", "AFT") else main, parse(specification.tied_formula or "1", "tied_formula")


def _tied_columns(tied: tuple[Term, ...], design: Design, columns: Columns) -> list[int]:
    if not tied:
        return []
    in_time, in_level = design.columns_of("time"), design.columns_of("level")
    if unlike := [written((term,)) for term in tied if in_time[term] != in_level[term]]:
        raise DataError(f"The margins of the tied term {listing(unlike)} are in one part only. Put them in both.")
    return [columns.names.index(name) for term in tied for name, _ in in_time[term]]


class GeneralHazard(GeneralCoordinates):
    name, baselines, structures, is_analytic = "general", BASELINES, ("PH", "AH", "AFT", "HH", "GH"), True

    @classmethod
    def checked(cls, specification: Specification) -> Specification:
        hybrid = specification.time_formula is not None or specification.tied_formula is not None
        structure = choose("structure", specification.structure or ("HH" if hybrid else "GH"), cls.structures)
        if (structure == "HH") != hybrid:
            raise DataError(
                "structure='HH' and time_formula= go together: HH gives the time part its own covariates, and the "
                "other structures take one formula. Give both, or neither. The same goes for tied_formula=."
            )
        result = replace(specification, structure=structure)
        baseline, (time, level, tied) = BASELINES[result.baseline], _own_terms(result)
        if twice := [written((term,)) for term in tied if frozenset(term) in map(frozenset, time + level)]:
            raise DataError(
                f"tied_formula= gives {listing(twice)} one coefficient for both parts, so take it out of formula and "
                "time_formula=. For a coefficient of its own in each part, put it in both of those instead."
            )
        if baseline.scale_is_level and (result.intercept or set(map(frozenset, time)) & set(map(frozenset, level))):
            what = "An intercept" if result.intercept else f"{structure} with a covariate in both parts"
            remedy = "Leave it out" if result.intercept else "Use structure='PH' or 'AFT', the same model here"
            raise DataError(
                f"{what} is not identifiable on a {baseline.title} baseline, where stretching time just multiplies "
                f"the hazard. {remedy}, or use baseline='ew'."
            )
        return result

    @classmethod
    def terms(cls, specification: Specification) -> dict[str, tuple[Term, ...]]:
        time, level, tied = _own_terms(specification)
        if tied:  # Margins come first, as they set how an interaction is coded.
            time, level = (tuple(sorted(own + tied, key=len)) for own in (time, level))
        return {"time": time, "level": level}

    @classmethod
    def of(cls, specification: Specification, design: Design, columns: Columns) -> Self:
        time, level = columns.parts.get("time", []), columns.parts.get("level", [])
        tied = _tied_columns(_own_terms(specification)[2], design, columns)
        baseline, level = BASELINES[specification.baseline], [j for j in level if j not in tied]
        return cls(baseline, specification.structure, columns, time, level, specification.intercept, tied)

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        table = self.table(theta)
        if self.baseline.scale_is_level or not table[Y, 1:].any():  # Proportional hazards.
            return timeline.rank_scores(self.linear(table[Y, :, 0] + table[C, :, 0], values, timeline), progress)
        u, c = (self.linear(table[which, :, 0], values, timeline) for which in (Y, C))
        sweep, examples = timeline.sweep_over([values[j] for j in self.used if table[[Y, C], j + 1].any()])
        tau = table[Y, 0, 1] * np.log(timeline.times)
        return moving.net_ranks(sweep, self.standard, table[S, 0, 0], u[examples], c[examples], tau, progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        table = self.table(theta)
        y, target = table[Y].T @ x, standard.invert(self.standard, log_cumulative - table[C, :, 0] @ x, table[S, 0, 0])
        return np.asarray(np.exp(np.clip((target - y[0]) / y[1], -700, 700)))

    def search(self, search: Search) -> tuple[list[Point], bool]:
        return Explorer(self, search).search()

    def simpler(self) -> list[Self]:
        own, level = (self.structure, self.time, self.level, self.intercept), self.level
        time = [j for j in self.time if j not in self.tied]
        result = [self.without(term) for term in self.columns.terms_in(self.used)]
        if time and level:
            result += [self.without(time, ("time",)), self.without(level, ("level",))]
            if shared := [j for j in time if j in level]:
                terms = self.columns.terms_in(shared)
                result += [self.without(term, (part,)) for term in terms for part in ("time", "level")]
                result.append(self.changed(None, "AFT", shared + self.tied, [], self.intercept))
        if self.intercept:
            result.append(self.changed(None, *own[:3], False))
        # The Weibull is no concern, as every search starts from it.
        return result + [self.changed(name, *own) for name in self.baseline.nests if not BASELINES[name].scale_is_level]

    def limit(self) -> Self | None:
        name = self.baseline.limit
        return None if name is None else self.changed(name, self.structure, self.time, self.level, self.intercept)

    def near_limit(self, theta: Array) -> list[Array]:
        assert self.shape is not None
        return [np.delete(theta, self.shape)] if theta[self.shape] >= 0.6 * self.upper[self.shape] else []

    def limit_note(self, limit: Self, theta: Array) -> str:
        sigma, kappa = np.exp(np.minimum(limit.natural(theta)[0][:2], 700))
        return (
            f"The baseline is at a boundary: the likelihood rises for ever as alpha grows, towards "
            f"{self.baseline.ends[1]}. This fit is that limit (sigma {sigma:.4g} and kappa {kappa:.4g} under "
            f"baseline={self.baseline.limit!r}).{SOUND}"
        )

    def boundaries(self, theta: Array, converged: bool) -> list[str]:
        return self._shape_notes(theta) + self._origin_notes(theta, converged)

    def _shape_notes(self, theta: Array) -> list[str]:
        logs, shape, baseline = self.natural(theta)[0], self.shape, self.baseline
        if shape is not None and theta[shape] <= self.lower[shape]:
            run = f"alpha runs to 0, towards {baseline.ends[0]}"
        elif shape is not None and (theta[shape] >= self.upper[shape] or logs[shape] > _LARGEST_USEFUL_LOG_ALPHA):
            run = f"alpha runs to infinity, towards {baseline.ends[1]}"
        elif baseline.has_kappa and logs[STEEPNESS] < _LEAST_USEFUL_LOG_KAPPA:
            run = "kappa runs to 0, towards a hazard that falls as 1/t"
        elif baseline.has_kappa and logs[STEEPNESS] > -_LEAST_USEFUL_LOG_KAPPA:
            return [
                "The baseline is at a boundary: kappa runs to infinity, towards a step. Its intervals are too narrow."
            ]
        else:
            return []
        return [f"The baseline is at a boundary: {run}. Its own parameters mean little.{SOUND}"]

    def _origin_notes(self, theta: Array, converged: bool) -> list[str]:
        far = [self.columns.names[j] for j in self.used if self.columns.far[j] and j not in self.tied]
        in_tail = abs(self.constant @ theta) > _FARTHEST_LEVEL and not self.baseline.scale_is_level
        if not far or self.intercept or (converged and not in_tail):
            return []
        return [
            f"With no intercept, the distance of {listing(far)} from 0 pushes the data into a tail of the baseline, "
            "where its parameters mean little. Centre at a typical value, as in I(year - 2000), or give intercept=True."
        ]

    def nests(self, other: Family, spans: Spans) -> bool:
        if not isinstance(other, GeneralHazard) or other.intercept > self.intercept:
            return False
        if other.baseline.name not in (self.baseline.name, *self.baseline.nests):
            return False
        (time, level, tied), (own_time, own_level, own_tied) = other.named_parts(), self.named_parts()
        if other.baseline.scale_is_level:  # There a covariate does the same in either part.
            return spans(time | level | tied, own_time | own_level | own_tied, True)
        # σ takes up a constant that is added to both parts, and an intercept any other.
        if spans(tied, own_tied | (own_time & own_level), True):
            tied = set()
        return spans(time | tied, own_time, self.intercept) and spans(level | tied, own_level, self.intercept)

    def named_parts(self) -> tuple[set[str], set[str], set[str]]:
        """The columns with a coefficient of their own in the time part, those with one in the level part, the tied."""
        tied = self.columns.named(self.tied)
        return self.columns.named(self.time) - tied, self.columns.named(self.level), tied

    def estimates(self, truth: Family) -> bool:
        return truth.weibull_columns is None or truth.structure == self.structure
