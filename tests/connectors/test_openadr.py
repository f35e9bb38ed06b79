import json
import math
import time
from urllib.parse import parse_qsl

import pytest
import yaml
from openapi_schema_validator import OAS30Validator, oas30_format_checker

from tests.support import DATA, need, until
from tests.support.outside import HttpServer, iso
from wattfare_services.connectors.openadr.events import Event, by_priority

SPECIFICATION = DATA.parent / "specs/openadr-3.1/openadr3.yaml"
LIMIT = "IMPORT_CAPACITY_LIMIT"
HOUR = 3600


def event(key, kind, start, duration, *values, **more):
    """Each of `values` is one interval's."""
    lists = (each if isinstance(each, list) else [each] for each in values)
    return {
        "id": key,
        "objectType": "EVENT",
        "programID": "p1",
        "createdDateTime": iso(10 * HOUR),
        "modificationDateTime": iso(10 * HOUR),
        "intervalPeriod": {"start": start if isinstance(start, str) else iso(start)}
        | {"duration": duration},
        "intervals": [
            {"id": at, "payloads": [{"type": kind, "values": own}]} for at, own in enumerate(lists)
        ],
    } | more


def hours(*events, span_h=(0, 100)):
    parsed = map(Event.model_validate, events)
    spans = [s for e in parsed for s in e.spans(LIMIT, span_h[0] * HOUR, span_h[1] * HOUR)]
    won = by_priority(spans, lambda each: each.value)
    return [(s.start_s / HOUR, s.end_s / HOUR, s.value) for s in won]


def test_intervals_follow_one_another_and_several_values_share_one():
    found = hours(event("a", LIMIT, HOUR, "PT2H", 5, [6, 7]))
    assert found == [(1, 3, 5), (3, 4, 6), (4, 5, 7)]


def test_the_year_one_is_now_and_9999_years_are_for_ever():
    assert hours(event("a", LIMIT, "0001-01-01", "P9999Y", 5)) == [(10, math.inf, 5)]
    assert hours(event("called off", LIMIT, "0001-01-01T00:00:00", "PT0S", 5)) == []


def test_an_event_s_own_duration_repeats_or_cuts_its_intervals():
    daily = event("a", LIMIT, HOUR, "PT12H", 5, 6)
    for_ever = hours(daily | {"duration": "P9999Y"}, span_h=(24_000, 24_020))
    assert for_ever == [(23_989, 24_001, 6), (24_001, 24_013, 5), (24_013, 24_025, 6)]
    assert hours(daily | {"duration": "PT13H"}) == [(1, 13, 5), (13, 14, 6)]


def test_a_month_is_the_calendar_s():
    def days(*events):
        return [
            (start_h / 24, end_h / 24) for start_h, end_h, _ in hours(*events, span_h=(0, 2200))
        ]

    assert days(event("a", LIMIT, "1970-01-02T00:00:00Z", "P1M", 5, 6)) == [(1, 32), (32, 60)]
    assert days(event("a", LIMIT, "1970-02-01T00:00:00Z", "P1MT12H", 5)) == [(31, 59.5)]
    repeated = event("a", LIMIT, "1970-01-02T00:00:00Z", "P1M", 5) | {"duration": "P3M"}
    assert days(repeated) == [(1, 32), (32, 60), (60, 91)]


def test_the_lower_number_wins_and_in_a_tie_the_lower_cap():
    found = hours(
        event("always", LIMIT, HOUR, "P9999Y", 10),
        event("relief", LIMIT, 2 * HOUR, "PT2H", 50, priority=3),
        event("other", LIMIT, 3 * HOUR, "PT2H", 40, priority=3),
    )
    assert found == [(1, 2, 10), (2, 3, 50), (3, 5, 40), (5, math.inf, 10)]


