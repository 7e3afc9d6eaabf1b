"""Read scenarios and contrasts as they are written on a command line."""

import re
from collections.abc import Sequence

from fasthaz._errors import DataError
from fasthaz._measures.scenarios import Scenario

_EXAMPLE = 'Write it as in "direct: dep=1, year=1990; where dep == 5; life-table reference.csv".'
_CLAUSE = re.compile(r"(where|life[-_]table)(?:\s*=\s*|\s+)(.+)", re.DOTALL)


def _split(text: str, separator: str) -> list[str]:
    """Split the text at each separator that is outside quotation marks, and drop the blank pieces."""
    pieces = re.findall(rf"""(?:"[^"]*"|'[^']*'|[^{separator}])+""", text)
    return [piece.strip() for piece in pieces if piece.strip()]


def _unquoted(text: str) -> str:
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if is_quoted else text


def _value(text: str) -> object:
    """Read a number as a number, unless it is in quotation marks or is a code such as 01."""
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]*)", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]*\.[0-9]+|[0-9]+\.|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?", text):
        return float(text)
    return {"True": True, "TRUE": True, "False": False, "FALSE": False}.get(text, _unquoted(text))


def _clauses(text: str) -> tuple[str, dict[str, object], dict[str, str]]:
    """Return a scenario's name, the values that it sets, and its `where` and `life_table`."""
    name, colon, rest = text.partition(":")
    if not colon or not name.strip():
        raise DataError(f"The scenario {text!r} does not start with a name and a colon. {_EXAMPLE}")
    setting: dict[str, object] = {}
    options: dict[str, str] = {}
    for clause in _split(rest, ";"):
        option = _CLAUSE.fullmatch(clause)
        if option:
            keyword = option[1].replace("-", "_")
            if keyword in options:
                raise DataError(f"The scenario {text!r} has {option[1]} twice. {_EXAMPLE}")
            options[keyword] = _unquoted(option[2]) if keyword == "life_table" else option[2]
            continue
        for assignment in _split(clause, ","):
            variable, _, value = (side.strip() for side in assignment.partition("="))
            if not variable or not value or value.startswith("=") or variable in setting:
                raise DataError(f"In the scenario {text!r}, {assignment!r} does not set a new variable. {_EXAMPLE}")
            setting[variable] = _value(value)
    return name.strip(), setting, options


def parsed_scenarios(texts: Sequence[str] | None) -> dict[str, Scenario] | None:
    """Turn texts such as "rich: dep=1" into the value of `scenarios=`."""
    scenarios = {}
    for name, setting, options in map(_clauses, texts or ()):
        if name in scenarios:
            raise DataError(f"Two scenarios are named {name!r}. Give each a name of its own.")
        scenarios[name] = Scenario(setting, **options)
    return scenarios or None


def life_table_files(texts: Sequence[str] | None) -> list[str]:
    """List the reference life tables that the scenarios name."""
    return [options["life_table"] for _, _, options in map(_clauses, texts or ()) if "life_table" in options]


def parsed_contrasts(texts: Sequence[str] | None) -> dict[str, str] | None:
    """Turn texts such as "gap = rich - poor" into the value of `contrasts=`. One with no name is its own."""
    contrasts = {}
    for text in texts or ():
        name, *arithmetic = (side.strip() for side in re.split(r"[=:]", text, maxsplit=1))
        if not name or name in contrasts:
            raise DataError(f'The contrast {text!r} needs a name of its own, as in "gap = rich - poor".')
        contrasts[name] = arithmetic[0] if arithmetic else name
    return contrasts or None
