"""The power generalised Weibull: Λ = (1 + e^y)^(1/α) − 1, with α = e^s."""

from fasthaz_kernels.baselines.loglogistic import softplus
from fasthaz_kernels.elementary import exp_and_complement, exp_of_number
from fasthaz_kernels.lanes import Lanes, at_most, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    power = exp_of_number(-s)
    whole, scaled, slope, p, q = softplus(y)
    m, scaled_m = power * whole, power * scaled  # Λ = e^m − 1
    _, complement = exp_and_complement(-m)
    return (
        m + at_most(y, 0.0),
        scaled_m * where(m < 1e-17, 1.0, complement / m),
        power * slope,
        -scaled_m,
        scaled_m * (1.0 + m),
        q + power * p,
        -1.0 - m,
        (power - 1.0) * p * q,
        -power * p,
        m,
    )
