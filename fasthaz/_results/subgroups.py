"""Warnings on a model's subgroups that would be wrong in silence: a misspelt level, or a column that it lacks."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import distinct, is_text
from fasthaz._data.columns import find_column, matching_columns, name_key
from fasthaz._data.patients import Patients
from fasthaz._errors import listing, suggestion, warn
from fasthaz._parts import Parts

_ROWS_ENOUGH = 50_000


def compared_values(where: Any) -> dict[str, list[Any]]:
    """The columns that a condition names, each with the values that it is tested for equality with."""
    quoted: list[str] = []

    def as_python(token: re.Match[str]) -> str:
        if token[0][0] == "`":
            quoted.append(token[0][1:-1])
            return f"_{len(quoted) - 1}"
        return {"&": " and ", "|": " or "}.get(token[0], token[0])  # As pandas reads them.

    try:
        tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`|[&|]""", as_python, where).strip(), mode="eval")
    except (SyntaxError, TypeError):  # A mask, or a mistake that pandas reports.
        return {}
    found: dict[str, list[Any]] = {node.id: [] for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
            sides = [node.left, node.comparators[0]]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "isin":
            sides = [node.func.value, *node.args]
        else:
            continue
        values = [item.value for s in sides for item in getattr(s, "elts", [s]) if isinstance(item, ast.Constant)]
        for side in sides:
            if isinstance(side, ast.Name):
                found[side.id] += values
    return {quoted[int(name[1:])] if quoted and re.fullmatch(r"_\d+", name) else name: v for name, v in found.items()}


def warn_of_unknown_levels(parts: Parts[Patients], where: Any) -> None:
    def levels(patients: Patients, name: str) -> list[Any] | None:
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
                elif pieces[0] is not None and value not in known:
                    warn(f"where= names {value!r}, which no row of {name!r} has. {suggestion(value, known)}")


def _follows(frame: pd.DataFrame, name: Any, variable: Any) -> bool:
    """Whether the column `name` only groups the values of `variable`, as age bands do."""
    groups = pd.factorize(frame[name])[0]
    if is_text(frame[variable]):
        return bool(pd.Series(groups).groupby(pd.factorize(frame[variable])[0]).nunique().max() <= 1)
    ranges = frame[variable].groupby(groups).agg(["min", "max"]).sort_values("min").to_numpy(float)
    return bool(np.all(ranges[1:, 0] > ranges[:-1, 1]))


def warn_of_outside_columns(parts: Parts[Patients], names: Sequence[str], variables: Sequence[str]) -> None:
    def is_outside(patients: Patients, name: str) -> bool:
        frame, found = (
            patients.frame.iloc[:: 1 + 2 * (len(patients) // _ROWS_ENOUGH)],
            matching_columns(patients.frame, name),
        )
        if not found or frame[found[0]].nunique() < 2:
            return False
        return not any(_follows(frame, found[0], find_column(frame, v, "The formula")) for v in variables)

    known = set(map(name_key, variables))
    if outside := [name for name in names if name_key(name) not in known and any(parts.gather(is_outside, name))]:
        warn(
            f"The model does not use {listing(outside)}, so those groups differ only in their mix of its covariates: "
            "this is not their own survival. Add it to the formula, or estimate without a model."
        )
