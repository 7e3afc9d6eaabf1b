"""Follow each patient through a life table."""

from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._parts import Array, Positions


def paths(table: LifeTable, patients: Patients) -> tuple[Array, Array, Positions, Array, Array]:
    """The first five arguments of the `lexis` kernels."""
    return table._paths(patients)
