"""What a driver's phone shows, in a real browser."""

import itertools
import re
from datetime import datetime, timedelta

import pytest

from tests.support import until
from tests.support.live import ZONE
from tests.support.server import Server, ago
from tests.support.serving import MENU, site_file
from tests.web.catalogues import CATALOGUES, page_texts, read_catalogue
from tests.web.phones import ask, in_hours, new_phone, tap, text

FEES = """tax_share = 0.2
session_fee = 0.5
idle_fee_per_hour = 2.0
[[pricing.groups]]
id = "staff"
code = "Blue Heron"
fixed_menu = { scheduled_per_kwh = 0, regular_per_kwh = 0.1 }
session_fee = 0
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The chargers a, b and c share 6.7 kW."""
    folder = tmp_path_factory.mktemp("serve")
    circuit = 'circuits = [{ id = "shed", chargers = ["a", "b", "c"], limit_kw = 6.7 }]\n'
    site = site_file(folder, [*"abc", *map(str, range(1, 15))], MENU + FEES, circuit)
    with Server(folder, "--site", site) as running:
        running.free = map(str, itertools.count(1))
        yield running


@pytest.fixture
def phone(page):
    return new_phone(page)


def test_a_driver_sees_every_cost_changes_her_mind_stops_and_keeps_her_receipts(
    server, charger, phone
):
    place = {"session_id": "first", "charger_id": charger}
    server.post("/arrivals", **place, timestamp=ago(60))
    server.post("/readings", **place, register_wh=7000, timestamp=ago(55))
    phone.goto(server.url + server.code(charger))
    assert all(fee in text(phone) for fee in ("US$0.50", "US$2.00", "20% tax"))
    ask(phone, "80", 15)
    tap(phone, "Change energy or departure", "What would you like to change?")
    text(phone)
    ask(phone, "8", 6)
    # 8 kWh at 0.40 or 0.50, with 0.50 and a fifth on top.
    assert re.search(r"SCHEDULED US\$4\.44 .* REGULAR US\$5\.40 Starts .* Done by", text(phone))
    tap(phone, "SCHEDULED", "Charging as SCHEDULED")
    server.post("/readings", **place, register_wh=10_000, timestamp=ago(20))
    phone.locator("#progress").get_by_text("3.0").wait_for()
    assert re.search(
        r"Cost so far US\$2\.04.* Saved so far US\$0\.36.* Planned to charge \d", text(phone)
    )

    tap(phone, "Change energy or departure", "What would you like to change?")
    ask(phone, "10", 7)
    tap(phone, "REGULAR", "Charging as REGULAR")
    assert server.session("first", "setpoint")["periods"][-1]["limit_kw"] == 0
    phone.get_by_role("button", name="Go on until the car is full").click()
    phone.get_by_role("button", name="Stop at 10.0").wait_for()
    tap(phone, "Stop charging", "Stop charging?")
    assert "3.000 kWh, so you pay about US$2.04" in text(phone)
    tap(phone, "Yes, stop", "Not charging")
    text(phone)
    server.post("/departures", **place, register_wh=10_000)
    phone.get_by_role("heading", name="Your receipt").wait_for()
    assert "Session fee US$0.50 Tax US$0.34" in text(phone)

    server.plug_in(charger)
    phone.goto(server.url + server.code(charger))
    assert "at most US$0.50" in text(phone)
    tap(phone, "Charge as REGULAR again", "Charging as REGULAR")
    tap(phone, "Your receipts", "Your receipts")
    assert "3.0 kWh US$2.04" in text(phone)
    phone.locator(".receipts a").click()
    phone.get_by_role("button", name="Print").wait_for()
    phone.emulate_media(media="print")
    assert ("Print" in text(phone), "US$2.04" in text(phone)) == (False, True)


@pytest.mark.parametrize(
    ("status", "said"),
    [("faulted", "has a fault"), ("out-of-service", "out of service"), ("offline", "lost contact")],
)
def test_a_charger_s_trouble_is_explained(server, charger, phone, status, said):
    server.plug_in(charger)
    phone.goto(server.url + server.code(charger))
    ask(phone, "8", 6)
    tap(phone, "SCHEDULED", "Charging as SCHEDULED")
    server.post("/charger-status", charger_id=charger, status=status)
    phone.get_by_text(said).wait_for()
    phone.wait_for_load_state()
    assert re.search("promised energy.* another charger", text(phone))
    assert not re.search("Paused|may take", text(phone))


