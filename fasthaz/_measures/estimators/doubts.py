"""Warnings for an estimate that rests on too little."""

import numpy as np

from fasthaz._errors import counted, warn
from fasthaz._measures.estimators.risk_table import RiskSet
from fasthaz._parts import Array

_FEW = 10
_LARGE_STEP = 0.1


def warn_of_gaps(risk: RiskSet, start: float, last: int, label: str) -> None:
    """Of a risk set that is empty, or dies out, between `start` and the place `last` in the grid."""
    counts, gaps = risk.after(start), risk.gaps(start)[last]
    if gaps > 0.01:
        warn(f"Nobody{label} is at risk for {gaps:.3g} years. The estimate assumes that nobody would have died then.")
    all_die = (risk.all_die & counts)[:-1][: last + 1]
    if all_die.any():
        warn(
            f"Everyone at risk{label} dies at {risk.grid[all_die.argmax()]:.4g} years, before others enter, so "
            "survival is 0 from then on. Start later, with given= or a later entry=."
        )


def warn_of_thin_step(risk: RiskSet, curve: Array, last: int, label: str) -> None:
    """Of a large step in the curve, up to the place `last`, that a few of a larger group's patients decide."""
    steps = np.abs(np.diff(curve[: last + 1], prepend=curve[0]))
    if steps.max() <= _LARGE_STEP / 2 or risk.heads.max() < 2 * _FEW:  # In a small group every step is large.
        return
    at_risk, deaths = risk.heads[: last + 1], risk.dead_heads[: last + 1]
    # Before most have entered, a smaller step matters: all of the later curve is multiplied by it.
    early = 3 * at_risk <= np.maximum.accumulate(risk.heads[::-1])[::-1][: last + 1]
    few = (deaths > 0) & (at_risk < np.where(early, 2 * _FEW, _FEW))
    thin = few & (steps > np.where(early, _LARGE_STEP / 2, _LARGE_STEP)) & ~(early & risk.all_die[: last + 1])
    if thin.any():
        k = int(np.argmax(steps * thin))
        remedy = "Start later, with given= or a later entry=, or widen period=" if early[k] else "Ask for earlier times"
        warn(
            f"The estimate{label} moves by {steps[k]:.2f} at {risk.grid[k]:.4g} years, a step that rests on only "
            f"{counted(deaths[k], 'death')} among {counted(at_risk[k], 'patient')} at risk. Later estimates carry it, "
            f"and their limits may be too narrow. {remedy}."
        )


def warn_of_thin_band(risk: RiskSet, part: Array, times: Array, label: str) -> None:
    """Of an age band, with this `part` of the standardised estimate at `times`, that a few patients decide."""
    size, at_risk = risk.size, risk.at_risk_at(times)
    fragile = (times > 0) & (at_risk > 0) & (at_risk < _FEW) & (part > at_risk * _LARGE_STEP / 2)
    remedy = "Merge that age band with a neighbour by giving standard= your own groups"
    if size < _FEW:
        warn(f"The estimate{label} rests on only {counted(size, 'patient')}, too few for the limits to hold. {remedy}.")
    elif fragile.any():
        k = int(np.argmin(np.where(fragile, times, np.inf)))
        warn(
            f"The estimate{label} rests on only {counted(at_risk[k], 'patient')} at risk at {times[k]:.4g} years, "
            f"too few for the limits to hold. {remedy}, or ask for earlier times."
        )
