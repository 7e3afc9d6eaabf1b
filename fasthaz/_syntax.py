"""Read arithmetic and logic with R's precedence, into Python's syntax tree. Formulas and `where=` share it."""

import ast
import re
import unicodedata
from collections.abc import Iterator
from functools import reduce

QUOTED = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)"""
_TOKEN = re.compile(
    rf"(?P<quoted>[rR]?{QUOTED})|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)"
    r"|(?P<sign>not\s+in\b)|(?P<name>\.?(?:\w|[^\x00-\x7f\s])+(?:\.(?:\w|[^\x00-\x7f\s])+)*)"
    r"|%%|%/%|%in%|\*\*|//|&&|\|\||[<>=!]=|\S"
)
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10)  # From the loosest.
_INFIX: dict[str, tuple[int, ast.operator | ast.cmpop | None]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.BitOr())),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.BitAnd())),
    **{"==": (_COMPARE, ast.Eq()), "!=": (_COMPARE, ast.NotEq()), "<": (_COMPARE, ast.Lt())},
    **{"<=": (_COMPARE, ast.LtE()), ">": (_COMPARE, ast.Gt()), ">=": (_COMPARE, ast.GtE())},
    **{"in": (_COMPARE, ast.In()), "not in": (_COMPARE, ast.NotIn())},
    **{"+": (_SUM, ast.Add()), "-": (_SUM, ast.Sub()), "*": (_PRODUCT, ast.Mult()), "/": (_PRODUCT, ast.Div())},
    **{"%": (_PRODUCT, ast.Mod()), "//": (_PRODUCT, ast.FloorDiv())},
    **{"%%": (_SPECIAL, ast.Mod()), "%/%": (_SPECIAL, ast.FloorDiv()), "%in%": (_SPECIAL, ast.In())},
    ":": (_RANGE, None),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow())),
}
_PREFIX: dict[str, tuple[int, ast.unaryop]] = {
    **dict.fromkeys(("!", "not"), (_NOT, ast.Invert())),
    **{"~": (_SIGN, ast.Invert()), "-": (_SIGN, ast.USub()), "+": (_SIGN, ast.UAdd())},
}
_CONSTANTS = {"True": True, "False": False, "None": None}


def call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def dotted(node: ast.AST) -> str | None:
    """The name that a node spells, as `age`, `tumour.size` or `np.log`."""
    if isinstance(node, ast.Attribute) and (head := dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _attributes(node: ast.expr, names: list[str]) -> ast.expr:
    return reduce(lambda value, name: ast.Attribute(value, name, ast.Load()), names, node)


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [(match.lastgroup, match[0]) for match in _TOKEN.finditer(text)]
        self.tokens = [(kind, "not in" if kind == "sign" else word) for kind, word in self.tokens] + [(None, "")] * 2
        self.position, self.spelling = 0, ""

    @property
    def next(self) -> str:
        return self.tokens[self.position][1]

    def take(self, expected: str | None = None, spaced: str = "{}") -> str:
        word = self.next
        if word != expected if expected is not None else not word:
            raise SyntaxError(f"{word!r} is out of place" if word else "it ends too soon")
        self.position, self.spelling = self.position + 1, self.spelling + spaced.format(word)
        return word

    def expression(self, loosest: int = _OR, ranges: bool = True) -> ast.expr:
        """Everything up to an operator that binds more loosely than `loosest`."""
        left: ast.expr
        if self.next in _PREFIX:
            level, sign = _PREFIX[self.take(spaced="{} " if self.next == "not" else "{}")]
            left = ast.UnaryOp(sign, self.expression(level, ranges))
        else:
            left = self.operand()
        chain = None
        while self.next in _INFIX and _INFIX[self.next][0] >= loosest and (ranges or self.next != ":"):
            level, operator = _INFIX[self.take(spaced="{}" if self.next == ":" else " {} ")]
            right = self.expression(_SIGN if level == _POWER else level + 1, ranges)
            if operator is None:
                left = call(":", left, right)
            elif isinstance(operator, ast.operator):
                left = ast.BinOp(left, operator, right)
            elif chain is not None and left is chain and level == _COMPARE:  # As in 60 < age <= 70.
                chain.ops, chain.comparators = [*chain.ops, operator], [*chain.comparators, right]
            else:
                left = ast.Compare(left, [operator], [right])
                chain = left if level == _COMPARE else None
        return left

    def each(self, closing: str) -> Iterator[None]:
        """Stop before each item of a list, and pass its commas and its closing bracket."""
        while self.next != closing:
            yield
            if self.next != closing:
                self.take(",", "{} ")
        self.take()

    def items(self, closing: str) -> list[ast.expr]:
        return [self.expression() for _ in self.each(closing)]

    def primary(self) -> ast.expr:
        kind, word = self.tokens[self.position][0], self.take()
        if word[0] == "`" and kind == "quoted":
            return call("Q", ast.Constant(word[1:-1]))
        if kind in ("quoted", "number"):
            return ast.Constant(ast.literal_eval(word.removesuffix("L")))
        if kind == "name" and word[0] != ".":
            head, *rest = unicodedata.normalize("NFKC", word).split(".")
            named = _attributes(ast.Name(head, ast.Load()), rest)
            return ast.Constant(_CONSTANTS[word]) if word in _CONSTANTS else named
        if word == "[":
            return ast.List(self.items("]"), ast.Load())
        if word == "(":
            items = self.items(")")
            is_bracket = len(items) == 1 and self.tokens[self.position - 2][1] != ","
            return items[0] if is_bracket else ast.Tuple(items, ast.Load())
        if word != "{":
            raise SyntaxError(f"{word!r} is out of place")
        mapping = ast.Dict([], [])
        for _ in self.each("}"):
            mapping.keys.append(self.expression(ranges=False))
            self.take(":", "{} ")
            mapping.values.append(self.expression())
        return mapping

    def arguments(self, function: ast.expr) -> ast.Call:
        result = ast.Call(function, [], [])
        for _ in self.each(")"):
            if self.tokens[self.position][0] == "name" and self.tokens[self.position + 1][1] == "=":
                name = self.take()
                self.take("=")
                result.keywords.append(ast.keyword(name, self.expression()))
            else:
                result.args.append(self.expression())
        return result

    def subscript(self) -> ast.expr:
        def part() -> ast.expr | None:
            return None if self.next in (":", "]") else self.expression(ranges=False)

        parts = [part()]
        while self.next == ":" and len(parts) < 3 and self.take():
            parts.append(part())
        self.take("]")
        return parts[0] if len(parts) == 1 and parts[0] else ast.Slice(*parts)

    def operand(self) -> ast.expr:
        node = self.primary()
        while self.next in ("(", "[") or (self.next[:1] == "." and self.tokens[self.position][0] == "name"):
            word = self.take()
            if word == "[":
                node = ast.Subscript(node, self.subscript(), ast.Load())
            else:
                node = self.arguments(node) if word == "(" else _attributes(node, word[1:].split("."))
        return node


def read(text: str) -> tuple[ast.expr, str]:
    """The tree, and the text with even spacing. A name in backticks becomes `Q("name")`, and `1:3` a call of ":"."""
    parser = _Parser(text)
    try:
        tree = parser.expression()
        parser.take("")
        ast.dump(tree)  # Whatever walks the tree later must not run out of stack.
    except RecursionError:
        raise SyntaxError("it is nested too deeply") from None
    except ValueError as error:
        raise SyntaxError(str(error)) from None
    return tree, parser.spelling
