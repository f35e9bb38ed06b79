"""Limits, minimum currents, and cars and chargers that do not do as planned."""

from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.garage import Garage
from tests.support.live import at
from wattfare.errors import SolverError

TEN = [{"id": str(n)} for n in range(10)]


def test_an_impossible_request_gets_a_counter_offer_and_nine_others_are_untouched():
    site = Garage("09:00", chargers=TEN, limit_kw=40)
    offers = [site.come(str(n), 6, "11:00") for n in range(9)] + [site.come("9", 40, "11:00")]
    assert [offer.energy_wh for offer in offers] == [6000] * 9 + [13_200]
    site.run("11:00", 15)
    assert [site.leave(str(n)).energy_wh for n in range(10)] == [6000] * 9 + [13_200]
    assert site.highest_kw() <= 40


def test_regular_on_a_site_that_is_nearly_promised_away_is_told_its_power():
    site = Garage("09:00", limit_kw=10)
    site.come("1", 13.2, "11:00")
    offer = site.come("2", 10, "11:00", "regular")
    assert (offer.energy_wh, offer.regular_power_kw) == (6800, 3.4)
    assert site.come("3", 5, "11:00").energy_wh == 0
    site.run("11:00")
    assert [site.leave(car).energy_wh for car in "12"] == [13_200, 6800]
    assert (site.highest_kw(), site.alerts()) == (pytest.approx(10), [])


def test_a_later_car_does_not_slow_a_regular_one():
    site = Garage("09:00", limit_kw=6.6)
    site.come("1", 6.6, "17:00", "regular")
    assert site.come("2", 9, "11:00").energy_wh == 6600
    site.run("10:00")
    assert site.meters_wh["1"] == pytest.approx(6600)


@pytest.mark.parametrize(("amps", "min_kw"), [(None, 1.248), (8, 1.664)])
def test_a_limit_is_zero_or_at_least_the_minimum_current(amps, min_kw):
    site = Garage("09:00", volts=208, min_current_a=amps)
    site.come("1", 2, "13:00")
    site.run("13:00", 15)
    assert {limits["1"] for limits in site.allowed} == {0, min_kw}
    assert site.leave("1").energy_wh == 2000


def test_never_pause_keeps_each_car_on_until_it_has_its_energy():
    site = Garage("15:00", volts=208, control={"never_pause": True})
    site.come("1", 15, "23:00")
    site.run("22:00", 15)
    assert min(limits["1"] for limits in site.allowed) >= 1.248
    site.run("23:00", 15)
    assert site.leave("1").energy_wh == 15_000


def test_a_car_that_sleeps_raises_one_alert_and_is_not_taken_for_full():
    site = Garage("09:00")
    site.draws["1"] = lambda _kw: 0
    site.come("1", 6, "14:00")
    site.run("10:30")
    assert site.alerts() == ["no-draw"]
    assert site.limit_kw("1") > 0
    del site.draws["1"]
    site.run("14:00")
    assert site.leave("1").energy_wh == 6000


@pytest.mark.parametrize(
    "draw",
    [lambda kw: 0.7 * kw, lambda kw: min(kw, 4.0), lambda kw: kw * 7.07 / 7.36],
    ids=["70%", "4 kW", "96%"],
)
def test_a_car_that_draws_less_than_it_is_allowed_still_gets_its_energy(draw):
    site = Garage("09:00", control={"margin_s": 900})
    site.draws["1"] = draw
    site.come("1", 14, "14:00")
    site.run("14:00")
    assert site.leave("1").energy_wh == 14_000


def test_unused_power_is_reclaimed_and_offered_again_later():
    site = Garage("09:00", limit_kw=8)
    site.draws["1"] = lambda kw: min(kw, 3.0)
    site.come("1", 18, "17:00", "regular")
    site.come("2", 15, "17:00", "regular")
    assert (site.limit_kw("1"), site.limit_kw("2")) == pytest.approx((6.6, 1.4), abs=1e-4)
    site.run("09:20")
    assert (site.limit_kw("1"), site.limit_kw("2")) == pytest.approx((3.3, 4.7), abs=0.01)
    site.draws.clear()
    site.run("13:30")
    assert max(limits["1"] for limits in site.allowed[30:]) > 3.3
    assert (site.meters_wh, site.highest_kw() <= 8) == ({"1": 18_000, "2": 15_000}, True)


def test_a_driver_who_leaves_early_pays_for_what_was_delivered():
    site = Garage("09:00")
    site.come("1", 8, "13:00")
    site.run("11:00")
    receipt = site.leave("1")
    assert (receipt.energy_wh, receipt.amount) == (4000, Decimal("1.60"))
    assert (receipt.left_early, receipt.shortfall_wh) == (True, 0)


def test_limits_hold_when_five_idle_cars_wake_together():
    site = Garage("09:00", limit_kw=15)
    for car in "12345":
        site.draws[car] = lambda _kw: 0
        site.come(car, 10, "15:00", "regular")
    site.run("10:30")
    site.draws.clear()
    site.run("15:00")
    assert site.highest_kw() <= 15
    assert list(site.meters_wh.values()) == pytest.approx([10_000] * 5, abs=0.01)


