"""Read a Parquet file, or a folder of them."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from fasthaz._errors import DataError
from fasthaz._files.arrow import frame_of_table
from fasthaz._files.changes import Changes
from fasthaz._notes import Listing, Note, quoted

# These keep the files of old versions beside those of the current one.
_VERSIONED = {
    "a Delta Lake": "_delta_log",
    "an Iceberg": "metadata/*.metadata.json",
    "a Hudi": ".hoodie",
    "a Paimon": "snapshot/snapshot-*",
}
_EXPORT = "Export its current version to one Parquet file, or read it with its own library and pass the DataFrame."


def _needs_rewriting(action: dict[str, Any]) -> bool:
    """Tell whether an entry of a Delta log hides rows or renames columns, so that the files alone are not the table."""
    settings = action.get("metaData", {}).get("configuration", {})
    hides_rows = bool(action.get("add", {}).get("deletionVector"))
    return hides_rows or settings.get("delta.columnMapping.mode", "none") != "none"


def _current_delta_files(folder: Path) -> list[Path]:
    """Replay a Delta Lake table's log, and return the files of its current version."""
    commits = sorted((folder / "_delta_log").glob("[0-9]" * 20 + ".json"))
    actions = [json.loads(line) for commit in commits for line in commit.read_bytes().splitlines() if line.strip()]
    is_current: dict[str, bool] = {}
    for action in actions:
        for verb in ("remove", "add"):
            if verb in action:
                is_current[unquote(action[verb]["path"])] = verb == "add"
    files = [folder / name for name, current in is_current.items() if current]
    has_whole_log = bool(commits) and int(commits[-1].stem) == len(commits) - 1
    has_every_file = bool(files) and set(files) <= set(folder.rglob("*"))
    if any(map(_needs_rewriting, actions)) or not has_whole_log or not has_every_file:
        raise DataError(f"It is a Delta Lake table whose log does not simply list its current files. {_EXPORT}")
    return files


def _files_in(folder: Path) -> list[Path]:
    """List a folder's data files, refusing a table that keeps old versions among them."""
    if (folder / "_delta_log").is_dir():
        return _current_delta_files(folder)
    root = folder.resolve()
    while "=" in root.name or root.name == "data":
        root = root.parent
    for kind, marker in _VERSIONED.items():
        if any(root.glob(marker)) or any(folder.rglob(marker)):
            raise DataError(f"It is part of {kind} table, or holds one, whose files include old versions. {_EXPORT}")
    files = (file for file in sorted(folder.rglob("*")) if file.is_file())
    return [file for file in files if not any(part[0] in "._" for part in file.relative_to(folder).parts)]


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as content:
        return file.suffix.lower() in (".parquet", ".pq") or content.read(4) == b"PAR1"


def _read_folder(folder: Path, changes: Changes) -> pa.Table:
    files = _files_in(folder)
    others = [quoted(file.name) for file in files if not _is_parquet(file)]
    parts = [file.as_posix() for file in files if _is_parquet(file)]
    if not parts:
        raise DataError("It is a folder with no Parquet file in it. Name the file to read.")
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": folder.as_posix()}
    dataset = pyarrow.dataset.dataset(parts, **layout)
    # Left alone, pyarrow keeps only the columns of the first file.
    schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    table = pyarrow.dataset.dataset(parts, schema, **layout).to_table()
    if others:
        changes[Note("files_skipped", "read without {files}, not in Parquet", files=Listing(others, 3))] += len(table)
    return table


def read_parquet(path: Path, changes: Changes) -> pd.DataFrame:
    """Read a Parquet file, or a folder of them with its partition keys as columns."""
    if path.is_dir():
        return frame_of_table(_read_folder(path, changes), changes)
    with pyarrow.parquet.ParquetFile(path) as file:
        return frame_of_table(file.read(), changes)
