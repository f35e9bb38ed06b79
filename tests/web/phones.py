"""A driver's phone, in a real browser."""

from datetime import datetime, timedelta

from axe_playwright_python.sync_playwright import Axe

from tests.support.live import ZONE


def new_phone(page, locale="en-GB"):
    size = {"width": 360, "height": 720}
    return page.context.browser.new_context(locale=locale, viewport=size).new_page()


def in_hours(hours):
    return f"{datetime.now(ZONE) + timedelta(hours=hours):%H:%M}"


def ask(phone, energy, hours):
    phone.fill("#energy", energy)
    phone.fill("#departure", in_hours(hours))
    phone.locator("form button").last.click()
    phone.wait_for_selector("main[data-state^=offer]")


def tap(phone, name, then):
    phone.get_by_role("button", name=name).or_(phone.get_by_role("link", name=name)).first.click()
    phone.get_by_role("heading", name=then).wait_for()


def text(phone):
    """The page's text, once it has passed the checks that every page must."""
    assert [each["id"] for each in Axe().run(phone).response["violations"]] == []
    assert phone.evaluate("document.documentElement.scrollWidth") <= 360
    return " ".join(phone.inner_text("main").split())
