"""Select rows for `where=` and `subset=`, by a mask or by a query whose operators mean what they do in formulas."""

import ast
import functools
import keyword
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort.status import codes_behind
from fasthaz._errors import DataError
from fasthaz._files.cells import distinct, is_text
from fasthaz._files.columns import find_column, fold, label_of, matching_columns
from fasthaz._files.spelling import label_column
from fasthaz._parts import Mask
from fasthaz._syntax import dotted, read

_ROW_BY_ROW = {"isin", "between", "isna", "notna", "isnull", "notnull", "contains", "startswith", "endswith", "abs"}
_UNSORTED_DATE = re.compile(r"\d\d?\W?(\d\d?\W|[a-z]{3,9}\W?)\d{2,4}\b|[a-z]{3,9} \d\d?,? \d{4}")
Condition = str | ArrayLike  # Such as "age >= 70", or a mask.


class _ForPandas(ast.NodeTransformer):
    """This rewrites a condition with R's meaning in pandas' terms. Given the frame, True counts as 1, and 2 as True."""

    def __init__(self, frame: pd.DataFrame | None = None) -> None:
        self.frame = frame

    def _kind(self, node: ast.expr) -> str:
        """Return NumPy's letter for the type of a node's value, or "" if it is not known."""
        if isinstance(node, ast.Name):
            return str(self.frame[node.id].dtype.kind) if self.frame is not None and node.id in self.frame else ""
        if isinstance(node, ast.Call):
            return "b" if getattr(node.func, "attr", "") in _ROW_BY_ROW - {"abs"} else ""
        if isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Invert):
            return "b"
        return "f" if isinstance(node, ast.BinOp | ast.UnaryOp) else ""

    def _as_number(self, node: ast.expr) -> ast.expr:
        return ast.BinOp(node, ast.Mult(), ast.Constant(1)) if self._kind(node) == "b" else node

    def _is_number(self, node: ast.expr) -> bool:
        return self._kind(node) in ("i", "u", "f")

    def _is_true(self, node: ast.expr) -> ast.expr:
        if not self._is_number(node):
            return node
        # Not "!= 0", which a missing number would meet.
        return ast.BoolOp(ast.Or(), [_against_zero(node, ast.Lt()), _against_zero(node, ast.Gt())])

    def _is_false(self, node: ast.expr) -> ast.expr:
        return _against_zero(node, ast.Eq()) if self._is_number(node) else ast.UnaryOp(ast.Invert(), node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left = self.visit(node.left)
        right = self.visit(node.right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            connective = ast.And() if isinstance(node.op, ast.BitAnd) else ast.Or()
            return ast.BoolOp(connective, [self._is_true(left), self._is_true(right)])
        return ast.BinOp(self._as_number(left), node.op, self._as_number(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return self._is_false(operand)
        return ast.UnaryOp(node.op, self._as_number(operand))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if dotted(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        self.generic_visit(node)
        return ast.List(node.args) if dotted(node.func) == "c" else node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_constant = node.id in ("TRUE", "FALSE") and (self.frame is None or node.id not in self.frame)
        return ast.Constant(node.id == "TRUE") if is_constant else node


def _against_zero(node: ast.expr, comparison: ast.cmpop) -> ast.expr:
    return ast.Compare(node, [comparison], [ast.Constant(0)])


def _nodes(where: str, frame: pd.DataFrame | None) -> list[ast.AST]:
    """List the nodes of the query's syntax, its root first. There are none for a mistake that pandas will report."""
    try:
        return list(ast.walk(_ForPandas(frame).visit(read(where)[0])))
    except (SyntaxError, RecursionError):
        return []


@functools.lru_cache(maxsize=64)
def _nodes_as_written(where: str) -> list[ast.AST]:
    return _nodes(where, None)


def _query(where: str, frame: pd.DataFrame) -> str:
    """Write a condition as a query for `DataFrame.eval`."""
    nodes = _nodes(where, frame)
    for node in set(nodes):
        if isinstance(node, ast.Name) and (not node.id.isidentifier() or keyword.iskeyword(node.id)):
            node.id = f"`{node.id}`"
    return ast.unparse(nodes[0]) if nodes else where


def _sides_of_equality(node: ast.AST) -> list[ast.expr]:
    """Return the operands of ==, !=, in, not in or isin(). Any other node has none."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
        return [node.left, node.comparators[0]]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "isin":
        return [node.func.value, *node.args]
    return []


def compared_values(where: Condition | None) -> dict[str, list[object]]:
    """Return the columns that a condition names, each with the values that it is tested for equality with."""
    nodes = _nodes_as_written(where) if isinstance(where, str) else []
    found: dict[str, list[object]] = {node.id: [] for node in nodes if isinstance(node, ast.Name)}
    for node in nodes:
        sides = _sides_of_equality(node)
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        for side in sides:
            if isinstance(side, ast.Name):
                found[side.id] += [item.value for item in items if isinstance(item, ast.Constant)]
    return found


def require_row_by_row(where: Condition, option: str = "where") -> None:
    """Refuse a condition that summarises a column, since each of Dask's partitions would have a median of its own."""
    for node in _nodes_as_written(where) if isinstance(where, str) else ():
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr not in _ROW_BY_ROW:
            raise DataError(
                f"On Dask, {option}= cannot call {node.func.attr}(). Compute its value first, and give that."
            )


def _operand(frame: pd.DataFrame, name: str, labels: list[object], option: str) -> pd.Series:
    """Return a column with `labels` spelt as the condition spells them, and with numbers that cannot wrap round."""
    texts = [label for label in labels if isinstance(label, str)]
    column = label_column(frame, name) if texts else frame[name]
    if column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
        return column.astype(np.int64)
    if not is_text(column):
        return column
    codes, values = distinct(column)
    if not texts and column.dtype == "category" and all(type(value) is int for value in values):
        return column.astype(float)  # A factor of whole codes, as NAACCR's are, can then be compared by size.
    if not labels and values and all(_UNSORTED_DATE.match(fold(value)) for value in values[:100]):
        raise DataError(f"{option}= would compare {name!r} as text. Convert it with pandas.to_datetime first.")
    by_text = {fold(label): label for label in texts}
    # A number finds a label that spells it, as a factor of codes has in a model, or one that has it as its code.
    by_number: dict[str, object] = {label_of(label): label for label in labels if type(label) in (int, float)}
    behind = codes_behind(frame, name)
    respelt = []
    for value in values:
        by_code = by_number.get(behind.get(fold(value), ""), value)
        respelt.append(by_text.get(fold(value), by_number.get(label_of(value), by_code)))
    return column if respelt == values else pd.Series(np.array([*respelt, None], object)[codes], column.index)


def _operands(frame: pd.DataFrame, where: Condition, option: str) -> dict[str, pd.Series]:
    """Return the columns that a condition names, under its own spelling of their names."""
    operands = {}
    for name, labels in compared_values(where).items():
        if matching_columns(frame, name):
            operands[name] = _operand(frame, find_column(frame, name, f"{option}="), labels, option)
    return operands


def unmatched_labels(frame: pd.DataFrame, where: Condition) -> set[tuple[str, str]]:
    """Return the labels that a condition compares a column with and that no row has, each with the column's name."""
    unmatched = set()
    for name, column in _operands(frame, where, "subset").items():
        if column.dtype.kind in "mM":
            continue
        for label in compared_values(where)[name]:
            # A number that a numeric column lacks is no sign of a slip.
            if (isinstance(label, str) or is_text(column)) and not column.isin([label]).any():
                unmatched.add((name, label_of(label)))
    return unmatched


def _evaluate(frame: pd.DataFrame, where: str, option: str) -> Any:
    operands = frame.copy(deep=False)
    for name, column in _operands(frame, where, option).items():
        operands[name] = column.array
    try:
        result = operands.eval(_query(where, operands), engine="python", local_dict={}, global_dict={})
    except Exception as error:
        raise DataError(
            f"{option}={where!r} failed: {error}. Write it as in \"age >= 70 and sex == 'Male'\"."
        ) from None
    if isinstance(result, list | tuple):
        raise DataError(f"{option}={where!r} is a list, and not one condition. Join conditions with & or |.")
    return result


def selection(frame: pd.DataFrame, where: Condition, option: str = "where") -> Mask:
    """Mark the rows that meet a condition. `option` is the argument that gave it, for the errors."""
    mask: Any = _evaluate(frame, where, option) if isinstance(where, str) else where
    if isinstance(mask, pd.Series) and not mask.index.equals(frame.index) and mask.index.is_unique:
        mask = mask.reindex(frame.index)
    if isinstance(getattr(mask, "dtype", None), pd.api.extensions.ExtensionDtype) and mask.dtype.kind == "b":
        mask = mask.fillna(False).to_numpy(bool)
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"{option}= must be a condition, or one True or False for each of the {len(frame):,} rows.")
    return np.asarray(mask)
