"""The starting points of a general hazard model: from a Weibull fit, and from the optima of simpler structures."""

from dataclasses import replace
from functools import cache

import numpy as np

from fasthaz._hazards.abilities import Pilot, StartingPoints
from fasthaz._hazards.general.coordinates import MEDIAN, STEEPNESS, GeneralCoordinates
from fasthaz._hazards.parameters import Point
from fasthaz._parts import Array

# The gain in log-likelihood over a Weibull past which the time part has, in simulations, one maximum that matters.
_DECISIVE_GAIN = 12.0
_FAR_LEVEL = 4.0  # What a column adds to the log hazard by its distance from 0, past which it counts as far.
_NEARLY_FLAT = 0.15  # The distance of a Weibull's κ from 1, within which AH leaves the coefficients' signs open.
_LOG_2 = np.log(2)


@cache
def _scattered_effects(count: int) -> Array:
    """Return time effects of every sign and of several sizes. The seed is fixed, so that a fit is repeatable."""
    sized = np.random.default_rng(0).standard_normal((6, count)) * np.array([1, 1, 2, 2, 4, 4])[:, None]
    return np.array([sign * row for row in sized for sign in (1, -1)])


class GeneralStarts:
    """Under a Weibull baseline only (κ − 1)·β1 + β2 counts, so one Weibull fit gives many equally good starts."""

    def __init__(self, hazard: GeneralCoordinates, pilot: Pilot) -> None:
        self.hazard = hazard
        self.pilot = pilot
        columns = hazard.columns
        # A Weibull fit does not depend on the columns' origins, so it is found where they are simplest.
        centred = replace(columns, centre=np.zeros_like(columns.centre))
        weibull = hazard.changed("weibull", "PH", [], hazard.used, False, centred)
        start = weibull.start(pilot.crude_rate)
        fitted = pilot.fit(weibull, [start], 1e-10 if columns.far.any() else 1e-3)
        theta = start if fitted is None else fitted.theta

        self.weibull_loglik = -np.inf if fitted is None else fitted.value
        self.log_median = theta[MEDIAN]
        self.kappa = np.exp(theta[STEEPNESS]) / _LOG_2
        self.log_hazard_ratios = np.zeros(len(columns.names))
        self.log_hazard_ratios[hazard.used] = theta[weibull.at_level]
        is_far = columns.far | (np.abs(self.log_hazard_ratios * columns.centre) > _FAR_LEVEL * columns.scale)
        self.far_columns = [j for j in hazard.used if is_far[j]]

    def like_weibull(
        self,
        model: GeneralCoordinates,
        time_effects: Array,
        shape: float = 0.0,
        intercept: float = 0.0,
        kappa: float | None = None,
    ) -> Array:
        """Return a θ of `model` that has these time effects, and is otherwise as near the Weibull fit as it can be."""
        kappa = kappa or self.kappa
        a = np.zeros(len(time_effects))
        a[model.time] = time_effects[model.time]
        if model.tied:
            a[model.tied] = self.log_hazard_ratios[model.tied] / kappa
        theta = np.zeros(model.size)
        theta[model.at_time] = a[model.time]
        theta[model.at_level] = (self.log_hazard_ratios - (kappa - 1) * a)[model.level]
        theta[model.at_intercept] = intercept
        theta[MEDIAN] = self.log_median + model.constant @ theta / kappa
        if model.baseline.has_kappa:
            theta[STEEPNESS] = np.log(kappa * _LOG_2)
        if model.shape is not None:
            theta[model.shape] = shape
        return theta

    def from_structure(self, structure: str) -> Array:
        """Return the rough optimum of a simpler structure, as a θ of the whole model."""
        hazard = self.hazard
        if structure == "PH":
            simpler = hazard.changed(None, structure, hazard.tied, hazard.level, False)
        else:
            simpler = hazard.changed(None, structure, hazard.time, [], False)
        if structure == "AH":
            starts = self.accelerated(simpler)
        else:
            starts = [self.like_weibull(simpler, self.log_hazard_ratios / self.kappa)]
        fitted = self.pilot.fit(simpler, starts, 0.2)
        return hazard.embed(simpler, starts[0] if fitted is None else fitted.theta)

    def accelerated(self, model: GeneralCoordinates) -> list[Array]:
        """Return starts for AH. Where the hazard is nearly flat it needs large coefficients, of either sign."""
        slope = self.kappa - 1
        time_effects = self.log_hazard_ratios / np.copysign(max(abs(slope), 0.04), slope)
        starts = [
            self.like_weibull(model, time_effects),
            self.like_weibull(model, -time_effects, kappa=1 / self.kappa),
            self.like_weibull(model, self.log_hazard_ratios),
            self.like_weibull(model, -self.log_hazard_ratios),
        ]
        if 0 < abs(slope) < 0.04:
            starts.append(self.like_weibull(model, self.log_hazard_ratios / slope))
        return starts

    def scattered(self) -> list[Array]:
        """Return starts with scattered time effects, which do not depend on the order of the formula's terms."""
        by_name = sorted(self.hazard.time, key=self.hazard.columns.names.__getitem__)
        effects = np.zeros((len(_scattered_effects(len(by_name))), len(self.log_hazard_ratios)))
        effects[:, by_name] = _scattered_effects(len(by_name))
        # A start is linear in the time effects, so all follow from the one with none.
        hazard = self.hazard
        starts = np.tile(self.like_weibull(hazard, np.zeros(effects.shape[1])), (len(effects), 1))
        effects[:, hazard.tied] = 0.0
        moves = np.zeros(starts.shape)
        moves[:, hazard.at_time] = effects[:, hazard.time]
        moves[:, hazard.at_level] = -(self.kappa - 1) * effects[:, hazard.level]
        moves[:, MEDIAN] = moves @ hazard.constant / self.kappa
        return list(starts + moves)

    def _near_the_weibull(self) -> StartingPoints:
        hazard = self.hazard
        if hazard.time == hazard.tied:  # PH, AFT or a mix of the two.
            shapes = [0.0] if hazard.shape is None else [0.0, 3.0]
            time_effects = self.log_hazard_ratios / self.kappa
            return StartingPoints([self.like_weibull(hazard, time_effects, shape) for shape in shapes])
        if hazard.level:
            first = [self.from_structure("PH"), self.from_structure("AFT")]
            return StartingPoints(first, self._further_for_both_parts, self.weibull_loglik + _DECISIVE_GAIN)
        if abs(self.kappa - 1) < _NEARLY_FLAT:
            return StartingPoints(self.accelerated(hazard), self._further_for_flat_hazard, clear_above=np.inf)
        return StartingPoints(self.accelerated(hazard), lambda best: self.scattered() if best is None else [])

    def _further_for_both_parts(self, best: Point | None) -> list[Array]:
        starts = [self.from_structure("AH"), self.accelerated(self.hazard)[-1]]
        is_decisive = best is not None and best.value > self.weibull_loglik + _DECISIVE_GAIN
        return starts if is_decisive else starts + self.scattered()

    def _further_for_flat_hazard(self, best: Point | None) -> list[Array]:
        """A flat hazard leaves AH's signs open, unless it is imitating PH: with its signs, and huge coefficients."""
        if best is None:
            return self.scattered()
        imitates_ph = best.value < self.weibull_loglik + 3 or np.abs(best.theta[self.hazard.at_time]).max() > 8
        return [] if imitates_ph else self.scattered()

    def _for_the_constant(self) -> list[Array]:
        """Return starts for a model whose c has a large constant, which sets what stretch of the baseline is seen."""
        hazard = self.hazard
        if hazard.intercept:
            time_effects = self.log_hazard_ratios / self.kappa
            starts = [self.like_weibull(hazard, time_effects, intercept=value) for value in (-2.0, 3.0)]
            if hazard.time != hazard.tied:  # Where the hazard falls steeply, the other sign can do the same work.
                starts.append(self.like_weibull(hazard, -time_effects, intercept=-4.0))
            return starts
        # A far column's effect leaves the data in a tail where no shape shows, so the shape is found without it.
        near = hazard.without(self.far_columns)
        return [hazard.embed(near, optimum.theta) for optimum in self.pilot.optima(near)[:2]]

    def starting_points(self) -> StartingPoints:
        hazard, usual = self.hazard, self._near_the_weibull()
        is_absorbed = hazard.baseline.scale_is_level and not hazard.time
        if is_absorbed or not (hazard.intercept or self.far_columns) or not hazard.constant.any():
            return usual
        return StartingPoints(usual.first, lambda best: self._for_the_constant() + usual.further(best), np.inf)
