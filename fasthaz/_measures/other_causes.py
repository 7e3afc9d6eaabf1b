"""Whose mortality from other causes a measure uses: that of the patients' own life table, or of a reference table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.options import Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import name_key
from fasthaz._life_tables.matching import SEX_NAMES
from fasthaz._life_tables.table import LifeTable, TableSource, as_life_table, rates_of, strata_of
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.new_patients import Declaration
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask
from fasthaz_kernels import lexis

_OLD_ENOUGH = 99  # Few people outlive a table that goes this far, and their mortality no longer rises much.
_GROWTH = 0.08  # Of the log death rate, in each year of old age.
_YEARS_PAST_END = (1, 2, 4, 6, 9, 13, 20, 30, 50)
_MOST_OVERSTATED = 0.005  # In expected survival.


@dataclass(frozen=True)
class OtherCauses:
    """A life table, and how to find the patients in it."""

    table: LifeTable | None
    declaration: Declaration
    is_relative: bool  # False for a model of overall survival, which has no separate other causes.
    is_joined: bool = False  # The patients come from a cohort that was made with this table.
    is_reference: bool = False  # A model's correction is for the patients' own table, and does not apply to this.

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        cohort: Cohort | None,
        life_table: TableSource | None,
        age: str | None,
        diagnosis: str | None,
        match: Mapping[str, str] | None,
        recode: Mapping[str, Recoding] | None,
    ) -> Self:
        """Settle the patients' own life table. `cohort` is theirs, or None if they are a plain frame.

        It is the table that was given, or else their cohort's, or else that of the cohort that was fitted.
        """
        declaration = fitted.declaration
        table = None if fitted.cohort is None else records_of(fitted.cohort).options.life_table
        is_joined = False
        if cohort is not None:
            options = records_of(cohort).options
            if options.life_table is not None:
                declaration = Declaration.of(options)
                table = options.life_table
                is_joined = life_table is None and match is None and recode is None
            if diagnosis is not None and "diagnosis" in options.columns:
                raise DataError("diagnosis= is for new patients in a plain frame. This cohort has its own dates.")
        if life_table is not None:
            table = as_life_table(life_table, True)
        declaration = declaration.overridden(age=age, diagnosis=diagnosis, match=match, recode=recode)
        if table is not None:
            _require_strata(table, [*(match or ()), *(recode or ())])
        return cls(table, declaration, fitted.estimate.relative, is_joined)

    def with_reference(self, table: LifeTable | None) -> Self:
        """Swap in a scenario's reference table, if it has one."""
        return self if table is None else replace(self, table=table, is_joined=False, is_reference=True)

    def joined(self, patients: Patients, purpose: str) -> Patients:
        """Return the patients with their places in the table."""
        if not self.is_relative:
            raise DataError(f"{purpose} needs a model of excess mortality. Fit one to a Cohort made with life_table=.")
        if self.table is None:
            raise DataError(f"{purpose} needs each patient's expected survival. Give a life table with life_table=.")
        return patients if self.is_joined else self.declaration.joined(patients, self.table)

    @property
    def _last_ages(self) -> Array:
        assert self.table is not None
        return np.asarray(rates_of(self.table).oldest, float)

    @property
    def stops_early(self) -> bool:
        """Whether the table ends at an age that many people outlive. Its last rate then serves for all later ages."""
        return bool(self._last_ages.min() < _OLD_ENOUGH)

    def overstatements(self, horizon: float, patients: Patients) -> Array:
        """Estimate how far the table's early end raises each patient's expected survival, at worst, by `horizon`.

        The comparison is with rates that go on rising with age, as those of any real population do.
        """
        assert self.table is not None and patients.age is not None
        last_age = self._last_ages[patients.stratum]
        reached = np.maximum(last_age + 1 - patients.age, 0.0)  # The time at which each patient leaves the table.
        rate, cumulative = lexis.integrate(*join.paths(self.table, patients), reached + 1e-9)
        true_rate = rate * np.exp(_GROWTH * (patients.age + reached - last_age - 0.5))
        worst = np.zeros(len(patients))
        for years in _YEARS_PAST_END:
            past = np.clip(horizon - reached, 0.0, years)
            true_survival = np.exp(-true_rate * np.expm1(_GROWTH * past) / _GROWTH)
            worst = np.maximum(worst, np.exp(-rate * past) - true_survival)
        return np.where(last_age < _OLD_ENOUGH, np.exp(-cumulative) * worst, 0.0)

    def mean_overstatement(self, horizon: float, patients: Patients) -> Array:
        """Average `overstatements` over a group, as an array with one row and one column."""
        return np.full((1, 1), np.average(self.overstatements(horizon, patients), weights=patients.frequency))

    @staticmethod
    def is_too_short(overstatements: Array) -> Mask:
        """Mark the overstatements of expected survival that are large enough to matter."""
        return overstatements > _MOST_OVERSTATED

    def short_table_warning(self, where: str) -> Note:
        """Write the warning that a measure runs far past the table's last age."""
        return Note(
            "short_life_table",
            "The life table stops at age {age:g}, and that rate serves for all older ages. This measure runs far past "
            "it{where}, so it overstates how long people live. Use a table that goes to 99 or more.",
            age=float(self._last_ages.min()),
            where=where,
        )


def _require_strata(table: LifeTable, names: list[str]) -> None:
    strata = strata_of(table)
    for name in names:
        is_sex = "sex" in strata and name_key(name) in SEX_NAMES
        if not is_sex and name_key(name) not in map(name_key, strata):
            raise DataError(
                f"match= or recode= names {name!r}, not a stratum of the life table. {suggestion(name, strata)}"
            )
