"""A cure fraction around a hazard that runs on the kernels, which then serve the cure model too."""

from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Designed, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards import operations
from fasthaz._hazards.cure.hazard import Cure
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.parameters import side_by_side
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.slots import Slot, SlottedExcess, linear_map, stacked
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels import cure_survival
from fasthaz_kernels.coordinates import CoefficientMap
from fasthaz_kernels.predictors import ETA, C, S, Y
from fasthaz_kernels.ranks import cure as cure_ranks
from fasthaz_kernels.ranks.sweep import Progress


def with_cure(uncured: Hazard, kind: str, chosen: list[int]) -> Cure:
    """Wrap a cure fraction around any hazard. `chosen` numbers the columns of its logit."""
    return (KernelCure if isinstance(uncured, PredictorFamily) else Cure)(uncured, kind, chosen)


class KernelCure(Cure, SlottedExcess):
    uncured: PredictorFamily

    def __init__(self, uncured: Hazard, kind: str, chosen: list[int]) -> None:
        super().__init__(uncured, kind, chosen)
        self.standard = self.uncured.standard
        self.cure = kind

    def likelihood(self, designed: Parts[Designed], hazard: TotalHazard) -> PackedLikelihood:
        return PackedLikelihood(designed, hazard)

    @cached_property
    def slots(self) -> list[Slot]:
        return self.uncured.slots + [Slot(ETA, row) for row in self.rows_of_x]

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        return stacked(self.uncured.coefficient_map, linear_map(np.eye(len(self.rows_of_x))))

    def basis(self, log_time: Array) -> list[Array]:
        return self.uncured.basis(log_time)

    def metric(self, moments: Array) -> Array:
        count = len(self.rows_of_x)
        own = 0.1 * moments[-count:, -count:]
        own[0, 1:] = own[1:, 0] = 0.0  # A bounded coordinate must not be mixed with others.
        return side_by_side(self.uncured.metric(moments[:-count, :-count]), own)

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        """At an infinite time, survival is the cure fraction."""
        uncured, is_finite = self.uncured, np.isfinite(log_times)
        basis = np.ones((len(log_times), len(self.slots)))
        basis[:, : len(uncured.slots)] = uncured.basis_by_slot(np.where(is_finite, log_times, 0.0)) * is_finite[:, None]
        predictor, column, _ = np.array(self.slots).T
        # These 0/1 matrices add up each predictor's slots by column.
        adders = [np.eye(blocks.shape[1])[column] * (predictor == which)[:, None] for which in (Y, C, ETA, S)]
        coefficients = np.hstack([uncured.coefficients(thetas[:, : self.first]), thetas[:, self.first :]])
        at_times = (coefficients[:, None, :] * basis).reshape(-1, len(self.slots))
        y, c, eta, s = (at_times @ adder for adder in adders)
        c[~np.tile(is_finite, len(thetas)), 0] = np.inf
        s = np.ascontiguousarray(s[:, 0])
        sums = cure_survival.survival_sums(self.standard, self.is_mixture, blocks, y, c, eta, s, gradient)

        alive = sums[:, cure_survival.SURVIVAL].reshape(len(thetas), -1)
        everyone = sums[:, cure_survival.EVERYONE].reshape(len(thetas), -1)
        if gradient:
            by_slot = np.outer(sums[:, cure_survival.SHAPE], adders[3][:, 0])
            for k, adder in enumerate(adders[:3]):
                by_slot += sums[:, cure_survival.FIRST_TRIPLE + k :: 3] @ adder.T
            alive = np.vstack([alive, ((by_slot * basis) @ self.linearise(thetas[0])[1]).T])
        return np.array([alive, np.broadcast_to(everyone, alive.shape)])

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        uncured = self.uncured
        table = uncured.table(theta[: self.first])
        if table.shape[2] > 2 or table[Y, 1:, 1].any():  # The kernel needs y to have one slope in log t.
            return operations.plain_ranks(self, theta, values, timeline, progress)
        of_eta = np.zeros(1 + len(values))
        of_eta[self.rows_of_x] = theta[self.first :]
        y, c, eta = (uncured.linear(one, values, timeline) for one in (table[Y, :, 0], table[C, :, 0], of_eta))
        if not table[[Y, C], 1:].any():  # Only η varies, and the hazard falls as that rises.
            return timeline.rank_scores(-eta, progress)
        sweep, examples = timeline.sweep_over([y, c, eta])
        distinct = np.array([y[examples], c[examples], eta[examples]])
        y_of_time = table[Y, 0, 1] * np.log(timeline.times)
        s = table[S, 0, 0]
        return cure_ranks.net_ranks(sweep, self.standard, s, self.is_mixture, distinct, y_of_time, progress)
