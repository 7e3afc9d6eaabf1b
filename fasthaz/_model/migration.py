"""Bring the content of an older model file up to the current format.

Format 2 reads formulas as R does, which format 1 did not. Format 3 saves notes as data, the resolution of rounded
times, and several fits in one file.
"""

from dataclasses import replace

from fasthaz._fitting.estimate import Estimate
from fasthaz._formula.first_format import Restatement, kept_operators
from fasthaz._formula.first_operators import KEPT, LOGICAL_ARITHMETIC
from fasthaz._model.file_format import Content, note_content
from fasthaz._notes import Note

MISREAD_FORMULA = "misread_formula"
# Format 2 had no field for a misread formula. It marked one only by starting a warning with these words, so they are
# part of that format, and must stay as they are whatever becomes of the warning's wording.
_MISREAD_IN_FORMAT_2 = "This model was fitted by an earlier fasthaz, which misread its formula:"


def _misread_notes(mistakes: list[str]) -> list[Note]:
    if not mistakes:
        return []
    template = (
        "This model was fitted by an earlier fasthaz, which misread its formula: {mistakes}. It still predicts as it "
        "was fitted, but it is not the model that the formula asked for. Fit it again."
    )
    return [Note(MISREAD_FORMULA, template, mistakes="; ".join(dict.fromkeys(mistakes)))]


def _from_format_1(content: Content) -> Content:
    """Restate each formula so that it now means what was fitted then."""
    restatement = Restatement()
    recipe = dict(content["recipe"], cure=None, cure_formula=None)
    for name in ("formula", "time_formula", "correction_formula"):
        recipe[name] = restatement.formula(recipe[name])
    notes = _misread_notes(restatement.misread)
    baseline = recipe["baseline"]
    recipe["family"] = "spline" if isinstance(baseline, dict) else "general"
    if isinstance(baseline, dict) and "time_varying" in baseline:
        varying = [(restatement.formula(term), knots) for term, knots in baseline["time_varying"]]
        recipe["baseline"] = baseline | {"time_varying": varying}
    return content | {
        "recipe": recipe,
        "atoms": [atom | {"text": restatement.atoms.get(atom["text"], atom["text"])} for atom in content["atoms"]],
        "states": {restatement.state_keys.get(key, key): state for key, state in content["states"].items()},
        "notes": [*map(str, content["notes"]), *notes],
    }


def _note_from_format_2(note: str) -> object:
    """Keep an old warning as plain text, in which disclosure control cannot tell what might reveal a patient."""
    if not isinstance(note, Note) and note.startswith(_MISREAD_IN_FORMAT_2):
        note = Note(MISREAD_FORMULA, "{text}", text=note)  # It quotes only the formula.
    return note_content(note)


def _from_format_2(content: Content) -> Content:
    result: Content = content | {"kind": "model", "resolution": None, "considered": []}
    result["notes"] = [_note_from_format_2(note) for note in content["notes"]]
    if "choice" in content:
        rivals = [_from_format_2(rival) for rival in content["choice"]["rivals"]]
        result["choice"] = content["choice"] | {"rivals": rivals}
    return result


def upgraded(content: Content, version: int) -> Content:
    """Return the content of a file of any version in the current version's form."""
    if version < 2:
        content = _from_format_1(content)
    if version < 3:
        content = _from_format_2(content)
    return content


def with_first_operators(estimate: Estimate) -> Estimate:
    """Keep format 1's arithmetic on True/False columns in the terms that may have used it.

    The file does not say which columns held True/False, but a sum that ran only from 0 to 1 shows that they did.
    """
    design = estimate.design
    ranges = dict(zip(design.columns(), estimate.extremes.tolist(), strict=True))
    was_misread = {}
    for atom in (*design.widths, *design.levels):
        text, is_name = atom
        gave_true_or_false = ranges.get(text) == [0, 1] or set(design.levels.get(atom, ())) == {"False", "True"}
        finding = None if is_name else kept_operators(text, gave_true_or_false)
        if finding is not None:
            was_misread[text] = finding
    notes = _misread_notes([f"in {text}, {LOGICAL_ARITHMETIC}" for text, misread in was_misread.items() if misread])
    states = design.states | {KEPT + text: misread for text, misread in was_misread.items()}
    return replace(estimate, design=replace(design, states=states), notes=[*estimate.notes, *notes])
