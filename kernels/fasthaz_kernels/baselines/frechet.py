"""The Fréchet baseline: F = exp(−e^(−y)). It is the Exponentiated Weibull's limit as α grows, and has no shape."""

from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp, exp_and_complement, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift log F, so that Λ and λ are divided by F.

    With u = e^(−y) and S = 1 − F:

        Λ = −log S      λ = u·F/S      ψ_y = λ/F − 1      ψ_yy = (λ/F)·(λ − 1)
    """
    clamped_y = at_most(at_least(y, -300.0), 45.0)  # Past 45, Λ = y.
    u = exp(-clamped_y)
    cdf, survival = exp_and_complement(-u)
    cumulative_over_cdf = where(cdf < NEGLIGIBLE, 1.0, (y - clamped_y - log_one_plus(-cdf, survival)) / cdf)
    hazard_over_cdf = u / survival
    zero = broadcast(0.0)
    return BaselineTerms(
        shift=-u,
        cumulative=cumulative_over_cdf,
        hazard=hazard_over_cdf,
        cumulative_s=zero,
        cumulative_ss=zero,
        psi_y=hazard_over_cdf - 1.0,
        psi_s=zero,
        psi_yy=hazard_over_cdf * (cdf * hazard_over_cdf - 1.0),
        psi_ys=zero,
        psi_ss=zero,
    )
