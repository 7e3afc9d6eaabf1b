"""The exponential and the logarithm on lanes, for which Numba has no vector versions.

Each takes a power of two out of its argument, and approximates the rest by a polynomial. The error is at most two units
in the last place.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from fasthaz_kernels.lanes import Lanes, at_least, at_most, on_bits, where
from fasthaz_kernels.tracing import DOUBLE, call, traced

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
# For x = n·log 2 + r, the power 2^n comes out as 0 at the first of these and as infinity at the second.
_EXP_UNDERFLOW = -709.1
_EXP_OVERFLOW = 709.9
# log 2 is split in two. The high part is short enough that its product with an exponent is exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds a number to an integer, and leaves that integer in the low bits as a biased exponent.
_ROUNDING_CONSTANT = 1.5 * 2.0**_MANTISSA_BITS + _EXPONENT_BIAS


def _bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Shorten a power series to `terms` coefficients, for use between `low` and `high`.

    The terms that are cut off are replaced by the start of their Chebyshev series. That needs two terms fewer than
    plain truncation for the same accuracy.
    """
    remainder = Polynomial([0.0] * terms + series[terms:])
    chebyshev = remainder.convert(domain=(low, high), kind=Chebyshev)
    correction = chebyshev.truncate(terms).convert(kind=Polynomial)
    return tuple(np.add(correction.coef, series[:terms]).tolist())


# (e^r − 1 − r)/r² as a polynomial in r, for |r| up to (log 2)/2.
_EXP_SERIES = _economised([1 / math.factorial(k + 2) for k in range(16)], -0.3466, 0.3466, 10)
# (2·atanh(u)/u − 2)/u² as a polynomial in u², for |u| up to (√2 − 1)/(√2 + 1).
_LOG_SERIES = _economised([2 / (2 * k + 3) for k in range(14)], 0.0, 0.02944, 7)


def _horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate a polynomial whose constant term comes first. Only traced functions can call this."""
    value: Lanes = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate a polynomial's even and odd terms apart, so that the processor can work on both at once."""
    square = x * x
    even = _horner(coefficients[0::2], square)
    odd = _horner(coefficients[1::2], square)
    return odd * x + even


@traced
def _reduce_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Write x as n·log 2 + r for an integer n, and return 2^n and e^r − 1."""
    rounded = x * (1 / math.log(2.0)) + _ROUNDING_CONSTANT
    n = rounded - _ROUNDING_CONSTANT
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    series = _polynomial(_EXP_SERIES, r)
    power_of_two = on_bits("shl", rounded, _MANTISSA_BITS)
    return power_of_two, series * (r * r) + r


@traced
def exp_in_range(x: Lanes) -> Lanes:
    """Return e^x, for an x that is known to lie between −709.1 and 709.9."""
    power_of_two, expm1_r = _reduce_exp(x)
    return power_of_two * (expm1_r + 1.0)


@traced
def exp(x: Lanes) -> Lanes:
    """Return e^x, for any x."""
    return exp_in_range(at_most(at_least(x, _EXP_UNDERFLOW), _EXP_OVERFLOW))


@traced
def exp_of_number(x: Lanes) -> Lanes:
    """Return e^x for a single number. A traced function cannot call `math.exp`."""
    return call("llvm.exp.f64", DOUBLE, x)


@traced
def exp_and_complement(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return e^x and 1 − e^x for x ≤ 0, each to full relative accuracy."""
    power_of_two, expm1_r = _reduce_exp(at_least(x, _EXP_UNDERFLOW))
    exponential = power_of_two * expm1_r + power_of_two
    complement = (1.0 - power_of_two) - power_of_two * expm1_r
    return exponential, complement


@traced
def _reduce_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """Write x as 2^n·(1 + f), with 1 + f between √½ and √2, and return n and f."""
    root_half = _bits_of(0.5**0.5)
    # After this addition the exponent steps up at √2 and its multiples by powers of two, and not at 1.
    shifted = on_bits("add", x, _bits_of(1.0) - root_half)
    biased_exponent = on_bits("lshr", shifted, _MANTISSA_BITS)
    # An integer in the low bits of 2^52 reads as the double 2^52 plus that integer.
    two_to_52 = 2.0**_MANTISSA_BITS
    n = on_bits("add", biased_exponent, _bits_of(two_to_52)) - (two_to_52 + _EXPONENT_BIAS)
    mantissa = on_bits("and_", shifted, 2**_MANTISSA_BITS - 1)
    f = on_bits("add", mantissa, root_half) - 1.0
    return n, f


@traced
def _log_of_reduced(n: Lanes, f: Lanes) -> Lanes:
    """Return n·log 2 + log(1 + f), using log(1 + f) = 2·atanh(u) for u = f/(2 + f)."""
    u = f / (f + 2.0)
    u_squared = u * u
    series = _polynomial(_LOG_SERIES, u_squared)
    return n * math.log(2.0) + (f - u * (f - series * u_squared))


@traced
def log(x: Lanes) -> Lanes:
    """Return log x. The result is NaN unless x is a positive, finite, normal number."""
    n, f = _reduce_log(x)
    is_in_range = (x >= _SMALLEST_NORMAL) & (x < math.inf)
    return where(is_in_range, _log_of_reduced(n, f), math.nan)


@traced
def log_one_plus(excess: Lanes, x: Lanes) -> Lanes:
    """Return log x for a positive, normal x = 1 + excess. Given both, it is accurate near 1 and near 0."""
    n, f = _reduce_log(x)
    return _log_of_reduced(n, where(n == 0.0, excess, f))
