"""Integrate cause-specific hazards into each cause's cumulative incidence and years of life lost.

With S_k = exp(−H_k), a patient's cumulative incidence of cause k is F_k(t) = −∫ Π_{j≠k} S_j dS_k, and the years lost to
it are ∫ F_k du = t·F_k(t) − ∫ u dF_k. On each panel of log time the S_j are taken as polynomials through Gauss-Lobatto
nodes. That needs only the cumulative hazards, so it serves every family.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._hazards.parameters import Logarithm
from fasthaz._parts import Array

_EARLY_EDGES = np.array([-21.0, -14.0, -9.0, -6.0, -4.0, -2.5, -1.2])  # In log time from the first time.
_WIDEST_PANEL = 0.6  # In log time.
_WIDTHS_BY_NODES = (0.0, 0.0, 0.0, 0.03, 0.15, 0.35)  # A panel gets one node for each of these that it is wider than.


@cache
def _lobatto(count: int) -> tuple[Array, Array]:
    """Return the nodes on [0, 1], and the matrix M for which ∫ f dg = f'·M·g, from f and g at those nodes."""
    highest = np.eye(count)[-1]
    nodes = np.concatenate([[-1.0], legendre.legroots(legendre.legder(highest)).real, [1.0]])
    weights = 2 / (count * (count - 1) * legendre.legval(nodes, highest) ** 2)
    slopes = legendre.legval(nodes, legendre.legder(np.eye(count))).T
    differentiation = slopes @ np.linalg.inv(legendre.legvander(nodes, count - 1))
    return (1 + nodes) / 2, weights[:, None] * differentiation


class _Panel(NamedTuple):
    times: Array  # Its nodes, from its start to its end.
    matrix: Array


def _panels(times: Array, jumps: Array) -> list[_Panel]:
    """Cut time into panels that end at each of the rising `times`, and at each jump of a hazard."""
    ends = np.unique([*times, *jumps[(jumps > 0) & (jumps < times[-1])]])
    edges = [*ends[0] * np.exp(_EARLY_EDGES), ends[0] * np.exp(-_WIDEST_PANEL), ends[0]]
    for start, end in pairwise(ends):
        count = int(np.ceil(np.log(end / start) / _WIDEST_PANEL))
        edges += [*np.geomspace(start, end, count + 1)[1:-1], end]
    panels = [_Panel(np.array([0.0, edges[0]]), _lobatto(2)[1])]
    for start, end in pairwise(edges):
        nodes, matrix = _lobatto(int(np.searchsorted(_WIDTHS_BY_NODES, max(np.log(end / start), 1e-300))))
        inner = start * (end / start) ** nodes[1:-1]
        panels.append(_Panel(np.array([start, *inner, end]), matrix))
    return panels


class Risks(NamedTuple):
    """These are quantities whose first axis holds the estimate and any gradient, and whose second holds the groups."""

    incidence: Array  # Then by cause and time.
    years_lost: Array  # Then by cause and time.
    survival: Array  # Then by time.


