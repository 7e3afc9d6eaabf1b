"""Integrate cause-specific hazards into each cause's cumulative incidence and years of life lost.

With S_k = exp(−H_k), a patient's cumulative incidence of cause k is F_k(t) = −∫ Π_{j≠k} S_j dS_k, and the years lost to
it are ∫ F_k du = t·F_k(t) − ∫ u dF_k. On each panel of log time the S_j are taken as polynomials through Gauss-Lobatto
nodes. That needs only the cumulative hazards, so it serves every family. A panel is halved where survival falls too
abruptly for a polynomial to follow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.polynomial import legendre

from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import SumsSurvivalByTime, has
from fasthaz._hazards.parameters import Logarithm
from fasthaz._parts import Array
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.lanes import BLOCK

Measure = Literal["incidence", "years_lost", "survival"]

_EARLY_EDGES = np.array([-21.0, -14.0, -9.0, -6.0, -4.0, -2.5, -1.2])  # In log time from the first time.
_LARGEST_EXPONENT = 700.0  # Past this H, survival and its gradient are both 0.
_WIDEST_PANEL = 0.6  # In log time.
_WIDTHS_BY_NODES = (0.0, 0.0, 0.0, 0.03, 0.15, 0.35)  # A panel gets one node for each of these that it is wider than.
_LARGEST_LAST_COEFFICIENT = 3e-4  # Of survival's Legendre series on a panel. The rule's error is about its square.
_MOST_HALVINGS = 20


@cache
def _lobatto(count: int) -> tuple[Array, Array]:
    """Return the nodes on [0, 1], and the matrix M for which ∫ f dg = f'·M·g, from f and g at those nodes."""
    highest = np.eye(count)[-1]
    nodes = np.concatenate([[-1.0], legendre.legroots(legendre.legder(highest)).real, [1.0]])
    weights = 2 / (count * (count - 1) * legendre.legval(nodes, highest) ** 2)
    slopes = legendre.legval(nodes, legendre.legder(np.eye(count))).T
    differentiation = slopes @ np.linalg.inv(legendre.legvander(nodes, count - 1))
    return (1 + nodes) / 2, weights[:, None] * differentiation


@cache
def _last_coefficients(count: int) -> Array:
    """Return the matrix that turns values at the nodes into their last Legendre coefficients, in units of tolerance.

    It takes two where it can, since either may be 0 by symmetry. Their tolerances fall geometrically with the degree.
    """
    degrees = np.arange(max(count - 2, 1), count)
    coefficients = np.linalg.inv(legendre.legvander(2 * _lobatto(count)[0] - 1, count - 1))
    return np.asarray(coefficients[degrees] / _LARGEST_LAST_COEFFICIENT ** (degrees[:, None] / (count - 1)))


class _Panel(NamedTuple):
    times: Array  # Its nodes, from its start to its end.
    matrix: Array


def _panel(start: float, end: float, count: int = len(_WIDTHS_BY_NODES)) -> _Panel:
    """Place `count` nodes in log time. A panel that starts at 0 has only its two ends."""
    if start == 0:
        return _Panel(np.array([0.0, end]), _lobatto(2)[1])
    nodes, matrix = _lobatto(count)
    return _Panel(np.array([start, *start * (end / start) ** nodes[1:-1], end]), matrix)


def _halves(panel: _Panel) -> list[_Panel]:
    """Cut a panel at its middle in log time. One that starts at 0 has no middle, and gives up its last 7 units."""
    start, end = panel.times[[0, -1]]
    middle = start * np.sqrt(end / start) if start > 0 else end * np.exp(-7.0)
    return [_panel(start, middle), _panel(middle, end)]


def _is_too_abrupt(cumulative: Array) -> bool:
    """Tell whether a polynomial fails to follow any patient's survival. H has the shape (causes, nodes, patients)."""
    survival = np.exp(-cumulative.sum(axis=0))
    return bool((np.abs(_last_coefficients(len(survival)) @ survival) > 1).any())


