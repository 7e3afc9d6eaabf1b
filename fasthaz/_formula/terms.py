"""Parse a formula into terms. formulaic does the algebra of `*`, `:`, `/` and `-`."""

import ast
import contextlib
import functools
import re
from collections.abc import Callable, Iterator

from fasthaz._errors import DataError
from fasthaz._formula.expression import expression, read_term
from fasthaz._syntax import QUOTED, read

Atom = tuple[str, bool]  # An expression's text, and whether it is a bare column name.
Term = tuple[Atom, ...]
_MOST_CHARACTERS = 50_000
_MARK = "\ue000"  # A private character, for the stand-ins that hide code from formulaic.


def parse(formula: str, option: str = "formula") -> tuple[Term, ...]:
    if not isinstance(formula, str):
        raise DataError(f'{option} must be text such as "age + sex", not {formula!r}. "1" means no covariates.')
    return terms_of(formula, term_name)


def python_spelling(code: str) -> str:
    """The code as Python would print it. That drops brackets that R needs, as in `(age - 70)^2`."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

    return str(sanitize_python_code(code))


def term_name(code: str) -> str:
    """One spelling for a call, whatever its spacing: Python's, where that means the same."""
    tree, evenly_spaced = read_term(code)
    with contextlib.suppress(SyntaxError, ValueError, LookupError, RecursionError, MemoryError):
        if ast.dump(read(usual := python_spelling(code))[0]) == ast.dump(tree):
            return usual
    return evenly_spaced


def _code_spans(formula: str) -> Iterator[tuple[int, int]]:
    """Where each outermost call, or expression in braces, starts and ends."""
    depth, start = 0, None
    for token in re.finditer(rf"{QUOTED}|[\w.]+[(\[]?|[][(){{}}]", formula):
        word = token[0]
        if word[-1] in "([{" and (start is not None or word not in ("(", "[")):
            depth, start = depth + 1, token.start() if start is None else start
        elif word in (")", "]", "}") and start is not None:
            depth -= 1
            if not depth and (word == "}" or not formula.startswith(("(", "["), token.end())):
                yield start, token.end()
                start = None


@functools.lru_cache(maxsize=256)
def terms_of(formula: str, name_of: Callable[[str], str], first_format: bool = False) -> tuple[Term, ...]:
    from fasthaz._formula.algebra import expand  # formulaic is slow to import.

    formula = formula.strip().removeprefix("~").strip() or "1"
    if len(formula) > _MOST_CHARACTERS or _MARK in formula:
        raise DataError(f"A formula is plain text of at most {_MOST_CHARACTERS:,} characters, the limit.")
    if re.search(r"(?<![\w.`])i[b\d]*\.[a-zA-Z]|#", re.sub(QUOTED, "", formula)):
        raise DataError(
            f"The formula {formula!r} is in Stata's notation. Write C(stage) for "
            "i.stage, sex * stage for sex##stage, and sex:stage for sex#stage. A column of that name needs `backticks`."
        )
    masked, stand_ins, done = "", dict[str, str](), 0
    for start, end in _code_spans(formula):
        name = name_of(formula[start + 1 : end - 1] if formula[start] == "{" else formula[start:end])
        stand_in = name if name.isidentifier() else stand_ins.setdefault(name, f"{_MARK}{len(stand_ins)}{_MARK}")
        masked, done = f"{masked}{formula[done:start]}`{stand_in}`", end
    masked, codes = masked + formula[done:], {stand_in: name for name, stand_in in stand_ins.items()}
    bare_number = (
        f"The formula {formula!r} has a bare number. Put arithmetic inside I(), as in I(age - 70) or I(age^2)."
    )
    try:
        if _has_arithmetic(masked):
            raise DataError(bare_number)
        parsed = expand(masked, first_format)
    except Exception as error:
        reason = re.sub(rf"{_MARK}\d+{_MARK}", lambda stand_in: codes.get(stand_in[0], ""), str(error))
        if isinstance(error, DataError):
            raise DataError(reason) from None
        reason = reason.splitlines()[0] if reason else type(error).__name__
        remedy = "Join terms with +, and put `backticks` round names with spaces or signs."
        raise DataError(f"The formula {formula!r} cannot be read: {reason} {remedy}") from None
    if parsed is None:
        raise DataError(f"The formula {formula!r} has a ~ or a |. Give the covariates alone: Cohort holds the outcome.")
    terms = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
    if [("1", "literal")] not in terms:
        raise DataError(
            f"Take the 0 or -1 out of the formula {formula!r}. The baseline stands in for the intercept, so none is "
            "added, and each factor has a reference level."
        )
    terms.remove([("1", "literal")])
    if any(method == "literal" for term in terms for _, method in term):
        raise DataError(bare_number)
    return tuple(
        tuple((codes.get(text, text), method == "lookup" and text not in codes) for text, method in term)
        for term in terms
    )


def _has_arithmetic(formula: str) -> bool:
    """As algebra of terms, `age - 70` and `age^2` are both just `age`."""
    from formulaic.parser.algos import tokenize

    tokens = [("", ""), ("", ""), *((token.token, token.kind.value) for token in tokenize(formula))]
    return any(
        kind == "value" and (operand != ")" if operator in ("^", "**") else text not in ("0", "1"))
        for (operand, _), (operator, _), (text, kind) in zip(tokens, tokens[1:], tokens[2:], strict=False)
    )


def variables_of(terms: tuple[Term, ...]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for atom in term for name in expression(*atom).variables))


def written(terms: tuple[Term, ...]) -> str:
    """A formula that parses back to `terms`."""

    def atom(text: str, is_name: bool) -> str:
        if is_name:
            return text if text.replace(".", "_").isidentifier() else f"`{text}`"
        return text if text[0] != "{" and list(_code_spans(text)) == [(0, len(text))] else "{" + text + "}"

    return " + ".join(":".join(atom(*one) for one in term) for term in terms) or "1"
