"""Write files whole or not at all, and tables in which users' text stays text."""

import io
import json
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import is_text
from fasthaz._data.extras import needs_extra
from fasthaz._errors import DataError


def write_atomically(path: Path, content: bytes) -> None:
    target = path.expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                draft.chmod(target.stat().st_mode & 0o777)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DataError(f"{str(path)!r} cannot be written: {error.strerror}. Choose another place.") from None
    finally:
        draft.unlink(missing_ok=True)


def check_destination(path: Path | None, suffixes: Sequence[str], inputs: Iterable[Any] = ()) -> None:
    """Fail before the work is done, not after."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise DataError(f"The name {path.name!r} must end in {' or '.join(suffixes)}.")
    if not path.expanduser().parent.is_dir():
        raise DataError(f"There is no folder {str(path.parent)!r} to write to. Make it first.")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise DataError(f"{str(path)!r} is one of the input files. Write to another name.")
    if path.suffix.lower() == ".xlsx":
        needs_extra("xlsxwriter", "formats", "An Excel workbook")


def _inert(value: Any) -> Any:
    """A spreadsheet runs a CSV cell that starts like a formula, unless a quote comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _csv(frame: pd.DataFrame) -> bytes:
    text = {name: frame[name].astype(object).map(_inert) for name in frame.columns if is_text(frame[name])}
    return str(frame.assign(**text).rename(columns=_inert).to_csv(index=False, lineterminator="\n")).encode()


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    known = frame.replace([np.inf, -np.inf], np.nan)
    return list(known.astype(object).where(known.notna(), None).to_dict("records"))


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    if any(len(frame) >= 2**20 for frame in tables.values()):
        raise DataError("A table has more rows than a sheet can hold. Write it as CSV.")
    content = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "strings_to_numbers": False}
    with needs_extra("xlsxwriter", "formats", "An Excel workbook").Workbook(content, options) as book:
        bold = book.add_format({"bold": True})
        for name, frame in tables.items():
            sheet = book.add_worksheet(name[:31])
            # Without this, text in braces would still become an array formula.
            sheet.add_write_handler(str, lambda sheet, row, column, *cell: sheet.write_string(row, column, *cell))
            sheet.write_row(0, 0, [str(column) for column in frame.columns], bold)
            for row, record in enumerate(_records(frame), start=1):
                sheet.write_row(
                    row, 0, [v if v is None or isinstance(v, int | float) else str(v) for v in record.values()]
                )
            sheet.freeze_panes(1, 0)
            sheet.autofit()
    return content.getvalue()


def write_tables(path: Path, tables: Mapping[str, pd.DataFrame], inputs: Iterable[Any] = ()) -> list[Path]:
    """JSON and Excel hold every table. For CSV the first goes to `path`, and the others beside it under their names."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        files = {
            path.with_stem(f"{path.stem}-{name}") if k else path: _csv(frame)
            for k, (name, frame) in enumerate(tables.items())
        }
    elif suffix == ".json":
        document = {name: _records(frame) for name, frame in tables.items()}
        files = {path: json.dumps(document, indent=1, default=str, ensure_ascii=False).encode()}
    else:
        files = {path: _workbook(tables)}
    for file in files:
        check_destination(file, [suffix], list(inputs))
    for file, content in files.items():
        write_atomically(file, content)
    return list(files)
