"""A long list of readings does not stand in front of another site's offer."""

import asyncio

import wattfare_schemas as events
from wattfare_services.client.times import new_header
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.sqlite.bus import SqliteBus
from wattfare_services.runtime.sqlite.store import TopicStore


async def test_readings_wait_for_the_services_and_an_arrival_does_not(tmp_path):
    store, taken = TopicStore(tmp_path / "topics.db"), 0

    def stored(topic="meter"):
        return store.ends.get(Partition(topic, 0), 0)

    bus = SqliteBus(store, lambda: stored() - taken)
    readings = [
        events.MeterReading(**new_header("a"), charger_id="1", register_wh=n) for n in range(5000)
    ]
    flood = asyncio.create_task(bus.publish(readings))
    while stored() < 100:  # noqa: ASYNC110
        await asyncio.sleep(0.001)
    await bus.publish([events.Arrival(**new_header("b"), session_id="s", charger_id="1")])
    assert (stored("arrivals"), stored() < 1000) == (1, True)
    taken = 5000
    await flood
    assert stored() == 5000
    store.close()
