"""One step of a trust-region method, within bounds.

The step maximises the quadratic approximation g'd − d'Id/2 among those whose length in a metric M is at most a
radius. It solves (I + damping·M)·d = g, with the least damping that makes the matrix positive definite and d short
enough.
"""

import math

from fasthaz_kernels.jit import Matrix, OutMatrix, OutVector, Vector, subroutine

_LEAST_DAMPING = 1e-12


@subroutine
def quadratic_form(matrix: Matrix, vector: Vector) -> float:
    total = 0.0
    for p in range(len(vector)):
        for q in range(len(vector)):
            total += vector[p] * matrix[p, q] * vector[q]
    return total


@subroutine
def _solve(
    hessian: Matrix, score: Vector, metric: Matrix, damping: float, free: Vector, factor: OutMatrix, step: OutVector
) -> bool:
    """Solve for the free parameters' step by Cholesky's method. Return False if the matrix is not positive definite."""
    size = len(step)
    for p in range(size):
        for q in range(p + 1):
            entry = (damping * metric[p, q] - hessian[p, q]) * free[p] * free[q]
            for k in range(q):
                entry -= factor[p, k] * factor[q, k]
            if q < p:
                factor[p, q] = entry * factor[q, q]
            elif free[p] and not entry > 0.0:
                return False
            else:  # The diagonal is kept as its inverse, which is 0 for a parameter that is held.
                factor[p, p] = 1.0 / math.sqrt(entry) if free[p] else 0.0
        entry = score[p]
        for k in range(p):
            entry -= factor[p, k] * step[k]
        step[p] = entry * factor[p, p]
    for p in range(size - 1, -1, -1):
        for k in range(p + 1, size):
            step[p] -= factor[k, p] * step[k]
        step[p] *= factor[p, p]
    return True


@subroutine
def newton_step(
    hessian: Matrix, score: Vector, metric: Matrix, free: Vector, factor: OutMatrix, step: OutVector
) -> float:
    """Write Newton's step, and return the gain that it predicts: infinite where the likelihood is not concave."""
    if not _solve(hessian, score, metric, _LEAST_DAMPING, free, factor, step):
        return math.inf
    gain = 0.0
    for p in range(len(step)):
        gain += 0.5 * score[p] * step[p]
    return gain


@subroutine
def damped_step(
    hessian: Matrix, score: Vector, metric: Matrix, free: Vector, radius: float, factor: OutMatrix, step: OutVector
) -> None:
    """Write the step whose length is about `radius`. The damping is bracketed, then bisected in its logarithm."""
    too_little, enough, damping = _LEAST_DAMPING, math.inf, 0.05
    for _ in range(100):
        length = math.inf
        if _solve(hessian, score, metric, damping, free, factor, step):
            length = math.sqrt(quadratic_form(metric, step))
        if 0.75 * radius <= length <= 1.1 * radius:
            return
        if length < radius:
            enough = damping
        else:
            too_little = damping
        if enough < 1.001 * too_little:
            break
        damping = 20.0 * damping if enough == math.inf else max(math.sqrt(too_little * enough), enough / 20.0)
    if not _solve(hessian, score, metric, enough, free, factor, step):
        for p in range(len(step)):
            step[p] = 0.0
