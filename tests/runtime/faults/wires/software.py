"""The real gateway, pricing and billing on the virtual clock, with outages of each."""

import asyncio
import sqlite3
import time
from collections import deque
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import cache
from unittest import mock

from prometheus_client import CollectorRegistry

import wattfare_schemas as events
from tests.support.runtime import InMemory
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.stations import StationReport
from wattfare_services.cli.serving.processes import _OCPP_VERSIONS
from wattfare_services.client import times
from wattfare_services.client.live_sites import LiveSites
from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.site_view import SiteView
from wattfare_services.gateway.core.admission import Admitted, Refusal
from wattfare_services.gateway.core.held_events import HeldEvents
from wattfare_services.gateway.core.metrics import GatewayMetrics
from wattfare_services.gateway.core.reports import StationReports
from wattfare_services.gateway.core.server import SiteGateway
from wattfare_services.gateway.core.station import GatewayContext
from wattfare_services.gateway.core.transactions import TransactionStore
from wattfare_services.runtime.sqlite.database import _migrate

METRICS = GatewayMetrics(CollectorRegistry(), ())


class VirtualDatetime(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(time.time(), tz)


@contextmanager
def virtual_clock(start_s):
    loop = asyncio.get_running_loop()

    def time_s():
        return start_s + loop.time()

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(time, time=time_s, monotonic=time_s))
        stack.enter_context(mock.patch.object(times, "datetime", VirtualDatetime))
        yield


@cache
def empty_database():
    db = sqlite3.connect(":memory:")
    _migrate(db, "gateway", 0)
    return db.serialize()


class MemoryStore(LocalStore):
    def __init__(self):
        self._db = sqlite3.connect(":memory:")
        self._db.deserialize(empty_database())


class DeadBus:
    async def publish(self, _events):
        pass


class AdmitAll:
    def admit(self, _socket, station):
        return Admitted(station, None) if station else Refusal("unknown", "no such charger")


class Software:
    """Each charger's setpoints keep their order, but overtake other chargers', as on Kafka."""

    def __init__(self, rng, site, access):
        self.rng, self.access, self.site_id = rng, access, site.id
        self.runtime = InMemory()
        del self.runtime.followers["forecaster"]
        self.sites, self.store = LiveSites(), MemoryStore()
        self.view = SiteView(site.id, self.sites, None)
        self.waiting, self.due_s, self.alerts, self.errors = deque(), {}, {}, []
        self.down_until_s, self.gateway, self.tasks = 0.0, None, []
        self.found_overdrawing = set()
        self.say(events.SiteConfigured, site=site)

    def say(self, kind, **fields):
        self.take(kind(**times.new_header(self.site_id), **fields))

    def take(self, event):
        if not isinstance(event, StationReport):
            self.sites.apply(event)
            self.show(event)
            self.waiting.append((event, times.now()))
            asyncio.get_running_loop().call_later(0.02, self.work)

    async def publish(self, listed):
        for event in listed:
            self.take(event)

    def work(self):
        loop = asyncio.get_running_loop()
        while self.waiting and time.time() >= self.down_until_s:
            event, received_at = self.waiting.popleft()
            try:
                outputs = self.runtime.send([event], received_at)
            except Exception as error:
                self.errors.append(error)
                return
            for output in outputs:
                key = output.charger_id if output.type.startswith("setpoint") else None
                due_s = loop.time() + (self.rng.choice([0.01, 0.01, 0.5]) if key else 0.01)
                self.due_s[key] = max(due_s, self.due_s.get(key, 0) + 1e-6)
                loop.call_at(self.due_s[key], self.show, output)

    def wake_if_due(self):
        self.work()
        follower = self.runtime.followers["pricing"]
        site = follower.sites.get(self.site_id)
        is_up = site and not self.waiting and time.time() >= self.down_until_s
        if is_up and follower.handler.is_due(site.service_state, site.site_state, int(time.time())):
            self.say(events.Tick)

    def restart_pricing(self):
        self.runtime.checkpoint()
        self.runtime.restart("pricing")

    def show(self, event):
        if isinstance(event, AlertState):
            self.alerts[event.alert_id] = event
        if event.type == "alert" and event.kind == "limit-ignored":
            self.found_overdrawing.add(event.session_id)
        if event.type == "setpoint-removed":
            self.view.chargers.pop(event.charger_id, None)
        if self.view.apply(event):
            for listener in self.view.listeners:
                listener(event)
        self.view.wake_waiters()

    def start_gateway(self):
        stores = TransactionStore(self.store, self.site_id), HeldEvents(self.store, self.site_id)
        context = GatewayContext(self, self.view, *stores, StationReports(self, self.view))
        context.access = self.access
        self.gateway = SiteGateway(context, _OCPP_VERSIONS, AdmitAll(), METRICS)

    def kill_gateway(self):
        """It says no word of its stations' going."""
        if self.gateway:
            self.gateway._context.bus = DeadBus()
        for task in self.tasks:
            task.cancel()
        self.gateway, self.tasks = None, []
        self.view.listeners.clear()

    def accept(self, socket):
        self.tasks.append(asyncio.create_task(self.gateway.accept(socket)))

    def warns_of(self, breaker, wanted):
        """Whether an alert is open about a breaker."""
        kinds = {each.kind for each in self.alerts.values() if each.state == "open"} & set(wanted)
        risks = self.view.plan.risks if self.view.plan else ()
        return any(e.kind in kinds and e.limit.split()[0] == breaker for e in risks)
