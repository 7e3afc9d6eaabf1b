"""One atom of a formula, such as `age`, `log(size)` or `ns(age, df=3)`: its variables, its value and its safety."""

import ast
import functools
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import find_column
from fasthaz._files.spelling import label_column
from fasthaz._formula.first_operators import KEPT, first_operators
from fasthaz._formula.operators import NUMPY_FUNCTIONS, OPERATORS, without_output
from fasthaz._formula.other_notations import refuse_foreign_function
from fasthaz._formula.transforms import CONTRAST_WORDS, FACTOR_FUNCTIONS, STATEFUL, STATELESS
from fasthaz._syntax import call, dotted, read

States = Mapping[str, Any]
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)
_PLAIN = (ast.Constant, ast.keyword, ast.Load, *_OPERATIONS)
_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}
_SWITCHES = ("raw", "right", "include_lowest", "center", "scale")  # Elsewhere, T is a tumour's size.


def read_term(text: str) -> tuple[ast.expr, str]:
    """Parse an expression. Return its tree, and its text with even spacing."""
    try:
        return read(text)
    except SyntaxError as error:
        raise DataError(f"The formula's term {text!r} cannot be read ({error.msg}). Check its brackets.") from None


def _operation(operator: ast.AST, *operands: ast.expr) -> ast.expr:
    return call("operate", ast.Constant(type(operator).__name__), *operands)


def _with_infinity(item: ast.expr) -> ast.expr:
    """Read R's `Inf` where it is an item of a list. Elsewhere it may be a column."""
    return {"Inf": ast.Constant(np.inf), "-Inf": ast.Constant(-np.inf)}.get(ast.unparse(item), item)


