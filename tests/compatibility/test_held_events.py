"""An event that waits in `gateway.db` is stored as JSON, whose fields the shapes do not show."""

import time
from datetime import UTC, datetime

from wattfare_services.client.local_store import LocalStore
from wattfare_services.gateway.core.held_events import HeldEvents
from wattfare_services.runtime.migrations.gateway import take_held_readings

VERSION_4 = """{"reference": "tx", "number": 3, "kind": "ended", "connector": null,
"timestamp": "2026-01-01T00:00:00Z", "timestamp_text": "2026-01-01T00:00:00Z",
"samples": [["2026-01-01T00:00:00Z", 1500.0]], "begin_wh": null, "tag": "ADA", "is_offline": true,
"has_car": true, "may_charge": false}"""
READING_4 = "[[null, 1500.0]]"


def test_a_held_event_of_version_4_opens(tmp_path):
    store = LocalStore(tmp_path, "gateway")
    store.write("INSERT INTO held_events VALUES ('hq', '1', 'tx', ?, ?)", time.time(), VERSION_4)
    (event,) = HeldEvents(store, "hq").of_station("1")["tx"].events
    store.close()
    assert (event.kind, event.tag, event.samples[0].register_wh) == ("ended", "ADA", 1500)


def test_a_held_reading_of_version_4_is_given_out_once(tmp_path):
    store = LocalStore(tmp_path, "gateway")
    store.write(
        "INSERT INTO readings_of_version_4 VALUES ('hq', '1', 2, 1767225600.0, ?)", READING_4
    )
    new_year = datetime(2026, 1, 1, tzinfo=UTC)
    assert list(take_held_readings(store, "hq")) == [("1", 2, [(new_year, 1500)])]
    assert list(take_held_readings(store, "hq")) == []
    store.close()
