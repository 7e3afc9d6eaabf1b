"""The linter's rule against circles of imports, tried on small packages."""

import runpy

import pytest
from support import ROOT

grimp = pytest.importorskip("grimp")
pytest.importorskip("importlinter")
find_circles = runpy.run_path(str(ROOT / "tools" / "import_circles.py"))["find_circles"]

FILES = {"__init__": "from toy import first", "first": "from toy.inner import second", "inner/__init__": ""}


@pytest.mark.parametrize(
    ("source", "circle"),
    [
        ("import math", None),
        ("from toy.first import name", {"toy.first", "toy.inner.second"}),
        ("def later():\n    from .. import first", {"toy.first", "toy.inner.second"}),
        (
            "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import toy.first",
            {"toy.first", "toy.inner.second"},
        ),
        ("from toy import name", {"toy", "toy.first", "toy.inner.second"}),
    ],
)
def test_every_kind_of_import_closes_a_circle(tmp_path, monkeypatch, source, circle):
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    for name, text in (FILES | {"inner/second": source}).items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    found = [set(modules) for modules in find_circles(grimp.build_graph("toy", cache_dir=None))]
    assert found == ([circle] if circle else [])
