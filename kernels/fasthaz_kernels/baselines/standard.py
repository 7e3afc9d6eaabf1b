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

from fasthaz_kernels.elementary import log
from fasthaz_kernels.jit import OutIndex, OutMatrix, OutVector, Vector, callback, inline, kernel
from fasthaz_kernels.lanes import (
    BLOCK,
    WIDTH,
    Lanes,
    Memory,
    at_least,
    broadcast,
    copy_numbers,
    get,
    mask_bits,
    new_scratch,
    put,
    put_rows,
    where,
)
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import DOUBLE, call, emit, integer, traced, widened

# Y is the input. Then e^SHIFT times: Λ, λ, ∂Λ/∂s and ∂²Λ/∂s². Then the derivatives of ψ.
Y, SHIFT, CUMULATIVE, HAZARD, CUMULATIVE_S, CUMULATIVE_SS, PSI_Y, PSI_S, PSI_YY, PSI_YS, PSI_SS = range(11)
TERM_ROWS = 11
Terms = Callable[[Lanes, float], tuple[Lanes, ...]]
_TARGET, _LOW, _HIGH = range(TERM_ROWS, TERM_ROWS + 3)  # While solving for y.
_CHUNK = 32 * BLOCK
_MOST_STEPS = 200
_LOG_LOG_2 = math.log(math.log(2.0))


@functools.cache
def _compiled(terms: Terms) -> Any:
    def fill(scratch: Any, count: int, s: float) -> None:
        for i in range(0, count, WIDTH):
            put_rows(scratch, SHIFT, i, terms(get(scratch, Y, i), s))

    fill.__qualname__ = f"fill_{terms.__module__}_{terms.__name__}"  # Its own cache file.
    return callback(fill, types.void(types.CPointer(types.float64), types.int64, types.float64), terms)


def address_of(terms: Terms) -> int:
    """Return the handle by which kernels call a baseline, so that each kernel is compiled once for all baselines."""
    return int(_compiled(terms).address)


@traced
def fill_terms(baseline: int, scratch: Memory, count: int, s: float) -> None:
    """Fill the scratch rows SHIFT to PSI_SS from the first `count` numbers in row Y."""
    arguments = [scratch.code, integer(count).code, widened(s, 0).code]
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    emit("call", emit("inttoptr", baseline, kind.as_pointer()), arguments)


@kernel
def _evaluate(counter: OutIndex, baseline: int, y: Vector, s: float, out: OutMatrix) -> None:
    scratch = new_scratch(TERM_ROWS * BLOCK)
    while True:
        first = claim(counter) * _CHUNK
        if first >= y.size:
            return
        for start in range(first, min(first + _CHUNK, y.size), BLOCK):
            count = min(BLOCK, y.size - start)
            copy_numbers(y, start, scratch, 0, count)
            fill_terms(baseline, scratch, count, s)
            for row in range(len(out)):
                copy_numbers(scratch, row * BLOCK, out, row * y.size + start, count)