def _panels(times: Array, jumps: Array) -> list[_Panel]:
    """Cut time into panels that end at each of the rising `times`, and at each jump of a hazard."""
    ends = np.unique([*times, *jumps[(jumps > 0) & (jumps < times[-1])]])
    edges = [*ends[0] * np.exp(_EARLY_EDGES), ends[0] * np.exp(-_WIDEST_PANEL), ends[0]]
    for start, end in pairwise(ends):
        count = int(np.ceil(np.log(end / start) / _WIDEST_PANEL))
        edges += [*np.geomspace(start, end, count + 1)[1:-1], end]
    panels = [_panel(0.0, edges[0])]
    for start, end in pairwise(edges):
        nodes = int(np.searchsorted(_WIDTHS_BY_NODES, max(np.log(end / start), 1e-300)))
        panels.append(_panel(start, end, nodes))
    return panels


# Results by patient, and a function for their derivatives in H, of shape (causes, results, nodes, patients).
_Results = tuple[Array, Callable[[], Array]]


def _all_cause_survival(cumulative: Array) -> _Results:
    """Compute survival at a panel's end from H, which has the shape (causes, nodes, patients)."""
    survival = np.exp(-cumulative[:, -1].sum(axis=0))

    def derivatives() -> Array:
        result = np.zeros((len(cumulative), 1, *cumulative.shape[1:]))
        result[:, 0, -1] = -survival
        return result

    return survival[None], derivatives


def _deaths_by_cause(cumulative: Array, matrix: Array, factors: Array) -> _Results:
    """Compute ∫ factor·dF_k over a panel, for each row of `factors` and then each cause. The first factor is 1."""
    causes = len(cumulative)
    total = cumulative.sum(axis=0)
    free_of_others = np.exp(cumulative - total)
    # Each node's part of the integral, by cause. 1 − S_k keeps its digits at early times, where S_k would not.
    shares = free_of_others * (matrix @ -np.expm1(-cumulative))
    integrals = np.array([factor @ shares for factor in factors])
    # With three or more causes the rule leaves a tiny gap to 1 − S, which is shared out among them.
    deaths = integrals[0]
    gap = -np.exp(-total[0]) * np.expm1(total[0] - total[-1]) - deaths.sum(axis=0)
    deaths += np.nan_to_num(gap * np.abs(deaths) / np.abs(deaths).sum(axis=0))

    def derivatives() -> Array:
        result = np.empty((causes, len(factors) * causes, *cumulative.shape[1:]))
        for k, factor in enumerate(factors):
            # Another cause's hazard acts through Π S_j, and a cause's own through dS_k.
            result[:, k * causes : (k + 1) * causes] = -factor[:, None] * shares
            through_own = np.exp(-cumulative) * ((matrix.T * factor) @ free_of_others)
            result[np.arange(causes), k * causes + np.arange(causes)] = through_own
        return result

    return integrals.reshape(-1, cumulative.shape[2]), derivatives


