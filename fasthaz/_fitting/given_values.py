"""Parameter values that users give, as starts or as the truth of a simulation."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, listing
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array


class HasParams(Protocol):
    @property
    def params(self) -> pd.Series: ...


GivenValues = HasParams | pd.Series | Mapping[Any, object] | Sequence[float] | Array


def parameter_values(hazard: TotalHazard, source: GivenValues, option: str) -> dict[tuple[str, str], float]:
    """Return values by (part, term), from a model, a Series or mapping like `params`, or a sequence in its order."""
    given: Any = getattr(source, "params", source)
    keys = [parameter[:2] for parameter in hazard.parameters]
    if isinstance(given, Mapping | pd.Series):
        values: dict[Any, Any] = {}
        for key, value in given.items():
            if isinstance(value, Mapping | pd.Series):
                values |= {(key, term): number for term, number in value.items()}
            else:
                owners = [full for full in keys if full[1] == key]
                values[owners[0] if len(owners) == 1 else key] = value
        unknown = [key for key in values if key not in keys]
        if unknown:
            raise DataError(f"{option}= names {listing(unknown)}, which the model lacks. It has {listing(keys, 30)}.")
    elif np.shape(given) == (len(keys),):
        values = dict(zip(keys, given, strict=True))
    else:
        raise DataError(f"{option}= must give values by name, or one for each of {listing(keys, 30)}.")
    for parameter in hazard.parameters:
        value = values.get(parameter[:2], 1.0)
        if not isinstance(value, int | float | np.number) or np.isnan(value) or (parameter.logged and value < 0):
            raise DataError(
                f"{option}= gives {parameter.term} the value {value!r}. Give a number; positive for a scale."
            )
    return {key: float(value) for key, value in values.items()}


def working_point(hazard: TotalHazard, values: Mapping[tuple[str, str], float]) -> Array:
    """Return the θ of some parameter values. Those not given are 1 if positive, and otherwise 0."""
    natural = [
        np.log(np.clip(values.get(p[:2], 1.0), 1e-300, 1e300)) if p.logged else values.get(p[:2], 0.0)
        for p in hazard.parameters
    ]
    with np.errstate(all="ignore"):
        return np.asarray(hazard.working(np.array([natural]))[0])
