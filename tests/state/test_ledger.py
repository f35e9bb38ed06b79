"""Events that once billed energy twice, or lost it. REGULAR costs 0.50 here, and SCHEDULED 0.40."""

import itertools
import random
from datetime import timedelta
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at

IDLE = {"idle_fee_per_hour": 2, "idle_grace_s": 600}


def billed(site):
    return {each.session_id: each.energy_wh for each in site.all(events.Receipt)}


def content(receipt):
    return receipt.model_dump(exclude={"id", "timestamp", "revision"})


def unassigned(site):
    return [part.energy_wh for part in site.last(events.UnassignedEnergy).parts]


def wait_days(site, days):
    for _ in range(2 * days):
        site.tick(site.now + timedelta(hours=12))


@pytest.mark.parametrize("readings_wh", [[], [106_000, 107_000]])
def test_a_stale_start_bills_nothing_twice(readings_wh):
    site = Live()
    site.arrive("08:00", wh=100_000)
    site.depart("09:00", 105_000)
    site.arrive("10:00", car="b", wh=100_000)
    for minute, register_wh in enumerate(readings_wh, 1):
        site.read(f"10:{minute}5", register_wh, car="b")
    site.depart("11:00", 108_000, car="b")
    assert (billed(site), site.last(events.Peak).energy_kwh) == ({"a": 5000, "b": 3000}, 8)


@pytest.mark.parametrize("start_wh", [0, 100_000])
@pytest.mark.parametrize("later_min", [0, 5])
def test_one_stay_under_two_ids_is_billed_once(start_wh, later_min):
    site = Live("12:00")
    for car, late in (("b", timedelta(0)), ("a", timedelta(minutes=later_min))):
        site.arrive(None, car=car, wh=start_wh, stamp=at("08:00") + late)
        site.read(None, start_wh + 2000, car=car, stamp=at("08:30") + late)
        site.depart(None, start_wh + 5000, car=car, stamp=at("09:30") + late)
    assert sum(billed(site).values()) == 1000 * site.last(events.Peak).energy_kwh == 5000


def with_a_gap():
    site = Live()
    site.arrive("08:00", wh=0)
    site.depart("09:00", 3000)
    site.arrive("10:00", car="b", wh=9000)
    site.depart("11:00", 10_000, car="b")
    return site


def test_energy_between_two_sessions_is_unassigned_and_in_the_peak():
    site = with_a_gap()
    site.tick()
    peak, (part,) = site.last(events.Peak), site.last(events.UnassignedEnergy).parts
    assert (peak.energy_kwh, peak.unassigned_kwh, peak.peak_kw, peak.revenue) == (10, 6, 6, 2)
    assert (part.start, part.end, part.energy_wh) == (at("09:00"), at("10:00"), 6000)
    assert (part.session_before, part.session_after) == ("a", "b")
    assert site.alerts() == ["energy-unassigned"]


@pytest.mark.parametrize("days", [0, 40])
@pytest.mark.parametrize(
    ("car", "by_id", "expected"),
    [
        ("a", True, {"a": 9000, "b": 1000}),
        ("b", True, {"a": 3000, "b": 7000}),
        ("a", False, {"a": 9000, "b": 1000}),
        ("b", False, {"a": 3000, "b": 7000}),
    ],
)
def test_the_operator_gives_unassigned_energy_to_a_session(car, by_id, expected, days):
    site = with_a_gap()
    wait_days(site, days)
    (part,) = site.last(events.UnassignedEnergy).parts
    said = {"unassigned_id": part.id} if by_id else {"energy_wh": expected[car]}
    site.send(events.Correction, session_id=car, **said)
    wait_days(site, 1)
    peak = site.last(events.Peak, cycle_start=at("2023-09-01 00:00"))
    assert (billed(site), unassigned(site)) == (expected, [])
    assert (peak.energy_kwh, peak.unassigned_kwh, peak.peak_kw, peak.revenue) == (10, 0, 6, 5)
    site.send(events.Correction, session_id="b", unassigned_id=part.id)
    assert site.codes() in (["unknown-energy"], ["unknown-session"])


