"""Scenarios: whose covariates, which patients, and whose other-cause mortality a measure is computed for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fasthaz._cohort.conditions import Condition
from fasthaz._errors import DataError
from fasthaz._files.columns import name_key
from fasthaz._life_tables.table import TableSource, as_life_table
from fasthaz._measures.contrasts import Contrast, Contrasts, checked_contrasts
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.settings import Setting, checked_setting

MOST_SCENARIOS = 1000


class Scenario:
    """Describe one hypothetical state of the patients, for the `scenarios=` of a model's measures.

    A plain mapping in `scenarios=` is short for `Scenario(set=mapping)`, and an empty one is the patients as they are.

    Parameters
    ----------
    set : mapping, optional
        The value that every patient is given of some covariates. It changes the excess hazard only. Each patient keeps
        their own other-cause mortality, even if the life table or a correction depends on one of these covariates.
    where : str or mask, optional
        The patients to average over, chosen by the values that they really have, as in "dep == 5".
    life_table : LifeTable, frame or path, optional
        A reference life table, whose rates replace the patients' own other-cause mortality. It is used as it stands,
        without any correction that the model has. Net survival does not depend on it.

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
    >>> scenarios = {"treated": fh.Scenario(where="w == 1"), "if not": fh.Scenario(set={"w": 0}, where="w == 1")}
    >>> table = model.net_survival([5], scenarios=scenarios, contrasts={"effect": "treated - `if not`"})
    >>> table["scenario"].tolist()
    ['treated', 'if not', 'effect']
    """

    __module__ = "fasthaz"

    def __init__(
        self,
        set: Mapping[str, Any] | None = None,
        *,
        where: Condition | None = None,
        life_table: TableSource | None = None,
    ) -> None:
        if set is not None and not isinstance(set, Mapping):
            raise DataError(f"set={set!r} is not valid. Give a mapping from covariates to values, as in {{'dep': 1}}.")
        self.set = dict(set or {})
        self.where = where
        self.life_table = None if life_table is None else as_life_table(life_table, True)

    def __repr__(self) -> str:
        arguments = []
        if self.set:
            arguments.append(f"set={self.set!r}")
        if self.where is not None:
            arguments.append(f"where={self.where!r}" if isinstance(self.where, str) else "where=<a mask>")
        if self.life_table is not None:
            arguments.append("life_table=<a life table>")
        return f"Scenario({', '.join(arguments)})"


Scenarios = Mapping[str, Scenario | Mapping[str, Any] | None] | None


def _as_scenario(name: str, given: object) -> Scenario:
    if isinstance(given, Scenario):
        return given
    if given is None or (isinstance(given, list) and not given):  # R's empty list arrives as a list.
        return Scenario()
    if not isinstance(given, Mapping):
        raise DataError(
            f"The scenario {name!r} is a {type(given).__name__}. Give each scenario a name, and then either the values "
            "that it sets or a Scenario, as in scenarios={'rich': {'dep': 1}, 'poor': {'dep': 5}}."
        )
    return Scenario(set=given)


@dataclass(frozen=True)
class Comparison:
    """The checked scenarios and contrasts of one call. Without `scenarios=`, it holds one scenario with no name."""

    scenarios: dict[str, Scenario]
    settings: dict[str, Setting]
    contrasts: list[Contrast]

    @classmethod
    def of(cls, fitted: Fitted, scenarios: Scenarios, contrasts: Contrasts) -> Self:
        """Check the user's options against the model."""
        if scenarios is None:
            if contrasts is not None:
                raise DataError("contrasts= is arithmetic on the names of scenarios, so it needs scenarios=.")
            return cls({"": Scenario()}, {"": {}}, [])
        if not isinstance(scenarios, Mapping) or not 0 < len(scenarios) <= MOST_SCENARIOS:
            raise DataError(
                f"scenarios= takes a mapping of 1 to {MOST_SCENARIOS:,} names to scenarios, as in "
                "{'rich': {'dep': 1}, 'poor': {'dep': 5}}."
            )
        named = {str(name): _as_scenario(str(name), given) for name, given in scenarios.items()}
        if len(named) < len(scenarios) or "" in named:
            raise DataError("Each of the scenarios needs a name of its own.")
        settings = {name: checked_setting(fitted, one.set, f"The scenario {name!r}") for name, one in named.items()}
        return cls(named, settings, checked_contrasts(contrasts, list(named)))

    @property
    def is_named(self) -> bool:
        """Whether the user gave scenarios, so that the result has a column for them."""
        return "" not in self.scenarios

    def always_set(self, by_measure: tuple[str, ...]) -> set[str]:
        """Return the keys of the variables that every scenario or the measure sets, which new patients can lack."""
        in_each = [set(map(name_key, setting)) for setting in self.settings.values()]
        return set.intersection(*in_each) | set(map(name_key, by_measure))
