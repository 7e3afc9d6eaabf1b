"""The Exponentiated Weibull: F = (1 − e^(−z))^α, with z = e^y and α = e^s."""

from fasthaz_kernels.elementary import exp_and_complement, exp_in_range, exp_of_number, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    alpha = exp_of_number(s)
    # Each tail is exact past a clamp: log(1 − e^(−z)) = y on the left, and Λ = z − s on the right.
    clamped = at_most(at_least(y, -300.0), 300.0)
    whole_z = exp_in_range(clamped)
    z = at_most(whole_z, at_least(s, 0.0) + 45.0)
    right_tail = whole_z - z

    weibull_survival, weibull_cdf = exp_and_complement(-z)
    log_cdf = alpha * (log_one_plus(-weibull_survival, weibull_cdf) + at_most(y - clamped, 0.0))
    cdf, survival = exp_and_complement(log_cdf)
    # Λ/F tends to 1 where F underflows, so log F is the shift.
    cumulative = where(cdf < 1e-17, 1.0, (right_tail - log_one_plus(-cdf, survival)) / cdf)

    inverse_survival = 1.0 / survival
    r = z * weibull_survival / weibull_cdf  # ∂log(1 − e^(−z))/∂y
    log_r_y = 1.0 - z - r
    hazard = alpha * r * inverse_survival
    cumulative_s = log_cdf * inverse_survival
    growth_s = 1.0 + cdf * cumulative_s
    return (
        log_cdf + at_least(y - clamped, 0.0),
        cumulative,
        hazard + right_tail,
        cumulative_s,
        cumulative_s * (1.0 + cumulative_s),
        log_r_y + hazard,
        1.0 + cumulative_s,
        hazard * (log_r_y + cdf * hazard) - z - r * log_r_y,
        hazard * growth_s,
        cumulative_s * growth_s,
    )
