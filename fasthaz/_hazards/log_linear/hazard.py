"""All that follows from a log hazard being linear in θ: its curves, its likelihood, its ranks and its inverse."""

import numpy as np

from fasthaz._cohort.patients import Designed, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards.family import Family
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.log_linear.inverse import times_at
from fasthaz._hazards.log_linear.likelihood import LogLinearLikelihood
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.parameters import Logarithm, Parameter
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, batches
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.ranks import separable
from fasthaz_kernels.ranks.sweep import Progress
from fasthaz_kernels.smooth import curves

_BLOCKS_AT_ONCE = 1024


class LogLinearHazard(Family):
    """An excess hazard whose logarithm is a `Predictor`. Its first parameter is the intercept."""

    def __init__(self, title: str, predictor: Predictor, parameters: list[Parameter]) -> None:
        super().__init__(title, predictor.columns, parameters, {"level": predictor.used})
        self.predictor = predictor
        self.structure = "non-PH" if predictor.is_time_varying.any() else "PH"

    def start(self, crude_rate: float) -> Array:
        return np.array([np.log(crude_rate), *np.zeros(self.size - 1)])

    def likelihood(self, designed: Parts[Designed], hazard: TotalHazard) -> Likelihood:
        return LogLinearLikelihood(designed, hazard, self.predictor)

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        predictor = self.predictor
        functions = predictor.functions(np.exp(log_time))
        value = predictor.log_hazard(theta, x, functions)
        return Logarithm(value, lambda: predictor.by_parameter(predictor.features(x), functions))

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        predictor = self.predictor
        integrals = predictor.integrals(theta, x, 0.0, np.exp(log_time))

        def gradient() -> Array:
            return predictor.by_parameter(predictor.features(x), integrals / integrals[0])

        return Logarithm(np.log(integrals[0]), gradient)

    def mean_log_hazard(self, theta: Array, x: Array, weights: Array, log_times: Array) -> Array:
        """Compute Σ weight·log h at each time, with its gradient below it. The rows are summed once for all times."""
        predictor = self.predictor
        features = predictor.features(x) @ weights
        functions = predictor.functions(np.exp(log_times))
        gradient = features[predictor.cells[:, 0], None] * functions[predictor.cells[:, 1]]
        return np.vstack([theta @ gradient, gradient])

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        alive = self._sum_survival(thetas, blocks, log_times, gradient, None)
        everyone = float(blocks[:, 0].sum())
        alive[: len(thetas)] = np.minimum(alive[: len(thetas)], everyone)  # The two are summed in different orders.
        return np.array([alive, np.full(alive.shape, everyone)])

    def survival_sums_by_time(
        self, thetas: Array, blocks: Array, log_times: Array, gradient: bool, weights: Array
    ) -> Array:
        """Compute Σ weight·S as `survival_sums` does, but with a row of `weights` for each time."""
        return self._sum_survival(thetas, blocks, log_times, gradient, weights)

    def _sum_survival(
        self, thetas: Array, blocks: Array, log_times: Array, gradient: bool, weights_by_time: Array | None
    ) -> Array:
        predictor = self.predictor
        positions = predictor.axis.position(np.exp(log_times))
        tables = predictor.tables(thetas)
        cells = predictor.cells if gradient else predictor.cells[:0]
        sums = np.zeros((len(thetas), len(positions), 1 + len(cells)))
        for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
            x = np.hstack(list(blocks[first : first + _BLOCKS_AT_ONCE]))
            if weights_by_time is None:
                x, weights = self._merge_patterns(x)
            else:
                weights = weights_by_time[:, first * BLOCK : (first + _BLOCKS_AT_ONCE) * BLOCK]
            x[0] = 1.0
            data = predictor.blocks(x)
            sums += curves.survival_sums(
                data, weights, predictor.pairs, tables, predictor.axis.panels, positions, cells
            )
        return sums[0].T if gradient else sums[:, :, 0]

    def _merge_patterns(self, weighted: Array) -> tuple[Array, Array]:
        """Merge equal rows, if many are. The first row of `weighted` holds their weights, which are returned apart."""
        size = weighted.shape[1]
        patterns = distinct_rows([weighted[j + 1] for j in self.used], size, size // 4)
        if patterns is None:
            return weighted, weighted[:1].copy()
        codes, examples = patterns
        weights = np.bincount(codes, weighted[0], -(-len(examples) // BLOCK) * BLOCK)
        return weighted[:, examples], np.asarray(weights[None], float)

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        return self._ranks(theta, values, [], timeline, progress)

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        return self._ranks(theta, values[:-1], values[-1:], timeline, progress)

    def _ranks(self, theta: Array, values: Values, offsets: Values, timeline: Timeline, progress: Progress) -> Array:
        predictor = self.predictor
        sweep, examples = timeline.sweep_over([*(values[j] for j in self.used), *offsets])
        effects = np.where(predictor.cells[:, 0] > 0, theta, 0.0)  # The baseline changes no rank.
        functions = 1 + predictor.cells[predictor.is_time_varying, 1].max(initial=0)
        pieces = (predictor.loadings(effects, self.columns.x(values, rows)) for rows in batches(examples))
        loadings = np.vstack([piece[:functions].T for piece in pieces])
        loadings[:, 0] += sum(offset[examples] for offset in offsets)
        if functions == 1:
            score = np.empty(len(timeline.exits))
            score[timeline.changing] = loadings[sweep.pattern, 0]
            return timeline.rank_scores(score, progress)
        basis = np.ascontiguousarray(predictor.functions(timeline.times)[:functions].T)
        return separable.net_ranks(sweep, basis, np.ascontiguousarray(loadings), progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        targets = np.broadcast_to(np.exp(log_cumulative), x.shape[1])
        return times_at(self.predictor.axis, self.predictor.loadings(theta, x), targets, horizon)
