"""Whether time, memory and checkpoints grow faster than the work: with sites, and with age."""

import multiprocessing
import os
import time
from datetime import timedelta
from typing import Any

from benchmarks.load import Fleet
from benchmarks.measure import machine, peak_memory_mb
from tests.support.runtime import InMemory
from wattfare import Site
from wattfare.clock import DAY_S, to_datetime
from wattfare_schemas import Arrival, Departure, SiteConfigured, Tick
from wattfare_schemas.inbound import Inbound
from wattfare_services.garbage_collection import collecting_rarely

START_S = 1_694_016_000


def sites(count: int) -> None:
    """Four cars at each site, with a quarter hour of readings and a tick."""
    fleet = Fleet(count)
    runtime = InMemory(checkpoint_records=20 * count)

    def send(event: Inbound, now_s: int) -> None:
        for output in runtime.send([event]):
            if (choice := fleet.hear(output, now_s)) is not None:
                send(choice, now_s)

    _warm_up()
    base_mb = peak_memory_mb(os.getpid())
    began_s = time.process_time()
    for opening in fleet.open(START_S):
        send(opening, START_S)
    for _ in range(4 * count):
        send(fleet.arrive(START_S), START_S)
    for second_s in range(START_S + 1, START_S + 901):
        for reading in fleet.readings(second_s):
            send(reading, second_s)
    for site_id in fleet.site_ids:
        send(Tick(id="tick", site_id=site_id, timestamp=to_datetime(START_S + 900)), START_S + 900)
    took_s = time.process_time() - began_s
    grew_mb = peak_memory_mb(os.getpid()) - base_mb
    print(
        f"{count} sites: {took_s:.1f} s, {grew_mb:.0f} MB above an idle process, {_stored(runtime)}"
    )


def years(count: int) -> None:
    """One site, with one car a day."""
    _warm_up()
    runtime = InMemory()
    began_s = time.process_time()
    header: dict[str, Any] = {"id": "e", "site_id": "slrpev"}
    runtime.send([SiteConfigured(**header, timestamp=to_datetime(START_S), site=Site())])
    for day in range(365 * count):
        car: dict[str, Any] = {"session_id": f"{day:04}", "charger_id": "1"}
        start = to_datetime(START_S + day * DAY_S)
        end = start + timedelta(hours=1)
        runtime.send([Tick(**header, timestamp=start)])
        runtime.send(
            [
                Arrival(
                    **header,
                    **car,
                    timestamp=start,
                    energy_wh=3000,
                    departure_at=end,
                    register_wh=0,
                )
            ]
        )
        runtime.send([Departure(**header, **car, timestamp=end, register_wh=3000)])
        runtime.send([Tick(**header, timestamp=end)])
    took_s = time.process_time() - began_s
    print(
        f"{count} years: {took_s:.1f} s, {peak_memory_mb(os.getpid()):.0f} MB, {_stored(runtime)}"
    )


def _warm_up() -> None:
    """Libraries that load on first use are not part of the work."""
    InMemory().send(Fleet(1).open(START_S))


def _stored(runtime: InMemory) -> str:
    runtime.checkpoint()
    size_kb = sum(len(each.checkpoint().data) for each in runtime.followers.values()) / 1000
    began_s = time.process_time()
    for service in list(runtime.followers):
        runtime.restart(service)
    return (
        f"checkpoints {size_kb:.0f} kB, loaded in {(time.process_time() - began_s) * 1000:.0f} ms"
    )


def _measure(work: Any, count: int) -> None:
    with collecting_rarely():
        work(count)


if __name__ == "__main__":
    print(machine(), flush=True)
    for arguments in ((sites, 100), (sites, 1000), (years, 1), (years, 10)):
        process = multiprocessing.get_context("spawn").Process(target=_measure, args=arguments)
        process.start()
        process.join()
