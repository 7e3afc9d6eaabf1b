"""The Weibull: Λ = e^y. It has no shape."""

from fasthaz_kernels.lanes import Lanes, spread
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    zero, one = spread(0.0), spread(1.0)
    return y, one, one, zero, zero, one, zero, zero, zero, zero
