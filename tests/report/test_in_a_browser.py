"""Both pages in Chromium, at the widths of a desk and of a phone."""

import contextlib
import os
import re
import shutil
import time

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, command, registry

HOSTILE = ["=1+1", '</script><b>x, "y"', "<img src=x onerror=alert(1)>"]
AREAS = [*HOSTILE, "Outlier & co", "Tiny"]
WIDTHS = {"desk": 1280, "phone": 375}


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("FASTHAZ_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        program = None
    if program is None:
        # CI sets this variable, so that it cannot pass without the browser.
        stop = pytest.fail if os.environ.get("FASTHAZ_REQUIRE_BROWSER") else pytest.skip
        stop("These tests need Chromium and the Python package playwright")
    with sync_playwright() as playwright, contextlib.closing(playwright.chromium.launch(executable_path=program)) as it:
        yield it


@pytest.fixture(scope="module")
def folder(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    frame = registry(3000).drop(columns="time").assign(area=AREAS[:4] * 750)
    frame.loc[(frame["area"] == AREAS[3]) & (frame.index % 3 > 0), "dead"] = 0
    frame.loc[:2, "area"] = "Tiny"
    frame.to_csv(folder / "patients.csv", index=False)
    table = ["--by=stage", "--area=area", "--totals=all", "--periods=5", "--times=1,3", "--column-title=stage=Spread"]
    report = ["--formula=stage + area", "--structure=PH", "--baseline=weibull", "--by=area", "--times=1,3"]
    for name, flags in (("table", table), ("report", report)):
        done = command(name, folder / "patients.csv", *DATED_FLAGS, *flags, "-o", folder / f"{name}.html")
        assert done.exit_code == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def published(folder):
    return pd.read_excel(folder / "table.xlsx", engine="calamine")


@pytest.fixture(scope="module", params=WIDTHS)
def tab(request, browser):
    """One tab for each width, with no network. It gathers whatever goes wrong in it."""
    size = {"width": WIDTHS[request.param], "height": 700}
    permissions = ["clipboard-read", "clipboard-write"]
    with contextlib.closing(browser.new_context(viewport=size, offline=True, permissions=permissions)) as context:
        page = context.new_page()
        page.faults = []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda fault: page.faults.append(str(fault)))
        yield page


@contextlib.contextmanager
def opened(tab, path):
    tab.goto("about:blank")
    tab.goto(path.as_uri())
    yield tab
    assert tab.faults == []
    assert tab.evaluate("document.documentElement.scrollWidth") == tab.viewport_size["width"]
    assert tab.locator("body b, img[src=x]").count() == 0


@pytest.fixture
def page(tab, folder):
    with opened(tab, folder / "table.html"):
        yield tab


def settles(page, read, expected):
    """A browser navigates and scrolls some time after the key or the call that asks it to."""
    deadline = time.monotonic() + 20
    while read(page) != expected and time.monotonic() < deadline:
        page.wait_for_timeout(20)
    assert read(page) == expected


def address(page):
    return page.url


def menu(page, title):
    return page.get_by_role("combobox", name=title, exact=True)


def state(page):
    """All that a reader sees of the view."""
    return page.evaluate(
        """() => [...document.querySelectorAll("select, #answer, svg, tbody")]
            .map((part) => part.selectedOptions?.[0].text ?? part.innerHTML)"""
    )


def rows_shown(page):
    return page.locator("tbody tr").evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.textContent))")


def copied(page, selector):
    page.locator(selector).first.evaluate("element => getSelection().selectAllChildren(element)")
    page.keyboard.press("ControlOrMeta+c")
    return page.evaluate("navigator.clipboard.readText()")


def test_a_choice_gives_its_sentence_and_its_rows(page, published):
    menu(page, "Spread").select_option(label="II")
    menu(page, "area").select_option(label=HOSTILE[1])
    chosen = published[(published["stage"] == "II") & (published["area"] == HOSTILE[1])]
    assert [(row[1], row[4]) for row in rows_shown(page)] == [
        (HOSTILE[1], f"{100 * x:.1f}") for x in chosen["estimate"]
    ]
    sentence = page.inner_text("#sentence")
    assert f"(Spread: II; area: {HOSTILE[1]}; Years of diagnosis: 2000-2004)" in sentence
    assert f"{chosen['estimate'].iloc[-1]:.1%} would be alive 3 years after diagnosis" in sentence
    menu(page, "area").select_option(label="Tiny")
    assert page.inner_text("#sentence").startswith("There is no estimate")


