"""Contrasts: arithmetic on the names of scenarios. The text is parsed and evaluated here, and never run as Python."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from fasthaz._errors import DataError, suggestion
from fasthaz._measures.uncertainty import Propagation
from fasthaz._parts import Array

# A mapping from names to arithmetic. Arithmetic that is given alone, or in a list, is its own name.
Contrasts = Mapping[str, str] | Sequence[str] | str | None

_MOST_TOKENS = 400
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))"
    r"|`(?P<quoted>[^`]+)`|(?P<word>[\w.]+)(?P<call>\s*\()?|(?P<symbol>\*\*|\S))"
)
_SYMBOLS = {symbol: symbol for symbol in ("+", "-", "*", "/", "**", "(", ")")} | {"^": "**", "−": "-", "×": "*"}
# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "log": (np.log, np.reciprocal),
    "exp": (np.exp, np.exp),
    "sqrt": (np.sqrt, lambda value: 0.5 / np.sqrt(value)),
}
_WHAT_IS_ALLOWED = "Write it with the names of scenarios, numbers, + - * / ^, brackets, and log(), exp() or sqrt()."


@dataclass(frozen=True)
class Contrast:
    """One parsed contrast.

    A ratio has its limits formed on the log scale, and is tested against the value that it would have if the scenarios
    did not differ, which is usually 1. Any other contrast is on the linear scale, and is tested against 0.
    """

    name: str
    tree: ast.expr
    scale: str = "linear"
    null: float = 0.0

    @property
    def uses(self) -> list[str]:
        """The names of the scenarios and earlier contrasts in it."""
        functions = [node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in functions]

    def evaluate(self, quantities: Mapping[str, Array], propagation: Propagation) -> Array:
        """Compute the contrast as a quantity, from those of the names in it."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, quantities, propagation)

    def denominators(self, quantities: Mapping[str, Array], propagation: Propagation) -> list[Array]:
        """Compute each quantity that the contrast divides by."""
        divisions = [node for node in ast.walk(self.tree) if isinstance(node, ast.BinOp) and _is_division(node)]
        with np.errstate(all="ignore"):
            return [_evaluate(node.right, quantities, propagation) for node in divisions]


def _is_division(node: ast.BinOp) -> bool:
    return isinstance(node.op, ast.Div)


def _evaluate(node: ast.expr, quantities: Mapping[str, Array], propagation: Propagation) -> Array:
    if isinstance(node, ast.Name):
        return quantities[node.id]
    if isinstance(node, ast.Constant):
        assert isinstance(node.value, float)
        number = np.zeros_like(next(iter(quantities.values())))
        number[: 1 if propagation.has_gradient else None] = node.value
        return number
    if isinstance(node, ast.UnaryOp):
        operand = _evaluate(node.operand, quantities, propagation)
        return -operand if isinstance(node.op, ast.USub) else operand
    if isinstance(node, ast.Call):
        assert isinstance(node.func, ast.Name)
        return propagation.apply(*_FUNCTIONS[node.func.id], _evaluate(node.args[0], quantities, propagation))
    assert isinstance(node, ast.BinOp)
    left = _evaluate(node.left, quantities, propagation)
    right = _evaluate(node.right, quantities, propagation)
    if isinstance(node.op, ast.Add):
        return left + right
    if isinstance(node.op, ast.Sub):
        return left - right
    if isinstance(node.op, ast.Mult):
        return propagation.product(left, right)
    if _is_division(node):
        return propagation.ratio(left, right)
    return _power(left, right, propagation)


def _power(base: Array, exponent: Array, propagation: Propagation) -> Array:
    if not propagation.has_gradient:
        return base**exponent
    value = base[:1] ** exponent[:1]
    by_base = exponent[:1] * base[:1] ** (exponent[:1] - 1) * base[1:]
    # A fixed exponent needs no logarithm, so its base may be negative.
    by_exponent = np.where(exponent[1:] == 0, 0.0, value * np.log(base[:1]) * exponent[1:])
    return np.concatenate([value, by_base + by_exponent])


def _refuse(name: str, text: str, problem: str) -> NoReturn:
    raise DataError(f"The contrast {name!r}, {text[:200]!r}, {problem}")


