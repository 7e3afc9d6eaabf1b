"""What a measure is, and what it may ask of the patients that it describes.

Each measure is defined once, as a function of a `Population`. The population is either groups of patients, whose
survival is averaged, or single patients. Scenarios and contrasts work on the `Result`, so every measure has them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._measures.competing import Competing
from fasthaz._measures.doubts import Doubts, Wording
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.other_causes import OtherCauses
from fasthaz._measures.settings import Setting
from fasthaz._measures.uncertainty import Propagation, Uncertainty
from fasthaz._parts import Array, Mask

NO_TIMES = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class Population(ABC):
    """Patients under one scenario. Its methods return quantities of shape (rows, groups, columns).

    For single patients, each is a group of their own.
    """

    fitted: Fitted
    uncertainty: Uncertainty
    other_causes: OtherCauses
    doubts: Doubts
    scenario: str = ""
    setting: Setting = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        """The fit, as it describes the chosen cluster if it has a random effect."""
        return self.uncertainty.estimate

    @property
    @abstractmethod
    def keys(self) -> Sequence[Key]:
        """The key of each group."""

    @property
    def breaks(self) -> Array:
        """The times at which the hazard jumps, where survival has a corner that a rule of integration must respect."""
        return np.array(operations.jumps(self.estimate.excess), float)

    def with_setting(self, setting: Setting) -> Self:
        """Return the same patients with some more covariates set."""
        return replace(self, setting={**self.setting, **setting})

    def warn_where(self, is_doubtful: Mask, wording: Wording) -> None:
        """Record a warning about some of the groups. It is raised once, when every scenario has been computed."""
        self.doubts.add(list(compress(self.keys, is_doubtful)), self.scenario, wording)

    @abstractmethod
    def survival(self, times: Array, then: Callable[[Array], Array] = np.asarray) -> Array:
        """Compute net survival at `times`, which may have a row for each group.

        `then` is applied to the curve of each age band, before any standardisation weights the bands.
        """

    def conditional_survival(self, times: Array) -> Array:
        """Compute net survival from the first of `times` to each of the others."""
        return self.survival(times, lambda curve: self.uncertainty.ratio(curve[..., 1:], curve[..., :1]))

    @abstractmethod
    def hazard(self, times: Array) -> Array:
        """Compute the excess hazard of those who are still alive, at times after 0."""

    @abstractmethod
    def log_hazard_ratio(self, times: Array, first: Setting, second: Setting) -> Array:
        """Compute the mean logarithm of the excess hazard under one setting over that under another."""

    @abstractmethod
    def competing(self, purpose: str, horizon: float, measure: Callable[[Competing], Array]) -> Array:
        """Compute a measure in which other causes of death compete, up to the time `horizon`."""

    def of_patients(self, purpose: str, measure: Callable[[Patients, pd.DataFrame], Array]) -> Array:
        """Compute any mean over patients. `measure` takes them and their covariates, and returns (rows, columns)."""
        raise DataError(f"{purpose} is computed for groups of patients, and not for single rows.")

    def sizes(self, purpose: str) -> Array:
        """Count the patients in each group."""
        return np.ones(len(self.keys))

    def groups_outside(self, variables: Sequence[str]) -> list[str]:
        """List the model's variables that form the groups, but that `variables` do not account for."""
        return []


class Result(NamedTuple):
    """A measure under one scenario."""

    quantity: Array
    scale: str  # On which its Wald limits are formed.
    labels: Mapping[str, np.ndarray]  # The columns of the frame that tell the quantity's columns apart.
    propagation: Propagation | None = None  # Only for a quantity of several models, whose θ is not the population's.
    is_contrast: bool = False
    fits: Sequence[Estimate] = ()  # Those models, whose θs in turn make up that of `propagation`.
    # From a difference's estimates and standard errors, the groups in which it is doubtful, and the warning for them.
    judge_difference: Callable[[Array, Array], tuple[Mask, Wording]] | None = None
    has_corners: bool = False  # Its gradient in θ can jump, so the delta method is no yardstick for the draws.


class Measure(NamedTuple):
    """A measure with its own arguments given, ready to be computed for any population."""

    compute: Callable[[Population], Result]
    times: Array = NO_TIMES
    with_other_causes: bool = False
    from_diagnosis: bool = True  # It describes patients from time 0, for which late entrants cannot stand.
    sets: tuple[str, ...] = ()  # The variables that it sets itself, so that new patients need not have them.
    title: str = ""  # For the axis of a plot.
    is_pointwise: bool = False  # It needs the curves only at `times`, so their corners do not matter.
