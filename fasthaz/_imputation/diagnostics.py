"""Warn, before imputing, of data that cannot support the imputations."""

import math

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import warn
from fasthaz._files.columns import fold, label_of
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.variables import Variable
from fasthaz._notes import Count, Level, Listing, Note, Personal, Value, quoted_level
from fasthaz._parts import Array, Integers, Positions

_FEW_PATIENTS = 20
_LOG_CHANCE = math.log(1e-3)  # A group may lack a value by chance, if that would happen more often than this.
# A curve can be carried into a range of a number that holds less than this share of the missing values.
_NARROW_RANGE = 0.05
_WORDS_FOR_UNKNOWN = {
    "unknown",
    "unk",
    "missing",
    "not known",
    "not stated",
    "not recorded",
    "unstaged",
    "unknown/unstaged",
}
_OUTCOMES = ("who died in the first year", "who died later", "who were censored")


def outcome_groups(patients: Patients) -> Integers:
    """Return, for each row, 0 if the patient died in the first year, 1 if they died later, and 2 if not."""
    patient = np.cumsum(patients.is_first) - 1
    died = np.bincount(patient, patients.event) > 0
    died_early = np.bincount(patient, patients.event * (patients.time <= 1)) > 0
    return np.asarray((2 - died.astype(np.int8) - died_early)[patient])


def _warn_of_unknown_as_level(variable: Variable) -> None:
    for label in [] if variable.is_number else variable.values:
        if fold(label) in _WORDS_FOR_UNKNOWN:
            template = "{level} is taken as a level of {name!r}. To impute it, give missing={{{name!r}: {level}}}."
            warn(Note("unknown_as_level", template, level=quoted_level(variable.name, label), name=variable.name))


def _has_age(data: Incomplete) -> bool:
    """Tell whether some variable stands for the cohort's ages, under any name: its groups explain half the variance."""
    age = data.patients.age
    if age is None or age.min() == age.max():
        return True
    for variable in data.variables:
        group = variable.groups[0][variable.codes[~variable.missing]]
        own_age = age[~variable.missing]
        means = np.bincount(group, own_age) / np.maximum(np.bincount(group), 1)
        if means[group].var() > own_age.var() / 2:
            return True
    return False


def _unobserved(sizes: Array, observed: Array) -> Positions:
    """Find the groups in which a variable is never observed, and which are too large for that to be chance."""
    is_unobserved = (observed == 0) & (sizes >= _FEW_PATIENTS)
    elsewhere = sizes[~is_unobserved].sum()
    share_missing = 1 - observed.sum() / elsewhere if observed.any() else 0.0
    log_chances = sizes * math.log(max(share_missing, 1e-6)) + math.log(len(sizes))
    return np.flatnonzero(is_unobserved & (log_chances < _LOG_CHANCE))


def _counts_by(groups: Integers, size: int, variable: Variable, people: Array) -> tuple[Array, Array]:
    """Count the patients in each of `size` groups, and those in whom `variable` is observed. −1 is in no group."""
    places = groups.astype(np.intp) + 1
    sizes, observed = (np.bincount(places, own, size + 1)[1:] for own in (people, people * ~variable.missing))
    return np.asarray(sizes, float), np.asarray(observed, float)


def _unobserved_levels(variable: Variable, other: Variable, people: Array) -> list[tuple[float, Value]]:
    """Return the size and the name of each level of `other` in which `variable` is never observed."""
    sizes, observed = _counts_by(other.codes, len(other.values), variable, people)
    return [(sizes[k], Level(other.name, label_of(other.values[k]))) for k in _unobserved(sizes, observed)]


def _unobserved_ranges(variable: Variable, other: Variable, people: Array) -> list[tuple[float, Value]]:
    """Return the size and the name of each range of the number `other` in which `variable` is never observed."""
    sizes, observed = _counts_by(other.codes, len(other.values), variable, people)
    is_empty = observed == 0
    firsts = np.flatnonzero(np.append(True, is_empty[1:] != is_empty[:-1]))
    lasts = np.append(firsts[1:], len(sizes)) - 1
    sizes, observed = np.add.reduceat(sizes, firsts), np.add.reduceat(observed, firsts)
    ranges: list[tuple[float, Value]] = []
    for k in _unobserved(sizes, observed):
        if sizes[k] >= _NARROW_RANGE * (people @ variable.missing):
            ends = dict.fromkeys(f"{other.numbers[end]:.6g}" for end in (firsts[k], lasts[k]))
            values = Personal(" to ".join(ends))
            ranges.append((sizes[k], Note("range", "{name} = {values}", name=other.name, values=values)))
    return ranges


def _warn_of_unobserved_groups(data: Incomplete, variable: Variable) -> None:
    """Warn of each group in which `variable` is never observed, so that the data cannot say what it is there."""
    for other in data.predictors:
        if other.name == variable.name:
            continue
        # A number with so few values has a coefficient for each, as a factor has.
        is_curve = not other.is_factor and len(other.values) > 4
        found = (_unobserved_ranges if is_curve else _unobserved_levels)(variable, other, data.people)
        if found:
            warn(
                Note(
                    "never_observed",
                    "{name!r} is missing for all {patients} with {groups}. The data cannot say what it is there, so "
                    "those imputations rest on the model's assumptions or on the seed, and the limits may be far too "
                    "narrow. Leave those patients out, or merge them into a group in which {name!r} is recorded.",
                    name=variable.name,
                    patients=Count(sum(size for size, _ in found), "patient"),
                    groups=Listing([group for _, group in found]),
                )
            )
    sizes, observed = _counts_by(outcome_groups(data.patients), len(_OUTCOMES), variable, data.people)
    for k in _unobserved(sizes, observed):
        warn(
            Note(
                "never_observed_by_outcome",
                "{name!r} is missing for all {patients} {outcome}. The data cannot say what it is in such patients, so "
                "their imputations rest on the model's assumptions, and the limits may be far too narrow. Check how it "
                "was recorded.",
                name=variable.name,
                patients=Count(sizes[k], "patient"),
                outcome=_OUTCOMES[k],
            )
        )


def warn_of_weak_data(data: Incomplete) -> None:
    """Raise every warning that the data call for, whatever the chain then does."""
    for variable in data.variables:
        _warn_of_unknown_as_level(variable)
    for variable in data.drawn:
        if variable.counts.sum() < _FEW_PATIENTS:
            template = "{name!r} is known for fewer than {few} patients, too few to impute it from."
            warn(Note("few_observed", template, name=variable.name, few=_FEW_PATIENTS))
        else:
            _warn_of_unobserved_groups(data, variable)
    if data.drawn and not _has_age(data):
        template = (
            "The imputations are drawn without age. It bears on who lacks a value and on survival, so net survival "
            "can be biased. Add a column of ages with auxiliary=."
        )
        warn(Note("imputed_without_age", template))
