"""Keep a command's flags in a TOML file. Its paths count from its own folder, so that the two can move together."""

import json
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import typer

from fasthaz._errors import suggestion

HEADING = "# A fasthaz run. Repeat it with: fasthaz table --run THIS_FILE [NEW_DATA]"
_PATHS = ("file", "life_table", "output", "workbook")
_NOT_KEPT = ("run", "save_run", "help")
_MAX_BYTES = 1 << 20


def _is_path(name: str, value: object) -> bool:
    return name in _PATHS and not (name == "life_table" and str(value).casefold() == "us")


def _document(path: Path) -> dict[str, object]:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise ValueError("it is over 1 MB")
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        reason = getattr(error, "strerror", None) or error
        has_backslash = isinstance(error, tomllib.TOMLDecodeError) and b"\\" in content
        hint = " Put a path that has backslashes in single quotes." if has_backslash else ""
        raise typer.BadParameter(f"{str(path)!r} cannot be read as TOML: {reason}.{hint}") from None


def read_run(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults, so that they are checked as flags are, and a flag overrides them."""
    if path is None:
        return None
    flags = {flag.name: flag for flag in context.command.params if flag.name not in _NOT_KEPT}
    settings: dict[str, object] = {}
    for key, value in _document(path).items():
        name = key.replace("-", "_")
        if name not in flags:
            raise typer.BadParameter(f"{key!r} in {path.name} is not a setting. {suggestion(name, list(flags))}")
        values = value if isinstance(value, list) else [value]
        if name in settings or any(isinstance(item, list | dict) for item in values):
            raise typer.BadParameter(
                f"{key!r} in {path.name} takes, once, what --{name.replace('_', '-')} does: a text, a number or a list."
            )
        folder = path.expanduser().parent
        texts = [str(folder / Path(str(item)).expanduser() if _is_path(name, item) else item) for item in values]
        settings[name] = texts if flags[name].multiple else ",".join(texts)
    context.default_map = settings
    return path


def _path_as_text(path: Path, folder: Path | None) -> str:
    if folder is None:
        return path.name
    path = path.expanduser().resolve()
    with suppress(ValueError):  # On Windows, another drive has no relative path.
        path = Path(os.path.relpath(path, folder.expanduser().resolve()))
    return path.as_posix()


def _as_toml(name: str, value: object, folder: Path | None) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_as_toml(name, item, folder) for item in value)}]"
    if _is_path(name, value):
        value = _path_as_text(Path(str(value)), folder)
    # JSON's strings, numbers and booleans are also TOML's, but for the character DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def run_text(settings: Mapping[str, object], folder: Path | None) -> str:
    """Write the settings as a run file that is kept in `folder`. Without one, paths are cut down to file names."""
    kept = {name: value for name, value in settings.items() if value not in (None, []) and name not in _NOT_KEPT}
    lines = [HEADING, *(f"{name} = {_as_toml(name, value, folder)}" for name, value in kept.items())]
    return "\n".join(lines) + "\n"
