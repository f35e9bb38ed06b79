import json
import queue
import resource
import signal
import sqlite3
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support import until, wattfare
from tests.support.kafka import end
from tests.support.server import Server, ago
from tests.support.serving import ADA, MENU, SECRETS, make_certificate, site_file
from tests.support.station import Station


@pytest.mark.slow
def test_with_no_options_it_is_open_to_this_machine_alone_and_the_demo_is_live(tmp_path):
    with Server(tmp_path, "--demo") as server:
        browser = server.browser()
        assert "/api/v1/arrivals" in browser.get("/openapi.json").json()["paths"]
        assert [state["charger_id"] for state in server.api.get("/setpoints").json()] == list(
            "12345678"
        )
        until(lambda: "3 of 8 chargers" in browser.get("/").text, "the simulated cars", 20)
        assert server.api.get("/site").json()["peak"]["peak_kw"] > 3
        assert "What do you need?" in browser.post("/c/8", data={"action": "plug-in"}).text
        for header in ({"Host": "example.org"}, {"X-Forwarded-For": "192.0.2.1"}):
            assert server.api.get("/site", headers=header).status_code == 401
            assert "Peak" not in browser.get("/", headers=header).text
        with pytest.raises(InvalidStatus):
            Station(server, "1").connect(Origin="https://example.org")
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(20) == 0


@pytest.mark.slow
def test_beyond_this_machine_it_refuses_to_start_with_no_credentials(tmp_path):
    done = wattfare("serve", "--host", "0.0.0.0", cwd=tmp_path)
    assert (done.returncode, "WATTFARE_OPERATOR_PASSWORD" in done.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_kill_and_a_full_disk_lose_nothing_that_was_acknowledged(tmp_path):
    alerts = queue.Queue()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            alerts.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    hook = HTTPServer(("127.0.0.1", 0), Hook)
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    (tmp_path / "access.toml").write_text(f"version = 1\ncards = [{ADA}]")
    options = (
        "--site",
        site_file(tmp_path, "123", "[control]\nfallback_kw = 2"),
        "--access",
        "access.toml",
    )
    with Server(
        tmp_path, *options, "--webhook-url", f"http://127.0.0.1:{hook.server_port}/"
    ) as server:
        place, phone = (
            server.plug_in("1", 60, energy_wh=9000, departure_at=ago(-300)),
            server.browser(),
        )
        offer = server.post("/choices", session_id=place["session_id"], choice="scheduled")["offer"]
        url = phone.post(server.code("1"), data={"action": "claim"}).url
        server.post("/charger-status", charger_id="3", status="faulted")
        posted = alerts.get(timeout=20)
        assert (posted["type"], posted["kind"]) == ("alert-state", "charger-faulted")
        station = Station(server, "2").connect()
        station.boot()
        number = station.start(minutes_ago=30)
        until(lambda: server.session(f"ocpp-{number}", "promise")["choice"], "the card's choice")
        station.follows(server, "2")
        server.post("/readings", **place, register_wh=2000, timestamp=ago(30))
        end(server.process)

        assert station.limit_kw(after_s=3700) == pytest.approx(2, abs=0.021)
        station.profiles = {}
        server.start()
        assert "another wattfare is using it" in wattfare("serve", "--port", 0, cwd=tmp_path).stderr
        station.connect().follows(server, "2")
        until(lambda: len(station.profiles) == 2, "both profiles")
        assert "Charging as SCHEDULED" in phone.get(url).text

        unlimited = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
        assert (
            server.api.post("/departures", json={**place, "register_wh": 4000}).status_code == 503
        )
        # An error would make the charger drop its stop.
        with pytest.raises(ConnectionClosed):
            station.stop(number, 3000)
        assert phone.get("/healthz").status_code == 503
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, unlimited)
        server.post("/departures", **place, register_wh=4000)
        station.connect().stop(number, 3000)

        receipt = server.session(place["session_id"], "receipt")
        assert server.session(place["session_id"], "offer") == offer
        assert float(receipt["amount"]) == pytest.approx(
            3 * float(offer["price_scheduled_per_kwh"])
        )
        assert server.session(f"ocpp-{number}", "receipt")["energy_wh"] == 2000
        assert len(phone.get("/operator/sessions.csv").text.splitlines()) == 3
        until(lambda: server.api.get("/site").json()["peak"]["energy_kwh"] == 5, "the bill", 10)
    hook.shutdown()
    assert "charger-faulted" not in [alert["kind"] for alert in alerts.queue]
    for name in ("topics", "web", "gateway"):
        database = sqlite3.connect(tmp_path / f"wattfare-data/{name}.db")
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.slow
def test_tls_behind_a_proxy_and_a_site_that_only_watches(tmp_path):
    make_certificate(tmp_path)
    (tmp_path / "access.toml").write_text(
        'version = 1\nopen = false\nstations = [{ id = "1", password = "first one" }]'
    )
    site, trust = (
        site_file(tmp_path, "12", f"{MENU}[control]\nwatch_only = true"),
        ssl.create_default_context(cafile=tmp_path / "cert"),
    )
    options = (
        "--tls-cert",
        "cert",
        "--tls-key",
        "key",
        "--proxy",
        "127.0.0.1",
        "--access",
        "access.toml",
    )
    with Server(tmp_path, "--site", site, *options, env=SECRETS) as server:
        server.api = httpx.Client(
            base_url=server.api.base_url, headers=server.api.headers, verify=trust
        )
        browser = httpx.Client(base_url=server.url, verify=trust)
        for _ in range(11):
            browser.post("/sign-in", headers={"X-Forwarded-For": "192.0.2.1"})
        signed_in = browser.post(
            "/sign-in", data={"password": server.password}, headers={"X-Forwarded-For": "192.0.2.2"}
        )
        assert "Secure" in signed_in.headers["set-cookie"]
        with pytest.raises(InvalidStatus):
            Station(server, "2").connect(trust)
        station = Station(server, "1", "first one").connect(trust)
        station.boot()
        assert station.call("Authorize", idTag="anyone")["idTagInfo"]["status"] == "Accepted"
        number = station.start(minutes_ago=30)
        assert server.session(f"ocpp-{number}", "setpoint")["watch_only"]
        station.stop(number, 2000)
        assert server.session(f"ocpp-{number}", "receipt")["energy_wh"] == 1000
        assert {action for action, _ in station.heard} == {"answer", "GetConfiguration"}


def test_port_zero_gives_a_free_port_and_says_which(tmp_path):
    with Server(tmp_path, env={"WATTFARE_PORT": "0"}) as server:
        assert server.api.get("/sessions").status_code == 200
