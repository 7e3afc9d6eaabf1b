"""The linear predictors through which a model reaches a patient, and the rows of the data that they multiply.

    H_E = Λ(y, s)·e^c        t·h_E = k·λ(y, s)·e^c

A cure fraction adds its logit η. A correction of the life table adds m = log μ and the frailty's scale b.
"""

from fasthaz_kernels.jit import Index, Vector
from fasthaz_kernels.lanes import Lanes, Memory, broadcast, get
from fasthaz_kernels.tracing import summed, traced

PREDICTORS = 7
Y, C, K, S, ETA, M, B = range(PREDICTORS)

# Rows of the packed data: the weight, the weight times δ, and t·h_P. Columns follow, and ΔH ends a corrected model's.
WEIGHT, DEATHS, EXPECTED, FIRST_COLUMN = range(4)
ONES = -1  # The column of a constant. It is not stored.

# Where each predictor's coefficients start, the scratch rows of their columns, and their values.
Model = tuple[Index, Index, Vector]


@traced
def predictor(scratch: Memory, i: int, which: int, model: Model) -> Lanes:
    """Return one predictor for the patients from position `i` on."""
    starts, columns, coefficients = model

    def term(j: int) -> Lanes:
        return coefficients[j] * get(scratch, columns[j], i)

    return summed(starts[which], starts[which + 1], broadcast(0.0), term)
