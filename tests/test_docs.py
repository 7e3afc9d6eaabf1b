"""The manual's examples run, and print what it says that they print."""

import contextlib
import importlib
import io
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
from support import FORMULA, ROOT, cohort_of, command, shared, simulated

import fasthaz as fh
from fasthaz._hazards.general.baselines import BASELINES, Baseline

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"\d+\.\d+")
pytestmark = pytest.mark.xdist_group("docs")


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", page.read_text("utf-8"))


def assert_shown(printed, shown):
    """The same words and numbers, but for rounding in the last digit."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        assert float(ours) == pytest.approx(float(theirs), abs=1.01 * 10.0 ** -len(theirs.partition(".")[2]))


def run(page, names):
    printed = ""
    for language, code in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(code, page.name, "exec"), names)
            printed = output.getvalue()
        elif language == "text":
            assert_shown(printed, code)
        elif language == "sh":
            for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
                if program == "fasthaz":
                    result = command(*arguments)
                    assert result.exit_code == 0, result.stderr
    return names


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder and the variables that the tutorial leaves, from which the other pages go on."""
    folder = tmp_path_factory.mktemp("manual")
    with contextlib.chdir(folder):
        runpy.run_path(str(ROOT / "docs" / "example_files.py"))
        return folder, run(ROOT / "docs" / "tutorial.md", {})


def test_the_tutorial_ends_with_a_report(tutorial):
    assert "Pohar-Perme" in (tutorial[0] / "report.html").read_text("utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem != "tutorial"], ids=lambda page: page.stem)
def test_examples(page, tutorial, monkeypatch):
    monkeypatch.chdir(tutorial[0])
    if page.stem == "imputation":
        shutil.copy(shared("data/patients/colon.dta"), ".")
        shutil.copy(shared("data/life_tables/popmort.dta"), ".")
    run(page, dict(tutorial[1]))


def test_the_example_of_explained_variation_on_the_colon_data(monkeypatch, capsys):
    monkeypatch.chdir(shared("data/patients/colon_with_rates.csv").parent)
    example = dict(blocks(ROOT / "docs" / "explained-variation.md"))  # It is the page's last.
    exec(example["py"], {"fh": fh})
    assert_shown(capsys.readouterr().out, example["txt"])


def test_the_readme_and_the_site_list_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    navigation = (ROOT / "mkdocs.yml").read_text("utf-8")
    names = [page.name for page in PAGES[1:]]
    assert [name for name in names if f"](docs/{name}) |" not in readme] == []
    assert [name for name in names if f"- {name}\n" not in navigation] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        if path.startswith("https://"):
            continue
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)$", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_names_everything_public():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [*fh.__all__, *fh.ew.__all__, *(name for name in dir(fh.Model) if not name.startswith("_"))]
    assert [name for name in public if not re.search(rf"`{name}\b", page)] == []


def test_the_recipe_for_a_new_baseline(tmp_path, monkeypatch):
    (tmp_path / "power_baseline.py").write_text(dict(blocks(ROOT / "docs" / "architecture.md"))["py"], "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    terms = importlib.import_module("power_baseline").terms
    monkeypatch.setitem(BASELINES, "power", Baseline("power", "exponential power", terms))
    frame = simulated()
    model = fh.fit(cohort_of(frame), FORMULA, structure="AFT", baseline="power")
    (sigma, kappa), a = model.params["baseline"], frame[["agec", "sex", "w"]] @ model.params["time"]
    z = (frame["time"] * np.exp(a) / sigma) ** kappa
    hazard = kappa * z * np.exp(z) / frame["time"]
    assert model.converged
    assert model.loglik == pytest.approx((frame["dead"] * np.log(frame["rate"] + hazard) - np.expm1(z)).sum())
    assert 0 < model.explained_variation().estimate < 1
