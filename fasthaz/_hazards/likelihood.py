"""The log-likelihood of some patients under any family, in NumPy. A family with kernels has a subclass."""

from collections.abc import Callable

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.parameters import Columns, Point
from fasthaz._hazards.total import TotalHazard, excess_share
from fasthaz._parts import Array, Parts, batches

Function = Callable[[Array], Point]
_STEP = 1e-5


def _rows(hazard: TotalHazard, theta: Array, x: Array, patients: Patients) -> Array:
    """Each row's δ·log(h_P + h_E) − H_E(t) + H_E(entry) − (C − ΔH), with its gradient below it, times its weight."""
    own, others = hazard.split(theta)
    excess, population = hazard.at_exit(theta, x, patients)
    share, total = excess_share(excess, population), np.log(excess.unlogged + population.unlogged)
    at_death = np.vstack(
        [total, np.where(share != 0, share * excess.gradient(), 0), (1 - share) * population.gradient()]
    )
    result = np.where(patients.event > 0, at_death, 0.0)
    for sign, time in ((-1, patients.time), (1, patients.start)):
        if (rows := np.flatnonzero(time)).size:
            logs = hazard.excess.cumulative(own, x[:, rows], np.log(time[rows]))
            result[: 1 + len(own), rows] += sign * logs.unlogged * np.vstack([np.ones(len(rows)), logs.gradient()])
    for sign, cumhaz in ((-1, patients.cumhaz), (1, patients.cumhaz_before)):
        if hazard.correction is not None and cumhaz is not None:
            added = hazard.correction.added(others, x, patients.cumhaz_since_diagnosis if sign < 0 else cumhaz)
            result[[0, *range(1 + len(own), len(result))]] += sign * added
    return np.asarray(result * patients.frequency)


def _by_row(designed: Designed, hazard: TotalHazard, theta: Array) -> Array:
    patients, values = designed[0].bare(), designed[1]
    every = batches(np.arange(len(patients)))
    with np.errstate(all="ignore"):
        return np.hstack([_rows(hazard, theta, hazard.columns.x(values, rows), patients.take(rows)) for rows in every])


def _products(designed: Designed, columns: Columns) -> Array:
    patients, values = designed
    frequency, every = patients.frequency, batches(np.arange(len(patients)))
    return np.asarray(sum(((x := columns.x(values, rows)) * frequency[rows]) @ x.T for rows in every))


class Likelihood:
    """Patients made ready for a hazard. It also serves those that need no other columns, such as nested ones."""

    def __init__(self, designed: Parts[Designed], hazard: TotalHazard) -> None:
        self.designed, self.columns = designed, hazard.columns

    def size(self) -> tuple[float, float]:
        """The patients and the deaths, by weight."""
        _, patients, deaths, _ = self.designed.total(lambda piece: piece[0].totals())
        return float(patients), float(deaths)

    def column_products(self, chosen: list[int]) -> Array:
        """The mean products of the constant and these standardised columns."""
        at, products = [0, *(j + 1 for j in chosen)], self.designed.total(_products, self.columns)
        return np.asarray(products[at][:, at] / products[0, 0])

    def metric(self, hazard: TotalHazard) -> Array:
        """A rough information per death. The optimiser measures steps by it."""
        return np.eye(hazard.size)

    def function(self, hazard: TotalHazard) -> Function:
        """The Hessian is from differences of the analytic score."""

        def sums(theta: Array) -> Array:
            return np.asarray(self.designed.total(lambda piece: _by_row(piece, hazard, theta).sum(axis=1)))

        def at(theta: Array) -> Point:
            here, steps = sums(theta), _STEP * np.eye(hazard.size)
            ends = [(np.minimum(theta + step, hazard.upper), np.maximum(theta - step, hazard.lower)) for step in steps]
            with np.errstate(all="ignore"):
                slopes = np.array([(sums(above) - sums(below))[1:] / np.sum(above - below) for above, below in ends])
                sound = abs(here[0]) + np.abs(slopes).max() < 1e100
                return Point(theta, float(here[0]) if sound else -np.inf, here[1:], (slopes + slopes.T) / 2)

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        """Each row's score times its weight, of shape (parameters, rows)."""
        return self.designed.derive(lambda piece: (piece[0], _by_row(piece, hazard, theta)[1:]))
