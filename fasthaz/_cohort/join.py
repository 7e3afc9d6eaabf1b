"""Follow each patient through a life table."""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable, rates_of
from fasthaz._notes import Note
from fasthaz._parts import Array, Positions
from fasthaz_kernels import lexis


def paths(table: LifeTable, patients: Patients) -> tuple[Array, Array, Positions, Array, Array]:
    """Return the first five arguments of the `lexis` kernels: the table, and where each patient starts in it."""
    assert patients.age is not None and patients.stratum is not None
    rates = rates_of(table)
    age = patients.age - rates.first_age if rates.first_age else patients.age
    if patients.year is not None and rates.cells.has_years:
        year = patients.year - rates.first_year
    else:
        year = np.zeros(len(patients))
    return rates.values, rates.sums, patients.stratum, age, year


def _count_outside(patients: Patients, axis: str, first: Array, last: Array, findings: Findings) -> None:
    """Count the rows that leave the table. `first` and `last` are each stratum's ends on the `axis`, age or year."""
    at_diagnosis = getattr(patients, axis)
    latest = at_diagnosis.max(initial=0) + patients.time.max(initial=0)
    if at_diagnosis.min(initial=np.inf) >= first.max() and latest <= last.min() + 1:
        return

    def of_each_patient(ends: Array) -> Array:
        return ends[:1] if (ends == ends[0]).all() else ends[patients.stratum]

    last = of_each_patient(last)
    years_past_table = at_diagnosis + patients.time - (last + 1 + 1e-9)
    # Running a little past a table is routine. Running far past it, or starting before it, may be a mistake.
    is_far = years_past_table.max(initial=0) > 5 if axis == "year" else np.min(last, initial=np.inf) < 85
    counts = findings.surprises if is_far else findings.changes
    what = Note(
        "past_life_table", "followed past the life table's last {axis}, whose rates were used for them", axis=axis
    )
    counts[what] += int(np.count_nonzero(years_past_table > 0))
    what = Note(
        "before_life_table", "diagnosed before the life table's first {axis}, whose rates were used for them", axis=axis
    )
    findings.surprises[what] += int(np.count_nonzero(at_diagnosis < of_each_patient(first)))


def join(table: LifeTable, patients: Patients, findings: Findings) -> Patients:
    """Give the patients their population rates at exit, and their cumulative hazards."""
    rates = rates_of(table)
    starts = paths(table, patients)
    rate, cumhaz = lexis.integrate(*starts, patients.time)
    cumhaz_before = None
    if patients.entry is not None:
        cumhaz_before = lexis.integrate(*starts, patients.entry)[lexis.CUMULATIVE]
        cumhaz = np.maximum(cumhaz - cumhaz_before, 0.0)
    patients = replace(patients, rate=rate, cumhaz=cumhaz, cumhaz_before=cumhaz_before)
    _count_outside(patients, "age", np.full(len(rates.oldest), rates.first_age), rates.oldest, findings)
    if rates.cells.has_years and patients.year is not None:
        _count_outside(patients, "year", rates.year_spans[:, 0], rates.year_spans[:, 1], findings)
    findings.rates = RateSums.of(patients, rates.oldest)
    return patients
