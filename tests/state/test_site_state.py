"""The state that every service keeps of a site."""

import pytest

import wattfare_schemas as events
from tests.support.garage import Garage
from tests.support.live import Live


def site_state(site, service="pricing"):
    return site.runtime.followers[service].sites[site.site.id].site_state


def test_a_session_goes_through_its_phases_in_order():
    site = Live()
    phases = []
    for step in (
        lambda: site.arrive("09:00", kwh=None, until=None),
        lambda: site.arrive("09:01"),
        lambda: site.choose("09:02", "scheduled"),
        lambda: site.depart("10:00", None),
    ):
        step()
        phases.append(site_state(site).find_session("a").phase)
    assert phases == ["awaiting-request", "awaiting-choice", "chosen", "ended"]


@pytest.mark.parametrize(
    ("statuses", "is_working"),
    [
        (["out-of-service", "online"], False),
        (["out-of-service", "online", "in-service"], True),
        (["faulted", "out-of-service", "in-service"], False),
        (["offline", "online"], True),
    ],
)
def test_the_forecaster_and_pricing_agree_on_whether_a_charger_works(statuses, is_working):
    site = Garage(controller="mpc-online")
    for status in statuses:
        site.status("1", status)
    site.tick()
    forecaster = site.runtime.followers["forecaster"].sites[site.site.id].service_state
    assert forecaster.pending[-1].working_chargers == 7 + is_working
    assert site_state(site).chargers["1"].is_working == is_working
    is_out = "out-of-service" in statuses and "in-service" not in statuses
    assert site.last(events.Setpoint, charger_id="1").in_service != is_out


def test_a_live_site_ignores_the_replay_s_settings():
    def periods(**replay):
        site = Garage("09:00", control={"margin_s": 3600}, replay=replay)
        site.come("1", 6, "13:00")
        return site.periods()

    # 6 kWh in the three hours before the margin.
    assert periods() == periods(cars={"draw_share": 0.5}) == [("09:00", 2), ("12:00", 0)]