def _is_column(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and dotted(node.func) == "Q" and bool(node.args)


def columns_in(node: ast.AST) -> list[str]:
    """List the columns that a rewritten piece of an expression uses."""
    calls = (inner for inner in ast.walk(node) if _is_column(inner))
    return [str(name.value) for inner in calls for name in inner.args if isinstance(name, ast.Constant)]


def _is_stateful(name: str | None, node: ast.Call) -> bool:
    """Tell whether a call learns from the fitted rows. `cut` does only when it is given a number of groups."""
    if name != "cut":
        return name in STATEFUL
    breaks = [*node.args[1:2], *(word.value for word in node.keywords if word.arg == "breaks")]
    return any(isinstance(given, ast.Constant) for given in breaks)


class _Rewriter(ast.NodeTransformer):
    """Turn variables into `Q("name")`, operators into calls, and stateful calls into `learnt("key", argument)`."""

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.stateful_calls: list[
            tuple[str, str, ast.Call]
        ] = []  # Each one's key, transform and call, innermost first.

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
        name = dotted(node.func)
        key = ast.unparse(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            self.variables.append(str(node.args[0].value))
            return node
        refuse_foreign_function(name, key)
        node.func = self._function(node.func, name)
        node.args = [self.visit(_with_infinity(argument) if name == "c" else argument) for argument in node.args]
        if name in FACTOR_FUNCTIONS and node.args and _is_column(node.args[0]):
            node.args[0] = call("labels", *node.args[0].args)
        for word in node.keywords:
            self._rewrite_keyword(word)
        if name is not None and _is_stateful(name, node) and node.args:
            self.stateful_calls.append((key, name, node))
            return call("learnt", ast.Constant(key), node.args[0])
        return node

    def _function(self, function: ast.expr, name: str | None) -> ast.expr:
        """Rewrite what is called: a transform, a function of NumPy, or a method of a column."""
        if name in CONTRAST_WORDS:
            return ast.Name("Treatment", ast.Load())
        if name is not None and name.startswith("contr."):
            raise DataError(f"{name} is not offered: factors use treatment coding. Set the reference with ref=.")
        if name is not None and name.startswith(("as.", "is.")):  # One function in R, and not a method of a column.
            function = ast.Name(name, ast.Load())
        if isinstance(function, ast.Name) and name not in {*STATEFUL, *STATELESS}:
            known = suggestion(name, sorted({*STATEFUL, *STATELESS} - {":"}))
            raise DataError(f"A formula cannot call {name}(). {known} For anything else, add a column to the data.")
        if isinstance(function, ast.Attribute):
            if dotted(function.value) == "np":
                return call("from_numpy", ast.Constant(function.attr))
            function.value = self.visit(function.value)
        return function

    def _rewrite_keyword(self, word: ast.keyword) -> None:
        if word.arg is not None and "." in word.arg:  # R writes Boundary.knots.
            word.arg = word.arg.replace(".", "_").lower()
        if word.arg in _SWITCHES and dotted(word.value) in ("T", "F"):
            word.value = ast.Constant(dotted(word.value) == "T")
        else:
            word.value = self.visit(word.value)


def _as_operand(column: pd.Series) -> pd.Series:
    # Small integers, as Stata files hold, would wrap round in `age**2`.
    return column.astype(np.float64) if column.dtype.kind in "iuf" and column.dtype != np.float64 else column


def _first_unknown(node: ast.AST, is_argument: bool = False) -> str | None:
    """Find the first piece of an expression that is neither arithmetic nor a known transform."""
    known = {*STATEFUL, *STATELESS, *CONTRAST_WORDS, "Q", *(f"np.{name}" for name in NUMPY_FUNCTIONS)}
    children = list(ast.iter_child_nodes(node))
    name = dotted(node)
    if isinstance(node, ast.Call) and dotted(node.func) in known:
        children.remove(node.func)
    elif name is not None:
        is_from_numpy = name.partition(".")[0] == "np"
        return name if is_from_numpy and name not in ("np.inf", "np.pi", "np.e") else None
    elif not isinstance(node, _PLAIN) and not (is_argument and isinstance(node, ast.List | ast.Tuple)):
        return ast.unparse(node.func if isinstance(node, ast.Call) else node)
    elif isinstance(node, ast.BinOp) and any(isinstance(getattr(x, "value", 0), str | bytes) for x in children):
        return ast.unparse(node)  # Arithmetic on text could fill the memory.
    takes_lists = isinstance(node, ast.Call | ast.keyword | ast.Compare)
    return next(filter(None, (_first_unknown(child, takes_lists) for child in children)), None)


class Expression:
    """An atom, parsed and ready to be evaluated in any rows."""

    def __init__(self, text: str, is_name: bool) -> None:
        self.text = text
        self.is_name = is_name
        rewriter = _Rewriter()
        try:
            self.tree: ast.expr = rewriter.visit(self._as_written())
            self._unknown = _first_unknown(self._as_written())
        except RecursionError:
            raise DataError(f"The formula's term {text!r} is too long. Add it to the data as a column.") from None
        self.variables = list(dict.fromkeys(rewriter.variables))
        self.stateful_calls = rewriter.stateful_calls

    def _as_written(self) -> ast.expr:
        return call("Q", ast.Constant(self.text)) if self.is_name else read_term(self.text)[0]

    def unknown_code(self) -> str | None:
        """Return the first piece that is neither arithmetic nor a known transform. With none, evaluation is safe."""
        return self._unknown

    def evaluate(self, frame: pd.DataFrame, states: States, node: ast.expr | None = None) -> Any:
        """Compute the value of the whole expression, or of a `node` in it."""
        if self.is_name:  # With no arithmetic to do, it needs no conversion.
            return frame[find_column(frame, self.text, "The formula")]
        transforms = {key: STATEFUL[name] for key, name, _ in self.stateful_calls}
        has_warned = states.get(KEPT + self.text)
        operators = OPERATORS if has_warned is None else OPERATORS | first_operators(self.text, has_warned)
        scope = {
            **STATELESS,
            "__builtins__": {},
            "np": np,
            "from_numpy": lambda name: NUMPY_FUNCTIONS.get(name) or without_output(getattr(np, name)),
            "operate": lambda name, *operands: operators[name](*operands),
            "Q": lambda name: _as_operand(frame[find_column(frame, name, "The formula")]),
            "labels": lambda name: _as_operand(label_column(frame, find_column(frame, name, "The formula"))),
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
    """Parse an atom, or return it from the cache."""
    return Expression(text, is_name)
