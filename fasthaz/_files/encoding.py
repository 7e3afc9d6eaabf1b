"""Decode the bytes of a text file, detecting their encoding where it is not given."""

import codecs
import re

from fasthaz._errors import DataError
from fasthaz._files.changes import Changes
from fasthaz._notes import Note

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = "\0\x1a"  # Old programs end a file with these.


def wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 at the start of a file, by a byte order mark or by their many zero bytes."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    start = head[:400]
    if start.count(0) <= len(start) / 3:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be"


def _guess_encoding(lines: list[bytes]) -> str:
    """Guess the code page of lines that are not UTF-8."""
    from charset_normalizer import from_bytes

    guesses = from_bytes(b"\n".join(lines[:2000]))
    best = guesses.best()
    if best is None or best.encoding.startswith("utf"):
        return "cp1252"
    # Short Western text fits many code pages about equally, and then the commonest is the best guess.
    nearly_as_good = [guess for guess in guesses if guess.chaos <= best.chaos + 0.1]
    return "cp1252" if any("cp1252" in guess.could_be_from_charset for guess in nearly_as_good) else best.encoding


def decode(content: bytes, encoding: str | None, changes: Changes) -> str:
    """Return a file's text. If its encoding had to be guessed, count the lines that rest on the guess."""
    try:
        text = content.decode(encoding or wide_encoding(content) or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise DataError(f"It cannot be read with encoding={encoding!r} ({error}). Give another, or none.") from None
        lines = re.findall(rb"(?m)^[^\n\x80-\xff]*[\x80-\xff].*$", content)
        guess = _guess_encoding(lines)
        what = Note("encoding_guessed", "not in UTF-8, read as {guess} (encoding= names another)", guess=guess)
        changes[what] += len(lines)
        text = content.decode(guess, errors="backslashreplace")
    text = text.removeprefix("\ufeff").rstrip(_PADDING)
    if "\0" in text:
        raise DataError("It is not text, nor a format that its name declares. Save it as CSV, or correct its ending.")
    return text
