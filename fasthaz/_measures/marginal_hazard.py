"""The excess hazard of a group: the slope of −log S_E, which is the mean hazard of those still alive."""

import numpy as np

from fasthaz._errors import DataError, warn
from fasthaz._measures.averaging import Averaging, Quantities

_STEP = 1e-4  # In log time. A central difference is then good to about eight digits.
_ROUNDING = 1e-11  # Of t·h.


def marginal_hazards(average: Averaging) -> Quantities:
    times, hazards = average.times, {}
    if not times.all():
        raise DataError("A hazard takes times above 0.")
    for key, curve in average.of_survival(np.concatenate([times * (1 - _STEP), times * (1 + _STEP)])).items():
        before, after = np.split(curve, 2, axis=1)
        slopes = average.uncertainty.ratio(before - after, before + after) / _STEP
        hazards[key] = np.where(np.abs(slopes[0]) < _ROUNDING, 0.0, slopes / times)
    if negative := [key for key, one in hazards.items() if (one[0] < 0).any()]:
        warn(f"The excess hazard is negative at some times{average.naming(negative)}. Its limits there do not cross 0.")
    return hazards
