"""The cases of `benchmarks.speed`. This file runs alone, on today's code and on release fd014fb."""

import json
import random
import sys
import time
from datetime import UTC, datetime, timedelta
from typing import Any

import wattfare_schemas as events
from wattfare import CONTROLLERS, Site
from wattfare_services import api
from wattfare_services.runtime.embedded import Embedded

# Nine in the morning of a Wednesday, at the site.
START = datetime(2023, 9, 6, 16, tzinfo=UTC)


class TightSite:
    """A live site with a limit of 2 kW for each charger. Cars come 1 s apart."""

    def __init__(self, chargers: int) -> None:
        listed = [{"id": str(number)} for number in range(chargers)]
        site = Site().changed(chargers=listed, volts=208, limit_kw=2 * chargers)
        self._runtime = Embedded(CONTROLLERS)
        self._random = random.Random(0)
        self._sent = 0
        self._cars = 0
        self.send(events.SiteConfigured, site=site)

    def send(self, kind: Any, **fields: Any) -> list[Any]:
        self._sent += 1
        at = START + timedelta(seconds=self._cars)
        event = kind(id=str(self._sent), site_id="slrpev", timestamp=at, **fields)
        return self._runtime.send([event])

    def arrive(self) -> list[Any]:
        """Its driver asks for 5 to 20 kWh, in 4 to 9 hours."""
        name = str(self._cars)
        self._cars += 1
        leaves = START + timedelta(seconds=self._random.randrange(4 * 3600, 9 * 3600))
        asked = {"energy_wh": self._random.randrange(5_000, 20_000), "departure_at": leaves}
        return self.send(events.Arrival, session_id=name, charger_id=name, register_wh=0, **asked)

    def add_car(self) -> list[Any]:
        said = self.arrive()
        return said + self.send(events.Choice, session_id=str(self._cars - 1), choice="scheduled")


def fill(cars: str) -> dict[str, float]:
    TightSite(2).add_car()  # So that nothing is imported while the time runs.
    site = TightSite(int(cars))
    began_s = time.process_time()
    said = [output for _ in range(int(cars)) for output in site.add_car()]
    took_s = time.process_time() - began_s
    offers = [each for each in said if each.type == "price-offer"]
    return {
        "s": took_s,
        "setpoints": sum(each.type == "setpoint" for each in said),
        "promised kWh": sum(each.energy_wh for each in offers) / 1000,
    }


def arrival(cars: str) -> dict[str, float]:
    """The mean and the worst of ten arrivals, each with at least so many cars present."""
    site = TightSite(int(cars) + 10)
    for _ in range(int(cars)):
        site.add_car()
    times_ms = []
    sizes_kb = []
    for number in range(int(cars), int(cars) + 10):
        began_s = time.process_time()
        said = site.arrive()
        times_ms.append(1000 * (time.process_time() - began_s))
        sizes_kb.append(sum(len(events.encode(each)) for each in said) / 1000)
        site.send(events.Choice, session_id=str(number), choice="scheduled")
    means = {"ms": sum(times_ms) / 10, "kB": sum(sizes_kb) / 10}
    return means | {"most ms": max(times_ms), "most kB": max(sizes_kb)}


def replay(sessions: str, options: str) -> dict[str, float]:
    began_s = time.process_time()
    bill = api.replay(sessions, **json.loads(options)).summary()["savings"]["bill"]
    return {"s": time.process_time() - began_s, "bill": float(bill)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
