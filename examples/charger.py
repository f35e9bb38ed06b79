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


class Session:
    """One car's events on the broker: those that it sends, and the newest that it has heard."""

    def __init__(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer) -> None:
        self.producer = producer
        self.consumer = consumer
        self.id = uuid.uuid4().hex
        self.heard: dict[str, dict] = {}

    async def send(self, topic: str, kind: str, **fields: object) -> None:
        """Send an event about this car, and wait until the broker has it."""
        header = {"type": kind, "version": 1, "id": uuid.uuid4().hex, "site_id": options.site}
        car = {"session_id": self.id, "charger_id": options.charger}
        event = header | {"timestamp": datetime.now(UTC).isoformat()} | car | fields
        value = json.dumps(event).encode()
        await self.producer.send_and_wait(options.prefix + topic, value, options.site.encode())

    async def listen(self) -> None:
        """Take in the events about this car that have come since the last call."""
        for records in (await self.consumer.getmany(timeout_ms=200)).values():
            # A null value is a tombstone: that charger is gone.
            for event in (json.loads(record.value) for record in records if record.value):
                if event["type"] == "dead-letter" and self.id in event["payload"]:
                    print(f"Refused: {event['reason']}")
                elif (event["site_id"], event.get("session_id")) == (options.site, self.id):
                    # Events can come twice, or late. The highest revision counts.
                    known = self.heard.get(event["type"], {})
                    if event.get("revision", 1) > known.get("revision", 0):
                        self.heard[event["type"]] = event

    async def wait_for(self, kind: str) -> dict:
        """Listen until an event of one kind has come, for 30 seconds at most."""
        for _ in range(150):
            await self.listen()
            if kind in self.heard:
                return self.heard[kind]
        raise SystemExit(f"No {kind} came. Are the services running, and is the site applied?")


async def charge(session: Session) -> None:
    """Arrive, choose, follow the setpoint, and leave."""
    register_wh = 1_250_000.0
    leaves = (datetime.now(UTC) + timedelta(hours=4)).isoformat()
    await session.send(
        "arrivals", "arrival", energy_wh=20_000, departure_at=leaves, register_wh=register_wh
    )
    offer = await session.wait_for("price-offer")
    prices = offer["price_scheduled_per_kwh"], offer["price_regular_per_kwh"]
    print("Offer: SCHEDULED {} or REGULAR {} a kWh".format(*prices))
    await session.send("choices", "choice", choice=options.choice)

    await session.wait_for("setpoint")
    for _ in range(options.seconds):
        await session.listen()
        power_kw = limit_kw(session.heard["setpoint"], datetime.now(UTC))
        await asyncio.sleep(1)
        register_wh += power_kw * 1000 / 3600
        print(f"{power_kw:.2f} kW, register {register_wh:.1f} Wh")
        await session.send("meter", "meter-reading", register_wh=register_wh)

    await session.send("departures", "departure", register_wh=register_wh)
    receipt = await session.wait_for("receipt")
    print(f"Receipt: {receipt['energy_wh']} Wh, {receipt['amount']} {receipt['currency']}")


async def main() -> None:
    """Connect to the broker, and charge one car."""
    topics = [
        options.prefix + name for name in ("price-offers", "setpoints", "bills", "dead-letters")
    ]
    async with (
        AIOKafkaProducer(bootstrap_servers=options.broker, enable_idempotence=True) as producer,
        AIOKafkaConsumer(*topics, bootstrap_servers=options.broker) as consumer,
    ):
        # Listen from here on, before anything is sent.
        await consumer.seek_to_end()
        await charge(Session(producer, consumer))


asyncio.run(main())
