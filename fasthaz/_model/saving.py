"""Models as JSON. docs/saving.md describes the format.

A later version must go on reading every earlier one: raise `VERSION`, convert the older documents in migration.py, and
keep a file of each version in tests/saved_models.
"""

import hashlib
import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose, collecting_warnings, require_within_limit, warn, whole_number
from fasthaz._files.files import checked_path
from fasthaz._files.output import write_atomically
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.estimate import Estimate, Shrinkage
from fasthaz._fitting.sandwich import Sampling
from fasthaz._formula.design import MOST_COLUMNS, Design
from fasthaz._formula.expression import expression
from fasthaz._formula.first_operators import MISREAD
from fasthaz._formula.small_levels import small_levels
from fasthaz._formula.terms import Atom
from fasthaz._hazards import registry
from fasthaz._hazards.registry import specify
from fasthaz._hazards.specification import Specification
from fasthaz._measures.check.result import Verdict
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import CRITERIA, Choice, Search
from fasthaz._model.migration import with_first_operators, with_restated_formulas
from fasthaz._model.model import Model, choice_of, fitted_of
from fasthaz._model.parameters import Limits
from fasthaz._version import __version__

FORMAT, VERSION = "fasthaz model", 2
_MOST_BYTES = 200 << 20
_ARRAYS = ("centre", "scale", "extremes", "theta", "covariance")
_COLUMNS = ("weights_column", "age_column", "id_column")
_FACTS = {
    **dict.fromkeys(("in_limit", "converged", "at_boundary", "relative"), bool),
    **dict.fromkeys(("loglik", "patients", "deaths", "first_entry", "last_time"), float),
    "rows": int,
    "standard_errors": str,
    "notes": list,
}


def _atoms(asked: Specification) -> list[Atom]:
    return list(dict.fromkeys(atom for part in asked.terms().values() for term in part for atom in term))


def _require_known_transforms(asked: Specification, remedy: str) -> None:
    for atom in _atoms(asked):
        if (code := expression(*atom).unknown_code()) is not None:
            raise DataError(
                f"The formula uses {code!r}, which is not one of the known transforms. A model file may hold no other "
                f"code, so that loading one is safe. {remedy}"
            )


def _plain(value: Any) -> Any:
    """JSON's own types. It has no infinity or NaN, so those become text."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _content(model: Model, profiled: Limits, profile: bool | None = None) -> dict[str, Any]:
    fitted = fitted_of(model)
    estimate, asked = fitted.estimate, fitted.estimate.specification
    _require_known_transforms(asked, "Add that term to the data as a column, and fit again.")
    if (clusters := estimate.clusters) is not None:
        sizes = {"clusters": len(clusters.labels), "values for each": len(estimate.theta) + 5}
        require_within_limit(sizes, "A saved model lists its clusters: merge them, or keep its summary().", 4_000_000)
    table, design = model.summary(profile=profile), estimate.design  # It also settles the usual profile limits.
    selection = model.selection
    content = {
        "recipe": vars(asked) | {"family": asked.family.name, "baseline": asked.family.saved(asked.baseline)},
        "parameters": table.reset_index().to_dict("records"),
        "states": design.states,
        "atoms": [
            {"text": atom[0], "levels": design.levels.get(atom), "width": design.widths.get(atom)}
            for atom in _atoms(asked)
        ],
        **{name: getattr(estimate, name) for name in (*_ARRAYS, *_FACTS, *_COLUMNS)},
        "sampling": asdict(estimate.sampling),
        "profile_limits": [[*key, *limits] for key, limits in profiled.items()],
        "selection": None
        if selection is None
        else selection.astype(object).where(selection.notna(), None).to_dict("split"),
        "fingerprint": fitted.fingerprint,
    }
    if estimate.shrinkage is not None:
        content["shrinkage"] = estimate.shrinkage._asdict()
    if clusters is not None:
        content["clusters"] = vars(clusters)
    return content


def _choice_content(choice: Choice) -> dict[str, Any]:
    """The chosen model is not repeated among its rivals."""
    rivals = [_content(Model(rival), {}, profile=False) for rival in choice.rivals[1:]]
    return vars(choice) | {"rivals": rivals, "search": choice.search and asdict(choice.search)}


def _small_levels(fitted: Fitted, min_count: int) -> list[str]:
    estimate, parts, clusters = fitted.estimate, fitted.parts, fitted.estimate.clusters
    small = [] if parts is None else small_levels(estimate.design, parts, estimate.weights_column, min_count)
    return small + ([] if clusters is None else clusters.small(str(estimate.specification.random), min_count))


def save(model: Model, profiled: Limits, path: str | os.PathLike[str], min_count: int) -> None:
    min_count = whole_number("min_count", min_count, 0)
    content, verdict, choice = _content(model, profiled), fitted_of(model).verdict, choice_of(model)
    content["check"] = None if verdict is None else verdict.saved(min_count)
    content = _plain(content | ({} if choice is None else {"choice": _choice_content(choice)}))
    document = {"format": FORMAT, "version": VERSION, "made_by": f"fasthaz {__version__}"}
    document |= {"sha256": _checksum(content), "model": content}
    text = json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(Path(path), text.encode(errors="backslashreplace"))
    held = choice.rivals if choice else [fitted_of(model)]
    if small := dict.fromkeys(level for fitted in held for level in _small_levels(fitted, min_count)):
        warn(
            f"The saved model names levels that have fewer than {min_count} patients, and its coefficients describe "
            f"them: {'; '.join(small)}. Merge those levels before the file is shared, or lower min_count=."
        )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """The content, checked, in the current version's form."""
    if document["version"] > VERSION:
        raise DataError(
            f"It has format version {document['version']}, from a newer fasthaz than this one ({__version__}), which "
            f"reads up to version {VERSION}. Upgrade fasthaz."
        )
    if document["sha256"] != _checksum(document["model"]):
        raise ValueError("its checksum does not match")
    is_first = whole_number("version", document["version"]) == 1
    return with_restated_formulas(document["model"]) if is_first else dict(document["model"])


