"""Market prices, caps and a meter at the grid connection, on top of the faults of the workers."""

import asyncio
from decimal import Decimal

import wattfare_schemas as events
from tests.runtime.faults.loop import minutes
from tests.runtime.faults.scenarios import SITE, START_S, settle
from tests.support.audit import cents
from wattfare.clock import to_datetime
from wattfare_schemas.schedules import limit_at
from wattfare_services.runtime.log import Partition

SITE_ID = "s"
QUARTERS = 6
FEE, FACTOR = Decimal("0.05"), Decimal("1.25")


def quarter(number):
    return to_datetime(START_S + 900 * number)


def send_prices(outside, prices):
    listed = [
        {"start": quarter(at), "end": quarter(at + 1), "price_per_kwh": price}
        for at, price in prices.items()
    ]
    outside.say(events.Prices, SITE_ID, prices=listed)


async def meter_the_grid(outside, energies_wh):
    """On one partition, since the order of readings decides when the energy flowed."""
    for number in range(QUARTERS + 1):
        await minutes(max(15 * number + 1 - (outside.broker.time_s() - START_S) / 60, 0))
        header = {"id": f"grid{number}", "site_id": SITE_ID, "timestamp": quarter(number)}
        register_wh = 5000 + sum(energies_wh[:number])
        reading = events.MeterReading(**header, meter="building", register_wh=register_wh)
        outside.broker.append(Partition("meter", 0), b"", events.encode(reading))


def check_bill(outside, energies_wh, prices):
    statements = sorted(outside.of("statement", SITE_ID), key=lambda each: each.revision)
    final = {each.cycle_start: each.energy_cost for each in statements}
    costs = [(FEE + FACTOR * prices[at]) * wh / 1000 for at, wh in enumerate(energies_wh)]
    # September ends after four quarter hours.
    assert [final[key] for key in sorted(final)] == [cents(sum(costs[:4])), cents(sum(costs[4:]))]


async def with_signals(cluster, outside):
    rng = cluster.rng
    tariff = {"energy": [{"price_per_kwh": FEE}], "demand": [], "prices": {"factor": FACTOR}}
    building = {"max_kw": 4, "includes_chargers": True}
    site = SITE.changed(id=SITE_ID, tariff=tariff, building=building)
    outside.say(events.SiteConfigured, SITE_ID, sloppily=False, site=site)
    energies_wh = [rng.randint(100, 900) for _ in range(QUARTERS)]
    first, prices = (
        {at: Decimal(rng.randint(-200, 900)) / 100 for at in range(QUARTERS)} for _ in range(2)
    )
    cap_kw = rng.randint(6, 10)
    faults = asyncio.create_task(cluster.misbehave(40, rng.randint(5, 15)))
    metering = asyncio.create_task(meter_the_grid(outside, energies_wh))
    await minutes(1)
    send_prices(outside, {at: first[at] for at in range(3)})
    span = {"start": quarter(4), "end": quarter(6)}
    outside.say(events.Limit, SITE_ID, limit_id="kept", limit_kw=cap_kw, **span)
    outside.say(events.Limit, SITE_ID, limit_id="off", limit_kw=0, start=quarter(40))
    outside.say(events.Limit, SITE_ID, limit_id="box", limit_kw=1.5, charger_ids=["1"], **span)
    for key in "12":
        place = {"session_id": key, "charger_id": key, "register_wh": 0}
        outside.say(events.Arrival, SITE_ID, **place, energy_wh=20_000, departure_at=quarter(20))
    await minutes(44)
    faults.cancel()
    cluster.calm()
    await outside.until(lambda: outside.of("limit-report", SITE_ID, limit_id="off"), "a report")
    outside.say(events.LimitRemoved, SITE_ID, limit_id="off")
    await minutes(max(65 - (outside.broker.time_s() - START_S) / 60, 0))
    now = to_datetime(int(outside.broker.time_s()))
    setpoints = sorted(outside.of("setpoint", SITE_ID), key=lambda each: each.revision)
    newest = {each.charger_id: each for each in setpoints}.values()
    assert sum(limit_at(each, now) for each in newest) <= cap_kw, "the cap is passed"
    assert sum(each.fallback_kw for each in newest) <= cap_kw - 4, "the fallbacks pass the cap"
    assert all(limit_at(e, now) <= 1.5 for e in newest if e.charger_id == "1"), "its own is passed"
    await metering
    # Late for some quarter hours, and a correction for the rest, after September's statement.
    send_prices(outside, prices)
    await minutes(20)
    outside.say(events.SiteClosed, SITE_ID, sloppily=False)
    await minutes(5)
    await settle(cluster, outside)
    check_bill(outside, energies_wh, prices)
    reports = sorted(outside.of("limit-report", SITE_ID), key=lambda each: each.revision)
    final = {each.limit_id: (each.state, each.highest_kw) for each in reports}
    assert final.pop("box") == ("over", None)
    assert final == {"kept": ("over", max(energies_wh[4:]) / 250), "off": ("cancelled", None)}
    refused = [e.reason for e in outside.of("dead-letter", SITE_ID) if e.code != "unknown-limit"]
    assert not refused, refused
