"""Sessions that end with no final register, and what the next session's register shows of them."""

from datetime import timedelta

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at


def ended_with_no_register():
    """The last reading shows 3 kWh, and the car stays for another half hour."""
    site = Live()
    site.arrive("09:00", wh=50_000)
    site.read("09:30", 53_000)
    site.depart("10:00", None)
    return site


def energies(site, car="a"):
    receipt = site.all(events.Receipt, session_id=car)[-1]
    return receipt.energy_wh, receipt.disputed_wh


@pytest.mark.parametrize("is_register_late", [False, True])
@pytest.mark.parametrize(
    ("next_start_wh", "disputed_wh"),
    [
        pytest.param(55_000, 2000, id="more was drawn"),
        pytest.param(53_000, 0, id="no more was drawn"),
        pytest.param(0, 0, id="each session counts from zero"),
        pytest.param(900_000, 0, id="another meter"),
    ],
)
def test_the_next_start_shows_what_a_session_with_no_final_register_lacks(
    next_start_wh, disputed_wh, is_register_late
):
    site = ended_with_no_register()
    if is_register_late:
        site.arrive("11:00", car="b", wh=None)
    site.arrive("11:00", car="b", wh=next_start_wh)
    assert energies(site) == (3000, disputed_wh)
    assert ("energy-disputed" in site.alerts()) == bool(disputed_wh)


def test_that_dispute_shrinks_with_a_late_reading_and_ends_with_the_final_register():
    site = ended_with_no_register()
    site.arrive("11:00", car="b", wh=55_000)
    site.read("11:01", 54_500, stamp="09:45")
    assert energies(site) == (4500, 500)
    site.depart("11:02", 55_000, stamp="10:00")
    assert energies(site) == (5000, 0)


def test_a_session_that_is_reported_in_between_takes_its_part_of_that_dispute():
    site = ended_with_no_register()
    site.arrive("11:00", car="c", wh=57_000)
    site.arrive("11:01", car="b", wh=54_000, stamp="10:10")
    site.depart("11:02", 57_000, car="b", stamp="10:50")
    assert (energies(site), energies(site, "b")) == ((3000, 1000), (3000, 0))


def test_the_operator_accepts_what_the_next_start_showed():
    site = ended_with_no_register()
    site.arrive("11:00", car="b", wh=55_000)
    site.send(events.Correction, session_id="a")
    assert energies(site) == (5000, 0)


def test_readings_that_count_from_zero_dispute_only_what_the_next_start_adds():
    site = Live()
    site.arrive("09:00", wh=50_000)
    site.read("09:15", 1000)
    site.read("09:30", 2000)
    site.depart("10:00", None)
    site.arrive("11:00", car="b", wh=52_500)
    assert energies(site) == (2000, 500)


def test_accepted_energy_is_spread_up_to_the_next_start():
    site = ended_with_no_register()
    site.arrive("17:00", car="b", wh=83_000, until="19:00")
    site.send(events.Correction, session_id="a")
    site.tick()
    # The 30 kWh are 4 kW from 09:30 to 17:00, so the peak is still the first half hour's.
    assert (energies(site), site.last(events.Peak).peak_kw) == ((33_000, 0), pytest.approx(6))


@pytest.mark.parametrize(
    ("start_wh", "counts_wh", "disputed_wh"),
    [
        pytest.param(None, (54_000, 57_000), 1000, id="no start register"),
        pytest.param(0, (1000, 3000), 0, id="a count from zero"),
    ],
)
def test_no_energy_of_a_session_in_between_stays_disputed(start_wh, counts_wh, disputed_wh):
    site = ended_with_no_register()
    site.arrive("11:00", car="c", wh=57_000)
    site.arrive("11:01", car="b", wh=start_wh, stamp="10:05")
    site.read("11:01", counts_wh[0], car="b", stamp="10:15")
    site.depart("11:02", counts_wh[1], car="b", stamp="10:50")
    assert (energies(site), energies(site, "b")) == ((3000, disputed_wh), (3000, 0))


def test_a_session_that_is_reported_after_the_next_one_s_start_is_disputed_too():
    site = Live()
    site.arrive("11:00", car="b", wh=55_000)
    site.arrive("11:01", wh=50_000, stamp="09:00")
    site.read("11:01", 53_000, stamp="09:30")
    site.depart("11:01", None, stamp="10:00")
    assert energies(site) == (3000, 2000)


def test_an_old_dispute_does_not_grow_once_the_next_session_is_forgotten():
    site = ended_with_no_register()
    site.arrive("11:00", car="b", wh=55_000)
    site.depart("15:00", 75_000, car="b")
    for days in range(1, 20):
        site.tick(at("09:00") + timedelta(days=days))
    site.arrive(site.now, car="c", wh=75_000, until=None)
    assert energies(site) == (3000, 2000)


def test_a_start_by_a_clock_that_went_back_disputes_no_billed_energy():
    site = ended_with_no_register()
    site.arrive("11:00", car="b", wh=53_000)
    site.read("11:30", 56_000, car="b")
    site.depart("11:31", None, car="b")
    site.arrive("11:40", car="c", wh=56_000, stamp="10:40")
    assert energies(site) == (3000, 0)


def test_a_repeated_arrival_with_a_newer_register_disputes_no_billed_energy():
    site = ended_with_no_register()
    site.arrive("11:00", car="b", wh=None)
    site.read("11:10", 54_000, car="b")
    site.arrive("11:11", car="b", wh=53_000, stamp="11:00")
    site.read("11:30", 56_000, car="b")
    site.arrive("11:31", car="b", wh=56_000)
    assert energies(site) == (3000, 0)
