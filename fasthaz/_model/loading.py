"""`load`: read a model file, and check that it holds what a fit could have given."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose, collecting_warnings, warn, whole_number
from fasthaz._files.files import checked_path
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.estimate import Estimate, Shrinkage
from fasthaz._fitting.sandwich import Sampling
from fasthaz._formula.design import MOST_COLUMNS, Design
from fasthaz._hazards import operations, registry
from fasthaz._hazards.specification import Specification
from fasthaz._measures.check.verdict import Verdict
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.new_patients import Declaration
from fasthaz._model import migration
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.averaged import Averaged, Weighting
from fasthaz._model.by_group import GroupFits, loaded_key
from fasthaz._model.cause_fits import CauseFits, loaded_covariance
from fasthaz._model.choice import CRITERIA, Choice, Search
from fasthaz._model.file_format import (
    ARRAYS,
    COLUMN_NAMES,
    FORMAT,
    MAX_BYTES,
    SCALARS,
    VERSION,
    Content,
    checksum,
    loaded_note,
)
from fasthaz._model.imputed_model import ImputationRecord, ImputedModel
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.writing import atoms_of, require_known_transforms
from fasthaz._notes import Note
from fasthaz._version import __version__

# What a file of the wrong shape can raise, wherever it is first used.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, SyntaxError, RecursionError)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, in this release or any earlier one. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    Model
        Or the kind that was saved, such as an `ImputedModel` or `GroupFits`. It holds no patients, so its measures
        take them as `data=`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.json"))
    ...     fh.load(pathlib.Path(folder, "model.json")).formula
    'agec + sex'
    """
    file = checked_path(path)
    try:
        document = json.loads(file.read_bytes()) if file.is_file() and file.stat().st_size < MAX_BYTES else None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DataError("It is not a fasthaz model. Give a file that model.save() or fasthaz fit --save wrote.")
        with np.errstate(all="ignore"):
            content = _checked_content(document)
            model = _single_model(content, True) if document["version"] == 1 else _any_model(content)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None
    except _DAMAGE as error:
        message = f"{file.name} is damaged, or is not a fasthaz model ({error}). Copy or save it again."
        raise DataError(message) from None
    for note in model.warnings:
        if isinstance(note, Note) and note.code == migration.MISREAD_FORMULA:
            warn(note)
    return model


def _checked_content(document: Content) -> Content:
    """Return a document's content in the current version's form."""
    if document["version"] > VERSION:
        raise DataError(
            f"It has format version {document['version']}, from a newer fasthaz than this one ({__version__}), which "
            f"reads up to version {VERSION}. Upgrade fasthaz."
        )
    if document["sha256"] != checksum(document["model"]):
        raise ValueError("its checksum does not match")
    return migration.upgraded(dict(document["model"]), whole_number("version", document["version"]))


def _any_model(content: Content) -> AnyModel:
    if content["kind"] == "model":
        return _single_model(content)
    members = [_any_model(member) for member in content["members"]]
    if not members:
        raise ValueError("it has no fits")
    builders = {"averaged": _averaged, "imputed": _imputed, "groups": _groups, "causes": _causes}
    return builders[content["kind"]](content, members)


def _averaged(content: Content, members: list[AnyModel]) -> Averaged:
    weights = [float(weight) for weight, _ in zip(content["weights"], members, strict=True)]
    if not all(0 < weight <= 1 for weight in weights) or len(members) != sum(isinstance(m, Model) for m in members):
        raise ValueError("its weights are not those of an average of models")
    share = None if content["share"] is None else float(content["share"])
    return Averaged(members, Weighting(weights, choose("criterion", content["criterion"], CRITERIA), share))


def _imputed(content: Content, members: list[AnyModel]) -> ImputedModel:
    parameters = {tuple(fits_of(one)[0].estimate.specified_hazard.parameters) for one in members if type(one) is Model}
    if len(members) < 2 or len(parameters) > 1 or {type(member) for member in members} not in ({Model}, {Averaged}):
        raise ValueError("its fits are not those of one model to several imputations")
    imputed, predictors = (list(map(str, content[name])) for name in ("imputed", "predictors"))
    return ImputedModel(members, ImputationRecord(imputed, predictors, list(map(_note, content["warnings"]))))


def _groups(content: Content, members: list[AnyModel]) -> GroupFits:
    by = list(map(str, content["by"]))
    results: dict[Any, Any] = {loaded_key(key, by): one for key, one in zip(content["keys"], members, strict=True)}
    results |= {loaded_key(key, by): _note(reason) for key, reason in content["failures"]}
    return GroupFits(results, by)


def _causes(content: Content, members: list[AnyModel]) -> CauseFits:
    models = [member for member in members if isinstance(member, Model)]
    by_cause = {loaded_key(key, ["cause"]): model for key, model in zip(content["keys"], models, strict=True)}
    notes = list(map(_note, content["warnings"]))
    return CauseFits(by_cause, str(content["column"]), notes, loaded_covariance(content["covariance"], models))


def _note(content: object) -> str:
    note = loaded_note(content)
    if not isinstance(note, str):
        raise ValueError("one of its warnings is not text")
    return note


