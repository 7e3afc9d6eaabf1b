"""Tell a cell that holds line breaks from a stray quotation mark, which would swallow the rows after it."""

import operator
import re

from fasthaz._errors import DataError

_CLOSED = re.compile(r'"(?:[^"]++|"")*+"')
_NUMBER = re.compile(r' *"?[+-]?\d[\d.,/:-]*"? *')


def _numeric_fields(line: str, separator: str) -> list[bool]:
    """Say of each field of a line whether it is a number. A quoted cell that holds the separator is one field."""
    mark = re.escape(separator)
    unquoted = re.sub(rf'(?<![^{mark}])"[^"]*{mark}[^"]*"(?![^{mark}])', "", line)
    return [bool(_NUMBER.fullmatch(cell)) for cell in unquoted.split(separator)]


def _look_like_rows(record: str, lines: list[str], separator: str) -> bool:
    """Tell whether the first line and most others each have all the record's fields, with a number in the same one."""
    first = _numeric_fields(lines[0], separator)
    if len(first) == 1 or len(first) != len(_numeric_fields(record, separator)):
        return False
    others = [_numeric_fields(line, separator) for line in lines[1:] if line]
    alike = sum(len(fields) == len(first) and any(map(operator.and_, fields, first)) for fields in others)
    return alike > 0 and 2 * alike >= len(others)


def require_sound_quotes(text: str, separator: str) -> None:
    """Refuse a quotation mark that is never closed, or that is closed only after lines that look like rows.

    A mark within a cell, as in 5" tall, is a letter like any other. Only one that opens a cell can run on.
    """
    if '"' not in text:
        return
    text = "\n" + text.replace("\r\n", "\n").replace("\r", "\n") + "\n"
    cell_ends = re.escape(" \t" if separator == " " else separator) + r"\n"
    leading_spaces = "" if separator == "\t" else " *+"
    opening = rf'(?<=[{cell_ends}]){leading_spaces}"'
    quoted_on_one_line = rf'{opening}(?:[^"\n]++|"")*+"[^{cell_ends}]*+'
    unquoted = rf"(?!{opening})[^{cell_ends}]++"
    harmless = re.compile(rf"(?:{quoted_on_one_line}|{unquoted}|[{cell_ends}])*+")
    cell_end = re.compile(rf" *[{cell_ends}]")
    position = 0
    while (passed := harmless.match(text, position)) and (start := text.find('"', passed.end())) >= 0:
        cell = _CLOSED.match(text, start)
        if cell is None or not cell_end.match(text, cell.end()):
            line = text.count("\n", 0, start)
            raise DataError(f"A quotation mark on line {line} is never closed. Close it or remove it.")
        position = cell.end()
        record_start = text.rfind("\n", 0, start) + 1
        record_end = text.find("\n", position)
        lines = text[record_start:record_end].split("\n")
        without_cell = text[record_start:start] + text[position:record_end]
        if _look_like_rows(without_cell, lines[:50], separator):
            line = text.count("\n", 0, start)
            raise DataError(
                f"A quotation mark on line {line} is not closed until line {line + len(lines) - 1}, and the lines "
                "between look like rows. Remove both marks, or the line breaks if this is one cell."
            )