@pytest.mark.parametrize("energy_wh", [None, 9000])
def test_a_lost_session_takes_its_energy_back_from_an_accepted_dispute(energy_wh):
    site = Live()
    site.arrive("08:00", wh=0)
    site.read("08:30", 3000)
    site.depart("09:00", None)
    site.arrive("12:00", car="c", wh=9000, until=None)
    site.send(events.Correction, id="accept", session_id="a", energy_wh=energy_wh)
    assert billed(site) == {"a": 9000}
    site.arrive(None, car="lost", wh=3000, stamp="10:00")
    site.depart(None, 9000, car="lost", stamp="11:00")
    site.send(events.Correction, id="accept", session_id="a", energy_wh=energy_wh)
    peak = site.last(events.Peak)
    assert billed(site) == {"a": 3000, "lost": 6000}
    assert (peak.energy_kwh, peak.revenue) == (9, Decimal("4.50"))


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))), ids=str)
def test_readings_that_overtake_a_departure_are_the_next_car_s(order):
    site = Live(pricing=IDLE)
    site.arrive("08:00", wh=1000, kwh=3.3, until="08:30")
    site.choose("08:00", "scheduled")
    site.read("08:30", 4300)
    site.read("09:00", 4300)
    site.tick("10:15")
    sends = [
        lambda: site.read(None, 4700, stamp="10:05"),
        lambda: site.read(None, 5200, stamp="10:15"),
        lambda: site.depart(None, 4300, stamp="09:40"),
        lambda: site.arrive(None, car="b", wh=4300, stamp="10:00"),
    ]
    for number in order:
        sends[number]()
    site.depart("10:30", 5200, car="b")
    receipt = site.all(events.Receipt, session_id="a")[-1]
    # 3.3 kWh at 0.40, and 2.00 an hour from 08:40 to 09:40.
    assert (receipt.amount, receipt.departure_at) == (Decimal("3.32"), at("09:40"))
    assert billed(site) == {"a": 3300, "b": 900}
    assert site.last(events.Peak).recent_kw[-10:] == (6.6, 6.6, *[0] * 6, 3.6, 0)


@pytest.mark.parametrize("until", ["09:30", "17:00", None])
@pytest.mark.parametrize("fifth", ["choice", "reading"])
def test_five_events_give_one_receipt_in_all_their_orders(until, fifth):
    sends = [
        lambda site: site.arrive(None, wh=1000, until=until, stamp="09:00", driver_id="Ada"),
        lambda site: site.read(None, 4700, stamp="10:10"),
        lambda site: site.read(None, 5200, stamp="10:20"),
        lambda site: site.depart(None, 4300, stamp="10:00"),
        {
            "choice": lambda site: site.choose(None, "scheduled", stamp="09:00"),
            "reading": lambda site: site.read(None, 3000, stamp="09:30"),
        }[fifth],
    ]
    receipts = []
    for order in itertools.permutations(sends):
        site = Live("10:30", controller="unmanaged", pricing=IDLE, chargers=[{"id": "1"}])
        for send in order:
            send(site)
        receipts.append(content(site.last(events.Receipt)))
        assert unassigned(site) == [900]
    assert all(each == receipts[0] for each in receipts)
    amount = Decimal("1.32" if fifth == "choice" else "1.65")
    assert (receipts[0]["energy_wh"], receipts[0]["amount"]) == (3300, amount)


@pytest.mark.parametrize("seed", range(12))
def test_a_day_of_sessions_gives_the_same_receipts_in_any_order_and_with_repeats(seed):
    rng = random.Random(seed)
    sends, register_wh = [], 50_000
    for hour in range(6, 11):
        car, is_lost = f"s{hour}", 6 < hour < 10 and rng.random() < 0.3
        steps = [(Live.arrive, 0), (Live.read, 15), (Live.read, 30), (Live.depart, 45)]
        for send, minute in steps:
            register_wh += rng.randrange(1500) if minute else 0
            is_blank = send is Live.depart and hour < 10 and rng.random() < 0.3
            fields = {"car": car, "wh": None if is_blank else register_wh}
            sends += [] if is_lost else [(send, fields | {"stamp": f"{hour:02}:{minute:02}"})]
    results = []
    for order in (sends, rng.sample(2 * sends, 2 * len(sends))):
        site = Live("12:00", controller="unmanaged")
        for send, fields in order:
            send(site, None, **fields)
        site.tick()
        receipts = {each.session_id: each for each in site.all(events.Receipt)}
        peak = site.last(events.Peak)
        on_receipts_wh = sum(each.energy_wh + each.disputed_wh for each in receipts.values())
        assert on_receipts_wh + 1000 * peak.unassigned_kwh == pytest.approx(register_wh - 50_000)
        results.append(({k: content(r) for k, r in receipts.items()}, peak.recent_kw, peak.revenue))
    assert results[0] == results[1]


