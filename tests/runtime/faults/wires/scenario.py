"""A seed's site, what befalls it, and the rule: no limit is passed without an alert that names it.

A limit may be passed for a stated time after a cause that wattfare has yet to hear of, or to undo.
Each run ends with all of wattfare dead, while cars go on coming for over an hour.
"""

import asyncio
import random
import time
from collections import Counter
from datetime import timedelta

import wattfare_schemas as events
from tests.runtime.faults import loop
from tests.runtime.faults.scenarios import START_S
from tests.runtime.faults.wires.physics import KW_PER_A, VOLTS, Breaker, Connector
from tests.runtime.faults.wires.software import Software, virtual_clock
from tests.runtime.faults.wires.station import KINDS, Station
from wattfare import Site
from wattfare_services.client.times import now
from wattfare_services.connectors.meters.mqtt import Assembler, Figures
from wattfare_services.connectors.meters.readings import Throttle
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.io.access_file import Access
from wattfare_services.io.connectors_file import MqttMeter

STEP_S, LIVE_S, DEAD_S = 3, 1080, 4200
# Schedules change at whole seconds, and breakers stand far more than this.
ROUNDING_S, ROUNDING_SHARE = 3, 0.005
# From an event to the profile that answers it, besides the time that the station itself takes.
REACTS_S = 6
# The cars get 20 s to follow a cut, and a second jump may hide behind that for one reading.
GRID_METER_S = 40
# A charger's meter shows an overdraw in its fourth reading, and a frozen meter takes as long.
METER_SHOWS_S = 330
# A meter is missed after a minute, or after three of its longest recent gaps.
SILENT_S = 60
# Nothing tells a dead connection from a slow station, until its answer is overdue.
NO_ANSWER_S = 130
PHASES = ("L1", "L2", "L3")
BY_PHASE = MqttMeter(host="127.0.0.1", topic="em/+", paths={"power": "p", "imported": "e"})


