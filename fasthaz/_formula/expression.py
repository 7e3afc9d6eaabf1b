"""One factor of a formula, such as `age`, `log(size)` or `ns(age, df=3)`: its variables, its value, its safety."""

import ast
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import has_label
from fasthaz._data.columns import find_column
from fasthaz._errors import DataError, suggestion
from fasthaz._formula.transforms import CONTRAST_WORDS, NUMPY_FUNCTIONS, STATEFUL, STATELESS

States = Mapping[str, Any]
_QUOTED_OR_CARET = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|\^""")
_PLAIN = (
    ast.Constant,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.keyword,
    ast.Load,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
)
_CONSTANTS = {"TRUE": True, "FALSE": False}


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute) and (head := _dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Turn variables into `Q("name")`, and each stateful call into `learnt("key", first_argument)`."""

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.sites: list[tuple[str, str, ast.Call]] = []  # Innermost first: key, transform, call.

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name is None or name.partition(".")[0] == "np":
            return self.generic_visit(node)
        if name in _CONSTANTS:
            return ast.Constant(_CONSTANTS[name])
        self.variables.append(name)
        return _call("Q", ast.Constant(name))

    visit_Attribute = visit_Name

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        # Floats overflow at once, where Python's integers would fill the memory.
        for side in (node.left, node.right):
            if isinstance(side, ast.Constant) and isinstance(side.value, int):
                side.value = float(side.value)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        texts = [side for side in sides if isinstance(side, ast.Constant) and isinstance(side.value, str)]
        if len(sides) != 2 or len(texts) != 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return node
        same = _call("has_label", *(side for side in sides if side is not texts[0]), *texts)
        return same if isinstance(node.ops[0], ast.Eq) else ast.UnaryOp(ast.Invert(), same)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, key = _dotted(node.func), ast.unparse(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            self.variables.append(str(node.args[0].value))
            return node
        if isinstance(node.func, ast.Name) and name not in {*STATEFUL, *STATELESS, *CONTRAST_WORDS}:
            known = suggestion(name, [*STATEFUL, *STATELESS])
            raise DataError(f"A formula cannot call {name}(). {known} For anything else, add a column to the data.")
        if isinstance(node.func, ast.Attribute) and name not in CONTRAST_WORDS:
            if name is not None and name.startswith("contr."):
                raise DataError(f"{name} is not offered: factors use treatment coding. Set the reference with ref=.")
            node.func.value = node.func.value if _dotted(node.func.value) == "np" else self.visit(node.func.value)
        if name in CONTRAST_WORDS:
            node.func = ast.Name("Treatment", ast.Load())
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in STATEFUL and node.args:
            self.sites.append((key, name, node))
            return _call("learnt", ast.Constant(key), node.args[0])
        return node


def _as_operand(column: pd.Series) -> pd.Series:
    # Small integers, as Stata files hold, would wrap round in `age**2`.
    return column.astype(np.float64) if column.dtype.kind in "iuf" and column.dtype != np.float64 else column


class Expression:
    def __init__(self, text: str, is_name: bool) -> None:
        self.text, self.is_name = text, is_name
        # In R, ^ is a power.
        python = _QUOTED_OR_CARET.sub(lambda m: m[1] or (f"Q({m[2]!r})" if m[2] is not None else "**"), text)
        try:
            self._source = f"Q({text!r})" if is_name else python
            rewriter = _Rewriter()
            self.tree: ast.expr = rewriter.visit(ast.parse(self._source, mode="eval").body)
        except (SyntaxError, RecursionError) as error:
            raise DataError(f"The formula's term {text!r} cannot be read ({error}). Check its brackets.") from None
        self.variables, self.sites = list(dict.fromkeys(rewriter.variables)), rewriter.sites

    def unknown_code(self) -> str | None:
        """The first piece that is neither arithmetic nor a known transform. Without one, evaluation is harmless."""
        known = {*STATEFUL, *STATELESS, *CONTRAST_WORDS, "Q", *(f"np.{name}" for name in NUMPY_FUNCTIONS)}

        def first(node: ast.AST, is_argument: bool = False) -> str | None:
            children = list(ast.iter_child_nodes(node))
            if isinstance(node, ast.Call) and _dotted(node.func) in known:
                children.remove(node.func)
            elif (name := _dotted(node)) is not None:
                return name if name.partition(".")[0] == "np" and name not in ("np.inf", "np.pi", "np.e") else None
            elif not isinstance(node, _PLAIN) and not (is_argument and isinstance(node, ast.List | ast.Tuple)):
                return ast.unparse(node.func if isinstance(node, ast.Call) else node)
            elif isinstance(node, ast.BinOp) and any(isinstance(getattr(x, "value", 0), str | bytes) for x in children):
                return ast.unparse(node)
            passes_arguments = isinstance(node, ast.Call | ast.keyword)
            return next(filter(None, (first(child, passes_arguments) for child in children)), None)

        return first(ast.parse(self._source, mode="eval").body)

    def evaluate(self, frame: pd.DataFrame, states: States, node: ast.expr | None = None) -> Any:
        """The value of the whole expression, or of a `node` in it."""
        if self.is_name:  # With no arithmetic to do, it needs no conversion.
            return frame[find_column(frame, self.text, "The formula")]
        transforms = {key: STATEFUL[name] for key, name, _ in self.sites}
        scope = {
            **STATELESS,
            "__builtins__": {},
            "np": np,
            "has_label": has_label,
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
