"""The Weibull: Λ = e^y. It has no shape."""

from fasthaz_kernels.lanes import Lanes, broadcast
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    zero, one = broadcast(0.0), broadcast(1.0)
    return y, one, one, zero, zero, one, zero, zero, zero, zero
