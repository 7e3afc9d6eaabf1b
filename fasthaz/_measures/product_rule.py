"""Integrals over time of expected survival times net survival, with few evaluations of the second.

Net survival is smooth in log time, so a polynomial through a few nodes serves on each of a few panels. Expected
survival is cheap, but bends at every birthday, so it is a parabola on each of many short steps. The product of the two
is integrated exactly.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy import sparse

from fasthaz._parts import Array

_BEFORE = np.array([-21.0, -7.0, -3.2, -1.3])  # Edges in log time from the first. What lies earlier is under 1e-9.
_WIDEST, _WIDTHS_BY_NODES = 1.3, (0.0, 0.0, 0.03, 0.2, 0.5, 0.8)
_TOLERANCE, _MOST_HALVINGS = 2e-5, 8  # Of the polynomials. Their errors change sign, so an integral's is far smaller.
# Steps end on whole years, where patients of whole ages all bend at once.
_STEP_ENDS = np.concatenate(
    [
        np.arange(1, 30) / 6,
        np.arange(15, 30) / 3,
        np.arange(20, 50) / 2,
        np.arange(25, 130),
        np.geomspace(130, 1e9, 200),
    ]
)
_GAUSS = {count: leggauss(count) for count in (*range(2, 8), 16)}
_TO_LAGRANGE = {count: np.linalg.inv(legvander(_GAUSS[count][0], count - 1)) for count in range(2, 7)}


class Rule(NamedTuple):
    """Term k is net survival at `nodes[k]`, times row k of `factors` applied to expected survival at `points`."""

    nodes: Array
    points: Array
    factors: sparse.csr_array

    @classmethod
    def at(cls, times: Array) -> "Rule":
        """The plain product at each of some rising times."""
        return cls(times, times, sparse.csr_array(sparse.identity(len(times))))


class Panel(NamedTuple):
    start: float
    end: float

    @property
    def size(self) -> int:
        """The number of its nodes."""
        return int(np.searchsorted(_WIDTHS_BY_NODES, max(np.log(self.end / self.start), 1e-300)))

    def gauss(self, count: int) -> Array:
        return np.asarray(self.start * (self.end / self.start) ** ((1 + _GAUSS[count][0]) / 2))

    def lagrange(self, times: Array) -> Array:
        """The polynomials in log time that are 1 at one node each, on a last axis."""
        places = 2 * np.log(times / self.start) / np.log(self.end / self.start) - 1
        return np.asarray(legvander(places, self.size - 1) @ _TO_LAGRANGE[self.size])

    def halves(self) -> list["Panel"]:
        middle = np.sqrt(self.start) * np.sqrt(self.end)
        return [Panel(self.start, middle), Panel(middle, self.end)]

    def steps(self, by_deaths: bool) -> tuple[Array, Array]:
        """The ends and middles of its steps, and the factors on expected survival there, with a row for each node."""
        edges = np.array([self.start, *_STEP_ENDS[(self.start < _STEP_ENDS) & (self.end > _STEP_ENDS)], self.end])
        starts, lengths, spans = edges[:-1, None], np.diff(edges)[:, None], np.log(edges[1:] / edges[:-1])[:, None]
        places, masses = _GAUSS[16]
        growth = np.expm1(spans * (1 + places) / 2)
        times, x = starts * (1 + growth), starts * growth / lengths
        if by_deaths:
            parabolas = np.array([3 - 4 * x, 8 * x - 4, 1 - 4 * x]) / lengths
        else:
            parabolas = np.array([(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)])
        each = np.einsum("psg,sg,sgk->pks", parabolas, times * spans * masses / 2, self.lagrange(times))
        factors = np.zeros((self.size, 2 * len(edges) - 1))
        for first, own in enumerate(each):
            factors[:, first : first + 2 * len(starts) : 2] += own
        return np.append(np.hstack([starts, starts + lengths / 2]), self.end), factors


def panels(times: Array, survival: Callable[[Array], Array]) -> list[Panel]:
    """Panels that end at each of some rising times, halved until they follow the curve `survival`."""
    edges = [*times[0] * np.exp(_BEFORE), times[0]]
    for start, end in pairwise(times):
        edges += [*np.geomspace(start, end, 2 + int(np.log(end / start) / _WIDEST))[1:-1], end]
    found = [Panel(*ends) for ends in pairwise(edges)]
    for _ in range(_MOST_HALVINGS):
        probes = [panel.gauss(panel.size + more) for panel in found for more in (0, 1)]
        failures = np.split(1 - survival(np.concatenate(probes)), np.cumsum([len(some) for some in probes])[:-1])
        errors, losses = np.zeros((2, len(found)))
        for k, (panel, known, at, true) in enumerate(
            zip(found, failures[::2], probes[1::2], failures[1::2], strict=True)
        ):
            weights = _GAUSS[len(at)][1] * at * np.log(panel.end / panel.start) / 2
            errors[k], losses[k] = weights @ np.abs(panel.lagrange(at) @ known - true), weights @ np.abs(true)
        ends = np.array([panel.end for panel in found])
        horizons = times[np.searchsorted(times, ends)]
        rough = errors > _TOLERANCE * np.cumsum(losses)[np.searchsorted(ends, horizons)] + 1e-13 * horizons
        if not rough.any():
            break
        found = [
            one for panel, split in zip(found, rough, strict=True) for one in (panel.halves() if split else [panel])
        ]
    return found


def integral(found: list[Panel], by_deaths: bool) -> Rule:
    """The terms of ∫ S_E·S_P dt, or of −∫ S_E dS_P. Those with earlier nodes add up to it at any panel's end."""
    points, factors = zip(*(panel.steps(by_deaths) for panel in found), strict=True)
    nodes = np.concatenate([panel.gauss(panel.size) for panel in found])
    return Rule(nodes, np.concatenate(points), sparse.csr_array(sparse.block_diag(factors)))