class World:
    def __init__(self, rng, side_rng):
        self.rng, self.side_rng, self.faults = rng, side_rng, Counter()
        self.excused_until_s, self.is_dead = 0.0, False
        self.stations, self.chargers, self.breakers = [], {}, []
        for at in range(rng.randint(2, 4)):
            self.add_charger(at)
        self.building_a, self.building_wh, self.meter_fault = [0.0] * 3, 5432.1, (0, None)
        self.settings = self.choose_limits()
        listed = [{"id": each.id, "connectors": [each.id]} for each in self.stations]
        self.software = Software(rng, self.site(), Access(stations=listed))
        self.software.start_gateway()
        self.hidden_until_s, self.pending, self.overdrawing = 0.0, None, set()
        self.gateway_back_s, self.throttle = 0.0, Throttle(1)
        self.names = [each.id for each in self.stations]
        self.assembler = Assembler(BY_PHASE) if side_rng.random() < 0.3 else None

    def add_charger(self, at):
        rng = self.rng
        is_dc = rng.random() < 0.08
        lines = (0, 1, 2) if is_dc or rng.random() < 0.5 else (rng.randrange(3),)
        max_a = 72.5 if is_dc else 16 if lines[1:] else 32
        kind = "no phases" if is_dc else rng.choice(["plain"] * 12 + list(KINDS))
        connector = Connector(lines, max_a, is_dc, counts_from_receipt=rng.random() < 0.5)
        version, obeys_in_s = rng.choice(["1.6", "2.0.1"]), rng.choice([0.2, 0.2, 1, 8])
        self.stations.append(Station(f"c{at}", connector, kind, version, obeys_in_s))
        self.chargers[at] = {"id": f"c{at}", "power_kw": round(max_a * len(lines) * KW_PER_A, 2)}
        if not is_dc:
            self.chargers[at]["phases"] = [PHASES[line] for line in lines]

    def choose_limits(self):
        rng, everyone = self.rng, list(self.chargers)
        control = {"controller": rng.choice(["benchmark"] * 4 + ["lookahead"]), "margin_s": 60}
        settings = {"volts": VOLTS, "control": control | {"setpoint_life_s": 1800}}
        unit = rng.choice(["kW", "A"])
        room_kw, self.max_kw = rng.uniform(7, 16), 0
        if rng.random() < 0.35:
            self.max_kw = 12
            is_at_grid = rng.random() < 0.6
            settings["building"] = {"max_kw": self.max_kw, "includes_chargers": is_at_grid}
            self.building_a = [rng.uniform(2, 8) for _ in PHASES]
            room_kw += 6
        limit = round(room_kw if unit == "kW" else room_kw / KW_PER_A / 2, 1)
        settings[f"limit_{unit.lower()}"] = limit
        self.breakers.append(Breaker("site", limit, unit, everyone, has_building=True))
        if everyone[2:] and rng.random() < 0.3:
            self.breakers.append(Breaker("garage", rng.choice([16, 20]), "A", everyone[:2]))
        return settings

    def site(self):
        circuits = [
            {"id": each.name, "limit_a": each.limit, "chargers": listed}
            for each in self.breakers
            if each.name == "garage"
            and (
                listed := [self.chargers[at]["id"] for at in each.connectors if at in self.chargers]
            )
        ]
        pricing = {"fixed_menu": {"scheduled_per_kwh": "0.4", "regular_per_kwh": "0.5"}}
        chargers = list(self.chargers.values())
        return Site().changed(
            chargers=chargers, circuits=circuits, pricing=pricing, **self.settings
        )

    def excuse(self, for_s):
        """A station may have another profile to write first, and may need several tries."""
        slowest_s = max(s.obeys_in_s * (3 if s.kind == "plain" else 30) for s in self.stations)
        is_unsure = not self.software.gateway or any(self.is_deaf(s) for s in self.stations)
        wait_s = for_s + slowest_s + REACTS_S + (NO_ANSWER_S if is_unsure else 0)
        self.excused_until_s = max(self.excused_until_s, time.time() + wait_s)

    def is_deaf(self, station):
        return time.time() < station.deaf_until_s + 1

    # What cars and drivers do.

    def swap_car(self, station):
        if station.connector.car:
            station.unplug()
        if self.rng.random() < 0.8:
            phases, max_a = self.rng.choice([1, 3, 3]), self.rng.choice([16, 32, 32])
            station.plug_in(phases, max_a, declares=self.rng.random() < 0.6)
            asyncio.get_running_loop().call_later(self.rng.uniform(2, 30), self.ask, station)
        if station.kind in ("no default", "nothing", "default only", "one default"):
            self.excuse(0)
        if self.is_at_grid:
            # The building may have risen on a phase that the last car was allowed, and left unused.
            self.excuse(GRID_METER_S)

    def session_id(self, station):
        return self.software.view.charger(self.names[self.stations.index(station)]).session_id

    def ask(self, station):
        rng, software = self.rng, self.software
        if (key := self.session_id(station)) and not self.is_dead:
            leaves = now() + timedelta(minutes=rng.uniform(12, 90))
            asked = {"energy_wh": rng.uniform(500, 9000), "departure_at": leaves}
            software.say(events.Request, session_id=key, **asked)
            software.say(events.Choice, session_id=key, choice=rng.choice(["scheduled", "regular"]))

    def pause(self, station):
        if station.connector.car:
            station.connector.car.paused_until_s = time.time() + self.rng.choice([45, 100, 300])
            if self.is_at_grid:
                # A jump of the building looks like the car going on, until the car does.
                self.hidden_until_s = station.connector.car.paused_until_s

    # What goes wrong.

    def go_offline(self, station):
        station.disconnect(self.rng.choice([10, 200, 5000]))
        self.prolong_excuse()

    def go_deaf(self, station):
        for_s = self.rng.choice([40, 200])
        station.deaf_until_s = time.time() + for_s
        asyncio.get_running_loop().call_later(for_s, station.disconnect, 1)
        self.prolong_excuse()

    def reboot(self, station):
        # A station that the site has forgotten starts no car, as it accepts no card.
        is_known = self.stations.index(station) in self.chargers
        if is_known and station.socket and not self.is_deaf(station) and not station.queue:
            station.boot()
            self.excuse(0)

    def overdraw(self, station):
        has_session = self.session_id(station) and self.stations.index(station) in self.chargers
        if has_session and station.socket and station.connector.car and not self.is_deaf(station):
            station.connector.overdraws_until_s = time.time() + self.rng.choice([200, 600])

    def rename(self, station):
        at = self.stations.index(station)
        if at in self.chargers:
            self.names[at] += "x"
            self.chargers[at]["id"] = self.names[at]
            self.configure(station)

    def remove(self, station):
        if len(self.chargers) > 1 and self.chargers.pop(self.stations.index(station), None):
            self.configure(station)

    def configure(self, station):
        # This ends the session, and the car goes on.
        if station.socket and station.connector.car and self.side_rng.random() < 0.5:
            station.connector.overdraws_until_s = time.time() + LIVE_S
        software = self.software
        software.say(events.SiteConfigured, site=self.site())
        pairs = zip(self.stations, self.names, strict=True)
        software.access = Access(stations=[{"id": s.id, "connectors": [key]} for s, key in pairs])
        if software.gateway:
            software.gateway.use_access(software.access)

    def kill_gateway(self, _station):
        self.software.kill_gateway()
        for station in self.stations:
            station.disconnect(0)
        self.gateway_back_s = time.time() + self.rng.choice([5, 60, 400])
        self.prolong_excuse()

    def stop_services(self, _station):
        if self.is_calm:
            self.software.restart_pricing()
            self.software.down_until_s = time.time() + self.rng.choice([5, 60, 400])

    def prolong_excuse(self):
        if time.time() < self.excused_until_s:
            self.excuse(self.excused_until_s - time.time())

    def cap(self, station):
        rng, at = self.rng, self.stations.index(station)
        own = rng.choice([[], [at] if at in self.chargers else []])
        from_s = time.time() + rng.choice([0, 0, 200])
        limit_kw = rng.choice([2, 5, 8]) + (0 if own else self.max_kw)
        ids = [self.chargers[at]["id"] for at in own]
        start = now() + timedelta(seconds=from_s - time.time())
        self.software.say(events.Limit, limit_kw=limit_kw, charger_ids=ids, start=start)
        everyone = list(range(len(self.stations)))
        self.breakers.append(Breaker("cap", limit_kw, "kW", own or everyone, not own, from_s))
        self.excuse(0)

    def move_building(self, _station):
        if self.max_kw:
            highest_a = self.max_kw / 3 / KW_PER_A
            self.building_a = [self.rng.uniform(1, highest_a) for _ in PHASES]
            self.excuse(GRID_METER_S if self.is_at_grid else 0)
            if time.time() < self.meter_fault[0]:
                self.excuse(METER_SHOWS_S if self.meter_fault[1] else SILENT_S)
            if time.time() < self.hidden_until_s:
                self.excuse(self.hidden_until_s - time.time() + GRID_METER_S)

    def break_meter(self, _station):
        if self.max_kw and self.is_calm and not self.meter_fault[0]:
            frozen = self.rng.choice([None, self.sample([])])
            self.meter_fault = time.time() + self.rng.choice([100, 600]), frozen

    @property
    def is_at_grid(self):
        return bool(self.max_kw) and self.settings["building"]["includes_chargers"]

    @property
    def is_calm(self):
        """Whether wattfare has had the time to act on all that has happened."""
        return time.time() > self.excused_until_s

    def act(self):
        usual = [self.swap_car] * 6 + [self.pause] * 2
        harmless = [self.go_offline, self.go_deaf, self.kill_gateway]
        # Nothing that runs can answer these while it is down, nor raise an alert.
        needs_services = [self.cap, self.reboot, self.overdraw, self.rename, self.remove]
        needs_services += [self.move_building] * 4 + [self.break_meter, self.stop_services]
        is_up = time.time() >= self.software.down_until_s
        action = self.rng.choice(usual + (harmless + needs_services if is_up else []))
        station = self.rng.choice(self.stations)
        # Some faults matter only together, so the second often follows the first.
        if self.pending and is_up and self.rng.random() < 0.6:
            action, station = self.pending
        sequels = {
            self.cap: self.rename,
            self.rename: self.cap,
            self.kill_gateway: self.cap,
            self.break_meter: self.move_building,
        }
        is_sequel = self.pending == (action, station)
        self.pending = (sequels[action], station) if action in sequels and not is_sequel else None
        self.faults[action.__name__.replace("_", " ")] += action not in usual
        action(station)

    # The passing of time.

    def sample(self, draws_a):
        rows = [self.building_a, *(draws_a if self.is_at_grid else ())]
        # No real load is the same to the watt.
        by_phase = (sum(row[at] for row in rows) * KW_PER_A for at in range(3))
        phases_kw = tuple(kw + self.rng.uniform(0, 0.002) for kw in by_phase)
        return Sample(sum(phases_kw), phases_kw, round(self.building_wh, 1), None, True)

    def send_by_phase(self, sample):
        """Each phase goes in an MQTT message of its own, with a third of the count."""
        for at, power_kw in enumerate(sample.phases_kw):
            figures = Figures(power_kw, None, None, None, sample.imported_wh / 3, None)
            whole = self.assembler.take(f"em/{at}", figures, time.time())
        return whole

    def read_building(self, draws_a):
        sample = self.sample(draws_a)
        self.building_wh += sample.power_kw * STEP_S / 3.6
        if time.time() < self.meter_fault[0] and (sample := self.meter_fault[1]) is None:
            return
        if self.assembler and (sample := self.send_by_phase(sample)) is None:
            return
        self.throttle.jump_kw = 0.3
        self.throttle.take(sample, time.time(), self.software.view.allowed_kw() * self.is_at_grid)
        if self.throttle.due_s() <= time.time():
            fields = self.throttle.reading(time.time())
            self.software.say(events.MeterReading, meter="building", **fields)

    def run_devices(self, number, draws_a):
        software, now_s = self.software, time.time()
        if software.gateway is None and now_s >= self.gateway_back_s:
            software.start_gateway()
        for at, station in enumerate(self.stations):
            station.connector.register_wh += sum(draws_a[at]) * KW_PER_A * STEP_S / 3.6
            if station.socket is None or self.is_deaf(station):
                station.connector.overdraws_until_s = 0  # No reading could show it.
            if software.gateway and station.socket is None and now_s >= station.away_until_s:
                software.accept(station.connect())
            if station.transaction and (number + 7 * at) % (60 // STEP_S) == 0:
                station.event("Updated")
        if self.max_kw:
            self.read_building(draws_a)
        if now_s % 900 < STEP_S:
            software.say(events.Tick)
        software.wake_if_due()

    def is_warned_of(self, breaker, draws_a):
        """Of two breakers that carry the same current, the alert names the weaker."""
        # A warning of what may happen in an outage excuses nothing at any other time.
        is_cut_off = not self.software.gateway or any(map(self.is_deaf, self.stations))
        is_cut_off |= time.time() < self.software.down_until_s
        kinds = ("limit-at-risk", "limit-unwatched") if is_cut_off else ("limit-at-risk",)
        alike = (
            each
            for each in self.breakers
            if (each.unit, each.load(draws_a, self.building_a))
            == (breaker.unit, breaker.load(draws_a, self.building_a))
        )
        return any(
            self.software.warns_of(each.name, kinds)
            for each in alike
            if each.limit <= breaker.limit
        )

    def check(self):
        """Return each connector's current, once the rule holds."""
        now_s = time.time()
        draws_a = [each.connector.draw_a(now_s) for each in self.stations]
        overdrawing = {
            at for at, each in enumerate(self.stations) if each.connector.overdraws(now_s)
        }
        for at in overdrawing - self.overdrawing:
            # Once a car has been found to overdraw, wattfare needs no more time to see it.
            if self.session_id(self.stations[at]) not in self.software.found_overdrawing:
                self.excuse(METER_SHOWS_S)
        self.overdrawing = overdrawing
        for breaker in self.breakers:
            load = breaker.load(draws_a, self.building_a)
            is_over = now_s >= breaker.from_s and load > breaker.limit * (1 + ROUNDING_SHARE)
            is_excused = now_s < self.excused_until_s
            is_excused |= any(self.stations[at].is_taking_a_cut for at in breaker.connectors)
            if not is_over or is_excused or self.is_warned_of(breaker, draws_a):
                breaker.over_since_s = None
            else:
                breaker.over_since_s = breaker.over_since_s or now_s
                assert now_s - breaker.over_since_s < ROUNDING_S, (
                    f"{breaker.name} carries {load:.1f} of {breaker.limit} {breaker.unit}"
                )
            if breaker.name == "site" and not self.is_dead:
                self.faults["s live"] += STEP_S
                self.faults["s excused"] += STEP_S * is_excused
                self.faults["s near a limit"] += STEP_S * (0.8 < load / breaker.limit <= 1.005)
                self.faults["s over one, with a cause"] += STEP_S * is_over
        return draws_a

    async def live(self):
        rng = self.rng
        for station in self.stations:
            station.boot()
        self.excuse(0)
        number = 0
        # It dies at any moment of its own work, but not while it has yet to answer a fault.
        while number * STEP_S < LIVE_S or not self.is_calm:
            number += 1
            self.run_devices(number, self.check())
            if number % 10 == 0 and self.software.gateway:
                await self.software.gateway.poll()
            if 5 < number < LIVE_S // STEP_S and rng.random() < (0.2 if number < 30 else 0.035):
                await asyncio.sleep(delay_s := rng.uniform(0, 1))
                self.swap_car(rng.choice(self.stations)) if number < 30 else self.act()
                await asyncio.sleep(-delay_s + STEP_S)
            else:
                await asyncio.sleep(STEP_S)
            if self.software.errors:
                raise self.software.errors[0]
        station = rng.choice(self.stations)
        if station.kind == "plain":
            self.swap_car(station)
            await asyncio.sleep(rng.choice([0.05, 0.3, 0.6, 1.2, 5]))

    async def outlive(self):
        self.is_dead = True
        self.software.down_until_s = float("inf")
        self.software.kill_gateway()
        for station in self.stations:
            station.disconnect(0)
            station.connector.overdraws_until_s = 0
        for number in range(DEAD_S // 30):
            self.excused_until_s = 0
            self.check()
            if self.rng.random() < 0.05:
                self.swap_car(self.rng.choice(self.stations))
            if self.max_kw and number * 30 > 1800:
                self.building_a = [self.max_kw / 3 / KW_PER_A] * 3
                # It may fill the limit by itself, which `site check` warns of.
                self.breakers = [
                    b for b in self.breakers if b.load([[0] * 3] * 4, self.building_a) < b.limit
                ]
            await asyncio.sleep(30)


async def _simulate(seed):
    rng = random.Random(seed)
    with virtual_clock(START_S + rng.randrange(900)):
        world = World(rng, random.Random(-seed))
        try:
            await world.live()
            await world.outlive()
        finally:
            world.software.kill_gateway()
    return world


def simulate(seed):
    return loop.run_seed(_simulate, seed, "simulate-wires")
