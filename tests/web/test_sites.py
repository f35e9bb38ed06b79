"""Several sites in one `serve`, and what each sign-in and token may see of them."""

import re
import time

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import until, wattfare
from tests.support.server import Server, ago
from tests.support.serving import ADA, MENU, SECRETS
from tests.support.station import Station
from wattfare_services.web.app import SITE_ROUTERS

# Every name at the site `north` has this in it, and no answer about `south` may.
PRIVATE = "secret"
CREDENTIALS = """version = 1
users = [
  { name = "Sam", password = "south-password", sites = ["south"] },
  { name = "Rae", password = "reader-password", read_only = true },
]
tokens = [
  { name = "south's back end", token = "south-token", sites = ["south"] },
  { name = "reports", token = "reader-token", read_only = true },
]
"""
ACCESS = f"""version = 1
stations = [{{ id = "2", site = "south", password = "south-two" }}]
cards = [{ADA}, {{ id = "NORA", sites = ["north"] }}]
"""
ROUTES = [
    (prefix, route.path, method)
    for prefix, routers in SITE_ROUTERS.items()
    for router in routers
    for route in router.routes
    for method in route.methods
]
DRIVER_S = re.compile(r"/(c/|session(/|$)|receipts|demo/)")


def write_site(folder, name, chargers, more=""):
    listed = ", ".join(f"{{ id = '{key}' }}" for key in chargers)
    text = f'version = 1\nid = "{name}"\nvolts = 208\n{more}chargers = [{listed}]\n{MENU}'
    (folder / "sites" / f"{name}.toml").write_text(text)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    (folder / "sites").mkdir()
    write_site(folder, "north", ["1", "secret-2", "secret-3"], 'name = "A secret garage"\n')
    write_site(folder, "south", "1234")
    (folder / "credentials.toml").write_text(CREDENTIALS)
    (folder / "access.toml").write_text(ACCESS)
    options = "--site", "sites", "--credentials", "credentials.toml", "--access", "access.toml"
    with Server(folder, *options, env=SECRETS) as running:
        car = {"charger_id": "1", "register_wh": 0, "driver_id": "secret driver"}
        running.post("/arrivals", session_id="secret-over", **car, timestamp=ago(40))
        running.post("/departures", session_id="secret-over", charger_id="1", register_wh=900)
        running.post("/arrivals", session_id="secret-open", **car | {"register_wh": 900})
        running.post("/charger-status", charger_id="secret-2", status="faulted")
        running.api.post("/choices", json={"session_id": "secret-none", "choice": "leave"})
        running.operator().post(
            "/operator/chargers", data={"charger": "secret-3", "action": "out-of-service"}
        )
        yield running


class Patient(httpx.Client):
    """It waits out the server's rate limit, which a request to every route exceeds."""

    def send(self, request, **options):
        while (response := super().send(request, **options)).status_code == 429:
            time.sleep(0.2)
        return response


def clients(server, name):
    """One that has signed in, and one with a token."""
    person = Patient(base_url=server.url)
    person.post("/sign-in", data={"password": f"{name}-password"})
    return person, Patient(base_url=server.url, headers={"Authorization": f"Bearer {name}-token"})


def fill(path):
    values = {"charger_id": "1", "session_id": "secret-over", "day": ago(0)[:10]}
    return re.sub(r"{(\w+)(:path)?}", lambda found: values.get(found[1], "x"), path)


def test_no_route_shows_or_changes_a_site_that_a_sign_in_or_token_is_not_for(server):
    assert len(ROUTES) > 35
    for client in clients(server, "south"):
        for prefix, path, method in ROUTES:
            own = client.request(method, f"{prefix}/sites/south{fill(path)}")
            assert own.status_code < 500, path
            assert PRIVATE not in own.text.replace("secret-over", ""), path
            assert own.status_code != 200 or "secret-over" not in own.text, path
            for base in () if DRIVER_S.match(path) and not prefix else ("", "/sites/north"):
                other = client.request(method, f"{prefix}{base}{fill(path)}")
                is_form = 'type="password"' in other.text
                assert other.status_code in (303, 401, 403) or is_form, (base, path)
                assert PRIVATE not in other.text.replace("secret-over", ""), (base, path)
        for path in ("/sites", "/api/v1/sites", "/metrics", "/openapi.json"):
            text = (
                client.get(path).text
                if path != "/metrics" or "Authorization" in client.headers
                else ""
            )
            assert not re.search(r"north|A secret", text), path


def test_whoever_may_only_read_sees_every_site_and_can_change_none(server):
    person, program = clients(server, "reader")
    page = person.get("/sites/north/").text
    assert ("secret driver" in page, "/operator/chargers" in page) == (True, False)
    assert "secret-over" in program.get("/operator/sessions.csv").text
    for prefix, path, method in ROUTES:
        if method == "POST" and (prefix or not DRIVER_S.match(path)):
            client = program if prefix else person
            assert client.post(f"{prefix}/sites/south{path}").status_code == 403, path


