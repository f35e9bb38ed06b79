"""Files, events and journal records that an earlier release wrote with `most_` for `max_`."""

import json

import wattfare_schemas as events
from wattfare_schemas.codec import decode_record
from wattfare_services.io.access_file import read_access
from wattfare_services.io.sites.reader import read_site

SITE = {
    "building": {"most_kw": 30},
    "replay": {"cars": {"most_kw": 3.3}},
    "forecast": {"training": {"most_days": 40}},
}
EVENT = {"type": "site-configured", "version": 1, "id": "e", "site_id": "slrpev", "site": SITE}
EVENT["timestamp"] = "2026-09-01T08:00:00Z"


def figures(site):
    return site.building.max_kw, site.replay.cars.max_kw, site.forecast.training.max_days


def test_a_site_file_keeps_its_figures(tmp_path):
    (tmp_path / "site.json").write_text(json.dumps({"version": 1, **SITE}))
    assert figures(read_site(tmp_path / "site.json")) == (30, 3.3, 40)


def test_an_event_and_its_journal_record_keep_their_figures():
    event = events.decode_inbound("sites", json.dumps(EVENT).encode())
    record = {"type": "received", "version": 1, "source": "sites/0", "offset": 0, "event": EVENT}
    stored = decode_record(json.dumps(record | {"received_at": EVENT["timestamp"]}).encode())
    assert figures(event.site) == figures(stored.event.site) == (30, 3.3, 40)


def test_an_access_file_keeps_its_figure(tmp_path):
    (tmp_path / "a.toml").write_text('version = 1\nstations = [{ id = "1", most_periods = 3 }]')
    assert read_access(tmp_path / "a.toml").stations[0].max_periods == 3
