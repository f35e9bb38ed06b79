"""A building's meter is believed only if it is whole, fresh and agrees with what else is known."""

from datetime import timedelta

import pytest

import wattfare_schemas as events
from tests.pricing.test_budget import charge, chargers, limit_kw, open_alerts
from tests.support.garage import Garage
from tests.support.live import Live, at


class MeteredSite(Live):
    """Its grid's meter reports every 15 s, and each car's every minute."""

    def __init__(self, ids, building_kw, **settings):
        building = {"max_kw": 18, "margin_share": 0, "includes_chargers": True}
        super().__init__(chargers=chargers(ids, power_kw=11), building=building, **settings)
        self.cars_wh, self.grid_wh, self.worst_kw = dict.fromkeys(ids, 0), 70_013, 0
        self.report(building_kw)
        for key in ids:
            charge(self, key, kwh=100)

    def report(self, power_kw, register_wh=None, **fields):
        register_wh = register_wh or self.grid_wh
        self.send(
            events.MeterReading,
            meter="building",
            register_wh=register_wh,
            power_kw=power_kw,
            **fields,
        )

    def run(self, duration_s, building_kw, paused="", shown=None):
        """`shown` is what a broken meter says: a power and a count, or nothing."""
        for _ in range(duration_s // 15):
            draws_kw = {key: limit_kw(self, key) * (key not in paused) for key in self.cars_wh}
            self.now += timedelta(seconds=15)
            for key, draw_kw in draws_kw.items():
                self.cars_wh[key] += draw_kw * 15 / 3.6
                if not self.now.second:
                    self.read(self.now, self.cars_wh[key], key, key)
            grid_kw = building_kw + sum(draws_kw.values())
            self.grid_wh += grid_kw * 15 / 3.6
            if shown != ():
                self.report(*(shown or [grid_kw]))
            self.worst_kw = max(self.worst_kw, building_kw + self.allowed_kw())

    def allowed_kw(self):
        return sum(limit_kw(self, key) for key in self.cars_wh)


@pytest.mark.parametrize("pause_s", [45, 180])
@pytest.mark.parametrize("after_s", [300, 315, 345])
def test_a_car_s_pause_is_not_taken_for_a_fall_of_the_building(pause_s, after_s):
    site = MeteredSite("12", 6, limit_kw=22)
    site.run(after_s, 6)
    site.run(pause_s, 6, paused="1")
    site.run(300, 6)
    assert site.worst_kw == pytest.approx(22, abs=0.01)
    assert site.allowed_kw() == pytest.approx(16, abs=0.01)


def test_a_fall_of_the_building_goes_to_the_cars_once_their_meters_show_it():
    site = MeteredSite("12", 10, limit_kw=22)
    site.run(300, 10)
    site.run(180, 4)
    assert site.allowed_kw() == pytest.approx(18, abs=0.01)


def test_a_meter_that_freezes_at_less_is_no_fall_though_a_connector_carries_its_count_on():
    site = MeteredSite("12", 10, limit_kw=22)
    site.run(330, 10)
    count_wh = site.grid_wh
    for number in range(1, 20):
        site.run(15, 10, shown=(19, count_wh + min(number, 8) * 19 * 15 / 3.6))
    assert site.worst_kw == pytest.approx(22, abs=0.01)


def test_a_meter_that_repeats_itself_beside_a_charging_car_is_not_believed_until_it_moves():
    site = MeteredSite("1", 1.5, limit_kw=22)
    site.run(120, 1.5, shown=(1.5, 70_013))
    assert limit_kw(site, "1") == 4
    assert open_alerts(site, "building-meter-silent") == [
        "The building's meter shows 1.5 kW while the chargers' meters show 10.4 kW, so 18 kW are "
        "kept free."
    ]
    site.run(780, 1.5, shown=(1.5, 70_013))
    assert (limit_kw(site, "1"), site.codes()) == (4, ["implausible-reading"])
    site.run(240, 1.6)
    assert (limit_kw(site, "1"), open_alerts(site, "building-meter-silent")) == (11, [])
    site.tick()
    assert site.last(events.Peak).energy_kwh == pytest.approx(
        site.grid_wh / 1000 - 70.013, abs=0.002
    )


def stream(site, duration_s, every_s, reading):
    for after_s in range(0, duration_s, every_s):
        when = at("08:00") + timedelta(seconds=after_s)
        site.send(events.MeterReading, when, meter="building", **reading(after_s))


def separate_meter(**settings):
    settings = {"limit_kw": 22, "chargers": chargers("1", power_kw=11)} | settings
    return Live(building={"max_kw": 18, "margin_share": 0}, **settings)


@pytest.mark.parametrize(
    ("reading", "is_believed"),
    [
        pytest.param(lambda s: {"power_kw": 6, "register_wh": 5123 + s / 0.6}, True, id="sound"),
        pytest.param(
            lambda s: {"power_kw": 6, "register_wh": 1000 * (s // 600)}, True, id="whole kWh"
        ),
        pytest.param(lambda s: {"power_kw": 6, "register_wh": 5123}, False, id="frozen"),
        pytest.param(
            lambda s: {"power_kw": -6, "register_wh": 5123 + s / 0.6}, False, id="wrong sign"
        ),
    ],
)
def test_a_meter_must_agree_with_its_own_count(reading, is_believed):
    site = separate_meter()
    stream(site, 700, 15, reading)
    charge(site, "1")
    assert limit_kw(site, "1") == (11 if is_believed else 4)


def test_a_meter_that_reported_every_15_s_is_silent_after_a_minute():
    site = MeteredSite("1", 2, limit_kw=22)
    site.run(300, 2)
    site.run(60, 2, shown=())
    assert limit_kw(site, "1") == 11
    site.send(events.Tick, site.now + timedelta(seconds=1))
    assert (limit_kw(site, "1"), len(open_alerts(site, "building-meter-silent"))) == (4, 1)


def test_phases_that_add_up_to_more_than_the_total_count():
    site = separate_meter()
    stream(site, 15, 15, lambda _: {"power_kw": 5, "phases_kw": (5, 5, 5), "register_wh": 1})
    charge(site, "1")
    assert limit_kw(site, "1") == 7


@pytest.mark.parametrize(
    ("every_s", "phases_kw", "cause"),
    [
        (15, None, "gives no phases"),
        (100, (1, 1, 1), "reports only every 100 s"),
        (15, (1, 1, 1), None),
    ],
)
def test_the_operator_hears_of_a_breaker_that_the_meter_cannot_watch(every_s, phases_kw, cause):
    site = separate_meter(limit_kw=None, limit_a=35, volts=230)
    stream(
        site,
        900,
        every_s,
        lambda s: {"power_kw": 3, "phases_kw": phases_kw, "register_wh": s / 1.2},
    )
    site.tick("08:15")
    messages = open_alerts(site, "limit-unwatched")
    assert bool(messages) == bool(cause)
    assert all(f"'site L1' of 35 A is at risk: the building's meter {cause}" in m for m in messages)


@pytest.mark.parametrize("power_kw", [-3.217, 0])
def test_a_meter_that_freezes_at_zero_or_below_is_doubted_though_there_may_be_sun(power_kw):
    building = {"max_kw": 15, "solar_kw": 15, "includes_chargers": True}
    site = Garage("12:00", limit_kw=20, chargers=chargers("12"), building=building)
    site.come("1", 60, "23:00", "regular")
    for minute in range(1, 10):
        site.run(f"12:0{minute}", every_min=1)
        site.send(events.MeterReading, meter="building", register_wh=1_000_123, power_kw=power_kw)
    assert "while the chargers' meters show" in open_alerts(site, "building-meter-silent")[0]
    assert limit_kw(site, "1") <= 5


def test_a_doubted_meter_that_goes_on_with_its_count_alone_is_believed_and_billed():
    site = Live("08:00", limit_kw=30, building={"max_kw": 25})

    def report(seconds, **fields):
        when = at("08:00") + timedelta(seconds=seconds)
        site.send(events.MeterReading, when, meter="building", **fields)

    for seconds in range(15, 301, 15):
        report(seconds, register_wh=1234, power_kw=10)
    assert open_alerts(site, "building-meter-silent")
    for minutes in range(6, 61):
        report(60 * minutes, register_wh=1234 + 300 * minutes)
    site.tick(site.now)
    load = site.runtime.followers["pricing"].sites[site.site.id].site_state.load
    start_s = int(at("08:15").timestamp())
    assert list(load.power_kw(start_s, start_s + 1800)) == pytest.approx([18, 18])
    assert open_alerts(site, "building-meter-silent") == []
