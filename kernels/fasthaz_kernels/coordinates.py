"""From a model's working parameters θ to the coefficients of its predictors, and the chain rule back.

    coefficients = κ·(scaled·θ + offset) + plain·θ + transforms        log κ = θ[steepness] − ψ(median)

Each transform adds a function of one parameter to one coefficient. "Working coordinates" in docs/methods.md says why
the general hazard model needs this form. A spline needs only `plain`.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fasthaz_kernels.baselines.standard import median
from fasthaz_kernels.jit import Matrix, OutIndexMatrix, OutMatrix, OutVector, Vector, inline, kernel, subroutine

ABSENT = -1  # The position of a parameter that the model lacks.
SHAPE_POLE = 20.0  # The shape's coordinate v gives log α = v/(1 − (v/SHAPE_POLE)²).
# The transforms: the baseline's median y, and log α, of the shape; log(e^θ − 1); and e^θ − 1.
STANDARD_MEDIAN, LOG_ALPHA, LOG_EXPM1, EXPM1 = range(4)


class CoefficientMap(NamedTuple):
    """The terms of the formula above. Each matrix has a row for each coefficient and a column for each parameter."""

    scaled: OutMatrix
    offset: OutVector
    plain: OutMatrix
    transforms: OutIndexMatrix  # Rows of (transform, parameter, coefficient).
    steepness: int  # Where it is absent, κ is 1.
    shape: int


_MATRIX = types.float64[:, ::1]
MapArgument = Annotated[
    CoefficientMap,
    types.NamedTuple(
        (_MATRIX, types.float64[::1], _MATRIX, types.int64[:, ::1], types.int64, types.int64), CoefficientMap
    ),
]


class Linearisation(NamedTuple):
    """The coefficients at one θ, and what their first two derivatives are made of."""

    coefficients: OutVector
    jacobian: OutMatrix
    kappa: float
    scaled_part: OutVector  # κ·(scaled·θ + offset)
    log_kappa_gradient: OutVector
    log_kappa_curvature: float  # Its second derivative by the shape, which is the only one.
    transform_curvatures: OutVector


@inline
def _log_alpha(v: float) -> tuple[float, float, float]:
    """Return log α and its first two derivatives by the shape's coordinate."""
    u = (v / SHAPE_POLE) ** 2
    return v / (1 - u), (1 + u) / (1 - u) ** 2, 2 * v * (3 + u) / (SHAPE_POLE**2 * (1 - u) ** 3)


@subroutine
def linearised(baseline: int, mapping: CoefficientMap, theta: Vector) -> Linearisation:
    """Evaluate the coefficients and their Jacobian."""
    count, size = mapping.plain.shape
    s, s_v, s_vv = _log_alpha(0.0 if mapping.shape == ABSENT else theta[mapping.shape])
    y, y_s, y_ss, psi, psi_s, psi_ss = median(baseline, s)

    kappa, log_kappa_gradient, log_kappa_curvature = 1.0, np.zeros(size), 0.0
    if mapping.steepness != ABSENT:
        kappa = math.exp(theta[mapping.steepness] - psi)
        log_kappa_gradient[mapping.steepness] = 1.0
        if mapping.shape != ABSENT:
            log_kappa_gradient[mapping.shape] = -psi_s * s_v
            log_kappa_curvature = -psi_ss * s_v * s_v - psi_s * s_vv

    coefficients, scaled_part, jacobian = np.zeros(count), np.zeros(count), np.zeros((count, size))
    for j in range(count):
        scaled_part[j] = kappa * mapping.offset[j]
        for p in range(size):
            scaled_part[j] += kappa * mapping.scaled[j, p] * theta[p]
            coefficients[j] += mapping.plain[j, p] * theta[p]
        coefficients[j] += scaled_part[j]
        for p in range(size):
            jacobian[j, p] = kappa * mapping.scaled[j, p] + scaled_part[j] * log_kappa_gradient[p] + mapping.plain[j, p]

    curvatures = np.zeros(len(mapping.transforms))
    for k in range(len(curvatures)):
        transform, p, j = mapping.transforms[k, 0], mapping.transforms[k, 1], mapping.transforms[k, 2]
        if transform == STANDARD_MEDIAN:
            value, slope, curvature = y, y_s * s_v, y_ss * s_v * s_v + y_s * s_vv
        elif transform == LOG_ALPHA:
            value, slope, curvature = s, s_v, s_vv
        elif transform == LOG_EXPM1:
            mean = math.expm1(theta[p])
            value, slope, curvature = math.log(mean), 1 + 1 / mean, -(1 + mean) / (mean * mean)
        else:
            value = math.expm1(theta[p])
            slope = curvature = 1 + value
        coefficients[j] += value
        if p != ABSENT:
            jacobian[j, p] += slope
            curvatures[k] = curvature
    return Linearisation(
        coefficients, jacobian, kappa, scaled_part, log_kappa_gradient, log_kappa_curvature, curvatures
    )


@subroutine
def chained(
    mapping: CoefficientMap, at: Linearisation, score: Vector, flat_hessian: Vector
) -> tuple[OutVector, OutMatrix]:
    """Turn a score and a Hessian in the coefficients into those in θ."""
    count, size = mapping.plain.shape
    gradient, half_way, hessian = np.zeros(size), np.zeros((size, count)), np.zeros((size, size))
    # J'·H·J, in two steps. Most of the Jacobian is 0.
    for j in range(count):
        for p in range(size):
            if at.jacobian[j, p] != 0.0:
                gradient[p] += at.jacobian[j, p] * score[j]
                for k in range(count):
                    half_way[p, k] += at.jacobian[j, p] * flat_hessian[j * count + k]
    for k in range(count):
        for q in range(size):
            if at.jacobian[k, q] != 0.0:
                for p in range(size):
                    hessian[q, p] += at.jacobian[k, q] * half_way[p, k]

    # The rest is the score times the coefficients' own second derivatives: first through κ, then the transforms.
    by_log_kappa = 0.0
    for j in range(count):
        by_log_kappa += score[j] * at.scaled_part[j]
    for p in range(size):
        mixed = 0.5 * by_log_kappa * at.log_kappa_gradient[p]
        for j in range(count):
            mixed += score[j] * at.kappa * mapping.scaled[j, p]
        for q in range(size):
            hessian[p, q] += mixed * at.log_kappa_gradient[q]
            hessian[q, p] += mixed * at.log_kappa_gradient[q]
    if mapping.shape != ABSENT:
        hessian[mapping.shape, mapping.shape] += by_log_kappa * at.log_kappa_curvature
    for k in range(len(mapping.transforms)):
        p = mapping.transforms[k, 1]
        if p != ABSENT:
            hessian[p, p] += score[mapping.transforms[k, 2]] * at.transform_curvatures[k]
    return gradient, hessian


@kernel
def linearise(baseline: int, mapping: MapArgument, theta: Vector) -> Linearisation:
    """Evaluate the coefficients and their Jacobian, from Python."""
    return linearised(baseline, mapping, theta)


@kernel
def chain(
    baseline: int, mapping: MapArgument, theta: Vector, score: Vector, flat_hessian: Vector
) -> tuple[OutVector, Matrix]:
    """Turn a score and a Hessian in the coefficients into those in θ, from Python."""
    return chained(mapping, linearised(baseline, mapping, theta), score, flat_hessian)
