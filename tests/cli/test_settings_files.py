"""Each watched file holds as it last was good, with an alert for as long as it is faulty."""

import time

import pytest
from websockets.exceptions import InvalidStatus

from tests.support import until
from tests.support.server import Server
from tests.support.serving import MENU, SECRETS
from tests.support.station import Station

pytestmark = pytest.mark.slow
SAM = '{ name = "Sam", password = "north-password", sites = ["north"] }'
GOOD = {
    "access": 'version = 1\ncards = [{ id = "ADA" }, { id = "EVE", blocked = true }]',
    "credentials": f"version = 1\nusers = [{SAM}]\n"
    'tokens = [{ name = "n", token = "north-token", sites = ["north"] }]',
    "connectors": "version = 1",
}
OPTIONS = "--site", "sites", *(each for key in GOOD for each in (f"--{key}", f"{key}.toml"))


def write_site(folder, name, more=""):
    (folder / "sites").mkdir(exist_ok=True)
    (folder / "sites" / f"{name}.toml").write_text(f'version = 1\nid = "{name}"\n{more}\n{MENU}')


def write_files(folder):
    for name, text in GOOD.items():
        (folder / f"{name}.toml").write_text(text)
    for name in ("north", "south"):
        write_site(folder, name)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_files(folder)
    with Server(folder, *OPTIONS, env=SECRETS) as running:
        yield running


def open_alerts(server, site_id="north", token=SECRETS["WATTFARE_API_TOKEN"]):
    headers = {"Authorization": f"Bearer {token}"}
    listed = server.api.get(f"/sites/{site_id}/alerts?state=open", headers=headers).json()["items"]
    return [each for each in listed if each["kind"] not in ("request-refused", "charger-offline")]


@pytest.mark.parametrize(
    ("name", "kind", "text"),
    [
        ("access", "access", 'version = 1\ncards = [{ id = "ADA", bloked = true }]'),
        ("credentials", "credentials", GOOD["credentials"].replace("users", "user")),
        ("connectors", "connectors", "version = 1\n[[mqtt_meter]]"),
        ("sites/secret-west", "site", 'version = 1\nchargers = [{ id = "1" }]'),
    ],
)
def test_a_faulty_edit_is_an_alert_until_it_is_mended_and_no_one_site_s(server, name, kind, text):
    path = server.folder / f"{name}.toml"
    path.write_text(text)
    (alert,) = until(lambda: open_alerts(server), "the alert", 20)
    assert alert["kind"] == f"{kind}-file-refused"
    assert kind == "site" or "is not in force" in alert["message"]
    with Station(server, "1") as station:
        assert [station.authorize(tag) for tag in ("ADA", "EVE")] == ["Accepted", "Blocked"]

    own = {"Authorization": "Bearer north-token"}
    sam = server.browser()
    assert sam.post("/sign-in", data={"password": "north-password"}).is_success
    shown = [sam.get(each).text for each in ("/sites/north/", "/sites/north/operator/log")]
    shown += [
        server.api.get(f"/sites/north/{each}", headers=own).raise_for_status().text
        for each in ("alerts", "events")
    ]
    assert not any("-file-refused" in each or "secret-west" in each for each in shown)
    listed = server.api.get("/sites/north/alerts?state=open", headers=own).json()["items"]
    assert server.api.get("/sites", headers=own).json()["items"][0]["open_alerts"] == len(listed)
    body = {"alert_id": alert["alert_id"]}
    assert (
        server.api.post("/sites/north/acknowledgements", json=body, headers=own).status_code == 404
    )

    assert server.post("/sites/north/acknowledgements", **body)["state"] == "open"
    assert "secret-west" not in sam.get("/sites/north/operator/log").text
    path.write_text(GOOD[name]) if name in GOOD else path.unlink()
    until(lambda: not open_alerts(server), "its end", 20)


