"""Restate the formulas in a file of format 1, so that they mean today what they meant when they were fitted."""

import ast
import re
from dataclasses import dataclass, field

from fasthaz._errors import DataError
from fasthaz._formula.expression import expression
from fasthaz._formula.operators import NUMPY_FUNCTIONS
from fasthaz._formula.terms import parse, python_spelling, term_name, terms_of, written
from fasthaz._syntax import dotted, read

_QUOTED_OR_CARET = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|\^""")
_ARGUMENTS = dict.fromkeys(NUMPY_FUNCTIONS, 1) | {"maximum": 2, "minimum": 2, "clip": 3}
_KEEP_TYPE = ("I", "abs", "maximum", "minimum")


def _as_python(match: re.Match[str]) -> str:
    text, name_in_backticks = match.groups()
    if text is not None:
        return text
    return "**" if name_in_backticks is None else f"Q({name_in_backticks!r})"


def _function(node: ast.AST) -> str:
    return (dotted(node.func) or "").removeprefix("np.") if isinstance(node, ast.Call) else ""


def _is_logic(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


class _Brackets(ast.NodeTransformer):
    """Keep the brackets of `(a & b) == 1`, which Python would not print and R's precedence needs."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [ast.Name(f"({ast.unparse(x)})") if _is_logic(x) else x for x in (node.left, *node.comparators)]
        return ast.Compare(sides[0], node.ops, sides[1:])


@dataclass(eq=False)
class Restatement:
    """The formulas of one file, and the changes of name that restating them brings."""

    atoms: dict[str, str] = field(default_factory=dict)  # Today's text for each of the file's.
    state_keys: dict[str, str] = field(default_factory=dict)  # The same for the keys of the transforms' states.
    misread: list[str] = field(default_factory=list)  # How each formula was misread, if it was.

    def _name(self, code: str) -> str:
        """Spell a call so that it means what it did in format 1.

        That printed the call as Python does, read `^` as `**` in the result, and ignored surplus arguments.
        """
        old = python_spelling(code)
        tree = ast.parse(_QUOTED_OR_CARET.sub(_as_python, old), mode="eval").body
        calls = {node: ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in calls:
            del node.args[_ARGUMENTS.get(_function(node), len(node.args)) :]
        self.state_keys |= {key: ast.unparse(node) for node, key in calls.items()}
        is_right = ast.dump(read(code)[0]) == ast.dump(tree)
        self.atoms[old] = term_name(code if is_right else ast.unparse(_Brackets().visit(tree)))
        return self.atoms[old]

    def formula(self, formula: str | None) -> str | None:
        """Return a formula that parses today to the terms that were fitted."""
        if formula is None:
            return None
        fitted = terms_of(formula, self._name, first_format=True)
        try:
            meant = parse(formula)
        except DataError:
            meant = None
        if meant is None or set(map(frozenset, meant)) != set(map(frozenset, fitted)):
            self.misread.append(f"it took {formula} as {written(fitted)}")
        return formula if meant == fitted else written(fitted)


def _is_logical(node: ast.AST, columns_are: bool) -> bool:
    """Tell whether format 1 gave True/False here. `columns_are` says whether the columns are taken to hold those."""
    if isinstance(node, ast.Compare) or _is_logic(node):
        return True
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert) or _is_logical(node.operand, columns_are)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
        return _is_logical(node.left, columns_are) and _is_logical(node.right, columns_are)
    if isinstance(node, ast.Call) and _function(node) in _KEEP_TYPE:
        return all(_is_logical(argument, columns_are) for argument in node.args)
    return columns_are and (dotted(node) is not None or _function(node) == "Q")


def kept_operators(text: str, gave_true_or_false: bool) -> bool | None:
    """Return None if a term needs no operator of format 1, and otherwise whether one is known to have misled."""
    if not expression(text, False).variables:
        return None
    tree = read(text)[0]
    whole = tree.args[0] if isinstance(tree, ast.Call) and tree.args and _function(tree) in ("C", "factor") else tree
    sums = [node for node in ast.walk(tree) if isinstance(getattr(node, "op", None), ast.Add | ast.USub)]
    perhaps_logical = [node for node in sums if _is_logical(node, True)]
    if perhaps_logical:
        surely_logical = any(_is_logical(node, False) for node in perhaps_logical)
        return surely_logical or (gave_true_or_false and _is_logical(whole, True))
    return False if any(isinstance(node, ast.Compare) for node in ast.walk(tree)) else None
