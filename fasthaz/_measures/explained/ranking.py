"""A `Ranking` holds the deaths of some patients, each ranked among those of them who were at risk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.timeline import Timeline
from fasthaz._parts import Array, Mask, Positions


class FitInfluence(NamedTuple):
    """How some rows act on RE_w through the fitted weights w. Both matrices have the shape (parameters, rows)."""

    on_theta: Array  # The change in θ for one more patient like each row.
    share_gradient: Array  # The gradient in θ of each row's w, if it ends in death.


@dataclass(frozen=True)
class Ranking:
    """Each death has the terms A = w·c·(net rank)/2 and B = w·c·(survivors)/2, where c is its censoring weight.

    The arrays are of the timeline's deaths, and the functions take positions of its rows.
    """

    timeline: Timeline
    net_ranks: Array  # The weight at risk with a lower hazard, less the weight with a higher.
    shares: Array | None  # The chance w that each death is due to the disease. None means 1.
    censoring_weights: Array
    scores: Callable[[Positions], Callable[[float], np.ndarray]]  # Those rows' scores, as a function of time.
    fit_influence: Callable[[Positions], FitInfluence] | None = None
    is_first: Mask | None = None  # Where patients have several rows, the first of each.

    @cached_property
    def survivors(self) -> Array:
        """Return the weight at risk that outlives each death, which is the highest net rank that it could have."""
        return self.timeline.for_each_death(self.timeline.at_risk - self.timeline.tied)

    @cached_property
    def weights(self) -> Array:
        """Return w·c/2 for each death."""
        return 0.5 * (self.censoring_weights if self.shares is None else self.censoring_weights * self.shares)

    @cached_property
    def a(self) -> Array:
        return self.weights * self.net_ranks

    @cached_property
    def b(self) -> Array:
        return self.weights * self.survivors
