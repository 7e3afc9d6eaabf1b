"""When two spellings are one level of a life table's stratum."""

from collections.abc import Iterable

from fasthaz._files.columns import code_key

SEX_NAMES = ("sex", "gender")
_SEXES = {
    **dict.fromkeys(("1", "m", "male", "males", "man", "men"), "male"),  # 1 and 2 are those of ISO 5218.
    **dict.fromkeys(("2", "f", "female", "females", "woman", "women"), "female"),
}


def sex_of(value: object) -> str | None:
    return _SEXES.get(code_key(value))


def level_keys(stratum: str, values: Iterable[object]) -> list[str]:
    """How a table's levels are compared. Sexes become male and female unless a 0 among the codes leaves doubt."""
    keys = [code_key(value) for value in values]
    return [sex_of(key) or key for key in keys] if stratum == "sex" and "0" not in keys else keys