@dataclass(frozen=True)
class CompetingHazards:
    """These are the hazards of every cause for some patients. The joint θ is each cause's θ in turn."""

    estimates: Sequence[Estimate]
    columns: Sequence[Array]  # The patients' x, for each cause.
    weights: Array | None  # The results are sums with these weights. With None, each patient is a group.

    def _log_cumulative(self, cause: int, theta: Array, times: Array) -> Logarithm:
        """Evaluate a cause's cumulative hazard for every patient, at each of `times` in turn."""
        x = self.columns[cause]
        log_times = np.repeat(np.log(times), x.shape[1])
        return self.estimates[cause].excess.cumulative(theta, np.tile(x, len(times)), log_times)

    def _total(self, values: Array) -> Array:
        """Turn values by patient, in the last axis, into values by group, in the first."""
        return np.moveaxis(values, -1, 0) if self.weights is None else (values @ self.weights)[None]

    def _gradient(self, logs: Sequence[Logarithm], sensitivities: Array) -> Array:
        """Apply the chain rule to derivatives in log H, which have the shape (causes, results, nodes, patients)."""
        blocks = []
        for estimate, own, sensitivity in zip(self.estimates, logs, sensitivities, strict=True):
            gradient = own.gradient().reshape(-1, *sensitivity.shape[1:])
            if not np.isfinite(gradient).all():  # It does not matter where nobody, or everybody, has died.
                gradient = np.where(sensitivity.any(axis=0), gradient, 0.0)
            if self.weights is None:
                block = np.einsum("pan,ran->pnr", gradient, sensitivity)
            else:
                block = np.tensordot(gradient, sensitivity * self.weights, ((1, 2), (1, 2)))[:, None]
            blocks.append(estimate.padded(block))
        return np.concatenate(blocks)

    def _over_panel(self, panel: _Panel, thetas: Sequence[Array], with_gradient: bool) -> Array:
        """Return a quantity of shape (rows, groups, results).

        The results are each cause's ∫ dF_k over the panel, each cause's ∫ u dF_k, and survival at the panel's end.
        """
        causes = len(self.estimates)
        later = panel.times > 0
        logs = [self._log_cumulative(k, theta, panel.times[later]) for k, theta in enumerate(thetas)]
        cumulative = np.zeros((causes, len(panel.times), self.columns[0].shape[1]))
        cumulative[:, later] = np.minimum([own.unlogged.reshape(later.sum(), -1) for own in logs], 1e4)
        total = cumulative.sum(axis=0)
        survival = np.exp(-total)
        free_of_others = np.exp(cumulative - total)

        # Each node's part of the integral, by cause. 1 − S_k keeps its digits at early times, where S_k would not.
        shares = free_of_others * (panel.matrix @ -np.expm1(-cumulative))
        deaths = shares.sum(axis=1)
        # With three or more causes the rule leaves a tiny gap to 1 − S, which is shared out among them.
        gap = -survival[0] * np.expm1(total[0] - total[-1]) - deaths.sum(axis=0)
        deaths += np.nan_to_num(gap * np.abs(deaths) / np.abs(deaths).sum(axis=0))
        values = self._total(np.vstack([deaths, panel.times @ shares, survival[-1:]]))[None]
        if not with_gradient:
            return values

        sensitivities = np.zeros((causes, 2 * causes + 1, *cumulative.shape[1:]))
        for first, factor in ((0, np.ones(len(panel.times))), (causes, panel.times)):
            # Another cause's hazard acts through Π S_j, and a cause's own through dS_k.
            sensitivities[:, first : first + causes] = -factor[:, None] * shares
            through_own = np.exp(-cumulative) * ((panel.matrix.T * factor) @ free_of_others)
            sensitivities[np.arange(causes), first + np.arange(causes)] = through_own
        sensitivities[:, -1, -1] = -survival[-1]
        sensitivities *= cumulative[:, None]
        return np.concatenate([values, self._gradient(logs, sensitivities[:, :, later])])

    def risks(self, times: Array, thetas: Sequence[Array], with_gradient: bool) -> Risks:
        """Integrate up to each of `times`, given each cause's θ."""
        causes = len(self.estimates)
        later = np.unique(times[times > 0])
        jumps = np.array(
            [jump for one in self.estimates for jump in operations.jumps(one.specified_hazard.excess)], float
        )
        panels = _panels(later if later.size else np.ones(1), jumps)
        with np.errstate(all="ignore"):
            by_panel = np.stack([self._over_panel(panel, thetas, with_gradient) for panel in panels], axis=-1)
        places = np.searchsorted([panel.times[-1] for panel in panels], times)
        integrals = np.cumsum(by_panel[:, :, :-1], axis=-1)[..., places] * (times > 0)
        incidence = integrals[:, :, :causes]
        survival = by_panel[:, :, -1, places] * (times > 0)
        survival[0][:, times == 0] = self._total(np.ones((1, self.columns[0].shape[1])))
        return Risks(incidence, times * incidence - integrals[:, :, causes:], survival)
