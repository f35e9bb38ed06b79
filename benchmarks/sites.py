"""Fifty busy sites in one `wattfare serve`, each with a year of receipts: quotes, pages, memory."""

import argparse
import asyncio
import itertools
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import httpx

import wattfare_schemas as events
from benchmarks import serve
from benchmarks.measure import machine, peak_memory_mb, processor_s
from tests.support import until
from tests.support.server import Server
from wattfare import Site
from wattfare.clock import DAY_S, HOUR_S, STEP_S, floor_step, to_datetime
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.sqlite.log import SqliteLog
from wattfare_services.runtime.sqlite.store import TopicStore

CHARGERS = 20
# The topics keep arrivals and offers for so long, and receipts for ever.
KEPT_DAYS = 40
DOWNLOADS = ("sessions.csv", "statements.csv", "load.csv")
PRICES = {"price_scheduled_per_kwh": "0.30", "price_regular_per_kwh": "0.45", "currency": "USD"}


def past_session(site_id: str, charger: int, day_s: int, *, is_kept: bool) -> Iterator[Any]:
    """Twelve kWh in six hours."""
    name = f"past-{day_s}-{charger}"
    came = to_datetime(day_s + 60 * charger)
    left = came + timedelta(hours=6)
    own = {"id": name, "site_id": site_id, "session_id": name, "charger_id": str(charger)}
    stay = {"energy_wh": 12_000, "departure_at": left}
    if is_kept:
        yield events.Arrival.model_validate(own | stay | {"timestamp": came})
        offer = {"requested_wh": 12_000, "regular_power_kw": 6.6, "default_choice": "regular"}
        totals = {"total_scheduled": "3.60", "total_regular": "5.40"}
        times = {"timestamp": came, "expires_at": came}
        yield events.PriceOffer.model_validate(own | stay | PRICES | offer | totals | times)
    line = {"choice": "scheduled", "energy_wh": 12_000, "price_per_kwh": "0.30", "amount": "3.60"}
    promise = {"promised_wh": 12_000, "shortfall_wh": 0, "left_early": False, "lines": [line]}
    rest = {
        "driver_id": f"driver {(day_s // DAY_S + charger) % 90}",
        "reference": None,
        "revision": 1,
    }
    times = {"timestamp": left, "arrival_at": came}
    yield events.Receipt.model_validate(own | stay | PRICES | line | promise | rest | times)


def past(site_id: str, days: int) -> Iterator[Any]:
    """Each charger had a car on every day. The cycles' statements are placeholders."""
    now_s = floor_step(int(time.time()))
    cycles = set()
    for ago in range(days, 0, -1):
        day_s = now_s - ago * DAY_S
        for charger in range(CHARGERS):
            yield from past_session(site_id, charger, day_s, is_kept=ago <= KEPT_DAYS)
        cycles.add(Site().calendar.cycle_at(day_s))
        load_kw = [40.0 * (at < 6 * HOUR_S) for at in range(0, DAY_S, STEP_S)]
        header = {"id": str(day_s), "site_id": site_id, "timestamp": to_datetime(day_s + DAY_S)}
        yield events.MeteredLoad(**header, start=to_datetime(day_s), power_kw=load_kw)
    for cycle in sorted(cycles, key=lambda each: each.start_s)[:-1]:
        end = to_datetime(cycle.end_s)
        header = {"id": f"statement:{cycle.start_s}", "site_id": site_id, "timestamp": end}
        money = ("demand_charge", "energy_cost", "fixed_charge", "revenue", "profit")
        totals = {"peak_kw": 40, "energy_kwh": 7200, "demands": [], "sessions": 600, "revision": 1}
        span = {"cycle_start": to_datetime(cycle.start_s), "cycle_end": end, "currency": "USD"}
        yield events.Statement.model_validate(header | span | totals | dict.fromkeys(money, 1))


async def fill_folder(folder: Path, site_ids: list[str], days: int) -> None:
    store = TopicStore(folder / "topics.db")
    log = SqliteLog(store)
    outbox = Outbox(log)
    for site_id in site_ids:
        for event in itertools.chain(serve.opening(CHARGERS, site_id), past(site_id, days)):
            await outbox.publish(event)
        await outbox.confirm()
    # Those arrivals were handled in their day.
    arrivals = Partition("arrivals", 0)
    await log.set_bookmarks({arrivals: store.ends.get(arrivals, 0)})
    store.close()


