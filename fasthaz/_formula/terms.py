"""Parse a formula into terms. formulaic does the algebra of `*`, `:`, `/` and `-`."""

import functools
import re

from fasthaz._errors import DataError
from fasthaz._formula.expression import expression

Atom = tuple[str, bool]  # An expression's text, and whether it is a bare column name.
Term = tuple[Atom, ...]


def parse(formula: str, option: str = "formula") -> tuple[Term, ...]:
    if not isinstance(formula, str):
        raise DataError(f'{option} must be text such as "age + sex", not {formula!r}. "1" means no covariates.')
    return _parse(formula.strip().removeprefix("~").strip() or "1")


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Term, ...]:
    from formulaic import Formula, SimpleFormula

    if re.search(r"(?<![\w.`])i[b\d]*\.[a-zA-Z]|#", re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula)):
        raise DataError(
            f"The formula {formula!r} is in Stata's notation. Write C(stage) for "
            "i.stage, sex * stage for sex##stage, and sex:stage for sex#stage. A column of that name needs `backticks`."
        )
    try:
        parsed = Formula(formula)
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        remedy = "Join terms with +, write C(x) for as.factor(x), and put `backticks` round names with spaces or signs."
        raise DataError(f"The formula {formula!r} cannot be read: {reason} {remedy}") from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"The formula {formula!r} has a ~ or a |. Give the covariates alone: Cohort holds the outcome.")
    terms = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
    if [("1", "literal")] not in terms:
        raise DataError(
            f"Take the 0 or -1 out of the formula {formula!r}. The baseline stands in for the intercept, so none is "
            "added, and each factor has a reference level."
        )
    terms.remove([("1", "literal")])
    if any(method == "literal" for term in terms for _, method in term) or _has_arithmetic(formula):
        raise DataError(
            f"The formula {formula!r} has a bare number. Put arithmetic inside I(), as in I(age - 70) or I(age^2)."
        )
    return tuple(tuple((text, method == "lookup") for text, method in term) for term in terms)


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
        return "{" + text + "}" if not text.partition("(")[0].replace(".", "_").isidentifier() else text

    return " + ".join(":".join(atom(*one) for one in term) for term in terms) or "1"
