"""Groups, fees and tax."""

from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.garage import Garage
from tests.support.live import Live
from wattfare import Site

ZERO = {"scheduled_per_kwh": 0, "regular_per_kwh": 0}
STAFF = {"id": "staff", "fixed_menu": ZERO, "session_fee": 0}
FEES = {"tax_share": "0.2", "idle_fee_per_hour": 2, "session_fee": "0.5", "groups": [STAFF]}
IDLE = {"idle_fee_per_hour": 2, "idle_grace_s": 600}


def charges(receipt):
    return {each.kind: str(each.amount) for each in receipt.charges}


def promise_ten_kwh(site, car="a", charger="1", **fields):
    """Is promised 10 kWh by noon, as SCHEDULED."""
    site.arrive("08:00", car, 10, "12:00", charger, **fields)
    site.choose("08:00", "scheduled", car)


def test_tax_is_added_to_the_energy_and_the_fees_and_stays_out_of_the_revenue():
    site = Live(pricing=FEES)
    groups = {"1": None, "2": "staff", "3": "guests"}
    for car, group in groups.items():
        promise_ten_kwh(site, car, car, group=group)
    for car in groups:
        site.read("11:00", 10_000, car, car)
    for car in groups:
        site.depart("13:45", 10_000, car, car)
    offer = site.last(events.PriceOffer, session_id="1")
    assert (offer.session_fee, offer.idle_fee_per_hour, offer.tax_share) == (0.5, 2, Decimal("0.2"))
    visitor, staff, guest = site.all(events.Receipt)
    # 4.00 for the energy, 0.50, and 2.00 an hour from 12:15.
    assert charges(visitor) == {"session-fee": "0.50", "idle-fee": "3.00", "tax": "1.50"}
    assert (visitor.amount, guest.amount, visitor.lines[0].amount) == (9, 9, 4)
    assert (charges(staff), staff.amount) == ({"idle-fee": "3.00", "tax": "0.60"}, Decimal("3.6"))
    assert site.alerts().count("unknown-group") == 1
    site.send(events.SiteClosed)
    statement = site.last(events.Statement)
    assert (statement.revenue, statement.fees, statement.tax) == (18, 10, Decimal("3.6"))
    assert [(g.group, g.sessions, g.energy_kwh, g.revenue) for g in statement.groups] == [
        ("guests", 1, 10, Decimal("7.5")),
        ("staff", 1, 10, 3),
    ]


def test_tax_may_be_in_the_prices():
    site = Live(pricing=FEES | {"prices_include_tax": True})
    promise_ten_kwh(site)
    site.depart("12:00", 10_000)
    receipt = site.last(events.Receipt)
    assert (receipt.amount, charges(receipt)["tax"]) == (Decimal("4.50"), "0.75")
    assert site.last(events.Peak).revenue == Decimal("3.75")


def test_a_session_with_no_energy_pays_nothing():
    site = Live(pricing=FEES)
    site.arrive("08:00")
    site.choose("08:00", "leave")
    site.read("14:00", 0)
    site.depart("15:00", 0)
    assert (site.last(events.Receipt).amount, site.last(events.Receipt).charges) == (0, ())


def idle_fee(site, car="1"):
    return charges(site.leave(car)).get("idle-fee")


def test_a_car_that_stops_by_itself_pays_from_its_departure_or_from_when_it_was_full():
    site = Garage(pricing=IDLE)
    for car, wanted_wh in (("1", 3300), ("2", 13_200)):
        site.plug_in(car, kwh=5, until="09:00")
        site.choose("08:00", "regular", car)
        site.wanted_wh[car] = wanted_wh
    site.run("10:40")
    assert site.last(events.RunningCost, session_id="1").idle_from.minute == 10
    assert (idle_fee(site, "1"), idle_fee(site, "2")) == ("3.00", "1.00")


@pytest.mark.parametrize("status", ["out-of-service", "faulted"])
def test_a_car_that_was_kept_from_charging_pays_none(status):
    site = Garage(pricing=IDLE)
    site.come("1", 10, "10:00", "regular")
    site.run("08:30")
    site.status("1", status)
    site.draws["1"] = lambda _limit_kw: 0
    site.run("09:00")
    # The car sleeps on, although its charger is back.
    site.status("1", "in-service" if status == "out-of-service" else "online")
    site.run("13:00")
    assert idle_fee(site) is None


def test_a_car_that_the_limits_cut_short_pays_none():
    site = Garage(pricing=IDLE, limit_kw=3)
    assert site.come("1", 10, "09:00").energy_wh == 3000
    site.wanted_wh["1"] = 10_000
    site.run("11:15")
    assert idle_fee(site) is None


def test_a_later_departure_stops_the_idle_fee_but_does_not_undo_it():
    site = Garage(pricing=IDLE)
    site.come("1", 2, "09:00")
    site.run("10:10")
    site.ask("1", until="15:00")
    site.choose("10:10", "scheduled", "1")
    site.run("12:00")
    assert idle_fee(site) == "2.00"


@pytest.mark.parametrize(
    "last_move",
    [
        lambda site: site.choose(site.now, "regular", "1"),
        lambda site: site.choose(site.now, "leave", "1"),
        lambda site: site.status("1", "offline"),
        lambda site: site.meters_wh.update({"1": site.meters_wh["1"] + 20}),
    ],
)
def test_no_last_move_undoes_the_idle_fee(last_move):
    site = Garage(pricing=IDLE)
    site.come("1", 2, "09:00")
    site.run("10:10")
    last_move(site)
    assert idle_fee(site) == "2.00"


