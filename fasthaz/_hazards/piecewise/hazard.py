"""Piecewise models: log h_E = α_k + x'β + z'γ_k in the k-th interval of follow-up."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._hazards.abilities import Caution, Nesting, Optimum, Spans
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.log_linear.hazard import LogLinearHazard
from fasthaz._hazards.parameters import Columns
from fasthaz._hazards.piecewise.options import Piecewise, arguments_of, varying_terms, with_terms_rewritten
from fasthaz._hazards.piecewise.terms import ALWAYS, ROUND_OFF, PiecewiseTerms, intervals_of
from fasthaz._notes import Coefficient, Listing, Note, Personal
from fasthaz._parts import Array, Parts

_LARGEST_ERROR = 10.0  # A log hazard with a larger standard error is on its way to −∞, or is not identified.


def _finest_resolution(patients: Patients) -> float:
    """Find the finest unit to which any death is known. It is 0 for an exact time, and infinite if nobody died."""
    died = patients.event > 0
    if patients.resolution is None:
        return 0.0 if died.any() else np.inf
    return float(patients.resolution[died].min(initial=np.inf))


class PiecewiseHazard(LogLinearHazard):
    """An excess hazard that is constant within each interval."""

    name = "piecewise"
    baselines = ()
    options = Piecewise
    state = "piecewise intervals"

    @classmethod
    def checked(cls, arguments: AnyArguments) -> AnyArguments:
        is_varying = bool(varying_terms(arguments.baseline, arguments.formula))
        structure = "non-PH" if is_varying else "PH"
        is_allowed = arguments.structure.upper() in ("", "NON-PH", structure)
        if not is_allowed or arguments.time_formula is not None or arguments.intercept:
            raise DataError(
                "A piecewise model has its own intercept, and no time part. Leave out structure=, time_formula= and "
                "intercept=. For effects that differ between intervals, give Piecewise(breaks, time_varying=[...])."
            )
        if arguments.cure is not None:
            raise DataError(
                "cure= does not work with a piecewise baseline, whose last hazard can already fall to 0, so that a "
                "cure fraction beside it would not be identified. Use a Spline, or a parametric baseline."
            )
        return replace(arguments, structure=structure)

    @classmethod
    def rewritten(cls, arguments: AnyArguments, rewrite: Callable[[str], str]) -> AnyArguments:
        return cls.checked(replace(arguments, baseline=with_terms_rewritten(arguments.baseline, rewrite)))

    @classmethod
    def saved(cls, baseline: Piecewise) -> object:
        return arguments_of(baseline)

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> object:
        return Piecewise(**saved)

    @classmethod
    def learn(cls, arguments: Arguments, design: Design, parts: Parts[Patients]) -> object:
        """Refuse an interval about which these patients can say nothing. There is nothing to keep."""
        resolution = min(parts.gather(_finest_resolution))
        if resolution == np.inf:  # Nobody has died, so the patients are only being simulated.
            return None
        entries, exits = zip(*parts.gather(Patients.span), strict=True)
        for interval in intervals_of(arguments.baseline.breaks):
            if max(exits) <= interval.start * ROUND_OFF or min(entries) >= interval.end:
                template = (
                    "Nobody is followed in the interval {interval}, as follow-up runs from {span} years. Give only the "
                    "breaks inside that, in years."
                )
                span = Personal(f"{min(entries):.4g} to {max(exits):.4g}")
                raise DataError(Note("interval_without_follow_up", template, interval=str(interval), span=span))
            if interval.end - interval.start < 0.9 * resolution:
                raise DataError(
                    f"The interval {interval} is shorter than the {resolution:.4g} years to which deaths are rounded, "
                    "so its hazard cannot be estimated. Put the breaks at whole units of that."
                )
        return None

    @classmethod
    def of(cls, arguments: Arguments, design: Design, columns: Columns) -> Self:
        named = list(design.columns_of("level").values())
        by_term = varying_terms(arguments.baseline, arguments.formula)
        varying = {columns.names.index(name): breaks for k, breaks in by_term.items() for name, _ in named[k]}
        return cls(str(arguments.baseline), PiecewiseTerms(arguments.baseline.breaks, varying, columns))

    def __init__(self, title: str, terms: PiecewiseTerms) -> None:
        super().__init__(title, terms, terms.parameters)
        self.steps = terms
        self.jumps = terms.breaks
        self.level_holds = {terms.columns.names[j]: "in the first interval" for j in terms.varying}
        self.to_natural = terms.to_natural()

    def _errors_by_interval(self, covariance: Array) -> Array:
        """Find the standard error of each log hazard or effect in its own interval, and not as a difference."""
        places = {coefficient: p for p, coefficient in enumerate(self.steps.coefficients)}
        sums = np.eye(self.size)
        for p, (column, _) in enumerate(self.steps.coefficients):
            sums[p, places[column, ALWAYS]] = 1.0
        variances: Array = np.einsum("pq,pq->p", sums @ covariance, sums)
        return np.sqrt(np.abs(variances))

    def cautions(self, optimum: Optimum) -> list[Caution]:
        """Name the intervals, and the effects within intervals, that the data do not determine."""
        errors = self._errors_by_interval(optimum.covariance)
        lost = [parameter for parameter, error in zip(self.parameters, errors, strict=True) if error > _LARGEST_ERROR]
        intervals = [parameter.term for parameter in lost if parameter.part == "baseline"]
        effects = [Coefficient(parameter.term) for parameter in lost if parameter.part == "time_varying"]
        notes = []
        if intervals:
            template = (
                "There are no deaths beyond those expected in {intervals}, so the excess hazard there is estimated as "
                "0, and its confidence limits mean nothing. Take out a break, to merge it with a neighbour."
            )
            notes.append(Note("interval_without_excess", template, intervals=Listing(intervals)))
        if effects:
            template = (
                "The data do not determine {effects}: some patients have no deaths beyond those expected in that "
                "interval. Give the term fewer breaks, as in time_varying={{'stage': [1, 5]}}."
            )
            notes.append(Note("effect_without_excess", template, effects=Listing(effects)))
        return [Caution(note, at_boundary=True) for note in notes]

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        """A piecewise model contains one with only some of its breaks, its columns and its changes of effect."""
        if not isinstance(other, PiecewiseHazard) or not set(other.jumps) <= set(self.jumps):
            return None
        if not spans(other.columns.named(other.used), self.columns.named(self.used), True):
            return None
        for time in other.jumps:
            theirs = other._changing_at(time)
            if theirs and not spans(theirs, self._changing_at(time), True):
                return None
        return Nesting(same_meaning=other.jumps == self.jumps)

    def _changing_at(self, time: float) -> set[str]:
        """Name the columns whose effect may change at a break."""
        return self.columns.named([j for j, breaks in self.steps.varying.items() if time in breaks])
