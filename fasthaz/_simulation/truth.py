"""The model from which cohorts are drawn, and the mismatch of its life table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients, complete_cases
from fasthaz._errors import DataError, choose, listing, positive_number
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import GivenValues, parameter_values, working_point
from fasthaz._hazards.specification import Specification
from fasthaz._parts import Array, Parts
from fasthaz._simulation.scenarios import MISMATCHES

GivenMismatch = float | str | tuple[str, float, float]


def from_parameters(params: GivenValues, specification: Specification, frame: pd.DataFrame) -> Estimate:
    """Make a model with given parameters and no uncertainty. Factor levels and knots come from `frame`."""
    patients, _ = complete_cases(Patients(frame, np.ones(len(frame)), np.zeros(len(frame))), specification.variables)
    design, _ = specification.learn(Parts(patients))
    centre = np.zeros(len(design.columns()))
    scale = np.ones(len(design.columns()))
    hazard = specification.hazard(design, centre, scale)
    values = parameter_values(hazard, params, "params")
    absent = [parameter[:2] for parameter in hazard.parameters if parameter[:2] not in values]
    if absent:
        raise DataError(f"The parameters lack {listing(absent)}. Give every one, by part and term.")
    return Estimate(specification, design, centre, scale, working_point(hazard, values), np.zeros((hazard.size,) * 2))


@dataclass(frozen=True)
class Mismatch:
    """This is the distribution of the factor by which a patient's other-cause hazard exceeds the life table's."""

    family: str
    mean: float
    scale: float  # The variance over the mean.

    @classmethod
    def of(cls, given: GivenMismatch) -> "Mismatch":
        """Read the argument `mismatch` of `simulate`."""
        if isinstance(given, str):
            given = MISMATCHES[choose("mismatch", given, list(MISMATCHES))]
        if not isinstance(given, list | tuple):
            return cls("gamma", positive_number("mismatch", given), 0.0)
        if len(given) != 3:
            raise DataError("mismatch= takes a number, a name, ('gamma', mean, scale) or ('lognormal', mean, sd).")
        family = choose("mismatch", given[0], ["gamma", "lognormal"])
        mean = positive_number("mismatch", given[1])
        if family == "gamma":
            return cls(family, mean, positive_number("mismatch", given[2]))
        sd = positive_number("mismatch", given[2])
        return cls(family, mean, sd**2 / mean)

    def draw(self, means: Array, random: np.random.Generator) -> Array:
        """Draw one factor for each patient, with that patient's mean."""
        if self.scale < 1e-12:
            return means
        if self.family == "gamma":
            return np.asarray(random.gamma(means / self.scale, self.scale))
        log_variance = np.log1p(self.scale / means)
        return np.asarray(random.lognormal(np.log(means) - log_variance / 2, np.sqrt(log_variance)))