def test_a_stop_starts_the_idle_fee_only_from_then_on():
    site = Garage(pricing=IDLE, limit_kw=3)
    site.come("1", 10, "09:00")
    site.wanted_wh["1"] = 10_000
    site.run("11:00")
    site.choose("11:00", "leave", "1")
    site.run("11:40")
    assert idle_fee(site) == "1.00"


def test_a_car_that_is_short_by_its_losses_or_whose_driver_said_nothing_pays_none():
    site = Garage(pricing=IDLE, control={"efficiency": 0.8})
    site.plug_in("1", 12, "10:00")
    site.send(events.Choice, session_id="1", choice="scheduled", stop_at_energy=True)
    assert site.last(events.PriceOffer).energy_wh == 13_200
    site.plug_in("2")
    site.wanted_wh["2"] = 3000
    site.run("15:00")
    assert (idle_fee(site, "1"), idle_fee(site, "2")) == (None, None)


def test_a_change_keeps_the_fees_that_the_driver_first_saw():
    site = Live()
    promise_ten_kwh(site)
    site.send(events.SiteConfigured, site=site.site.changed(pricing=FEES))
    site.ask("a", kwh=12)
    site.choose("08:00", "scheduled")
    site.depart("12:00", 10_000)
    assert site.last(events.Receipt).amount == 4


def test_each_driver_has_a_monthly_allowance():
    site = Live(pricing={"groups": [{"id": "staff", "free_kwh_per_month": 15}]})
    days = ["09-06", "09-07", "09-08", "09-09", "09-10", "10-01"]
    for day, driver in zip(days, ["ada", "ada", "ada", "bo", None, "ada"], strict=True):
        site.arrive(
            f"2023-{day} 08:00", day, 10, f"2023-{day} 12:00", group="staff", driver_id=driver
        )
        site.depart(f"2023-{day} 12:00", 10_000, day)
    assert [o.free_wh for o in site.all(events.PriceOffer)] == [15_000, 5000, 0, 15_000, 0, 15_000]
    assert [float(r.amount) for r in site.all(events.Receipt)] == [0, 2.5, 5, 0, 5, 0]


def test_two_cars_at_once_share_their_driver_s_allowance():
    site = Live(pricing={"groups": [{"id": "staff", "free_kwh_per_month": 15}]})
    for car in "12":
        site.arrive("08:00", car, charger=car, group="staff", driver_id="ada")
    for car in "12":
        site.depart("12:00", 10_000, car, car)
    site.send(events.Correction, session_id="1", energy_wh=12_000)
    assert [float(r.amount) for r in site.all(events.Receipt)] == [0, 2.5, 0, 3.5]


def test_a_group_that_is_joined_late_prices_only_the_rest():
    site = Live(pricing=FEES | {"tax_share": 0})
    promise_ten_kwh(site)
    site.read("09:00", 4000)
    site.ask("a", group="staff")
    site.choose("09:00", "scheduled")
    site.depart("12:00", 10_000)
    receipt = site.last(events.Receipt)
    assert (receipt.group, receipt.amount) == ("staff", Decimal("1.60"))


@pytest.mark.parametrize("first", ["1", "2"])
def test_a_higher_priority_is_served_first_when_the_limit_falls(first):
    site = Garage(limit_kw=14, pricing={"groups": [{"id": "fleet", "priority": 1}]})
    for car in "12":
        site.plug_in(car, kwh=12, until="10:00", group="fleet" if car == first else None)
        site.choose("08:00", "scheduled", car)
    site.send(events.SiteConfigured, site=site.site.changed(limit_kw=8))
    site.run("10:00")
    short_wh = {car: site.leave(car).shortfall_wh for car in "12"}
    assert short_wh.pop(first) <= 1
    assert list(short_wh.values()) == [pytest.approx(8000, abs=5)]


def test_a_group_may_have_its_own_grid():
    grid = {"scheduled_min_per_kwh": "0.05", "regular_min_per_kwh": "0.1", "max_per_kwh": "0.1"}
    site = Live(pricing={"groups": [{"id": "staff", "grid": grid}]})
    site.arrive("08:00", group="staff")
    offer = site.last(events.PriceOffer)
    assert (offer.price_scheduled_per_kwh, offer.price_regular_per_kwh) == (
        Decimal("0.05"),
        Decimal("0.1"),
    )


@pytest.mark.parametrize(
    ("pricing", "cause"),
    [
        ({"groups": [STAFF, STAFF]}, "same id"),
        (
            {"groups": [{"id": "a", "code": "Blue Sky"}, {"id": "b", "code": "bluesky"}]},
            "same code",
        ),
        ({"groups": [STAFF | {"regular_per_kwh": 1}]}, "either fixed_menu or"),
        ({"groups": [{"id": "a", "sesion_fee": 1}]}, "sesion_fee"),
        ({"tax_share": 20}, "such as 0.2"),
    ],
)
def test_a_mistake_in_the_settings_is_named(pricing, cause):
    with pytest.raises(ValueError, match=cause):
        Site().changed(pricing=pricing)