class Vtn(HttpServer):
    """A server whose every request and answer is checked against the specification."""

    def __init__(self):
        need(SPECIFICATION.exists(), f"OpenADR's specification is not at {SPECIFICATION}")
        # Its discriminators name no schemas, so each choice among schemas is checked in full.
        text = SPECIFICATION.read_text().replace("discriminator:", "x-discriminator:")
        self.specification = yaml.safe_load(text)
        self.events, self.faults, self.checked, self.token = [], [], set(), 0

    def check(self, value, schema):
        whole = schema | {"components": self.specification["components"]}
        validator = OAS30Validator(whole, format_checker=oas30_format_checker)
        self.faults += [error.message for error in validator.iter_errors(value)]

    def answer(self, method, path, query, headers, body):
        route = "/programs/{programID}" if path.startswith("/programs/") else path
        operation = self.specification["paths"][route][method.lower()]
        schemas = {each["name"]: each["schema"] for each in operation.get("parameters", ())}
        for name, values in query.items():
            kind = schemas[name].get("type")
            one = json.loads(values[0]) if kind in ("integer", "boolean") else values[0]
            self.check(values if kind == "array" else one, schemas[name])
        form = dict(parse_qsl(body))
        if method == "POST":
            self.check(form, operation["requestBody"]["content"][headers["content-type"]]["schema"])
        status, document = self.respond(route, query, headers, form)
        response = operation["responses"][str(status)]
        if "$ref" in response:
            response = self.specification["components"]["responses"][
                response["$ref"].split("/")[-1]
            ]
        self.check(document, response["content"]["application/json"]["schema"])
        self.checked.add((route, status))
        return status, json.dumps(document)

    def respond(self, route, query, headers, form):
        if route == "/auth/server":
            return 200, {"tokenURL": f"{self.url}/auth/token"}
        if route == "/auth/token":
            assert (form["client_id"], form["client_secret"]) == ("hq", "s3cret")
            return 200, {"access_token": f"t{self.token}", "token_type": "Bearer"}
        if headers["authorization"] != f"Bearer t{self.token}":
            return 401, {"title": "Unauthorized", "status": 401}
        if route == "/events":
            wanted = set(query.get("targets", ()))
            listed = [e for e in self.events if not wanted or wanted & set(e.get("targets", ()))]
            return 200, listed[int(query["skip"][0]) :][: int(query["limit"][0])]
        units = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": LIMIT, "units": "W"}
        stamps = dict.fromkeys(("createdDateTime", "modificationDateTime"), iso(HOUR))
        program = {"id": "p1", "objectType": "PROGRAM", "programName": "Peak days", **stamps}
        return 200, program | {"payloadDescriptors": [units]}


@pytest.mark.slow
def test_a_site_follows_events_that_come_change_and_vanish(serve):
    hour_s = time.time() // HOUR * HOUR
    with Vtn() as vtn:
        others = [event(f"ghg{n}", "GHG", hour_s, "PT2H", 300) for n in range(51)]
        price = event("price", "PRICE", hour_s, "PT2H", 0.25, priority=5)
        spike = event("spike", "PRICE", hour_s, "PT2H", 0.9, priority=1)
        cap = event("cap", LIMIT, hour_s, "P9999Y", 12_000)
        later = event("later", LIMIT, hour_s + 5 * HOUR, "PT1H", 30_000, priority=0)
        vtn.events = [*others, price, spike, cap, later]
        server = serve(
            "[tariff.prices]",
            f'[[openadr]]\nurl = "{vtn.url}"\nclient_id = "hq"\nclient_secret = "s3cret"\n'
            'program_id = "p1"\ntargets = ["north"]\nevery_s = 1',
        )

        def caps():
            items = server.api.get("/limits").json()["items"]
            ahead = (each for each in items if each["state"] in ("planned", "running"))
            return [(each["limit_kw"], each["end"] is None, each["revision"]) for each in ahead]

        server.wait_for("site_energy_price", 0.9)
        until(lambda: caps() == [(12, False, 1), (30, False, 1), (12, True, 1)], "the caps", 20)

        vtn.token += 1
        vtn.events = [price, event("cap", LIMIT, hour_s, "P9999Y", 8_000)]
        server.wait_for("site_energy_price", 0.25)
        until(lambda: [each[:2] for each in caps()] == [(8, True)], "the changed cap", 20)

        vtn.stop()
        assert "gave no answer" in until(server.open_alerts, "the alert", 40)[0]
        assert server.metric("site_cap_watts") == 8000
        vtn.events = [price]
        vtn.start()
        until(lambda: not caps() and not server.open_alerts(), "the end of the cap", 40)
        assert server.metric('events_total{service="billing",type="prices"}') == 2
    assert vtn.faults == []
    assert {("/auth/token", 200), ("/events", 401), ("/programs/{programID}", 200)} <= vtn.checked
    assert server.api.get("/dead-letters").json()["items"] == []
    assert "s3cret" not in server.log.read_text()


@pytest.mark.slow
def test_the_subscription_holds_where_no_limit_does_and_other_targets_do_not_count(serve):
    hour_s = time.time() // HOUR * HOUR
    with Vtn() as vtn:
        kind = "IMPORT_CAPACITY_SUBSCRIPTION"
        in_kva = [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": "KVA"}]
        vtn.events = [
            event("always", kind, hour_s, "P9999Y", 10, priority=0, payloadDescriptors=in_kva),
            event("ours", LIMIT, hour_s + 5 * HOUR, "PT1H", 30_000, targets=["north"]),
            event("theirs", LIMIT, hour_s, "P9999Y", 1_000, targets=["south"]),
        ]
        server = serve(
            "",
            f'[[openadr]]\nurl = "{vtn.url}"\nclient_id = "hq"\nclient_secret = "s3cret"\n'
            'targets = ["north"]',
        )

        def caps_kw():
            return [each["limit_kw"] for each in server.api.get("/limits").json()["items"]]

        until(lambda: caps_kw() == [9, 30, 9], "the caps", 20)
    assert vtn.faults == []