def _require_consistent(estimate: Estimate) -> None:
    """A checksum shows only that the file is as it was written, and not that fasthaz wrote it."""
    columns, size = len(estimate.design.columns()), estimate.hazard.size
    shapes = ((columns,), (columns,), (columns, 2), (size,), (size, size))
    for name, shape in zip(_ARRAYS, shapes, strict=True):
        if getattr(estimate, name).shape != shape:
            raise ValueError(f"its {name} does not fit its formula")
    if estimate.in_limit and estimate.hazard is estimate.specified_hazard:
        raise ValueError("its baseline has no limit to be in")
    if estimate.shrinkage is not None and not len(estimate.shrinkage.edfs) == len(estimate.precision) == size:
        raise ValueError("its penalties do not fit its formula")
    texts = [*(getattr(estimate, name) or "" for name in _COLUMNS), estimate.sampling.weights or ""]
    counts = (estimate.patients, estimate.deaths, estimate.last_time, estimate.first_entry + 1, *estimate.scale)
    if not all(isinstance(text, str | int) for text in texts) or not all(0 < count < np.inf for count in counts):
        raise ValueError("it holds a value that no fit gives")
    of_others = {family.state for family in registry.FAMILIES} - {estimate.specification.family.state}
    if not isinstance(estimate.design.states, dict) or of_others & estimate.design.states.keys():
        raise ValueError("its states are not a model's")


def _selection(index: list[int], columns: list[str], data: list[list[Any]]) -> pd.DataFrame:
    if not all(map(pd.api.types.is_scalar, [*index, *columns, *(cell for row in data for cell in row)])):
        raise ValueError("its comparison is not a table")
    return pd.DataFrame(data, index, columns)


def _choice(content: dict[str, Any], chosen: Fitted) -> Choice:
    rivals = [chosen, *(fitted_of(_model(rival)) for rival in content["rivals"])]
    names = [str(name) for name, _ in zip(content["names"], rivals, strict=True)]
    search = None if content["search"] is None else Search.checked(**content["search"])
    return Choice(choose("criterion", content["criterion"], CRITERIA), rivals, names, search)


def _model(content: dict[str, Any], is_first: bool = False) -> Model:
    options = dict(content["recipe"])
    family = {family.name: family for family in registry.FAMILIES}[options.pop("family")]
    asked = specify(baseline=family.loaded(options.pop("baseline")), **options)
    _require_known_transforms(asked, "This file was not written by fasthaz: do not trust it.")
    about = {atom["text"]: atom for atom in content["atoms"]}
    levels = {atom: list(map(str, about[atom[0]]["levels"])) for atom in _atoms(asked) if about[atom[0]]["levels"]}
    widths = {a: whole_number("width", about[a[0]]["width"], 1, MOST_COLUMNS) for a in _atoms(asked) if a not in levels}
    values: dict[str, Any] = {name: np.array(content[name], float) for name in _ARRAYS}
    values["extremes"] = values["extremes"].reshape(-1, 2)
    values |= {name: kind(content[name]) for name, kind in _FACTS.items()}
    values["notes"] = list(map(str, values["notes"]))
    values |= {name: content.get(name) for name in _COLUMNS}
    if "shrinkage" in content:
        values["shrinkage"] = Shrinkage(**{name: np.array(own, float) for name, own in content["shrinkage"].items()})
    design, sampling = Design(asked.terms(), content["states"], levels, widths), Sampling(**content["sampling"])
    estimate = Estimate(asked, design, sampling=sampling, **values)
    if asked.random is not None:
        estimate = replace(estimate, clusters=ClusterEffects.loaded(content["clusters"], len(estimate.theta)))
    _require_consistent(estimate)
    estimate = with_first_operators(estimate) if is_first else estimate
    selection = None if content["selection"] is None else _selection(**content["selection"])
    profiled = {(k, level): (float(low), float(high)) for k, level, low, high in content["profile_limits"]}
    verdict = None if content.get("check") is None else Verdict.loaded(content["check"])
    fitted = Fitted(estimate, saved_fingerprint=str(content["fingerprint"]), saved_verdict=verdict)
    model = Model(fitted, selection, profiled, _choice(content["choice"], fitted) if "choice" in content else None)
    with collecting_warnings():
        # The parameters are stored twice, so that a later version which read θ differently could not do so in silence.
        stored = [float(row["estimate"]) for row in content["parameters"]]
        if not np.allclose(
            model.summary()["estimate"], stored, rtol=1e-6, atol=1e-12, equal_nan=bool(estimate.excess.groups)
        ):
            raise ValueError("its parameters disagree with each other")
    return model


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. It runs no code from the file."""
    file = checked_path(path)
    try:
        document = json.loads(file.read_bytes()) if file.is_file() and file.stat().st_size < _MOST_BYTES else None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DataError("It is not a fasthaz model. Give a file that model.save() or fasthaz fit --save wrote.")
        with np.errstate(all="ignore"):
            model = _model(_upgraded(document), document["version"] == 1)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, SyntaxError, RecursionError) as error:
        raise DataError(
            f"{file.name} is damaged, or is not a fasthaz model ({error}). Copy or save it again."
        ) from None
    for note in model.warnings:
        if note.startswith(MISREAD):
            warn(note)
    return model
