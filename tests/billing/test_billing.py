from decimal import Decimal

import wattfare_schemas as events
from tests.support.live import Live, at


def test_a_receipt_is_the_metered_energy_at_the_chosen_price():
    site = Live()
    site.arrive("09:00", wh=50_000, driver_id="d7", reference="order-1")
    site.choose("09:01", "scheduled")
    site.depart("12:00", 56_600)
    receipt = site.last(events.Receipt)
    assert (receipt.energy_wh, receipt.amount, receipt.shortfall_wh) == (6600, Decimal("2.64"), 0)
    assert (receipt.driver_id, receipt.reference) == ("d7", "order-1")


def test_after_a_switch_the_same_offer_s_regular_price_applies():
    site = Live()
    site.arrive("09:00")
    site.choose("09:00", "scheduled")
    site.read("09:30", 1000)
    site.choose("09:45", "regular")
    assert site.periods() == [("09:45", 6.6)]
    site.read("10:00", 3000)
    site.depart("11:00", 6600)
    lines = [(line.energy_wh, line.amount) for line in site.last(events.Receipt).lines]
    assert lines == [(2000, Decimal("0.80")), (4600, Decimal("2.30"))]


def test_a_driver_who_leaves_early_pays_for_what_came_and_no_promise_is_broken():
    site = Live()
    site.arrive("09:00")
    site.choose("09:00", "scheduled")
    site.depart("10:00", 2200)
    receipt = site.last(events.Receipt)
    assert (receipt.amount, receipt.left_early, receipt.shortfall_wh) == (Decimal("0.88"), True, 0)


def test_a_driver_who_stayed_and_got_less_has_a_shortfall():
    site = Live()
    site.arrive("09:00")
    site.depart("12:00", 6000)
    assert site.last(events.Receipt).shortfall_wh == 600


def test_the_running_peak_is_the_highest_quarter_of_all_cars():
    site = Live()
    site.arrive("09:00")
    site.arrive("09:05", car="b", charger="2")
    site.read("09:15", 1500)
    site.read("09:15", 1000, car="b", charger="2")
    site.tick("09:15")
    site.read("09:30", 2000)
    site.tick("09:30")
    peak = site.last(events.Peak)
    assert (peak.peak_kw, peak.load_kw, peak.demand_charge) == (10, 2, 200)
    assert (peak.demands[0].peak_start, peak.energy_cost) == (at("09:00"), Decimal("0.49"))


def test_a_statement_follows_the_cycle_s_end_and_the_next_peak_starts_from_zero():
    site = Live("2023-09-30 21:00")
    site.arrive("2023-09-30 22:00", until="2023-09-30 23:00")
    site.depart("2023-09-30 23:00", 6000)
    site.tick("2023-09-30 23:45")
    assert not site.all(events.Statement)
    site.tick()
    site.tick()
    (statement,) = site.all(events.Statement)
    # 6 kWh at 0.50, less 6 x 0.186 and 6 kW x 20.
    assert (statement.revenue, statement.profit, statement.sessions) == (3, Decimal("-118.12"), 1)
    assert site.last(events.Peak).peak_kw == 0


def test_a_session_that_ends_before_its_offer_is_billed_once_that_is_made():
    site = Live()
    site.arrive("09:00", kwh=None, until=None)
    site.depart("09:10", 1000)
    assert [receipt.amount for receipt in site.all(events.Receipt)] == [Decimal("0.50")]


def test_a_site_that_closes_while_pricing_is_down_is_billed_when_it_is_back():
    site = Live()
    del site.runtime.followers["pricing"]
    site.arrive("09:00")
    site.read("09:10", 1000)
    site.send(events.SiteClosed)
    site.send(events.SiteConfigured, site=site.site)
    site.runtime.restart("billing")
    assert site.last(events.Statement).revenue == 0
    site.outputs += site.runtime.restart("pricing")
    assert (
        site.last(events.Statement).revenue == site.last(events.Receipt).amount == Decimal("0.50")
    )
