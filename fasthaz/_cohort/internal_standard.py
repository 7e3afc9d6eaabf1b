"""Make an age standard from a cohort's own age distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fasthaz._cohort.age_standard import BAND, AgeStandard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import first_rows
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._parts import Array, Parts

# The age groups of the International Cancer Survival Standard, with the first widened so that nobody is left out.
_USUAL_STARTS = (0, 45, 55, 65, 75)


def is_internal(standard: object) -> bool:
    """Tell whether the argument `standard=` asks for the patients' own age distribution."""
    return isinstance(standard, str) and standard.strip().casefold() == "internal"


def _patients_by_band(patients: Patients, bands: int) -> Array:
    """Count everyone in each band, and in a second row those who are followed from diagnosis."""
    patients = first_rows(patients)
    band = patients.frame[BAND].to_numpy()
    weights = (patients.frequency, patients.frequency * (patients.start == 0))
    return np.array([np.bincount(band, own, bands) for own in weights], float)


def internal_standard(
    pooled: Sequence[Parts[Patients]],
    age: str | None,
    usual: str | None = None,
    starts: Sequence[float] = _USUAL_STARTS,
) -> AgeStandard:
    """Weight each age group by its share of all the patients. `age` and `usual` are as in `AgeStandard.banded`."""
    equal = AgeStandard(tuple(starts), (1 / len(starts),) * len(starts))
    with collecting_warnings():  # The analysis that uses the standard warns of patients who are too young for it.
        counts = [equal.banded(parts, age, usual).total(_patients_by_band, len(starts)) for parts in pooled]
    everyone, from_diagnosis = np.sum(counts, axis=0)
    # Late entrants are survivors, and so younger than the newly diagnosed.
    sizes = from_diagnosis if from_diagnosis.any() else everyone
    kept = np.flatnonzero(sizes)
    # An empty group joins the one below it, or at the youngest ages the one above.
    kept_starts = (starts[0], *(starts[band] for band in kept[1:]))
    return AgeStandard(tuple(map(float, kept_starts)), tuple((sizes[kept] / sizes.sum()).tolist()))


def standard_for(
    given: str | Mapping[float, float] | Sequence[float],
    parts: Parts[Patients],
    age: str | None,
    usual: str | None = None,
) -> AgeStandard:
    """Read the argument `standard=` of an analysis of these patients."""
    return internal_standard([parts], age, usual) if is_internal(given) else AgeStandard.of(given)


def age_distribution(
    cohort: Cohort, starts: Sequence[float] = _USUAL_STARTS, *, age: str | None = None
) -> dict[float, float]:
    """Return a cohort's age distribution, in the form that `standard=` takes.

    `standard="internal"` is short for this with the default age groups. Call this function to choose other groups, or
    to standardise one cohort to the ages of another. If some patients are followed from diagnosis, those who enter
    late are not counted.

    Parameters
    ----------
    cohort : Cohort
        The patients.
    starts : sequence of float
        The age at which each group starts. A group with nobody in it is merged with its neighbour.
    age : str, optional
        The column of ages at diagnosis, if it is not the cohort's own.

    Returns
    -------
    dict
        For the age at which each group starts, its share of the patients.

    Examples
    --------
    >>> patients = pd.DataFrame({"age": [50, 62, 71, 80], "time": [4, 3, 2, 1], "dead": [0, 1, 0, 1]})
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age")
    >>> fh.age_distribution(cohort, [0, 60, 75])
    {0.0: 0.25, 60.0: 0.5, 75.0: 0.25}
    """
    try:
        ages = np.asarray(starts, float)
    except (TypeError, ValueError):
        ages = np.empty(0)
    if ages.ndim != 1 or not ages.size or not np.isfinite(ages).all() or (np.diff(ages) <= 0).any():
        raise DataError(f"starts={starts!r} is not valid. Give increasing ages, such as [0, 60, 75].")
    standard = internal_standard([records_of(cohort).parts], age, starts=ages.tolist())
    return dict(zip(standard.starts, standard.weights, strict=True))
