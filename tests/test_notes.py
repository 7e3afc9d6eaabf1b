"""Notes keep their values apart from their wording, which is what lets a report withhold them."""

import ast
import pickle

import pytest
from support import ROOT

from fasthaz._notes import Count, Level, Listing, Note, Personal, Tally, as_note, quoted_levels


def literals(node, assigned):
    """The literal texts that an argument may be made of, or None if anything else can get into it."""
    if ast.unparse(node).endswith((".template", "['template']")):  # That of another note, or of a saved one.
        return [""]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return [node.value]
    if isinstance(node, ast.IfExp):
        choices = [literals(node.body, assigned), literals(node.orelse, assigned)]
    elif isinstance(node, ast.Name) and node.id in assigned:
        choices = [literals(value, {}) for value in assigned[node.id]]
    else:
        return None
    return None if None in choices else [text for choice in choices for text in choice]


def assignments(nodes):
    """All that is assigned or added to each name."""
    assigned = {}
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AugAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                if isinstance(target, ast.Name):
                    assigned.setdefault(target.id, []).append(node.value)
    return assigned


def note_calls():
    """Where each note is made, and the literals of its template."""
    for path in sorted((ROOT / "fasthaz").rglob("*.py")):
        module = ast.parse(path.read_text("utf-8"))
        constants = assignments(module.body)
        for top in module.body:
            for scope in top.body if isinstance(top, ast.ClassDef) else [top]:
                nodes = list(ast.walk(scope))
                for node in nodes:
                    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Note":
                        templates = literals(node.args[1], constants | assignments(nodes))
                        yield f"{path.relative_to(ROOT)}:{node.lineno}", templates


def test_every_template_is_a_literal():
    calls = list(note_calls())
    assert len(calls) > 100
    assert [place for place, templates in calls if templates is None] == []


@pytest.mark.parametrize("template", ["f'{x} rows'", "'rows ' + x", "'a' if x else x", "x"])
def test_a_template_that_could_hold_a_value_is_found(template):
    assert literals(ast.parse(template, mode="eval").body, assignments(ast.parse("x = str(3)").body)) is None


NOTE = Note(
    "example",
    "{rows} of {name!r}: {labels}; {inner}",
    rows=Count(1, "row"),
    name="stage {x}",
    labels=quoted_levels("stage", ["I", "{II}", "III"], most=2),
    inner=Note(
        "inner", "{tally} at {time}, p = {p:.2f}", tally=Tally(1200, label="'Dead'"), time=Personal("1.5"), p=0.049
    ),
)


def test_a_note_is_its_own_text_and_survives_a_journey_between_processes():
    assert NOTE == "1 row of 'stage {x}': 'I', '{II}' and 1 more; 'Dead' (1,200) at 1.5, p = 0.05"
    copy = pickle.loads(pickle.dumps(NOTE))
    assert (copy, copy.code, copy.values) == (NOTE, NOTE.code, NOTE.values)


def test_a_mask_reaches_every_value_that_could_reveal_a_patient():
    assert NOTE.render(lambda value: "?") == "? of 'stage {x}': ?, ? and 1 more; ? at ?, p = 0.05"
    assert [type(value) for value in NOTE.sensitive_values()] == [Count, Level, Level, Level, Tally, Personal]


@pytest.mark.parametrize(("most", "text"), [(3, "a / b / c"), (1, "a and 2 more")])
def test_a_listing_counts_what_it_does_not_show(most, text):
    assert Note("example", "{items}", items=Listing(["a", "b", "c"], most, " / ")) == text


def test_plain_text_is_withheld_whole():
    assert as_note(NOTE) is NOTE and as_note("3 {rows}") == "3 {rows}"
    assert as_note("3 {rows}").render(lambda value: "?") == "?"
