"""`where=`: select a subgroup by a pandas query or a mask."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import distinct, is_text
from fasthaz._data.columns import fold
from fasthaz._errors import DataError

_ROW_BY_ROW = {"isin", "between", "isna", "notna", "isnull", "notnull", "contains", "startswith", "endswith", "abs"}
_UNSORTED_DATE = re.compile(r"\d\d?\W?(\d\d?\W|[a-z]{3,9}\W?)\d{2,4}\b|[a-z]{3,9} \d\d?,? \d{4}")


def _nodes(where: Any) -> list[ast.AST]:
    """The query's syntax. There is none for a mask, or for a mistake that pandas will report."""
    quoted: dict[str, str] = {}

    def as_python(token: re.Match[str]) -> str:
        if token[0][0] == "`":
            quoted[stand_in := f"quoted_{len(quoted)}_"] = token[0][1:-1]
            return stand_in
        return {"&": " and ", "|": " or "}.get(token[0], token[0])  # As pandas reads them.

    try:
        tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`|[&|]""", as_python, where).strip(), mode="eval")
    except (SyntaxError, TypeError):
        return []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return list(ast.walk(tree))


def compared_values(where: Any) -> dict[str, list[Any]]:
    """The columns that a condition names, each with the values that it is tested for equality with."""
    nodes = _nodes(where)
    found: dict[str, list[Any]] = {node.id: [] for node in nodes if isinstance(node, ast.Name)}
    for node in nodes:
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
    return found


def require_row_by_row(where: Any) -> None:
    """Each partition would have a median of its own."""
    for node in _nodes(where):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr not in _ROW_BY_ROW:
            raise DataError(f"On Dask, where= cannot call {node.func.attr}(). Compute its value first, and give that.")


def _operand(column: pd.Series, labels: list[Any]) -> pd.Series:
    """The column with `labels` spelt as the condition spells them, and with numbers that cannot wrap round."""
    if column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
        return column.astype(np.int64)
    if not is_text(column):
        return column
    codes, values = distinct(column)
    if not labels and values and all(_UNSORTED_DATE.match(fold(value)) for value in values[:100]):
        raise DataError(f"where= would compare {column.name!r} as text. Convert it with pandas.to_datetime first.")
    spellings = {fold(label): label for label in labels if isinstance(label, str)}
    respelt = [spellings.get(fold(value), value) for value in values]
    return column if respelt == values else pd.Series(np.array([*respelt, None], object)[codes], column.index)


def selection(frame: pd.DataFrame, where: Any) -> Any:
    """The mask of the rows that meet `where`."""
    operands = {name: _operand(frame[name], labels) for name, labels in compared_values(where).items() if name in frame}
    frame = frame.copy(deep=False)
    for name, operand in operands.items():
        frame[name] = operand.array
    try:
        mask = frame.eval(where, engine="python", local_dict={}, global_dict={}) if isinstance(where, str) else where
    except Exception as error:
        raise DataError(f"where={where!r} failed: {error}. Write it as in \"age >= 70 and sex == 'Male'\".") from None
    if isinstance(mask, pd.Series) and not mask.index.equals(frame.index) and mask.index.is_unique:
        mask = mask.reindex(frame.index)
    mask = np.asarray(mask.fillna(False).to_numpy(bool) if getattr(mask, "dtype", None) == "boolean" else mask)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"where= must be a condition, or one True or False for each of the {len(frame):,} rows.")
    return mask
