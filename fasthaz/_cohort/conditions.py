"""`where=`: select a subgroup by a mask, or by a pandas query whose operators mean what they do in formulas."""

import ast
import functools
import keyword
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._errors import DataError
from fasthaz._files.cells import distinct, is_text
from fasthaz._files.columns import fold, label_of
from fasthaz._parts import Mask
from fasthaz._syntax import dotted, read

_ROW_BY_ROW = {"isin", "between", "isna", "notna", "isnull", "notnull", "contains", "startswith", "endswith", "abs"}
_UNSORTED_DATE = re.compile(r"\d\d?\W?(\d\d?\W|[a-z]{3,9}\W?)\d{2,4}\b|[a-z]{3,9} \d\d?,? \d{4}")
Condition = str | ArrayLike  # Such as "age >= 70", or a mask.


class _ForPandas(ast.NodeTransformer):
    """A condition with R's meaning, in pandas' words. Given the frame, True counts as 1, and 2 counts as True."""

    def __init__(self, frame: pd.DataFrame | None = None) -> None:
        self.frame = frame

    def _kind(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            return str(self.frame[node.id].dtype.kind) if self.frame is not None and node.id in self.frame else ""
        if isinstance(node, ast.Call):
            return "b" * (getattr(node.func, "attr", "") in _ROW_BY_ROW - {"abs"})
        if isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Invert):
            return "b"
        return "f" * isinstance(node, ast.BinOp | ast.UnaryOp)

    def _number(self, node: ast.expr) -> ast.expr:
        return ast.BinOp(node, ast.Mult(), ast.Constant(1)) if self._kind(node) == "b" else node

    def _condition(self, node: ast.expr, true: bool = True) -> ast.expr:
        if self._kind(node) not in ("i", "u", "f"):
            return node if true else ast.UnaryOp(ast.Invert(), node)
        sides = [ast.Compare(node, [sign], [ast.Constant(0)]) for sign in (ast.Lt(), ast.Gt(), ast.Eq())]
        return ast.BoolOp(ast.Or(), [*sides[:2]]) if true else sides[2]  # A missing number is neither.

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            word = ast.And() if isinstance(node.op, ast.BitAnd) else ast.Or()
            return ast.BoolOp(word, [self._condition(left), self._condition(right)])
        return ast.BinOp(self._number(left), node.op, self._number(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        is_not = isinstance(node.op, ast.Invert)
        return self._condition(operand, False) if is_not else ast.UnaryOp(node.op, self._number(operand))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if dotted(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        self.generic_visit(node)
        return ast.List(node.args) if dotted(node.func) == "c" else node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_constant = node.id in ("TRUE", "FALSE") and (self.frame is None or node.id not in self.frame)
        return ast.Constant(node.id == "TRUE") if is_constant else node


def _nodes(where: str, frame: pd.DataFrame | None) -> list[ast.AST]:
    """The query's syntax, its root first. There is none for a mistake that pandas will report."""
    try:
        return list(ast.walk(_ForPandas(frame).visit(read(where)[0])))
    except (SyntaxError, RecursionError):
        return []


@functools.lru_cache(maxsize=64)
def _as_written(where: str) -> list[ast.AST]:
    return _nodes(where, None)


def _query(where: str, frame: pd.DataFrame) -> str:
    nodes = _nodes(where, frame)
    for node in set(nodes):
        if isinstance(node, ast.Name) and (not node.id.isidentifier() or keyword.iskeyword(node.id)):
            node.id = f"`{node.id}`"
    return ast.unparse(nodes[0]) if nodes else where


def compared_values(where: Condition | None) -> dict[str, list[object]]:
    """The columns that a condition names, each with the values that it is tested for equality with."""
    nodes = _as_written(where) if isinstance(where, str) else []
    found: dict[str, list[object]] = {node.id: [] for node in nodes if isinstance(node, ast.Name)}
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


def require_row_by_row(where: Condition) -> None:
    """Each partition would have a median of its own."""
    for node in _as_written(where) if isinstance(where, str) else ():
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr not in _ROW_BY_ROW:
            raise DataError(f"On Dask, where= cannot call {node.func.attr}(). Compute its value first, and give that.")


def _operand(column: pd.Series, labels: list[object]) -> pd.Series:
    """The column with `labels` spelt as the condition spells them, and with numbers that cannot wrap round."""
    if column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
        return column.astype(np.int64)
    if not is_text(column):
        return column
    codes, values = distinct(column)
    if not labels and values and all(_UNSORTED_DATE.match(fold(value)) for value in values[:100]):
        raise DataError(f"where= would compare {column.name!r} as text. Convert it with pandas.to_datetime first.")
    spellings = {fold(label): label for label in labels if isinstance(label, str)}
    # A factor of codes holds them as labels once it is in a model.
    numbers: dict[str, object] = {label_of(label): label for label in labels if type(label) in (int, float)}
    respelt = [spellings.get(fold(value), numbers.get(label_of(value), value)) for value in values]
    return column if respelt == values else pd.Series(np.array([*respelt, None], object)[codes], column.index)


def selection(frame: pd.DataFrame, where: Condition) -> Mask:
    """The mask of the rows that meet `where`."""
    frame = frame.copy(deep=False)
    for name, labels in compared_values(where).items():
        if name in frame:
            frame[name] = _operand(frame[name], labels).array
    try:
        query = _query(where, frame) if isinstance(where, str) else None
        mask: Any = where if query is None else frame.eval(query, engine="python", local_dict={}, global_dict={})
    except Exception as error:
        raise DataError(f"where={where!r} failed: {error}. Write it as in \"age >= 70 and sex == 'Male'\".") from None
    if query is not None and isinstance(mask, list | tuple):
        raise DataError(f"where={where!r} is a list, and not one condition. Join conditions with & or |.")
    if isinstance(mask, pd.Series) and not mask.index.equals(frame.index) and mask.index.is_unique:
        mask = mask.reindex(frame.index)
    mask = np.asarray(mask.fillna(False).to_numpy(bool) if getattr(mask, "dtype", None) == "boolean" else mask)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"where= must be a condition, or one True or False for each of the {len(frame):,} rows.")
    return np.asarray(mask)
