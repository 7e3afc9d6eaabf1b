"""Bring a saved model of format 1 up to format 2, whose formulas are read as R reads them."""

from dataclasses import replace
from typing import Any

from fasthaz._fitting.estimate import Estimate
from fasthaz._formula.first_format import Restatement, kept_operators
from fasthaz._formula.first_operators import KEPT, LOGICAL_ARITHMETIC, MISREAD, REMEDY


def _notes(misread: list[str]) -> list[str]:
    return [f"{MISREAD} {'; '.join(dict.fromkeys(misread))}. {REMEDY}"] if misread else []


def with_restated_formulas(content: dict[str, Any]) -> dict[str, Any]:
    restated, recipe = Restatement(), dict(content["recipe"])
    for name in ("formula", "time_formula", "correction_formula"):
        recipe[name] = restated.formula(recipe[name])
    recipe |= {"cure": None, "cure_formula": None}
    notes = _notes(restated.misread)
    if isinstance(spline := recipe["baseline"], dict) and "time_varying" in spline:
        varying = [(restated.formula(term), own) for term, own in spline["time_varying"]]
        recipe["baseline"] = spline | {"time_varying": varying}
    return content | {
        "recipe": recipe | {"family": "spline" if isinstance(spline, dict) else "general"},
        "atoms": [atom | {"text": restated.atoms.get(atom["text"], atom["text"])} for atom in content["atoms"]],
        "states": {restated.state_keys.get(key, key): state for key, state in content["states"].items()},
        "notes": [*content["notes"], *notes],
    }


def with_first_operators(estimate: Estimate) -> Estimate:
    """The file does not say which columns held True/False, but a sum that ran only from 0 to 1 gives that away."""
    design = estimate.design
    ranges = dict(zip(design.columns(), estimate.extremes.tolist(), strict=True))
    kept = {}
    for atom in (*design.widths, *design.levels):
        text, is_name = atom
        gave_true_or_false = ranges.get(text) == [0, 1] or set(design.levels.get(atom, ())) == {"False", "True"}
        if not is_name and (misled := kept_operators(text, gave_true_or_false)) is not None:
            kept[text] = misled
    notes = _notes([f"in {text}, {LOGICAL_ARITHMETIC}" for text, misled in kept.items() if misled])
    states = design.states | {KEPT + text: misled for text, misled in kept.items()}
    return replace(estimate, design=replace(design, states=states), notes=[*estimate.notes, *notes])
