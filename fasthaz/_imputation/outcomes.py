"""The hazard model's part in imputation: its parameters' posterior, and each patient's likelihood at any covariates."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.estimate import Estimate, Shrinkage
from fasthaz._fitting.penalties import choose_penalties, maximum_given, penalised, positive
from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Point
from fasthaz._imputation.variables import Codes, Designer, Variable
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz_kernels.patterns import shared_rows

_NODES = 64  # Even in time, and as many again even in its logarithm.
_IMPOSSIBLE = -1e6
# Of the penalties that predict best. Pooling averages noise away but not bias, and each round shrinks effects anew.
_LOOSER = 0.1


def _nothing(theta: Array) -> Point:
    return Point(theta, 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta))))


def _added(first: Function, second: Function) -> Function:
    def at(theta: Array) -> Point:
        one, other = first(theta), second(theta)
        return Point(theta, one.value + other.value, one.score + other.score, one.hessian + other.hessian)

    return at


class HazardModel:
    def __init__(self, estimate: Estimate, variables: list[Variable], complete: Patients, codes: Codes) -> None:
        """The rows that lack nothing are made ready once. The estimate gives the knots, and a start."""
        self._estimate, self._variables, self._hazard = estimate, variables, estimate.hazard
        self._designer = Designer(estimate.design, variables)
        self._mode = self._drawn = estimate.theta
        self._complete = self._function(complete, codes) if len(complete) else _nothing
        self._last_pass: Point | None = None
        self._precision = estimate.precision

    def _function(self, patients: Patients, codes: Codes) -> Function:
        designed = Parts((patients, self._designer.values(codes)))
        return self._hazard.excess.likelihood(designed, self._hazard).function(self._hazard)

    def _roughly_complete(self, theta: Array) -> Point:
        """Those rows never change, so within a standard error or so of the last pass its quadratic will do."""
        if (last := self._last_pass) is not None:
            move = theta - last.theta
            bend = last.hessian @ move
            if abs(move @ bend) < len(theta) / 2 and np.abs(move).max() < 0.3:
                gain = float(move @ (last.score + bend / 2))
                return Point(theta, last.value + gain, last.score + bend, last.hessian)
        self._last_pass = self._complete(theta)
        return self._last_pass

    def choose_smoothness(self, patients: Patients, codes: Codes) -> None:
        """Again, as the first penalties were chosen on values filled in at random, whose effects look too plain."""
        hazard, shrinkage = self._hazard, self._estimate.shrinkage
        if shrinkage is not None and (penalties := hazard.excess.penalties) is not None:
            function = _added(self._function(patients, codes), self._complete)
            best = choose_penalties(function, penalties, self._mode, hazard.lower, hazard.upper, shrinkage.smoothing, 4)
            self._estimate = replace(self._estimate, shrinkage=Shrinkage(best.smoothing, shrinkage.edfs))
            self._mode, self._precision = best.point.theta, penalties.precision(_LOOSER * best.smoothing)

    def draw_parameters(self, patients: Patients, codes: Codes, random: np.random.Generator) -> None:
        """From the normal approximation to their posterior, given the present values of the rows that lack some."""
        estimate, hazard, precision = self._estimate, self._hazard, self._precision
        function, near = self._function(patients, codes), False
        if estimate.shrinkage is not None:  # Penalties keep it nearly quadratic, so one step will do.
            point = penalised(_added(function, self._roughly_complete), precision)(self._mode)
            _, step, failed = lapack.dposv(-point.hessian, point.score)
            if near := not failed and bool(np.abs(step).max() < 0.5):
                self._mode = np.clip(self._mode + step, hazard.lower, hazard.upper)
        if not near:
            point = maximum_given(_added(function, self._complete), precision, self._mode, hazard.lower, hazard.upper)
            self._mode = point.theta
        free, move = (self._mode > hazard.lower) & (self._mode < hazard.upper), np.zeros(hazard.size)
        held = np.diag(precision[free])
        root, failed = lapack.dpotrf(information := -point.hessian[free][:, free])
        root = lapack.dpotrf(positive(information - held) + held)[0] if failed or not near else root
        move[free] = lapack.dtrtrs(root, random.standard_normal(hazard.size)[free])[0]
        drawn, span = np.clip(self._mode + move, hazard.lower, hazard.upper), (estimate.first_entry, estimate.last_time)
        with np.errstate(all="ignore"):
            drawn = hazard.excess.drawn(self._mode, drawn[None], span)[0]
        self._drawn = drawn if np.isfinite(drawn).all() else self._mode

    def patterns(self, codes: Codes) -> tuple[Positions, Array]:
        """Each row's pattern of covariates, and the patterns as the hazard takes them."""
        own = [codes[variable.name] for variable in self._variables]
        of_row, firsts = shared_rows(own, len(own[0]))
        values = self._designer.values({name: one[firsts] for name, one in codes.items()})
        return of_row, self._hazard.columns.x(values, np.arange(len(firsts)))

    def at(self, x: Array, patterns: Positions, times: Array, cumulative: bool) -> Array:
        """The drawn excess hazard, or its integral, of each of these patterns at its own time."""
        curve = self._hazard.excess.cumulative if cumulative else self._hazard.excess.hazard
        every = batches(np.arange(len(times))) if len(times) else []
        pieces = (curve(self._drawn, x[:, patterns[rows]], np.log(times[rows])).unlogged for rows in every)
        return np.concatenate([np.empty(0), *pieces])


