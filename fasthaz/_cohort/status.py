"""Read who died from a column of codes or labels."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from fasthaz._errors import FILL_OR_DROP, DataError, listing, suggestion
from fasthaz._files.cells import distinct, is_missing, tally
from fasthaz._files.columns import as_list, code_key, fail_rows, fold, label_of, name_key, refuse_rows
from fasthaz._notes import Count, Listing, Note, Tally, quoted, quoted_levels
from fasthaz._parts import Array

_DEATH = {"dead", "died", "death", "deceased"}
_LIFE = {"alive", "living", "censored", "survived"}
_NOT_QUITE = {"no", "not", "emigrated", "lost"}
_WORDS = dict.fromkeys([*_DEATH, "event"], 1.0) | dict.fromkeys(_LIFE, 0.0)
_ANSWERS = dict.fromkeys(("1", "true", "yes", "y"), 1.0) | dict.fromkeys(("0", "false", "no", "n"), 0.0)
_NAME_OF_LIFE = re.compile(r"alive|living|surviv(ed|or)|censor|cnsr|vital|vitstat")
Statuses = Counter[tuple[str, bool]]  # Rows by label, and by whether it is death.
Codes = str | float | Iterable[str | float]


def words_of(label: object) -> list[str]:
    """Return what a label says, without the code that it may carry, as "0. Dead" does."""
    return [word for word in re.findall(r"[^\W\d_]+", fold(label)) if word not in ("patient", "is", "still")]


def codes_behind(frame: pd.DataFrame, name: Hashable) -> dict[str, str]:
    """Return the code behind each label of a Stata or SPSS column, or none if a number could then mean two things."""
    behind: dict[str, str] = frame.attrs.get("codes", {}).get(name, {})
    for label, code in behind.items():
        leading_number = re.match(r"-?\d+(\.\d+)?", label)
        if leading_number is None:
            continue
        shown = code_key(leading_number[0])
        if shown != code and (leading_number[0] == label or shown in behind.values()):
            return {}
    return behind


def spellings(frame: pd.DataFrame, name: Hashable, values: Iterable[object]) -> list[set[str]]:
    """Return the keys by which an option may name each value: what `read` shows, and the code behind a label."""
    behind = codes_behind(frame, name)
    return [{code_key(value), code_key(behind.get(fold(label_of(value)), value))} for value in values]


def with_counts(frame: pd.DataFrame, name: Hashable) -> Note:
    """List a column's values with their numbers of rows, for a message that asks what they mean."""
    codes, values = distinct(frame[name])
    behind = codes_behind(frame, name)
    tallies = []
    for label, count in sorted(zip(map(label_of, values), tally(codes, len(values)).tolist(), strict=True)):
        shown = quoted(label) if words_of(label) else label[:60]
        code = behind.get(fold(label), label)
        if count:
            tallies.append(Tally(count, "row", shown if code == label else f"{code} = {shown}"))
    return Note("values_with_counts", "{values}", values=Listing(tallies, 12))


def _implied_status(label: object) -> float | None:
    """Return 1 or 0 if a longer label speaks plainly of death or of life."""
    words = set(words_of(label))
    says_death = bool(words & _DEATH)
    if says_death == bool(words & _LIFE) or words & {"other", "emigrated", "lost", "unknown"}:
        return None
    is_negated = bool(words & {"no", "not", "non"})
    return float(says_death != is_negated)


def _default_status(value: object, keys: set[str], is_about_death: bool) -> float:
    """Read a value as 1 or 0 where `dead=` was not given. A label's word wins over its code.

    The result is NaN where neither is known, or where a longer label contradicts its code.
    """
    phrase = " ".join(words_of(label_of(value)))
    if phrase in _WORDS or phrase in _ANSWERS:
        return (_WORDS | _ANSWERS)[phrase]
    by_code = next((_ANSWERS[key] for key in keys if key in _ANSWERS), np.nan)
    return np.nan if is_about_death and _implied_status(value) not in (None, by_code) else by_code


def read_status(
    frame: pd.DataFrame, name: Hashable, dead: Codes | None, option: str = "dead"
) -> tuple[Array, set[str]]:
    """Return 1 for each death and 0 otherwise, and the keys of every value seen. `option` is what gave `dead`."""
    column = frame[name]
    if dead is None and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        numbers = column.to_numpy()
        if np.count_nonzero(numbers == 1) == np.count_nonzero(numbers):  # They are all 0 or 1.
            return np.ascontiguousarray(numbers, float), set()
    codes, values = distinct(column)
    is_absent = np.array([*map(is_missing, values), True])[codes]
    remedy = FILL_OR_DROP if option == "dead" else "Fill it in, or remove those rows."
    refuse_rows(frame, is_absent, f"The status {name!r} is missing", remedy)
    keys = spellings(frame, name, values)
    if dead is not None:
        death_keys = {code_key(value) for value in as_list(dead)}
        return np.array([bool(own & death_keys) for own in keys], float)[codes], set().union(*keys)

    statuses = np.array(
        [_default_status(value, own, option == "dead") for value, own in zip(values, keys, strict=True)]
    )
    # Labels that differ only in a number, as "Event 1" and "Event 2" do, need dead=.
    phrases = Counter(tuple(words_of(key)) for key in set(map(code_key, values)) if words_of(key))
    statuses[[phrases[tuple(words_of(value))] > 1 for value in values]] = np.nan
    status: Array = statuses[codes]
    if np.isnan(status).any():
        question = Note(
            "which_is_death",
            "Its values are {values}. Which of them mean death? List those in {option}=.",
            values=with_counts(frame, name),
            option=option,
        )
        fail_rows(frame, np.isnan(status), f"The status {name!r} is not binary (0/1 or Alive/Dead)", question, column)
    return status, set()


