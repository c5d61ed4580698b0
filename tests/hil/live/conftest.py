import pytest
from playwright.sync_api import expect

from tests.hil.reports.conftest import browser  # noqa: F401

expect.set_options(timeout=60_000)


@pytest.fixture
def open_tab(browser):  # noqa: F811
    """The test fails if a page has a script error, opens a dialog, or asks any other server for anything."""
    context, complaints = browser.new_context(viewport={"width": 1280, "height": 800}), []
    context.set_default_timeout(60_000)

    def open_tab(port):
        page, url = context.new_page(), f"http://127.0.0.1:{port}/"
        for happening in ("pageerror", "dialog"):
            page.on(happening, complaints.append)
        page.on(
            "console", lambda line: "Content Security Policy" in line.text and complaints.append(line.text)
        )
        page.on("request", lambda request: request.url.startswith(url) or complaints.append(request))
        page.goto(url)
        return page

    yield open_tab
    context.close()
    assert complaints == []
