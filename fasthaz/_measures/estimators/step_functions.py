"""Read an estimator's step functions at the requested times, and put them in a frame with their limits."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.groups import Key
from fasthaz._measures.estimators.grouping import Columns, Grouping, Stratum
from fasthaz._measures.estimators.requests import Request, require_few_rows
from fasthaz._measures.estimators.risk_table import RiskSet, RiskTable
from fasthaz._measures.estimators.sparse_data import estimable_times
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._parts import Array, Mask


def columns_at(risk: RiskSet, times: Array, is_estimable: Mask, estimates: Array, errors: Array) -> Columns:
    """Make the columns of one curve from its `estimates` and standard `errors` at `times`."""
    return {
        "time": times,
        "estimate": np.where(is_estimable, estimates, np.nan),
        "std_error": np.where(is_estimable, errors, np.nan),
        "at_risk": risk.at_risk_at(times),
    }


def survival_columns(risk: RiskSet, request: Request, stratum: Stratum, survival: Array, errors: Array) -> Columns:
    """Make the columns of a `survival` curve, which is given on the grid, with `errors` at the requested times."""
    is_estimable = estimable_times(risk, request, stratum, survival)
    return columns_at(risk, request.times, is_estimable, survival[risk.places(request.times)], errors)


def stacked_by_cause(causes: Sequence[object], curves: Sequence[Columns]) -> Columns:
    """Put one curve below another, with the column `cause` in front."""
    labels = pd.Series(np.array(causes, object)).infer_objects().repeat(len(curves[0]["time"])).to_numpy()
    return {"cause": labels} | {name: np.concatenate([curve[name] for curve in curves]) for name in curves[0]}


def with_limits(columns: Columns, scale: str, level: float) -> Columns:
    """Insert confidence limits, formed on this `scale` of `wald_limits`, after the standard error."""
    lower, upper = wald_limits(columns["estimate"], columns["std_error"], scale, normal_quantile(level))
    items = list(columns.items())
    position = list(columns).index("std_error") + 1
    return dict([*items[:position], ("lower", lower), ("upper", upper), *items[position:]])


def result_frame(
    grouping: Grouping, results: Mapping[Key, Columns], title: str, scale: str, level: float
) -> pd.DataFrame:
    """Standardise the strata's results if that was asked for, add limits, and stack the groups."""
    by_group = grouping.standardised(results)
    return grouping.frame({key: with_limits(columns, scale, level) for key, columns in by_group.items()}, title)


def estimate_by_stratum(
    grouping: Grouping, request: Request, estimator: Callable[[RiskTable, Stratum], Columns], title: str, scale: str
) -> pd.DataFrame:
    """Apply `estimator` to the risk table of each stratum of a cohort that is in memory."""
    require_few_rows(len(request.times), grouping.stratum_count)
    results = {}
    for key, patients in grouping.members.whole("").items():
        risk = RiskTable.of(patients, np.append(request.times, request.start))
        results[key] = estimator(risk.given_survival_to(request.start), grouping.stratum(key))
    return result_frame(grouping, results, title, scale, request.level)
