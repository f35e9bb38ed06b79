"""Passwords, TLS and client certificates, with real ones from OpenSSL."""

import ssl
import subprocess

import httpx
import pytest
from websockets.exceptions import InvalidStatus, WebSocketException

from tests.gateway.test_commissioning import report
from tests.support import tool, until, wattfare
from tests.support.server import Server
from tests.support.serving import SECRETS, make_certificate, site_file
from wattfare_services.gateway.core.admission import could_own_certificate
from wattfare_services.io.access_file import Access

pytestmark = pytest.mark.slow
ACCESS = """version = 1
stations = [
    { id = "1", password = "charger-one", security_profile = 2 },
    { id = "2", password = "charger-two", security_profile = 3, certificate_name = "SN-0042" },
]"""


def issue(folder, name, authority=None):
    """Writes NAME.pem, with a certificate and its key."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"]
    signer = ["-CA", f"{authority}.pem"] if authority else []
    command = [tool("openssl"), "req", "-x509", "-subj", f"/CN={name}", *key, *signer]
    done = subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / f"{name}.pem").write_bytes(done.stdout)


def test_each_profile_lets_in_only_the_right_station(new_station, tmp_path):
    def trust(certificate=None):
        context = ssl.create_default_context(cafile=tmp_path / "cert")
        if certificate:
            context.load_cert_chain(tmp_path / f"{certificate}.pem")
        return context

    def profile_of(name, password=None, certificate=None):
        station = new_station(server, name, password).connect(trust(certificate))
        assert station.boot()["status"] == "Accepted"
        found = until(lambda: report(server, name).get("security_profile"), "its report", 10)
        station.socket.close()
        return found

    make_certificate(tmp_path)
    for name, authority in (("ca", None), ("SN-0042", "ca"), ("3", "ca"), ("4", None)):
        issue(tmp_path, name, authority)
    (tmp_path / "access.toml").write_text(ACCESS)
    files = "--site", site_file(tmp_path, "1234"), "--access", "access.toml"
    tls = "--tls-cert", "cert", "--tls-key", "key", "--tls-client-ca", "ca.pem"
    with Server(tmp_path, *files, *tls, env=SECRETS) as server:
        api = server.api
        server.api = httpx.Client(base_url=api.base_url, headers=api.headers, verify=trust())
        for certificate, reason in ((None, "no client certificate"), ("3", "is for '3', not")):
            with pytest.raises(InvalidStatus, match="403"):
                profile_of("2", "charger-two", certificate)
            until(lambda r=reason: r in report(server, "2").get("refusal", ""), "the reason", 10)
        with pytest.raises((OSError, WebSocketException)):
            profile_of("4", certificate="4")
        assert profile_of("1", "charger-one") == 2
        assert [profile_of("2", certificate="SN-0042"), profile_of("3", certificate="3")] == [3, 3]
        assert report(server, "4") == {}


def test_a_station_that_must_use_tls_is_refused_without_it(new_station, tmp_path):
    (tmp_path / "access.toml").write_text(ACCESS)
    with Server(tmp_path, "--site", site_file(tmp_path, "12"), "--access", "access.toml") as server:
        with pytest.raises(InvalidStatus, match="403"):
            new_station(server, "1", "charger-one").connect()
        assert "without TLS" in until(lambda: report(server, "1"), "its report", 10)["refusal"]


def test_authorities_that_cannot_be_read_are_named(tmp_path):
    make_certificate(tmp_path)
    (tmp_path / "ca.pem").write_text("no certificate")
    tls = "--tls-cert", "cert", "--tls-key", "key", "--tls-client-ca", "ca.pem"
    done = wattfare("serve", "--port", "0", *tls, cwd=tmp_path)
    assert (done.returncode, "cannot load ca.pem" in done.stderr) == (2, True)


def test_a_certificate_that_another_site_may_own_does_not_stand_for_a_station():
    plain, certified = ({"id": "1"}, {"id": "1", "security_profile": 3})
    verdicts = [
        could_own_certificate(Access(stations=[other]), ["1"], Access(stations=[own]).stations[0])
        for own, other in [(plain, certified), (plain, plain), (certified, plain)]
    ]
    assert verdicts == [True, True, False]
