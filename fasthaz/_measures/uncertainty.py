"""Carry the uncertainty of the parameters θ through a calculation, by the delta method or by simulation.

A *quantity* is an array whose first axis holds the estimate and then its uncertainty:

- By the delta method, the rows after the estimate are its gradient in θ.
- By simulation, they are its value a small step along each axis of θ's covariance, and then at each draw of θ.

Either way, quantities can be added, subtracted and multiplied by known numbers as plain arrays. A measure's quantity
has the shape (rows, groups, columns), where the columns are usually times.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fasthaz._errors import choose, require_within_limit, warn, whole_number
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._hazards.parameters import Logarithm
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._notes import Note
from fasthaz._parts import Array
from fasthaz._progress import progress_bar

INTERVALS = ("delta", "unconditional", "simulation", "simulation-log")
MOST_DRAWS = 100_000
_PROBE_STEP = 1e-4  # In standard errors.
# Long sums are taken in pieces, so that a progress bar can move. This counts blocks × times × draws.
_WORK_AT_ONCE = 1 << 15
_LEAST_BLOCKS_AT_ONCE = 64


@dataclass(frozen=True)
class Propagation:
    """The arithmetic of quantities, and their confidence intervals. It needs only the covariance of θ."""

    covariance: Array
    level: float
    draws: int = 0  # The delta method has none.

    @property
    def has_gradient(self) -> bool:
        """Whether the rows after the estimate are a gradient, and not further values."""
        return self.draws == 0

    @property
    def rows(self) -> int:
        """The length of a quantity's first axis."""
        return 1 + len(self.covariance) + self.draws

    def constant(self, value: Array | float) -> Array:
        """Turn known numbers into a quantity."""
        quantity = np.zeros((self.rows, *np.shape(value)))
        if self.has_gradient:
            quantity[0] = value
        else:
            quantity[:] = value
        return quantity

    def product(self, first: Array, second: Array) -> Array:
        """Multiply two quantities."""
        if not self.has_gradient:
            return first * second
        gradient = first[1:] * second[:1] + first[:1] * second[1:]
        return np.concatenate([first[:1] * second[:1], gradient])

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        """Divide one quantity by another."""
        with np.errstate(all="ignore"):
            if not self.has_gradient:
                return numerator / denominator
            value = numerator[:1] / denominator[:1]
            gradient = (numerator[1:] - value * denominator[1:]) / denominator[:1]
            return np.concatenate([value, gradient])

    def apply(self, function: Callable[[Array], Array], derivative: Callable[[Array], Array], quantity: Array) -> Array:
        """Apply a smooth function to a quantity."""
        with np.errstate(all="ignore"):
            if not self.has_gradient:
                return function(quantity)
            return np.concatenate([function(quantity[:1]), derivative(quantity[:1]) * quantity[1:]])

    def draws_of(self, quantity: Array) -> Array:
        """Return the rows of a simulated quantity that are its draws."""
        return quantity[1 + len(self.covariance) :]

    def delta_error(self, quantity: Array) -> Array:
        """Return the delta method's standard error, which a simulated quantity gives by its small steps."""
        with np.errstate(all="ignore"):
            if not self.has_gradient:
                steps = quantity[1 : 1 + len(self.covariance)] - quantity[0]
                return np.asarray(np.linalg.norm(steps, axis=0) / _PROBE_STEP)
            gradient = quantity[1:].reshape(len(self.covariance), -1)
            variance = np.einsum("pn,pn->n", gradient, self.covariance @ gradient)
            return np.asarray(np.sqrt(np.maximum(variance, 0.0)).reshape(quantity.shape[1:]))

    def columns(self, quantity: Array, scale: str, added_variance: Array | float = 0.0) -> dict[str, Array]:
        """Return the estimate, standard error and confidence limits. Wald limits are formed on `scale`."""
        value = quantity[0]
        if self.has_gradient:
            error = np.hypot(self.delta_error(quantity), np.sqrt(added_variance))
            lower, upper = wald_limits(value, error, scale, normal_quantile(self.level))
        else:
            error, lower, upper = self._summarise_draws(quantity)
        return {"estimate": value, "std_error": error, "lower": lower, "upper": upper}

    def _summarise_draws(self, quantity: Array) -> Array:
        """Return the standard deviation and the percentile limits of the draws, leaving out those that failed."""
        draws = self.draws_of(quantity)
        tails = [0.5 - self.level / 2, 0.5 + self.level / 2]
        failed = (np.isnan(draws) & ~np.isnan(quantity[0])).any(axis=2)  # By draw and group.
        with np.errstate(invalid="ignore"):  # A draw of a quantile may be infinite, and the upper limit then missing.
            summary = np.array([draws.std(axis=0, ddof=1), *np.quantile(draws, tails, axis=0)])
            for group in np.flatnonzero(failed.any(axis=0)):
                kept = draws[~failed[:, group], group]
                if len(kept) > 1:
                    summary[:, group] = [kept.std(axis=0, ddof=1), *np.quantile(kept, tails, axis=0)]
        if failed.any():
            warn(
                Note(
                    "failed_draws",
                    "{failed:,} of {draws:,} draws gave no result, and were left out. Use interval='delta', or a "
                    "simpler model.",
                    failed=int(failed.sum(axis=0).max()),
                    draws=self.draws,
                )
            )
        return summary

    def warn_of_stray_draws(self, quantity: Array, columns: dict[str, Array]) -> None:
        """Warn if the simulated limits in `columns` are far wider than the delta method's would be."""
        if self.has_gradient:
            return
        allowance = 1.4 + 3 / np.sqrt(self.draws)  # Few draws give a noisy width.
        delta_width = 2 * normal_quantile(self.level) * self.delta_error(quantity)
        with np.errstate(invalid="ignore"):
            is_too_wide = columns["upper"] - columns["lower"] > 1e-4 + allowance * delta_width
        if is_too_wide.any():
            warn(
                Note(
                    "stray_draws",
                    "The draws stray from the likelihood's ridge, so their interval is far wider than the data imply. "
                    "Use interval='delta', or a simpler model.",
                )
            )


