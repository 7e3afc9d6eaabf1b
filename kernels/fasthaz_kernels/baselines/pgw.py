"""The power generalised Weibull baseline: Λ = (1 + e^y)^(1/α) − 1, with α = e^s."""

from fasthaz_kernels.baselines.loglogistic import softplus
from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp_and_complement, exp_of_number
from fasthaz_kernels.lanes import Lanes, at_most, where
from fasthaz_kernels.tracing import traced


@traced
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift m + min(y, 0).

    With m = log(1 + e^y)/α, p = 1/(1 + e^(−y)) and q = 1 − p:

        Λ = e^m − 1       λ = e^m·p/α              Λ_s = −m·e^m      Λ_ss = m·(1 + m)·e^m
        ψ_y = q + p/α     ψ_yy = (1/α − 1)·p·q
        ψ_s = −1 − m      ψ_ys = −p/α              ψ_ss = m
    """
    inverse_alpha = exp_of_number(-s)
    logistic = softplus(y)
    m = inverse_alpha * logistic.value
    scaled_m = inverse_alpha * logistic.scaled_value  # m/e^min(y, 0)
    _, cumulative_over_exp_m = exp_and_complement(-m)
    return BaselineTerms(
        shift=m + at_most(y, 0.0),
        cumulative=scaled_m * where(m < NEGLIGIBLE, 1.0, cumulative_over_exp_m / m),
        hazard=inverse_alpha * logistic.scaled_p,
        cumulative_s=-scaled_m,
        cumulative_ss=scaled_m * (1.0 + m),
        psi_y=logistic.q + inverse_alpha * logistic.p,
        psi_s=-1.0 - m,
        psi_yy=(inverse_alpha - 1.0) * logistic.p * logistic.q,
        psi_ys=-inverse_alpha * logistic.p,
        psi_ss=m,
    )
