"""Hooks for MkDocs. They add the home page, which is the README, and an API page for each public name."""

import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from public_interface import exported, public_members, result_classes

import fasthaz

_TOOLS = Path(__file__).parent


def _directive(path: str, thing: Any, heading_level: int) -> str:
    """Return the lines that make mkdocstrings describe one function or class."""
    lines = [f"::: {path}", "    options:", f"      heading_level: {heading_level}"]
    if inspect.isclass(thing):
        lines.append(f"      members: {list(public_members(thing))}")
    if not path.removeprefix("fasthaz.").startswith("_"):
        lines.append("      show_root_full_path: true")
    return "\n".join(lines) + "\n\n"


def _api_pages() -> dict[str, dict[str, str]]:
    """Return the Markdown of each API page, by its group and its name."""
    groups: dict[str, dict[str, str]] = {"Functions": {}, "Classes": {}, "Results": {}, "Modules": {}}
    for name, thing in exported().items():
        module, _, _ = name.rpartition(".")
        if module:
            introduction = f"# fasthaz.{module}\n\n{inspect.getdoc(getattr(fasthaz, module))}\n\n"
            page = groups["Modules"].get(module, introduction)
            groups["Modules"][module] = page + _directive(f"fasthaz.{name}", thing, 2)
        else:
            group = "Classes" if inspect.isclass(thing) else "Functions"
            groups[group][name] = _directive(f"fasthaz.{name}", thing, 1)
    for name, cls in result_classes().items():
        groups["Results"][name] = _directive(f"{cls.__module__}.{name}", cls, 1)
    return groups


def _api_path(group: str, name: str) -> str:
    # Each group has a folder, because some file systems would take Report.md for report.md.
    return f"api/{group.lower()}/{name}.md"


def on_config(config: MkDocsConfig) -> None:
    """List the API pages at the end of the reference section."""
    groups = []
    for group, pages in _api_pages().items():
        if pages:
            groups.append({group: [{name: _api_path(group, name)} for name in pages]})
    for section in config.nav:
        if "Reference" in section:
            section["Reference"].append({"Python API": groups})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the files that are not kept in docs/."""
    readme = (_TOOLS.parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for asset in ("iframe-worker.js", "manual.css"):
        files.append(File.generated(config, f"assets/{asset}", abs_src_path=str(_TOOLS / asset)))
    for group, pages in _api_pages().items():
        for name, markdown in pages.items():
            files.append(File.generated(config, _api_path(group, name), content=markdown))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Adapt a page that is written to be read in the repository too."""
    markdown = markdown.replace("](../README.md", "](index.md")
    # In a table, a bar inside code is escaped for GitHub. Here the backslash would be shown.
    lines = []
    for line in markdown.split("\n"):
        if line.startswith("|"):
            line = re.sub(r"`[^`]*`", lambda code: code[0].replace("\\|", "|"), line)
        lines.append(line)
    return "\n".join(lines)
