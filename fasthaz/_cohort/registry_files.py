"""What a registry's file asks of a cohort: the units that it declares, and a way past its incomplete records."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.options import Options
from fasthaz._cohort.strata import stratum_columns
from fasthaz._files.cells import Changes, distinct, has_label, is_missing, is_text
from fasthaz._files.columns import matching_columns
from fasthaz._parts import Mask

_NEEDED = ("event", "time", "diagnosis", "exit", "age", "birth")


def with_declared_units(frame: pd.DataFrame, options: Options, time_is_given: bool) -> Options:
    """SEER's and NAACCR's survival months are completed months, unless the user has since changed them."""
    names = matching_columns(frame, options.columns["time"]) if "time" in options.columns else []
    unit = frame.attrs.get("completed", {}).get(names[0]) if names else None
    if unit is None or options.time_unit not in (None, unit):
        return options
    if is_text(frame[names[0]]) or frame[names[0]].dtype.kind in "mM" or (frame[names[0]] % 1 > 0).any():
        return options
    return replace(options, time_unit=unit, time_is=options.time_is if time_is_given else "completed")


def check_cutoff(frame: pd.DataFrame, names: Mapping[str, str], surprises: Changes) -> None:
    """NAACCR's survival items stop at the study's cutoff. Its plain vital status counts later deaths too."""
    stops = str(names.get("exit", names.get("time"))).startswith(("survMos", "survDate"))
    if stops and names["event"] == "vitalStatus" and "vitalStatusRecode" in frame:
        later = has_label(frame["vitalStatus"], "Dead") & has_label(frame["vitalStatusRecode"], "Alive")
        surprises["had a death after the cutoff, counted at it: give event='vitalStatusRecode'"] += int(later.sum())


def incomplete(frame: pd.DataFrame, options: Options, changes: Changes) -> Mask:
    """The rows that lack something without which there is no follow-up or no population rate."""
    wanted = [name for option, name in options.columns.items() if option in _NEEDED]
    wanted += stratum_columns(options.life_table, frame, options) if options.life_table is not None else []
    lacking = np.zeros(len(frame), bool)
    for name in (found for given in wanted for found in matching_columns(frame, given)[:1]):
        absent = frame[name].isna().to_numpy()
        if is_text(frame[name]):
            codes, values = distinct(frame[name])
            absent = np.array([*map(is_missing, values), True])[codes]
        changes[f"left out: no value in {name!r}"] += int(np.count_nonzero(absent & ~lacking))
        lacking |= absent
    return lacking
