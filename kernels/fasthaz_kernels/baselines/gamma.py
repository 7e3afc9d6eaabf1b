"""The gamma and generalised gamma: Λ = −log Q(k, z), with z = e^y and k = α = e^s.

Left of z = k + 1, P = 1 − Q is a series. Right of it Q is a continued fraction. Each is differentiated twice in k as
it is summed. Until the last step, derivatives are in k and not in s.
"""

import math

from fasthaz_kernels.elementary import exp, exp_and_complement, log, log_one_plus
from fasthaz_kernels.jit import inline
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast, mask_bits, where


@inline
def _digamma_and_trigamma(k: float) -> tuple[float, float]:
    first = second = 0.0
    while k < 16:
        first, second, k = first - 1 / k, second + 1 / (k * k), k + 1
    v = 1 / (k * k)
    first += math.log(k) - 0.5 / k - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132))))
    return first, second + (1 + 0.5 / k + v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))) / k


@inline
def _left(y: Lanes, z: Lanes, k: float, digamma: float, trigamma: float) -> tuple[Lanes, ...]:
    """P = z^k·e^(−z)/Γ(k + 1)·Σ z^n/((k + 1)···(k + n)). The shift is log P."""
    term, total, total_k, total_kk = broadcast(1.0), broadcast(1.0), broadcast(0.0), broadcast(0.0)
    harmonic = squares = n = 0.0
    while mask_bits(term > 1e-18 * total):
        n += 1
        inverse = 1 / (k + n)
        harmonic, squares, term = harmonic + inverse, squares + inverse * inverse, term * z * inverse
        total, total_k, total_kk = total + term, total_k - harmonic * term, total_kk + (harmonic**2 + squares) * term
    log_p, slope = k * y - z - math.lgamma(k + 1) + log(total), total_k / total
    log_p_k, log_p_kk = y - digamma - 1 / k + slope, 1 / (k * k) - trigamma + total_kk / total - slope * slope
    p, q = exp_and_complement(log_p)
    hazard, by_k = k / (total * q), log_p_k / q
    by_kk = (log_p_kk + log_p_k * by_k) / q
    psi_y, psi_k = k - z + p * hazard, y - digamma + p * by_k
    cumulative = where(p < 1e-17, 1.0, -log_one_plus(-p, q) / p)
    return (
        log_p,
        cumulative,
        hazard,
        by_k,
        by_kk,
        psi_y,
        psi_k,
        p * hazard * psi_y - z,
        1.0 + p * hazard * psi_k,
        p * by_kk - trigamma,
    )


@inline
def _right(y: Lanes, z: Lanes, k: float, digamma: float, trigamma: float) -> tuple[Lanes, ...]:
    """Q = z^k·e^(−z)/(Γ(k)·λ), where λ = z + 1 − k − r_1 and r_n = n·(n − k)/(z + 2n + 1 − k − r_(n+1))."""
    r = r_k = r_kk = broadcast(0.0)
    for n in range(int(14 + 100 / (k + 1) + 6 * math.sqrt(k)), 0, -1):
        inverse = 1.0 / (z + (2 * n + 1 - k) - r)
        r, fall = n * (n - k) * inverse, 1.0 + r_k  # How fast the denominator falls with k.
        r_k = (r * fall - n) * inverse
        r_kk = (2.0 * r_k * fall + r * r_kk) * inverse
    hazard = z + (1 - k) - r
    psi_y, psi_k = 1.0 - r, -(1.0 + r_k) / hazard
    psi_kk = -r_kk / hazard - psi_k * psi_k
    cumulative = z - k * y + math.lgamma(k) + log(hazard)
    psi_yy = (psi_y - k) * psi_y - z * r
    return (
        broadcast(0.0),
        cumulative,
        hazard,
        digamma - y + psi_k,
        trigamma + psi_kk,
        psi_y,
        psi_k,
        psi_yy,
        -r_k,
        psi_kk,
    )


@inline
def terms(y: Lanes, s: float) -> tuple[Lanes, ...]:
    k, clamped = math.exp(s), at_most(y, 300.0)  # Past the clamp, Λ = λ = z.
    z, (digamma, trigamma) = exp(clamped), _digamma_and_trigamma(k)
    is_left, edge = z < k + 1, math.log(k + 1)
    a = b = _left(at_most(y, edge), where(is_left, z, 0.0), k, digamma, trigamma)
    if mask_bits(z >= k + 1):
        b = _right(at_least(clamped, edge), at_least(z, k + 1), k, digamma, trigamma)
    by_s, psi_s = k * where(is_left, a[3], b[3]), k * where(is_left, a[6], b[6])
    return (
        where(is_left, a[0], y - clamped),
        where(is_left, a[1], b[1]),
        where(is_left, a[2], b[2]),
        by_s,
        by_s + k * k * where(is_left, a[4], b[4]),
        where(is_left, a[5], b[5]),
        psi_s,
        where(is_left, a[7], b[7]),
        k * where(is_left, a[8], b[8]),
        psi_s + k * k * where(is_left, a[9], b[9]),
    )
