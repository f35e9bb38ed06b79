import pytest

from tests.runtime.faults import mishaps
from tests.runtime.faults.changes import with_changes
from tests.runtime.faults.mishaps import (
    changed_request,
    charger_clock_back,
    feeding_back,
    host_clock_wrong,
    lost_session,
    no_final_register,
    old_queue,
    renamed_charger,
    reported_late,
    reused_id,
    roll_over,
    stale_start,
    two_ids,
    unbelievable_stop,
    wrong_rating,
)
from tests.runtime.faults.run import SCENARIOS, simulate
from wattfare.metering import ledger, placement, runs, stretches
from wattfare.metering.observations import Observation
from wattfare.metering.steady_power import SteadyPower
from wattfare.site.settings import PricingSettings
from wattfare_services.runtime.journal.follower import Follower
from wattfare_services.runtime.journal.lease import PartitionLease
from wattfare_services.state import (
    admission,
    building,
    charger_clock,
    checks,
    choices,
    facts,
    readings,
    requests,
    session_events,
)
from wattfare_services.state.clock_history import ClockHistory

SEEDS, BATCH = 300, 25


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_nothing_is_lost_or_billed_twice(first):
    assert sum(simulate(seed).faults.total() for seed in range(first, first + BATCH)) > 100


def test_a_seed_repeats_exactly():
    assert simulate(5).broker.entries == simulate(5).broker.entries


def keep_repeats(monkeypatch):
    monkeypatch.setattr(Follower, "_is_new", lambda *_: True)


def changing_what_is_published(change):
    def plant(monkeypatch):
        send = PartitionLease._send

        async def faulty(lease):
            lease._follower.to_publish = change(lease._follower)
            await send(lease)

        monkeypatch.setattr(PartitionLease, "_send", faulty)

    return plant


def price_again(monkeypatch):
    monkeypatch.setattr(Follower, "scan", lambda *_: None)


PLANTED = {
    "repeats are not dropped": (
        keep_repeats,
        "handled twice|twice, differently|the site is closed",
    ),
    "publishing before the read-back": (
        changing_what_is_published(lambda follower: [*follower.to_publish, *follower.to_append]),
        "twice, differently|differs from the undisturbed",
    ),
    "no publishing again on recovery": (
        changing_what_is_published(lambda f: [d for d in f.to_publish if d.claim == f.claim]),
        "has 0 offers|no receipt|never came|setpoint is left",
    ),
    "pricing again after a restart": (price_again, "twice, differently"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_fault_is_caught_and_its_seed_is_given(name, monkeypatch):
    plant, symptom = PLANTED[name]
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=rf"^seed \d+ fails .*({symptom})"):
        list(map(simulate, range(SEEDS)))


def stay_ahead(site_state, time_s):
    site_state.now_s = max(site_state.now_s, time_s)
    return []


# Each takes one mend out, and names the mishap whose seeds must then fail.
UNMENDED = {
    "the clock never goes back": (host_clock_wrong, admission, "follow_host", stay_ahead),
    "a doubted clock closes cycles": (host_clock_wrong, ClockHistory, "is_doubted", lambda *_: 0),
    "a jump makes all old": (host_clock_wrong, ClockHistory, "settled_s", lambda _, now_s: now_s),
    "a charger's clock is right": (
        charger_clock_back,
        charger_clock,
        "behind_at_start_s",
        lambda *_: 0,
    ),
    "old events are taken": (old_queue, session_events, "check_age", lambda *_: []),
    "the rating is right": (wrong_rating, SteadyPower, "add", lambda *_: None),
    "a bad stop is dropped": (unbelievable_stop, runs.Runs, "hidden_mwh", lambda *_: 0),
    "no register rolls over": (roll_over, runs.Runs, "_to_roll_over_mwh", lambda *_: 0),
    "a missing stop hides nothing": (
        no_final_register,
        stretches,
        "_lead_to_next",
        lambda *_, **__: False,
    ),
    "a charger keeps its name": (
        renamed_charger,
        checks,
        "check_same_charger",
        lambda _site, session, event, key: [] if key == session.charger_id else [facts.Fact()],
    ),
    "an old id is a repeat": (reused_id, session_events, "reused_session_id", lambda *_: None),
    "a later stop is a repeat": (reused_id, readings, "_session_over", lambda _: facts.Fact()),
    "a change is a repeat": (changed_request, requests, "ignored_request", lambda *_: None),
    "an unseen offer holds": (reported_late, PricingSettings, "default_menu", None),
    "each session owns its counts": (stale_start, runs.Runs, "_return", lambda *_: False),
    "a stay has one id": (
        two_ids,
        ledger,
        "observations_in",
        lambda sessions, at, unnamed: placement.observations_in([sessions[at]], 0, unnamed),
    ),
    "nothing lies between sessions": (
        lost_session,
        stretches,
        "_lead_to_next",
        lambda *_, **__: False,
    ),
    "no site feeds back": (
        feeding_back,
        building,
        "Observation",
        lambda *own: Observation(*own[:3]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNMENDED)
def test_the_simulation_fails_without_each_mend(name, monkeypatch):
    mishap, *change = UNMENDED[name]
    monkeypatch.setattr(mishaps, "MISHAPS", (mishap, mishaps.plain, mishaps.plain))
    seeds = range(SCENARIOS.index(mishaps.with_mishaps), 200, len(SCENARIOS))
    simulate(seeds[0])
    monkeypatch.setattr(*change)
    with pytest.raises(AssertionError, match=r"^seed \d+ fails .*AssertionError"):
        list(map(simulate, seeds))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [(requests, "_says"), (choices, "_is_repeat")], ids=lambda c: c[1]
)
def test_the_simulation_fails_if_a_repeat_counts_as_a_change_of_mind(change, monkeypatch):
    monkeypatch.setattr(*change, lambda *_: False)
    with pytest.raises(AssertionError, match=r"^seed \d+ fails .*AssertionError"):
        list(map(simulate, range(SCENARIOS.index(with_changes), 1000, len(SCENARIOS))))