def _single_model(content: Content, is_format_1: bool = False) -> Model:
    estimate = _estimate(content)
    if is_format_1:
        estimate = migration.with_first_operators(estimate)
    verdict = None if content.get("check") is None else Verdict.loaded(content["check"])
    fitted = Fitted(
        estimate,
        saved_fingerprint=str(content["fingerprint"]),
        saved_verdict=verdict,
        saved_declaration=Declaration.loaded(content.get("declaration")),
    )
    selection = None if content["selection"] is None else _selection(**content["selection"])
    profiled = {(k, level): (float(lower), float(upper)) for k, level, lower, upper in content["profile_limits"]}
    choice = _choice(content["choice"], fitted) if "choice" in content else None
    model = Model(fitted, selection, profiled, choice)
    _require_same_parameters(model, content["parameters"])
    return model


def _specification(recipe: Content) -> Specification:
    options = dict(recipe)
    baseline = registry.loaded_baseline(options.pop("family"), options.pop("baseline"))
    specification = registry.specify(baseline=baseline, **options)
    require_known_transforms(specification, "This file was not written by fasthaz: do not trust it.")
    return specification


def _design(content: Content, specification: Specification) -> Design:
    saved = {atom["text"]: atom for atom in content["atoms"]}
    levels = {}
    widths = {}
    for atom in atoms_of(specification):
        if saved[atom[0]]["levels"]:
            levels[atom] = list(map(str, saved[atom[0]]["levels"]))
        else:
            widths[atom] = whole_number("width", saved[atom[0]]["width"], 1, MOST_COLUMNS)
    return Design(specification.terms(), content["states"], levels, widths)


def _estimate(content: Content) -> Estimate:
    specification = _specification(content["recipe"])
    values: dict[str, Any] = {name: np.array(content[name], float) for name in ARRAYS}
    values["extremes"] = values["extremes"].reshape(-1, 2)
    values |= {name: kind(content[name]) for name, kind in SCALARS.items()}
    values |= {name: content.get(name) for name in COLUMN_NAMES}
    values["notes"] = [_note(note) for note in content["notes"]]
    values["resolution"] = None if content["resolution"] is None else float(content["resolution"])
    values["considered"] = tuple(map(str, content["considered"]))
    values["sampling"] = Sampling(**content["sampling"])
    if "shrinkage" in content:
        values["shrinkage"] = Shrinkage(**{name: np.array(own, float) for name, own in content["shrinkage"].items()})
    estimate = Estimate(specification, _design(content, specification), **values)
    if specification.random is not None:
        estimate = replace(estimate, clusters=ClusterEffects.loaded(content["clusters"], len(estimate.theta)))
    _require_consistent(estimate)
    return estimate


def _require_consistent(estimate: Estimate) -> None:
    """Check the sizes and ranges. A checksum shows only that the file is unchanged, not that fasthaz wrote it."""
    columns = len(estimate.design.columns())
    size = estimate.hazard.size
    shapes = ((columns,), (columns,), (columns, 2), (size,), (size, size))
    for name, shape in zip(ARRAYS, shapes, strict=True):
        if getattr(estimate, name).shape != shape:
            raise ValueError(f"its {name} does not fit its formula")
    if estimate.in_limit and estimate.hazard is estimate.specified_hazard:
        raise ValueError("its baseline has no limit to be in")
    if estimate.shrinkage is not None and not len(estimate.shrinkage.edfs) == len(estimate.precision) == size:
        raise ValueError("its penalties do not fit its formula")

    names = [*(getattr(estimate, name) or "" for name in COLUMN_NAMES), estimate.sampling.weights or ""]
    positives = [estimate.patients, estimate.deaths, estimate.last_time, estimate.first_entry + 1, *estimate.scale]
    if estimate.resolution is not None:
        positives.append(estimate.resolution)
    if not all(isinstance(name, str | int) for name in names) or not all(0 < value < np.inf for value in positives):
        raise ValueError("it holds a value that no fit gives")
    states_of_others = registry.state_keys() - {estimate.specification.state_key}
    if not isinstance(estimate.design.states, dict) or states_of_others & estimate.design.states.keys():
        raise ValueError("its states are not a model's")


def _require_same_parameters(model: Model, rows: list[Content]) -> None:
    """Compare θ with the file's table, so that a later version which read θ differently could not do so in silence."""
    stored = [float(row["estimate"]) for row in rows]
    with collecting_warnings():
        estimates = model.summary()["estimate"]
    has_blank_rows = bool(operations.groups(fitted_of(model).estimate.excess))
    if not np.allclose(estimates, stored, rtol=1e-6, atol=1e-12, equal_nan=has_blank_rows):
        raise ValueError("its parameters disagree with each other")


def _selection(index: list[int], columns: list[str], data: list[list[Any]]) -> pd.DataFrame:
    cells = [*index, *columns, *(cell for row in data for cell in row)]
    if not all(map(pd.api.types.is_scalar, cells)) or "correction" not in columns:
        raise ValueError("its comparison is not a table of models")
    return pd.DataFrame(data, index, columns)


def _choice(content: Content, chosen: Fitted) -> Choice:
    candidates = [chosen, *(fitted_of(_single_model(rival)) for rival in content["rivals"])]
    names = [str(name) for name, _ in zip(content["names"], candidates, strict=True)]
    search = None if content["search"] is None else Search.loaded(**content["search"])
    return Choice(choose("criterion", content["criterion"], CRITERIA), candidates, names, search)
