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


@pytest.mark.parametrize(
    ("start_wh", "readings_wh", "stop_wh", "expected"),
    [
        (100, [1500, 3000, 4500, 6000, 7500], 8000, (7900, 0)),
        (0, [1500, 5500, 4500, 6000, 7500], 9000, (9000, 0)),
        (0, [1500, 6600, 4500, 6000, 7500], 9000, (9000, 0)),
        (0, [500, 1000, 1500, 2000, 2500], 5050, (2500, 2550)),
        (100, [], 8000, (3000, 0)),
        (100, [1500, 3000], 5000, (0, 0)),
        (0, [6000, 7000], 8000, (3000, 0)),
    ],
)
def test_a_low_start_holds_if_the_readings_bear_it_out(start_wh, readings_wh, stop_wh, expected):
    site = Live()
    site.arrive("08:00", wh=100)
    site.depart("09:00", 5000)
    site.arrive("10:00", car="b", wh=start_wh)
    for number, register_wh in enumerate(readings_wh, 1):
        site.read(at("10:00") + timedelta(minutes=15 * number), register_wh, car="b")
    site.depart("11:30", stop_wh, car="b")
    receipt = site.last(events.Receipt, session_id="b")
    assert (receipt.energy_wh, receipt.disputed_wh) == expected


@pytest.mark.parametrize(("start_wh", "unassigned_kwh"), [(9000, 6), (900_000, 0)])
def test_a_jump_between_sessions_is_reported_and_makes_no_false_peak(start_wh, unassigned_kwh):
    site = Live()
    site.arrive("08:00", wh=0)
    site.depart("09:00", 3000)
    site.arrive("09:05", car="b", wh=start_wh)
    site.depart("11:00", start_wh + 1000, car="b")
    peak = site.last(events.Peak)
    assert (peak.energy_kwh, peak.unassigned_kwh) == (4 + unassigned_kwh, unassigned_kwh)
    assert peak.peak_kw == pytest.approx(3 + unassigned_kwh * 60 / 605, abs=0.001)
    assert (billed(site), site.alerts()) == ({"a": 3000, "b": 1000}, ["register-jumped"])


@pytest.mark.parametrize("days", [0, 9])
def test_a_lone_stop_goes_on_from_the_last_count_however_old(days):
    site = Live()
    site.depart("08:00", 3000, car="first")
    site.tick("08:30")
    wait_days(site, days)
    site.depart(site.now + timedelta(hours=1), 8000, car="second")
    site.tick(site.now + timedelta(minutes=30))
    assert site.last(events.Receipt, session_id="first").arrival_at == at("08:00")
    assert (billed(site), site.all(events.Statement)) == ({"first": 0, "second": 5000}, [])


def without_a_final_register():
    site = Live()
    site.arrive("08:00", wh=0)
    site.read("08:30", 3000)
    site.depart("10:00", None)
    return site


def test_a_total_that_was_guessed_gives_way_to_the_meter():
    site = without_a_final_register()
    site.send(events.Correction, session_id="a", energy_wh=9000)
    site.arrive("12:00", car="c", wh=9000, until=None)
    assert billed(site) == {"a": 9000}
    site.arrive(None, car="lost", wh=3000, stamp="10:30")
    site.depart(None, 9000, car="lost", stamp="11:40")
    assert (billed(site), site.last(events.Peak).energy_kwh) == ({"a": 3000, "lost": 6000}, 9)


def test_a_total_that_was_taken_back_does_not_hold_against_a_final_register():
    site = without_a_final_register()
    for energy_wh in (6000, 3000):
        site.send(events.Correction, session_id="a", energy_wh=energy_wh)
    site.depart("10:30", 8000, stamp="10:00")
    assert billed(site) == {"a": 8000}


def test_a_session_that_was_closed_while_its_station_was_away_gets_its_final_register():
    site = without_a_final_register()
    wait_days(site, 20)
    site.read(None, 6000, stamp="09:00")
    site.depart(None, 9000, stamp="09:30")
    assert (billed(site), site.codes()) == ({"a": 9000}, [])


def test_a_total_is_checked_against_the_stay_and_the_newest_rating():
    site = Live(chargers=[{"id": "1"}])
    site.arrive("08:00", wh=0)
    site.depart("09:00", 3000)
    site.send(events.Correction, session_id="a", energy_wh=11_000)
    site.send(events.SiteConfigured, site=site.site.changed(chargers=[{"id": "1", "power_kw": 11}]))
    site.send(events.Correction, session_id="a", energy_wh=11_000)
    wait_days(site, 5)
    site.arrive(None, car="b", wh=660_000, until=None)
    site.send(events.Correction, session_id="a", energy_wh=660_000)
    assert (billed(site), site.codes()) == ({"a": 11_000}, ["over-limit"] * 2)