def check_codes_seen(name: Hashable, dead: Codes | None, seen: set[str], option: str = "dead") -> list[Note]:
    """Refuse a label in `dead` that no row has, which would turn deaths into censorings. A number only gets a note."""
    absent = [value for value in as_list(dead) if code_key(value) not in seen] if dead is not None else []
    for value in absent:
        if not code_key(value).lstrip("-").isdigit() or len(absent) == len(as_list(dead)):
            raise DataError(f"{option}= names {value!r}, which is not in {name!r}. {suggestion(value, sorted(seen))}")
    if not absent:
        return []
    return [
        Note(
            "code_never_seen",
            "{option}= names {codes}, which no row of {name!r} has.",
            option=option,
            codes=listing(absent),
            name=str(name),
        )
    ]


def count_statuses(column: pd.Series, event: Array, by_default: bool) -> Statuses:
    """Count the rows with each label, by whether it was read as death. `by_default` says that `dead=` was not given."""
    if by_default and column.dtype.kind in "biuf":
        deaths = int(event.sum())
        no, yes = ("False", "True") if column.dtype.kind == "b" else ("0", "1")
        return +Counter({(yes, True): deaths, (no, False): len(event) - deaths})  # The plus drops counts of 0.
    codes, values = distinct(column)
    is_death = np.bincount(codes, event, len(values)) > 0
    counts: Statuses = Counter()
    for value, count, died in zip(values, tally(codes, len(values)).tolist(), is_death.tolist(), strict=True):
        counts[label_of(value), died] += count
    return +counts


def describe_statuses(counts: Statuses, deaths_not_counted: int) -> list[Note]:
    """List the labels that were read as death and as censoring, the commonest first, before any row was cut."""
    notes = []
    for meaning, is_death in (("death", True), ("censoring", False)):
        by_frequency = sorted((-count, label) for (label, died), count in counts.items() if died == is_death)
        tallies = [Tally(-negative_count, label=quoted(label)) for negative_count, label in by_frequency]
        if tallies:
            notes.append(Note("statuses", "Read as {meaning}: {labels}", meaning=meaning, labels=Listing(tallies, 10)))
    if deaths_not_counted:
        notes.append(
            Note(
                "deaths_not_counted",
                "{rows} read as death did not count as a death, having been left out or censored earlier",
                rows=Count(deaths_not_counted, "row"),
            )
        )
    return notes


def check_meanings(name: str, counts: Statuses, is_relative: bool, by_default: bool) -> list[Note]:
    """Return a warning wherever the words of a label, or of the column's name, contradict how it was read."""
    notes = []
    living = [label for label, died in counts if died and _implied_status(label) == 0]
    if living:
        labels = quoted_levels(name, living)
        notes.append(Note("life_read_as_death", "dead= counts {labels} as death. Check it.", labels=labels))

    censored = {label: set(words_of(label)) for label, died in counts if not died}
    fatal = [label for label, words in censored.items() if words & _DEATH and not words & _NOT_QUITE]
    # In overall survival, censoring the deaths of one cause is how a cause-specific analysis is done.
    missed = [label for label in fatal if is_relative or censored[label] <= _DEATH]
    if missed:
        if is_relative:
            remedy = "Excess mortality needs every death, whatever its cause: add it to dead=."
        else:
            remedy = "If it is a death, add it to dead=."
        notes.append(
            Note(
                "death_read_as_censoring",
                "{labels} in {name!r} is read as censoring. {remedy}",
                labels=quoted_levels(name, missed),
                name=name,
                remedy=remedy,
            )
        )

    has_bare_codes = by_default and all(_implied_status(label) is None for label, _ in counts)
    if has_bare_codes and _NAME_OF_LIFE.search(name_key(name)) and not set(words_of(name)) & _DEATH:
        notes.append(
            Note(
                "status_named_for_life",
                "1 or yes in {name!r} is read as death, though its name says otherwise, or may: some registries write "
                "0 for dead and 1 for alive. Which code means death? Settle it with dead=.",
                name=name,
            )
        )
    return notes
