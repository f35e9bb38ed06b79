"""A charger with one car, that needs only aiokafka: it imports nothing of wattfare.

wattfare site apply examples/site.toml
python examples/charger.py
"""

import argparse
import asyncio
import json
import uuid
from datetime import UTC, datetime, timedelta

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--broker", default="127.0.0.1:9092")
parser.add_argument("--prefix", default="wattfare.")
parser.add_argument("--site", default="hq")
parser.add_argument("--charger", default="1")
parser.add_argument("--choice", default="scheduled", choices=["scheduled", "regular"])
parser.add_argument("--seconds", type=int, default=30, help="until the car is unplugged")
options = parser.parse_args()


def limit_kw(setpoint: dict, now: datetime) -> float:
    """The last period that has begun, or the fallback once the setpoint has expired."""
    if now >= datetime.fromisoformat(setpoint["expires_at"]):
        return setpoint["fallback_kw"]
    begun = [p for p in setpoint["periods"] if datetime.fromisoformat(p["start"]) <= now]
    return (begun or setpoint["periods"])[-1 if begun else 0]["limit_kw"]


async def charge(producer: AIOKafkaProducer, consumer: AIOKafkaConsumer) -> None:
    car = {"session_id": uuid.uuid4().hex, "charger_id": options.charger}
    heard: dict[str, dict] = {}

    async def send(topic: str, kind: str, **fields: object) -> None:
        header = {"type": kind, "version": 1, "id": uuid.uuid4().hex, "site_id": options.site}
        event = header | {"timestamp": datetime.now(UTC).isoformat()} | car | fields
        value, key = json.dumps(event).encode(), options.site.encode()
        await producer.send_and_wait(options.prefix + topic, value, key)

    async def listen() -> None:
        for records in (await consumer.getmany(timeout_ms=200)).values():
            # A null value is a tombstone: that charger is gone.
            for event in (json.loads(record.value) for record in records if record.value):
                if event["type"] == "dead-letter" and car["session_id"] in event["payload"]:
                    print(f"Refused: {event['reason']}")
                elif (event["site_id"], event.get("session_id")) == (
                    options.site,
                    car["session_id"],
                ):
                    # Events can come twice, or late. The highest revision counts.
                    known = heard.get(event["type"], {})
                    if event.get("revision", 1) > known.get("revision", 0):
                        heard[event["type"]] = event

    async def wait_for(kind: str) -> dict:
        for _ in range(150):
            await listen()
            if kind in heard:
                return heard[kind]
        raise SystemExit(f"No {kind} came. Are the services running, and is the site applied?")

    register_wh = 1_250_000.0
    leaves = (datetime.now(UTC) + timedelta(hours=4)).isoformat()
    await send(
        "arrivals", "arrival", energy_wh=20_000, departure_at=leaves, register_wh=register_wh
    )
    offer = await wait_for("price-offer")
    prices = offer["price_scheduled_per_kwh"], offer["price_regular_per_kwh"]
    print("Offer: SCHEDULED {} or REGULAR {} a kWh".format(*prices))
    await send("choices", "choice", choice=options.choice)

    await wait_for("setpoint")
    for _ in range(options.seconds):
        await listen()
        power_kw = limit_kw(heard["setpoint"], datetime.now(UTC))
        await asyncio.sleep(1)
        register_wh += power_kw * 1000 / 3600
        print(f"{power_kw:.2f} kW, register {register_wh:.1f} Wh")
        await send("meter", "meter-reading", register_wh=register_wh)

    await send("departures", "departure", register_wh=register_wh)
    receipt = await wait_for("receipt")
    print(f"Receipt: {receipt['energy_wh']} Wh, {receipt['amount']} {receipt['currency']}")


async def main() -> None:
    topics = [
        options.prefix + name for name in ("price-offers", "setpoints", "bills", "dead-letters")
    ]
    async with (
        AIOKafkaProducer(bootstrap_servers=options.broker, enable_idempotence=True) as producer,
        AIOKafkaConsumer(*topics, bootstrap_servers=options.broker) as consumer,
    ):
        # Listen from here on, before anything is sent.
        await consumer.seek_to_end()
        await charge(producer, consumer)


asyncio.run(main())
