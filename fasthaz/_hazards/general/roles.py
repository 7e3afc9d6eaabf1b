"""The general hazard models that give each variable of a formula a role, as subspaces of the widest one's θ."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fasthaz._errors import DataError, choose, listing, suggestion
from fasthaz._files.columns import as_list, name_key
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.parameters import Parameter
from fasthaz._hazards.specification import Specification
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

ROLES = ("none", "time", "level", "tied", "both")
Roles = tuple[str, ...]  # One for each variable.
Keep = str | Sequence[str] | Mapping[str, str | Sequence[str] | None] | None
_STRUCTURES = {"level": "PH", "tied": "AFT", "time": "AH", "both": "GH"}


def _holds(margin: str, interaction: str) -> bool:
    """Whether a margin's role can take up whatever a change of reference level moves out of the interaction's."""
    return interaction == "none" or margin in (interaction, "both")


def _columns_in(term: Term) -> frozenset[str]:
    return frozenset(map(name_key, variables_of((term,))))


@dataclass(frozen=True)
class Candidates:
    """A variable is all the terms of the same columns, such as `age + I(age^2)`. An interaction counts as one too."""

    widest: Specification
    terms: list[tuple[Term, ...]]
    roles: Roles  # Those that the baseline can tell apart.
    allowed: list[Roles]
    margins: list[tuple[int, int]]  # Each pair of a margin and its interaction.

    @classmethod
    def of(cls, specification: Specification, keep: Keep) -> Self:
        groups: dict[frozenset[str], tuple[Term, ...]] = {}
        for term in parse(specification.formula):
            groups[_columns_in(term)] = (*groups.get(_columns_in(term), ()), term)
        if not groups:
            raise DataError('There is nothing to choose among. Give the candidates as a formula, such as "age + sex".')
        roles = ("none", "level") if BASELINES[specification.baseline].scale_is_level else ROLES
        margins = [(i, k) for i, low in enumerate(groups) for k, high in enumerate(groups) if low < high]
        widest = replace(specification, structure=_STRUCTURES[roles[-1]])
        free = cls(widest, list(groups.values()), roles, [roles] * len(groups), margins)
        result = replace(free, allowed=free._kept(keep))
        if not result.seeds():
            raise DataError("keep= gives an interaction a role that its margins may not have. Allow them that role.")
        return result

    @property
    def names(self) -> list[str]:
        return [":".join(variables_of(own)) or written(own) for own in self.terms]

    def _kept(self, keep: Keep) -> list[Roles]:
        allowed, keys = list(self.allowed), [_columns_in(own[0]) for own in self.terms]
        given = keep if isinstance(keep, Mapping) else dict.fromkeys(as_list([] if keep is None else keep))
        for text, roles in given.items():
            is_name = isinstance(text, str) and frozenset([name_key(text)]) in keys
            for key in [frozenset([name_key(text)])] if is_name else map(_columns_in, parse(text, "keep")):
                if key not in keys:
                    raise DataError(f"keep= names {text!r}, which is not a candidate. {suggestion(text, self.names)}")
                named = self.roles[1:] if roles is None else as_list(roles) or [roles]
                chosen = {choose("keep", role, ROLES) for role in named}
                left_out = chosen - set(self.roles)
                if left_out:
                    raise DataError(
                        f"keep= allows {listing(sorted(left_out))}, which this baseline cannot tell from 'level'."
                    )
                allowed[keys.index(key)] = tuple(role for role in ROLES if role in chosen)
        return allowed

    def is_valid(self, roles: Roles) -> bool:
        permitted = all(role in own for role, own in zip(roles, self.allowed, strict=True))
        return permitted and all(_holds(roles[low], roles[high]) for low, high in self.margins)

    def _near(self, wanted: Roles) -> Roles:
        """Make the least change that `keep` and the margins need, from the highest interaction down."""
        roles = list(wanted)
        for k in sorted(range(len(roles)), key=lambda k: -len(_columns_in(self.terms[k][0]))):
            above = [roles[high] for low, high in self.margins if low == k]
            fit = [role for role in self.allowed[k] if all(_holds(role, other) for other in above)]
            roles[k] = roles[k] if roles[k] in fit or not fit else fit[0]
        return tuple(roles)

    def seeds(self) -> list[Roles]:
        """Return PH, AFT, AH and GH, as nearly as is allowed."""
        pure = [(role,) * len(self.terms) for role in _STRUCTURES if role in self.roles]
        valid = list(filter(self.is_valid, map(self._near, pure)))
        return list(dict.fromkeys(valid or filter(self.is_valid, [self._near(("none",) * len(self.terms))])))

    def changes(self, roles: Roles, k: int) -> Iterator[Roles]:
        """Yield the models in which variable `k` has each role, with the margins and interactions that follow."""
        above = [high for low, high in self.margins if low == k]
        for role in self.allowed[k]:
            wanted = [role if j == k or (j in above and not _holds(role, own)) else own for j, own in enumerate(roles)]
            changed = self._near(tuple(wanted)) if self.margins else tuple(wanted)
            if not self.margins or (changed[k] == role and self.is_valid(changed)):
                yield changed

    def specification(self, roles: Roles) -> Specification:
        role_of = {term: role for own, role in zip(self.terms, roles, strict=True) for term in own}

        def formula(*wanted: str) -> str:
            return written(tuple(term for term in parse(self.widest.formula) if role_of[term] in wanted))

        structure = _structure(roles)
        if structure != "HH":
            return replace(self.widest, structure=structure, formula=formula(*_STRUCTURES))
        time, tied = (None if text == "1" else text for text in (formula("time", "both"), formula("tied")))
        return replace(
            self.widest, structure="HH", formula=formula("level", "both"), time_formula=time, tied_formula=tied
        )


def _structure(roles: Roles) -> str:
    used = set(roles) - {"none"} or {"level"}
    return _STRUCTURES[used.pop()] if len(used) == 1 else "HH"


class Subspaces:
    """The candidates, once their columns are known."""

    def __init__(self, candidates: Candidates, design: Design, widest: TotalHazard) -> None:
        self.candidates = candidates
        self.widest = widest
        named = design.columns_of("level")
        for k, own in enumerate(candidates.terms):
            # The coding of an interaction depends on the terms before it, and must not change as they come and go.
            sure = {*own, *(term for low, high in candidates.margins if high == k for term in candidates.terms[low])}
            alone = replace(design, terms={"level": tuple(term for term in named if term in sure)}).columns_of("level")
            unlike = [written((term,)) for term in own if alone[term] != named[term]]
            if unlike:
                raise DataError(f"The interaction {listing(unlike)} needs its margins. Write it with * in place of :.")
        names = [[name for term in own for name, _ in named[term]] for own in candidates.terms]
        self._columns = [[widest.columns.names.index(name) for name in own] for own in names]
        self._axes = dict(zip(widest.parameters, np.eye(widest.size), strict=True))
        self._directions = [self._by_role(own) for own in names]
        chosen = {Parameter(part, name) for own in names for name in own for part in ("time", "level")}
        self._always = [axis for parameter, axis in self._axes.items() if parameter not in chosen]

    def _by_role(self, names: list[str]) -> dict[str, list[Array]]:
        level = [self._axes[Parameter("level", name)] for name in names]
        if "time" not in self.candidates.roles:
            return {"none": [], "level": level}
        time = [self._axes[Parameter("time", name)] for name in names]
        return {"none": [], "time": time, "level": level, "tied": list(np.add(time, level)), "both": time + level}

    def size(self, roles: Roles) -> int:
        return len(self._always) + sum(len(by[role]) for by, role in zip(self._directions, roles, strict=True))

    def basis(self, roles: Roles) -> Array:
        """Return a row of zeros and ones for each of the model's parameters: what it moves in the widest one's θ."""
        return np.array(
            self._always + [row for by, role in zip(self._directions, roles, strict=True) for row in by[role]]
        )

    def hazard(self, roles: Roles) -> TotalHazard:
        """Return these roles as a model of its own, on the widest model's columns."""

        def columns(*wanted: str) -> list[int]:
            return [j for own, role in zip(self._columns, roles, strict=True) if role in wanted for j in own]

        widest = self.candidates.widest
        excess = GeneralHazard(
            BASELINES[widest.baseline],
            _structure(roles),
            self.widest.columns,
            time=columns("time", "both", "tied"),
            level=columns("level", "both"),
            intercept=widest.intercept,
            tied=columns("tied"),
        )
        return TotalHazard(excess, self.widest.correction)

    def narrowed(self, hazard: TotalHazard, theta: Array) -> Array:
        """Return the θ of `hazard`, from the same model's θ in the widest one."""
        own = (p._replace(part="time") if p.part == "tied" else p for p in hazard.parameters)
        return np.array([self._axes[parameter] @ theta for parameter in own])
