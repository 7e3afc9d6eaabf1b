"""formulaic's algebra of terms, with a limit on their number, and with R's `%in%`."""

import operator
from collections.abc import Iterable
from functools import reduce
from itertools import chain, product

from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from fasthaz._errors import DataError

MOST_TERMS = 500


def _limited(terms: Iterable[Term]) -> OrderedSet:
    """Collect distinct terms, and stop as soon as there are too many."""
    found: dict[Term, None] = {}
    for term in terms:
        found[term] = None
        if len(found) > MOST_TERMS + 1:  # One is the intercept.
            raise DataError(f"The formula makes more than {MOST_TERMS} terms, the limit. Use fewer interactions.")
    return OrderedSet(found)


def _interactions(left: OrderedSet, right: OrderedSet) -> OrderedSet:
    return _limited(a * b for a, b in product(left, right))


def _within(inner: OrderedSet, outer: OrderedSet) -> OrderedSet:
    """Expand `inner %in% outer`."""
    return _interactions(OrderedSet([reduce(operator.mul, outer)]), inner)


def _nested(outer: OrderedSet, inner: OrderedSet) -> OrderedSet:
    """Expand `outer / inner`."""
    return _limited(chain(outer, _within(inner, outer)))


def _power(terms: OrderedSet, power: OrderedSet) -> OrderedSet:
    """Expand `(a + b + c)^2` to all the products of up to that many terms."""
    text = " + ".join(map(str, power))
    if not text.isdecimal() or not int(text):
        raise ValueError("A power of terms must be a whole number.")
    result = terms
    for _ in range(min(int(text), len(terms) + 1) - 1):
        larger = _interactions(result, terms)
        if list(larger) == list(result):
            break
        result = larger
    return result


def _without(terms: OrderedSet, removed: OrderedSet) -> OrderedSet:
    if not any(term in terms or str(term) == "1" for term in removed):
        raise DataError(
            f"In the formula, the - before {' + '.join(map(str, removed))} removes no term. Take it out, or put "
            "arithmetic inside I(), as in I(a - b)."
        )
    return terms - removed


class _Rules(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, with ours in place of those that differ from R's or have no limit."""

    @property
    def operators(self) -> list[Operator]:
        own = [
            *(Operator(s, arity=2, precedence=500, associativity="right", to_terms=_power) for s in ("^", "**")),
            _infix(":", 300, _interactions),
            _infix("*", 200, lambda left, right: _limited(chain(left, right, _interactions(left, right)))),
            _infix("/", 200, _nested),
            _infix("+", 100, lambda left, right: _limited(chain(left, right))),
            *self.changed_since_first_format(),
        ]
        replaced = {(one.symbol, one.arity) for one in own}
        return [*own, *(one for one in super().operators if (one.symbol, one.arity) not in replaced)]

    def changed_since_first_format(self) -> list[Operator]:
        alone = Operator("-", arity=1, precedence=100, associativity="right", fixity="prefix", to_terms=_alone)
        return [_infix("in", 250, _within), _infix("-", 100, _without), alone]


class _FirstRules(_Rules):
    """The rules for files of format 1, where `b %in% a` was `a / b`, and a `-` could remove nothing."""

    def changed_since_first_format(self) -> list[Operator]:
        return [_infix("in", 200, lambda inner, outer: _nested(outer, inner))]


def _infix(symbol: str, precedence: int, to_terms: object) -> Operator:
    return Operator(symbol, arity=2, precedence=precedence, associativity="left", to_terms=to_terms)


def _alone(removed: OrderedSet) -> OrderedSet:
    return _without(OrderedSet(), removed)


def expand(formula: str, first_format: bool) -> Iterable[Term] | None:
    """Return the terms, or None if the formula has several sides or parts."""
    rules = _FirstRules() if first_format else _Rules()
    parsed = Formula(formula, _parser=DefaultFormulaParser(operator_resolver=rules))
    return list(parsed) if isinstance(parsed, SimpleFormula) else None