def test_energy_across_a_cycle_s_end_changes_both_statements():
    site = Live("2023-09-26 08:00")
    site.arrive(None, wh=0, until=None)
    site.depart(site.now + timedelta(hours=1), 1000)
    wait_days(site, 20)
    site.arrive(None, car="b", wh=31_000, until=None)
    site.depart(site.now + timedelta(hours=1), 32_000, car="b")
    wait_days(site, 1)
    site.arrive(None, car="late", wh=11_000, stamp="2023-10-05 08:00", until=None)
    site.depart(None, 31_000, car="late", stamp="2023-10-05 12:00")
    wait_days(site, 1)
    (part,) = site.last(events.UnassignedEnergy).parts
    site.send(events.Correction, session_id="late", unassigned_id=part.id)
    september, october = site.last(events.Statement), site.last(events.Peak)
    # Of the 215 hours before the late session, 111 are in September.
    assert september.energy_kwh == pytest.approx(1 + 10 * 111 / 215)
    assert october.energy_kwh == pytest.approx(21 + 10 * 104 / 215)
    assert (september.unassigned_kwh, october.unassigned_kwh) == (0, 0)


def test_a_building_s_meter_that_returns_in_the_next_cycle_corrects_the_statement():
    site = Live("2023-09-26 08:00", building={"max_kw": 20})
    site.send(events.MeterReading, meter="building", register_wh=0)
    wait_days(site, 30)
    site.send(events.MeterReading, meter="building", register_wh=30 * 240_000)
    wait_days(site, 1)
    assert site.last(events.Statement).energy_kwh == 10 * (16 + 4 * 24)


@pytest.mark.parametrize("days", [0, 40])
def test_energy_that_is_written_off_leaves_the_load(days):
    site = with_a_gap()
    wait_days(site, days)
    (part,) = site.last(events.UnassignedEnergy).parts
    for _ in range(2):
        site.send(events.WriteOff, unassigned_id=part.id)
    peak = site.last(events.Peak, cycle_start=at("2023-09-01 00:00"))
    assert (peak.energy_kwh, peak.unassigned_kwh, peak.peak_kw) == (4, 0, 3)
    assert (unassigned(site), site.codes()) == ([], ["unknown-energy"])


def test_a_session_that_is_reported_after_a_write_off_is_billed():
    site = with_a_gap()
    site.send(events.WriteOff, unassigned_id=site.last(events.UnassignedEnergy).parts[0].id)
    site.arrive(None, car="lost", wh=3000, stamp="09:00")
    site.depart(None, 9000, car="lost", stamp="10:00")
    assert (billed(site)["lost"], site.last(events.Peak).energy_kwh) == (6000, 10)


def test_a_charger_s_energy_counts_once_when_it_is_renamed_and_renamed_back():
    site = Live(chargers=[{"id": "1"}])
    site.arrive("08:00", wh=1000)
    site.send(events.SiteConfigured, "08:40", site=site.site.changed(chargers=[{"id": "x"}]))
    for when, register_wh in (("08:45", 5000), ("09:00", 6500)):
        site.send(events.MeterReading, when, charger_id="x", register_wh=register_wh)
    site.depart("09:30", 9000, charger="x")
    site.arrive("10:00", car="b", wh=9000, charger="x")
    site.depart("11:00", 12_000, car="b", charger="x")
    site.send(events.SiteConfigured, "12:00", site=site.site.changed(chargers=[{"id": "1"}]))
    site.arrive("13:00", car="c", wh=12_000)
    site.depart("14:00", 13_000, car="c")
    assert billed(site) == {"a": 8000, "b": 3000, "c": 1000}
    assert (site.last(events.Peak).energy_kwh, site.last(events.Peak).unassigned_kwh) == (12, 0)


@pytest.mark.parametrize("is_charger_late", [False, True])
def test_the_chargers_count_while_a_meter_at_the_grid_does_not(is_charger_late):
    site = Live(building={"max_kw": 30, "includes_chargers": True}, controller="unmanaged")

    def read_grid(when, register_wh, power_kw, resumed):
        said = {"register_wh": register_wh, "power_kw": power_kw, "resumed": resumed}
        site.send(events.MeterReading, when, meter="building", **said)

    read_grid("08:00", 1e10, 1, resumed=True)
    site.arrive("08:00", wh=0, until=None)
    site.read("09:00", 6000)
    read_grid("09:00", 1e10 + 7000, 7, resumed=False)
    if not is_charger_late:
        site.depart("11:00", 16_000)
    read_grid("12:00", 1e10 + 7000, 1, resumed=True)
    site.depart(None, 16_000, stamp="11:00")
    site.tick()
    peak = site.last(events.Peak)
    assert (peak.energy_kwh, peak.unmetered_kwh, peak.peak_kw) == (7 + 13, 3, 7)


def test_a_charger_that_is_never_used_again_keeps_no_old_load():
    site = with_a_gap()
    wait_days(site, 130)
    state = site.runtime.followers["billing"].sites[site.site.id].site_state
    assert state.load_kept_from_s >= at("2023-11-01 00:00").timestamp()
    assert unassigned(site) == []
