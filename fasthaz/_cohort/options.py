"""How a cohort was declared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fasthaz._cohort.dates import Period
from fasthaz._cohort.status import Codes
from fasthaz._life_tables.table import LifeTable

Recoding = Mapping[Any, object]  # The life table's value for each of the patients'.


@dataclass(frozen=True)
class Options:
    """These are `Cohort`'s checked arguments. `columns` holds those that name a column, where they were given."""

    columns: dict[str, str]
    dead: Codes | None
    time_unit: str | None
    time_is: str
    date_format: str | None
    age_is: str
    life_table: LifeTable | None
    match: dict[str, str]
    recode: dict[str, Recoding]
    max_time: float | None
    period: Period | None
    zero_time: str
    missing: str
    resolution: float | str | None = None  # In years, or the name of a column.
    impossible: str = "refuse"
    registered_to: int | None = None  # The last year of registration. It is set only for a hybrid analysis.