@pytest.mark.parametrize(("phases", "total_a"), [("123", 48), ("111", 20)])
def test_single_phase_cars_share_a_phase_but_not_a_circuit(phases, total_a):
    chargers = [{"id": n, "power_kw": 3.68, "phases": [f"L{p}"]} for n, p in enumerate(phases)]
    site = Garage("09:00", volts=230, chargers=chargers, circuits=[{"id": "c", "limit_a": 20}])
    for car in "012":
        site.come(car, 3.68, "13:00", "regular")
    site.run("13:00", 15)
    assert site.highest_kw() == pytest.approx(total_a * 0.23)
    assert list(site.meters_wh.values()) == pytest.approx([3680] * 3)


def test_the_building_counts_toward_peak_and_limit_and_its_silence_is_safe():
    site = Garage("09:00", limit_kw=30, building={"max_kw": 28, "margin_share": 0.25})
    site.building_kw = 16
    site.read_building()
    site.run("09:15")
    site.come("1", 12, "17:00", "regular")
    assert site.limit_kw("1") == pytest.approx(6.6)
    site.building_kw = 20
    site.run("09:20")
    assert site.limit_kw("1") == pytest.approx(30 - 20 - 7, abs=1e-4)
    site.run("09:30")
    assert site.last(events.Peak).peak_kw == pytest.approx(20 + (6.6 + 3 + 3) / 3, abs=1e-3)
    site.building_kw = None
    site.run("10:00")
    assert (site.alerts(), site.limit_kw("1")) == (["building-meter-silent"], pytest.approx(2))


def test_a_car_waits_for_the_hours_in_which_the_building_is_usually_quiet():
    site = Garage("08:00", building={"max_kw": 50})
    day_kw = [10] * 32 + [40] * 12 + [10] * 52
    site.send(events.BuildingHistory, start=at("2023-09-05 00:00"), power_kw=day_kw)
    site.send(events.MeterReading, meter="building", register_wh=0, power_kw=40)
    site.come("1", 6.6, "14:00")
    assert site.periods() == [("08:00", 0), ("11:00", 6.6), ("12:00", 0)]


def test_without_a_solver_the_least_slack_goes_first_within_the_limit(monkeypatch):
    def fail(*_):
        raise SolverError("no")

    monkeypatch.setattr("wattfare.optimization.solver.Solver.solve", fail)
    site = Garage("09:00", limit_kw=8)
    site.come("1", 6.6, "15:00")
    assert site.come("2", 6.6, "11:00").energy_wh == 6600
    assert (site.limit_kw("1"), site.limit_kw("2")) == pytest.approx((1.4, 6.6), abs=1e-4)
    site.run("11:00")
    assert list(site.meters_wh.values()) == pytest.approx([6600, 6600])
    assert set(site.alerts()) == {"solver-failed"}


@pytest.mark.parametrize(
    ("ceiling_kw", "each_kw"),
    [(None, [2, 2, 2, 3.6, 3.6, 3.6, 3.6, 3.6]), (3, [1.5, 1.5] + [0] * 6)],
)
def test_in_an_outage_all_fall_back_together_onto_limits_that_fit(ceiling_kw, each_kw):
    circuits = [{"id": "a", "chargers": [1, 2, 3], "limit_kw": 6}]
    site = Garage(
        "09:00", volts=208, limit_kw=24, circuits=circuits, control={"fallback_site_kw": ceiling_kw}
    )
    site.come("4", 30, "17:00", "regular")
    site.run("09:40")
    site.come("1", 30, "17:00")
    assert [site.limit_kw(car) for car in "235678"] == [0] * 6
    assert len({site.last(events.Setpoint, charger_id=car).expires_at for car in "12345678"}) == 1
    assert [site.limit_kw(car, "12:00") for car in "12345678"] == pytest.approx(each_kw)


def test_an_unreachable_charger_keeps_its_last_acknowledged_schedule_reserved():
    site = Garage("09:00", limit_kw=10)
    site.come("1", 20, "17:00", "regular")
    site.status("1", "schedule-accepted")
    site.depart("09:05", 550, "1", "1")
    site.status("1", "offline")
    site.come("2", 20, "17:00", "regular")
    assert site.limit_kw("2") == pytest.approx(3.4)
    site.status("1", "online")
    assert site.limit_kw("2") == pytest.approx(6.6)


@pytest.mark.parametrize("says_so", [True, False])
def test_a_charger_that_does_not_obey_counts_as_uncontrolled(says_so):
    site = Garage("09:00", limit_kw=10)
    site.draws["1"] = lambda _kw: 6.6
    site.come("1", 20, "17:00")
    if says_so:
        site.status("1", "schedule-rejected")
    site.run("09:30")
    site.come("2", 20, "17:00", "regular")
    assert site.limit_kw("2") == pytest.approx(3.4)
    assert site.alerts() == ["charger-schedule-rejected" if says_so else "limit-ignored"]


def test_a_ratchet_outlives_the_load_that_set_it():
    tariff = {"demand": [{"price_per_kw": 10, "ratchet": {"share": "0.5"}}]}
    site = Garage("09:00", tariff=tariff, checkpoint_records=1)
    site.come("1", 6.6, "12:00", "regular")
    site.run("10:00", 15)
    site.leave("1")
    for day in ("10-20", "10-21", "12-01", "12-02"):
        site.tick(f"2023-{day} 12:00")
    site.runtime.restart("billing")
    site.tick()
    assert site.last(events.Peak).demand_charge == 33
