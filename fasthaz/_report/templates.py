"""Fill in the pages' templates. Every value is escaped, so users' text stays text."""

import datetime
from importlib import resources

import jinja2

from fasthaz._version import __version__

PAGE_SUFFIXES = (".html", ".htm")


def resource(name: str) -> str:
    """Read a template or a script that comes with the package."""
    return (resources.files(__package__) / name).read_text("utf-8")


def render(template: str, **values: object) -> bytes:
    """Return the page that a template makes of these values."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(resource(template)).render(**values).encode("utf-8", "replace")


def made_by() -> dict[str, str]:
    """Return the version and the date with which a page is signed."""
    return {"version": f"fasthaz {__version__}", "date": datetime.date.today().isoformat()}
