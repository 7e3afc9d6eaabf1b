"""Find the terms of a formula that an option such as `time_varying=` names."""

from collections.abc import Collection, Mapping
from typing import Any

from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import name_key
from fasthaz._formula.terms import Term, parse, written


def names_in(option: str, given: object, example: str) -> dict[str, Any]:
    """Read one name, several, or a mapping of them. Return each name with what a mapping says of it, or with None."""
    if given is None:
        return {}
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option}={given!r} is not valid. Name terms of the formula, as in {option}={example}.")
    return dict(given) if isinstance(given, Mapping) else dict.fromkeys(names)


def parsed_names(text: str, option: str) -> tuple[Term, ...]:
    """Parse an option's text as a formula. Text with no terms is taken as a name, so that it is refused by name."""
    return parse(text, option) or (((text, True),),)


def find_term(term: Term, terms: tuple[Term, ...], option: str) -> int:
    """Return a term's position among those of the formula, whatever its letter case and the order of its variables."""
    for position, other in enumerate(terms):
        if {name_key(text) for text, _ in other} == {name_key(text) for text, _ in term}:
            return position
    choices = suggestion(written((term,)), [written((other,)) for other in terms])
    raise DataError(f"{option}= names {written((term,))!r}, which is not a term of the formula. {choices}")


def find_terms(text: str, terms: tuple[Term, ...], option: str) -> list[int]:
    """Return the position of each term in `text` among those of the formula."""
    return [find_term(term, terms, option) for term in parsed_names(text, option)]
