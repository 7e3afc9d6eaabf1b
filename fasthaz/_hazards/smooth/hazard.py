"""Smooth models: log h_E is a sum of natural cubic splines, of time and of covariates, and of their products."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import parse
from fasthaz._hazards.abilities import Nesting, Spans
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.log_linear.hazard import LogLinearHazard
from fasthaz._hazards.parameters import Columns
from fasthaz._hazards.smooth.layout import Layout, learn_layout
from fasthaz._hazards.smooth.options import Smooth, arguments_of, named_terms, with_terms_rewritten
from fasthaz._hazards.smooth.terms import SmoothTerms
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts

# A contrast rests on a shrunk interaction if, without the shrinkage, its variance would be larger by this share.
_MOST_VARIANCE_HIDDEN = 0.2


def _options(arguments: Arguments) -> Smooth | None:
    """Return the `Smooth` that the user gave, or None for the automatic model."""
    return arguments.baseline if isinstance(arguments.baseline, Smooth) else None


class SmoothHazard(LogLinearHazard):
    """The automatic smooth model, or one whose terms a `Smooth` names."""

    name = "smooth"
    baselines = ("smooth",)
    options = Smooth
    state = "smooth layout"
    beyond_data = (
        "A smooth model holds its hazard constant after the data end, and beyond a covariate's range continues only "
        "the straight, proportional part of its effect."
    )

    @classmethod
    def checked(cls, arguments: AnyArguments) -> AnyArguments:
        smooth = _options(arguments)
        structure = arguments.structure.upper()
        if smooth is None:
            is_varying = bool(parse(arguments.formula)) and structure != "PH"
        else:
            named_terms(smooth, arguments.formula)
            is_varying = bool(smooth.time_varying)
        allowed = ("", "NON-PH") if is_varying else ("", "NON-PH", "PH")
        if structure not in allowed or arguments.time_formula is not None or arguments.intercept:
            raise DataError(
                "A smooth model has its own intercept, and no time part. Leave out structure=, time_formula= and "
                "intercept=. To choose which effects change with time, give baseline=Smooth(time_varying=[...])."
            )
        return replace(arguments, structure="non-PH" if is_varying else "PH")

    @classmethod
    def rewritten(cls, arguments: AnyArguments, rewrite: Callable[[str], str]) -> AnyArguments:
        smooth = _options(arguments)
        if smooth is not None:
            arguments = replace(arguments, baseline=with_terms_rewritten(smooth, rewrite))
        return cls.checked(arguments)

    @classmethod
    def learn(cls, arguments: Arguments, design: Design, parts: Parts[Patients]) -> object:
        is_varying = arguments.structure != "PH"
        return learn_layout(_options(arguments), is_varying, arguments.formula, design, parts).saved()

    @classmethod
    def of(cls, arguments: Arguments, design: Design, columns: Columns) -> Self:
        smooth = _options(arguments)
        layout = Layout.loaded(design.states[cls.state])
        terms = SmoothTerms(layout, design, columns, smooth is None or smooth.penalised, automatic=smooth is None)
        return cls(str(arguments.baseline), terms)

    @classmethod
    def saved(cls, baseline: Smooth | str) -> object:
        return arguments_of(baseline) if isinstance(baseline, Smooth) else baseline

    @classmethod
    def loaded(cls, saved: dict[str, Any] | str) -> object:
        return Smooth(**saved) if isinstance(saved, dict) else saved

    def __init__(self, title: str, terms: SmoothTerms) -> None:
        super().__init__(title, terms, terms.parameters)
        layout = terms.layout
        self.splines = terms
        self.penalties = terms.penalties
        self.groups = terms.groups
        self.knots = list(layout.axis.knots)
        level = len(self.knots) + np.arange(len(terms.used))
        reported = layout.mixing if layout.averaging is None else layout.averaging @ layout.mixing
        self.to_natural[np.ix_(level, level)] = reported
        self.to_natural[0, level] = -layout.means @ layout.mixing

    def contrast_notes(self, gradient: Array, covariance: Array, edfs: Array) -> list[Note]:
        """Warn of each strongly shrunk interaction on which one of some contrasts rests.

        `gradient` has a column for each contrast. A coefficient with e effective degrees of freedom keeps about that
        share of its size, and has 1 − e times its prior variance. Without the penalty, it would have 1/e times that.
        """
        covariances = covariance @ gradient
        variances = np.einsum("pc,pc->c", gradient, covariances)
        notes = []
        for (first, second), (places, least_prior_variance) in self.splines.straight_interactions.items():
            kept = np.clip(edfs[places], 1e-6, 1.0)
            # The regression of each contrast on each coefficient allows for what the main effects make up for.
            slopes = covariances[places] / covariance.diagonal()[places, None]
            hidden_variances = (least_prior_variance * (1 - kept) ** 2 / kept) @ slopes**2
            if (hidden_variances > _MOST_VARIANCE_HIDDEN * variances).any():
                notes.append(
                    Note(
                        "shrunk_interaction",
                        "This contrast rests on the interaction of {first} and {second}, which the smooth model has "
                        "shrunk to about {kept:.0%} of its size. If that interaction is the question, write "
                        "{first} * {second} in the formula, where it is not shrunk.",
                        first=first,
                        second=second,
                        kept=float(kept.mean()),
                    )
                )
        return notes

    def nesting(self, other: Hazard, spans: Spans) -> Nesting | None:
        """Neither model may be penalised, as the ratio of penalised likelihoods is no chi-square."""
        if not isinstance(other, SmoothHazard) or self.penalties or other.penalties:
            return None
        own = self.splines
        theirs = other.splines
        own_knots = dict(zip(own.names, own.layout.knots, strict=True))
        their_knots = zip(theirs.names, theirs.layout.knots, strict=True)
        if own.axis != theirs.axis or any(own_knots.get(name) != knots for name, knots in their_knots if knots):
            return None
        has_shapes = {one for one in other.parameters if one.part != "level"} <= set(self.parameters)
        if has_shapes and spans(other.columns.named(other.used), self.columns.named(self.used), True):
            return Nesting(same_meaning=False)  # The knots, and so the parameters' meaning, move with the cohort.
        return None