def test_a_site_s_own_file_is_its_own_alert(server):
    write_site(server.folder, "north", "limit_kww = 5")
    until(lambda: open_alerts(server, token="north-token"), "the alert", 20)
    assert open_alerts(server, "south") == []
    write_site(server.folder, "north")
    until(lambda: not open_alerts(server), "its end", 20)


def test_a_sign_in_stays_ended_when_its_password_comes_back(server):
    path = server.folder / "credentials.toml"
    sam = server.browser()
    sam.post("/sign-in", data={"password": "north-password"})
    assert sam.get("/sites/north/").status_code == 200
    for users, token in (("", "first-token"), (SAM.replace("Sam", "Kim"), "second-token")):
        path.write_text(
            f'version = 1\nusers = [{users}]\ntokens = [{{ name = "t", token = "{token}" }}]'
        )
        headers = {"Authorization": f"Bearer {token}"}
        # Ten wrong tokens would shut this address out.
        until(
            lambda h=headers: time.sleep(1) or server.api.get("/sites", headers=h).is_success,
            "it",
            20,
        )
    assert sam.get("/sites/north/").status_code == 401
    path.write_text(GOOD["credentials"])
    time.sleep(2)


def test_a_new_time_zone_stops_no_site_at_a_restart(tmp_path):
    write_files(tmp_path)
    with Server(tmp_path, *OPTIONS, env=SECRETS):
        write_site(tmp_path, "west")
    write_site(tmp_path, "north", 'timezone = "Europe/Paris"\nname = "Changed"')
    with Server(tmp_path, *OPTIONS, env=SECRETS) as server:
        sites = server.api.get("/sites").json()["items"]
        assert sorted(each["name"] for each in sites) == ["north", "south", "west"]
        assert "time zone" in until(lambda: open_alerts(server), "the alert", 20)[0]["message"]
        assert server.post("/sites/north/arrivals", session_id="a", charger_id="1")["session"]
        write_site(tmp_path, "north")
        until(lambda: not open_alerts(server), "its end", 20)


def test_the_addresses_of_a_closed_first_site_pass_to_no_other(tmp_path):
    write_files(tmp_path)
    with Server(tmp_path, *OPTIONS, env=SECRETS) as server:
        code = server.code("1")
        server.post("/sites/south/arrivals", session_id="kept", charger_id="1")
    (tmp_path / "sites/north.toml").unlink()
    for more in (("--close", "north"), ()):
        with Server(tmp_path, *OPTIONS, *more, env=SECRETS) as server:
            with pytest.raises(InvalidStatus, match="404"):
                Station(server, "1").connect()
            assert server.browser().post(code, data={"action": "claim"}).status_code == 404
            assert (
                server.api.post(
                    "/arrivals", json={"session_id": "b", "charger_id": "1"}
                ).status_code
                == 404
            )
            assert (
                server.api.get("/sites/south/chargers").json()["items"][0]["session_id"] == "kept"
            )
            assert server.operator().get("/").url.path == "/sites"


def test_a_copy_of_a_site_s_file_is_in_order_once_the_original_is_gone(tmp_path):
    write_files(tmp_path)
    north = tmp_path / "sites/north.toml"
    with Server(tmp_path, *OPTIONS, env=SECRETS) as server:
        north.with_stem("copy").write_text(north.read_text())
        until(lambda: open_alerts(server), "the alert", 20)
        north.unlink()
        until(lambda: not open_alerts(server), "its end", 20)


@pytest.mark.parametrize("slip", ['timezone = "Europe/Paris"', "limit_kv = 7"])
def test_a_lone_site_with_a_faulty_file_runs_as_it_was_after_a_restart(tmp_path, slip):
    options = "--site", "sites/north.toml", "--data", "data"
    write_site(tmp_path, "north")
    with Server(tmp_path, *options, env=SECRETS):
        write_site(tmp_path, "north", slip)
    with Server(tmp_path, *options, env=SECRETS) as server:
        until(lambda: open_alerts(server), "the alert", 20)
