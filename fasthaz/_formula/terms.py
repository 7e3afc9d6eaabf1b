"""Parse a formula into terms. formulaic does the algebra of `*`, `:`, `/` and `-`.

A *term*, such as `log(size):stage`, is a product of *atoms*. An atom is a column's name, or an expression.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Callable, Iterator

from fasthaz._errors import DataError
from fasthaz._formula.expression import expression, read_term
from fasthaz._formula.other_notations import refuse_random_terms, refuse_stata_notation
from fasthaz._syntax import QUOTED, read

Atom = tuple[str, bool]  # An expression's text, and whether it is a bare column name.
Term = tuple[Atom, ...]
_MOST_CHARACTERS = 50_000
_MARK = "\ue000"  # A private character, for the stand-ins that hide code from formulaic.


def parse(formula: str, option: str = "formula") -> tuple[Term, ...]:
    """Parse the formula that was given as `option`."""
    if not isinstance(formula, str):
        raise DataError(f'{option} must be text such as "age + sex", not {formula!r}. "1" means no covariates.')
    return terms_of(formula, term_name)


def python_spelling(code: str) -> str:
    """Spell code as Python would print it. That drops brackets that R needs, as in `(age - 70)^2`."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

    return str(sanitize_python_code(code))


def term_name(code: str) -> str:
    """Give a call one spelling, whatever its spacing. It is Python's, where that means the same."""
    tree, evenly_spaced = read_term(code)
    with contextlib.suppress(SyntaxError, ValueError, LookupError, RecursionError, MemoryError):
        as_in_python = python_spelling(code)
        if ast.dump(read(as_in_python)[0]) == ast.dump(tree):
            return as_in_python
    return evenly_spaced


def _code_spans(formula: str) -> Iterator[tuple[int, int]]:
    """Yield where each outermost call, or expression in braces, starts and ends."""
    depth = 0
    start = None
    for token in re.finditer(rf"{QUOTED}|[\w.]+[(\[]?|[][(){{}}]", formula):
        word = token[0]
        is_grouping = start is None and word in ("(", "[")  # As in (a + b):c.
        if word[-1] in "([{" and not is_grouping:
            depth += 1
            if start is None:
                start = token.start()
        elif word in (")", "]", "}") and start is not None:
            depth -= 1
            continues = word != "}" and formula.startswith(("(", "["), token.end())
            if not depth and not continues:
                yield start, token.end()
                start = None


def _hide_code(formula: str, name_of: Callable[[str], str]) -> tuple[str, dict[str, str]]:
    """Replace each call by a quoted stand-in, as formulaic would misread R's syntax. Return their code too."""
    masked = ""
    stand_ins: dict[str, str] = {}
    done = 0
    for start, end in _code_spans(formula):
        name = name_of(formula[start + 1 : end - 1] if formula[start] == "{" else formula[start:end])
        stand_in = name if name.isidentifier() else stand_ins.setdefault(name, f"{_MARK}{len(stand_ins)}{_MARK}")
        masked += f"{formula[done:start]}`{stand_in}`"
        done = end
    return masked + formula[done:], {stand_in: name for name, stand_in in stand_ins.items()}


def _has_arithmetic(formula: str) -> bool:
    """Tell whether a formula has a number that the algebra of terms would ignore, as in `age - 70` and `age^2`."""
    from formulaic.parser.algos import tokenize

    operand = ""
    operator = ""
    for token in tokenize(formula):
        if token.kind.value == "value":
            is_allowed = operand == ")" if operator in ("^", "**") else token.token in ("0", "1")
            if not is_allowed:
                return True
        operand = operator
        operator = token.token
    return False


def _bare_number(formula: str) -> DataError:
    return DataError(
        f"The formula {formula!r} has a bare number. Put arithmetic inside I(), as in I(age - 70) or I(age^2)."
    )


def _expand(formula: str, masked: str, codes: dict[str, str], first_format: bool) -> list[list[tuple[str, str]]]:
    """Do the algebra of terms. Each atom comes as its text, and formulaic's word for its kind."""
    from fasthaz._formula.algebra import expand  # formulaic is slow to import.

    try:
        if _has_arithmetic(masked):
            raise _bare_number(formula)
        parsed = expand(masked, first_format)
    except Exception as error:
        reason = str(error)
        for stand_in, code in codes.items():
            reason = reason.replace(stand_in, code)
        if isinstance(error, DataError):
            raise DataError(reason) from None
        reason = reason.splitlines()[0] if reason else type(error).__name__
        remedy = "Join terms with +, and put `backticks` round names with spaces or signs."
        raise DataError(f"The formula {formula!r} cannot be read: {reason} {remedy}") from None
    if parsed is None:
        raise DataError(f"The formula {formula!r} has a ~ or a |. Give the covariates alone: Cohort holds the outcome.")
    return [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]


@functools.lru_cache(maxsize=256)
def terms_of(formula: str, name_of: Callable[[str], str], first_format: bool = False) -> tuple[Term, ...]:
    """Parse a formula, with `name_of` to spell its calls. With `first_format`, follow the rules of format 1's files."""
    formula = formula.strip().removeprefix("~").strip() or "1"
    if len(formula) > _MOST_CHARACTERS or _MARK in formula:
        raise DataError(f"A formula is plain text of at most {_MOST_CHARACTERS:,} characters, the limit.")
    refuse_stata_notation(formula)
    masked, codes = _hide_code(formula, name_of)
    refuse_random_terms(formula, masked)
    terms = _expand(formula, masked, codes, first_format)
    intercept = [("1", "literal")]
    if intercept not in terms:
        raise DataError(
            f"Take the 0 or -1 out of the formula {formula!r}. The baseline stands in for the intercept, so none is "
            "added, and each factor has a reference level."
        )
    terms.remove(intercept)
    if any(kind == "literal" for term in terms for _, kind in term):
        raise _bare_number(formula)
    return tuple(
        tuple((codes.get(text, text), kind == "lookup" and text not in codes) for text, kind in term) for term in terms
    )


def variables_of(terms: tuple[Term, ...]) -> list[str]:
    """List the columns of the data that some terms use, each once."""
    return list(dict.fromkeys(name for term in terms for atom in term for name in expression(*atom).variables))


def _written_atom(text: str, is_name: bool) -> str:
    if is_name:
        return text if text.replace(".", "_").isidentifier() else f"`{text}`"
    is_one_call = text[0] != "{" and list(_code_spans(text)) == [(0, len(text))]
    return text if is_one_call else "{" + text + "}"


def written(terms: tuple[Term, ...]) -> str:
    """Write a formula that parses back to `terms`."""
    return " + ".join(":".join(_written_atom(*atom) for atom in term) for term in terms) or "1"
