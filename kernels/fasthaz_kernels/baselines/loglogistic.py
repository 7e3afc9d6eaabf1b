"""The log-logistic: Λ = log(1 + e^y). It has no shape."""

from fasthaz_kernels.elementary import exp, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


@traced
def softplus(y: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """log(1 + e^y); it and its slope p, each over e^min(y, 0); then p and 1 − p."""
    small = exp(at_most(y, 0.0) - at_least(y, 0.0))
    rest, larger = log_one_plus(small, 1.0 + small), 1.0 / (1.0 + small)
    scaled = where(y > 0.0, y + rest, where(small < 1e-17, 1.0, rest / small))
    return (
        at_least(y, 0.0) + rest,
        scaled,
        larger,
        where(y > 0.0, larger, small * larger),
        where(y > 0.0, small * larger, larger),
    )


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    _, cumulative, hazard, p, q = softplus(y)
    zero = broadcast(0.0)
    return at_most(y, 0.0), cumulative, hazard, zero, zero, q, zero, -p * q, zero, zero
