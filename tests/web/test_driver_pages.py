"""The driver's pages with an OCPP charger, directly and behind a real TLS proxy."""

import ssl
import subprocess
from types import SimpleNamespace

from tests.support import tool, until
from tests.support.journeys import a_phone_and_an_ocpp_charger
from tests.support.kafka import end
from tests.support.ports import reserve_port
from tests.support.server import Server
from tests.support.serving import SECRETS, make_certificate, site_file
from tests.support.station import Station

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    server {{
        listen 127.0.0.1:{port} ssl;
        ssl_certificate cert; ssl_certificate_key key;
        location / {{
            proxy_pass {server};
            proxy_http_version 1.1;
            proxy_set_header Host $http_host;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection $http_connection;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_set_header X-Forwarded-Proto https;
        }}
    }}
}}
"""


def test_a_driver_steers_an_ocpp_charger_by_phone(server, charger, page):
    with Station(server, charger) as station:
        a_phone_and_an_ocpp_charger(page, server.url, station)


def test_the_same_behind_a_tls_proxy(tmp_path, page):
    make_certificate(tmp_path)
    (tmp_path / "access.toml").write_text(
        'version = 1\nstations = [{ id = "1", password = "first one" }]'
    )
    port = reserve_port()
    proxy = SimpleNamespace(url=f"https://127.0.0.1:{port}")
    options = "--proxy", "127.0.0.1", "--public-url", proxy.url, "--access", "access.toml"
    with Server(tmp_path, "--site", site_file(tmp_path, "1"), *options, env=SECRETS) as server:
        (tmp_path / "nginx.conf").write_text(NGINX.format(port=port, server=server.url))
        nginx = subprocess.Popen(
            [tool("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
        )
        try:
            until((tmp_path / "nginx.pid").exists, "nginx", 10)
            trust = ssl.create_default_context(cafile=tmp_path / "cert")
            station = Station(proxy, "1", "first one").connect(trust)
            station.web = server
            phone = page.context.browser.new_context(ignore_https_errors=True)
            a_phone_and_an_ocpp_charger(phone.new_page(), proxy.url, station)
            assert [cookie["secure"] for cookie in phone.cookies()] == [True, True]
        finally:
            end(nginx)
