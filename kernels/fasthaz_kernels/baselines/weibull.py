"""The Weibull baseline: Λ = e^y. It has no shape."""

from fasthaz_kernels.baselines.terms import BaselineTerms
from fasthaz_kernels.lanes import Lanes, broadcast
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift y. Here Λ = λ = e^y and ψ = y."""
    zero = broadcast(0.0)
    one = broadcast(1.0)
    return BaselineTerms(
        shift=y,
        cumulative=one,
        hazard=one,
        cumulative_s=zero,
        cumulative_ss=zero,
        psi_y=one,
        psi_s=zero,
        psi_yy=zero,
        psi_ys=zero,
        psi_ss=zero,
    )
