"""Carry uncertainty through a calculation, by the delta method or by simulation, and end with a tidy frame."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._errors import DataError, choose, require_within_limit, warn, whole_number
from fasthaz._fitting.estimate import Estimate
from fasthaz._parts import Array

INTERVALS = ("delta", "simulation", "simulation-log")
MOST_DRAWS, MOST_TIMES = 100_000, 1_000_000
Times = ArrayLike
_PROBE = 1e-4  # In standard errors.


def normal_quantile(level: float) -> float:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise DataError(f"level={level!r} is not valid. Give a fraction, such as 0.95.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def checked_times(times: Times, option: str = "times") -> Array:
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        require_within_limit({option: len(times)}, "Ask for fewer.", MOST_TIMES)
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{option}={times!r} is not valid. Give one or more finite times in years, none negative.")
    return values


def wald_limits(value: Array, error: Array, scale: str, z: float) -> tuple[Array, Array]:
    """Limits formed on the "linear", "log", "survival" (log(−log S)) or "failure" (the same of 1 − F) scale."""
    if scale == "linear":
        return value - z * error, value + z * error
    if scale == "failure":
        upper, lower = wald_limits(1 - value, error, "survival", z)
        return 1 - lower, 1 - upper
    with np.errstate(all="ignore"):
        if scale == "log":
            factor = np.exp(z * error / np.abs(value))
            lower, upper = np.sort([value / factor, value * factor], axis=0)
        else:
            power = np.exp(z * error / np.abs(value * np.log(value)))
            lower, upper = np.sort([value**power, value ** (1 / power)], axis=0)
    certain = (error == 0) | (value == 0) | ((value == 1) & (scale == "survival"))
    return np.where(certain, value, lower), np.where(certain, value, upper)


@dataclass(frozen=True)
class Uncertainty:
    """A quantity is an array of rows. Row 0 is its estimate; the others are its gradient in θ, or its draws."""

    estimate: Estimate
    level: float
    thetas: Array | None  # The estimate, a small step along each axis of its covariance, then the draws.

    @classmethod
    def of(cls, estimate: Estimate, interval: str, draws: int, seed: int | None, level: float) -> "Uncertainty":
        normal_quantile(level)
        interval, hazard = choose("interval", interval, INTERVALS), estimate.hazard
        if interval == "delta":
            return cls(estimate, level, None)
        noise = np.random.default_rng(seed).standard_normal((whole_number("draws", draws, 2, MOST_DRAWS), hazard.size))
        noise = np.vstack([_PROBE * np.eye(hazard.size), noise])
        variances, directions = np.linalg.eigh(estimate.covariance)
        moves = noise @ (directions * np.sqrt(np.maximum(variances, 0.0))).T
        if interval == "simulation-log":
            natural, jacobian = hazard.natural(estimate.theta)
            with np.errstate(all="ignore"):
                thetas = hazard.working(natural + moves @ jacobian.T)
        else:
            own, others = hazard.split(np.clip(estimate.theta + moves, hazard.lower, hazard.upper))
            with np.errstate(all="ignore"):
                own = estimate.excess.drawn(estimate.excess_theta, own, (estimate.first_entry, estimate.last_time))
            thetas = np.hstack([own, others])
        return cls(estimate, level, np.vstack([estimate.theta, thetas]))

    def require_room(self, times: int, groups: int = 1) -> None:
        """The kernels hold a value for each parameter at each time and draw."""
        sizes = {"times": times, "groups": groups} | ({} if self.thetas is None else {"draws": self.draws})
        sizes["parameters"] = self.estimate.hazard.size
        require_within_limit(sizes, "Ask for fewer at once.")

    @property
    def draws(self) -> int:
        return 0 if self.thetas is None else len(self.thetas) - 1 - self.estimate.hazard.size

    def constant(self, value: Array | float) -> Array:
        """A known number, as a quantity."""
        rows = np.ones(len(self.thetas)) if self.thetas is not None else np.eye(1 + self.estimate.hazard.size)[0]
        return np.asarray(np.multiply.outer(rows, np.atleast_1d(np.asarray(value, float))))

    def survival_sums(self, blocks: Array, times: Array) -> Array:
        """Σ weight·S at times after 0, as a quantity, and Σ weight in the same shape."""
        estimate, by_gradient = self.estimate, self.thetas is None
        thetas = estimate.hazard.split(estimate.theta[None] if self.thetas is None else self.thetas)[0]
        with np.errstate(all="ignore"):  # Draws that fail are counted at the end.
            alive, everyone = estimate.excess.survival_sums(thetas, blocks, np.log(times), by_gradient)
        alive = estimate.padded(alive) if by_gradient else alive
        return np.array([alive, np.broadcast_to(everyone[:1] if by_gradient else everyone, alive.shape)])

    def ratio(self, top: Array, bottom: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.thetas is not None:
                return top / bottom
            value = top[0] / bottom[0]
            return np.vstack([value, (top[1:] - value * bottom[1:]) / bottom[0]])

    def columns(self, quantity: Array, scale: str) -> dict[str, Array]:
        value, rest = quantity[0], quantity[1:]
        if self.thetas is None:
            error = np.sqrt(np.maximum(np.einsum("it,it->t", rest, self.estimate.covariance @ rest), 0.0))
            lower, upper = wald_limits(value, error, scale, normal_quantile(self.level))
        else:
            with np.errstate(invalid="ignore"):  # A draw of a quantile may be infinite, and the upper limit missing.
                rest = _usable_draws(value, *np.split(rest, [self.estimate.hazard.size]))
                error = rest.std(axis=0, ddof=1)
                lower, upper = np.quantile(rest, [0.5 - self.level / 2, 0.5 + self.level / 2], axis=0)
        return {"estimate": value, "std_error": error, "lower": lower, "upper": upper}


def _usable_draws(value: Array, probes: Array, draws: Array) -> Array:
    """`probes` are the values a small step along each axis, which give the delta method's error to compare with."""
    failed, remedy = np.isnan(draws[:, ~np.isnan(value)]).any(axis=1), "Use interval='delta', or a simpler model."
    if failed.any():
        warn(f"{failed.sum():,} of {len(draws):,} draws gave no result, and were left out. {remedy}")
    draws = draws[~failed] if (~failed).sum() > 1 else draws
    width = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    if (width > 1e-4 + 3.92 * np.linalg.norm(probes - value, axis=0) / _PROBE * (1.4 + 3 / np.sqrt(len(draws)))).any():
        warn(
            f"The draws stray from the likelihood's ridge, so their interval is far wider than the data imply. {remedy}"
        )
    return draws


def long_frame(
    by: Sequence[str], curves: Sequence[tuple[tuple[object, ...], Mapping[str, np.ndarray]]]
) -> pd.DataFrame:
    """Grouping columns, then each group's own columns."""
    if clash := [name for name in by if name in curves[0][1]]:
        raise DataError(f"by= names {clash[0]!r}, which is also a column of the result. Rename it in the data.")
    sizes = [len(next(iter(columns.values()))) for _, columns in curves]
    groups = {name: pd.Series([key[k] for key, _ in curves]).repeat(sizes).to_numpy() for k, name in enumerate(by)}
    return pd.DataFrame(groups | {name: np.concatenate([c[name] for _, c in curves]) for name in curves[0][1]})


def with_condition(times: Array, given: float) -> Array:
    """The time on which survival is conditioned, then `times`."""
    condition = checked_times(given, "given")
    if condition.size != 1 or times.min() < condition[0]:
        raise DataError(
            f"given={given!r} must be one time, at or before all of `times`, which count from diagnosis too."
        )
    return np.append(condition, times)
