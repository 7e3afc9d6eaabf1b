"""The predictor of a piecewise model: each column times the constant, and times the indicators of some intervals."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fasthaz._errors import DataError
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.parameters import Columns, Parameter
from fasthaz._hazards.piecewise.options import Breaks
from fasthaz._parts import Array
from fasthaz_kernels.smooth.margins import columns_as_margins
from fasthaz_kernels.smooth.panels import CUBIC_POWERS, Panels

MOST_PARAMETERS = 1000
ROUND_OFF = 1 + 1e-12  # A time that passes a break by no more than this factor lies on it.


class Interval(NamedTuple):
    """A span of follow-up, which includes its end."""

    start: float
    end: float

    def __str__(self) -> str:
        opening = "[" if self.start == 0 else "("
        closing = "Inf)" if self.end == np.inf else f"{self.end:.7g}]"
        return f"{opening}{self.start:.7g},{closing}"

    def contains(self, other: "Interval") -> bool:
        """Tell whether another interval lies within this one."""
        return self.start <= other.start and other.end <= self.end


ALWAYS = Interval(0.0, np.inf)


def intervals_of(breaks: Breaks) -> list[Interval]:
    """Cut all follow-up at the breaks."""
    return [Interval(start, end) for start, end in pairwise([0.0, *breaks, np.inf])]


class _Axis:
    """Time itself, with a panel for each interval. Each function of time is the indicator of one span."""

    def __init__(self, intervals: list[Interval], spans: list[Interval]) -> None:
        edges = np.array([0.0, *(interval.end * ROUND_OFF for interval in intervals)])
        cubics = np.zeros((len(intervals), CUBIC_POWERS, len(spans)))
        cubics[:, 0] = [[span.contains(interval) for span in spans] for interval in intervals]
        self.panels = Panels(edges, cubics, np.zeros((len(intervals), 2)))

    def position(self, times: Array) -> Array:
        return np.minimum(times, 1e30)

    def time(self, positions: Array) -> Array:
        return positions


class PiecewiseTerms(Predictor):
    """In θ, the first interval's log hazard and effects are parameters, and a later interval's are differences."""

    def __init__(self, breaks: Breaks, varying: dict[int, Breaks], columns: Columns) -> None:
        """`varying` gives the breaks of each column of the design whose effect changes."""
        self.columns = columns
        self.used = columns.parts.get("level", [])
        self.breaks = breaks
        self.varying = varying
        self.intervals = intervals_of(breaks)

        # Each parameter multiplies a column, or None for the constant, within a span of time.
        self.coefficients: list[tuple[int | None, Interval]] = [(None, span) for span in [ALWAYS, *self.intervals[1:]]]
        self.parameters = [Parameter("baseline", str(interval)) for interval in self.intervals]
        for j in self.used:
            self.coefficients.append((j, ALWAYS))
            self.parameters.append(Parameter("level", columns.names[j]))
        for j, own_breaks in varying.items():
            for span in intervals_of(own_breaks)[1:]:
                self.coefficients.append((j, span))
                self.parameters.append(Parameter("time_varying", f"{columns.names[j]}:{span}"))
        if len(self.parameters) > MOST_PARAMETERS:
            raise DataError(
                f"The piecewise model has over {MOST_PARAMETERS:,} parameters, the limit. Give fewer breaks, or give "
                "the time-varying terms a few of their own, as in time_varying={'stage': [1, 5]}."
            )

        spans = list(dict.fromkeys(span for _, span in self.coefficients))
        margins = [None, *self.used]
        self.axis = _Axis(self.intervals, spans)
        self.cells = np.array([(margins.index(j), spans.index(span)) for j, span in self.coefficients])
        self.pairs = np.array([(0, m) for m in range(len(margins))])
        self.depends_on = np.eye(len(margins), dtype=bool)[:, 1:]
        self.margins = columns_as_margins(np.array([0, *(j + 1 for j in self.used)], np.int64))

    def to_natural(self) -> Array:
        """Map θ to each interval's log hazard where every column is 0, and to coefficients in the columns' units."""
        result = np.zeros((len(self.parameters), len(self.parameters)))
        for p, (j, span) in enumerate(self.coefficients):
            within = [k for k, interval in enumerate(self.intervals) if span.contains(interval)]
            if j is None:
                result[within, p] = 1.0
            else:
                result[p, p] = 1 / self.columns.scale[j]
                result[within, p] = -self.columns.centre[j] / self.columns.scale[j]
        return result
