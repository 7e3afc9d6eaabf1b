"""One factor of a formula, such as `age`, `log(size)` or `ns(age, df=3)`: its variables, its value, its safety."""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import find_column
from fasthaz._formula.first_operators import KEPT, first_operators
from fasthaz._formula.operators import NUMPY_FUNCTIONS, OPERATORS, without_output
from fasthaz._formula.transforms import CONTRAST_WORDS, STATEFUL, STATELESS
from fasthaz._syntax import call, dotted, read

States = Mapping[str, Any]
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)
_PLAIN = (ast.Constant, ast.keyword, ast.Load, *_OPERATIONS)
_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}
_SWITCHES = ("raw", "right", "include_lowest", "center", "scale")  # Elsewhere, T is a tumour's size.


def read_term(text: str) -> tuple[ast.expr, str]:
    try:
        return read(text)
    except SyntaxError as error:
        raise DataError(f"The formula's term {text!r} cannot be read ({error.msg}). Check its brackets.") from None


def _operation(operator: ast.AST, *operands: ast.expr) -> ast.expr:
    return call("operate", ast.Constant(type(operator).__name__), *operands)


def _with_infinity(item: ast.expr) -> ast.expr:
    """R's `Inf`, as an item of a list. Elsewhere it may be a column."""
    return {"Inf": ast.Constant(np.inf), "-Inf": ast.Constant(-np.inf)}.get(ast.unparse(item), item)


def _learns(name: str | None, node: ast.Call) -> bool:
    if name != "cut":
        return name in STATEFUL
    breaks = [*node.args[1:2], *(word.value for word in node.keywords if word.arg == "breaks")]
    return any(isinstance(given, ast.Constant) for given in breaks)


