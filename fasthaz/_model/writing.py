"""Write a model file."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from fasthaz._errors import DataError, require_within_limit, warn
from fasthaz._files.output import write_atomically
from fasthaz._formula.expression import expression
from fasthaz._formula.small_levels import small_levels
from fasthaz._formula.terms import Atom
from fasthaz._hazards.specification import Specification
from fasthaz._measures.fitted import Fitted
from fasthaz._model.file_format import (
    ARRAYS,
    COLUMN_NAMES,
    FORMAT,
    MAX_BYTES,
    SCALARS,
    VERSION,
    Content,
    as_json,
    checksum,
    note_content,
)
from fasthaz._model.parameters import ParameterTable, Profile
from fasthaz._notes import Listing, Note, Personal
from fasthaz._version import __version__

_MAX_CLUSTER_VALUES = 4_000_000


def atoms_of(specification: Specification) -> list[Atom]:
    """Return the distinct factors of the terms in every part of a model."""
    return list(dict.fromkeys(atom for part in specification.terms().values() for term in part for atom in term))


def require_known_transforms(specification: Specification, remedy: str) -> None:
    """Refuse a formula that holds any code but the known transforms."""
    for atom in atoms_of(specification):
        code = expression(*atom).unknown_code()
        if code is not None:
            raise DataError(
                f"The formula uses {code!r}, which is not one of the known transforms. A model file may hold no other "
                f"code, so that loading one is safe. {remedy}"
            )


def fit_content(fitted: Fitted, table: ParameterTable, profile: Profile) -> Content:
    """Return what a file holds of one fit. The profile intervals of `profile` are found first, and are kept too."""
    estimate = fitted.estimate
    specification = estimate.specification
    design = estimate.design
    require_known_transforms(specification, "Add that term to the data as a column, and fit again.")
    if estimate.clusters is not None:
        sizes = {"clusters": len(estimate.clusters.labels), "values for each": len(estimate.theta) + 5}
        remedy = "A saved model lists its clusters: merge them, or keep its summary()."
        require_within_limit(sizes, remedy, _MAX_CLUSTER_VALUES)

    of_family = {"family": specification.family.name, "baseline": specification.saved_baseline()}
    summary = table.summary(0.95, profile)
    content = {
        "kind": "model",
        "recipe": vars(specification) | of_family,
        "parameters": summary.reset_index().to_dict("records"),
        "states": design.states,
        "atoms": [
            {"text": atom[0], "levels": design.levels.get(atom), "width": design.widths.get(atom)}
            for atom in atoms_of(specification)
        ],
        **{name: getattr(estimate, name) for name in (*ARRAYS, *SCALARS, *COLUMN_NAMES)},
        "resolution": estimate.resolution,
        "considered": estimate.considered,
        "notes": [note_content(note) for note in estimate.notes],
        "sampling": asdict(estimate.sampling),
        "profile_limits": [[*key, *interval] for key, interval in table.profiled.items()],
        "fingerprint": fitted.fingerprint,
        "declaration": fitted.declaration.saved(),
    }
    if estimate.shrinkage is not None:
        content["shrinkage"] = estimate.shrinkage._asdict()
    if estimate.clusters is not None:
        content["clusters"] = vars(estimate.clusters)
    return content


def table_content(table: pd.DataFrame | None) -> object:
    """Convert a small table to JSON's types."""
    return None if table is None else table.astype(object).where(table.notna(), None).to_dict("split")


def write(content: Content, path: str | os.PathLike[str]) -> None:
    """Write a model file, whole or not at all."""
    content = as_json(content)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "made_by": f"fasthaz {__version__}",
        "sha256": checksum(content),
        "model": content,
    }
    indent = None if "members" in content else 1  # Indents would double the size of a file of many fits.
    text = json.dumps(document, indent=indent, ensure_ascii=False, allow_nan=False)
    encoded = text.encode(errors="backslashreplace")
    if len(encoded) >= MAX_BYTES:
        raise DataError(
            f"The file would take {len(encoded) >> 20:,} MB, and one of over {MAX_BYTES >> 20} MB cannot be loaded. "
            "Save each of its .models in a file of its own."
        )
    write_atomically(Path(path), encoded)


def small_levels_of(fitted: Fitted, min_count: int) -> list[str]:
    """Name a fit's factor levels and clusters that have fewer than `min_count` patients."""
    estimate = fitted.estimate
    levels: list[str] = []
    if fitted.parts is not None:  # A loaded model has no patients to count.
        levels += small_levels(estimate.design, fitted.parts, estimate.weights_column, min_count)
    if estimate.clusters is not None:
        levels += estimate.clusters.small(str(estimate.specification.random), min_count)
    return levels


def warn_of_small_levels(levels: Sequence[str], min_count: int) -> None:
    if not levels:
        return
    items = [level if isinstance(level, Note) else Personal(level) for level in dict.fromkeys(levels)]
    template = (
        "The saved model names levels that have fewer than {min_count} patients, and its coefficients describe "
        "them: {levels}. Merge those levels before the file is shared, or lower min_count=."
    )
    warn(Note("small_levels_saved", template, min_count=min_count, levels=Listing(items, len(items), "; ")))
