"""Wrong clocks, meters and senders, on top of the faults of the workers.

The rule that must hold: every input takes effect or gets a dead letter, and every Wh that a meter
showed is on one receipt, is disputed there, or is unassigned.
"""

import asyncio
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial

import pytest

import wattfare_schemas as events
from tests.runtime.faults.loop import minutes
from tests.runtime.faults.outside import Outside
from tests.runtime.faults.scenarios import settle
from tests.support.audit import cents
from wattfare import Site
from wattfare.clock import DAY_S, to_datetime
from wattfare_schemas.codec import refused_event_id

SITE_ID = "m"
SITE = Site().changed(
    id=SITE_ID,
    chargers=[{"id": "1"}, {"id": "2"}],
    building={"max_kw": 20},
    control={"controller": "unmanaged"},
    pricing={"default_per_kwh": "0.33"},
)
STAY_MIN = 20


@dataclass
class Ledger:
    """What the world did. It keeps true time, whatever the host's clock says."""

    outside: Outside
    host_error_s: int = 0
    building_wh: int = 0
    # What the chargers' meters have moved by, and the part of it that they show unbelievably.
    moved_wh: int = 0
    doubtful_wh: int = 0
    stays: list = field(default_factory=list)
    # Each input's id, and whether it has taken effect.
    inputs: dict = field(default_factory=dict)
    alerts: set = field(default_factory=set)

    @property
    def now_s(self):
        return int(self.outside.broker.time_s() - self.host_error_s)

    def set_host_clock(self, error_s):
        self.outside.broker.skip(error_s - self.host_error_s)
        self.host_error_s = error_s

    def say(self, kind, has_effect=None, at_s=None, **fields):
        key = f"m{len(self.inputs)}"
        self.inputs[key] = has_effect or (lambda: True)
        stamp = to_datetime(at_s or self.now_s)
        self.outside.say(kind, SITE_ID, sloppily=False, id=key, timestamp=stamp, **fields)

    def receipt(self, session_id):
        receipts = self.outside.of("receipt", SITE_ID, session_id=session_id)
        return max(receipts, key=lambda each: each.revision, default=None)

    async def wait_for(self, kind, session_id):
        look = partial(self.outside.of, kind, SITE_ID, session_id=session_id)
        return (await self.outside.until(look, f"the {kind} of {session_id}"))[0]


