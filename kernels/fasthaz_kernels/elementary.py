"""exp and log on lanes, by range reduction and a polynomial: Numba has no vector versions. Good to 2 ulp."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from fasthaz_kernels.lanes import Lanes, at_least, at_most, on_bits, where
from fasthaz_kernels.tracing import DOUBLE, call, traced

_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")  # Short enough that its product with an exponent is exact.
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding it rounds to an integer, and leaves a biased exponent in the low bits.
_ROOT_HALF_BITS, _ONE_BITS, _TWO_52_BITS = (int(np.float64(x).view(np.int64)) for x in (0.5**0.5, 1.0, 2.0**52))
_SMALLEST = float(np.finfo(np.float64).tiny)


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """A power series cut short as a Chebyshev series, which needs two terms fewer for the same accuracy."""
    tail = Polynomial([0.0] * terms + series[terms:]).convert(domain=(low, high), kind=Chebyshev)
    return tuple(np.add(tail.truncate(terms).convert(kind=Polynomial).coef, series[:terms]).tolist())


_E = _economised([1 / math.factorial(k + 2) for k in range(16)], -0.3466, 0.3466, 10)  # (e^r − 1 − r)/r²
_L = _economised([2 / (2 * k + 3) for k in range(14)], 0.0, 0.02944, 7)  # (2·atanh(u)/u − 2)/u², in u²


@traced
def _reduce_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """2^n and e^r − 1, for x = n·log 2 + r from −709.1, where 2^n is 0, to 709.9, where it is infinite."""
    shifted = x * (1 / math.log(2.0)) + _ROUNDER
    n = shifted - _ROUNDER
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    r2 = r * r
    even = (((_E[8] * r2 + _E[6]) * r2 + _E[4]) * r2 + _E[2]) * r2 + _E[0]
    odd = (((_E[9] * r2 + _E[7]) * r2 + _E[5]) * r2 + _E[3]) * r2 + _E[1]
    return on_bits("shl", shifted, 52), (odd * r + even) * r2 + r


@traced
def exp_in_range(x: Lanes) -> Lanes:
    """For an x that is already clamped."""
    power, growth = _reduce_exp(x)
    return power * (growth + 1.0)


@traced
def exp(x: Lanes) -> Lanes:
    return exp_in_range(at_most(at_least(x, -709.1), 709.9))


@traced
def exp_of_number(x: Lanes) -> Lanes:
    """`math.exp`, for traced functions."""
    return call("llvm.exp.f64", DOUBLE, x)


@traced
def exp_and_complement(x: Lanes) -> tuple[Lanes, Lanes]:
    """e^x and 1 − e^x for x ≤ 0, each to full relative accuracy."""
    power, growth = _reduce_exp(at_least(x, -709.1))
    return power * growth + power, (1.0 - power) - power * growth


@traced
def _reduce_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """n and f, for x = 2^n·(1 + f) with 1 + f between √½ and √2."""
    moved = on_bits("add", x, _ONE_BITS - _ROOT_HALF_BITS)
    n = on_bits("add", on_bits("lshr", moved, 52), _TWO_52_BITS) - (2.0**52 + 1023)
    return n, on_bits("add", on_bits("and_", moved, 2**52 - 1), _ROOT_HALF_BITS) - 1.0


@traced
def _log_reduced(n: Lanes, f: Lanes) -> Lanes:
    """n·log 2 + log(1 + f), where log(1 + f) = 2·atanh(u) for u = f/(2 + f)."""
    u = f / (f + 2.0)
    u2 = u * u
    u4 = u2 * u2
    even = ((_L[6] * u4 + _L[4]) * u4 + _L[2]) * u4 + _L[0]
    odd = (_L[5] * u4 + _L[3]) * u4 + _L[1]
    return n * math.log(2.0) + (f - u * (f - (odd * u2 + even) * u2))


@traced
def log(x: Lanes) -> Lanes:
    """NaN unless x is a positive, finite, normal number."""
    n, f = _reduce_log(x)
    return where((x >= _SMALLEST) & (x < math.inf), _log_reduced(n, f), math.nan)


@traced
def log_one_plus(excess: Lanes, x: Lanes) -> Lanes:
    """log x for a positive, normal x = 1 + excess. Given both, it is accurate near 1 and near 0."""
    n, f = _reduce_log(x)
    return _log_reduced(n, where(n == 0.0, excess, f))
