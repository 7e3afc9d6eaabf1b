"""The steps that all of a model's measures share: who is averaged over, in which groups, and with which intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypedDict

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.age_standard import BAND, AgeStandard, Standard
from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.conditions import Condition
from fasthaz._cohort.groups import By, Key
from fasthaz._cohort.patients import Patients
from fasthaz._errors import MOST_VALUES, DataError, listing, require_within_limit, suggestion
from fasthaz._files.columns import find_column, name_key
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.clusters import Cluster, seen_from, warn_of_groups
from fasthaz._measures.competing import Competing
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.fitted import Data, Fitted
from fasthaz._measures.intervals import Times, Uncertainty, checked_times, long_frame
from fasthaz._measures.late_entry import count_late, diagnosed_in_period, survival_since_entry, warn_of_survivors
from fasthaz._measures.pooling import on_scale
from fasthaz._measures.population import Population, Setting
from fasthaz._measures.prediction import warn_of_far_times
from fasthaz._measures.subgroups import warn_if_age_is_unused
from fasthaz._parts import Array, Parts

Quantities = dict[Key, Array]
NO_TIMES = np.empty(0)  # For a measure that is not a curve.


class MeasureOptions(TypedDict, total=False):
    by: By
    data: Data
    where: Condition | None
    standard: Standard
    age: str | None
    interval: str
    draws: int
    seed: int | None
    level: float
    cluster: Cluster


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True)
class Averaging:
    uncertainty: Uncertainty
    times: Array
    parts: Parts[Patients]
    cohort: Cohort | None
    by: list[str]
    standard: AgeStandard | None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        asked: Times,
        with_correction: bool,
        *,
        by: By = None,
        data: Data = None,
        where: Condition | None = None,
        standard: Standard = None,
        age: str | None = None,
        interval: str = "delta",
        draws: int = 1000,
        seed: int | None = 0,
        level: float = 0.95,
        cluster: Cluster = None,
    ) -> "Averaging":
        estimate, names = fitted.estimate, groups.group_names(by)
        times = NO_TIMES if asked is NO_TIMES else checked_times(asked)
        warn_of_far_times(estimate, times)
        uncertainty = Uncertainty.of(seen_from(estimate, cluster), interval, draws, seed, level)
        parts = fitted.members(data, where, names, with_correction, first_only=True)
        warn_of_groups(estimate, cluster, names, where)
        if age is not None and standard is None:
            raise DataError("age= names the column for age standardisation, so it needs standard=.")
        weights = None if standard is None else AgeStandard.of(standard)
        cohort = fitted.cohort if data is None else data if isinstance(data, Cohort) else None
        parts = diagnosed_in_period(parts, cohort, names)
        if weights is not None:
            parts = weights.banded(parts, age, estimate.age_column)
            if estimate.age_column not in estimate.hazard_variables:
                warn_if_age_is_unused(parts, estimate.hazard_variables)
        average = cls(uncertainty, times, parts, cohort, names, weights)
        average.require_room(len(times))
        fitted.warn_of_misfit()
        return average

    def require_room(self, times: int) -> None:
        self.uncertainty.require_room(times)
        # Groups take a pass over the rows to count, so they are counted only if there could be too many.
        each = times * max(self.uncertainty.draws, 1) * self.uncertainty.estimate.hazard.size
        if self._cells and each * min(self.parts.total(len), groups.MOST_GROUPS) > MOST_VALUES:
            found = self.parts.gather(lambda patients, by: list(groups.split(patients.frame, by)), self._cells)
            self.uncertainty.require_room(times, len(set().union(*found)))

    def from_diagnosis(self) -> "Averaging":
        """Itself, for a measure that starts at time 0."""
        warn_of_survivors(self.uncertainty.estimate, self.parts)
        return self

    @property
    def _cells(self) -> list[str]:
        return self.by if self.standard is None else [*self.by, BAND]

    def _standardised(self, quantities: Quantities) -> Quantities:
        if self.standard is None:
            return quantities
        return {
            key: np.tensordot(self.standard.weights, np.array(bands), 1)
            for key, bands in self.standard.by_group(quantities).items()
        }

    def of_survival(
        self, times: Array, then: Callable[[Array], Array] = np.asarray, setting: Setting | None = None
    ) -> Quantities:
        """A function of each group's net survival at `times`, taken within age bands before they are weighted."""
        self.require_room(len(times))
        curves = Population.of(self.uncertainty, self.parts, self._cells, setting).survival(times)
        return self._standardised({key: then(curve) for key, curve in curves.items()})

    def of_conditional_survival(self, times: Array) -> Quantities:
        """From the first of `times` to each of the others."""
        if self.uncertainty.estimate.unseen_until or count_late(self.parts):
            return self.of_patients(
                "given= under delayed entry", lambda patients: survival_since_entry(self.uncertainty, patients, times)
            )
        return self.of_survival(times, lambda curve: self.uncertainty.ratio(curve[:, 1:], curve[:, :1]))

    def of_patients(self, purpose: str, measure: Callable[[Patients], Array]) -> Quantities:
        patients = self.parts.whole(purpose)
        cells = groups.split(patients.frame, self._cells)
        return self._standardised({key: measure(patients.take(rows)) for key, rows in cells.items()})

    def life_table(self, purpose: str) -> LifeTable:
        if self.cohort is None or not self.uncertainty.estimate.relative:
            raise DataError(
                f"{purpose} needs a model of excess mortality, and as data= a Cohort made with life_table=."
            )
        return life_table_of(self.cohort, purpose)

    def of_competing_risks(
        self, purpose: str, measure: Callable[[Competing], Array], setting: Setting | None = None
    ) -> Quantities:
        table = self.life_table(purpose)
        return self.of_patients(
            purpose, lambda patients: measure(Competing(self.uncertainty, table, patients, self.times, setting))
        )

    def settings(self, variable: str | Sequence[str], choices: tuple[object, ...]) -> list[Setting]:
        """Each choice is a value of `variable`; or, of a list of variables, a list of values."""
        names, known = _listed(variable), self.uncertainty.estimate.hazard_variables
        for name in names:
            if name_key(name) not in map(name_key, known):
                raise DataError(f"{name!r} is not a variable of the model. {suggestion(name, known)}")
        if not names or len(set(map(name_key, names))) < len(names):
            raise DataError(f"variable={variable!r} is not valid. Name one variable, or list several, each once.")
        for values in map(_listed, choices):
            if len(values) != len(names) or any(not pd.api.types.is_scalar(v) or pd.isna([v])[0] for v in values):
                what = "one value and one reference" if len(choices) > 1 else "one value"
                raise DataError(f"Give {what} for {'each of ' * (len(names) > 1)}{listing(names)}, with none missing.")
        columns = self.parts.gather(lambda patients: [find_column(patients.frame, n, "The contrast") for n in names])[0]
        return [dict(zip(columns, _listed(values), strict=True)) for values in choices]

    def naming(self, keys: list[Key]) -> str:
        """Some of the groups, for a warning."""
        labels = listing([", ".join(map(str, key)) for key in keys])
        return f" where {', '.join(self.by)} is {labels}" if self.by else ""

    def frame(self, quantities: Quantities, scale: str, **leading: np.ndarray) -> pd.DataFrame:
        leading = leading or ({"time": self.times} if self.times.size else {})
        curves = [(key, leading | self.uncertainty.columns(one, scale)) for key, one in quantities.items()]
        return on_scale(long_frame(self.by, curves), scale, self.uncertainty.level)


def quadrature(times: Array) -> tuple[Array, Array]:
    """Nodes, and for each time the weights that integrate from 0 to it: Gauss-Legendre panels in log time."""
    logs = np.log(times[times > 0]) if times.any() else np.zeros(1)
    edges = np.unique(
        [*logs, *np.arange(logs.max(), logs.min() - 3, -0.5), *logs.min() - np.array([3, 4, 6, 9, 14, 22, 32])]
    )
    require_within_limit({"times": len(times), "nodes of their integrals": 8 * len(edges)}, "Ask for fewer times.")
    points, masses = np.polynomial.legendre.leggauss(8)
    nodes = np.exp(np.concatenate([(a + b) / 2 + (b - a) / 2 * points for a, b in pairwise(edges)]))
    return nodes, (nodes * np.outer(np.diff(edges) / 2, masses).ravel())[:, None] * (nodes[:, None] < times)
