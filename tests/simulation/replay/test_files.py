import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from tests.support import ROOT
from tests.support.live import ZONE
from wattfare import InputError, Site
from wattfare.clock import to_datetime
from wattfare_services.api import replay
from wattfare_services.io.output import csv_text
from wattfare_services.io.sessions import download
from wattfare_services.io.sessions.sample import generate_sample
from wattfare_services.io.sites.reader import read_site


def test_the_sample_is_like_slrpev_and_follows_its_seed():
    sample = generate_sample(Site(), 0)
    arrivals = [to_datetime(session.arrival_s, ZONE) for session in sample.sessions]
    stays_h = [(s.departure_s - s.arrival_s) / 3600 for s in sample.sessions]
    assert len(arrivals) / 24 == pytest.approx(114, rel=0.05)
    assert np.mean([a.weekday() < 5 for a in arrivals]) == pytest.approx(0.89, abs=0.02)
    assert np.median([a.hour + a.minute / 60 for a in arrivals]) == pytest.approx(10.8, abs=0.4)
    assert np.percentile(stays_h, [10, 50, 90]) == pytest.approx([1.0, 3.7, 7.7], abs=0.3)
    assert np.median([s.delivered_wh for s in sample.sessions]) == pytest.approx(20_700, rel=0.1)
    assert generate_sample(Site(), 0) == sample != generate_sample(Site(), 1)


def test_the_example_site_file_spells_out_the_paper_s_site():
    site = read_site(ROOT / "examples/site.toml")
    assert site == Site(id=site.id, name=site.name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('id = "a"', "has no version"),
        ("version = 2", "reads version 1"),
        (
            "version = 1\n[pricing]\nofer_life_s = 3",
            "pricing.ofer_life_s: there is no such setting",
        ),
        ('version = 1\ntimezone = "Mars"', "unknown time zone 'Mars'"),
        ("version = 1\nchargers = [{id='1'}, {id='1'}]", "two chargers have the id"),
        ("version = ", "not valid TOML"),
    ],
)
def test_a_faulty_site_file_is_explained(text, cause, tmp_path):
    (path := tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_site(path)


def test_text_in_a_csv_cell_cannot_become_a_formula(tmp_path):
    assert csv_text(["a", "b", "c"], [["=1+1", "-x", -1.5]]) == "a,b,c\n'=1+1,'-x,-1.5\n"


@pytest.fixture
def download_server(tmp_path, monkeypatch):
    """Serves a small file that stands in for SlrpEV's. Yields the file and the paths requested."""
    (served := tmp_path / "rawdata.json").write_bytes(b"[1]")
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as http:
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("WATTFARE_SLRPEV", f"http://127.0.0.1:{http.server_port}/rawdata.json")
        monkeypatch.setenv("WATTFARE_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setattr(download, "SLRPEV_SHA256", hashlib.sha256(b"[1]").hexdigest())
        yield served, requests
        http.shutdown()


def test_the_download_happens_once_and_again_if_the_cache_is_damaged(download_server):
    cached = download.slrpev_file()
    assert (download.slrpev_file().read_bytes(), len(download_server[1])) == (b"[1]", 1)
    cached.write_bytes(b"[")
    assert (download.slrpev_file().read_bytes(), len(download_server[1])) == (b"[1]", 2)


def test_a_download_with_another_hash_is_refused_and_not_kept(download_server, tmp_path):
    download_server[0].write_bytes(b"[2]")
    with pytest.raises(InputError, match="SHA-256 differs"):
        download.slrpev_file()
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []


def test_without_slrpev_only_an_unnamed_source_falls_back_to_the_sample(download_server):
    download_server[0].unlink()
    day = {"first_day": "2023-09-05", "last_day": "2023-09-06", "controller": "benchmark"}
    with pytest.raises(InputError, match=r"cannot download .* Set WATTFARE_SLRPEV"):
        replay("slrpev", **day)
    assert replay(**day).summary()["data"]["generated"]


def test_a_variable_can_point_to_a_copy_of_the_real_file(rawdata, monkeypatch):
    monkeypatch.setenv("WATTFARE_SLRPEV", str(rawdata))
    assert download.slrpev_file() == rawdata
