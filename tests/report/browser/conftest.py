"""Open the pages that a test wrote in headless Chromium, and fail on any console error or request."""

import base64
import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image

from mscapps.report import figures, page

_QUIET_BROWSER = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="package")
def browser():
    # CI sets MSCAPPS_BROWSER=required, so that a missing browser cannot pass for a success.
    give_up = pytest.fail if os.environ.get("MSCAPPS_BROWSER") == "required" else pytest.skip
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        give_up('needs Playwright: pip install ".[browser]"')
    if program is None:
        give_up("needs Chromium or Chrome on PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=_QUIET_BROWSER)


class Tab:
    """A page, or a frame in it, with what the tests do in every viewer."""

    def __init__(self, window, frame, folder):
        self.window, self.frame, self.folder = window, frame, folder

    def press(self, name):
        self.frame.get_by_role("button", name=name, exact=True).click()

    def field(self, name):
        return self.frame.get_by_label(name, exact=True)

    def text(self, selector):
        return self.frame.locator(selector).inner_text()

    def point(self, selector, across, down):
        """The place in the window of a point that is given in shares of an element's sides."""
        element = self.frame.locator(selector).first
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def drag(self, points):
        self.window.mouse.move(*points[0])
        self.window.mouse.down()
        for point in points[1:]:
            self.window.mouse.move(*point)
        self.window.mouse.up()

    def pixels(self, selector):
        """The RGBA of a canvas, once any frame that is due has been drawn."""
        script = "async (canvas) => { await new Promise(requestAnimationFrame); return canvas.toDataURL(); }"
        address = self.frame.locator(selector).first.evaluate(script)
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGBA"))

    def download(self, name):
        with self.window.expect_download() as started:
            self.press(name)
        path = self.folder / started.value.suggested_filename
        started.value.save_as(path)
        return path

    @property
    def overflows(self):
        return self.frame.evaluate("document.documentElement.scrollWidth > innerWidth")


@pytest.fixture
def visit(browser, tmp_path, monkeypatch):
    """Return a function that opens page.html, or first writes it from a part. Figures are left out."""
    dot = "data:image/gif;base64,R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw=="
    monkeypatch.setattr(page, "render", lambda draw, stem: figures.Embedded(dot, 900))
    path, faults, windows = tmp_path / "page.html", [], []

    def refuse(route):
        if route.request.url == path.as_uri():
            return route.continue_()
        faults.append(route.request.url)
        return route.abort()

    def open_page(part=None, width=1100, **options):
        if part is not None:
            whole = page.build_page("Title", {}, [("Explore", part)], methods="", parameters={})
            page.write_page(whole, path, progress=False)
        # In a window this high nothing scrolls, so places on the screen stay true.
        window = browser.new_page(viewport={"width": width, "height": 1400}, **options)
        windows.append(window)
        window.route("**/*", refuse)
        window.on("console", lambda message: message.type == "error" and faults.append(message.text))
        window.on("pageerror", lambda error: faults.append(error.stack))
        window.goto(path.as_uri())
        frame = window.frames[-1]
        if options.get("java_script_enabled", True):
            frame.wait_for_selector(".viewer.started")
        return Tab(window, frame, tmp_path)

    yield open_page
    for window in windows:
        window.context.close()
    assert not faults
