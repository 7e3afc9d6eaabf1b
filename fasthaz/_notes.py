"""Notes and warnings as data: a code, a fixed sentence, and the values that fill it.

Disclosure control looks only at the values, so rewording a sentence cannot reveal a patient.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Count:
    """This is a number of patients, deaths or rows. With a noun it reads "3 rows", and without one "3"."""

    number: float
    noun: str = ""

    def __str__(self) -> str:
        if not self.noun:
            return f"{self.number:,.0f}"
        plural = "" if self.number == 1 else "s"
        return f"{self.number:,.0f} {self.noun}{plural}"


@dataclass(frozen=True)
class Tally(Count):
    """This is a label with its number of rows, as "'Dead' (120)". A note's tallies add up to a cohort's total."""

    label: str = ""  # As it is shown.

    def __str__(self) -> str:
        return f"{self.label} ({super().__str__()})"


@dataclass(frozen=True)
class Level:
    """This is one value of a variable, which few patients may have. It reads "stage = Distant", or as `text`."""

    variable: str
    label: str
    text: str | None = None

    def __str__(self) -> str:
        return f"{self.variable} = {self.label}" if self.text is None else self.text


@dataclass(frozen=True)
class Coefficient:
    """This is the name of a column of the design, such as stage[T.Distant]. It may contain a level."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Personal:
    """This is text that may describe one patient: a time of death, a date, a row number, or an extreme value."""

    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Listing:
    """These are several values between commas. Those past the first `most` are only counted."""

    items: Sequence["Value"]
    most: int = 8
    separator: str = ", "


Sensitive = Count | Level | Coefficient | Personal
# Plain text and numbers are those that reveal no patient: names of columns and options, estimates, and p-values.
# A note may be a value in another note.
Value = Sensitive | Listing | str | float
Mask = Callable[[Sensitive], str]


def quoted(text: object) -> str:
    """Put the start of a name or a label in quotation marks. Anything but text is shown as it is."""
    return repr(str(text)[:60]) if isinstance(text, str) else str(text)


def quoted_level(variable: object, label: str) -> Level:
    """Return a level that reads as its label alone, in quotation marks."""
    return Level(str(variable), label, quoted(label))


def quoted_levels(variable: object, labels: Iterable[str], most: int = 8) -> Listing:
    """List several levels of one variable, each in quotation marks."""
    return Listing([quoted_level(variable, label) for label in labels], most)


def _sensitive_values(value: Value) -> Iterator[Sensitive]:
    if isinstance(value, Note):
        yield from value.sensitive_values()
    elif isinstance(value, Listing):
        for item in value.items:
            yield from _sensitive_values(item)
    elif isinstance(value, Sensitive):
        yield value


def _rendered(value: Value, mask: Mask, mask_text: Callable[[str], str] | None = None) -> str | float:
    if isinstance(value, Note):
        return value.render(mask, mask_text)
    if isinstance(value, Listing):
        shown = value.separator.join(str(_rendered(item, mask, mask_text)) for item in value.items[: value.most])
        hidden = len(value.items) - value.most
        return f"{shown} and {hidden:,} more" if hidden > 0 else shown
    if isinstance(value, Sensitive):
        return mask(value)
    return mask_text(value) if mask_text and isinstance(value, str) else value


class Note(str):
    """This is a message whose values stay apart from its wording.

    It is also its own unmasked text, because users receive notes as strings. String methods return plain text, so
    combine notes by giving one as a value of another.

    `template` is a literal in the syntax of `str.format`, never an f-string. Code tells notes apart by `code`.
    """

    code: str
    template: str
    values: Mapping[str, Value]

    def __new__(cls, code: str, template: str, /, **values: Value) -> Self:
        text = template.format(**{name: _rendered(value, str) for name, value in values.items()})
        note = super().__new__(cls, text)
        note.code = code
        note.template = template
        note.values = values
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Value]]:
        return (self.code, self.template), dict(self.values)

    def sensitive_values(self) -> Iterator[Sensitive]:
        """Yield each value that could reveal a patient, including those in lists and in nested notes."""
        for value in self.values.values():
            yield from _sensitive_values(value)

    def render(self, mask: Mask, mask_text: Callable[[str], str] | None = None) -> str:
        """Write the sentence, with each value that could reveal a patient as `mask` gives it.

        Values of plain text, such as a formula, go through `mask_text` if there is one.
        """
        return self.template.format(**{name: _rendered(value, mask, mask_text) for name, value in self.values.items()})


def as_note(message: str) -> Note:
    """Return a stored warning as a note. Plain text, as older saved models hold, may describe a patient anywhere."""
    return message if isinstance(message, Note) else Note("unstructured", "{text}", text=Personal(message))
