"""The cure family. With S a general hazard model's survival, S_E is π + (1 − π)·S, or in a non-mixture π^(1 − S)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._errors import DataError, choose
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse
from fasthaz._hazards.cure.cautions import cautions
from fasthaz._hazards.cure.hazard import FARTHEST_LOGIT, CureHazard
from fasthaz._hazards.family import Caution, Family, Search, Spans
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.parameters import Columns, Parameter, Point
from fasthaz._hazards.specification import Specification
from fasthaz._parts import Array, Parts

_FIRST_LOGIT, _FEW_CURED = -0.5, -4.0
_IN_THE_RUNNING = 20.0  # Of log-likelihood.


class _Lifted:
    """Lets a general hazard model's own search climb cure models. The search never sees the coefficients of η."""

    def __init__(self, family: CureHazard, search: Search) -> None:
        self.family, self.search = family, search
        self.usual = np.append(_FIRST_LOGIT, np.zeros(len(family.chosen)))
        self.found: dict[bytes, Point] = {}
        self.logits: dict[float, Array] = {}  # By a mode's first coordinate, which a start that is made from it keeps.

    def _start(self, theta: Array) -> Array:
        return np.append(theta, self.logits.get(theta[0], self.usual))

    def modes(self, form: Family, starts: Iterable[Array], tolerance: float, known: Sequence[Point]) -> list[Point]:
        lifted, own = self.family.over(cast(GeneralHazard, form)), slice(form.size)
        found = self.search.modes(lifted, list(map(self._start, starts)), tolerance, self.whole(known))
        if found and not self.found:  # From a logit far out, a climb would find no slope.
            self.usual = np.clip(found[0].theta[form.size :], _FEW_CURED, -_FEW_CURED)
        self.found |= {mode.theta[own].tobytes(): mode for mode in found[::-1]}
        self.logits |= {mode.theta[0]: mode.theta[form.size :] for mode in found[::-1]}
        return [Point(mode.theta[own], mode.value, mode.score[own], mode.hessian[own, own]) for mode in found]

    def whole(self, modes: Sequence[Point]) -> list[Point]:
        return [self.found[mode.theta.tobytes()] for mode in modes]


class Cure(CureHazard):
    name, baselines, structures = "cure", (), GeneralHazard.structures

    @classmethod
    def checked(cls, specification: Specification) -> Specification:
        if specification.cure is None:
            raise DataError("cure_formula= needs cure='mixture' or cure='nonmixture'.")
        if not isinstance(specification.baseline, str) or specification.baseline not in GeneralHazard.baselines:
            raise DataError(
                f"cure= needs a parametric baseline, such as 'ew' or 'weibull', and not {specification.baseline}."
            )
        spelling = specification.cure.replace("-", "") if isinstance(specification.cure, str) else specification.cure
        return replace(GeneralHazard.checked(specification), cure=choose("cure", spelling, ["mixture", "nonmixture"]))

    @classmethod
    def terms(cls, specification: Specification) -> dict[str, tuple[Term, ...]]:
        return GeneralHazard.terms(specification) | {"cure": parse(specification.cure_formula or "1", "cure_formula")}

    @classmethod
    def rewritten(cls, specification: Specification, rewrite: Callable[[str], str]) -> Specification:
        formula = specification.cure_formula and rewrite(specification.cure_formula)
        return replace(super().rewritten(specification, rewrite), cure_formula=formula)

    @classmethod
    def of(cls, specification: Specification, design: Design, columns: Columns) -> Self:
        general = GeneralHazard.of(specification, design, columns)
        return cls(general, specification.cure == "mixture", columns.parts.get("cure", []))

    def start(self, crude_rate: float) -> Array:
        return self._with_logit(self.general.start(crude_rate), _FIRST_LOGIT)

    def _with_logit(self, theta: Array, logit: float) -> Array:
        return np.concatenate([theta, [logit], np.zeros(len(self.chosen))])

    def search(self, search: Search) -> tuple[list[Point], bool]:
        lifted = _Lifted(self, search)
        modes, decisive = self.general.search(search._replace(modes=lifted.modes))
        found = lifted.whole(modes)
        # A mixture contains the model without cure, and must not end below it.
        plain = self.general.search(search)[0][:1] if self.is_mixture else []
        for logit, lead in ((_FEW_CURED, _IN_THE_RUNNING), (-FARTHEST_LOGIT, 0.01)):
            if plain and (not found or found[0].value < plain[0].value + lead):
                found = search.modes(self, [self._with_logit(plain[0].theta, logit)], 1e-2, found)
        return found, decisive

    def simpler(self) -> list[Self]:
        kept = ([j for j in self.chosen if j not in term] for term in self.columns.terms_in(self.chosen))
        return [*map(self.over, self.general.simpler()), *(type(self)(self.general, self.is_mixture, c) for c in kept)]

    def embed(self, simpler: Self, theta: Array) -> Array:
        own = self.general.embed(simpler.general, theta[: simpler.first])
        return np.append(own, super().embed(simpler, theta)[self.first :])

    def limit(self) -> Self | None:
        limit = self.general.limit()
        return None if limit is None else self.over(limit)

    def near_limit(self, theta: Array) -> list[Array]:
        return [np.append(start, theta[self.first :]) for start in self.general.near_limit(theta[: self.first])]

    def limit_note(self, limit: Self, theta: Array) -> str:
        return self.general.limit_note(limit.general, theta[: limit.first])

    def boundaries(self, theta: Array, converged: bool) -> list[str]:
        return self.general.boundaries(theta[: self.first], converged)

    def cautions(self, theta: Array, covariance: Array, designed: Parts[Designed]) -> list[Caution]:
        return cautions(self, theta, covariance, designed)

    def nests(self, other: Family, spans: Spans) -> bool:
        if not isinstance(other, Cure):  # With nobody cured, coefficients of η would have no meaning to test.
            return self.is_mixture and not self.chosen and self.general.nests(other, spans)
        if other.is_mixture != self.is_mixture or (other.general.weibull_columns is not None and self.needs_shape):
            return False
        of_eta = spans(other.columns.named(other.chosen), self.columns.named(self.chosen), True)
        return of_eta and self.general.nests(other.general, spans)

    def bounds_at(self, other: Family) -> bool:
        return not isinstance(other, Cure)

    def acts_in(self, parameter: Parameter) -> tuple[str, ...]:
        return self.general.acts_in(parameter)

    def estimates(self, truth: Family) -> bool:
        return isinstance(truth, Cure) and self.general.estimates(truth.general)
