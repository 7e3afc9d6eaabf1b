"""The Exponentiated Weibull baseline: F = W^α, where W = 1 − e^(−z) is the Weibull's F, z = e^y and α = e^s."""

from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp_and_complement, exp_in_range, exp_of_number, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift log F, so that Λ, λ and the derivatives of Λ are divided by F.

    With S = 1 − F, r = ∂log W/∂y and g = ∂log r/∂y = 1 − z − r:

        Λ = −log S          λ = α·r·F/S                        Λ_s = F·log F/S       Λ_ss = Λ_s·(1 + log F/S)
        ψ_y = g + λ/F       ψ_yy = (λ/F)·(g + λ) − z − r·g
        ψ_s = 1 + Λ_s/F     ψ_ys = (λ/F)·(1 + Λ_s)             ψ_ss = (Λ_s/F)·(1 + Λ_s)
    """
    alpha = exp_of_number(s)
    # Each tail is exact past a clamp: log W = y on the left, and Λ = z − s on the right.
    clamped_y = at_most(at_least(y, -300.0), 300.0)
    unclamped_z = exp_in_range(clamped_y)
    z = at_most(unclamped_z, at_least(s, 0.0) + 45.0)
    z_past_clamp = unclamped_z - z

    weibull_survival, weibull_cdf = exp_and_complement(-z)
    log_weibull_cdf = log_one_plus(-weibull_survival, weibull_cdf) + at_most(y - clamped_y, 0.0)
    log_cdf = alpha * log_weibull_cdf
    cdf, survival = exp_and_complement(log_cdf)
    cumulative_over_cdf = where(cdf < NEGLIGIBLE, 1.0, (z_past_clamp - log_one_plus(-cdf, survival)) / cdf)

    inverse_survival = 1.0 / survival
    r = z * weibull_survival / weibull_cdf
    g = 1.0 - z - r
    hazard_over_cdf = alpha * r * inverse_survival
    cumulative_s_over_cdf = log_cdf * inverse_survival
    one_plus_cumulative_s = 1.0 + cdf * cumulative_s_over_cdf
    return BaselineTerms(
        shift=log_cdf + at_least(y - clamped_y, 0.0),
        cumulative=cumulative_over_cdf,
        hazard=hazard_over_cdf + z_past_clamp,
        cumulative_s=cumulative_s_over_cdf,
        cumulative_ss=cumulative_s_over_cdf * (1.0 + cumulative_s_over_cdf),
        psi_y=g + hazard_over_cdf,
        psi_s=1.0 + cumulative_s_over_cdf,
        psi_yy=hazard_over_cdf * (g + cdf * hazard_over_cdf) - z - r * g,
        psi_ys=hazard_over_cdf * one_plus_cumulative_s,
        psi_ss=cumulative_s_over_cdf * one_plus_cumulative_s,
    )