def _parse(name: str, text: str, known: Sequence[str]) -> ast.expr:
    """Parse the arithmetic of one contrast, in which the names `known` may appear.

    Python's parser settles only the order of operations. It sees a placeholder for each name, so that any name will do.
    """
    pieces: list[str] = []
    placeholders: dict[str, str] = {}
    for token in _TOKEN.finditer(text.strip()):
        if len(pieces) == _MOST_TOKENS:
            _refuse(name, text, "is too long. Build it from shorter contrasts, which later ones can name.")
        if token["number"]:
            if token["number"] in known:
                _refuse(
                    name, text, f"could mean the number or the scenario. Write the scenario as `{token['number']}`."
                )
            if not np.isfinite(float(token["number"])):
                _refuse(name, text, f"has the number {token['number'][:20]}, which is too large.")
            pieces.append(repr(float(token["number"])))
        elif token["symbol"]:
            if token["symbol"] not in _SYMBOLS:
                _refuse(name, text, f"has {token['symbol']!r}. {_WHAT_IS_ALLOWED}")
            pieces.append(_SYMBOLS[token["symbol"]])
        elif token["call"]:
            if token["word"] not in _FUNCTIONS:
                _refuse(name, text, f"calls {token['word']!r}, which is not a known function. {_WHAT_IS_ALLOWED}")
            pieces.append(f"{token['word']}(")
        else:
            used = token["quoted"] or token["word"]
            if used not in known:
                advice = suggestion(used, known)
                if not all(one.isidentifier() for one in known):
                    advice += " Put a name with spaces or symbols between backticks, as in `most deprived`."
                _refuse(name, text, f"names {used!r}, which is neither a scenario nor an earlier contrast. {advice}")
            pieces.append(f"name{len(placeholders)}")
            placeholders[pieces[-1]] = used
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        _refuse(name, text, f"is not complete arithmetic. {_WHAT_IS_ALLOWED}")
    if not all(map(_is_arithmetic, ast.walk(tree))):
        _refuse(name, text, f"is not complete arithmetic. {_WHAT_IS_ALLOWED}")
    if not placeholders:
        _refuse(name, text, f"names no scenario. {suggestion('', known)}")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = placeholders.get(node.id, node.id)
    return tree


def _is_arithmetic(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS and len(node.args) == 1
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Name | ast.Constant | ast.operator | ast.unaryop | ast.Load)


def _named(contrasts: Contrasts) -> list[tuple[str, object]]:
    if contrasts is None:
        return []
    if isinstance(contrasts, Mapping):
        return [(str(name), text) for name, text in contrasts.items()]
    texts = contrasts if isinstance(contrasts, list | tuple) else [contrasts]
    return [(str(text), text) for text in texts]


def checked_contrasts(contrasts: Contrasts, scenarios: Sequence[str]) -> list[Contrast]:
    """Parse the user's contrasts, and decide the scale and the null value of each. A later one may name an earlier."""
    # Two arbitrary values at which every scenario is the same. A ratio has one positive value at both.
    if_alike = dict.fromkeys(scenarios, np.array([[0.37, 0.61]]))
    no_uncertainty = Propagation(np.empty((0, 0)), 0.95)
    result = []
    for name, text in _named(contrasts):
        if not isinstance(text, str):
            raise DataError(f"The contrast {name!r} is not text. Write contrasts= as in {{'gap': 'rich - poor'}}.")
        if name in if_alike:
            raise DataError(f"The contrast {name!r} has the name of a scenario or of another contrast. Rename it.")
        contrast = Contrast(name, _parse(name, text, list(if_alike)))
        if_alike[name] = contrast.evaluate(if_alike, no_uncertainty)
        first, second = if_alike[name][0]
        is_sum = isinstance(contrast.tree, ast.BinOp) and isinstance(contrast.tree.op, ast.Add | ast.Sub)
        if not is_sum and 1e-9 < first < np.inf and np.isclose(first, second, rtol=1e-9, atol=0):
            contrast = Contrast(name, contrast.tree, "log", float(f"{first:.12g}"))
        result.append(contrast)
    return result
