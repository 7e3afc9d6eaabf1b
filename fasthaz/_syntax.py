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
# The levels of precedence, from the loosest.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10)
_INFIX: dict[str, tuple[int, ast.operator | ast.cmpop | None]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.BitOr())),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.BitAnd())),
    "==": (_COMPARE, ast.Eq()),
    "!=": (_COMPARE, ast.NotEq()),
    "<": (_COMPARE, ast.Lt()),
    "<=": (_COMPARE, ast.LtE()),
    ">": (_COMPARE, ast.Gt()),
    ">=": (_COMPARE, ast.GtE()),
    "in": (_COMPARE, ast.In()),
    "not in": (_COMPARE, ast.NotIn()),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "%": (_PRODUCT, ast.Mod()),
    "//": (_PRODUCT, ast.FloorDiv()),
    "%%": (_SPECIAL, ast.Mod()),
    "%/%": (_SPECIAL, ast.FloorDiv()),
    "%in%": (_SPECIAL, ast.In()),
    ":": (_RANGE, None),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow())),
}
_PREFIX: dict[str, tuple[int, ast.unaryop]] = {
    **dict.fromkeys(("!", "not"), (_NOT, ast.Invert())),
    "~": (_SIGN, ast.Invert()),
    "-": (_SIGN, ast.USub()),
    "+": (_SIGN, ast.UAdd()),
}
_CONSTANTS = {"True": True, "False": False, "None": None}


def call(name: str, *arguments: ast.expr) -> ast.Call:
    """Build the node that calls a function by name."""
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def dotted(node: ast.AST) -> str | None:
    """Return the name that a node spells, as `age`, `tumour.size` or `np.log`, or None if it is no name."""
    if isinstance(node, ast.Attribute) and (head := dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _attributes(node: ast.expr, names: list[str]) -> ast.expr:
    return reduce(lambda value, name: ast.Attribute(value, name, ast.Load()), names, node)


class _Parser:
    """This is a parser by precedence climbing. As it reads, it also writes the text again with even spacing."""

    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str | None, str]] = []
        for match in _TOKEN.finditer(text):
            self.tokens.append((match.lastgroup, "not in" if match.lastgroup == "sign" else match[0]))
        self.tokens += [(None, ""), (None, "")]  # The parser may look two tokens past the end.
        self.position = 0
        self.spelling = ""

    @property
    def next(self) -> str:
        """The next token's text, which is empty at the end."""
        return self.tokens[self.position][1]

    @property
    def next_kind(self) -> str | None:
        """Whether the next token is "quoted", a "number" or a "name"."""
        return self.tokens[self.position][0]

    def take(self, expected: str | None = None, spaced: str = "{}") -> str:
        """Pass the next token, which must be `expected` if that is given. `spaced` is how to write it again."""
        word = self.next
        is_allowed = bool(word) if expected is None else word == expected
        if not is_allowed:
            raise SyntaxError(f"{word!r} is out of place" if word else "it ends too soon")
        self.position += 1
        self.spelling += spaced.format(word)
        return word

    def expression(self, loosest: int = _OR, ranges: bool = True) -> ast.expr:
        """Read up to an operator that binds more loosely than `loosest`. Without `ranges`, a colon ends it too."""
        left: ast.expr
        if self.next in _PREFIX:
            level, sign = _PREFIX[self.take(spaced="{} " if self.next == "not" else "{}")]
            left = ast.UnaryOp(sign, self.expression(level, ranges))
        else:
            left = self.operand()
        open_comparison = None
        while self.next in _INFIX and _INFIX[self.next][0] >= loosest and (ranges or self.next != ":"):
            level, operator = _INFIX[self.take(spaced="{}" if self.next == ":" else " {} ")]
            right = self.expression(_SIGN if level == _POWER else level + 1, ranges)
            if operator is None:
                left = call(":", left, right)
            elif isinstance(operator, ast.operator):
                left = ast.BinOp(left, operator, right)
            elif open_comparison is not None and left is open_comparison and level == _COMPARE:  # 60 < age <= 70.
                open_comparison.ops.append(operator)
                open_comparison.comparators.append(right)
            else:
                left = ast.Compare(left, [operator], [right])
                open_comparison = left if level == _COMPARE else None
        return left

    def before_each_item(self, closing: str) -> Iterator[None]:
        """Stop before each item of a list, and pass its commas and its closing bracket."""
        while self.next != closing:
            yield
            if self.next != closing:
                self.take(",", "{} ")
        self.take()

    def items(self, closing: str) -> list[ast.expr]:
        """Read the expressions between commas, up to a closing bracket."""
        return [self.expression() for _ in self.before_each_item(closing)]

    def mapping(self) -> ast.Dict:
        """Read the pairs of a dictionary, after its opening brace."""
        mapping = ast.Dict([], [])
        for _ in self.before_each_item("}"):
            mapping.keys.append(self.expression(ranges=False))
            self.take(":", "{} ")
            mapping.values.append(self.expression())
        return mapping

    def primary(self) -> ast.expr:
        """Read a constant, a name, or anything in brackets."""
        kind = self.next_kind
        word = self.take()
        if kind == "quoted" and word[0] == "`":
            return call("Q", ast.Constant(word[1:-1]))
        if kind in ("quoted", "number"):
            return ast.Constant(ast.literal_eval(word.removesuffix("L")))
        if word in _CONSTANTS:
            return ast.Constant(_CONSTANTS[word])
        if kind == "name" and word[0] != ".":
            head, *rest = unicodedata.normalize("NFKC", word).split(".")
            return _attributes(ast.Name(head, ast.Load()), rest)
        if word == "[":
            return ast.List(self.items("]"), ast.Load())
        if word == "(":
            items = self.items(")")
            has_last_comma = self.tokens[self.position - 2][1] == ","
            return items[0] if len(items) == 1 and not has_last_comma else ast.Tuple(items, ast.Load())
        if word == "{":
            return self.mapping()
        raise SyntaxError(f"{word!r} is out of place")

    def arguments(self, function: ast.expr) -> ast.Call:
        """Read a call's arguments, after its opening bracket."""
        result = ast.Call(function, [], [])
        for _ in self.before_each_item(")"):
            if self.next_kind == "name" and self.tokens[self.position + 1][1] == "=":
                name = self.take()
                self.take("=")
                result.keywords.append(ast.keyword(name, self.expression()))
            else:
                result.args.append(self.expression())
        return result

    def subscript(self) -> ast.expr:
        """Read an index or a slice, after its opening bracket."""

        def part() -> ast.expr | None:
            return None if self.next in (":", "]") else self.expression(ranges=False)

        parts = [part()]
        while self.next == ":" and len(parts) < 3:
            self.take()
            parts.append(part())
        self.take("]")
        return parts[0] if len(parts) == 1 and parts[0] else ast.Slice(*parts)

    def operand(self) -> ast.expr:
        """Read a primary, with any calls, subscripts and attributes that follow it."""
        node = self.primary()
        while self.next in ("(", "[") or (self.next.startswith(".") and self.next_kind == "name"):
            word = self.take()
            if word == "[":
                node = ast.Subscript(node, self.subscript(), ast.Load())
            elif word == "(":
                node = self.arguments(node)
            else:
                node = _attributes(node, word[1:].split("."))
        return node


def read(text: str) -> tuple[ast.expr, str]:
    """Parse an expression. Return its tree, and its text with even spacing.

    A name in backticks becomes `Q("name")`, and `1:3` becomes a call of ":".
    """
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
