"""A station's firmware: OCPP 1.6 or 2.0.1 over a socket in memory, with one of the usual faults."""

import asyncio
import itertools
import json
import time
from collections import deque
from datetime import UTC, datetime

from tests.runtime.faults.wires.physics import Car, Profile

# What each kind of station takes.
KINDS = {
    "plain": lambda _p: True,
    "one period": lambda p: len(p.periods) == 1,
    "two periods": lambda p: len(p.periods) <= 2,
    "watts": lambda p: p.unit == "W",
    "relative": lambda p: p.start_s is None,
    "default only": lambda p: p.purpose == "TxDefaultProfile",
    "one default": lambda p: p.purpose == "TxDefaultProfile" and len(p.periods) == 1,
    "no default": lambda p: p.purpose == "TxProfile",
    "nothing": lambda _p: False,
    "no phases": lambda p: all(phases is None for *_, phases in p.periods),
}


def stamp():
    return datetime.fromtimestamp(time.time(), UTC).isoformat()


class Socket:
    """The gateway's end of a connection."""

    client = None

    def __init__(self, station):
        self.station, self.inbox = station, asyncio.Queue()
        self.path_params = {"station_id": station.id}
        self.scope = {"subprotocols": [f"ocpp{station.version}"]}

    async def accept(self, _protocol=None):
        pass

    async def receive(self):
        return await self.inbox.get()

    async def send_text(self, text):
        if self.station.socket is self and time.time() >= self.station.deaf_until_s:
            self.station.hear(self, json.loads(text))

    async def close(self, _code=1000):
        if self.station.socket is self:
            self.station.disconnect(2)

    async def send_denial_response(self, _response):
        self.station.disconnect(60)


class Station:
    def __init__(self, key, connector, kind, version, obeys_in_s):
        self.id, self.connector, self.kind, self.version = key, connector, kind, version
        self.obeys_in_s, self.busy_until_s = obeys_in_s, 0.0
        self.socket, self.away_until_s, self.deaf_until_s = None, 0.0, 0.0
        self.queue, self.waiting, self.numbers = deque(), None, itertools.count()
        self.transaction = None

    @property
    def is_taking_a_cut(self):
        """These kinds cannot hold a cut for its right time, and so are sent it when it is due."""
        return self.kind in ("relative", "one default") and time.time() <= self.busy_until_s

    def connect(self):
        self.socket, self.waiting = Socket(self), None
        self.send_next()
        return self.socket

    def disconnect(self, for_s):
        if self.socket:
            self.socket.inbox.put_nowait({"type": "websocket.disconnect"})
        self.socket, self.away_until_s = None, max(time.time() + for_s, self.away_until_s)

    def put(self, socket, frame):
        if self.socket is socket and time.time() >= self.deaf_until_s:
            socket.inbox.put_nowait({"type": "websocket.receive", "text": json.dumps(frame)})

    def call(self, action, payload, transaction=None):
        self.queue.append((action, payload, transaction))
        self.send_next()

    def send_next(self):
        if self.socket and self.queue and self.waiting is None:
            action, payload, transaction = self.queue[0]
            if action in ("MeterValues", "StopTransaction"):
                payload = payload | {"transactionId": transaction["id"]}
            self.waiting = str(next(self.numbers))
            self.put(self.socket, [2, self.waiting, action, payload])

    def hear(self, socket, frame):
        if frame[0] == 2:
            delay_s = self.obeys_in_s if frame[2] == "SetChargingProfile" else 0.01
            self.busy_until_s = time.time() + delay_s
            asyncio.get_running_loop().call_later(delay_s, self.answer, socket, *frame[1:])
        elif frame[1] == self.waiting:
            assert frame[0] == 3, frame
            action, _, transaction = self.queue.popleft()
            if action == "StartTransaction":
                transaction["id"] = frame[2]["transactionId"]
            self.waiting = None
            self.send_next()

    def answer(self, socket, key, action, payload):
        profiles, status = self.connector.profiles, "Accepted"
        if self.socket is not socket:
            return
        if action == "SetChargingProfile":
            fields = payload.get("csChargingProfiles") or payload["chargingProfile"]
            profile = Profile.read(1, fields, time.time())
            running = self.transaction and self.transaction["id"]
            is_stray = profile.purpose == "TxProfile" and fields["transactionId"] != running
            if is_stray or not KINDS[self.kind](profile):
                status = "Rejected"
            else:
                self.drop(lambda p: (p.purpose, p.level) == (profile.purpose, profile.level))
                profiles[profile.id] = profile
        elif action == "ClearChargingProfile":
            purpose = payload.get("chargingProfileCriteria", payload).get("chargingProfilePurpose")
            number = payload.get("id", payload.get("chargingProfileId"))
            self.drop(lambda p: p.purpose == purpose or p.id == number)
        elif action in ("GetCompositeSchedule", "GetChargingProfiles", "TriggerMessage"):
            status = "Rejected"
        self.put(socket, [3, key, {"status": status}])

    def drop(self, is_dropped):
        for key in [key for key, each in self.connector.profiles.items() if is_dropped(each)]:
            del self.connector.profiles[key]

    def boot(self):
        self.connector.profiles.clear()
        self.call("BootNotification", {})

    def event(self, kind, **fields):
        transaction, register_wh = self.transaction, round(self.connector.register_wh)
        values = [{"timestamp": stamp(), "sampledValue": [{"value": register_wh}]}]
        if self.version == "1.6":
            action, name = {
                "Started": ("StartTransaction", "meterStart"),
                "Updated": ("MeterValues", "meterValue"),
                "Ended": ("StopTransaction", "meterStop"),
            }[kind]
            payload = {name: values if kind == "Updated" else register_wh, "connectorId": 1}
        else:
            action = "TransactionEvent"
            payload = {"eventType": kind, "seqNo": next(self.numbers), "meterValue": values}
            payload |= {"evse": {"id": 1}, "transactionInfo": {"transactionId": transaction["id"]}}
        self.call(action, payload | {"timestamp": stamp()} | fields, transaction)

    def plug_in(self, phases, max_a, *, declares):
        self.connector.car = Car(phases, max_a, time.time())
        self.transaction = {"id": f"t{next(self.numbers)}"}
        self.event("Started", idTag="CARD", idToken={"idToken": "CARD", "type": "ISO14443"})
        if declares and self.version == "2.0.1" and not self.connector.is_dc:
            mode = "AC_single_phase" if phases == 1 else "AC_three_phase"
            needs = {
                "requestedEnergyTransfer": mode,
                "acChargingParameters": {"evMaxCurrent": max_a},
            }
            self.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})

    def unplug(self):
        self.event("Ended")
        self.connector.overdraws_until_s = 0
        self.connector.car = self.transaction = None
        self.drop(lambda profile: profile.purpose == "TxProfile")