async def download_for_ever(pages: httpx.AsyncClient, site_ids: list[str], done: list[int]) -> None:
    for site_id, name in itertools.cycle(itertools.product(site_ids, DOWNLOADS)):
        response = await pages.get(f"/sites/{site_id}/operator/{name}")
        done.append(response.raise_for_status().text.count("\n"))


async def browse_for_ever(
    pages: httpx.AsyncClient, site_ids: list[str], waits_s: dict[str, list[float]]
) -> None:
    """Two pages a second."""
    today = datetime.now(UTC).date()
    own = ["/", "/c/1", "/operator/codes", "/operator/log", "/operator/cycles"]
    own += [f"/operator/cycles/{today - timedelta(ago)}" for ago in (2, 100)]
    for site_id, path in itertools.cycle(itertools.product(site_ids, ["/sites", *own])):
        began_s = time.perf_counter()
        response = await pages.get(path if path == "/sites" else f"/sites/{site_id}{path}")
        # A charger that is taken says so with the status 403.
        assert response.is_success or path == "/c/1"
        waits_s[path].append(time.perf_counter() - began_s)
        await asyncio.sleep(0.5)


async def measure(server: Server, site_ids: list[str], cars: int, every_s: float) -> None:
    """Every charger gets a car first. Then cars are swapped by the clock, during downloads."""
    pages = httpx.AsyncClient(base_url=server.url, timeout=60)
    runs = []
    lasting: list[asyncio.Task[None]] = []
    async with asyncio.TaskGroup() as group:
        for site_id in site_ids:
            api = httpx.AsyncClient(base_url=f"{server.url}/api/v1/sites/{site_id}", timeout=60)
            runs.append(run := serve.Run([serve.Charger(str(n), api) for n in range(CHARGERS)]))
            lasting += map(group.create_task, [run.poll(api), *map(run.report, run.chargers)])
            for charger in run.chargers:
                await run.new_car(charger, 0)
            run.quotes_s = []
        lines: list[int] = []
        pages_s = defaultdict[str, list[float]](list)
        lasting.append(group.create_task(download_for_ever(pages, site_ids, lines)))
        lasting.append(group.create_task(browse_for_ever(pages, site_ids, pages_s)))
        places = [(run, run.chargers[number]) for number in range(CHARGERS) for run in runs]
        cores = await serve.swap_cars(server, places, cars, every_s)
        for task in lasting:
            task.cancel()
    print(f"  quotes: {serve.spread([each for run in runs for each in run.quotes_s])}")
    print(f"  meanwhile: {len(lines)} downloads, of up to {max(lines):,} lines")
    for path, waits_s in pages_s.items():
        print(f"  page {path}: {serve.spread(waits_s)}")
    print(f"  server: {cores:.2f} cores, {peak_memory_mb(server.process.pid):.0f} MB", flush=True)


def prepare(folder: Path, site_ids: list[str], days: int) -> None:
    """Write the past, and let a first start index it, as the first after an upgrade does."""
    asyncio.run(fill_folder(folder, site_ids, days))
    began_s = time.perf_counter()
    with Server(folder, "--data", folder) as server:
        until(lambda: server.api.get("/sessions", timeout=60).is_success, "the history", 900)
        took_s = time.perf_counter() - began_s
        until(lambda: all(s["bill"] for s in server.api.get("/sites").json()["items"]), "the sites")
        server.process.terminate()
        server.process.wait()
    receipts = len(site_ids) * days * CHARGERS
    print(f"{len(site_ids)} sites with {receipts:,} receipts, indexed in {took_s:.0f} s")


def main(given: argparse.Namespace) -> None:
    # The first three show whether the start grows with the history.
    for sites, days in ((1, 0), (1, 365), (1, 5000), (given.sites, 365))[3 * given.only_many :]:
        site_ids = [f"site-{number}" for number in range(sites)]
        with tempfile.TemporaryDirectory() as temporary:
            prepare(folder := Path(temporary), site_ids, days)
            began_s = time.perf_counter()
            with Server(folder, "--data", folder) as server:
                pid = server.process.pid
                used = f"{processor_s(pid):.1f} s of a core, {peak_memory_mb(pid):.0f} MB"
                print(f"  starts in {time.perf_counter() - began_s:.1f} s, {used}", flush=True)
                if sites > 1:
                    asyncio.run(measure(server, site_ids, given.cars, given.every_s))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-many", action="store_true")
    parser.add_argument("--sites", type=int, default=50)
    parser.add_argument("--cars", type=int, default=200)
    parser.add_argument("--every-s", type=float, default=1.0)
    print(machine())
    main(parser.parse_args())
