"""Tell a cell that holds line breaks from a stray quotation mark, which would swallow the rows after it."""

import re

from fasthaz._errors import DataError

_CLOSED = re.compile(r'"(?:[^"]++|"")*+"')
_NUMBER = re.compile(r' *"?[+-]?\d[\d.,/:-]*"? *')


def _look_like_rows(record: str, lines: list[str], separator: str) -> bool:
    """Whether the first line and most others each have all the record's fields, with a number in the same one."""
    mark = re.escape(separator)
    quoted = re.compile(rf'(?<![^{mark}])"[^"]*{mark}[^"]*"(?![^{mark}])')
    whole, first, *others = (
        [bool(_NUMBER.fullmatch(cell)) for cell in quoted.sub("", line).split(separator)] for line in (record, *lines)
    )
    alike = sum(len(row) == len(first) and any(map(min, row, first)) for row in others)
    return len(whole) == len(first) > 1 and alike > 0 and 2 * alike >= sum(map(bool, lines[1:]))


def require_sound_quotes(text: str, separator: str) -> None:
    """A mark within a cell, as in 5" tall, is a letter like any other. Only one that opens a cell can run on."""
    if '"' not in text:
        return
    text = "\n" + text.replace("\r\n", "\n").replace("\r", "\n") + "\n"
    ends = re.escape(separator + "\t" * (separator == " ")) + r"\n"
    spaces = "" if separator == "\t" else " *+"
    opening = rf'(?<=[{ends}]){spaces}"'
    harmless = re.compile(rf'(?:{opening}(?:[^"\n]++|"")*+"[^{ends}]*+|(?!{opening})[^{ends}]++|[{ends}])*+')
    cell_end = re.compile(rf" *[{ends}]")
    position = 0
    while (found := harmless.match(text, position)) and (start := text.find('"', found.end())) >= 0:
        cell = _CLOSED.match(text, start)
        position = cell.end() if cell else start
        if cell is None or not cell_end.match(text, position):
            line = text.count("\n", 0, start)
            raise DataError(f"A quotation mark on line {line} is never closed. Close it or remove it.")
        left, right = text.rfind("\n", 0, start) + 1, text.find("\n", position)
        lines = text[left:right].split("\n")
        if _look_like_rows(text[left:start] + text[position:right], lines[:50], separator):
            line = text.count("\n", 0, start)
            raise DataError(
                f"A quotation mark on line {line} is not closed until line {line + len(lines) - 1}, and the lines "
                "between look like rows. Remove both marks, or the line breaks if this is one cell."
            )