def evaluate(terms: Terms, y: Vector, s: float, last_row: int = PSI_SS) -> OutMatrix:
    """Return the rows Y to `last_row` at each y."""
    out = np.empty((last_row + 1, y.size))
    in_parallel(_evaluate, y.size // _CHUNK, address_of(terms), y, s, out)
    return out


@traced
def _start_solving(scratch: Memory, s: float) -> None:
    put(scratch, Y, 0, log(at_least(broadcast(s), 1.0)))
    put_rows(scratch, _LOW, 0, (broadcast(-math.inf), broadcast(math.inf)))


@traced
def _newton_step(baseline: int, s: float, scratch: Memory) -> Any:
    """Move `WIDTH` values of y toward log Λ(y) = target, inside their brackets. Returns a bit for each still far."""
    fill_terms(baseline, scratch, WIDTH, s)
    y = get(scratch, Y, 0)
    cumulative = get(scratch, CUMULATIVE, 0)
    gap = get(scratch, SHIFT, 0) + log(cumulative) - get(scratch, _TARGET, 0)
    low = where(gap > 0.0, get(scratch, _LOW, 0), y)
    high = where(gap > 0.0, y, get(scratch, _HIGH, 0))
    step = -gap * cumulative / get(scratch, HAZARD, 0)
    longest = 2.0 + 2.0 * abs(y)
    step = where(abs(step) < longest, step, where(gap > 0.0, -longest, longest))
    far = abs(step) > 1e-10 * (1.0 + abs(y))
    halfway = 0.5 * (low + high)
    # Far down a doubly exponential tail Newton crawls, and bisection does not.
    crawls = (abs(gap) > 8.0) & (high - low < math.inf)
    put(scratch, Y, 0, where(far & ((y + step <= low) | (y + step >= high) | crawls), halfway, y + step))
    put_rows(scratch, _LOW, 0, (low, high))
    return mask_bits(far)


@kernel
def _invert(counter: OutIndex, baseline: int, log_cumulative: Vector, s: float, out: OutVector) -> None:
    scratch = new_scratch((_HIGH + 1) * BLOCK)
    while True:
        first = claim(counter) * _CHUNK
        if first >= out.size:
            return
        for start in range(first, min(first + _CHUNK, out.size), WIDTH):
            count = min(WIDTH, out.size - start)
            copy_numbers(log_cumulative, start, scratch, _TARGET * BLOCK, count)
            _start_solving(scratch, s)
            for _ in range(_MOST_STEPS):
                if not _newton_step(baseline, s, scratch):
                    break
            copy_numbers(scratch, 0, out, start, count)


def invert(terms: Terms, log_cumulative: Vector, s: float) -> OutVector:
    """Return the y at which log Λ takes each finite value."""
    out = np.empty(log_cumulative.size)
    in_parallel(_invert, out.size // _CHUNK, address_of(terms), log_cumulative, s, out)
    return out


@traced
def _describe_median(baseline: int, s: float, scratch: Memory) -> tuple[Lanes, ...]:
    fill_terms(baseline, scratch, 1, s)
    at = [scratch[term * BLOCK] for term in range(TERM_ROWS)]
    # These come from implicit differentiation of Λ(y, s) = log 2.
    y_s = -at[CUMULATIVE_S] / at[HAZARD]
    y_ss = -at[CUMULATIVE_SS] / at[HAZARD] - 2 * at[PSI_S] * y_s - at[PSI_Y] * y_s * y_s
    psi = at[SHIFT] + call("llvm.log.f64", DOUBLE, at[HAZARD])
    psi_s = at[PSI_Y] * y_s + at[PSI_S]
    psi_ss = at[PSI_YY] * y_s * y_s + 2 * at[PSI_YS] * y_s + at[PSI_SS] + at[PSI_Y] * y_ss
    return at[Y], y_s, y_ss, psi, psi_s, psi_ss


@inline
def median(baseline: int, s: float) -> tuple[float, ...]:
    """Return the median y and its first two derivatives in s, then ψ at the median and its first two."""
    scratch = new_scratch((_HIGH + 1) * BLOCK)
    put(scratch, _TARGET, 0, broadcast(_LOG_LOG_2))
    _start_solving(scratch, s)
    for _ in range(_MOST_STEPS):
        if not _newton_step(baseline, s, scratch):
            break
    return _describe_median(baseline, s, scratch)


@kernel
def _at_median(baseline: int, shapes: Vector, out: OutMatrix) -> None:
    for i in range(shapes.size):
        terms = median(baseline, shapes[i])
        for k in range(len(terms)):
            out[i, k] = terms[k]


def at_median(terms: Terms, shapes: Vector) -> OutMatrix:
    """Return a row for each s, with the six terms that `median` gives."""
    out = np.empty((shapes.size, 6))
    _at_median(address_of(terms), shapes, out)
    return out
