"""Replays of drivers who say nothing or say it wrongly, and the fixed limit to compare with."""

import random
from decimal import Decimal

import pytest

from tests.support import wattfare
from wattfare import InputError, Site
from wattfare.metering.stay import Stay
from wattfare_services import api
from wattfare_services.simulation.replay.fixed_limit import find_lowest_limit, share_equally

TARIFF = {"energy": [{"price_per_kwh": "0.1"}], "demand": [{"price_per_kw": 10}]}


@pytest.fixture
def export(tmp_path):
    """Each workday, Ada stays two hours and Bob eight. Each car takes 12 kWh."""
    days = [f"2024-06-{day:02}" for day in range(3, 29) if day % 7 not in (1, 2)]
    rows = [
        f"{day} 08:00,{day} {until},12,{driver}"
        for day in days
        for driver, until in (("ada", "10:00"), ("bob", "16:00"))
    ]
    (tmp_path / "e.csv").write_text("\n".join(["Start,End,kWh,Driver", *rows]))
    return tmp_path / "e.csv"


def answered(result):
    return sum(each.answered for each in result.sessions)


def test_an_own_export_is_silent_unless_an_option_says_what_drivers_answer(export):
    assert answered(api.replay(export)) == 0
    assert answered(api.replay(export, choices="scheduled")) == 40
    assert 10 < answered(api.replay(export, answer_share=0.5)) < 30
    assert api.replay("sample", last_day="2022-01-09").summary()["answer_share"] == 1
    with pytest.raises(InputError, match="--answer-share must be between 0 and 1"):
        api.replay(export, answer_share=1.5)


@pytest.mark.parametrize("controller", ["lookahead", "benchmark"])
def test_silent_drivers_have_no_promise_and_get_their_energy_in_the_right_order(export, controller):
    site = Site().changed(tariff=TARIFF)
    days = {"first_day": "2024-06-24"}
    result = api.replay(export, site=site, menu="0.35/auto", controller=controller, **days)
    summary = result.summary()
    assert (summary["withheld_kwh"], summary["promises"]["made"], summary["alerts"]) == (0, 0, {})
    assert {(s.choice, s.requested_kwh, s.paid) for s in result.sessions} == {
        ("scheduled", 0, Decimal("4.20"))
    }
    assert summary["savings"]["discounts"] == 0
    # Ada needs 6 kW for her two hours, and equal shares would give Bob as much.
    assert summary["fixed_limit"]["limit_kw"] == 12
    assert summary["fixed_limit"]["bill"] == 12 * 10 + Decimal("0.1") * 120
    assert result.cycles[0].peak_kw < 10


def test_silent_drivers_at_a_site_with_a_discount_are_regular_and_the_report_says_so(export):
    result = api.replay(export, menu="auto/0.35")
    assert {each.choice for each in result.sessions} == {"regular"}
    assert any("say nothing are REGULAR" in each for each in result.summary()["warnings"])


def test_withheld_energy_is_counted_whatever_was_asked_for(tmp_path):
    rows = (
        "Start,End,Estimated departure,kWh\n2024-06-03 08:00,2024-06-03 16:00,2024-06-03 09:00,20"
    )
    (tmp_path / "e.csv").write_text(rows)
    found = {
        name: api.replay(tmp_path / "e.csv", controller=name, menu="free", stated_departures=True)
        for name in ("benchmark", "lookahead")
    }
    # One hour holds 6.6 kWh. The paper's controller sells no more than that counter-offer.
    assert [each.summary()["withheld_kwh"] for each in found.values()] == [13.4, 0]


def test_the_command_names_the_fixed_limit_and_site_init_drafts_a_premium(export, tmp_path):
    done = wattfare("replay", export, "--answer-share", "0", "--runs", "1", cwd=tmp_path)
    assert "Equal shares would need a fixed limit of" in done.stdout
    assert "This limit was found with hindsight" in (tmp_path / "out/report.html").read_text()
    done = wattfare("site", "init", export, cwd=tmp_path)
    assert "\nscheduled_per_kwh = 0.35" in (tmp_path / "site.toml").read_text()
    assert "Everyone pays 0.35 a kWh, or 0.40 to 0.65 for REGULAR." in done.stdout


def test_a_slow_car_leaves_the_rest_of_its_share_to_the_others():
    stays = [Stay(0, 3600, 10, power_kw) for power_kw in (2, 7, 7)]
    assert share_equally(stays, 10).short_kwh == pytest.approx([8, 6, 6])


