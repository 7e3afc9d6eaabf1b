"""Subsamples for the check of fit. They depend on no random seed, so a check always gives the same result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.columns import find_column
from fasthaz._parts import Array, Parts, Positions

SAMPLED_DEATHS = 6000
_SAMPLED_SURVIVORS = 3000
_GOLDEN_RATIO = 0.6180339887498949


def systematic_sample(size: int, fraction: float) -> Positions:
    """Divide `size` positions into equal stretches, and return one position from each.

    The offsets within the stretches step by the golden ratio, so they follow no period in the order of a file.
    """
    stretches = np.arange(round(size * min(fraction, 1.0)))
    if len(stretches) in (0, size):
        return stretches
    offsets = stretches * _GOLDEN_RATIO
    return np.asarray((stretches + offsets - np.floor(offsets)) * (size / len(stretches)), np.int64)


def rows_and_deaths(parts: Parts[Patients]) -> Array:
    """Count the rows, and the rows that end in death."""
    return np.asarray(parts.total(lambda patients: np.array([len(patients), np.count_nonzero(patients.event)])))


def _sample_of_piece(patients: Patients, names: Sequence[str], of_deaths: float, of_survivors: float) -> Patients:
    deaths = np.flatnonzero(patients.event > 0)
    survivors = np.flatnonzero(patients.event == 0)
    deaths = deaths[systematic_sample(len(deaths), of_deaths)]
    survivors = survivors[systematic_sample(len(survivors), of_survivors)]
    columns = {name: patients.frame[find_column(patients.frame, name, "The check")] for name in names}
    narrow = replace(patients, frame=pd.DataFrame(columns, patients.frame.index, copy=False))
    sample = narrow.take(np.concatenate([deaths, survivors]))
    return replace(sample, weights=sample.frequency / np.where(sample.event > 0, of_deaths, of_survivors))


def pilot_sample(parts: Parts[Patients], names: Sequence[str]) -> Patients:
    """Return a few thousand rows with the columns `names`, weighted to stand for all the patients.

    Deaths and survivors are sampled apart, so the sample holds many deaths however rare they are.
    """
    rows, deaths = rows_and_deaths(parts)
    of_deaths = min(1.0, SAMPLED_DEATHS / max(deaths, 1))
    of_survivors = min(1.0, _SAMPLED_SURVIVORS / max(rows - deaths, 1))
    pieces = parts.gather(_sample_of_piece, names, of_deaths, of_survivors)
    return Patients.joined([piece for piece in pieces if len(piece)])