def test_the_sites_are_ranked_and_the_plain_routes_are_the_first_site_s(server):
    sites = server.api.get("/sites").json()["items"]
    assert [(each["id"], each["critical_alerts"]) for each in sites[:2]] == [
        ("north", 1),
        ("south", 0),
    ]
    person, _ = clients(server, "reader")
    page = person.get("/sites").text
    assert page.index("A secret garage") < page.index(">south<")
    assert server.api.get("/sessions").json() == server.api.get("/sites/north/sessions").json()
    assert server.api.get("/sites/west/sessions").status_code == 404
    assert server.code("1").startswith("/c/1?k=")
    assert server.code("1", "/sites/south").startswith("/sites/south/c/1?k=")


def test_a_driver_and_a_charger_of_the_second_site_stay_at_it(server):
    address = type("Address", (), {"url": f"{server.url}/sites/south"})
    with Station(address, "2", "south-two") as station:
        station.boot()
        assert station.call("Authorize", idTag="NORA")["idTagInfo"]["status"] == "Invalid"
        number = station.start("ADA")
        path = f"/sessions/ocpp-{number}"
        until(lambda: server.api.get(f"/sites/south{path}").json().get("offer"), "the offer", 20)
        assert server.api.get(path).status_code == 404
    server.post("/sites/south/arrivals", session_id="phone", charger_id="3")
    phone = Patient(base_url=server.url, follow_redirects=True)
    until(
        lambda: 'name="energy"' in phone.get(server.code("3", "/sites/south")).text, "the form", 10
    )
    action = re.search(
        r'<form[^>]*action="([^"]+)"', phone.get(server.code("3", "/sites/south")).text
    )[1]
    answer = phone.post(
        action, data={"energy": "5", "departure": "12:00", "days": "1", "session": "phone"}
    )
    assert (answer.url.path.startswith("/sites/south/"), "SCHEDULED" in answer.text) == (True, True)


def test_each_action_is_recorded_with_who_and_when(server):
    person, _ = clients(server, "south")
    began = ago(0.1)
    person.post("/sites/south/operator/chargers", data={"charger": "4", "action": "out-of-service"})
    (action,) = server.api.get("/sites/south/actions").json()["items"]
    assert (action["who"], action["action"], action["about"]) == (
        "Sam",
        "out-of-service",
        "charger 4",
    )
    assert began[:19] <= action["at"][:19] <= ago(0)[:19]
    assert "Sam" in person.get("/sites/south/operator/log").text


def test_sites_are_added_and_changed_with_no_restart_and_a_bad_change_is_an_alert(server):
    write_site(server.folder, "east", "1")
    until(lambda: server.api.get("/sites/east/setpoints/1").is_success, "the new site", 20)
    write_site(server.folder, "east", "12")
    until(lambda: server.api.get("/sites/east/setpoints/2").is_success, "its new charger", 20)
    write_site(server.folder, "east", "123", "volts = ")
    (alert,) = until(lambda: server.api.get("/sites/east/alerts").json()["items"], "an alert", 20)
    assert (alert["kind"], "east.toml" in alert["message"]) == ("site-file-refused", True)
    assert len(server.api.get("/sites/east/chargers").json()["items"]) == 2
    write_site(server.folder, "east", "12")
    until(lambda: server.api.get("/sites/east/alerts?state=resolved").json()["items"], "its end")


@pytest.mark.slow
def test_a_tariff_file_is_followed_a_faulty_file_stops_no_restart_and_a_site_closes(tmp_path):
    def write_tariff(fixed):
        text = "version = 1\n[tariff]\nenergy = [{ price_per_kwh = 1 }]\n"
        (tmp_path / "rate.toml").write_text(f"{text}fixed_per_cycle = {fixed}")

    def bills(server):
        return {each["id"]: each["bill"] for each in server.api.get("/sites").json()["items"]}

    (tmp_path / "sites").mkdir()
    write_tariff(5)
    for name in "abc":
        write_site(tmp_path, name, "1", 'tariff = "../rate.toml"\n')
    with Server(tmp_path, "--site", "sites") as server:
        write_tariff(7)
        until(lambda: bills(server) == dict.fromkeys("abc", "7.00"), "the new tariff", 20)
    write_site(tmp_path, "b", "1", "limit_kW = 3\n")
    (tmp_path / "sites/c.toml").unlink()
    with Server(tmp_path, "--site", "sites", "--close", "c") as server:
        assert bills(server).keys() == {"a", "b"}
        (alert,) = until(lambda: server.api.get("/sites/b/alerts").json()["items"], "an alert", 20)
        assert alert["message"].startswith("sites/b.toml is not a valid site")
    done = wattfare("serve", "--port=0", "--site=sites", "--history=typo=x.csv", cwd=tmp_path)
    assert (done.returncode, "no site has that id" in done.stderr) == (2, True)


def test_the_metrics_have_each_site_and_each_service(server):
    families = text_string_to_metric_families(httpx.get(f"{server.url}/metrics").text)
    samples = [sample for family in families for sample in family.samples]

    def values(name, label, **wanted):
        named = (s for s in samples if s.name == name and wanted.items() <= s.labels.items())
        return {sample.labels[label]: sample.value for sample in named}

    critical = values("wattfare_site_open_alerts", "site", severity="critical")
    assert (critical["north"], critical["south"]) == (1, 0)
    assert list(values("wattfare_healthy", "service").values()) == [1] * 7
