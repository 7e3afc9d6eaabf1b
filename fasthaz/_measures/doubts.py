"""Gather the warnings that concern only some groups, rows or scenarios, so that each is raised once and names them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fasthaz._cohort.groups import Key
from fasthaz._errors import warn
from fasthaz._notes import Level, Listing, Note, quoted

# It writes a warning, given words such as " where sex is 'Male'". Those are empty if it concerns the whole result.
Wording = Callable[[str], Note]


def group_listing(by: Sequence[str], keys: Sequence[Key]) -> Listing:
    """List some groups by their labels."""
    named = []
    for key in keys:
        levels = [Level(name, str(label), str(label)) for name, label in zip(by, key, strict=True)]
        named.append(Note("group", "'{levels}'", levels=Listing(levels)))
    return Listing(named)


def where_groups_are(by: Sequence[str], keys: Sequence[Key]) -> str:
    """Name some groups, in words that can go inside a warning."""
    if not by:
        return ""
    return Note("where_groups", " where {by} is {groups}", by=", ".join(map(str, by)), groups=group_listing(by, keys))


@dataclass
class _Doubt:
    wording: Wording
    keys: dict[Key, None] = field(default_factory=dict)
    scenarios: dict[str, None] = field(default_factory=dict)


class Doubts:
    """The warnings of one call. `name_groups` turns the keys of some groups into words for a warning."""

    def __init__(self, name_groups: Callable[[Sequence[Key]], str]) -> None:
        self._name_groups = name_groups
        self._found: dict[str, _Doubt] = {}

    def add(self, keys: Sequence[Key], scenario: str, wording: Wording) -> None:
        """Record that a warning concerns these groups, if there are any."""
        if not keys:
            return
        doubt = self._found.setdefault(wording(""), _Doubt(wording))
        doubt.keys |= dict.fromkeys(keys)
        if scenario:
            doubt.scenarios[scenario] = None

    def warn(self) -> None:
        """Raise each warning."""
        for doubt in self._found.values():
            where = self._name_groups(list(doubt.keys))
            if doubt.scenarios:
                where = Note(
                    "where_scenarios",
                    "{groups} in the {noun} {scenarios}",
                    groups=where,
                    noun="scenario" if len(doubt.scenarios) == 1 else "scenarios",
                    scenarios=Listing(list(map(quoted, doubt.scenarios))),
                )
            warn(doubt.wording(where))
