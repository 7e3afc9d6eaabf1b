"""What a registry's export asks of a cohort: the units that it implies, and care with its codes."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.findings import Findings
from fasthaz._cohort.options import Options
from fasthaz._errors import DataError
from fasthaz._files.cells import has_label
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, matching_columns
from fasthaz._files.registry_items import is_registry_export, is_survival_months, item_key
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts

_AGE_GROUP_CODES = [*range(30), 99]


def _inspect_months(frame: pd.DataFrame, time: str) -> tuple[bool, bool]:
    """Tell whether the column of times holds whole numbers, and whether the table is known to be a registry's."""
    names = matching_columns(frame, time)
    if len(names) != 1:
        return False, False
    column = frame[names[0]]
    is_whole = column.dtype.kind in "iuf" and not (column % 1 > 0).any()
    is_declared = names[0] in frame.attrs.get("completed", {})
    return is_whole, is_declared or (is_survival_months(time) and is_registry_export(frame.columns))


def with_registry_units(
    frames: Parts[pd.DataFrame], options: Options, time_is_given: bool, findings: Findings
) -> Options:
    """Take SEER's and NAACCR's survival months as completed months, unless the user has since changed them."""
    time = options.columns.get("time")
    if not isinstance(time, str) or options.time_unit not in (None, "months"):
        return options
    if not frames.local and not is_survival_months(time):
        return options
    if frames.local and not (is_survival_months(time) or frames.whole("").attrs.get("completed")):
        return options
    is_whole, is_registrys = np.all(frames.gather(_inspect_months, time), axis=0)
    if is_whole and is_registrys:
        return replace(options, time_unit="months", time_is=options.time_is if time_is_given else "completed")
    if is_whole and not time_is_given and re.fullmatch(r"survival[ .]months", fold(time)):
        findings.doubts.append(
            Note(
                "perhaps_completed_months",
                "{name!r} is SEER's name for completed months, and was read as exact {unit}. If it is SEER's, give "
                "time_unit='months' and time_is='completed'. Otherwise give time_is='exact'.",
                name=time,
                unit=options.time_unit or "years",
            )
        )
    return options


def check_cutoff(frame: pd.DataFrame, names: Mapping[str, str], surprises: Changes) -> None:
    """Count the deaths after a study's cutoff. NAACCR's survival items stop there, and its vital status does not."""
    stops_at_cutoff = str(names.get("exit", names.get("time"))).startswith(("survMos", "survDate"))
    if stops_at_cutoff and names.get("event") == "vitalStatus" and "vitalStatusRecode" in frame:
        died_later = has_label(frame["vitalStatus"], "Dead") & has_label(frame["vitalStatusRecode"], "Alive")
        what = Note("death_after_cutoff", "had a death after the cutoff, counted at it: give event='vitalStatusRecode'")
        surprises[what] += int(died_later.sum())


def refuse_age_group_codes(name: str, ages: Array) -> None:
    """Refuse the numbers of SEER's age groups, which would pass for the ages of children."""
    key = item_key(name)
    if key.startswith("agerecode") and "singleages" not in key and ages.size and np.isin(ages, _AGE_GROUP_CODES).all():
        raise DataError(
            f"{name!r} holds the codes of SEER's age groups, not ages. Export it with its labels, or use the age at "
            "diagnosis. If these really are years, rename the column."
        )
