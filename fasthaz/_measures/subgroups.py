"""Warnings on a model's subgroups that would be wrong in silence: a misspelt level, or a column that it lacks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.age_standard import BAND
from fasthaz._cohort.conditions import Condition, compared_values
from fasthaz._cohort.patients import Patients
from fasthaz._errors import listing, suggestion, warn
from fasthaz._files.cells import distinct, is_text
from fasthaz._files.columns import find_column, fold, label_of, matching_columns, name_key
from fasthaz._parts import Parts

_ROWS_ENOUGH = 50_000


def warn_of_unknown_levels(parts: Parts[Patients], where: Condition | None) -> None:
    def levels(patients: Patients, name: str) -> list[object] | None:
        return distinct(patients.frame[name])[1] if is_text(patients.frame[name]) else None

    for name, values in compared_values(where).items():
        if values and all(parts.gather(lambda patients, name: name in patients.frame, name)):
            pieces = parts.gather(levels, name)
            known = list(dict.fromkeys(level for piece in pieces for level in piece or ()))
            for value in values:
                if pieces[0] is None and isinstance(value, str):
                    dated = parts.gather(lambda patients, name: patients.frame[name].dtype.kind in "mM", name)[0]
                    if not dated:
                        warn(f"where= compares {name!r} with the text {value!r}, but it holds numbers. Give a number.")
                elif pieces[0] is not None and not (value in known or fold(label_of(value)) in map(fold, known)):
                    warn(f"where= names {value!r}, which no row of {name!r} has. {suggestion(value, known)}")


def _sample(patients: Patients) -> pd.DataFrame:
    return patients.frame.iloc[:: 1 + 2 * (len(patients) // _ROWS_ENOUGH)]


def _follows(frame: pd.DataFrame, name: str, variable: str) -> bool:
    """Whether the column `name` only groups the values of `variable`, as age bands do."""
    groups = pd.factorize(frame[name])[0]
    if is_text(frame[variable]):
        return bool(pd.Series(groups).groupby(pd.factorize(frame[variable])[0]).nunique().max() <= 1)
    ranges = frame[variable].groupby(groups).agg(["min", "max"]).sort_values("min").to_numpy(float)
    return bool(np.all(ranges[1:, 0] > ranges[:-1, 1]))


def outside_columns(parts: Parts[Patients], names: Sequence[str], variables: Sequence[str]) -> list[str]:
    """The `names` that none of `variables` accounts for."""

    def is_outside(patients: Patients, name: str) -> bool:
        frame, found = _sample(patients), matching_columns(patients.frame, name)
        if not found or frame[found[0]].nunique() < 2:
            return False
        return not any(_follows(frame, found[0], find_column(frame, v, "The formula")) for v in variables)

    known = set(map(name_key, variables))
    return [name for name in names if name_key(name) not in known and any(parts.gather(is_outside, name))]


def warn_of_outside_columns(parts: Parts[Patients], names: Sequence[str], variables: Sequence[str]) -> None:
    if outside := outside_columns(parts, names, variables):
        warn(
            f"The model does not use {listing(outside)}, so those groups differ only in their mix of its covariates: "
            "this is not their own survival. Add it to the formula, or estimate without a model."
        )


def warn_if_age_is_unused(parts: Parts[Patients], variables: Sequence[str]) -> None:
    """Standardising moves a model's survival only through a covariate that follows age."""

    def follows_age(patients: Patients) -> bool:
        frame = _sample(patients)
        bands, spread = frame[BAND], frame[BAND].var(ddof=0)
        for column in (frame[find_column(frame, name, "The formula")] for name in variables):
            groups = pd.factorize(column)[0] if is_text(column) else column.rank(pct=True).to_numpy() // 0.1
            if bands.groupby(groups).transform("mean").var(ddof=0) > spread / 3:
                return True
        return not spread > 0

    if not any(parts.gather(follows_age)):
        warn("The model does not use age, so standardising it for age does little. Add age to the formula.")
