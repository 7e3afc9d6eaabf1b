"""A command's flags as a TOML file. Its paths count from its own folder, so that the two can move together."""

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
_MOST_BYTES = 1 << 20


def _is_path(name: str, value: object) -> bool:
    return name in _PATHS and not (name == "life_table" and str(value).casefold() == "us")


def _document(path: Path) -> dict[str, object]:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise ValueError("it is over 1 MB")
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = " Put a path that has backslashes in single quotes." * ("'\\'" in str(error) or "hex" in str(error))
        raise typer.BadParameter(f"{str(path)!r} cannot be read as TOML: {reason}.{hint}") from None


def read_run(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults, so that they are checked as flags are, and a flag overrides them."""
    if path is None:
        return None
    flags = {flag.name: flag for flag in context.command.params if flag.name not in _NOT_KEPT}
    settings: dict[str, object] = {}
    for key, value in _document(path).items():
        if (name := key.replace("-", "_")) not in flags:
            raise typer.BadParameter(f"{key!r} in {path.name} is not a setting. {suggestion(name, list(flags))}")
        values = value if isinstance(value, list) else [value]
        if name in settings or any(isinstance(own, list | dict | bool) for own in values):
            raise typer.BadParameter(
                f"{key!r} in {path.name} takes, once, what --{name.replace('_', '-')} does: a text, a number or a list."
            )
        folder = path.expanduser().parent
        texts = [str(folder / Path(str(own)).expanduser() if _is_path(name, own) else own) for own in values]
        settings[name] = texts if flags[name].multiple else ",".join(texts)
    context.default_map = settings
    return path


def run_text(settings: Mapping[str, object], folder: Path) -> str:
    """The file that holds these settings, if it is kept in `folder`."""

    def written(name: str, value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(written(name, own) for own in value)}]"
        if _is_path(name, value):
            value = Path(str(value)).expanduser().resolve()
            with suppress(ValueError):  # On Windows, another drive has no relative path.
                value = Path(os.path.relpath(value, folder.expanduser().resolve()))
            value = value.as_posix()
        return (
            json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f") if isinstance(value, str) else str(value)
        )

    kept = {name: value for name, value in settings.items() if value not in (None, []) and name not in _NOT_KEPT}
    return "".join([f"{HEADING}\n", *(f"{name} = {written(name, value)}\n" for name, value in kept.items())])