class Outcomes:
    """The follow-up of some rows, whose likelihood is wanted again and again."""

    def __init__(self, patients: Patients) -> None:
        deaths, late = np.flatnonzero(patients.event), np.flatnonzero(patients.start)
        followed = np.flatnonzero(patients.time)
        followed = followed[np.argsort(patients.time[followed], kind="stable")]  # Neighbours then integrate alike.
        self._rows = deaths, followed, late
        self._times = patients.time[deaths], patients.time[followed], patients.start[late]
        self._rates = np.zeros(len(deaths)) if patients.rate is None else patients.rate[deaths]

    @cached_property
    def _grid(self) -> tuple[Array, list[tuple[Positions, Array]]]:
        """Nodes, and for each of the times the node before it and how far it is to the next."""
        every = np.concatenate(self._times)
        ends = every.min(initial=1.0), every.max(initial=1.0) * 1.01
        nodes = np.union1d(np.geomspace(*ends, _NODES), np.linspace(*ends, _NODES))
        before = [np.searchsorted(nodes, times, "right") - 1 for times in self._times]
        return nodes, [
            (k, (times - nodes[k]) / np.diff(nodes)[k]) for k, times in zip(before, self._times, strict=True)
        ]

    def _by_pattern(self, model: HazardModel, of_row: Positions, x: Array) -> list[Array]:
        nodes, places = self._grid
        patterns, times = np.repeat(np.arange(x.shape[1]), len(nodes)), np.tile(nodes, x.shape[1])
        tables, result = [model.at(x, patterns, times, cumulative) for cumulative in (False, True)], []
        for rows, (before, share), table in zip(self._rows, places, [*tables, tables[1]], strict=True):
            cells = of_row[rows] * len(nodes) + before
            result.append(table[cells] + share * np.diff(table)[cells])
        return result

    def log_likelihoods(self, model: HazardModel, codes: Codes) -> Array:
        """Each row's δ·log(h_P + h_E(t)) − H_E(t) + H_E(entry). Where patterns repeat, curves are interpolated."""
        (of_row, x), (deaths, followed, late) = model.patterns(codes), self._rows
        with np.errstate(all="ignore"):
            if 4 * _NODES * x.shape[1] < len(of_row):
                hazard, at_exit, at_entry = self._by_pattern(model, of_row, x)
            else:
                wanted = zip(self._rows, self._times, (False, True, True), strict=True)
                hazard, at_exit, at_entry = (model.at(x, of_row[rows], times, whole) for rows, times, whole in wanted)
            result = np.zeros(len(of_row))
            result[followed] = -at_exit
            result[deaths] += np.log(self._rates + hazard)
            result[late] += at_entry
        return np.where(np.isfinite(result), result, _IMPOSSIBLE)
