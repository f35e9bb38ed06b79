"""What real meters and senders do. REGULAR costs 0.50 here, and SCHEDULED 0.40."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at


def charged(start_wh, readings_wh, stop_wh):
    """A session from 09:00, with a reading every ten minutes."""
    site = Live()
    site.arrive("09:00", wh=start_wh, kwh=19)
    times = (f"{9 + minutes // 60:02}:{minutes % 60:02}" for minutes in range(10, 180, 10))
    for register_wh, when in zip(readings_wh, times, strict=False):
        site.read(when, register_wh)
    site.depart(next(times), stop_wh)
    site.tick()
    return site


@pytest.mark.parametrize(
    ("start_wh", "readings_wh", "stop_wh", "billed_wh"),
    [
        pytest.param(13_422_000, [13_423_000, 0, 13_424_000], 13_425_000, 3000, id="a zero"),
        pytest.param(13_422_000, [13_423_000, 0, 0, 0, 13_427_000], 13_428_000, 6000, id="zeros"),
        pytest.param(13_422_000, [13_423_000, 400, 1400, 2400], 3400, 4400, id="a reset for good"),
        pytest.param(13_422_000, [13_423_000, 0], 1000, 2000, id="a reset before the stop"),
        pytest.param(5000, [6000, 900_000, 8000], 9000, 4000, id="a spike"),
        pytest.param(5000, [6000, 907_000, 908_000], 909_000, 3000, id="another meter for good"),
        pytest.param(5000, [6000, 5990, 7000], 8000, 3000, id="a small step back"),
        pytest.param(5000, [5000, 7000, 7000, 9000], 10_000, 5000, id="a stale register"),
        pytest.param(4_076_000, [1000, 2000, 3000], 4_080_000, 4000, id="readings from zero"),
        pytest.param(4_076_000, [1000, 2000, 3000], 4_078_990, 2990, id="and a lower stop"),
        pytest.param(4_076_000, [0, 500, 1000, 1500], 4_080_500, 4500, id="and a higher stop"),
        pytest.param(0, [70_000, 71_000, 72_000], 0, 2000, id="a start and a stop of zero"),
        pytest.param(70, [70_000, 71_000, 72_000], 72, 2000, id="a start and a stop in kWh"),
    ],
)
def test_a_faulty_register_gives_no_spike_and_no_negative_energy(
    start_wh, readings_wh, stop_wh, billed_wh
):
    site = charged(start_wh, readings_wh, stop_wh)
    peak = site.last(events.Peak)
    assert site.last(events.Receipt).energy_wh == billed_wh == round(peak.energy_kwh * 1000)
    assert peak.peak_kw <= 6.6 * 1.15
    for follower in site.runtime.followers.values():
        load = follower.sites["slrpev"].site_state.load
        assert 0 <= load.energy_mwh.min() <= load.energy_mwh.max() == peak.peak_kw * 250_000


@pytest.mark.parametrize("departure_first", [False, True])
@pytest.mark.parametrize(
    "readings_wh",
    [
        {"12:00": 9000},
        {"11:45": 4000, "12:00": 5500},
        {"11:00": 9000, "12:00": 9000},
        {"11:00": 6000, "11:15": 7000, "11:30": 8000},
    ],
)
def test_readings_from_after_the_departure_count_in_neither_order(readings_wh, departure_first):
    site = Live()
    site.arrive("09:00", wh=1000, kwh=19)
    site.tick("12:00")
    sends = [
        lambda: [site.read(None, wh, stamp=when) for when, wh in readings_wh.items()],
        lambda: site.depart(None, 4000, stamp="10:00"),
    ]
    for send in reversed(sends) if departure_first else sends:
        send()
    site.tick("12:15")
    receipt, peak = site.last(events.Receipt), site.last(events.Peak)
    assert (receipt.energy_wh, receipt.disputed_wh, receipt.departure_at) == (3000, 0, at("10:00"))
    assert peak.recent_kw[-13:-9] == (3, 3, 3, 3)
    assert peak.unassigned_kwh == peak.energy_kwh - 3 == max(readings_wh.values()) / 1000 - 4
    told = ({"session-over"}, False) if departure_first else (set(), True)
    assert (set(site.codes()), "reading-after-end" in site.alerts()) == told


@pytest.mark.parametrize("stop_wh", [0, 9, 5999])
def test_an_early_stop_that_fits_no_reading_takes_nothing_back(stop_wh):
    site = Live()
    site.arrive("09:00", wh=0, kwh=19)
    site.read("10:00", 6000)
    site.read("11:00", 9000)
    site.depart(None, stop_wh, stamp="10:30")
    assert site.last(events.Receipt).energy_wh == 9000


def test_a_start_of_zero_goes_on_from_the_charger_s_last_register():
    site = charged(70_000, [71_000], 72_000)
    site.arrive("10:00", car="b", wh=0)
    site.depart("11:00", 77_000, car="b")
    assert site.last(events.Receipt).energy_wh == 5000


def test_a_false_spike_is_not_headroom_for_the_planner():
    site = Live()
    site.arrive("09:00", kwh=6, until="12:00")
    site.choose("09:00", "scheduled")
    site.read("09:15", 50_000)
    site.arrive("09:15", car="b", charger="2", kwh=2.75)
    site.choose("09:15", "scheduled", car="b")
    assert max(step.power_kw for step in site.last(events.PowerPlan).steps) == pytest.approx(3)


def test_a_reading_above_the_rating_is_set_aside_and_counted():
    site = charged(0, [1000, 9000], 9e6)
    assert site.codes() == ["implausible-reading"] * 2
    assert site.last(events.Receipt).energy_wh == 1000


def test_a_register_in_whole_kilowatt_hours_is_believed():
    site = Live()
    site.arrive("09:00")
    for minute in range(1, 31):
        site.read(f"09:{minute:02}", 1000 * (minute // 10))
    site.depart("09:30", 3000)
    assert (site.codes(), site.last(events.Receipt).energy_wh) == ([], 3000)


@pytest.mark.parametrize("stamp", [datetime(1970, 1, 1, tzinfo=UTC), "2023-10-01 06:00"])
def test_a_wild_stamp_moves_neither_the_clock_nor_the_cycle(stamp):
    site = Live("2023-09-30 21:00")
    site.arrive("2023-09-30 21:00", until="2023-09-30 23:00", stamp=stamp)
    site.read("2023-09-30 21:15", 1000, stamp=stamp)
    site.send(events.Tick, stamp=stamp)
    site.depart("2023-09-30 21:30", 2000, stamp=stamp)
    site.tick()
    assert not site.all(events.Statement)
    peak, receipt = site.last(events.Peak), site.last(events.Receipt)
    assert (peak.timestamp, peak.peak_kw, peak.energy_kwh) == (at("2023-09-30 21:45"), 4, 2)
    assert (receipt.arrival_at, receipt.departure_at) == (
        at("2023-09-30 21:00"),
        at("2023-09-30 21:30"),
    )


@pytest.mark.parametrize("departure_first", [False, True])
def test_late_readings_are_booked_to_their_own_windows_across_a_cycle_s_end(departure_first):
    site = Live("2023-09-30 21:00")
    site.arrive("2023-09-30 22:00", until="2023-10-01 01:00")
    site.tick("2023-10-01 00:00")
    assert site.last(events.Statement).energy_kwh == 0
    now = "2023-10-01 01:00"
    if departure_first:
        site.depart(now, 6000)
        site.tick(now)
        assert site.last(events.Statement).peak_kw == 2
    # All of it was drawn from 23:15 to 00:15, at 6 kW.
    for stamp, wh in [
        ("2023-09-30 23:15", 0),
        ("2023-10-01 00:15", 6000),
        ("2023-09-30 23:45", 3000),
    ]:
        site.read(now, wh, stamp=stamp)
    site.depart(now, 6000)
    site.tick()
    statement = site.last(events.Statement)
    assert (statement.revision, statement.peak_kw, statement.energy_kwh) == (
        2 + departure_first,
        6,
        4.5,
    )
    assert (statement.revenue, site.last(events.Peak).energy_kwh) == (3, 1.5)
    assert len(site.all(events.Receipt)) == 1


@pytest.mark.parametrize("ids", [{"id": "same"}, {}], ids=["one id", "two ids"])
def test_the_same_start_choice_and_stop_twice_give_one_session_and_one_bill(ids):
    site = Live()
    for when in ("09:00", "09:01"):
        site.arrive(when, stamp="09:00", **ids)
        site.choose(when, "scheduled", **ids)
    for when in ("12:00", "2023-09-12 12:00"):
        site.tick(when)
        site.depart(when, 6600, stamp="12:00", **ids)
        site.arrive(when, stamp="09:00", **ids)
    assert (len(site.all(events.PriceOffer)), site.codes()) == (1, [])
    assert [receipt.amount for receipt in site.all(events.Receipt)] == [Decimal("2.64")]


def test_a_repeat_that_comes_after_the_week_of_memory_is_refused():
    site = Live()
    site.arrive("09:00")
    site.depart("12:00", 6600)
    for day in range(7, 16):
        site.tick(f"2023-09-{day:02} 12:00")
    site.arrive(site.now, stamp="09:00")
    site.depart(site.now, 6600, stamp="12:00")
    assert (site.codes(), len(site.all(events.Receipt))) == (["too-old"] * 2, 1)


def test_events_that_overtake_their_arrival_wait_for_it():
    site = Live()
    site.depart("12:00", 7600)
    site.choose("12:00", "scheduled", stamp="09:00")
    site.read("12:00", 7600, stamp="10:00")
    site.arrive("12:01", wh=1000, stamp="09:00")
    site.tick()
    receipt = site.last(events.Receipt)
    assert (receipt.choice, receipt.energy_wh, site.last(events.Peak).peak_kw) == (
        "scheduled",
        6600,
        6.6,
    )
    assert site.codes() == site.alerts() == []


def test_a_departure_with_no_arrival_is_billed_from_the_charger_s_last_register():
    site = Live()
    site.arrive("08:00", wh=1000)
    site.depart("09:00", 2000)
    site.depart("11:00", 6000, car="ghost")
    site.choose("11:00", "regular", car="nobody")
    site.tick("11:30")
    site.tick()
    assert (site.alerts(), site.codes()) == (["no-arrival"], ["unknown-session"])
    assert site.last(events.Receipt, session_id="ghost").amount == 2
    assert site.last(events.Peak).energy_kwh == 5


def test_an_arrival_that_comes_after_the_wait_still_brings_its_first_register():
    site = Live()
    site.read("09:10", 2000)
    site.read("09:30", 4000)
    site.arrive("09:31", wh=1000, stamp="09:00")
    site.depart("10:00", 7000)
    site.tick()
    assert (site.last(events.Receipt).energy_wh, site.last(events.Peak).peak_kw) == (6000, 6)


def test_a_choice_after_the_offer_expired_leaves_the_default():
    site = Live()
    site.arrive("09:00")
    site.choose("09:06", "scheduled")
    site.depart("12:00", 6600)
    assert (site.codes(), site.last(events.Receipt).amount) == (
        ["choice-too-late"],
        Decimal("3.30"),
    )


def test_an_arrival_on_a_busy_charger_ends_the_session_before_at_its_own_register():
    site = Live()
    site.arrive("09:00")
    site.read("09:30", 3000)
    site.arrive("10:00", car="b", wh=5000)
    assert site.last(events.Setpoint, charger_id="1").session_id == "b"
    assert site.last(events.Receipt).energy_wh == 5000
    site.depart("10:01", 5000, stamp="09:55")
    site.depart("11:00", 6000, car="b")
    site.tick()
    assert [(r.session_id, r.departure_at, r.energy_wh) for r in site.all(events.Receipt)] == [
        ("a", at("10:00"), 5000),
        ("a", at("09:55"), 5000),
        ("b", at("11:00"), 1000),
    ]
    peak = site.last(events.Peak)
    assert (site.alerts(), peak.energy_kwh, peak.revenue) == (["charger-busy"], 6, 3)


def test_a_whole_session_reported_late_does_not_disturb_the_car_that_is_there():
    site = Live()
    site.arrive("11:00", car="now", wh=4000)
    site.arrive("11:05", car="old", stamp="08:00")
    site.depart("11:05", 4000, car="old", stamp="10:00")
    assert site.last(events.Setpoint, charger_id="1").session_id == "now"
    assert site.last(events.Receipt, session_id="old").energy_wh == 4000


@pytest.mark.parametrize("checkpoint_records", [1, 1000])
def test_a_restart_in_mid_session_keeps_price_promise_baseline_and_peak(checkpoint_records):
    site = Live(checkpoint_records=checkpoint_records)
    site.arrive("09:00", wh=4_076_000, kwh=6)
    site.choose("09:00", "scheduled")
    site.read("09:15", 1000)
    site.read("09:30", 1500)
    for service in list(site.runtime.followers):
        site.runtime.restart(service)
    site.read("10:00", 2000)
    # The car has drawn a quarter of its limit, so 4 kWh are more than its two hours can give.
    assert site.last(events.PowerPlan).promises[0].delivered_wh == 2000
    assert site.periods() == [("10:00", 6.6)]
    site.depart("12:00", 4_082_000)
    site.tick()
    assert (site.last(events.Receipt).amount, site.last(events.Peak).peak_kw) == (
        Decimal("2.40"),
        4,
    )


def test_an_arrival_may_come_again_after_its_charger_was_removed():
    site = Live()
    site.arrive("09:00", charger="8")
    site.send(events.SiteConfigured, "09:30", site=site.site.changed(chargers=[{"id": "1"}]))
    site.arrive("09:31", charger="8", stamp="09:00")
    assert (len(site.all(events.Receipt)), site.codes()) == (1, [])
