"""Smooth models: log h_E is a sum of natural cubic splines, of time and of covariates, and of their products."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fasthaz._cohort.patients import Patients, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import parse
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.family import Family, Spans
from fasthaz._hazards.parameters import Columns, Logarithm
from fasthaz._hazards.smooth.layout import Layout, learn_layout
from fasthaz._hazards.smooth.likelihood import SmoothLikelihood, as_blocks
from fasthaz._hazards.smooth.options import Smooth, arguments_of, named_terms
from fasthaz._hazards.smooth.terms import Terms
from fasthaz._hazards.specification import Specification
from fasthaz._parts import ROWS_AT_ONCE, Array, Parts, batches
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.ranks import separable
from fasthaz_kernels.ranks.sweep import Progress
from fasthaz_kernels.smooth import curves
from fasthaz_kernels.smooth.panels import MASSES, POINTS

_BLOCKS_AT_ONCE = 1024
_REMEDY = (
    "Look at the check's table, and name what is missing in a Smooth(...), with a larger df. If times were rounded "
    "or the life table does not match, allow for that. Until then, prefer estimates that use no model."
)


def _named(specification: Specification) -> Smooth | None:
    return specification.baseline if isinstance(specification.baseline, Smooth) else None


class SmoothHazard(Family):
    name, baselines, options, state = "smooth", ("smooth",), Smooth, "smooth layout"
    likelihood = SmoothLikelihood
    beyond_data = (
        "A smooth model holds its hazard constant after the data end, and beyond a covariate's range continues only "
        "the straight, proportional part of its effect."
    )

    @classmethod
    def checked(cls, specification: Specification) -> Specification:
        smooth, asked = _named(specification), specification.structure.upper()
        if smooth is not None:
            named_terms(smooth, specification.formula)
        varying = smooth.time_varying if smooth else parse(specification.formula) and asked != "PH"
        allowed = ("", "NON-PH") if varying else ("", "NON-PH", "PH")
        if asked not in allowed or specification.time_formula is not None or specification.intercept:
            raise DataError(
                "A smooth model has its own intercept, and no time part. Leave out structure=, time_formula= and "
                "intercept=. To choose which effects change with time, give baseline=Smooth(time_varying=[...])."
            )
        return replace(specification, structure="non-PH" if varying else "PH")

    @classmethod
    def rewritten(cls, specification: Specification, rewrite: Callable[[str], str]) -> Specification:
        smaller = super().rewritten(specification, rewrite)
        if (smooth := _named(specification)) is not None:
            arguments = arguments_of(smooth, lambda text: rewrite(text) != "1")
            if isinstance(varying := arguments.get("time_varying"), list):
                arguments["time_varying"] = list(map(rewrite, varying))
            elif varying:
                arguments["time_varying"] = {rewrite(text): own for text, own in varying.items()}
            arguments["nonlinear"] = {rewrite(text): own for text, own in arguments.get("nonlinear", {}).items()}
            pairs = map(rewrite, arguments.get("interactions", ()))
            arguments["interactions"] = [text for text in pairs if any(len(term) > 1 for term in parse(text))]
            smaller = replace(smaller, baseline=Smooth(**arguments))
        return cls.checked(smaller)

    @classmethod
    def learn(cls, specification: Specification, design: Design, parts: Parts[Patients]) -> object:
        varying = specification.structure != "PH"
        return learn_layout(_named(specification), varying, specification.formula, design, parts).saved()

    @classmethod
    def of(cls, specification: Specification, design: Design, columns: Columns) -> Self:
        smooth, layout = _named(specification), Layout.loaded(design.states[cls.state])
        terms = Terms(layout, design, columns, smooth is None or smooth.penalised, smooth is None)
        return cls(str(specification.baseline), columns, terms)

    @classmethod
    def saved(cls, baseline: Smooth | str) -> object:
        return arguments_of(baseline) if isinstance(baseline, Smooth) else baseline

    @classmethod
    def loaded(cls, saved: dict[str, Any] | str) -> object:
        return Smooth(**saved) if isinstance(saved, dict) else saved

    def __init__(self, title: str, columns: Columns, terms: Terms) -> None:
        super().__init__(title, columns, terms.parameters, {"level": terms.level})
        self.splines, self.axis, self.penalties, self.groups = terms, terms.layout.axis, terms.penalties, terms.groups
        self.knots, self.structure = list(self.axis.knots), "non-PH" if self._changing.any() else "PH"
        self.remedy = _REMEDY if title == "smooth" else self.remedy
        at = len(self.knots) + np.arange(len(terms.level))
        self.to_natural[np.ix_(at, at)] = terms.layout.mixing
        self.to_natural[0, at] = -terms.layout.means @ terms.layout.mixing

    @property
    def _changing(self) -> np.ndarray:
        """Which parameters make a covariate's effect change with time."""
        return np.asarray(self.splines.cells.all(axis=1))

    def start(self, crude_rate: float) -> Array:
        return np.array([np.log(crude_rate), *np.zeros(self.size - 1)])

    @one_blas_thread()
    def loadings(self, theta: Array, x: Array) -> Array:
        """The coefficients of the functions of time, of shape (functions, rows)."""
        table, terms = self.splines.tables(theta).T, self.splines
        pieces = (x[:, k : k + ROWS_AT_ONCE] for k in range(0, max(x.shape[1], 1), ROWS_AT_ONCE))
        return np.hstack([table @ terms.features(terms.margins(piece)) for piece in pieces])

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        functions, terms = self.axis.functions(np.exp(log_time)), self.splines
        value = (self.loadings(theta, x) * functions).sum(axis=0)
        return Logarithm(value, lambda: terms.by_parameter(terms.features(terms.margins(x)), functions))

    def integrals(self, theta: Array, margins: Array, entry: Array | float, exit: Array) -> Array:
        """∫h·B_k between two times, for each function of time and each row. The first is the cumulative hazard."""
        data = as_blocks(margins, 1.0, self.axis.position(np.asarray(entry)), self.axis.position(exit))
        table = self.splines.tables(theta)
        return curves.integrals(data, self.splines.pairs, table, self.axis.panels)[:, : margins.shape[1]]

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        terms, margins = self.splines, self.splines.margins(x)
        sums = self.integrals(theta, margins, 0.0, np.exp(log_time))
        return Logarithm(np.log(sums[0]), lambda: terms.by_parameter(terms.features(margins), sums / sums[0]))

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        terms, positions = self.splines, self.axis.position(np.exp(log_times))
        tables, cells = terms.tables(thetas), terms.cells[: self.size * gradient]
        sums = np.zeros((len(thetas), len(positions), 1 + len(cells)))
        for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
            x = np.hstack(list(blocks[first : first + _BLOCKS_AT_ONCE]))
            weights, x[0] = x[0].copy(), 1.0
            if found := distinct_rows([x[j + 1] for j in self.used], len(weights), len(weights) // 4):
                weights, x = np.bincount(found[0], weights), x[:, found[1]]
            data = as_blocks(terms.margins(x), weights, 0.0, 0.0)
            sums += curves.survival_sums(data, terms.pairs, tables, self.axis.panels, positions, cells)
        alive = sums[0].T if gradient else sums[:, :, 0]
        everyone = float(blocks[:, 0].sum())
        alive[: len(thetas)] = np.minimum(alive[: len(thetas)], everyone)  # The two are summed in different orders.
        return np.array([alive, np.full(alive.shape, everyone)])

    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        return self._ranks(theta, values, [], timeline, progress)

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        return self._ranks(theta, values[:-1], values[-1:], timeline, progress)

    def _ranks(self, theta: Array, values: Values, offsets: Values, timeline: Timeline, progress: Progress) -> Array:
        sweep, examples = timeline.sweep_over([*(values[j] for j in self.used), *offsets])
        effects = np.where(self.splines.cells[:, 0] > 0, theta, 0.0)  # The baseline changes no rank.
        count = 1 + self.splines.cells[self._changing, 1].max(initial=0)
        loadings = np.vstack(
            [self.loadings(effects, self.columns.x(values, rows))[:count].T for rows in batches(examples)]
        )
        loadings[:, 0] += sum(offset[examples] for offset in offsets)
        if count == 1:
            score = np.empty(len(timeline.exits))
            score[timeline.changing] = loadings[sweep.pattern, 0]
            return timeline.rank_scores(score, progress)
        basis = np.ascontiguousarray(self.axis.functions(timeline.times)[:count].T)
        return separable.net_ranks(sweep, basis, np.ascontiguousarray(loadings), progress)

    def time_at(self, theta: Array, x: Array, log_cumulative: Array, horizon: float) -> Array:
        (edges, cubics, stretch), loadings = self.axis.panels, self.loadings(theta, x)
        result = np.full(x.shape[1], np.inf)
        targets = np.broadcast_to(np.exp(log_cumulative), result.shape)
        for rows in batches(np.flatnonzero(targets < np.inf)):
            left = targets[rows]
            for panel in range(np.searchsorted(edges, self.axis.position(np.array([horizon]))[0], "right")):
                cubic, width = cubics[panel] @ loadings[:, rows], edges[panel + 1] - edges[panel]
                cubic[:2] += stretch[panel, :, None]
                if width == np.inf:
                    result[rows] = edges[panel] + left * np.exp(-cubic[0])
                    break
                ends = left <= (whole := _integral(cubic, np.array([width])))
                result[rows[ends]] = edges[panel] + _root(cubic[:, ends], left[ends], whole[ends], width)
                rows, left = rows[~ends], (left - whole)[~ends]
        return self.axis.time(result)

    def nests(self, other: Family, spans: Spans) -> bool:
        """Only if neither is penalised, as the ratio of penalised likelihoods is no chi-square."""
        if not isinstance(other, SmoothHazard) or self.penalties or other.penalties or other.axis != self.axis:
            return False
        own, theirs = (dict(zip(h.splines.names, h.splines.layout.knots, strict=True)) for h in (self, other))
        shaped = {one for one in other.parameters if one.part != "level"} <= set(self.parameters)
        same_knots = all(own.get(name) == knots for name, knots in theirs.items() if knots)
        return shaped and same_knots and spans(other.columns.named(other.used), self.columns.named(self.used), True)

    def estimates(self, truth: Family) -> bool:
        return False  # Its knots, and so the meaning of its parameters, move from cohort to cohort.


def _exponential(cubic: Array, s: Array) -> Array:
    return np.asarray(np.exp(((cubic[3] * s + cubic[2]) * s + cubic[1]) * s + cubic[0]))


def _integral(cubic: Array, end: Array) -> Array:
    return np.asarray(
        end * sum(mass * _exponential(cubic, point * end) for point, mass in zip(POINTS, MASSES, strict=True))
    )


def _root(cubic: Array, target: Array, whole: Array, width: float) -> Array:
    """Where the integral reaches its target: Newton's method, within a bracket."""
    low, high, s = np.zeros(len(target)), np.full(len(target), width), width * target / np.maximum(whole, 1e-300)
    for _ in range(60):
        gap = _integral(cubic, s) - target
        if not (np.abs(gap) > 1e-12 * target).any():
            break
        low, high = np.where(gap < 0, s, low), np.where(gap > 0, s, high)
        newton = s - gap / _exponential(cubic, s)
        s = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
    return s