@pytest.mark.parametrize("is_live_first", [False, True])
@pytest.mark.parametrize("days", [9, 45])
def test_a_queue_of_many_days_is_billed_if_it_goes_on_from_the_last_register(days, is_live_first):
    site = Live(checkpoint_records=50)
    site.arrive("08:00", wh=1000)
    site.depart("09:00", 4000)
    wait_days(site, days)
    if is_live_first:
        site.arrive(None, car="live", wh=10_000, until=None)
    site.arrive(None, car="queued", wh=4000, stamp="14:00", until=None)
    site.read(None, 7000, car="queued", stamp="14:30")
    site.depart(None, 10_000, car="queued", stamp="15:00")
    site.tick()
    assert (billed(site), site.codes()) == ({"a": 3000, "queued": 6000}, [])
    peak = site.last(events.Peak, cycle_start=at("2023-09-01 00:00"))
    assert (peak.energy_kwh, peak.peak_kw, peak.unassigned_kwh) == (9, 6, 0)
    site.arrive(None, wh=1000, stamp="08:00")
    site.depart(None, 4000, stamp="09:00")
    assert site.codes() == ["too-old"] * 2


def test_a_receipt_that_is_corrected_up_and_back_is_as_it_was():
    site = Live()
    site.arrive("08:00")
    site.read("08:15", 1000)
    site.depart("10:00", 2750)
    receipt, peak = site.last(events.Receipt), site.last(events.Peak)
    site.send(events.Correction, session_id="a", energy_wh=12_000)
    assert site.last(events.Peak).energy_kwh == 12
    site.send(events.Correction, session_id="a", energy_wh=2750)
    assert content(site.last(events.Receipt)) == content(receipt)
    assert content(site.last(events.Peak)) == content(peak)
    assert peak.peak_kw == 4


@pytest.mark.parametrize("stop_wh", [5000, 700_000])
def test_more_than_the_charger_can_give_is_refused(stop_wh):
    site = Live()
    site.arrive("08:00")
    site.depart("09:00", stop_wh)
    site.send(events.Correction, session_id="a", energy_wh=660_000)
    assert "6.6 kW cannot give 660 kWh in 60 minutes" in site.last(events.Outcome).reason
    assert (site.codes()[-1], len(site.all(events.Receipt))) == ("over-limit", 1)


def test_a_building_s_meter_that_returns_after_eight_days_brings_all_its_energy():
    site = Live(building={"max_kw": 20})
    for hour in range(3):
        site.send(
            events.MeterReading, f"{8 + hour:02}:00", meter="building", register_wh=1e4 * hour
        )
    wait_days(site, 8)
    site.send(events.MeterReading, meter="building", register_wh=1_940_000)
    site.tick()
    peak = site.last(events.Peak)
    assert (peak.energy_kwh, peak.peak_kw, peak.unmetered_kwh) == (1940, 10, 0)


def test_the_time_in_which_a_meter_did_not_count_is_estimated():
    site = Live(building={"max_kw": 30})
    for when, register_wh, power_kw, resumed in (
        ("08:00", 1e10, 10, True),
        ("09:00", 1e10 + 10_000, 10, False),
        ("12:00", 1e10, 20, True),
        ("13:00", 1e10 + 20_000, 20, False),
    ):
        said = {"register_wh": register_wh, "power_kw": power_kw, "resumed": resumed}
        site.send(events.MeterReading, when, meter="building", **said)
    site.send(events.SiteClosed)
    statement = site.last(events.Statement)
    assert (statement.energy_kwh, statement.unmetered_kwh, statement.peak_kw) == (75, 45, 20)


@pytest.mark.parametrize("days", [0, 30])
def test_later_receipts_get_the_allowance_that_a_correction_frees(days):
    site = Live(pricing={"groups": [{"id": "staff", "free_kwh_per_month": 15}]})
    ada = {"group": "staff", "driver_id": "ada", "until": None}
    site.arrive("08:00", wh=0, **ada)
    site.read("10:00", 10_000)
    site.depart("10:10", 0)
    site.arrive("12:00", car="b", charger="2", wh=0, **ada)
    site.depart("14:00", 10_000, car="b", charger="2")
    site.send(events.Correction, session_id="b", energy_wh=10_000)
    site.send(events.Departure, stamp="10:10", session_id="a", charger_id="1", register_wh=90_000)
    assert site.last(events.Receipt, session_id="b").amount == Decimal("2.50")
    wait_days(site, days)
    site.send(events.Correction, session_id="a", energy_wh=6000)
    assert site.last(events.Receipt, session_id="b").amount == Decimal("0.50")


def test_readings_with_no_session_count_for_the_car_that_was_there():
    site = Live()

    def read(when, register_wh):
        site.send(events.MeterReading, when, charger_id="1", register_wh=register_wh)

    read("08:00", 7000)
    site.arrive("08:30", wh=None)
    read("09:00", 10_000)
    site.depart("09:30", None)
    read("09:31", 11_000)
    read("12:00", 11_020)
    assert (billed(site), unassigned(site), site.codes()) == ({"a": 4000}, [20], [])
    site.tick()
    assert site.alerts() == []
