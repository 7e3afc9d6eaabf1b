"""What a baseline provides, and the kernels that need nothing else.

Every baseline is a standard distribution for y = κ·log(t/σ), with at most one shape, whose logarithm is s. Write
Λ(y, s) for its cumulative hazard, λ = ∂Λ/∂y, and ψ = log λ. A baseline is a function `terms(y, s)` of lanes y, which
returns ten lanes in the order of the names below. The four after SHIFT are divided by e^SHIFT, which the baseline
chooses so that they neither underflow nor overflow in a tail.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fasthaz_kernels.jit import OutIndex, OutMatrix, OutVector, Vector, callback, inline, intrinsic, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, get, new_scratch, put
from fasthaz_kernels.threads import claim, in_parallel

# Y is the input. Then e^SHIFT times: Λ, λ, ∂Λ/∂s and ∂²Λ/∂s². Then the derivatives of ψ.
Y, SHIFT, CUMULATIVE, HAZARD, CUMULATIVE_S, CUMULATIVE_SS, PSI_Y, PSI_S, PSI_YY, PSI_YS, PSI_SS = range(11)
TERM_ROWS = 11
Terms = Callable[[Lanes, float], tuple[Lanes, ...]]
_CHUNK = 32 * BLOCK


@functools.cache
def _compiled(terms: Terms) -> Any:
    def fill(scratch: Any, count: int, s: float) -> None:
        for i in range(0, count, WIDTH):
            values = terms(get(scratch, Y, i), s)
            for row in range(TERM_ROWS - 1):
                put(scratch, SHIFT + row, i, values[row])

    fill.__qualname__ = f"fill_{terms.__module__}_{terms.__name__}"  # Its own cache file.
    return callback(fill, types.void(types.CPointer(types.float64), types.int64, types.float64), terms)


def address_of(terms: Terms) -> int:
    """The handle by which kernels call a baseline, so that each kernel is compiled once for all baselines."""
    return int(_compiled(terms).address)


@intrinsic
def fill_terms(_: Any, baseline: Any, scratch: Any, count: Any, s: Any) -> Any:
    """Fill the scratch rows SHIFT to PSI_SS from the first `count` numbers in row Y."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [context.make_array(scratch)(context, builder, values[1]).data, values[2], values[3]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.none(types.int64, scratch, types.int64, types.float64), generate


@kernel
def _evaluate(counter: OutIndex, baseline: int, y: Vector, s: float, out: OutMatrix) -> None:
    scratch = new_scratch(TERM_ROWS * BLOCK)
    while True:
        first = claim(counter) * _CHUNK
        if first >= y.size:
            return
        for start in range(first, min(first + _CHUNK, y.size), BLOCK):
            count = min(BLOCK, y.size - start)
            for i in range(count):
                scratch[i] = y[start + i]
            fill_terms(baseline, scratch, count, s)
            for row in range(out.shape[0]):
                for i in range(count):
                    out[row, start + i] = scratch[row * BLOCK + i]


def evaluate(terms: Terms, y: Vector, s: float, last_row: int = PSI_SS) -> OutMatrix:
    """The rows Y to `last_row` at each y."""
    out = np.empty((last_row + 1, y.size))
    in_parallel(_evaluate, y.size // _CHUNK, address_of(terms), y, s, out)
    return out


@inline
def _solve_block(baseline: int, s: float, target: Vector, scratch: OutVector, bracket: OutMatrix) -> None:
    """Leave in row Y the roots of log Λ(y) = target: Newton's method, kept inside a bracket."""
    for i in range(target.size):
        scratch[i], bracket[0, i], bracket[1, i] = math.log(max(s, 1.0)), -math.inf, math.inf
    for _ in range(200):
        fill_terms(baseline, scratch, target.size, s)
        settled = True
        for i in range(target.size):
            y, cumulative = scratch[i], scratch[CUMULATIVE * BLOCK + i]
            gap = scratch[SHIFT * BLOCK + i] + math.log(cumulative) - target[i]
            bracket[1 if gap > 0 else 0, i] = y
            reach = 2.0 + 2.0 * abs(y)
            step = -gap * cumulative / scratch[HAZARD * BLOCK + i]
            step = step if abs(step) < reach else math.copysign(reach, -gap)
            if abs(step) > 1e-10 * (1.0 + abs(y)):
                settled = False
                low, high = bracket[0, i], bracket[1, i]
                # Far down a doubly exponential tail Newton crawls, and bisection does not.
                if not low < y + step < high or (abs(gap) > 8.0 and high - low < math.inf):
                    step = 0.5 * (low + high) - y
            scratch[i] = y + step
        if settled:
            return


@kernel
def _invert(counter: OutIndex, baseline: int, log_cumulative: Vector, s: float, out: OutVector) -> None:
    scratch, bracket = new_scratch(TERM_ROWS * BLOCK), np.empty((2, BLOCK))
    while True:
        start = claim(counter) * BLOCK
        if start >= out.size:
            return
        target = log_cumulative[start : start + BLOCK]
        _solve_block(baseline, s, target, scratch, bracket)
        for i in range(target.size):
            out[start + i] = scratch[i]


def invert(terms: Terms, log_cumulative: Vector, s: float) -> OutVector:
    """The y at which log Λ takes each finite value."""
    out = np.empty(log_cumulative.size)
    in_parallel(_invert, out.size // _CHUNK, address_of(terms), log_cumulative, s, out)
    return out


@kernel
def _at_median(baseline: int, shapes: Vector, out: OutMatrix) -> None:
    scratch, bracket, target = new_scratch(TERM_ROWS * BLOCK), np.empty((2, 1)), np.full(1, math.log(math.log(2.0)))
    at = scratch[::BLOCK]
    for i in range(shapes.size):
        _solve_block(baseline, shapes[i], target, scratch, bracket)
        fill_terms(baseline, scratch, 1, shapes[i])
        # Implicit differentiation of Λ(y, s) = log 2.
        dy = -at[CUMULATIVE_S] / at[HAZARD]
        d2y = -at[CUMULATIVE_SS] / at[HAZARD] - 2 * at[PSI_S] * dy - at[PSI_Y] * dy * dy
        out[i, 0], out[i, 1], out[i, 2] = at[Y], dy, d2y
        out[i, 3], out[i, 4] = at[SHIFT] + math.log(at[HAZARD]), at[PSI_Y] * dy + at[PSI_S]
        out[i, 5] = at[PSI_YY] * dy * dy + 2 * at[PSI_YS] * dy + at[PSI_SS] + at[PSI_Y] * d2y


def at_median(terms: Terms, shapes: Vector) -> OutMatrix:
    """A row for each s: the median y and its first two derivatives in s, then ψ at the median and its two."""
    out = np.empty((shapes.size, 6))
    _at_median(address_of(terms), shapes, out)
    return out
