"""Open a table's page in Chromium at desk and phone widths: python bench/table_in_browser.py PAGE.html

It chooses a level in every menu, times the page's answers, and saves screenshots beside the page. It needs Playwright.
"""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

CHOOSE = """menu => {
    const before = performance.now();
    menu.selectedIndex = Math.min(2, menu.length - 1);
    menu.dispatchEvent(new Event("change"));
    document.body.offsetHeight;
    return performance.now() - before;
}"""

path = Path(sys.argv[1]).resolve()
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    for name, width in {"desk": 1280, "phone": 375}.items():
        page, faults = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda fault, faults=faults: faults.append(str(fault)))
        page.goto(path.as_uri())
        loaded = page.evaluate("performance.getEntriesByType('navigation')[0].domComplete")
        rows = page.inner_text("#place")
        page.screenshot(
            path=path.with_name(f"{path.stem}-{name}.png"),
            clip={"x": 0, "y": 0, "width": width, "height": 1700},
            full_page=True,
        )
        slowest = max(menu.evaluate(CHOOSE) for menu in page.locator("select").all()[:-1])
        page.screenshot(path=path.with_name(f"{path.stem}-{name}-chosen.png"), full_page=True)
        if page.evaluate("document.documentElement.scrollWidth") > width:
            faults.append("The page scrolls sideways")
        if page.locator("body img, body b, body i").count():
            faults.append("A label became markup")
        print(f"{name}: rows {rows}; loaded in {loaded:.0f} ms; slowest choice {slowest:.0f} ms; faults: {faults}")
