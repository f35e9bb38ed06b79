import json

import jsonschema
import pytest

import wattfare_schemas as events
from tests.support import ROOT
from tests.support.live import Live
from wattfare_schemas.codec import InvalidEvent, UnreadableRecord, decode_record
from wattfare_schemas.export import json_schemas
from wattfare_schemas.journal import Decision

ARRIVAL = {
    "type": "arrival",
    "version": 1,
    "id": "e1",
    "site_id": "hq",
    "timestamp": "2023-09-06T08:00:00-07:00",
    "session_id": "a",
    "charger_id": "1",
}


def test_exported_schemas_have_not_drifted():
    stored = {path.name: path.read_text() for path in (ROOT / "schemas/v1").glob("*.json")}
    assert stored == json_schemas(), "run `make schemas`"


def test_real_outputs_fit_their_schemas_and_survive_json():
    site = Live(controller="mpc-naive")
    site.arrive("08:00")
    site.read("08:01", 1e6)
    site.arrive("08:02", car="b")
    site.send(events.SiteClosed)
    kinds = {o.type for o in site.outputs} - {"setpoint-removed"}
    assert len(kinds) == 14
    for output in (o for o in site.outputs if o.type in kinds):
        schema = json.loads((ROOT / f"schemas/v1/{output.type}.json").read_text())
        jsonschema.validate(json.loads(events.encode(output)), schema)
        assert events.decode_outbound(events.encode(output)) == output


def test_a_field_from_a_newer_writer_is_ignored():
    event = events.decode_inbound("arrivals", json.dumps(ARRIVAL | {"colour": "red"}).encode())
    assert event.session_id == "a"


@pytest.mark.parametrize(
    ("change", "code", "names"),
    [
        ({"energy_wh": float("nan")}, "invalid-event", "energy_wh"),
        ({"energy_wh": float("inf")}, "invalid-event", "energy_wh"),
        ({"energy_wh": "12"}, "invalid-event", "energy_wh"),
        ({"timestamp": "2023-09-06T08:00:00"}, "invalid-event", "timezone"),
        ({"site_id": "a/b"}, "invalid-event", "site_id"),
        ({"version": 2}, "unknown-version", "version"),
        ({"type": "hello"}, "unknown-type", "'arrival'"),
        ({"type": "tick"}, "wrong-topic", "ticks"),
    ],
)
def test_an_invalid_event_is_refused_with_its_cause(change, code, names):
    with pytest.raises(InvalidEvent, match=names) as refusal:
        events.decode_inbound("arrivals", json.dumps(ARRIVAL | change).encode())
    assert refusal.value.code == code


def test_setpoints_are_keyed_by_charger_and_the_rest_by_site():
    site = Live(id="bü")
    assert events.key_of(site.last(events.Setpoint)) == "bü/8".encode()
    assert events.key_of(site.last(events.Peak)) == "bü".encode()


def test_a_decision_may_hold_outputs_that_this_release_does_not_know():
    fields = {"service": "pricing", "claim": 0, "sequence": 0, "input_offset": 1, "site_id": "s"}
    decision = Decision(**fields, outputs=())
    newer = json.loads(events.encode(decision)) | {"outputs": [{"type": "novelty"}]}
    assert decode_record(json.dumps(newer).encode()) == decision
    with pytest.raises(UnreadableRecord, match="version 2; upgrade"):
        decode_record(json.dumps(newer | {"version": 2}).encode())