def test_groups_share_one_axis_in_every_view_and_outliers_are_named(page, published):
    points = []
    for area in (HOSTILE[0], AREAS[3]):
        menu(page, "area").select_option(label=area)
        heights = page.locator("#trend circle").evaluate_all("all => all.map(point => +point.getAttribute('cy'))")
        points += zip(published.query("area == @area and time == 3")["estimate"], heights, strict=True)
    assert len(points) == 2 * 4 * 2  # Areas, stages with their total, and periods.
    assert np.corrcoef(np.transpose(points))[0, 1] < -0.999999
    assert re.search(r"Higher than chance explains: Outlier & co \(", page.inner_text("#outliers"))
    assert "Outlier & co" in page.locator("#funnel .name").all_text_contents()


def test_back_reload_and_a_shared_link_restore_the_whole_view(page, folder):
    first = state(page)
    menu(page, "area").select_option(label=AREAS[3])
    second = state(page)
    menu(page, "Compare by").select_option(label="area")
    menu(page, "Charts' axis").select_option(label="Zoomed in")
    page.get_by_role("link", name="methods").click()
    third, link = state(page), page.evaluate("location.href")
    assert first != second != third

    page.reload()
    settles(page, state, third)
    page.goto("about:blank")
    page.go_back()
    settles(page, state, third)
    page.go_back()
    page.go_back()
    settles(page, state, second)
    page.go_back()
    settles(page, state, first)
    page.goto("about:blank")
    page.goto(link)
    settles(page, state, third)
    page.goto(f"{(folder / 'table.html').as_uri()}#by.area=<b>Atlantis&page=99&rows=constructor")
    settles(page, lambda page: "area: <b>Atlantis" in page.inner_text("#stale"), True)
    assert rows_shown(page)


def test_printing_has_every_chosen_row(page, published):
    assert len(rows_shown(page)) == 50 < len(published)
    page.evaluate("addEventListener('beforeprint', () => window.printed = document.querySelector('tbody').rows.length)")
    page.pdf()
    assert page.evaluate("window.printed") == len(published)
    settles(page, lambda page: len(rows_shown(page)), 50)


def test_copied_rows_keep_their_cells_apart(page):
    lines = [line.split("\t") for line in copied(page, "tbody").splitlines()]
    assert lines == [["'=1+1" if cell == "=1+1" else cell for cell in row] for row in rows_shown(page)]


def test_the_download_has_the_chosen_rows_and_nothing_withheld(page, published):
    menu(page, "Time since diagnosis").select_option(label="3 years")
    with page.expect_download() as download:
        page.click("#download")
    found, expected = pd.read_csv(download.value.path(), encoding="utf-8-sig"), published.query("time == 3")
    assert found["area"].tolist() == expected["area"].replace("=1+1", "'=1+1").tolist()
    np.testing.assert_allclose(found["Net survival, %"], 100 * expected["estimate"], atol=0.0051)
    np.testing.assert_array_equal(found[["Patients", "Deaths"]], expected[["patients", "deaths"]])
    assert found["Patients"].hasnans and not found[["Patients", "Deaths"]].isin([1, 2, 3, 4]).any(axis=None)


def test_the_keyboard_alone_works_the_page(page):
    def tab_to(target):
        for _ in range(20):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail("The keyboard cannot reach it")

    tab_to(page.locator("#next"))
    for _ in range(2):  # The second press is past the last page, and must not lose the focus.
        page.keyboard.press("Enter")
    assert page.inner_text("#place").startswith("Rows 51 to") and page.evaluate("document.activeElement.id") == "next"
    page.reload()
    tab_to(menu(page, "Spread"))
    page.keyboard.press("ArrowDown")
    settles(page, lambda page: {row[0] for row in rows_shown(page)}, {"I"})
    assert "Spread: I;" in page.inner_text("#sentence")


def shows_net_survival(page):
    return abs(page.get_by_role("heading", name="Net survival", exact=True).bounding_box()["y"]) < 60


def test_the_report(tab, folder):
    with opened(tab, folder / "report.html") as page:
        answer = page.locator(".answer")
        assert answer.inner_text().startswith("Net survival at 3 years is") and answer.bounding_box()["y"] < 300
        assert page.locator("img").evaluate_all("all => all.length > 4 && all.every(image => image.naturalWidth > 0)")
        assert "Tiny" not in page.content()
        by_area = [line.split("\t") for line in copied(page, "[aria-label='By area'] tbody").splitlines()]
        assert ({row[0] for row in by_area}, {len(row) for row in by_area}) == (set(AREAS[:4]), {4})

        page.reload()
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        top = (folder / "report.html").as_uri()
        link = f"{top}#section-1"
        settles(page, address, link)
        for step in (lambda: None, page.reload, lambda: (page.goto("about:blank"), page.goto(link))):
            step()
            settles(page, shows_net_survival, True)
        page.go_back()
        page.go_back()
        page.go_back()
        settles(page, address, top)

        page.emulate_media(media="print")
        is_cut = page.locator(".scroll").evaluate_all("all => all.map(box => getComputedStyle(box).overflowX)")
        page.emulate_media(media="screen")
        assert set(is_cut) == {"visible"}