@dataclass
class Stay:
    """One car, which draws a steady power, and what its charger reports of it."""

    ledger: Ledger
    charger_id: str
    id: str
    register_wh: int
    power_kw: int = 6
    time_s: int = 0
    behind_s: int = 0
    shown_wh: int = 0
    may_be_disputed: bool = False

    def report(self, kind, has_effect=None, **fields):
        place = {"session_id": self.id, "charger_id": self.charger_id}
        fields = {"register_wh": self.register_wh, "at_s": self.time_s - self.behind_s} | fields
        self.ledger.say(kind, has_effect, **place, **fields)

    async def arrive(self):
        self.time_s = self.ledger.now_s
        self.ledger.stays.append(self)
        self.report(events.Arrival, energy_wh=9000, departure_at=to_datetime(self.time_s + 7200))
        await self.ledger.wait_for("price-offer", self.id)

    async def charge(self, count_min=STAY_MIN, *, reports=True):
        for _ in range(count_min // 5):
            self.time_s += 300
            await minutes(max(self.time_s - self.ledger.now_s, 0) / 60)
            self.register_wh += self.power_kw * 1000 // 12
            self.shown_wh += self.power_kw * 1000 // 12
            self.ledger.moved_wh += self.power_kw * 1000 // 12
            if reports:
                self.report(events.MeterReading)

    async def depart(self):
        self.report(events.Departure)
        await self.ledger.outside.until(self.has_receipt, f"the whole receipt of {self.id}")

    def has_receipt(self):
        receipt = self.ledger.receipt(self.id)
        return receipt and receipt.energy_wh + receipt.disputed_wh >= self.shown_wh


async def plain(stay):
    await stay.arrive()
    await stay.charge()
    await stay.depart()


async def wrong_rating(stay):
    stay.power_kw = 12
    stay.ledger.alerts.add("rating-wrong")
    await plain(stay)


async def unbelievable_stop(stay):
    """Only a start and a stop, far apart. The operator accepts, or does nothing."""
    stay.power_kw = 60
    await stay.arrive()
    await stay.charge(reports=False)
    await stay.depart()
    stay.may_be_disputed = stay.ledger.outside.rng.random() < 0.5
    if not stay.may_be_disputed:
        stay.ledger.say(events.Correction, session_id=stay.id)
    stay.ledger.doubtful_wh += stay.shown_wh if stay.may_be_disputed else 0
    stay.ledger.alerts.add("energy-disputed")


async def roll_over(stay):
    stay.register_wh = 10**7 - 1700
    stay.may_be_disputed = True
    await stay.arrive()
    await stay.charge(STAY_MIN - 5)
    await minutes(5)
    await stay.charge(5, reports=False)
    stay.register_wh %= 10**7
    stay.ledger.doubtful_wh += 500
    await stay.depart()
    stay.ledger.alerts.add("energy-disputed")


async def no_final_register(stay):
    """The charger loses the car before this one, whose last energy shows only in this start."""
    lost = replace(stay, id=f"{stay.id}-before", may_be_disputed=True)
    await lost.arrive()
    await lost.charge(10)
    await lost.charge(5, reports=False)
    lost.report(events.Departure, register_wh=None)
    await stay.ledger.wait_for("receipt", lost.id)
    stay.register_wh = lost.register_wh
    await plain(stay)
    stay.ledger.alerts.add("energy-disputed")


async def charger_clock_back(stay):
    """The car before it leaves the count from which this one goes on."""
    before = replace(stay, id=f"{stay.id}-before")
    await plain(before)
    stay.register_wh = before.register_wh
    stay.behind_s = 3600
    await plain(stay)
    stay.ledger.alerts.add("charger-clock-wrong")


async def renamed_charger(stay):
    ledger = stay.ledger
    await stay.arrive()
    await stay.charge(10)
    renamed = [{"id": key.replace(stay.charger_id, "new")} for key in "12"]
    ledger.say(events.SiteConfigured, site=SITE.changed(chargers=renamed))
    await ledger.wait_for("receipt", stay.id)
    stay.charger_id = "new"
    await stay.charge(10)
    await stay.depart()
    ledger.say(events.SiteConfigured, site=SITE)
    key = f"{SITE_ID}/new".encode()
    await ledger.outside.until(lambda: not ledger.outside.newest_setpoints[key], "the site")


async def reused_id(stay):
    await plain(stay)
    again = replace(stay)
    await minutes(3)
    again.time_s = stay.ledger.now_s
    again.report(events.Arrival, lambda: False)
    await again.charge(10, reports=False)
    again.report(events.Departure, lambda: False)
    stay.register_wh = again.register_wh


async def stale_start(stay):
    """The charger repeats the start of the car before this one."""
    before = replace(stay, id=f"{stay.id}-before")
    await plain(before)
    await stay.arrive()
    stay.register_wh = before.register_wh
    await stay.charge()
    await stay.depart()


async def lost_session(stay):
    """Nothing is heard of a car between two others, or only after its energy was accepted."""
    ledger = stay.ledger
    before = replace(stay, id=f"{stay.id}-before")
    is_found = ledger.outside.rng.random() < 0.5
    await before.arrive()
    await before.charge(5)
    before.report(events.Departure, register_wh=None if is_found else before.register_wh)
    await ledger.wait_for("receipt", before.id)
    start = replace(before, id=f"{stay.id}-lost", time_s=ledger.now_s, shown_wh=0)
    lost = replace(start)
    await lost.charge(10, reports=False)
    stay.register_wh = lost.register_wh
    await plain(stay)
    if is_found:
        await ledger.outside.until(lambda: ledger.receipt(before.id).disputed_wh, "the dispute")
        ledger.say(events.Correction, session_id=before.id)
        await ledger.outside.until(lambda: not ledger.receipt(before.id).disputed_wh, "its end")
        ledger.stays.append(lost)
        start.report(events.Arrival)
        await lost.depart()


async def two_ids(stay):
    """A back end sends a stay once more, under another id. One of the two is billed."""
    again = replace(stay, id=f"{stay.id}-again")
    await stay.arrive()
    again.time_s = stay.time_s
    await stay.charge(10)
    await stay.depart()
    stay.ledger.stays.append(again)
    again.report(events.Arrival)
    again.time_s, again.register_wh = stay.time_s, stay.register_wh
    again.shown_wh, stay.shown_wh = stay.shown_wh, 0
    await again.depart()


async def changed_request(stay):
    await stay.arrive()
    offer = await stay.ledger.wait_for("price-offer", stay.id)
    stay.report(events.Arrival, lambda: offer.requested_wh == 4000, energy_wh=4000)
    await stay.charge()
    await stay.depart()


async def reported_late(stay):
    ledger = stay.ledger
    began_s = ledger.now_s
    await minutes(STAY_MIN + 3)
    ledger.stays.append(stay)
    stay.time_s = began_s
    left_at = to_datetime(began_s + 60 * STAY_MIN)

    def has_own_terms():
        (offer,) = ledger.outside.of("price-offer", SITE_ID, session_id=stay.id)
        receipt = ledger.receipt(stay.id)
        is_default_price = receipt.amount == cents(Decimal("0.33") * stay.shown_wh / 1000)
        return is_default_price and offer.departure_at == receipt.departure_at == left_at

    stay.report(events.Arrival, has_own_terms, energy_wh=9000, departure_at=left_at)
    await stay.charge(reports=False)
    await stay.depart()


async def old_queue(stay):
    stay.time_s = stay.ledger.now_s - 40 * DAY_S
    stay.report(events.Arrival, lambda: False)
    stay.report(events.Departure, lambda: False, register_wh=stay.register_wh + 5000)


async def feeding_back(stay):
    ledger = stay.ledger
    count = {"meter": "building", "power_kw": -6}
    ledger.say(events.MeterReading, **count, register_wh=10**6 + ledger.building_wh)
    await minutes(5)
    ledger.building_wh -= 500
    ledger.say(events.MeterReading, **count, register_wh=10**6 + ledger.building_wh)


async def host_clock_wrong(stay):
    """The host's clock is a year or a day ahead, or in 2000. Then an earlier stay is sent again."""
    ledger = stay.ledger
    before = replace(stay, id=f"{stay.id}-before")
    await before.arrive()
    start = replace(before)
    await before.charge(5)
    await before.depart()
    stay.register_wh = before.register_wh
    await stay.arrive()
    await stay.charge(10)
    seen = len(ledger.outside.heard)
    ledger.set_host_clock(ledger.outside.rng.choice([365, 1, -23 * 365]) * DAY_S)
    await minutes(ledger.outside.rng.uniform(8, 35))
    wrong_s = ledger.outside.broker.time_s()

    def has_followed():
        stamps_s = (each.timestamp.timestamp() for each in ledger.outside.heard[seen:])
        return any(abs(stamp_s - wrong_s) < 7200 for stamp_s in stamps_s)

    await ledger.outside.until(has_followed, "an output by the wrong clock")
    ledger.set_host_clock(0)
    ledger.alerts.add("clock-corrected")
    start.report(events.Arrival)
    before.report(events.Departure)
    stay.time_s = ledger.now_s
    await stay.charge(10)
    await stay.depart()


MISHAPS = (
    wrong_rating,
    unbelievable_stop,
    roll_over,
    no_final_register,
    charger_clock_back,
    renamed_charger,
    reused_id,
    stale_start,
    lost_session,
    two_ids,
    changed_request,
    reported_late,
    old_queue,
    feeding_back,
    host_clock_wrong,
)


def check_nothing_is_lost_in_silence(ledger):
    outside = ledger.outside
    told = {refused_event_id(letter) for letter in outside.of("dead-letter", SITE_ID)}
    for key, has_effect in ledger.inputs.items():
        assert key in told or has_effect(), f"input {key} had no effect and no dead letter"
    for stay in ledger.stays:
        receipt = ledger.receipt(stay.id)
        accounted_wh = receipt.energy_wh + receipt.disputed_wh * stay.may_be_disputed
        assert accounted_wh == stay.shown_wh, f"{stay.shown_wh} Wh were shown, but {receipt}"
    missing = ledger.alerts - {alert.kind for alert in outside.of("alert", SITE_ID)}
    assert not missing, f"the operator was not told: {missing}"
    receipts = [ledger.receipt(stay.id) for stay in ledger.stays]
    statements = sorted(outside.of("statement", SITE_ID), key=lambda each: each.revision)
    final = {statement.cycle_start: statement for statement in statements}.values()
    on_receipts_wh = sum(receipt.energy_wh + receipt.disputed_wh for receipt in receipts)
    unassigned_wh = sum(each.unassigned_kwh * 1000 for each in final)
    assert on_receipts_wh + unassigned_wh == pytest.approx(ledger.moved_wh), (
        "energy is not conserved"
    )
    load_wh = ledger.moved_wh - ledger.doubtful_wh + ledger.building_wh
    assert sum(round(each.energy_kwh * 1000, 3) for each in final) == pytest.approx(load_wh), (
        "the statements lack energy"
    )
    assert sum(each.revenue for each in final) == sum(receipt.amount for receipt in receipts)
    assert all(each.timestamp.year == 2023 for each in statements), "a false statement"


async def with_mishaps(cluster, outside):
    rng = cluster.rng
    ledger = Ledger(outside)
    ledger.say(events.SiteConfigured, site=SITE)
    faults = asyncio.create_task(cluster.misbehave(70, rng.randint(5, 20)))
    for number, mishap in enumerate(rng.sample(MISHAPS, 3)):
        cluster.faults[mishap.__name__.replace("_", " ")] += 1
        # Each has a meter of its own, too far from the last to go on from it.
        stay = Stay(ledger, rng.choice("12"), f"s{number}", 4_076_000 + 1_000_000 * number)
        await mishap(stay)
        await minutes(2)
    faults.cancel()
    cluster.calm()
    await minutes(10)
    ledger.say(events.SiteClosed)
    await minutes(5)
    await settle(cluster, outside)
    check_nothing_is_lost_in_silence(ledger)
