import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wattfare_schemas as events
from tests.support.live import Live, at
from tests.support.runtime import InMemory
from wattfare_schemas.codec import decode_record
from wattfare_schemas.topics import INBOUND, type_of
from wattfare_services.runtime.kafka.clients import MAX_RECORD_BYTES
from wattfare_services.state import session_events

NOW = at("09:00")
HEADER = {"version": 1, "id": "e", "site_id": "slrpev", "timestamp": NOW.isoformat()}
CAR = {"session_id": "a", "charger_id": "1"}


def arrival(**fields):
    return json.dumps({"type": "arrival"} | HEADER | CAR | fields).encode()


def site_event(**site):
    return json.dumps({"type": "site-configured", **HEADER, "site": site}).encode()


BAD = {
    "not JSON": ("arrivals", b"{", "invalid-json"),
    "not UTF-8": ("arrivals", b'"\xff\xfe"', "invalid-json"),
    "a lone surrogate": ("arrivals", arrival(site_id="\ud800"), "invalid-json"),
    "no value": ("meter", None, "invalid-json"),
    "a list": ("arrivals", b"[1]", "invalid-event"),
    "deep nesting": ("arrivals", b"[" * 8000 + b"]" * 8000, "invalid-json"),
    "nesting in an unknown field": (
        "arrivals",
        arrival(x="@").replace(b'"@"', b"[" * 250 + b"]" * 250),
        "invalid-json",
    ),
    "too large": ("arrivals", arrival(note="x" * 17_000), "too-large"),
    "a large site": ("sites", site_event(name="x" * 900_000), "too-large"),
    "a wrong type": ("arrivals", arrival(charger_id=1), "invalid-event"),
    "true for a number": ("arrivals", arrival(energy_wh=True), "invalid-event"),
    "a long id": ("arrivals", arrival(session_id="x" * 129), "invalid-event"),
    "a long id in bytes": ("arrivals", arrival(session_id="é" * 65), "invalid-event"),
    "a line break in an id": ("arrivals", arrival(session_id="a\n"), "invalid-event"),
    "negative energy": ("arrivals", arrival(energy_wh=-1), "invalid-event"),
    "absurd energy": ("arrivals", arrival(energy_wh=1e300), "invalid-event"),
    "the year 9999": ("arrivals", arrival(timestamp="9999-12-31T23:59:59-12:00"), "invalid-event"),
    "a stay of a year": ("arrivals", arrival(departure_at="2024-09-06T09:00:00Z"), "over-limit"),
    "a future version": ("arrivals", arrival(version=2), "unknown-version"),
    "an unknown site": ("arrivals", arrival(site_id="other"), "unknown-site"),
    "an unknown charger": ("arrivals", arrival(charger_id="99"), "unknown-charger"),
    "another site's settings": ("sites", site_event(id="other"), "invalid-event"),
    "too many chargers": (
        "sites",
        site_event(chargers=[{"id": str(n)} for n in range(2001)]),
        "invalid-event",
    ),
    "a vast price grid": (
        "sites",
        site_event(pricing={"grid": {"step_per_kwh": "1e-15"}}),
        "invalid-event",
    ),
    "a zone that is a path": ("sites", site_event(timezone="../../etc/passwd"), "invalid-event"),
    "unknown holidays": ("sites", site_event(holidays="XX"), "invalid-event"),
    "an unknown controller": (
        "sites",
        site_event(control={"controller": "os:abort"}),
        "unknown-controller",
    ),
    "a moved cycle": (
        "sites",
        site_event(tariff={"energy": [{"price_per_kwh": 1}], "read_dates": ["2023-09-03"]}),
        "site-change",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_event_becomes_one_dead_letter_and_the_next_is_served(name):
    site, (topic, value, code) = Live("09:00"), BAD[name]
    (letter,) = (e for e in site.runtime.send_bytes(topic, value, NOW) if e.type != "outcome")
    assert (letter.code, letter.topic) == (code, topic)
    assert 10 < len(letter.reason) < 2000
    assert len(events.encode(letter)) < 120_000
    site.arrive("09:01")
    assert len(site.all(events.PriceOffer)) == 1


def test_a_site_s_memory_for_sessions_and_early_events_is_limited(monkeypatch):
    monkeypatch.setattr(session_events, "MAX_SESSIONS", 2)
    monkeypatch.setattr(session_events, "MAX_EARLY_EVENTS", 2)
    site = Live()
    for car in "abc":
        site.arrive("09:00", car=car)
        site.depart("09:00", 0, car=car)
    for car in "xy":
        site.choose("09:00", "regular", car=car)
    assert (site.codes(), len(site.all(events.Receipt))) == (["over-limit"] * 2, 2)


def test_the_largest_site_s_decision_fits_one_record():
    # Quotes double in JSON. 42 periods are the most that a setpoint has.
    name = '"' * 124
    site = Live(id=name, chargers=[{"id": f"{name}1"}])
    site.arrive("09:00", car=name, charger=f"{name}1")
    setpoint, plan = site.last(events.Setpoint), site.last(events.PowerPlan)
    period = setpoint.periods[0].model_copy(update={"limit_kw": 4999.999999})
    longest = setpoint.model_copy(update={"periods": (period,) * 42})
    assert 2000 * (len(events.encode(longest)) + len(events.encode(plan))) < MAX_RECORD_BYTES


def test_a_stay_of_a_month_is_planned_within_two_days():
    site = Live()
    site.arrive("09:00", kwh=48, until="2023-10-06 09:00")
    site.choose("09:00", "scheduled")
    assert site.last(events.Setpoint).periods[-1].start == at("2023-09-08 09:00")


def moment(*offsets_s):
    wild = [datetime(year, 1, 1, tzinfo=UTC) for year in (1900, 1970, 2040, 2199)]
    near = [NOW + timedelta(seconds=offset_s) for offset_s in offsets_s]
    return st.sampled_from([each.isoformat() for each in near * 3 + wild])


MOMENTS = moment(0, 1, 899, 900, 7200, -7200, 30 * 86_400, 40 * 86_400, -6 * 86_400)
EXTREME_SITES = st.fixed_dictionaries(
    {
        "id": st.just("noisy"),
        "chargers": st.sampled_from([[{"id": "1", "power_kw": kw}] for kw in (0.1, 6.6, 5000)]),
    },
    optional={
        "holidays": st.sampled_from(["", "CN", "IN", "SA"]),
        "tariff": st.builds(
            lambda price, rate: {
                "energy": [{"price_per_kwh": price}],
                "demand": [{"price_per_kw": rate, "hours": ["10:00-10:15"]}],
            },
            st.sampled_from([0, -1e6, 1e6, "1e-20"]),
            st.sampled_from([0, 1e6, "1e-20"]),
        ),
        "pricing": st.sampled_from(
            [
                {"default_choice": "scheduled", "request_wait_s": 0},
                {"choice": {"price_factor": 1e9, "gap_slope": -1e3}},
            ]
        ),
        "control": st.fixed_dictionaries(
            {
                "controller": st.sampled_from(
                    ["softplus", "threshold", "mpc-linear", "benchmark-flat"]
                )
            }
        ),
        "forecast": st.just({"history_steps": 1, "horizon_steps": 1, "learning_rate": 0.1}),
    },
)
NOISE = st.fixed_dictionaries(
    {
        "type": st.sampled_from(
            [type_of(m) for t in INBOUND.values() for m in t]
            + ["arrival", "meter-reading", "tick"] * 3
        ),
        "timestamp": MOMENTS,
        "session_id": st.sampled_from(["a", "a", "b"]),
        "register_wh": st.sampled_from([0, 1e-9, 500, 2000, 1e12]),
        "choice": st.sampled_from(["scheduled", "regular", "leave"]),
        "site": EXTREME_SITES,
    },
    optional={"energy_wh": st.sampled_from([1e-9, 3000, 5e6]), "departure_at": MOMENTS},
)
TOPICS = {type_of(model): topic for topic, models in INBOUND.items() for model in models}
REST = {
    "site_id": "noisy",
    "charger_id": "1",
    "status": "faulted",
    "model_id": "m",
    "index": 0,
    "count": 1,
    "text": "{}",
}


@pytest.mark.slow
@settings(max_examples=100)
@given(
    EXTREME_SITES,
    st.sampled_from(["live", "replay"]),
    st.lists(st.tuples(NOISE, st.sampled_from([0, 0, 60, 1000, 9e5])), min_size=6, max_size=16),
)
def test_no_run_of_absurd_events_stops_a_service_or_reaches_another_site(noisy, clock, noise):
    quiet = Live("09:00", runtime=(runtime := InMemory(checkpoint_records=20)))
    quiet.arrive("09:00")
    before = [repr(follower.sites["slrpev"]) for follower in runtime.followers.values()]
    now, opening = NOW, {"type": "site-configured", "site": noisy}
    for fields, wait_s in [(opening, 0), *noise, ({"type": "site-closed"}, 0)]:
        now += timedelta(seconds=wait_s)
        value = json.dumps(HEADER | REST | {"clock": clock} | fields).encode()
        for output in runtime.send_bytes(TOPICS[fields["type"]], value, now):
            assert output.site_id == "noisy"
            assert events.decode_outbound(events.encode(output)) == output
        for record in runtime._journal:
            assert decode_record(events.encode(record)) == record
    assert [repr(follower.sites["slrpev"]) for follower in runtime.followers.values()] == before
    for service in list(runtime.followers):
        runtime.restart(service)
