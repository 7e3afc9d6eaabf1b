"""When two spellings are one level of a life table's stratum."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from fasthaz._files.cells import distinct
from fasthaz._files.columns import code_key

SEX_NAMES = ("sex", "gender")
_SEXES = {
    **dict.fromkeys(("1", "m", "male", "males", "man", "men"), "male"),  # 1 and 2 are those of ISO 5218.
    **dict.fromkeys(("2", "f", "female", "females", "woman", "women"), "female"),
}


def sex_of(value: object) -> str | None:
    """Return "male" or "female" if a value spells one of them."""
    return _SEXES.get(code_key(value))


def level_keys(stratum: str, values: Iterable[object]) -> list[str]:
    """Spell levels as they are compared. Sexes become male and female, unless a 0 among the codes leaves doubt."""
    keys = [code_key(value) for value in values]
    return [sex_of(key) or key for key in keys] if stratum == "sex" and "0" not in keys else keys


def with_level_keys(table: pd.DataFrame, strata: Sequence[str]) -> pd.DataFrame:
    """Return a table with the levels of each stratum spelt as `level_keys` does."""
    table = table.copy(deep=False)
    for name in strata:
        codes, values = distinct(table[name])
        table[name] = np.array(level_keys(name, values), object)[codes]
    return table
