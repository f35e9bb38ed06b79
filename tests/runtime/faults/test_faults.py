import pytest

from tests.runtime.faults.scenarios import simulate
from wattfare_services.runtime.journal.follower import Follower
from wattfare_services.runtime.journal.lease import PartitionLease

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
        "twice, differently",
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
