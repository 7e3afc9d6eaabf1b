"""The Fréchet: F = exp(−e^(−y)), the limit of the Exponentiated Weibull as α grows. It has no shape."""

from fasthaz_kernels.elementary import exp, exp_and_complement, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    clamped = at_most(at_least(y, -300.0), 45.0)  # Past 45, Λ = y.
    u = exp(-clamped)
    cdf, survival = exp_and_complement(-u)
    cumulative = where(cdf < 1e-17, 1.0, (y - clamped - log_one_plus(-cdf, survival)) / cdf)
    hazard = u / survival
    zero = broadcast(0.0)
    return -u, cumulative, hazard, zero, zero, hazard - 1.0, zero, hazard * (cdf * hazard - 1.0), zero, zero
