"""What to tell the user when a general hazard model's baseline has reached a boundary."""

import numpy as np

from fasthaz._hazards.abilities import Caution, Optimum
from fasthaz._hazards.general.baselines import Baseline
from fasthaz._hazards.general.coordinates import STEEPNESS, GeneralCoordinates
from fasthaz._notes import Coefficient, Listing, Note
from fasthaz._parts import Array

_FARTHEST_LEVEL = 15.0  # Of c at the average covariates. Past it the data see only a tail of the baseline.
_LARGEST_USEFUL_LOG_ALPHA = 20.0
_LARGEST_USEFUL_LOG_KAPPA = 5.0  # And its negative is the least.
_STEEP = 2.0  # A log steepness.


def limit_note(baseline: Baseline, limit: GeneralCoordinates, theta: Array) -> Note:
    sigma, kappa = np.exp(np.minimum(limit.natural(theta)[0][:2], 700))
    return Note(
        "baseline-at-limit",
        "The baseline is at a boundary: the likelihood rises for ever as alpha grows, towards {end}. This fit is that "
        "limit (sigma {sigma:.4g} and kappa {kappa:.4g} under baseline={name!r}).",
        end=baseline.ends[1],
        sigma=float(sigma),
        kappa=float(kappa),
        name=limit.baseline.name,
    )


def tends_to_step(hazard: GeneralCoordinates, theta: Array) -> bool:
    """Whether the baseline's steepness is running to infinity: through κ, or through α until its bound stops it."""
    if not hazard.baseline.has_kappa:
        return False
    is_stopped = hazard.shape is not None and theta[hazard.shape] >= hazard.upper[hazard.shape]
    return bool(theta[STEEPNESS] > (_STEEP if is_stopped else _LARGEST_USEFUL_LOG_KAPPA))


def shape_cautions(hazard: GeneralCoordinates, theta: Array) -> list[Caution]:
    with np.errstate(all="ignore"):
        logs = hazard.natural(theta)[0]
    shape, baseline = hazard.shape, hazard.baseline
    if shape is not None and theta[shape] <= hazard.lower[shape]:
        direction = f"alpha runs to 0, towards {baseline.ends[0]}"
    elif tends_to_step(hazard, theta) or (baseline.has_kappa and logs[STEEPNESS] > _LARGEST_USEFUL_LOG_KAPPA):
        note = Note(
            "baseline-step",
            "The baseline is at a boundary: it steepens without limit, towards a step. Its intervals are too narrow.",
        )
        return [Caution(note, at_boundary=True)]
    elif shape is not None and (theta[shape] >= hazard.upper[shape] or logs[shape] > _LARGEST_USEFUL_LOG_ALPHA):
        direction = f"alpha runs to infinity, towards {baseline.ends[1]}"
    elif baseline.has_kappa and logs[STEEPNESS] < -_LARGEST_USEFUL_LOG_KAPPA:
        direction = "kappa runs to 0, towards a hazard that falls as 1/t"
    else:
        return []
    note = Note(
        "baseline-at-boundary",
        "The baseline is at a boundary: {direction}. Its own parameters mean little.",
        direction=direction,
    )
    return [Caution(note, at_boundary=True, is_harmless=True)]


def origin_cautions(hazard: GeneralCoordinates, optimum: Optimum) -> list[Caution]:
    columns = hazard.columns
    far = [Coefficient(repr(columns.names[j])) for j in hazard.used if columns.far[j] and j not in hazard.tied]
    in_tail = abs(hazard.constant @ optimum.theta) > _FARTHEST_LEVEL and not hazard.baseline.scale_is_level
    if not far or hazard.intercept or (optimum.is_stationary and not in_tail):
        return []
    note = Note(
        "origin-in-tail",
        "With no intercept, the distance of {columns} from 0 pushes the data into a tail of the baseline, where its "
        "parameters mean little. Centre at a typical value, as in I(year - 2000), or give intercept=True.",
        columns=Listing(far),
    )
    return [Caution(note, at_boundary=True)]
