"""A pass over the patients: the log-likelihood, with its score and Hessian in the predictors' coefficients.

A *formula* is a function that differentiates the log-likelihood of one block of patients by the predictors. This file
feeds it the blocks, and contracts its derivatives with the columns. Formulas are called by address, so the same pass
serves them all.
"""

import functools
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Annotated, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from fasthaz_kernels.baselines.standard import Terms, address_of
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.jit import (
    Blocks,
    OutBlocks,
    OutIndex,
    OutIndexMatrix,
    OutMatrix,
    OutVector,
    Vector,
    callback,
    inline,
    kernel,
)
from fasthaz_kernels.lanes import BLOCK, NARROW, Memory, new_scratch
from fasthaz_kernels.predictors import DEATHS, ONES, PREDICTORS, WEIGHT
from fasthaz_kernels.products import add_products, copy_rows, fill_row, flush, plan_products
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import emit, traced

Columns = tuple[tuple[int, ...], ...]  # For each predictor from Y to B, the data rows that its coefficients multiply.
_BLOCKS_A_THREAD = 96  # With fewer, waking another thread costs more than it saves.
_NO_SCORES = np.empty((0, 0, 0))


class Formula(NamedTuple):
    """A function of (scratch, baseline, starts, columns, coefficients, data rows), and where it keeps its rows."""

    differentiate: Callable[..., None]
    value_row: int
    data_row: int  # The first of the patients' data. The row before it holds ones.
    predictors: tuple[int, ...]  # Those that it knows.
    # For each of them, the row of the first derivative. The second derivatives by it and each one up to it follow.
    derivative_rows: tuple[int, ...]


class Plan(NamedTuple):
    """All that a pass needs to know of one formula and one model's columns."""

    formula: int  # Its address, or 0 to sum products of the data alone.
    data_row: int
    starts: OutIndex
    columns: OutIndex
    pairs: OutIndexMatrix
    thirds: OutIndex
    slots: OutIndex  # Which sum is the value, each entry of the score, and each of the Hessian row by row.
    score_rows: OutIndex  # The scratch row of each predictor's first derivative.


_INDEX, _INDEX_MATRIX = types.int64[::1], types.int64[:, ::1]
PlanArgument = Annotated[
    Plan, types.NamedTuple((types.int64, types.int64, _INDEX, _INDEX, _INDEX_MATRIX, _INDEX, _INDEX, _INDEX), Plan)
]


@functools.cache
def _compiled(differentiate: Callable[..., None]) -> object:
    doubles, integers = types.CPointer(types.float64), types.CPointer(types.int64)
    signature = types.void(doubles, types.int64, integers, integers, doubles, types.int64)
    return callback(differentiate, signature, differentiate)


@functools.lru_cache(maxsize=1024)
def plan_of(formula: Formula, columns: Columns) -> Plan:
    """Work out which products of derivatives and columns make up the score and the Hessian."""
    first_row = dict(zip(formula.predictors, formula.derivative_rows, strict=True))
    terms = [(which, formula.data_row + row) for which, rows in enumerate(columns) for row in rows]
    ones = formula.data_row + ONES

    triples = [(formula.value_row, ones, ones)]
    triples += [(first_row[which], column, ones) for which, column in terms]
    for (p, column_p), (q, column_q) in combinations_with_replacement(terms, 2):
        triples.append((first_row[q] + 1 + formula.predictors.index(p), column_p, column_q))
    pairs, thirds, slots = plan_products(triples)

    size = len(terms)
    hessian_slots = np.empty((size, size), np.int64)
    upper = np.triu_indices(size)
    hessian_slots[upper] = slots[1 + size :]
    hessian_slots.T[upper] = slots[1 + size :]
    return Plan(
        formula=int(_compiled(formula.differentiate).address),  # type: ignore[attr-defined]
        data_row=formula.data_row,
        starts=np.cumsum([0, *map(len, columns)], dtype=np.int64),
        columns=np.array([column for _, column in terms], np.int64),
        pairs=pairs,
        thirds=thirds,
        slots=np.concatenate([slots[: 1 + size], hessian_slots.ravel()]),
        score_rows=np.array([first_row.get(which, 0) for which in range(PREDICTORS)], np.int64),
    )


