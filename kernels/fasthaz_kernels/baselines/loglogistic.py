"""The log-logistic baseline: Λ = log(1 + e^y). It has no shape."""

from typing import NamedTuple

from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


class Softplus(NamedTuple):
    """These are log(1 + e^y) and its derivative p. The scaled ones are divided by e^min(y, 0), to avoid underflow."""

    value: Lanes
    scaled_value: Lanes
    scaled_p: Lanes
    p: Lanes  # 1/(1 + e^(−y))
    q: Lanes  # 1 − p


@traced
def softplus(y: Lanes) -> Softplus:
    """Compute log(1 + e^y) and its derivative, accurately in both tails."""
    odds = exp(at_most(y, 0.0) - at_least(y, 0.0))  # e^(−|y|), which is the smaller of p and q over the larger.
    log_one_plus_odds = log_one_plus(odds, 1.0 + odds)
    larger = 1.0 / (1.0 + odds)
    smaller = odds * larger
    is_positive = y > 0.0
    scaled_if_negative = where(odds < NEGLIGIBLE, 1.0, log_one_plus_odds / odds)
    return Softplus(
        value=at_least(y, 0.0) + log_one_plus_odds,
        scaled_value=where(is_positive, y + log_one_plus_odds, scaled_if_negative),
        scaled_p=larger,
        p=where(is_positive, larger, smaller),
        q=where(is_positive, smaller, larger),
    )


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift min(y, 0).

    With p = 1/(1 + e^(−y)) and q = 1 − p:

        λ = p      ψ_y = q      ψ_yy = −p·q
    """
    logistic = softplus(y)
    zero = broadcast(0.0)
    return BaselineTerms(
        shift=at_most(y, 0.0),
        cumulative=logistic.scaled_value,
        hazard=logistic.scaled_p,
        cumulative_s=zero,
        cumulative_ss=zero,
        psi_y=logistic.q,
        psi_s=zero,
        psi_yy=-logistic.p * logistic.q,
        psi_ys=zero,
        psi_ss=zero,
    )
