"""Valid events in senseless orders, at sites with odd settings.

An error in a handler ends the process, and would do so again at each restart, so none may occur.
"""

import random
from datetime import timedelta

import pytest

import wattfare_schemas as events
from tests.support.live import Live
from wattfare import Car, Site, Situation
from wattfare.control.dispatch import dispatch

STATUSES = ("online", "offline", "faulted", "schedule-accepted", "schedule-rejected", "in-service")
DEMANDS = (
    [],
    [{"price_per_kw": 20, "ratchet": {"share": "0.75"}}],
    [{"price_per_kw": 20}, {"name": "late", "price_per_kw": 40, "hours": ["16:00-21:00"]}],
)


def settings(rng):
    pick = rng.choice
    return {
        "volts": 230,
        "chargers": [
            {"id": key, "power_kw": pick([0.1, 3.68, 22, 150]), "phases": pick([[], ["L1"]])}
            for key in "1234"[: pick([3, 4])]
        ],
        "limit_kw": pick([None, 0.5, 12, 40]),
        "limit_a": pick([None, None, 16]),
        "building": pick([None, {"max_kw": 10, "solar_kw": pick([0, 10])}]),
        "tariff": {"window_minutes": pick([15, 60]), "demand": pick(DEMANDS)},
        "control": {"never_pause": rng.random() < 0.3, "watch_only": rng.random() < 0.1},
    }


def send_a_limit(site, rng, when, car):
    """A cap, or a car's own limits."""
    pick = rng.choice
    if rng.random() < 0.6:
        on = {"limit_id": pick("xy"), "charger_ids": pick([[], ["1"], ["2", "4"]])}
        site.send(events.Limit, when, **on, limit_kw=pick([0, 1, 8]))
    else:
        limits = {"min_kw": pick([None, 0, 3, 99]), "max_kw": pick([None, 0.1, 4])}
        site.send(events.Request, when, session_id=car["car"], **limits)


def act(site, rng, cars):
    pick = rng.choice
    when = site.now + timedelta(seconds=pick([0, 1, 200, 900, 3000, pick([3000, 90_000, 800_000])]))
    stamp = pick([None] * 8 + [when - timedelta(seconds=pick([60, 9000, 500_000]))])
    if (kind := rng.random()) < 0.2 or not cars:
        cars.append({"car": f"c{len(cars)}", "charger": pick("1234"), "wh": pick([0, 5000])})
    car = pick(cars[-4:]) if kind >= 0.2 else cars[-1]
    if kind < 0.25:
        until = pick([None, when + timedelta(seconds=pick([-3600, 1, 4000, 30_000, 1_700_000]))])
        site.arrive(when, **car, kwh=pick([None, 0.0001, 1, 30, 4999]), until=until, stamp=stamp)
    elif kind < 0.4:
        site.choose(when, pick(["scheduled", "scheduled", "regular", "leave"]), car["car"])
    elif kind < 0.6:
        car["wh"] += pick([0, 10, 1500])
        site.read(when, **car | pick([{}] * 8 + [{"wh": 0}, {"wh": 9e9}]), stamp=stamp)
    elif kind < 0.67:
        site.depart(when, **car | pick([{}, {"wh": None}, {"wh": 0}]), stamp=stamp)
    elif kind < 0.78:
        site.send(events.ChargerStatus, when, charger_id=car["charger"], status=pick(STATUSES))
    elif kind < 0.85:
        meter = {"meter": pick(["building", "solar"]), "power_kw": pick([None, 0, 8, 45])}
        site.send(events.MeterReading, when, stamp, **meter, register_wh=when.timestamp() - 1e9)
    elif kind < 0.88:
        site.send(events.SiteConfigured, when, site=site.site.changed(**settings(rng)))
    elif kind < 0.93:
        send_a_limit(site, rng, when, car)
    else:
        site.tick(when)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_whatever_comes_each_offer_gets_a_receipt(seed):
    rng, cars = random.Random(seed), []
    controller = rng.choice(["lookahead", "lookahead", "benchmark", "threshold", "unmanaged"])
    site = Live(controller=controller, pricing={"fixed_menu": None}, **settings(rng))
    for _ in range(120):
        act(site, rng, cars)
    site.send(events.SiteClosed)
    receipts = {receipt.session_id: receipt.energy_wh for receipt in site.all(events.Receipt)}
    assert receipts.keys() == {offer.session_id for offer in site.all(events.PriceOffer)}
    assert min(receipts.values()) >= 0


def test_a_low_limit_that_outlasts_the_stay_is_gathered_within_it():
    car = Car("a", 4.0, 3600, charger_id="1")
    found = dispatch(Situation(Site(volts=230), 0, (car,)), {"a": [(0, 0.1)]}, {})
    assert found.short_kwh == {}
    assert all(kw == 0 or kw >= 1.38 for _, kw in found.schedules["a"])