@traced
def _call_formula(
    formula: int, scratch: Memory, baseline: int, starts: Memory, columns: Memory, coefficients: Memory, rows: int
) -> None:
    operands: list[Memory] = [scratch, baseline, starts, columns, coefficients, rows]
    signature = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    emit("call", emit("inttoptr", formula, signature.as_pointer()), [operand.code for operand in operands])


@inline
def new_workspace(plan: Plan, data: Blocks) -> tuple[OutVector, OutVector]:
    """Return the scratch rows for one block, and the running sums."""
    scratch = new_scratch((plan.data_row + data.shape[1]) * BLOCK)
    fill_row(scratch, plan.data_row + ONES, 1.0)
    return scratch, new_scratch(len(plan.thirds) * NARROW)


@inline
def add_blocks(
    plan: Plan,
    baseline: int,
    data: Blocks,
    span: tuple[int, int],
    coefficients: Vector,
    workspace: tuple[OutVector, OutVector],
    scores: OutBlocks,
) -> None:
    """Add the terms of a span of blocks to the running sums, and copy out each patient's scores if there is room."""
    # These are taken out once: in the loop, threads would contend for the counts of references to the arrays.
    formula, data_row, starts, columns, pairs, thirds, _, score_rows = plan
    scratch, running = workspace
    rows = data.shape[1]
    for block in range(span[0], span[1]):
        copy_rows(data, block * rows, scratch, data_row, rows)
        if formula:
            _call_formula(formula, scratch, baseline, starts, columns, coefficients, rows)
        add_products(pairs, len(pairs), thirds, scratch, running, data, (block + 1) * rows, rows)
        for which in range(len(scores)):
            copy_rows(scratch, score_rows[which], scores, which * len(data) + block, 1)


@kernel
def _pass(
    counter: OutIndex,
    plan: PlanArgument,
    baseline: int,
    data: Blocks,
    coefficients: Vector,
    blocks_a_chunk: int,
    sums: OutMatrix,
    scores: OutBlocks,
) -> None:
    workspace = new_workspace(plan, data)
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        span = chunk * blocks_a_chunk, min((chunk + 1) * blocks_a_chunk, len(data))
        add_blocks(plan, baseline, data, span, coefficients, workspace, scores)
        flush(workspace[1], len(plan.thirds), sums, chunk)


def _totals(plan: Plan, baseline: int, data: Blocks, coefficients: Vector, scores: OutBlocks) -> OutVector:
    blocks_a_chunk = chunk_size(len(data))
    sums = np.empty((-(-len(data) // blocks_a_chunk), len(plan.thirds)))
    in_parallel(_pass, len(data) // _BLOCKS_A_THREAD, plan, baseline, data, coefficients, blocks_a_chunk, sums, scores)
    totals: OutVector = sums.sum(axis=0)[plan.slots]
    return totals


def log_likelihood(
    formula: Formula, terms: Terms, data: Blocks, columns: Columns, coefficients: Vector, scores: OutBlocks = _NO_SCORES
) -> OutVector:
    """Return the value, then the score and the flattened Hessian with respect to `coefficients`.

    `scores`, of shape (predictors, blocks, BLOCK), receives each patient's derivatives with respect to the predictors.
    """
    return _totals(plan_of(formula, columns), address_of(terms), data, coefficients, scores)


@functools.lru_cache(maxsize=64)
def _plan_of_cross_products(rows: tuple[int, ...]) -> Plan:
    data_row, nothing = -ONES, np.empty(0, np.int64)
    triples = [(data_row + by, data_row + u, data_row + v) for by in (WEIGHT, DEATHS) for u in rows for v in rows]
    return Plan(0, data_row, nothing, nothing, *plan_products(triples), nothing)


def cross_products(data: Blocks, rows: tuple[int, ...]) -> OutBlocks:
    """Return Σ weight·u·v for each pair of `rows`: over all patients, then over the deaths."""
    totals = _totals(_plan_of_cross_products(rows), 0, data, np.empty(0), _NO_SCORES)
    return totals.reshape(2, len(rows), len(rows))
