"""A live site on the embedded runtime, with a clock that the test sets."""

import itertools
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import wattfare_schemas as events
from tests.support.runtime import InMemory
from wattfare import CONTROLLERS, Site

ZONE = ZoneInfo("America/Los_Angeles")
MENU = {"scheduled_per_kwh": "0.40", "regular_per_kwh": "0.50"}


def at(text):
    """A local time; with no date, on Wednesday 6 September 2023."""
    if isinstance(text, datetime):
        return text
    return datetime.fromisoformat(text if "-" in text else f"2023-09-06 {text}").replace(
        tzinfo=ZONE
    )


class Live:
    """Everything goes through JSON, as it would on Kafka."""

    def __init__(
        self,
        start="08:00",
        controller="benchmark",
        runtime=None,
        checkpoint_records=5000,
        **settings,
    ):
        pricing = {"fixed_menu": MENU} | settings.pop("pricing", {})
        control = {"controller": controller, "margin_s": 0} | settings.pop("control", {})
        self.site = Site().changed(pricing=pricing, control=control, **settings)
        self.runtime = runtime or InMemory(CONTROLLERS, checkpoint_records)
        self.now, self.outputs, self._ids = at(start), [], itertools.count()
        self.send(events.SiteConfigured, site=self.site)

    def send(self, kind, /, when=None, stamp=None, **fields):
        self.now = at(when or self.now)
        fields.setdefault("id", f"e{next(self._ids)}")
        event = kind(site_id=self.site.id, timestamp=at(stamp or self.now), **fields)
        said = self.runtime.send_bytes(events.topic_of(event), events.encode(event), self.now)
        self.outputs += said
        return said

    def arrive(self, when, car="a", kwh=6.6, until="12:00", charger="1", wh=0, **fields):
        request = {"energy_wh": kwh and kwh * 1000, "departure_at": until and at(until)}
        place = {"session_id": car, "charger_id": charger, "register_wh": wh}
        return self.send(events.Arrival, when, **place, **request, **fields)

    def ask(self, car, when=None, kwh=None, until=None, **fields):
        """Sends a request, and returns any offer that answers it."""
        request = {"energy_wh": kwh and kwh * 1000, "departure_at": until and at(until)}
        said = self.send(events.Request, when, session_id=car, **request, **fields)
        return next((each for each in said if isinstance(each, events.PriceOffer)), None)

    def promise(self, car):
        return next(p for p in self.last(events.PowerPlan).promises if p.session_id == car)

    def choose(self, when, choice, car="a", **fields):
        return self.send(events.Choice, when, session_id=car, choice=choice, **fields)

    def read(self, when, wh, car="a", charger="1", **fields):
        place = {"session_id": car, "charger_id": charger}
        return self.send(events.MeterReading, when, **place, register_wh=wh, **fields)

    def depart(self, when, wh, car="a", charger="1", **fields):
        place = {"session_id": car, "charger_id": charger}
        return self.send(events.Departure, when, **place, register_wh=wh, **fields)

    def tick(self, when=None):
        """With no time, at the next quarter hour."""
        following = self.now + timedelta(minutes=15 - self.now.minute % 15)
        return self.send(events.Tick, when or following.replace(second=0))

    def all(self, kind, **wanted):
        return [
            output
            for output in self.outputs
            if isinstance(output, kind) and all(getattr(output, k) == v for k, v in wanted.items())
        ]

    def last(self, kind, **wanted):
        return self.all(kind, **wanted)[-1]

    def periods(self, charger="1"):
        periods = self.last(events.Setpoint, charger_id=charger).periods
        return [(f"{p.start.astimezone(ZONE):%H:%M}", round(p.limit_kw, 3)) for p in periods]

    def codes(self):
        return [letter.code for letter in self.all(events.DeadLetter)]

    def alerts(self):
        return [alert.kind for alert in self.all(events.Alert)]
