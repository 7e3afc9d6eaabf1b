"""The log-normal baseline: Λ = −log Φ(−y). It has no shape. Both tails come from Mills' ratio R(x) = Φ(−x)/φ(x)."""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp_and_complement, log, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


def _transformed_mills_ratio(t: Any) -> Any:
    """Return (x + 4)·R(x) at t = (x − 4)/(x + 4). As a function of t on [−1, 1], it is close to a polynomial."""
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_CHEBYSHEV_SERIES = tuple(np.polynomial.chebyshev.chebinterpolate(_transformed_mills_ratio, 24).tolist())


@traced
def _mills_ratio(x: Lanes) -> Lanes:
    """Return R(x) for x ≥ 0, by Clenshaw's recurrence b_k = c_k + 2·t·b_(k+1) − b_(k+2) on the Chebyshev series."""
    inverse = 1.0 / (x + 4.0)
    t = (x - 4.0) * inverse
    b_next = broadcast(0.0)
    b_after_next = broadcast(0.0)
    for coefficient in reversed(_CHEBYSHEV_SERIES[1:]):
        b = coefficient + 2.0 * t * b_next - b_after_next
        b_after_next = b_next
        b_next = b
    return (_CHEBYSHEV_SERIES[0] + t * b_next - b_after_next) * inverse


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift log Φ(y) where y is negative, and 0 elsewhere.

    With φ and Φ the standard normal density and distribution function:

        λ = φ(y)/Φ(−y)      ψ_y = λ − y      ψ_yy = λ·ψ_y − 1
    """
    x = at_most(at_least(y, 0.0) - at_most(y, 0.0), 1e100)  # |y|
    mills_ratio = _mills_ratio(x)
    is_left = y < 0.0
    # The tail is Φ(−x), which is F on the left and survival on the right.
    log_tail = log(mills_ratio) - 0.5 * x * x - 0.5 * math.log(2 * math.pi)
    tail, one_minus_tail = exp_and_complement(log_tail)
    cumulative_over_cdf = where(tail < NEGLIGIBLE, 1.0, -log_one_plus(-tail, one_minus_tail) / tail)
    scaled_cumulative = where(is_left, cumulative_over_cdf, -log_tail)
    scaled_hazard = 1.0 / (mills_ratio * where(is_left, one_minus_tail, 1.0))
    hazard = scaled_hazard * where(is_left, tail, 1.0)

    # Far to the right λ − y is lost to rounding, so its asymptotic series in v = 1/y² is used.
    is_far_right = y > 100.0
    v = 1.0 / (x * x)
    psi_y = where(is_far_right, (1.0 - v * (2.0 - v * (10.0 - 74.0 * v))) / x, hazard - y)
    psi_yy = where(is_far_right, -v * (1.0 - v * (6.0 - 50.0 * v)), hazard * psi_y - 1.0)
    zero = broadcast(0.0)
    return BaselineTerms(
        shift=where(is_left, log_tail, 0.0),
        cumulative=scaled_cumulative,
        hazard=scaled_hazard,
        cumulative_s=zero,
        cumulative_ss=zero,
        psi_y=psi_y,
        psi_s=zero,
        psi_yy=psi_yy,
        psi_ys=zero,
        psi_ss=zero,
    )
