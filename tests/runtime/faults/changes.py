"""Drivers of several groups who change their minds, on top of the faults of the workers.

Each receipt must equal a sum that is worked out here, from the offers that the driver saw.
"""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

import wattfare_schemas as events
from tests.runtime.faults.loop import minutes
from tests.runtime.faults.outside import Outside
from tests.runtime.faults.scenarios import SITE, settle
from tests.support.audit import cents
from wattfare.clock import to_datetime
from wattfare_services.runtime.log import Partition

SITE_ID = "c"
TAX = Decimal("0.19")
FREE_WH = 700
SESSION_FEES = {None: "0.5", "unheard-of": "0.5", "staff": "0", "fleet": "1.25"}
GROUPS = [
    {"id": "staff", "session_fee": 0, "free_kwh_per_month": FREE_WH / 1000},
    {"id": "fleet", "session_fee": "1.25", "regular_per_kwh": "0.31", "priority": 1},
]


@dataclass
class Driver:
    """Draws in bursts, and never while a choice is on its way, so each Wh has one clear price."""

    outside: Outside
    id: str
    group: str | None
    drawn_wh: int = 0
    idle_s: int = 0
    offer: events.PriceOffer | None = None
    choice: str | None = None
    # Each burst's choice, price and energy.
    bursts: list = field(default_factory=list)

    @property
    def now_s(self):
        return int(self.outside.broker.time_s())

    def say(self, kind, **fields):
        self.outside.say(kind, SITE_ID, session_id=self.id, **fields)

    def read(self):
        """On one partition, since the order of readings decides when the energy flowed."""
        place = {"site_id": SITE_ID, "session_id": self.id, "charger_id": self.id}
        stamp = {"id": f"{self.id}-{self.now_s}", "timestamp": to_datetime(self.now_s)}
        reading = events.MeterReading(**place, **stamp, register_wh=5000 + self.drawn_wh)
        self.outside.broker.append(Partition("meter", 0), b"", events.encode(reading))

    async def wait_for_offer(self):
        revision = self.offer.revision + 1 if self.offer else 1

        def look():
            return self.outside.of("price-offer", SITE_ID, session_id=self.id, revision=revision)

        (self.offer,) = await self.outside.until(look, f"offer {revision} of {self.id}")

    async def choose(self, choice):
        seen = len(self.outside.heard)
        self.say(events.Choice, choice=choice, revision=self.offer.revision)

        def holds():
            plans = (each for each in self.outside.heard[seen:] if each.type == "plan")
            newest = max(plans, key=lambda plan: plan.revision, default=None)
            promises = (
                [(p.session_id, p.choice, p.revision) for p in newest.promises] if newest else []
            )
            return (self.id, choice, self.offer.revision) in promises

        await self.outside.until(holds, f"the choice of {self.id}")
        self.choice = choice
        await minutes(1)
        self.read()

    async def draw(self):
        await minutes(4)
        energy_wh = self.outside.rng.randint(1, 440)
        self.drawn_wh += energy_wh
        self.bursts.append(
            (self.choice, getattr(self.offer, f"price_{self.choice}_per_kwh"), energy_wh)
        )
        self.read()
        await minutes(1)

    async def change(self, choice, **request):
        self.say(events.Request, **request)
        await self.wait_for_offer()
        await self.choose(choice)

    async def charge(self):
        rng = self.outside.rng
        request = {"energy_wh": 9000, "departure_at": to_datetime(self.now_s + 9 * 3600)}
        self.say(
            events.Arrival,
            charger_id=self.id,
            register_wh=5000,
            group=self.group,
            driver_id=self.id,
            **request,
        )
        await self.wait_for_offer()
        await self.choose(rng.choice(["scheduled", "regular"]))
        for _ in range(rng.randint(1, 3)):
            await self.draw()
            if self.choice == "scheduled" and rng.random() < 0.3:
                await self.choose("regular")
                continue
            if rng.random() < 0.3:
                await self.choose("leave")
            until = to_datetime(self.now_s + rng.randint(6, 12) * 3600)
            request = rng.choice(
                [{}, {"energy_wh": rng.randint(4000, 20_000)}, {"departure_at": until}]
            )
            await self.change(rng.choice(["scheduled", "regular"]), **request)
        await self.draw()

    async def leave(self):
        if self.outside.rng.random() < 0.5:
            departure_s = self.now_s + 600
            await self.change(
                "scheduled", energy_wh=self.drawn_wh, departure_at=to_datetime(departure_s)
            )
            await minutes(15)
            self.idle_s = max(self.now_s - departure_s - 120, 0)
        stop = {"charger_id": self.id, "register_wh": 5000 + self.drawn_wh}
        self.say(events.Departure, **stop, timestamp=to_datetime(self.now_s))

    def owed(self, tax_is_included):
        """The whole sum, and the tax in it."""
        by_price_wh, free_wh = Counter(), FREE_WH * (self.group == "staff")
        for choice, price, energy_wh in self.bursts:
            by_price_wh[choice, price] += max(energy_wh - free_wh, 0)
            free_wh = max(free_wh - energy_wh, 0)
        total = sum(
            cents(price * energy_wh / 1000) for (_, price), energy_wh in by_price_wh.items()
        )
        total += Decimal(SESSION_FEES[self.group]) + cents(Decimal(3) * self.idle_s / 3600)
        if tax_is_included:
            return total, cents(total - total / (1 + TAX))
        return total + cents(total * TAX), cents(total * TAX)


async def with_changes(cluster, outside):
    rng = cluster.rng
    tax_is_included = rng.random() < 0.5
    fees = {"session_fee": "0.5", "idle_fee_per_hour": 3, "idle_grace_s": 120, "tax_share": TAX}
    # An offer outlasts any outage, as a lapsed one would change what is owed.
    pricing = fees | {"prices_include_tax": tax_is_included, "groups": GROUPS, "offer_life_s": 7200}
    site = SITE.changed(id=SITE_ID, pricing=pricing, limit_kw=rng.choice([None, 9]))
    outside.say(events.SiteConfigured, SITE_ID, sloppily=False, site=site)
    drivers = [Driver(outside, key, rng.choice(list(SESSION_FEES))) for key in "12"]
    faults = asyncio.create_task(cluster.misbehave(40, rng.randint(5, 15)))
    await asyncio.gather(*(driver.charge() for driver in drivers))
    faults.cancel()
    cluster.calm()
    await minutes(15)
    await asyncio.gather(*(driver.leave() for driver in drivers))
    await minutes(5)
    outside.say(events.SiteClosed, SITE_ID, sloppily=False)
    await minutes(5)
    await settle(cluster, outside)
    revenue = 0
    for driver in drivers:
        offers = outside.of("price-offer", SITE_ID, session_id=driver.id)
        assert len(offers) == driver.offer.revision, f"a repeat gave {driver.id} another offer"
        receipt = max(
            outside.of("receipt", SITE_ID, session_id=driver.id), key=lambda r: r.revision
        )
        amount, tax = driver.owed(tax_is_included)
        assert (receipt.energy_wh, receipt.amount) == (driver.drawn_wh, amount), (
            f"{driver.bursts} was billed {receipt}"
        )
        revenue += amount - tax
    statements = sorted(outside.of("statement", SITE_ID), key=lambda each: each.revision)
    assert sum(each.revenue for each in {s.cycle_start: s for s in statements}.values()) == revenue
    refused = [each.reason for each in outside.of("dead-letter", SITE_ID)]
    assert not refused, refused
    is_told = bool(outside.of("alert", SITE_ID, kind="unknown-group"))
    assert is_told == any(driver.group == "unheard-of" for driver in drivers)
