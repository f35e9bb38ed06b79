"""Runs docker-compose.yml without Docker: each service's own command, with its own environment."""

import json
import math
import re
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from deploy.kafka import broker as jvm
from tests.support import ROOT, WATTFARE, audit, environment, get, tool, until, wattfare
from tests.support.journeys import (
    a_car_that_speaks_for_its_driver,
    a_card_and_an_ocpp_charger,
    a_phone_and_a_back_end,
    a_phone_and_an_ocpp_charger,
)
from tests.support.kafka import SERVICES, Broker, WorkerProcess, end
from tests.support.live import ZONE
from tests.support.outside import ModbusDevice, price_of_now
from tests.support.ports import reserve_port
from tests.support.server import Server
from tests.support.serving import ADA
from tests.support.station import Station
from tests.support.station201 import VERSIONS, Station201

pytestmark = pytest.mark.kafka
ACCESS = f"""version = 1
stations = [{{ id = "2", password = "charger-two" }}, {{ id = "3", password = "charger-three" }},
    {{ id = "4", password = "charger-four" }}]
cards = [{ADA}, {{ id = "EVE" }}]
"""


class Native:
    def __init__(self, compose, folder, stack):
        self.compose, self.folder, self._stack = compose, folder, stack
        self.ports = {
            port: reserve_port() for port in ("9092", "19092", "19093", "9090", "8000", "9000")
        }
        self.client_ports = {name: reserve_port() for name in ("web", "gateway")}
        self.targets = {service: [] for service in (*SERVICES, "connectors")}
        self.targets |= {name: [f"127.0.0.1:{port}"] for name, port in self.client_ports.items()}

    def local(self, text):
        """The only changes: addresses and paths."""
        text = re.sub(r"\b(1?909[023]|[89]000)\b", lambda found: str(self.ports[found[1]]), text)
        text = re.sub(
            r"(kafka|localhost|0\.0\.0\.0|(?<=//))(?=:\d)|^0\.0\.0\.0$", "127.0.0.1", text
        )
        return re.sub(r"(?<![^=])/(var/lib|etc|prometheus)", rf"{self.folder}/\1", text)

    def env(self, name):
        return {k: self.local(v) for k, v in self.compose[name].get("environment", {}).items()}

    def command(self, words):
        programs = {"wattfare": WATTFARE, "python": sys.executable}
        return [programs.get(words[0], words[0]), *map(self.local, words[1:])]

    def wait_until_healthy(self, name, port=None):
        check = self.command(self.compose[name]["healthcheck"]["test"][1:])
        check[-1] = re.sub(r":94\d\d/", f":{port}/", check[-1])
        until(
            lambda: subprocess.run(check, capture_output=True).returncode == 0, f"{name}'s health"
        )

    def start_kafka(self):
        """The image turns its variables into settings with this class from Kafka's own jar."""
        folders = {name: self.folder / name for name in ("default", "mounted", "final")}
        for folder in folders.values():
            folder.mkdir()
        for name in ("server.properties", "log4j2.yaml", "tools-log4j2.yaml"):
            (folders["default"] / name).write_text(
                "Configuration: {Loggers: {Root: {level: INFO}, Logger: []}}"
                if "log4j" in name
                else ""
            )
        options = [f"--{name}-configs-dir={folder}" for name, folder in folders.items()]
        setup = jvm.java("kafka.docker.KafkaDockerWrapper", "setup", *options)
        clean = {k: v for k, v in environment().items() if not k.startswith("KAFKA_")}
        subprocess.run(setup, env=clean | self.env("kafka"), check=True)
        self.broker = Broker(self.folder, self.ports["9092"])
        self.broker.start(jvm.java("kafka.Kafka", str(folders["final"] / "server.properties")))
        self._stack.callback(end, self.broker.process)
        self.wait_until_healthy("kafka")

    def start_worker(self, name):
        port = reserve_port()
        command = self.command(["wattfare", *self.compose[name]["command"]])
        env = self.env(name) | {"WATTFARE_METRICS_PORT": str(port)}
        worker = WorkerProcess(command, env, self.folder / f"{name}-{port}.log")
        self._stack.callback(end, worker.process)
        self.targets[name].append(f"127.0.0.1:{port}")
        return name, port, worker

    def start_client(self, name, port):
        command = self.command(["wattfare", *self.compose[name]["command"]])
        env = self.env(name) | {"WATTFARE_PORT": str(self.ports[port])}
        env["WATTFARE_METRICS_PORT"] = str(self.client_ports[name])
        return self._stack.enter_context(Server(self.folder, command=command, env=env, waits=False))

    def start_clients(self):
        """The web service and the gateway, with an access file that only its owner may read."""
        access = (
            shutil.copytree(ROOT / "deploy/gateway", self.folder / "etc/wattfare") / "access.toml"
        )
        access.write_text(ACCESS)
        access.chmod(0o600)
        access.with_name("ca.pem").write_text("an authority")
        shutil.copytree(ROOT / "deploy/connectors", access.parent, dirs_exist_ok=True)
        shutil.copy(ROOT / "deploy/copy-file.sh", self.folder / "etc")
        for name in ("gateway-access", "connectors-file"):
            words = [*self.compose[name]["entrypoint"], *self.compose[name]["command"]]
            self._stack.callback(end, subprocess.Popen(self.command(words)))
            self.wait_until_healthy(name)
        self.workers.append(self.start_worker("connectors"))
        self.clients = self.start_client("web", "8000"), self.start_client("gateway", "9000")

    def start_prometheus(self):
        folder = self.folder / "etc/prometheus"
        shutil.copytree(ROOT / "deploy/prometheus", folder)
        config = yaml.safe_load((folder / "prometheus.yml").read_text())
        for job in config["scrape_configs"]:
            (name,) = job.pop("dns_sd_configs")[0]["names"]
            job["static_configs"] = [{"targets": self.targets[name]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        command = self.command([tool("prometheus"), *self.compose["prometheus"]["command"]])
        self._stack.callback(end, subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.wait_until_healthy("prometheus")

    def run(self, name, *arguments):
        command = [*self.command(self.compose[name]["entrypoint"]), *arguments]
        subprocess.run(command, cwd=self.folder, env=environment(self.env(name)), check=True)

    def ask(self, kind, **parameters):
        url = f"http://127.0.0.1:{self.ports['9090']}/api/v1/{kind}?{urlencode(parameters)}"
        status, body = get(url)
        assert status == 200, body
        return json.loads(body)["data"]

    def values(self, query):
        return [float(each["value"][1]) for each in self.ask("query", query=query)["result"]]


@pytest.fixture(scope="module")
def native(java, compose, rawdata, tmp_path_factory):
    """The stack with two pricing workers, after a replay of a file in its mounted folder."""
    tool("wget")
    with ExitStack() as stack:
        native = Native(compose, tmp_path_factory.mktemp("compose"), stack)
        native.start_kafka()
        native.workers = [native.start_worker(name) for name in (*SERVICES, "pricing")]
        native.start_clients()
        native.start_prometheus()
        for name, port, _ in native.workers:
            native.wait_until_healthy(name, port)
        until(lambda: native.values("sum(wattfare_healthy)") == [8], "a first scrape")
        shutil.copy(rawdata, native.folder / "mine.json")
        native.began_s = time.time()
        native.run("replay-folder")
        native.run(
            "replay", "mine.json", *compose["replay"]["command"], "--to=2023-09-06", "--speed=9000"
        )
        yield native


def test_the_peak_that_prometheus_shows_is_the_bill_s(native):
    (cycle,) = audit.summary(native.folder / "out")["cycles"]
    for name, billed in (("revenue", cycle["revenue"]), ("peak_watts", cycle["peak_kw"] * 1000)):
        shown = [pytest.approx(float(billed), abs=1e-6)]
        until(lambda n=name, s=shown: native.values(f"wattfare_site_{n}") == s, name, 30)
    assert native.values("wattfare_site_demand_charge") == [float(cycle["demand_charge"])]
    assert (native.folder / "out/report.html").exists()


@pytest.mark.parametrize("board", ["site", "system"])
def test_every_panel_s_query_returns_data(native, board):
    dashboard = json.loads(Path(ROOT, f"deploy/grafana/dashboards/{board}.json").read_text())
    site = ""
    for variable in dashboard["templating"]["list"]:
        series, label = re.fullmatch(
            r"label_values\((\w+), (\w+)\)", variable["definition"]
        ).groups()
        (site,) = native.ask(f"label/{label}/values", **{"match[]": series})
    span = {"start": native.began_s, "end": time.time(), "step": 2}
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            found = native.ask("query_range", query=target["expr"].replace("$site", site), **span)
            values = [float(value) for series in found["result"] for _, value in series["values"]]
            assert any(map(math.isfinite, values)), (panel["title"], target["expr"])


def test_both_pricing_replicas_are_scraped_and_share_the_partitions(native):
    assert native.values('wattfare_partitions{job="pricing"}') == [3, 3]
    assert native.values('ALERTS{alertstate="firing"}') == []


def test_metrics_follow_prometheus_s_conventions_and_logs_are_json(native):
    for _, _, worker in native.workers:
        text = worker.get("/metrics")[1]
        done = subprocess.run(
            [tool("promtool"), "check", "metrics"], input=text.encode(), capture_output=True
        )
        assert done.returncode == 0, done.stderr
        assert len(worker.lines()) == len(worker.log.read_text().splitlines())


@pytest.fixture(scope="module")
def clients(native):
    """The web service and the gateway, which were started before their site is."""
    web, gateway = native.clients
    for name, server in (("web", web), ("gateway", gateway)):
        server.wait()
        native.wait_until_healthy(name, native.client_ports[name])
    # Energy is dearest in this hour and the next, so SCHEDULED waits whatever the time of day.
    hour = datetime.now(ZONE).hour
    dear = f'{{ price_per_kwh = 0.3, hours = ["{hour:02}:00-{(hour + 2) % 24:02}:00"] }}'
    (native.folder / "site.toml").write_text(
        'version = 1\nid = "hq"\nvolts = 208\n[control]\nworth_per_kwh = 0\n[tariff]\n'
        f"energy = [{dear}, {{ price_per_kwh = 0.1 }}]\ndemand = [{{ price_per_kw = 0.1 }}]"
    )
    wattfare(
        "site", "apply", native.folder / "site.toml", "--broker", native.broker.address, check=True
    )
    secrets = tomllib.loads((native.folder / "var/lib/wattfare/credentials.toml").read_text())
    web.password = secrets["operator_password"]
    web.api.headers["Authorization"] = f"Bearer {secrets['api_token']}"
    until(lambda: web.api.get("/setpoints/1").status_code == 200, "the site")
    return web, gateway


def test_the_gateway_gets_the_certificates_beside_its_access_file(native):
    assert (native.folder / "var/lib/wattfare/ca.pem").read_text() == "an authority"


def test_a_phone_and_a_back_end_on_kafka(clients, page):
    a_phone_and_a_back_end(clients[0], page)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_card_and_an_ocpp_charger_on_kafka(clients, version):
    web, gateway = clients
    a_card_and_an_ocpp_charger(web, VERSIONS[version](gateway, "2", "charger-two"))


def test_a_car_s_needs_an_outside_limit_and_a_test_on_kafka(native, clients):
    web, gateway = clients
    station = Station201(gateway, "4", "charger-four")
    a_car_that_speaks_for_its_driver(web, station)
    refused = 'wattfare_stations_refused_total{job="gateway",cause="credentials"}'
    until(lambda: native.values(refused) == [1], "the gateway's metrics", 20)


def test_a_phone_and_an_ocpp_charger_on_kafka(clients, page):
    with Station(clients[1], "3", "charger-three") as station:
        station.web = clients[0]
        a_phone_and_an_ocpp_charger(page, clients[0].url, station)


def test_a_meter_a_price_and_a_cap_on_kafka(native, clients):
    web = clients[0]
    site = native.folder / "site.toml"
    site.write_text(site.read_text() + "\n[building]\nmax_kw = 50")
    wattfare("site", "apply", site, "--broker", native.broker.address, check=True)
    with ModbusDevice({0: [4200]}) as meter:
        registers = '{ power = { address = 0, type = "int16" } }'
        (native.folder / "etc/wattfare/connectors.toml").write_text(
            f'version = 1\n[[modbus_meters]]\nhost = "127.0.0.1"\nport = {meter.port}\n'
            f"registers = {registers}"
        )
        assert web.post("/limits", id="grid", limit_kw=30)["state"] == "running"
        assert web.api.post("/prices", json=[price_of_now(0.5)]).status_code == 202
        for series, value in (
            ('wattfare_site_building_watts{site="hq"}', 4200),
            ('wattfare_site_cap_watts{site="hq"}', 30_000),
            ('round(10 * wattfare_site_energy_price{site="hq"})', 8),
            ("sum(wattfare_connectors_working)", 1),
        ):
            until(lambda s=series, v=value: native.values(s) == [v], series, 40)


def test_a_worker_that_stops_shows_as_zero_at_once(native):
    dashboard = json.loads(Path(ROOT, "deploy/grafana/dashboards/system.json").read_text())
    (target,) = dashboard["panels"][0]["targets"]
    end(next(worker for name, _, worker in native.workers if name == "forecaster").process)

    def healthy():
        found = native.ask("query", query=target["expr"])["result"]
        return {each["metric"]["job"]: each["value"][1] for each in found}

    until(lambda: healthy()["forecaster"] == "0", "the panel", 20)
    assert (target["instant"], healthy()["web"], healthy()["pricing"]) == (True, "1", "2")
