"""How long one site's quotes wait while another site sends 10,000 readings by the API.

    python -m benchmarks.flood [--kafka]

The same quotes are timed first with no flood. On Kafka, both sites share one partition.
"""

import argparse
import contextlib
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.measure import machine
from tests.support import WATTFARE, until, wattfare
from tests.support.kafka import Broker, Stack
from tests.support.server import Server, ago

READINGS = 10_000
CHARGERS = 10


def time_quote(server: Server, number: int) -> float:
    place = {"session_id": f"car-{number}", "charger_id": "1"}
    began_s = time.perf_counter()
    assert server.post("/sites/quiet/arrivals", **place, energy_wh=9000, departure_at=ago(-400))[
        "offer"
    ]
    took_s = time.perf_counter() - began_s
    server.post("/sites/quiet/departures", **place)
    return took_s


def send_readings(server: Server, charger_id: str) -> None:
    count = READINGS // CHARGERS
    place = {"session_id": charger_id, "charger_id": charger_id}
    listed = [
        place | {"register_wh": 1 + n, "timestamp": ago((count - n) / 60)} for n in range(count)
    ]
    httpx.post(
        f"{server.url}/api/v1/sites/busy/readings", json=listed, timeout=120
    ).raise_for_status()


@contextlib.contextmanager
def serving(folder: Path, *, on_kafka: bool) -> Iterator[Server]:
    files = [folder / f"{name}.toml" for name in ("busy", "quiet")]
    chargers = ", ".join(f'{{ id = "{number + 1}" }}' for number in range(CHARGERS))
    for path in files:
        path.write_text(f'version = 1\nid = "{path.stem}"\nchargers = [{chargers}]')
    if not on_kafka:
        with Server(folder, "--site", files[0], "--site", files[1]) as server:
            yield server
        return
    with Broker(folder) as broker, Stack(broker.address, folder, partitions=1) as stack:
        stack.start_all()
        for path in files:
            wattfare("site", "apply", path, "--broker", broker.address, env=stack.env, check=True)
        command = [WATTFARE, "run", "web", "--broker", broker.address]
        with Server(folder, command=command, env=stack.env) as server:
            until(lambda: server.api.get("/sites/quiet/setpoints/1").is_success, "the sites")
            yield server


def main(*, on_kafka: bool) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder), on_kafka=on_kafka) as server,
    ):
        keys = [str(number + 1) for number in range(CHARGERS)]
        for key in keys:
            server.post(
                "/sites/busy/arrivals",
                session_id=key,
                charger_id=key,
                register_wh=0,
                timestamp=ago(20),
            )
        calm_s = [time_quote(server, number) for number in range(20)][5:]
        flooded_s: list[float] = []
        began_s = time.perf_counter()
        with ThreadPoolExecutor(CHARGERS) as pool:
            sends = [pool.submit(send_readings, server, key) for key in keys]
            # The last quote comes after the flood, when the services might still be behind.
            while not all(each.done() for each in sends):
                time.sleep(0.1)
                flooded_s.append(time_quote(server, 100 + len(flooded_s)))
            for each in sends:
                each.result()
        print(f"{READINGS:,} readings were stored in {time.perf_counter() - began_s:.1f} s")
        for name, waits_s in (("calm", calm_s), ("flooded", flooded_s)):
            print(
                f"{name}: median {statistics.median(waits_s):.3f} s, longest {max(waits_s):.3f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kafka", action="store_true")
    print(machine())
    main(on_kafka=parser.parse_args().kafka)
