import wattfare_schemas as events
from tests.support.live import at
from wattfare import Site
from wattfare_services.client.live_sites import LiveSites
from wattfare_services.state.dead_letters import build_dead_letter


def configured(event_id, site_id):
    site = Site(id=site_id)
    return events.SiteConfigured(id=event_id, site_id=site_id, timestamp=at("08:00"), site=site)


def test_a_site_that_was_refused_and_then_corrected_comes_after_one_that_opened_meanwhile():
    sites, refused = LiveSites(), configured("1", "a")
    letter = build_dead_letter(refused, "x", at("08:00"), "unknown-controller", "")
    for event in (refused, letter, configured("2", "b"), configured("3", "a")):
        sites.apply(event)
    assert sites.ids() == ["b", "a"]