class _Rewriter(ast.NodeTransformer):
    """Turn variables into `Q("name")`, operators into calls, and stateful calls into `learnt("key", argument)`."""

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.sites: list[tuple[str, str, ast.Call]] = []  # Innermost first: key, transform, call.

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.AST:
        name = dotted(node)
        if name is None or name.partition(".")[0] == "np":
            return self.generic_visit(node)
        if name in _CONSTANTS:
            return ast.Constant(_CONSTANTS[name])
        self.variables.append(name)
        return call("Q", ast.Constant(name))

    visit_Attribute = visit_Name

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return _operation(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return _operation(node.op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            raise DataError(f"A formula cannot chain comparisons, as in {ast.unparse(node)}. Join them with &.")
        return _operation(node.ops[0], self.visit(node.left), self.visit(node.comparators[0]))

    def visit_List(self, node: ast.List) -> ast.AST:
        return ast.List([self.visit(_with_infinity(item)) for item in node.elts], ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, key = dotted(node.func), ast.unparse(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            self.variables.append(str(node.args[0].value))
            return node
        if name is not None and name.startswith(("as.", "is.")):  # One function in R, and not a method of a column.
            node.func = ast.Name(name, ast.Load())
        if isinstance(node.func, ast.Name) and name not in {*STATEFUL, *STATELESS, *CONTRAST_WORDS}:
            known = suggestion(name, sorted({*STATEFUL, *STATELESS} - {":"}))
            raise DataError(f"A formula cannot call {name}(). {known} For anything else, add a column to the data.")
        if isinstance(node.func, ast.Attribute) and name not in CONTRAST_WORDS:
            if name is not None and name.startswith("contr."):
                raise DataError(f"{name} is not offered: factors use treatment coding. Set the reference with ref=.")
            if dotted(node.func.value) == "np":
                node.func = call("from_numpy", ast.Constant(node.func.attr))
            else:
                node.func.value = self.visit(node.func.value)
        if name in CONTRAST_WORDS:
            node.func = ast.Name("Treatment", ast.Load())
        node.args = [self.visit(_with_infinity(argument) if name == "c" else argument) for argument in node.args]
        for word in node.keywords:  # R writes Boundary.knots.
            word.arg = str(word.arg).replace(".", "_").lower() if "." in str(word.arg) else word.arg
            short = {"T": True, "F": False}.get(dotted(word.value) or "") if word.arg in _SWITCHES else None
            word.value = self.visit(word.value) if short is None else ast.Constant(short)
        if name is not None and _learns(name, node) and node.args:
            self.sites.append((key, name, node))
            return call("learnt", ast.Constant(key), node.args[0])
        return node


def _as_operand(column: pd.Series) -> pd.Series:
    # Small integers, as Stata files hold, would wrap round in `age**2`.
    return column.astype(np.float64) if column.dtype.kind in "iuf" and column.dtype != np.float64 else column


def _first_unknown(node: ast.AST, is_argument: bool = False) -> str | None:
    known = {*STATEFUL, *STATELESS, *CONTRAST_WORDS, "Q", *(f"np.{name}" for name in NUMPY_FUNCTIONS)}
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and dotted(node.func) in known:
        children.remove(node.func)
    elif (name := dotted(node)) is not None:
        return name if name.partition(".")[0] == "np" and name not in ("np.inf", "np.pi", "np.e") else None
    elif not isinstance(node, _PLAIN) and not (is_argument and isinstance(node, ast.List | ast.Tuple)):
        return ast.unparse(node.func if isinstance(node, ast.Call) else node)
    elif isinstance(node, ast.BinOp) and any(isinstance(getattr(x, "value", 0), str | bytes) for x in children):
        return ast.unparse(node)
    takes_lists = isinstance(node, ast.Call | ast.keyword | ast.Compare)
    return next(filter(None, (_first_unknown(child, takes_lists) for child in children)), None)


class Expression:
    def __init__(self, text: str, is_name: bool) -> None:
        self.text, self.is_name = text, is_name
        rewriter = _Rewriter()
        try:
            self.tree: ast.expr = rewriter.visit(self._as_written())
            self._unknown = _first_unknown(self._as_written())
        except RecursionError:
            raise DataError(f"The formula's term {text!r} is too long. Add it to the data as a column.") from None
        self.variables, self.sites = list(dict.fromkeys(rewriter.variables)), rewriter.sites

    def _as_written(self) -> ast.expr:
        return call("Q", ast.Constant(self.text)) if self.is_name else read_term(self.text)[0]

    def unknown_code(self) -> str | None:
        """The first piece that is neither arithmetic nor a known transform. Without one, evaluation is harmless."""
        return self._unknown

    def evaluate(self, frame: pd.DataFrame, states: States, node: ast.expr | None = None) -> Any:
        """The value of the whole expression, or of a `node` in it."""
        if self.is_name:  # With no arithmetic to do, it needs no conversion.
            return frame[find_column(frame, self.text, "The formula")]
        transforms = {key: STATEFUL[name] for key, name, _ in self.sites}
        has_warned = states.get(KEPT + self.text)
        operators = OPERATORS if has_warned is None else OPERATORS | first_operators(self.text, has_warned)
        scope = {
            **STATELESS,
            "__builtins__": {},
            "np": np,
            "from_numpy": lambda name: NUMPY_FUNCTIONS.get(name) or without_output(getattr(np, name)),
            "operate": lambda name, *operands: operators[name](*operands),
            "Q": lambda name: _as_operand(frame[find_column(frame, name, "The formula")]),
            "learnt": lambda key, values: transforms[key].apply(values, states[key]),
            "Treatment": lambda base=None, reference=None: base if reference is None else reference,
        }
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are reported later, with their rows.
                code = compile(ast.fix_missing_locations(ast.Expression(node or self.tree)), "<formula>", "eval")
                return eval(code, scope)
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"The formula's term {self.text!r} failed: {error}. Check its arguments.") from None


@functools.lru_cache(maxsize=512)
def expression(text: str, is_name: bool) -> Expression:
    return Expression(text, is_name)
