"""The operator's page in a browser, and notices by mail."""

import email
import email.policy
import re

import pytest
from aiosmtpd.controller import Controller

from tests.support import until, wattfare
from tests.support.ports import reserve_port
from tests.support.server import Server, ago
from tests.support.serving import SECRETS, site_file

NAMES = [f"North-garage-level-{number // 20}-by-the-loading-dock-{number}" for number in range(60)]


class Mailbox(list):
    async def handle_DATA(self, _server, _session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operator")
    smtp = Controller(mailbox := Mailbox(), hostname="127.0.0.1", port=reserve_port())
    smtp.start()
    address = f"mailto://127.0.0.1:{smtp.port}?from=site@example.org&to=kim@example.org"
    site = site_file(folder, NAMES, "[control]\nsilent_after_s = 60")
    with Server(folder, "--site", site, "--notify", address, env=SECRETS) as running:
        running.mailbox = mailbox
        yield running
    smtp.stop()


@pytest.fixture
def signed_in(server, page):
    page.set_viewport_size({"width": 360, "height": 720})
    page.goto(server.url)
    page.get_by_label("Password").fill(server.password)
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Chargers").wait_for()
    return page


def row(page, name):
    return page.locator("#chargers tr", has=page.get_by_role("rowheader", name=name, exact=True))


def test_a_fault_leads_a_phone_s_page_is_mailed_until_it_returns_and_can_be_acknowledged(
    server, signed_in
):
    page, name = signed_in, NAMES[59]
    for status in ("faulted", "online") * 3 + ("faulted",):
        server.post("/charger-status", charger_id=name, status=status)
    alert = page.locator("[data-kind=charger-faulted]", has_text="4 times")
    alert.wait_for()
    assert alert.bounding_box()["y"] < 400
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    alert.get_by_role("button", name="Acknowledge").click()
    page.get_by_text("Seen by operator").wait_for()
    (item,) = server.api.get("/alerts", params={"charger_id": name}).json()["items"]
    assert (item["state"], item["severity"], item["acknowledged_by"]) == (
        "open",
        "critical",
        "operator",
    )
    until(lambda: len(server.mailbox) >= 3, "the mails", 60)
    subjects = [mail["subject"].split(":")[0] for mail in server.mailbox]
    assert subjects == ["Critical", "Resolved", "Critical"]
    assert f"Charger {name} has a fault." in server.mailbox[0].get_body().get_content()


def test_a_charger_that_falls_silent_is_found_with_no_other_event(server, signed_in):
    place = server.plug_in(NAMES[0], minutes_ago=10, energy_wh=20_000, departure_at=ago(-300))
    assert server.api.get("/chargers").json()["items"][0]["power_kw"] is None
    server.post("/readings", **place, register_wh=1500)
    # 0.5 kWh in ten minutes.
    assert until(
        lambda: server.api.get("/chargers").json()["items"][0]["power_kw"], "a draw", 5
    ) == pytest.approx(3, abs=0.1)
    row(signed_in, NAMES[0]).get_by_text("Silent").wait_for(timeout=80_000)
    assert "unknown" in row(signed_in, NAMES[0]).inner_text()


def test_the_page_goes_on_after_cancel_and_a_closed_session_s_car_stays_in_view(server, signed_in):
    page, place = signed_in, server.plug_in(NAMES[1])
    close = row(page, NAMES[1]).get_by_role("button", name="Close session")
    page.once("dialog", lambda dialog: dialog.dismiss())
    close.click()
    server.plug_in(NAMES[2], driver_id="Newcomer")
    page.get_by_text("Newcomer").wait_for()
    page.once("dialog", lambda dialog: dialog.accept())
    close.click()
    row(page, NAMES[1]).get_by_text("held at zero").wait_for()
    assert server.api.get(f"/setpoints/{NAMES[1]}").json()["limit_kw"] == 0
    stale = server.operator().post(
        "/operator/sessions", data={"session": place["session_id"], "action": "close"}
    )
    assert (stale.url.path, "had ended already" in stale.text) == ("/", True)
    row(page, NAMES[1]).get_by_role("button", name="The car has left").click()
    row(page, NAMES[1]).get_by_text("Free").wait_for()


def test_signing_in_leads_to_the_page_that_was_asked_for_and_never_elsewhere(server, page):
    page.goto(f"{server.url}/operator/cycles?from=2026-01-01")
    field = re.search(r'type="hidden" name="(\w+)"', page.content())[1]
    page.get_by_label("Password").fill(server.password)
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Downloads").wait_for()
    assert page.url == f"{server.url}/operator/cycles?from=2026-01-01"
    for goal in ("//example.org/", "/\\example.org", "https://example.org/"):
        form = {"password": server.password, field: goal}
        answer = server.browser().post("/sign-in", data=form, follow_redirects=False)
        assert answer.headers["location"] == "/"


def test_an_address_that_apprise_does_not_know_is_refused_without_its_secret(tmp_path):
    done = wattfare("serve", "--port=0", "--notify", "nothing://user:hunter22@host", cwd=tmp_path)
    assert (done.returncode, "Apprise does not know" in done.stderr) == (2, True)
    assert "hunter22" not in done.stderr
