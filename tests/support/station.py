"""A simulated OCPP 1.6J charger on a real WebSocket. It checks all it hears against the schemas."""

import base64
import json
import queue
import threading
import time
import uuid
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

from ocpp.messages import get_validator
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support import until
from tests.support.server import ago


def is_cleared(key, profile, request):
    purpose = profile["chargingProfilePurpose"]
    return (
        request.get("id", key) == key and request.get("chargingProfilePurpose", purpose) == purpose
    )


class Station:
    """`takes` says which profiles it accepts, and `keys` is its configuration."""

    version = "1.6"
    format_error = "FormationViolation"
    # It never answers these calls.
    ignores = ()

    def __init__(self, server, name, password=None, takes=lambda _profile: True, **keys):
        self.server, self.name, self.password, self.takes, self.keys = (
            server,
            name,
            password,
            takes,
            keys,
        )
        self.web = server
        self.profiles, self.heard, self.faults, self.started_s = {}, [], [], {}

    rejects = ()

    def __enter__(self):
        return self.connect()

    def __exit__(self, kind, *_):
        self.socket.close()
        assert kind or self.faults == []

    def connect(self, trust=None, protocol=None, **headers):
        if self.password is not None:
            secret = base64.b64encode(f"{self.name}:{self.password}".encode()).decode()
            headers["Authorization"] = f"Basic {secret}"
        url = f"{self.server.url.replace('http', 'ws')}/ocpp/{self.name}"
        self.socket = connect(
            url,
            subprotocols=[protocol or f"ocpp{self.version}"],
            additional_headers=headers,
            proxy=None,
            ssl=trust,
        ).__enter__()
        self._answers = queue.Queue()
        threading.Thread(
            target=self._listen, args=[self.socket, self._answers], daemon=True
        ).start()
        return self

    def _check(self, kind, action, payload):
        exact = json.loads(json.dumps(payload), parse_float=Decimal)
        self.faults += [
            error.message
            for error in get_validator(kind, action, self.version, Decimal).iter_errors(exact)
        ]

    def _listen(self, socket, answers):
        with suppress(ConnectionClosed):
            for text in socket:
                kind, key, *rest = json.loads(text)
                if kind == 2:
                    self._check(2, *rest)
                    if rest[0] not in self.ignores:
                        socket.send(json.dumps([3, key, self._answer(*rest)]))
                else:
                    self.heard.append(("answer", rest[0]))
                    answers.put((kind, rest[0]))
        answers.put((None, None))

    def _answer(self, action, payload):
        answer = self._obey(action, payload)
        self.heard.append((action, payload))
        return answer

    def _obey(self, action, payload):
        if action == "GetConfiguration":
            return {
                "configurationKey": [
                    {"key": k, "value": v, "readonly": False}
                    for k, v in self.keys.items()
                    if k in payload["key"]
                ]
            }
        if action == "ChangeConfiguration":
            self.keys[payload["key"]] = payload["value"]
        elif action == "ClearChargingProfile":
            self.profiles = {
                k: p for k, p in self.profiles.items() if not is_cleared(k, p, payload)
            }
        elif action == "GetCompositeSchedule":
            return self._composite(payload["connectorId"])
        elif action == "SetChargingProfile":
            profile = payload["csChargingProfiles"] | {"connector": payload["connectorId"]}
            if not self.takes(profile):
                return {"status": "Rejected"}
            self.profiles = self.profiles | {profile["chargingProfileId"]: profile}
        return {
            "status": "Rejected" if action in self.rejects else "Accepted",
            "vendorNote": "not in the specification",
        }

    def _composite(self, connector):
        """For the whole station its maximum, if it has one, and else the limit of this moment."""
        if "GetCompositeSchedule" in self.rejects:
            return {"status": "Rejected"}
        if connector:
            periods = [{"startPeriod": 0, "limit": round(1000 * (self.limit_kw(connector) or 0))}]
            schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": periods}
            return {"status": "Accepted", "chargingSchedule": schedule}
        for profile in self.profiles.values():
            if profile["chargingProfilePurpose"] == "ChargePointMaxProfile":
                return {"status": "Accepted", "chargingSchedule": profile["chargingSchedule"]}
        return {"status": "Rejected"}

    def session_id(self, number):
        return f"ocpp-{number}"

    def session(self, number, part):
        return self.web.session(self.session_id(number), part)

    def authorize(self, tag):
        return self.call("Authorize", idTag=tag)["idTagInfo"]["status"]

    def last_verdict(self):
        answer = self.calls("answer")[-1]
        return (answer.get("idTagInfo") or answer["idTokenInfo"])["status"]

    def status(self, status, connector=1, **fields):
        fields |= {"connectorId": connector, "status": status, "errorCode": "NoError"}
        return self.call("StatusNotification", **fields)

    def call(self, action, /, **payload):
        self.socket.send(json.dumps([2, uuid.uuid4().hex, action, payload]))
        kind, answer = self._answers.get(timeout=20)
        if kind is None:
            raise ConnectionClosed(None, None)
        if kind == 3:
            self._check(3, action, answer)
        return answer

    def boot(self, resumes=()):
        """`resumes` has the transactions that go on, which a station of 1.6 cannot be asked."""
        return self.call(
            "BootNotification",
            chargePointVendor="<b>Acme</b>",
            chargePointModel="Box",
            firmwareVersion="1.2",
        )

    def start(self, tag="ADA", connector=1, wh=1000, minutes_ago=0, at=None, key=None):
        """`key` is the transaction's id, in a version whose stations choose that."""
        stamp = at or ago(minutes_ago)
        answer = self.call(
            "StartTransaction", connectorId=connector, idTag=tag, meterStart=wh, timestamp=stamp
        )
        self.started_s[connector] = time.time() - 60 * minutes_ago
        return answer["transactionId"]

    def read(self, number, *samples, connector=1, minutes_ago=0, at=None):
        value = {"timestamp": at or ago(minutes_ago), "sampledValue": list(samples)}
        return self.call(
            "MeterValues", connectorId=connector, transactionId=number, meterValue=[value]
        )

    def forget(self, number):
        """A transaction's profile ends with it."""
        self.profiles = {k: p for k, p in self.profiles.items() if p.get("transactionId") != number}

    def stop(self, number, wh, minutes_ago=0, at=None, **fields):
        self.forget(number)
        return self.call(
            "StopTransaction",
            transactionId=number,
            meterStop=wh,
            timestamp=at or ago(minutes_ago),
            **fields,
        )

    def limit_kw(self, connector=1, after_s=0):
        """As the specification composes profiles, for a single phase at 208 V."""
        time_s = time.time() + after_s
        own = [p for p in self.profiles.values() if p["connector"] in (0, connector)]
        for profile in sorted(
            own, key=lambda p: (p["chargingProfilePurpose"] != "TxProfile", -p["stackLevel"])
        ):
            schedule, origin_s = profile["chargingSchedule"], self.started_s.get(connector, 0)
            if profile["chargingProfileKind"] == "Absolute":
                origin_s = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
            if 0 <= time_s - origin_s < schedule.get("duration", 1e12):
                begun = [
                    p
                    for p in schedule["chargingSchedulePeriod"]
                    if p["startPeriod"] <= time_s - origin_s
                ]
                return begun[-1]["limit"] * (
                    0.208 if schedule["chargingRateUnit"] == "A" else 0.001
                )
        return None

    def follows(self, web, charger_id, connector=1, step_a=0.1, *, is_shared=False):
        """Waits until it has the setpoint's limit, but for rounding and the deadband of 0.5 A.

        Under a limit that `is_shared` with others, it may never have more than the setpoint.
        """
        # A setpoint is rounded down to a milliwatt.
        over_kw = 2e-6 if is_shared else 0.5 * 0.208

        def has_it():
            state, limit_kw = (
                web.api.get(f"/setpoints/{charger_id}").json(),
                self.limit_kw(connector),
            )
            is_sent = state["setpoint"]["session_id"] and limit_kw is not None
            return is_sent and -over_kw < state["limit_kw"] - limit_kw < 0.21 * max(step_a, 0.5)

        until(has_it, "the profile", 20)
        return self.limit_kw(connector)

    def calls(self, action):
        return [payload for name, payload in self.heard if name == action]