def test_under_a_limit_the_page_says_what_is_really_possible(server, phone):
    server.post(
        "/choices",
        choice="regular",
        session_id=server.plug_in("a", energy_wh=12_900, departure_at=ago(-120))["session_id"],
    )
    server.plug_in("b")
    phone.goto(server.url + server.code("b"))
    ask(phone, "5", 1)
    assert re.search(r"no room now .* There will be room from \d", text(phone))
    assert phone.locator(".card").count() == 0
    tap(phone, "Change energy or departure", "What would you like to change?")
    ask(phone, "20", 3)
    assert (phone.locator(".card").count(), "REGULAR would be no sooner" in text(phone)) == (
        1,
        True,
    )
    tap(phone, "Change energy or departure", "What would you like to change?")
    ask(phone, "5", 8)
    assert re.search(r"REGULAR \S+ Starts by \d.* Done by \d", text(phone))


def test_a_second_tap_does_nothing(server, charger, phone):
    place = server.plug_in(charger)
    phone.goto(server.url + server.code(charger))
    ask(phone, "8", 6)
    # As the page is in its first moment, however slow this machine is.
    phone.evaluate(
        "() => { main.style.animationDuration = '1000s'; main.getAnimations()[0]?.play() }"
    )
    for target in phone.locator("button, a").all():
        box = target.bounding_box()
        phone.mouse.click(box["x"] + 5, box["y"] + 5)
    assert "Choose how to charge" in text(phone)
    assert server.session(place["session_id"], "promise")["choice"] is None


def test_a_departure_that_has_passed_today_is_shown_as_tomorrow(server, charger, phone):
    server.plug_in(charger)
    phone.goto(server.url + server.code(charger))
    phone.fill("#departure", "00:00")
    assert "Day of departure: tomorrow" in text(phone)
    phone.get_by_text("Staying for days?").click()
    phone.fill("#days", "1")
    day = datetime.now(ZONE) + timedelta(2)
    assert re.search(rf"Day of departure: {day:%a},? {day.day} {day:%b}", text(phone))


def test_a_code_is_entered_once(server, charger):
    phone, form = server.browser(), {"energy": "8", "departure": in_hours(6)}
    first = server.plug_in(charger)
    assert phone.post(server.code(charger), data=form | {"code": "red heron"}).status_code == 422
    assert (
        "group staff" in phone.post(server.code(charger), data=form | {"code": " blue heron"}).text
    )
    server.post("/departures", **first)
    second = server.plug_in(charger, energy_wh=3000, departure_at=ago(-300))
    assert "group staff" in phone.post(server.code(charger), data={"action": "claim"}).text
    receipts = [server.post("/departures", **each)["receipt"] for each in (first, second)]
    assert len({(each["group"], each["driver_id"]) for each in receipts}) == 1
    until(
        lambda: ",staff,0,0,0" in server.operator().get("/operator/statements.csv").text, "the row"
    )


@pytest.mark.parametrize(
    ("locale", "language", "heading", "total", "clock"),
    [
        ("fr-FR", "fr", "Choisissez votre recharge", "4,20 $US", r"\d\d:\d\d \("),
        ("de-CH", "de", "Wählen Sie, wie Sie laden", "$ 4.20", r"\d\d:\d\d \("),
        ("es-ES", "es", "Elija cómo cargar", "4,20 US$", r"\d:\d\d \("),
        ("en-US", "en", "Choose how to charge", "$4.20", r"\d:\d\d [AP]M \("),
        ("ja-JP", "en", "Choose how to charge", "US$4.20", r"\d\d:\d\d \("),
    ],
)
def test_the_pages_follow_the_phone_s_language(
    server, charger, page, locale, language, heading, total, clock
):
    phone = new_phone(page, locale)
    server.plug_in(charger)
    phone.goto(server.url + server.code(charger))
    ask(phone, "7,5", 6)
    assert (heading in text(phone), total in text(phone)) == (True, True), text(phone)
    assert (phone.get_attribute("html", "lang"), bool(re.search(clock, text(phone)))) == (
        language,
        True,
    )
    phone.goto(f"{server.url}/c/nowhere")
    assert ("Scan the code again" in text(phone)) == (language == "en")


@pytest.mark.parametrize("path", CATALOGUES, ids=lambda path: path.stem)
def test_every_text_is_translated_with_the_same_placeholders(path):
    """If this fails, run `python -m tests.web.catalogues`, and fill in what is empty."""
    catalogue = read_catalogue(path)
    translated = {each.id: each.string for each in catalogue if each.id}
    assert translated.keys() == {each.id for each in page_texts() if each.id}
    for original, translation in translated.items():
        placeholders = [
            sorted(re.findall(r"%\S{0,12}?s", each)) for each in (original, translation)
        ]
        assert (bool(translation), placeholders[0]) == (True, placeholders[1]), original
