"""Within a window of time, each pattern's score is one row of eight numbers, which fills a cache line.

At a death whose time has the five terms τ₁ to τ₅, none beyond ±1, the score of a pattern is

    row[0] + row[1]·τ₁ + ... + row[5]·τ₅, give or take row[ERROR].

row[0] is called its value and row[1] its slope. The last number is not used.
"""

from fasthaz_kernels.jit import Matrix, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import Memory, where
from fasthaz_kernels.tracing import traced, widened

TERMS = 6
ERROR = 6
ROW = 8
HUGE = 1e300


@traced
def _write_row(terms: Memory, count: int, error: float, rows: Memory, i: int) -> None:
    """Write one pattern's row. One that overflowed gets so large an error that it is always compared exactly."""
    own = [terms[k * count + i] for k in range(TERMS)]
    is_finite = sum(map(abs, own), error) < HUGE
    for k, term in enumerate(own):
        rows[i * ROW + k] = where(is_finite, term, 0.0)
    rows[i * ROW + ERROR] = where(is_finite, error, HUGE)
    rows[i * ROW + ROW - 1] = widened(0.0, 0)


@kernel
def write_rows(terms: Matrix, errors: Vector, rows: OutMatrix) -> None:
    """Fill `rows` from `terms`, which has the shape (TERMS, patterns)."""
    for i in range(len(rows)):
        _write_row(terms, len(rows), errors[i], rows, i)