@dataclass(frozen=True)
class CompetingHazards:
    """These are the hazards of every cause for some patients. The joint θ is each cause's θ in turn."""

    estimates: Sequence[Estimate]
    columns: Sequence[Array]  # The patients' x, for each cause.
    weights: Array | None  # The results are sums with these weights. With None, each patient is a group.
    measure: Measure

    def _log_cumulative(self, cause: int, theta: Array, times: Array) -> Logarithm:
        """Evaluate a cause's cumulative hazard for every patient, at each of `times` in turn."""
        x = self.columns[cause]
        log_times = np.repeat(np.log(times), x.shape[1])
        return self.estimates[cause].excess.cumulative(theta, np.tile(x, len(times)), log_times)

    def _total(self, values: Array) -> Array:
        """Turn values by patient, in the last axis, into values by group, in the first."""
        return np.moveaxis(values, -1, 0) if self.weights is None else (values @ self.weights)[None]

    def _contracted(self, gradient: Array, sensitivity: Array) -> Array:
        """Sum the products of the two over the nodes, and by group. The shape is (parameters, groups, results)."""
        if self.weights is None:
            return np.asarray(np.einsum("pan,ran->pnr", gradient, sensitivity))
        weighted = (sensitivity * self.weights).reshape(len(sensitivity), -1)
        return np.asarray(weighted @ gradient.reshape(len(gradient), -1).T).T[:, None]

    def _from_rows(self, logs: Logarithm, sensitivity: Array) -> Array:
        """Apply the chain rule through each patient's gradient of log H."""
        gradient = logs.gradient().reshape(-1, *sensitivity.shape[1:])
        block = self._contracted(gradient, sensitivity)
        if np.isfinite(block).all():
            return block
        # The gradient does not matter where nobody, or everybody, has died.
        return self._contracted(np.where(sensitivity.any(axis=0), gradient, 0.0), sensitivity)

    def _from_kernel(self, cause: int, theta: Array, times: Array, by_survival: Array) -> Array:
        """Apply the chain rule through the gradient of Σ weight·S, where the weights are the derivatives in S."""
        assert self.weights is not None
        family = cast(SumsSurvivalByTime, self.estimates[cause].excess)
        blocks = self._blocks[cause]
        weights = np.zeros((len(times), len(blocks) * BLOCK))
        results = []
        for own in by_survival:
            np.multiply(own, self.weights, out=weights[:, : own.shape[1]])
            results.append(family.survival_sums_by_time(theta[None], blocks, np.log(times), True, weights)[1:])
        return np.asarray(np.sum(results, axis=2).T[:, None])

    @cached_property
    def _blocks(self) -> list[Array]:
        return [pack([(row, 0.0, 1.0) for row in x], x.shape[1]) for x in self.columns]

    def _over_panel(self, panel: _Panel, thetas: Sequence[Array], with_gradient: bool, halvings: int = 0) -> Array:
        """Return a quantity of shape (rows, groups, results).

        The result is survival at the panel's end, if that is the measure. Otherwise the results are each cause's ∫ dF_k
        over the panel, and then for years lost each cause's ∫ u dF_k.
        """
        causes = len(self.estimates)
        later = panel.times > 0
        logs = [self._log_cumulative(k, theta, panel.times[later]) for k, theta in enumerate(thetas)]
        cumulative = np.zeros((causes, len(panel.times), self.columns[0].shape[1]))
        cumulative[:, later] = np.minimum([own.unlogged.reshape(later.sum(), -1) for own in logs], 1e4)
        if self.measure == "survival":
            values, by_cumulative = _all_cause_survival(cumulative)
        elif halvings < _MOST_HALVINGS and _is_too_abrupt(cumulative):
            first, second = (self._over_panel(half, thetas, with_gradient, halvings + 1) for half in _halves(panel))
            return np.asarray(first + second)
        else:
            factors = np.vander(panel.times, 2 if self.measure == "years_lost" else 1, increasing=True).T
            values, by_cumulative = _deaths_by_cause(cumulative, panel.matrix, factors)
        rows = [self._total(values)[None]]
        if not with_gradient:
            return rows[0]

        for cause, (estimate, own) in enumerate(zip(self.estimates, by_cumulative()[:, :, later], strict=True)):
            own_cumulative = cumulative[cause, later]
            if self.weights is not None and has(estimate.excess, SumsSurvivalByTime):
                by_survival = -own * np.exp(np.minimum(own_cumulative, _LARGEST_EXPONENT))
                block = self._from_kernel(cause, thetas[cause], panel.times[later], by_survival)
            else:
                block = self._from_rows(logs[cause], own * own_cumulative)
            rows.append(estimate.padded(block))
        return np.concatenate(rows)

    def at(self, times: Array, thetas: Sequence[Array], with_gradient: bool) -> Array:
        """Compute the measure at each of `times`, given each cause's θ.

        The first axis holds the estimate and any gradient, the second the groups, the last the times, and any other the
        causes.
        """
        causes = len(self.estimates)
        later = np.unique(times[times > 0])
        jumps = np.array(
            [jump for one in self.estimates for jump in operations.jumps(one.specified_hazard.excess)], float
        )
        panels = _panels(later if later.size else np.ones(1), jumps)
        with np.errstate(all="ignore"):
            by_panel = np.stack([self._over_panel(panel, thetas, with_gradient) for panel in panels], axis=-1)
        places = np.searchsorted([panel.times[-1] for panel in panels], times)
        if self.measure == "survival":
            survival = by_panel[:, :, 0, places] * (times > 0)
            survival[0][:, times == 0] = self._total(np.ones((1, self.columns[0].shape[1])))
            return np.asarray(survival)
        integrals = np.cumsum(by_panel, axis=-1)[..., places] * (times > 0)
        if self.measure == "incidence":
            return np.asarray(integrals)
        return np.asarray(times * integrals[:, :, :causes] - integrals[:, :, causes:])
