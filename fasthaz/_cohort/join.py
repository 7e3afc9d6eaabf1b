"""Follow each patient through a life table."""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable, rates_of
from fasthaz._parts import Array, Positions
from fasthaz_kernels import lexis


def paths(table: LifeTable, patients: Patients) -> tuple[Array, Array, Positions, Array, Array]:
    """The first five arguments of the `lexis` kernels."""
    rates, age, year = rates_of(table), patients.age, patients.year
    assert age is not None and patients.stratum is not None
    year = year - rates.first_year if year is not None and rates.cells.has_years else np.zeros(len(patients))
    return rates.values, rates.sums, patients.stratum, age - rates.first_age if rates.first_age else age, year


def _count_outside(patients: Patients, axis: str, first: Array, last: Array, findings: Findings) -> None:
    """`first` and `last` are each stratum's ends on the `axis`, age or year."""
    start = getattr(patients, axis)
    latest = start.max(initial=0) + patients.time.max(initial=0)
    if start.min(initial=np.inf) >= first.max() and latest <= last.min() + 1:
        return
    first, last = (ends[0] if (ends == ends[0]).all() else ends[patients.stratum] for ends in (first, last))
    beyond = start + patients.time - (last + 1 + 1e-9)
    # Running a little past a table is routine. Running far past it, or starting before it, may be a mistake.
    far = beyond.max(initial=0) > 5 if axis == "year" else np.min(last) < 85
    note = f"followed past the life table's last {axis}, which was used instead"
    (findings.surprises if far else findings.changes)[note] += int(np.count_nonzero(beyond > 0))
    note = f"diagnosed before the life table's first {axis}, which was used instead"
    findings.surprises[note] += int(np.count_nonzero(start < first))


def join(table: LifeTable, patients: Patients, findings: Findings) -> Patients:
    """The patients with their rates at exit and their cumulative hazards."""
    rates, through = rates_of(table), paths(table, patients)
    rate, cumhaz = lexis.integrate(*through, patients.time)
    before = None if patients.entry is None else lexis.integrate(*through, patients.entry)[lexis.CUMULATIVE]
    cumhaz = cumhaz if before is None else np.maximum(cumhaz - before, 0.0)
    patients = replace(patients, rate=rate, cumhaz=cumhaz, cumhaz_before=before)
    _count_outside(patients, "age", np.full(len(rates.oldest), rates.first_age), rates.oldest, findings)
    if rates.cells.has_years and patients.year is not None:
        _count_outside(patients, "year", rates.year_spans[:, 0], rates.year_spans[:, 1], findings)
    findings.rates = RateSums.of(patients, rates.oldest)
    return patients
