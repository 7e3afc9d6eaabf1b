"""Quadrature rules for integrals over time of net survival, alone or multiplied by expected survival.

Net survival is costly but smooth in log time, so a polynomial through a few nodes serves on each of a few panels.
Expected survival is cheap, but has a corner at every birthday, so it is a parabola on each of many short steps. The
product of the two is integrated exactly.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy import sparse

from fasthaz._errors import require_within_limit
from fasthaz._parts import Array

# The first panels' edges, in log time from the first time. What lies before them adds less than 1e-9.
_EARLY_EDGES = np.array([-21.0, -7.0, -3.2, -1.3])
_WIDEST_PANEL = 1.3  # In log time.
_WIDTHS_BY_NODES = (0.0, 0.0, 0.03, 0.2, 0.5, 0.8)  # A panel gets one node for each of these that it is wider than.
_TOLERANCE = 2e-5  # Of the polynomials. Their errors change sign, so an integral's error is far smaller.
_MOST_HALVINGS = 8
# Steps end on whole years, where patients of whole ages all have a birthday at once.
_STEP_ENDS = np.concatenate(
    [
        np.arange(1, 30) / 6,
        np.arange(15, 30) / 3,
        np.arange(20, 50) / 2,
        np.arange(25, 130),
        np.geomspace(130, 1e9, 200),
    ]
)
_GAUSS = {count: leggauss(count) for count in (*range(2, 9), 16)}  # Points and weights on (−1, 1).
_TO_LAGRANGE = {count: np.linalg.inv(legvander(_GAUSS[count][0], count - 1)) for count in range(2, 7)}


def net_survival_rule(times: Array, breaks: Array) -> tuple[Array, Array]:
    """Return nodes, and for each time a column of the weights that integrate net survival from 0 to that time.

    The rule is Gauss-Legendre on panels in log time, none of which crosses one of `breaks`.
    """
    log_times = np.log(times[times > 0]) if times.any() else np.zeros(1)
    first = log_times.min()
    regular = np.arange(log_times.max(), first - 3, -0.5)
    early = first - np.array([3, 4, 6, 9, 14, 22, 32])
    edges = np.unique([*log_times, *regular, *early, *np.log(breaks[breaks < times.max()])])
    points, masses = _GAUSS[8]
    sizes = {"times": len(times), "nodes of their integrals": len(points) * len(edges)}
    require_within_limit(sizes, "Ask for fewer times.")
    half_widths = np.diff(edges)[:, None] / 2
    nodes = np.exp(edges[:-1, None] + half_widths * (1 + points)).ravel()
    weights = nodes * (half_widths * masses).ravel()  # dt = t·d(log t)
    return nodes, weights[:, None] * (nodes[:, None] < times)


class Rule(NamedTuple):
    """Term k is net survival at `nodes[k]`, times row k of `factors` applied to expected survival at `points`."""

    nodes: Array
    points: Array
    factors: sparse.csr_array

    @classmethod
    def at(cls, times: Array) -> "Rule":
        """Return the rule whose terms are the plain product at each of some rising times."""
        return cls(times, times, sparse.csr_array(sparse.identity(len(times))))


class Panel(NamedTuple):
    """An interval of time on which net survival is taken to be a polynomial in log time."""

    start: float
    end: float

    @property
    def log_width(self) -> float:
        return float(np.log(self.end / self.start))

    @property
    def node_count(self) -> int:
        return int(np.searchsorted(_WIDTHS_BY_NODES, max(self.log_width, 1e-300)))

    def gauss_points(self, count: int) -> Array:
        """Return the times of the Gauss-Legendre points in log time."""
        return np.asarray(self.start * (self.end / self.start) ** ((1 + _GAUSS[count][0]) / 2))

    def lagrange(self, times: Array) -> Array:
        """Evaluate the polynomials that are 1 at one node and 0 at the others, along a new last axis."""
        places = 2 * np.log(times / self.start) / self.log_width - 1
        return np.asarray(legvander(places, self.node_count - 1) @ _TO_LAGRANGE[self.node_count])

    def halves(self) -> list["Panel"]:
        """Split the panel at its middle in log time."""
        middle = np.sqrt(self.start) * np.sqrt(self.end)
        return [Panel(self.start, middle), Panel(middle, self.end)]

    def steps(self, over_deaths: bool) -> tuple[Array, Array]:
        """Return the ends and middles of its steps, and for each node the factors on expected survival at them."""
        inner_ends = _STEP_ENDS[(self.start < _STEP_ENDS) & (self.end > _STEP_ENDS)]
        edges = np.array([self.start, *inner_ends, self.end])
        starts = edges[:-1, None]
        lengths = np.diff(edges)[:, None]
        log_widths = np.log(edges[1:] / edges[:-1])[:, None]

        points, masses = _GAUSS[16]
        growth = np.expm1(log_widths * (1 + points) / 2)
        times = starts * (1 + growth)
        x = starts * growth / lengths  # From 0 to 1 across each step.
        # The parabolas that are 1 at a step's start, middle or end; or for −dS_P, minus their slopes.
        if over_deaths:
            parabolas = np.array([3 - 4 * x, 8 * x - 4, 1 - 4 * x]) / lengths
        else:
            parabolas = np.array([(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)])
        integrals = np.einsum("psg,sg,sgk->pks", parabolas, times * log_widths * masses / 2, self.lagrange(times))

        factors = np.zeros((self.node_count, 2 * len(edges) - 1))
        for offset, of_parabola in enumerate(integrals):
            factors[:, offset : offset + 2 * len(starts) : 2] += of_parabola
        return np.append(np.hstack([starts, starts + lengths / 2]), self.end), factors


def _are_too_coarse(found: list[Panel], times: Array, survival: Callable[[Array], Array]) -> np.ndarray:
    """Mark the panels whose polynomial misses any of the curves, judged at other points than its own nodes."""
    nodes = [panel.gauss_points(panel.node_count) for panel in found]
    probes = [panel.gauss_points(panel.node_count + 1) for panel in found]
    failure = 1 - survival(np.concatenate([*nodes, *probes]))
    pieces = np.split(failure, np.cumsum([len(points) for points in [*nodes, *probes]])[:-1], axis=1)

    errors = np.zeros((len(found), len(failure)))
    areas = np.zeros_like(errors)  # Above each curve.
    for k, panel in enumerate(found):
        at_nodes = pieces[k]
        at_probes = pieces[len(found) + k]
        weights = _GAUSS[len(probes[k])][1] * probes[k] * panel.log_width / 2
        errors[k] = np.abs(at_nodes @ panel.lagrange(probes[k]).T - at_probes) @ weights
        areas[k] = np.abs(at_probes) @ weights

    # Each panel's error is compared with the first integral that includes it.
    ends = np.array([panel.end for panel in found])
    horizons = times[np.searchsorted(times, ends)]
    totals = np.cumsum(areas, axis=0)[np.searchsorted(ends, horizons)]
    return np.asarray((errors > _TOLERANCE * totals + 1e-13 * horizons[:, None]).any(axis=1))


def panels(times: Array, survival: Callable[[Array], Array]) -> list[Panel]:
    """Make panels that end at each of some rising times, and halve them until they follow the curves of `survival`."""
    edges = [*times[0] * np.exp(_EARLY_EDGES), times[0]]
    for start, end in pairwise(times):
        inner_count = int(np.log(end / start) / _WIDEST_PANEL)
        edges += [*np.geomspace(start, end, 2 + inner_count)[1:-1], end]
    found = [Panel(start, end) for start, end in pairwise(edges)]
    for _ in range(_MOST_HALVINGS):
        are_too_coarse = _are_too_coarse(found, times, survival)
        if not are_too_coarse.any():
            break
        refined = []
        for panel, is_too_coarse in zip(found, are_too_coarse, strict=True):
            refined += panel.halves() if is_too_coarse else [panel]
        found = refined
    return found


def integral(found: list[Panel], over_deaths: bool) -> Rule:
    """Return the rule for ∫ S_E·S_P dt, or with `over_deaths` for −∫ S_E dS_P.

    The integral up to the end of any panel is the sum of the terms whose nodes come before that end.
    """
    points, factors = zip(*(panel.steps(over_deaths) for panel in found), strict=True)
    nodes = np.concatenate([panel.gauss_points(panel.node_count) for panel in found])
    return Rule(nodes, np.concatenate(points), sparse.csr_array(sparse.block_diag(factors)))
