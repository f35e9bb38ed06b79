"""Who may claim a session."""

import re
import shutil

import httpx
import pytest

from tests.support import ROOT, until
from tests.support.server import Server
from tests.support.serving import SECRETS, site_file
from tests.support.station201 import Station201

CLAIM = {"action": "claim"}


def claims(server, path, **headers):
    """Whether a new phone gets the session. If not, it may see only that the charger is taken."""
    phone = httpx.Client(base_url=server.url, follow_redirects=True, headers=headers)
    seen, answer = phone.get(path), phone.post(path, data=CLAIM)
    assert (seen.status_code, answer.status_code) in ((200, 200), (403, 403))
    assert seen.is_success or ("is in use" in seen.text and "<form" not in seen.text)
    return answer.is_success


def test_a_claim_needs_this_charger_s_own_code(server, charger):
    code, other = server.code(charger), server.code("1")
    server.plug_in(charger)
    for path in (f"/c/{charger}", f"/c/{charger}?k=", f"/c/{charger}?{other.partition('?')[2]}"):
        assert not claims(server, path)
    assert claims(server, code)


def test_a_card_s_session_can_be_claimed_only_at_first_or_by_the_operator_s_leave(server):
    early, late, anonymous = (next(server.free) for _ in range(3))
    server.plug_in(early, minutes_ago=9, driver_id="Ada")
    place = server.plug_in(late, minutes_ago=11, driver_id="Eve")
    server.plug_in(anonymous, minutes_ago=200)
    assert [claims(server, server.code(key)) for key in (early, late, anonymous)] == [
        True,
        False,
        True,
    ]
    operator = server.operator()
    assert f"Let a phone claim it, charger {late}" in operator.get("/").text
    operator.post("/operator/sessions", data={"session": place["session_id"], "action": "release"})
    assert [claims(server, server.code(late)) for _ in range(2)] == [True, False]


@pytest.mark.slow
def test_a_new_site_has_no_plain_codes_and_shows_a_reader_no_way_to_a_claim(tmp_path):
    users = 'users = [{ name = "Rae", password = "reader-password", read_only = true }]'
    (tmp_path / "c.toml").write_text(f"version = 1\n{users}")
    with Server(
        tmp_path, "--site", site_file(tmp_path, "123"), "--credentials", "c.toml", env=SECRETS
    ) as server:
        for key in "123":
            server.plug_in(key)
        assert not claims(server, "/c/1", **{"X-Forwarded-For": "192.0.2.1"})
        assert claims(server, "/c/1")
        reader = server.browser()
        reader.post("/sign-in", data={"password": "reader-password"})
        for path in ("/", "/operator/codes", "/operator/commissioning", "/operator/log"):
            assert not re.search(r"/c/|<img", reader.get(path).raise_for_status().text)
        assert "/c/" not in server.operator().get("/").text
        old = server.code("2")
        assert not claims(server, "/c/2")
        page = server.operator().post("/operator/codes", data={"action": "renew"}).text
        assert not claims(server, old)
        assert claims(server, re.search(r"/c/2\?k=[\w-]+", page)[0])
        assert server.api.get("/actions").json()["items"][0]["action"] == "renew-codes"


@pytest.mark.slow
def test_an_upgraded_site_keeps_its_plain_codes_until_it_makes_new_ones(tmp_path):
    release = ROOT / "tests/fixtures/fd014fb"
    shutil.unpack_archive(release / "serve-killed.tar.gz", tmp_path, filter="data")
    afar = {"X-Forwarded-For": "192.0.2.1"}
    with Server(tmp_path, "--data", tmp_path) as server:
        page = server.operator().get("/operator/codes").text
        assert ("have no secret" in page, "/c/1<" in page, "?k=" in page) == (True, True, False)
        for key in "123":
            server.plug_in(key)
        assert claims(server, "/c/1", **afar)
        server.operator().post("/operator/codes", data={"action": "renew"})
        assert [claims(server, path, **afar) for path in ("/c/2", server.code("3"))] == [
            False,
            True,
        ]


@pytest.mark.slow
def test_a_charger_that_came_after_the_upgrade_has_no_plain_code(tmp_path):
    release = ROOT / "tests/fixtures/fd014fb"
    shutil.unpack_archive(release / "serve-killed.tar.gz", tmp_path, filter="data")
    with Server(tmp_path, "--data", tmp_path) as server:
        site_id = server.api.get("/sites").json()["items"][0]["id"]
    site = f'version = 1\nid = "{site_id}"\ntimezone = "America/Los_Angeles"\n'
    (tmp_path / "site.toml").write_text(site + 'chargers = [{ id = "1" }, { id = "new" }]')
    afar = {"X-Forwarded-For": "192.0.2.1"}
    with Server(tmp_path, "--data", tmp_path, "--site", "site.toml") as server:
        for key in ("1", "new"):
            server.plug_in(key)
        assert [claims(server, f"/c/{key}", **afar) for key in ("1", "new")] == [True, False]


@pytest.mark.slow
def test_a_session_that_a_pin_started_long_ago_cannot_be_claimed(tmp_path):
    pin = {"evse": {"id": 1, "connectorId": 1}, "idToken": {"idToken": "4711", "type": "KeyCode"}}
    with Server(tmp_path) as server, Station201(server, "1") as station:
        station.boot()
        station.event("Started", "t", 120, None, 1000, **pin)
        until(lambda: server.api.get("/setpoints/1").json()["setpoint"]["session_id"], "the car")
        assert not claims(server, server.code("1"))
