from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.live import at
from wattfare import DemandCharge, EnergyRate, Site, Tariff
from wattfare.clock import to_seconds
from wattfare.metering.load import EnergySpan, Load
from wattfare.tariffs.bill import BillCalculator


def seconds(text):
    return to_seconds(at(text))


def bill(site, *spans):
    load = Load()
    for start, end, kwh in spans:
        load.add(EnergySpan(seconds(start), seconds(end), round(kwh * 1e6)))
    return BillCalculator(site.calendar, load).bill(seconds(spans[0][0]))


def test_energy_is_priced_by_the_hour_and_demand_by_the_highest_quarter():
    result = bill(Site(), ("08:00", "10:00", 10), ("20:45", "21:15", 4))
    # 5 x 0.186 + 5 x 0.163 + 2 x 0.399 + 2 x 0.186 = 2.915; the peak is 4 kWh in half an hour.
    assert (result.energy_cost, result.peak_kw) == (Decimal("2.92"), 8)
    assert result.total == Decimal("162.92")


def test_sixty_kilowatts_for_five_minutes_is_a_demand_of_twenty():
    assert bill(Site(), ("10:00", "10:05", 5)).demand_charge == 400


@pytest.mark.parametrize(
    ("day", "steps"), [("2023-03-12", 31 * 96 - 4), ("2023-11-05", 30 * 96 + 4)]
)
def test_prices_follow_local_time_across_a_clock_change(day, steps):
    cycle = Site().calendar.cycle_at(seconds(f"{day} 12:00"))
    assert len(cycle.price_per_kwh) == steps
    four = (seconds(f"{day} 16:00") - cycle.start_s) // 900
    assert cycle.price_per_kwh[four - 1 : four + 1].tolist() == [0.186, 0.399]


def test_a_cycle_turns_at_local_midnight():
    calendar = Site().calendar
    turn_s = seconds("2024-01-01 00:00")
    assert calendar.cycle_at(turn_s - 1).end_s == calendar.cycle_at(turn_s).start_s == turn_s


def test_each_demand_charge_has_its_own_hours_and_they_add_up():
    tariff = Tariff(
        energy=[EnergyRate(price_per_kwh=0)],
        demand=[
            DemandCharge(name="any", price_per_kw=10),
            DemandCharge(name="night", price_per_kw=3, hours=["22:00-06:00"], days=["wed"]),
            DemandCharge(name="winter", price_per_kw=99, months=[1]),
        ],
    )
    result = bill(Site(tariff=tariff), ("10:00", "11:00", 8), ("23:00", "23:30", 1))
    assert [line.charge for line in result.demands] == [80, 6, 0]


def test_a_tariff_with_unpriced_hours_is_refused():
    with pytest.raises(ValueError, match="no energy rate covers 00:00 on mon"):
        Tariff(energy=[EnergyRate(price_per_kwh=1, hours=["09:00-14:00"])])


@given(st.integers(0, 10**5), st.integers(0, 10**4), st.integers(1, 10**9))
def test_a_span_is_shared_out_exactly_and_can_be_taken_back(start_s, length_s, energy_mwh):
    load = Load()
    load.add(EnergySpan(start_s, start_s + length_s, energy_mwh))
    assert load.energy_mwh.sum() == energy_mwh
    assert load.energy_mwh.min() >= 0
    load.add(EnergySpan(start_s, start_s + length_s, -energy_mwh))
    assert not np.any(load.energy_mwh)
