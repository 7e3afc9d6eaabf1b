"""Import the libraries that only some formats need."""

import importlib
from types import ModuleType

from fasthaz._errors import DataError


def needs_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library, or say which extra of fasthaz `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f'Install it from a clone of fasthaz with: pip install ".[{extra}]"'
        raise DataError(f"{purpose} needs the extra fasthaz[{extra}]. {remedy}") from None
