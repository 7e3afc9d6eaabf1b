"""Where to start climbing a general hazard model: from a Weibull fit, and from the optima of simpler structures."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fasthaz._hazards.family import Search
from fasthaz._hazards.general.coordinates import MEDIAN, STEEPNESS, GeneralCoordinates
from fasthaz._hazards.parameters import Point
from fasthaz._parts import Array

_DECISIVE = 12.0  # The gain over a Weibull past which the time part has, in simulations, one mode that matters.
_FAR_LEVEL = 4.0  # What a column adds to the level by its distance from 0, past which it counts as far.
_LOG_2 = np.log(2)


class Explorer:
    def __init__(self, hazard: GeneralCoordinates, search: Search) -> None:
        self.hazard, self.means, self.modes, columns = hazard, search, search.modes, hazard.columns
        # A Weibull fit does not depend on the columns' origins, so it is found where they are simplest.
        centred = replace(columns, centre=np.zeros_like(columns.centre))
        weibull = hazard.changed("weibull", "PH", [], hazard.used, False, centred)
        start = weibull.start(search.crude_rate)
        found = self.modes(weibull, [start], 1e-10 if columns.far.any() else 1e-3, ())
        theta, self.weibull_value = (found[0].theta, found[0].value) if found else (start, -np.inf)
        self.log_median, self.kappa = theta[MEDIAN], np.exp(theta[STEEPNESS]) / _LOG_2
        self.effect = np.zeros(len(columns.names))
        self.effect[hazard.used] = theta[weibull.at_level]
        far = columns.far | (np.abs(self.effect * columns.centre) > _FAR_LEVEL * columns.scale)
        self.far = [j for j in hazard.used if far[j]]

    def like_weibull(
        self,
        form: GeneralCoordinates,
        time: Array,
        shape: float = 0.0,
        constant: float = 0.0,
        kappa: float | None = None,
    ) -> Array:
        """Under a Weibull baseline these all fit equally well, as only (κ − 1)·β1 + β2 and one constant count."""
        theta, own, kappa = np.zeros(form.size), np.zeros_like(time), kappa or self.kappa
        own[form.time] = time[form.time]
        own[form.tied] = self.effect[form.tied] / kappa
        theta[form.at_time] = own[form.time]
        theta[form.at_level] = (self.effect - (kappa - 1) * own)[form.level]
        theta[form.at_intercept] = constant
        theta[MEDIAN] = self.log_median + form.constant @ theta / kappa
        if form.baseline.has_kappa:
            theta[STEEPNESS] = np.log(kappa * _LOG_2)
        if form.shape is not None:
            theta[form.shape] = shape
        return theta

    def climbed(self, starts: Iterable[Array], known: Sequence[Point] = ()) -> list[Point]:
        return self.modes(self.hazard, starts, 1e-2, known)

    def from_structure(self, structure: str) -> list[Array]:
        """The optimum of a simpler structure, roughly."""
        hazard = self.hazard
        time, level = (hazard.tied, hazard.level) if structure == "PH" else (hazard.time, [])
        form = hazard.changed(None, structure, time, level, False)
        starts = self.accelerated(form) if structure == "AH" else [self.like_weibull(form, self.effect / self.kappa)]
        return [hazard.embed(form, mode.theta) for mode in self.modes(form, starts, 0.2, ())[:1]] or [
            hazard.embed(form, starts[0])
        ]

    def accelerated(self, form: GeneralCoordinates) -> list[Array]:
        # Where the hazard is nearly flat AH needs large coefficients, and either sign may be the better.
        time = self.effect / np.copysign(max(abs(self.kappa - 1), 0.04), self.kappa - 1)
        mirrored = self.like_weibull(form, -time, kappa=1 / self.kappa)
        plain = [self.like_weibull(form, sign * self.effect) for sign in (1, -1)]
        exact = [self.like_weibull(form, self.effect / (self.kappa - 1))] if 0 < abs(self.kappa - 1) < 0.04 else []
        return [self.like_weibull(form, time), mirrored, *plain, *exact]

    def scattered(self) -> list[Array]:
        """Time effects of every sign and of several sizes. The seed is fixed, so a fit is repeatable."""
        noise = np.zeros((6, len(self.effect)))
        by_name = sorted(self.hazard.time, key=self.hazard.columns.names.__getitem__)
        noise[:, by_name] = np.random.default_rng(0).standard_normal((6, len(by_name)))
        sized = noise * np.array([1, 1, 2, 2, 4, 4])[:, None]
        return [self.like_weibull(self.hazard, sign * row) for row in sized for sign in (1, -1)]

    def search(self) -> tuple[list[Point], bool]:
        """The modes, and whether the data are decisive."""
        hazard, (found, decisive) = self.hazard, self._near_the_weibull()
        if not hazard.constant.any() or (hazard.baseline.scale_is_level and not hazard.time):
            return found, decisive
        if hazard.intercept:  # The constant sets which stretch of the baseline the data see.
            time = self.effect / self.kappa
            return self.climbed([self.like_weibull(hazard, time, constant=c) for c in (-2.0, 3.0)], found), False
        if self.far:
            # Such a column's effect adds a huge constant, which leaves the data in a tail where no shape shows.
            near = hazard.without(self.far)
            optima = Explorer(near, self.means).search()[0]
            return self.climbed([hazard.embed(near, mode.theta) for mode in optima[:2]], found), False
        return found, decisive

    def _near_the_weibull(self) -> tuple[list[Point], bool]:
        hazard = self.hazard

        def is_decisive(found: list[Point]) -> bool:
            return bool(found) and found[0].value > self.weibull_value + _DECISIVE

        if hazard.time == hazard.tied:
            shapes = [0.0] if hazard.shape is None else [0.0, 3.0]
            found = self.climbed(self.like_weibull(hazard, self.effect / self.kappa, shape) for shape in shapes)
            return found, len(found) == 1
        if hazard.level:
            found = self.climbed([*self.from_structure("PH"), *self.from_structure("AFT")])
            if len(found) == 1 and is_decisive(found):
                return found, True
            found = self.climbed([*self.from_structure("AH"), self.accelerated(hazard)[-1]], found)
            return (found, True) if is_decisive(found) else (self.climbed(self.scattered(), found), False)
        found = self.climbed(self.accelerated(hazard))
        # A flat hazard leaves the signs open, unless AH is imitating PH, with its signs and with huge coefficients.
        flat = abs(self.kappa - 1) < 0.15
        if not found or (
            flat and found[0].value > self.weibull_value + 3 and np.abs(found[0].theta[hazard.at_time]).max() < 8
        ):
            found = self.climbed(self.scattered(), found)
        return found, not flat