def short_by_the_minute(stays, limit_kw):
    """Hands out each minute's energy in small equal sips."""
    short_kwh = [stay.energy_kwh for stay in stays]
    for now_s in range(0, max(stay.departure_s for stay in stays), 60):
        room = {
            i: s.power_kw / 60 for i, s in enumerate(stays) if s.arrival_s <= now_s < s.departure_s
        }
        left_kwh = limit_kw / 60
        while left_kwh > 1e-9 and (able := [i for i in room if min(room[i], short_kwh[i]) > 1e-9]):
            sip_kwh = min(left_kwh / len(able), *(min(room[i], short_kwh[i]) for i in able))
            for i in able:
                room[i] -= sip_kwh
                short_kwh[i] -= sip_kwh
                left_kwh -= sip_kwh
    return short_kwh


@pytest.mark.parametrize("seed", range(5))
def test_equal_shares_agree_with_a_simulation_by_the_minute(seed):
    rng = random.Random(seed)
    stays = []
    for arrival_s in sorted(60 * rng.randrange(300) for _ in range(10)):
        departure_s = arrival_s + 60 * rng.randrange(30, 300)
        stays.append(Stay(arrival_s, departure_s, rng.uniform(1, 3), rng.choice([6.6, 11])))
    found = share_equally(stays, 3).short_kwh
    assert found == pytest.approx(short_by_the_minute(stays, 3), abs=0.02)
    limit_kw = find_lowest_limit(stays, 1.0, 30)
    short_kwh = [sum(share_equally(stays, kw).short_kwh) for kw in (limit_kw, limit_kw - 0.1)]
    assert short_kwh[0] <= 1.001 < short_kwh[1]


@pytest.mark.slow
@pytest.mark.parametrize("drivers", [{}, {"stated_departures": True}], ids=["silent", "stated"])
def test_a_new_site_with_a_fast_charger_withholds_little(data, drivers):
    saved = api.replay(data / "acn/caltech_2021-07.json", menu="free", **drivers).summary()[
        "savings"
    ]
    assert saved["withheld_kwh"] <= 0.02 * (saved["withheld_kwh"] + saved["delivered_kwh"])
    assert saved["bill"] < saved["unmanaged_bill"]


def test_a_replay_shows_what_each_worth_withholds_and_costs(tmp_path):
    # Each driver says 16:00, and goes at 10:00.
    days = [f"2024-{month:02}-{day:02}" for month in (5, 6) for day in range(1, 31)]
    rows = "".join(f"{day} 08:00,{day} 10:00,{day} 16:00,8\n" for day in days)
    (tmp_path / "e.csv").write_text("Start,End,Estimated departure,kWh\n" + rows)
    tariff = {"energy": [{"price_per_kwh": "0.1"}], "demand": [{"price_per_kw": 1}]}
    site = Site().changed(tariff=tariff)
    options = {"menu": "free", "stated_departures": True, "runs": 2, "first_day": "2024-06-01"}
    result = api.replay(tmp_path / "e.csv", site=site, **options)
    none, *_, high = worths = result.summary()["worths"]
    assert [each["worth_per_kwh"] for each in worths] == [0, 0.5, 2, 8]
    assert none["withheld_share"] > 0.6 > 0.1 > high["withheld_share"]
    assert none["bill"] < high["bill"]
    result.write(tmp_path)
    assert "2.00 (as set)" in (tmp_path / "report.html").read_text()


def test_with_stated_energy_a_car_stops_at_its_need_and_its_promise_counts_as_kept(tmp_path):
    rows = (
        "Start,End,kWh requested,kWh\n"
        "2024-06-03 08:00,2024-06-03 12:00,26.4,3.3\n"
        "2024-06-03 10:00,2024-06-03 12:00,12,10\n"
    )
    (tmp_path / "e.csv").write_text(rows)
    result = api.replay(tmp_path / "e.csv", menu="free", limit_kw=6.6, stated_energy=True)
    figures = [(s.asked_kwh, s.requested_kwh, s.delivered_kwh) for s in result.sessions]
    assert figures == [(26.4, 26.4, 3.3), (12, 12, 10)]
    summary = result.summary()
    assert (summary["promises"]["kept"], summary["withheld_kwh"]) == (2, 0)
