"""What the quadrature needs of a family with linear predictors: each death's hazard, and each cluster's total."""

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, fill_terms
from fasthaz_kernels.clusters.nodes import GRADIENT, HAZARD, WEIGHT
from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Index, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, get, new_scratch, put, spread, total, where
from fasthaz_kernels.likelihood import ONES, C, K, S, Y

# Scratch rows, four to each: the predictors; then by each of them the derivatives of weight·H_E, and of δ·t·h_E.
_PREDICTORS, _OF_CUMULATIVE, _OF_HAZARD = range(TERM_ROWS, TERM_ROWS + 12, 4)
_DATA = _OF_HAZARD + 4 - ONES


@kernel
def fill_hazards(
    baseline: int,
    data: Blocks,
    weights: Vector,
    codes: Index,
    predictors: Index,
    columns: Index,
    coefficients: Vector,
    deaths: OutMatrix,
    totals: OutMatrix,
) -> None:
    """Slot j adds `coefficients[j]` times the row `columns[j]` of `data` to the predictor `predictors[j]`.

    The rows start with the deaths, whose δ is in `deaths` already. `codes` gives each row's cluster.
    """
    scratch, length, s = new_scratch((_DATA + data.shape[1] + 1) * BLOCK), deaths.shape[1], 0.0
    for i in range(0, BLOCK, WIDTH):
        put(scratch, _DATA + ONES, i, spread(1.0))
    for j in range(len(columns)):
        s += coefficients[j] if predictors[j] == S else 0.0
    place = _DATA + data.shape[1]
    for i in range(BLOCK):
        scratch[place * BLOCK + i] = i
    for block in range(len(data)):
        first = block * BLOCK
        for i in range(0, BLOCK, WIDTH):
            for row in range(data.shape[1]):
                put(scratch, _DATA + row, i, get(data, block * data.shape[1] + row, i))
            for which in range(4):
                put(scratch, _PREDICTORS + which, i, spread(0.0))
        for j in range(len(columns)):
            into, x, coefficient = _PREDICTORS + predictors[j], _DATA + columns[j], coefficients[j]
            for i in range(0, BLOCK, WIDTH):
                put(scratch, into, i, get(scratch, into, i) + coefficient * get(scratch, x, i))
        for i in range(0, BLOCK, WIDTH):
            put(scratch, standard.Y, i, get(scratch, _PREDICTORS + Y, i))
        fill_terms(baseline, scratch, BLOCK, s)
        for i in range(0, BLOCK, WIDTH):
            scale = exp(get(scratch, _PREDICTORS + C, i) + get(scratch, standard.SHIFT, i))
            exposure, per_k = get(weights, block, i) * scale, get(scratch, standard.HAZARD, i) * scale
            put(scratch, _OF_CUMULATIVE + Y, i, exposure * get(scratch, standard.HAZARD, i))
            put(scratch, _OF_CUMULATIVE + C, i, exposure * get(scratch, standard.CUMULATIVE, i))
            put(scratch, _OF_CUMULATIVE + S, i, exposure * get(scratch, standard.CUMULATIVE_S, i))
            if first < length:
                delta, hazard = get(deaths, 0, WEIGHT * length + first + i), per_k * get(scratch, _PREDICTORS + K, i)
                put(deaths, 0, HAZARD * length + first + i, hazard)
                put(scratch, _OF_HAZARD + Y, i, delta * hazard * get(scratch, standard.PSI_Y, i))
                put(scratch, _OF_HAZARD + C, i, delta * hazard)
                put(scratch, _OF_HAZARD + K, i, delta * per_k)
                put(scratch, _OF_HAZARD + S, i, delta * hazard * get(scratch, standard.PSI_S, i))
        for j in range(len(columns) if first < length else 0):
            by, x, to = _OF_HAZARD + predictors[j], _DATA + columns[j], (GRADIENT + j) * length + first
            for i in range(0, BLOCK, WIDTH):
                put(deaths, 0, to + i, get(scratch, by, i) * get(scratch, x, i))
        start, count = 0, min(BLOCK, len(codes) - first)
        while start < count:
            end, cluster = start + 1, codes[first + start]
            while end < count and codes[first + end] == cluster:
                end += 1
            for j in range(-1, len(columns)):
                by = _OF_CUMULATIVE + (C if j < 0 else predictors[j])
                x, sums = _DATA + (ONES if j < 0 else columns[j]), spread(0.0)
                whole = end - (end - start) % WIDTH
                for i in range(start, whole, WIDTH):
                    sums += get(scratch, by, i) * get(scratch, x, i)
                if whole < end:
                    inside = get(scratch, place, 0) < float(end - whole)
                    sums += where(inside, get(scratch, by, whole) * get(scratch, x, whole), 0.0)
                totals[cluster, 1 + j] += total(sums)
            start = end
