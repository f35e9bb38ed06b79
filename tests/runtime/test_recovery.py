import random
from datetime import date

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at
from tests.support.runtime import InMemory
from wattfare import CONTROLLERS, Site
from wattfare_schemas.journal import Claim, Received
from wattfare_services.io.sessions.sample import generate_sample
from wattfare_services.pricing.handler import PricingHandler
from wattfare_services.runtime.embedded import Embedded
from wattfare_services.runtime.journal.follower import Fenced, Follower
from wattfare_services.simulation.replay.scenario import DriverBehaviour, build_scenario
from wattfare_services.simulation.replay.script import Replay


def play(runtime, after_step=list):
    """Every output by its id. One that is published again must not have changed."""
    site, days = Site(), (date(2022, 1, 4), date(2022, 1, 5))
    scenario = build_scenario(site, generate_sample(site, 0), *days, DriverBehaviour())
    script, said, outputs = Replay(scenario, "online").play(), {}, None
    while True:
        try:
            step = script.send(outputs)
        except StopIteration:
            return said
        outputs = runtime.send(step.events)
        for output in outputs + after_step():
            assert said.setdefault(output.id, output) == output


def test_a_lean_runtime_leaves_out_only_progress_and_the_running_bill():
    full, lean = play(InMemory()), play(Embedded(CONTROLLERS))
    assert {full[key].type for key in full.keys() - lean.keys()} == {"progress", "peak"}
    assert [each.type for each in lean.values()].count("peak") == 1
    others = {key: each for key, each in lean.items() if each.type != "peak"}
    assert "statement" in {each.type for each in others.values()}
    assert others.items() <= full.items()


@pytest.mark.parametrize("checkpoint_records", [25, 200])
def test_restarts_at_any_step_change_no_output(checkpoint_records):
    runtime, rng = InMemory(checkpoint_records=checkpoint_records), random.Random(1)
    disturbed = play(runtime, lambda: runtime.restart(rng.choice(list(runtime.followers))))
    assert disturbed == play(InMemory())
    assert sum(output.type == "receipt" for output in disturbed.values()) > 3


@pytest.mark.slow
def test_deciding_leaves_the_state_as_it_was(monkeypatch):
    runtime, checked = InMemory(), []
    for follower in runtime.followers.values():
        kind = type(follower.handler)

        def decide(*arguments, follower=follower, decide=kind.decide):
            before = follower.checkpoint().data
            outputs = decide(*arguments)
            checked.append(follower.checkpoint().data == before)
            return outputs

        monkeypatch.setattr(kind, "decide", decide)
    play(runtime)
    assert len(checked) > 100
    assert all(checked)


def test_an_upgrade_does_not_price_an_offer_again():
    controllers = dict(CONTROLLERS)
    site = Live(runtime=InMemory(controllers), pricing={"fixed_menu": None})
    site.arrive("09:00")
    controllers["benchmark"] = CONTROLLERS["unmanaged"]
    again = [output for output in site.runtime.restart("pricing") if output.type == "price-offer"]
    assert again == site.all(events.PriceOffer)


def configured(offset):
    event = events.SiteConfigured(id="c", site_id="slrpev", timestamp=at("08:00"), site=Site())
    return Received(source="sites/0", offset=offset, received_at=at("08:00"), event=event)


def test_outputs_wait_until_their_decision_is_read_back_and_a_newer_claim_voids_it():
    claims = [Claim(service="pricing", worker=name) for name in ("old", "new")]
    old = Follower(PricingHandler(CONTROLLERS), 0, None)
    old.handle(0, claims[0])
    old.handle(1, configured(0))
    assert (len(old.to_append), old.to_publish) == (1, [])
    with pytest.raises(Fenced):
        old.handle(2, claims[1])

    new = Follower(PricingHandler(CONTROLLERS), 2, None)
    for offset, record in enumerate([claims[0], configured(0), claims[1], old.to_append[0]]):
        new.handle(offset, record)
    assert new.to_publish == []
    new.handle(4, new.to_append[0])
    assert new.to_publish == new.to_append


def test_a_record_that_intake_appends_twice_is_handled_once():
    follower = Follower(PricingHandler(CONTROLLERS), 0, None)
    for offset, record in enumerate([Claim(service="pricing", worker="w"), *[configured(5)] * 2]):
        follower.handle(offset, record)
    assert len(follower.to_append) == 1


def test_a_step_is_handled_in_its_own_order_once_all_of_it_is_in():
    def step(number, index, count):
        place = {"number": number, "index": index, "count": count}
        return {
            "id": f"{number}.{index}",
            "site_id": "slrpev",
            "timestamp": at("09:00"),
            "step": place,
        }

    runtime = InMemory()
    runtime.send([events.SiteConfigured(**step(0, 0, 1), site=Site(), clock="replay")])
    first = events.Arrival(**step(1, 0, 2), session_id="a", charger_id="1")
    second = events.Arrival(**step(1, 1, 2), session_id="b", charger_id="1")
    assert runtime.send([second, second]) == []
    said = runtime.send([first])
    assert [o.session_id for o in said if o.type == "setpoint"] == ["b"]
    assert {o.service for o in said if o.type == "progress"} == {"pricing", "forecaster", "billing"}
