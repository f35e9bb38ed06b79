"""Real processes are killed, frozen and stopped in mid-replay, and so is the broker."""

import asyncio
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete

from tests.support import until, wattfare
from tests.support.kafka import SERVICES, Broker, Stack, end
from wattfare_services.api import replay

pytestmark = pytest.mark.kafka
DAY = {"first_day": "2022-01-04", "last_day": "2022-01-04"}


@pytest.fixture(scope="module")
def own_broker(java, tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture(scope="module")
def stack(own_broker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    with Stack(own_broker.address, folder, WATTFARE_CHECKPOINT_EVERY_S="0.5") as running:
        running.start_all()
        yield running


@pytest.fixture(scope="module")
def undisturbed():
    return replay("sample", **DAY)


@pytest.fixture
def survives(stack, undisturbed, monkeypatch):
    """Runs a replay. `fault` strikes while a step is under way; `meanwhile` holds it
    between steps.
    """
    monkeypatch.setenv("WATTFARE_TOPIC_PREFIX", stack.prefix)

    def run(fault, meanwhile=lambda: None):
        halfway, arrivals = threading.Event(), set()

        class Listener:
            def note(self, _text):
                pass

            def advance(self, done, total):
                if done not in arrivals:
                    arrivals.add(done)
                    if done == 2:
                        halfway.set()
                    elif done == total:
                        striking.result(120)
                        meanwhile()

        def strike():
            assert halfway.wait(120)
            threading.Event().wait(0.015)
            fault()

        with ThreadPoolExecutor() as pool:
            striking = pool.submit(strike)
            try:
                result = replay(
                    "sample", broker=stack.address, listener=Listener(), patience_s=120, **DAY
                )
            finally:
                halfway.set()
        assert len(result.sessions) > 3
        assert (result.summary(), result.sessions) == (undisturbed.summary(), undisturbed.sessions)

    return run


@pytest.mark.parametrize("service", SERVICES)
def test_sigkill(stack, survives, service):
    def kill():
        assert stack.workers[service].stop(signal.SIGKILL) == -signal.SIGKILL
        stack.start(service)

    survives(kill)


def test_sigterm_drains_and_exits(stack, survives):
    def stop_all():
        for service in SERVICES:
            assert stack.workers[service].stop() == 0
            assert stack.workers[service].lines()[-1]["message"] == "stopped"
            stack.start(service)

    survives(stop_all)


def test_workers_join_and_leave(stack, survives):
    old = [stack.workers[service] for service in ("intake", "pricing")]

    def leave():
        assert [worker.stop() for worker in old] == [0, 0]

    survives(lambda: stack.start_all(["intake", "pricing"]), leave)


def test_a_frozen_worker_wakes_after_another_has_taken_over(stack, survives):
    frozen = [stack.workers[service] for service in ("intake", "pricing")]

    def freeze():
        for worker in frozen:
            worker.process.send_signal(signal.SIGSTOP)
        stack.start_all(["intake", "pricing"])
        stack.workers["pricing"].wait_for("caught up", 2)
        for worker in frozen:
            worker.process.send_signal(signal.SIGCONT)

    survives(freeze)
    assert [worker.stop() for worker in frozen] == [0, 0]


def test_the_broker_is_killed_and_started_again(stack, survives, own_broker):
    def restart():
        end(own_broker.process)
        own_broker.start()

    survives(restart)
    for worker in stack.workers.values():
        until(lambda worker=worker: worker.get("/healthz")[0] == 200, "health")


async def test_dead_letters_lists_them_as_text(stack):
    await stack.send(("meter", b"\x1b[2J{oops"), ("choices", b'{"type": "choice", "site_id": "x"}'))
    await stack.events("dead-letters", 1, topic="choices")
    await stack.events("dead-letters", 1, topic="meter")
    where = ("dead-letters", "--broker", stack.address)
    text = wattfare(*where, env=stack.env).stdout
    assert "invalid-json" in text
    assert r"\x1b[2J{oops" in text
    (letter,) = json.loads(wattfare(*where, "--site", "x", "--json", env=stack.env).stdout)
    assert "session_id: Field required" in letter["reason"]
    assert "has no topic other.dead-letters" in wattfare(*where, "--topic-prefix", "other.").stderr


async def test_a_journal_with_a_hole_stops_the_worker_loudly(stack):
    assert await asyncio.to_thread(stack.workers["billing"].stop) == 0
    # Other services' claims are records that billing has yet to read.
    await asyncio.to_thread(stack.workers["pricing"].stop)
    await asyncio.to_thread(stack.start("pricing").wait_for, "caught up", 2)
    admin = AIOKafkaAdminClient(bootstrap_servers=stack.address)
    await admin.start()
    await admin.delete_records({TopicPartition(f"{stack.prefix}journal", 0): RecordsToDelete(-1)})
    await admin.close()
    billing = stack.start("billing")
    assert await asyncio.to_thread(billing.process.wait, 60) == 1
    assert "Restore the topic from a backup" in billing.lines("the worker ends")[0]["message"]
