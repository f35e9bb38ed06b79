"""One session through the HTTP API, as a charging back end would run it.

Start `wattfare serve`, and then: python examples/back_end.py [URL]
"""

import os
import sys
import time
import uuid
from datetime import UTC, datetime, timedelta

import httpx

url = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000"
token = os.environ.get("WATTFARE_API_TOKEN", "none-is-needed-on-this-machine")
api = httpx.Client(
    base_url=f"{url}/api/v1", headers={"Authorization": f"Bearer {token}"}, timeout=15
)


def post(path: str, **body: object) -> dict:
    """Every request is safe to send again, so any doubt is settled by that."""
    body["timestamp"] = datetime.now(UTC).isoformat()
    for _ in range(10):
        try:
            response = api.post(path, json=body)
            if response.status_code not in (429, 503) and (
                response.status_code != 202 or path == "/readings"
            ):
                return response.raise_for_status().json()
        except httpx.TransportError:
            pass
        time.sleep(1)
    raise SystemExit(f"wattfare does not answer at {url}")


place = {"session_id": uuid.uuid4().hex, "charger_id": "1"}
register_wh = 5_000.0
leaves = (datetime.now(UTC) + timedelta(hours=2)).isoformat()
offer = post("/arrivals", **place, register_wh=register_wh, energy_wh=12_500, departure_at=leaves)[
    "offer"
]
print(f"SCHEDULED {offer['total_scheduled']}, REGULAR {offer['total_regular']} {offer['currency']}")
post("/choices", session_id=place["session_id"], choice="scheduled")

for _ in range(2):
    limit_kw = api.get("/setpoints/1").json()["limit_kw"]
    print(f"The charger may draw {limit_kw:.2f} kW")
    time.sleep(1)
    register_wh += limit_kw * 1000 / 3600
    post("/readings", **place, register_wh=register_wh)

receipt = post("/departures", **place, register_wh=register_wh)["receipt"]
print(f"Receipt: {receipt['energy_wh']} Wh for {receipt['amount']} {receipt['currency']}")
