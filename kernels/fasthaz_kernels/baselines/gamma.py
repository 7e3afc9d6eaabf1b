"""The gamma and generalised gamma baselines: Λ = −log Q(k, z), with z = e^y and k = α = e^s.

Q is the regularised upper incomplete gamma function. Left of z = k + 1, P = 1 − Q comes from a series. Right of it, Q
comes from a continued fraction. Each is differentiated twice in k as it is summed.
"""

import math
from typing import NamedTuple

from fasthaz_kernels.baselines.terms import NEGLIGIBLE, BaselineTerms
from fasthaz_kernels.elementary import exp, exp_and_complement, log, log_one_plus
from fasthaz_kernels.jit import inline
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, mask_bits, where


class _TermsInK(NamedTuple):
    """These are the `BaselineTerms`, with derivatives in k in place of those in s."""

    shift: Lanes
    cumulative: Lanes
    hazard: Lanes
    cumulative_k: Lanes
    cumulative_kk: Lanes
    psi_y: Lanes
    psi_k: Lanes
    psi_yy: Lanes
    psi_yk: Lanes
    psi_kk: Lanes


@inline
def _digamma_and_trigamma(k: float) -> tuple[float, float]:
    """Return the first two derivatives of log Γ(k), by recurrence up to k = 16 and asymptotic series from there."""
    digamma = 0.0
    trigamma = 0.0
    while k < 16:
        digamma -= 1 / k
        trigamma += 1 / (k * k)
        k += 1
    v = 1 / (k * k)
    digamma += math.log(k) - 0.5 / k - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132))))
    trigamma += (1 + 0.5 / k + v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))) / k
    return digamma, trigamma


@inline
def _from_series(y: Lanes, z: Lanes, k: float, digamma: float, trigamma: float) -> _TermsInK:
    """Return the terms with the shift log P, from P = z^k·e^(−z)/Γ(k + 1)·Σ z^n/((k + 1)···(k + n))."""
    term = broadcast(1.0)
    series = broadcast(1.0)
    series_k = broadcast(0.0)
    series_kk = broadcast(0.0)
    inverses = 0.0  # Σ 1/(k + j) up to j = n, which is minus the derivative of the log of the term.
    squared_inverses = 0.0
    n = 0.0
    while mask_bits(term > 1e-18 * series):
        n += 1
        inverse = 1 / (k + n)
        inverses += inverse
        squared_inverses += inverse * inverse
        term = term * z * inverse
        series = series + term
        series_k = series_k - inverses * term
        series_kk = series_kk + (inverses**2 + squared_inverses) * term

    log_p = k * y - z - math.lgamma(k + 1) + log(series)
    log_series_k = series_k / series
    log_p_k = y - digamma - 1 / k + log_series_k
    log_p_kk = 1 / (k * k) - trigamma + series_kk / series - log_series_k * log_series_k
    p, q = exp_and_complement(log_p)
    hazard_over_p = k / (series * q)
    cumulative_k_over_p = log_p_k / q
    cumulative_kk_over_p = (log_p_kk + log_p_k * cumulative_k_over_p) / q
    psi_y = k - z + p * hazard_over_p
    psi_k = y - digamma + p * cumulative_k_over_p
    return _TermsInK(
        shift=log_p,
        cumulative=where(p < NEGLIGIBLE, 1.0, -log_one_plus(-p, q) / p),
        hazard=hazard_over_p,
        cumulative_k=cumulative_k_over_p,
        cumulative_kk=cumulative_kk_over_p,
        psi_y=psi_y,
        psi_k=psi_k,
        psi_yy=p * hazard_over_p * psi_y - z,
        psi_yk=1.0 + p * hazard_over_p * psi_k,
        psi_kk=p * cumulative_kk_over_p - trigamma,
    )


@inline
def _from_continued_fraction(y: Lanes, z: Lanes, k: float, digamma: float, trigamma: float) -> _TermsInK:
    """Return the terms with no shift, from Q = z^k·e^(−z)/(Γ(k)·λ).

    Here λ = z + 1 − k − r_1, and r_n = n·(n − k)/(z + 2n + 1 − k − r_(n+1)).
    """
    r = broadcast(0.0)
    r_k = broadcast(0.0)
    r_kk = broadcast(0.0)
    depth = int(14 + 100 / (k + 1) + 6 * math.sqrt(k))
    for n in range(depth, 0, -1):
        inverse_denominator = 1.0 / (z + (2 * n + 1 - k) - r)
        minus_denominator_k = 1.0 + r_k
        r = n * (n - k) * inverse_denominator
        r_k = (r * minus_denominator_k - n) * inverse_denominator
        r_kk = (2.0 * r_k * minus_denominator_k + r * r_kk) * inverse_denominator

    hazard = z + (1 - k) - r
    psi_y = 1.0 - r
    psi_k = -(1.0 + r_k) / hazard
    psi_kk = -r_kk / hazard - psi_k * psi_k
    return _TermsInK(
        shift=broadcast(0.0),
        cumulative=z - k * y + math.lgamma(k) + log(hazard),
        hazard=hazard,
        cumulative_k=digamma - y + psi_k,
        cumulative_kk=trigamma + psi_kk,
        psi_y=psi_y,
        psi_k=psi_k,
        psi_yy=(psi_y - k) * psi_y - z * r,
        psi_yk=-r_k,
        psi_kk=psi_kk,
    )


@inline
def terms(y: Lanes, s: float) -> BaselineTerms:
    """Return the terms with the shift log P left of z = k + 1, and 0 right of it.

    With ψ = k·y − z − log Γ(k) + Λ:

        ψ_y = k − z + λ      ψ_yy = λ·ψ_y − z
        ψ_k = y − digamma(k) + Λ_k      ψ_yk = 1 + λ·ψ_k      ψ_kk = Λ_kk − trigamma(k)

    As k = e^s, any function f has f_s = k·f_k and f_ss = f_s + k²·f_kk.
    """
    k = math.exp(s)
    clamped_y = at_most(y, 300.0)  # Past the clamp, Λ = λ = z.
    z = exp(clamped_y)
    digamma, trigamma = _digamma_and_trigamma(k)

    # Each method is given harmless values in the lanes that belong to the other.
    is_left = z < k + 1
    boundary_y = math.log(k + 1)
    left = _from_series(at_most(y, boundary_y), where(is_left, z, 0.0), k, digamma, trigamma)
    right = left
    if mask_bits(z >= k + 1):
        right = _from_continued_fraction(at_least(clamped_y, boundary_y), at_least(z, k + 1), k, digamma, trigamma)

    cumulative_s = k * where(is_left, left.cumulative_k, right.cumulative_k)
    psi_s = k * where(is_left, left.psi_k, right.psi_k)
    return BaselineTerms(
        shift=where(is_left, left.shift, y - clamped_y),
        cumulative=where(is_left, left.cumulative, right.cumulative),
        hazard=where(is_left, left.hazard, right.hazard),
        cumulative_s=cumulative_s,
        cumulative_ss=cumulative_s + k * k * where(is_left, left.cumulative_kk, right.cumulative_kk),
        psi_y=where(is_left, left.psi_y, right.psi_y),
        psi_s=psi_s,
        psi_yy=where(is_left, left.psi_yy, right.psi_yy),
        psi_ys=k * where(is_left, left.psi_yk, right.psi_yk),
        psi_ss=psi_s + k * k * where(is_left, left.psi_kk, right.psi_kk),
    )