def simulated_thetas(estimate: Estimate, draws: int, random: np.random.Generator, on_log_scale: bool = False) -> Array:
    """Return the θ of each row of a simulated quantity: the estimate, the small steps, and then the draws.

    With `on_log_scale`, the draws are normal in the logarithms of the positive parameters, as in the papers.
    """
    hazard = estimate.hazard
    noise = np.vstack([_PROBE_STEP * np.eye(hazard.size), random.standard_normal((draws, hazard.size))])
    variances, axes = np.linalg.eigh(estimate.covariance)
    moves = noise @ (axes * np.sqrt(np.maximum(variances, 0.0))).T
    with np.errstate(all="ignore"):
        if on_log_scale:
            natural, jacobian = hazard.natural(estimate.theta)
            thetas = hazard.working(natural + moves @ jacobian.T)
        else:
            thetas = np.clip(estimate.theta + moves, hazard.lower, hazard.upper)
            of_excess = slice(estimate.excess.size)
            follow_up = (estimate.first_entry, estimate.last_time)
            thetas[:, of_excess] = operations.drawn(
                estimate.excess, estimate.excess_theta, thetas[:, of_excess], follow_up
            )
    return np.vstack([estimate.theta, thetas])


@dataclass(frozen=True, kw_only=True)
class Uncertainty(Propagation):
    """The propagation for one fitted model, which can also evaluate that model's survival as a quantity."""

    estimate: Estimate
    thetas: Array | None = None  # The θ of each row. It is None for the delta method.

    @classmethod
    def of(cls, estimate: Estimate, interval: str, draws: int, seed: int | None, level: float) -> Self:
        """Check the user's options, and draw the parameters if the intervals are by simulation."""
        normal_quantile(level)
        interval = choose("interval", interval, INTERVALS)
        if interval in ("delta", "unconditional"):
            return cls(estimate.covariance, level, estimate=estimate)
        draws = whole_number("draws", draws, 2, MOST_DRAWS)
        thetas = simulated_thetas(estimate, draws, np.random.default_rng(seed), interval == "simulation-log")
        return cls(estimate.covariance, level, draws, estimate=estimate, thetas=thetas)

    @property
    def has_gradient(self) -> bool:
        return self.thetas is None

    @property
    def rows(self) -> int:
        return super().rows if self.thetas is None else len(self.thetas)

    @property
    def excess_thetas(self) -> Array:
        """The excess hazard's parameters, with a row for each value that a quantity holds."""
        thetas = self.estimate.theta[None] if self.thetas is None else self.thetas
        return thetas[:, : self.estimate.excess.size]

    def estimate_only(self) -> Self:
        """Return an uncertainty whose quantities have only their first row, which is quicker to compute."""
        return replace(self, draws=0, thetas=self.estimate.theta[None])

    def require_room(self, times: int, groups: int = 1) -> None:
        """Refuse work too large for memory. The kernels hold a value for each parameter at each time and draw."""
        sizes = {"times": times, "groups": groups}
        if self.draws:
            sizes["draws"] = self.draws
        sizes["parameters"] = self.estimate.hazard.size
        require_within_limit(sizes, "Ask for fewer at once.")

    def widened(self, quantity: Array) -> Array:
        """Extend a quantity of the excess hazard with the gradient in a correction's parameters, which is 0."""
        if self.has_gradient and len(quantity) < self.rows:
            return self.estimate.padded(quantity)
        return quantity

    def logarithms(self, evaluate: Callable[[Array], Logarithm]) -> tuple[Array, Array]:
        """Evaluate a log hazard or a log cumulative hazard, given as a function of the excess hazard's θ.

        Return it as a quantity of shape (rows, patients), and the sign of each value that the quantity holds.
        """
        with np.errstate(all="ignore"):
            results = [evaluate(theta) for theta in self.excess_thetas]
            signs = np.array([np.broadcast_to(result.sign, result.value.shape) for result in results])
            if self.has_gradient:
                return self.widened(np.vstack([results[0].value, results[0].gradient()])), signs
            return np.array([result.value for result in results]), signs

    def survival_sums(self, blocks: Array, times: Array) -> Array:
        """Return Σ weight·S at times after 0 as a quantity, and after it Σ weight in the same shape."""
        excess = self.estimate.excess
        thetas = self.excess_thetas
        step = max(_WORK_AT_ONCE // max(len(times) * len(thetas), 1), _LEAST_BLOCKS_AT_ONCE)
        starts = range(0, max(len(blocks), 1), step)
        sums = np.zeros((2, 1, 1))
        # Draws that fail are counted when the limits are formed.
        with np.errstate(all="ignore"), progress_bar("Summing over patients", len(starts)) as advance:
            for start in starts:
                some = blocks[start : start + step]
                sums = sums + operations.survival_sums(excess, thetas, some, np.log(times), self.has_gradient)
                advance(1)
        alive, everyone = sums
        alive = self.widened(alive)
        return np.array([alive, np.broadcast_to(everyone[: len(thetas)], alive.shape)])
