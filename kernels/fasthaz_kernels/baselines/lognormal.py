"""The log-normal: Λ = −log Φ(−y). It has no shape. Both tails come from Mills' ratio R(x) = Φ(−x)/φ(x)."""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from fasthaz_kernels.elementary import exp_and_complement, log, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


def _smooth_ratio(t: Any) -> Any:
    """(x + 4)·R(x), which is a gentle function of t = (x − 4)/(x + 4) on [−1, 1]."""
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_CHEBYSHEV = tuple(np.polynomial.chebyshev.chebinterpolate(_smooth_ratio, 24).tolist())


@traced
def _mills_ratio(x: Lanes) -> Lanes:
    inverse = 1.0 / (x + 4.0)
    t, later, latest = (x - 4.0) * inverse, broadcast(0.0), broadcast(0.0)
    for k in range(len(_CHEBYSHEV) - 1, 0, -1):
        later, latest = _CHEBYSHEV[k] + 2.0 * t * later - latest, later
    return (_CHEBYSHEV[0] + t * later - latest) * inverse


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    x = at_most(at_least(y, 0.0) - at_most(y, 0.0), 1e100)
    ratio, left, zero = _mills_ratio(x), y < 0.0, broadcast(0.0)
    log_tail = log(ratio) - 0.5 * x * x - 0.5 * math.log(2 * math.pi)
    tail, rest = exp_and_complement(log_tail)
    cumulative = where(left, where(tail < 1e-17, 1.0, -log_one_plus(-tail, rest) / tail), -log_tail)
    hazard = 1.0 / (ratio * where(left, rest, 1.0))
    unscaled = hazard * where(left, tail, 1.0)
    # Far to the right λ − y is lost to rounding, and its series takes over.
    far, v = y > 100.0, 1.0 / (x * x)
    psi_y = where(far, (1.0 - v * (2.0 - v * (10.0 - 74.0 * v))) / x, unscaled - y)
    psi_yy = where(far, -v * (1.0 - v * (6.0 - 50.0 * v)), unscaled * psi_y - 1.0)
    return where(left, log_tail, 0.0), cumulative, hazard, zero, zero, psi_y, zero, psi_yy, zero, zero
