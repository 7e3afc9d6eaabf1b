"""Everything public is documented, and every example prints what it shows. Examples may use `fh`, `np` and `pd`."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import fasthaz as fh

INTERFACE = runpy.run_path(str(ROOT / "tools" / "public_interface.py"))


def public_objects():
    """Return every public function, class, method and property by name."""
    objects = INTERFACE["exported"]() | INTERFACE["result_classes"]()
    for name, thing in list(objects.items()):
        if inspect.isclass(thing):
            for member_name, member in INTERFACE["public_members"](thing).items():
                objects[f"{name}.{member_name}"] = member
    return objects


def docstrings_with_examples():
    """Return the name of each docstring that has an example, public or not. One that is inherited is listed once."""
    names = {}
    for name, thing in public_objects().items():
        names.setdefault(thing.__doc__ or "", name)
    for module in pkgutil.walk_packages(fh.__path__, "fasthaz."):
        if module.name != "fasthaz.__main__":
            for found in doctest.DocTestFinder().find(importlib.import_module(module.name)):
                names.setdefault(found.docstring, found.name)
    return {docstring: name for docstring, name in names.items() if ">>>" in docstring}


EXAMPLES = docstrings_with_examples()


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")  # The cohorts are small, so that the examples are quick.
@pytest.mark.parametrize(("docstring", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_example(docstring, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring, {"fh": fh, "np": np, "pd": pd}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    # pandas would otherwise fit each table to the terminal.
    with pd.option_context("display.width", 120, "display.max_columns", 20):
        results = runner.run(example, out=report.append)
    plt.close("all")
    assert results.attempted, "Every line of the example is skipped."
    assert not results.failed, "".join(report)


def public_callables():
    """Return the public functions, classes and methods by name, leaving out properties and exceptions."""
    objects = public_objects()
    callables = {}
    for name, thing in objects.items():
        owner, _, member = name.rpartition(".")
        is_property = inspect.isclass(objects.get(owner)) and INTERFACE["is_property"](objects[owner], member)
        is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
        if not is_property and not is_exception:
            callables[name] = thing
    return callables


def described_parameters(docstring):
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", docstring)
    if section is None:
        return set()
    entries = re.findall(r"(?m)^\w+(?:, \w+)*(?= :|$)", section[1])
    return {name for entry in entries for name in entry.split(", ")}


def test_everything_public_has_a_docstring_and_every_callable_an_example():
    assert [name for name, thing in public_objects().items() if not thing.__doc__] == []
    assert [name for name, thing in public_callables().items() if ">>>" not in thing.__doc__] == []


def test_docstrings_describe_only_parameters_that_exist():
    unknown = {}
    for name, thing in public_callables().items():
        extra = described_parameters(inspect.getdoc(thing)) - set(inspect.signature(thing).parameters)
        if extra:
            unknown[name] = extra
    assert unknown == {}
    assert described_parameters(inspect.getdoc(fh.ew.hazard)) == {"t", "sigma", "kappa", "alpha", "log"}


def test_help_shows_no_private_module_in_a_signature():
    """`from __future__ import annotations` keeps aliases such as ArrayLike from being spelt out."""
    signatures = {name: str(inspect.signature(thing)) for name, thing in public_callables().items()}
    assert [name for name, text in signatures.items() if re.search(r"\b(numpy|fasthaz)\._", text)] == []
