"""A Parquet file, or a folder of them."""

import json
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pyarrow.parquet

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import EXACT_BELOW, Changes

# These keep the files of old versions beside those of the current one.
_VERSIONED = {
    "a Delta Lake": "_delta_log",
    "an Iceberg": "metadata/*.metadata.json",
    "a Hudi": ".hoodie",
    "a Paimon": "snapshot/snapshot-*",
}
_EXPORT = "Export its current version to one Parquet file, or read it with its own library and pass the DataFrame."


def _current_delta_files(folder: Path) -> list[Path]:
    commits = sorted((folder / "_delta_log").glob("[0-9]" * 20 + ".json"))
    actions = [json.loads(line) for commit in commits for line in commit.read_bytes().splitlines() if line.strip()]
    rewritten = any(
        action.get("add", {}).get("deletionVector")
        or action.get("metaData", {}).get("configuration", {}).get("delta.columnMapping.mode", "none") != "none"
        for action in actions
    )
    names: dict[str, bool] = {}
    for action in actions:
        names |= {unquote(action[verb]["path"]): verb == "add" for verb in ("remove", "add") if verb in action}
    files = [folder / name for name, current in names.items() if current]
    whole = commits and int(commits[-1].stem) == len(commits) - 1
    if rewritten or not whole or not files or not set(files) <= set(folder.rglob("*")):
        raise DataError(f"It is a Delta Lake table whose log does not simply list its current files. {_EXPORT}")
    return files


def _files_in(folder: Path) -> list[Path]:
    if (folder / "_delta_log").is_dir():
        return _current_delta_files(folder)
    root = folder.resolve()
    while "=" in root.name or root.name == "data":
        root = root.parent
    for kind, sign in _VERSIONED.items():
        if any(root.glob(sign)) or any(folder.rglob(sign)):
            raise DataError(f"It is part of {kind} table, or holds one, whose files include old versions. {_EXPORT}")
    found = (file for file in sorted(folder.rglob("*")) if file.is_file())
    return [file for file in found if not any(part[0] in "._" for part in file.relative_to(folder).parts)]


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as content:
        return file.suffix.lower() in (".parquet", ".pq") or content.read(4) == b"PAR1"


def _read_folder(folder: Path, changes: Changes) -> pa.Table:
    files = _files_in(folder)
    others = [file.name for file in files if not _is_parquet(file)]
    parts = [file.as_posix() for file in files if _is_parquet(file)]
    if not parts:
        raise DataError("It is a folder with no Parquet file in it. Name the file to read.")
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": folder.as_posix()}
    dataset = pyarrow.dataset.dataset(parts, **layout)
    # Left alone, pyarrow keeps only the columns of the first file.
    schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
    table = pyarrow.dataset.dataset(parts, pa.unify_schemas(schemas, promote_options="permissive"), **layout).to_table()
    if others:
        changes[f"read without {listing(others, 3)}, not in Parquet"] += len(table)
    return table


def read_parquet(path: Path, changes: Changes) -> pd.DataFrame:
    if path.is_dir():
        table = _read_folder(path, changes)
    else:
        with pyarrow.parquet.ParquetFile(path) as file:
            table = file.read()
    frame: pd.DataFrame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_nested(column.type) and name in frame:
            changes[f"read without {name!r}, which is a list or a record"] += len(frame.pop(name))
        elif pa.types.is_integer(column.type) and column.null_count and (pc.max(column).as_py() or 0) >= EXACT_BELOW:
            frame[name] = column.cast(pa.string()).to_numpy()
    frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
