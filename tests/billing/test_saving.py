from datetime import timedelta
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at
from wattfare_schemas.outbound import MeteredLoad

TARIFF = {"energy": [{"price_per_kwh": "0.1"}], "demand": [{"price_per_kw": 20}]}


def two_slow_cars():
    """Each has 6.6 kWh in four hours, and the first draws twice as fast in its last hour."""
    site = Live(tariff=TARIFF)
    for car in "12":
        site.arrive("08:00", car, charger=car, driver_id=f"driver {car}")
        site.choose("08:00", "scheduled", car)
    site.read("11:00", 3960, "1", "1")
    site.read("11:00", 4950, "2", "2")
    for car in "12":
        site.depart("12:00", 6600, car, car)
    return site


def test_a_statement_has_the_bill_of_unmanaged_charging_and_who_was_in_the_peak():
    site = two_slow_cars()
    site.send(events.SiteClosed)
    statement = site.last(events.Statement)
    # 2.64 + 1.65 kW against 2 x 6.6 kW, at 20 a kW, and 13.2 kWh at 0.10.
    assert (statement.bill, statement.unmanaged_bill) == (Decimal("87.12"), Decimal("265.32"))
    assert (statement.saving, statement.unmanaged_peak_kw) == (Decimal("178.20"), 13.2)
    assert at("11:00") <= statement.peak_start < at("12:00")
    drew = [(each.driver_id, each.energy_wh) for each in statement.peak_sessions]
    assert drew == [("driver 1", 660), ("driver 2", 412)]


def test_a_correction_moves_the_unmanaged_bill_too():
    site = two_slow_cars()
    site.send(events.Correction, "12:05", session_id="2", energy_wh=0)
    peak = site.last(events.Peak)
    # The second car's steady 1.65 kW are now unassigned, and count as they were metered.
    assert (peak.unmanaged_peak_kw, peak.unmanaged_bill) == (8.25, Decimal("166.32"))


def test_the_load_events_give_every_quarter_hour_as_it_was_metered():
    site = two_slow_cars()
    site.tick("12:15")
    load_kw = {
        each.start + timedelta(minutes=15 * number): power_kw
        for each in site.all(MeteredLoad)
        for number, power_kw in enumerate(each.power_kw)
    }
    drawn_kw = [power_kw for _, power_kw in sorted(load_kw.items()) if power_kw]
    assert drawn_kw == pytest.approx([1.32 + 1.65] * 12 + [2.64 + 1.65] * 4)


def test_a_late_reading_that_leaves_the_receipt_as_it_is_moves_the_load_at_once():
    site = Live(tariff=TARIFF)
    site.arrive("08:00")
    site.choose("08:00", "regular")
    site.depart("09:00", 1500)
    site.read("09:01", 1500, stamp="08:15")
    load = site.last(MeteredLoad)
    assert (load.start, list(load.power_kw[:4])) == (at("08:00"), [6, 0, 0, 0])
    assert len(site.all(events.Receipt)) == 1
