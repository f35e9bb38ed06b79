"""Accepts the WebSockets of one site's stations, and keeps track of which are connected."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from functools import partial

from fastapi.responses import Response
from starlette.websockets import WebSocket, WebSocketDisconnect

from wattfare.fields import Option
from wattfare_schemas import inbound, outbound, plans
from wattfare_schemas.sessions import SessionRecord
from wattfare_services.client.site_view import NoSite
from wattfare_services.client.times import now
from wattfare_services.gateway.core.admission import Admission, Admitted, Refusal, find_station
from wattfare_services.gateway.core.event_order import EventOrder
from wattfare_services.gateway.core.messages import MeterSample
from wattfare_services.gateway.core.metrics import GatewayMetrics
from wattfare_services.gateway.core.protocol import Adapter, OcppVersion
from wattfare_services.gateway.core.sessions import SessionReporter
from wattfare_services.gateway.core.station import GatewayContext, StationConnection
from wattfare_services.gateway.core.station_sync import StationSync
from wattfare_services.io.access_file import Access, Station
from wattfare_services.runtime.bus import NotStored

logger = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 1_000_000
# After a restart, stations get this many polls to come back.
_GRACE_POLLS = 30
# A test that was asked for longer ago has nobody waiting for it.
_TEST_WITHIN = timedelta(minutes=1)


class SiteGateway:
    """The OCPP server of one site.

    `versions` has one for each WebSocket subprotocol, in lower case. The first also serves stations
    that name none.
    """

    def __init__(
        self,
        context: GatewayContext,
        versions: Mapping[str, OcppVersion],
        admission: Admission,
        metrics: GatewayMetrics,
    ) -> None:
        self._versions = versions
        self._admission = admission
        self._metrics = metrics
        self._context = context
        self._polls = 0
        self._connections: dict[str, StationConnection] = {}
        self._by_charger: dict[str, StationConnection] = {}
        self._unreported: set[str] = set()
        self._choices: set[tuple[str, Option | None]] = set()
        self.view = context.view
        context.view.listeners.append(self._wake_stations)

    def _wake_stations(self, event: object) -> None:
        """Wake the stations that have a new setpoint, record, choice, test, or settings."""
        chargers: Iterable[str] = ()
        if isinstance(event, outbound.Setpoint | outbound.SetpointRemoved | SessionRecord):
            chargers = [event.charger_id]
        elif isinstance(event, inbound.LimitTest):
            self._take_test(event)
        elif isinstance(event, plans.PowerPlan | plans.PlanChange):
            choices = {(each.charger_id, each.choice) for each in self.view.promises.values()}
            chargers = [key for key, _ in choices - self._choices]
            self._choices = choices
        elif isinstance(event, inbound.SiteConfigured):
            chargers = self._by_charger
            self._follow_names()
        elif isinstance(event, outbound.Alert) and event.kind == "clock-corrected":
            # Their profiles, and the times at which to renew those, are by the wrong clock.
            for connection in self._connections.values():
                connection.closed.set()
        for connection in filter(None, map(self._by_charger.get, chargers)):
            connection.wake.set()

    def _take_test(self, test: inbound.LimitTest) -> None:
        connection = self._by_charger.get(test.charger_id)
        is_known = connection is not None and test.charger_id in connection.station.connectors
        if connection and is_known and abs(now() - test.timestamp) < _TEST_WITHIN:
            connection.tests[connection.station.connectors.index(test.charger_id) + 1] = test
            connection.wake.set()

    def _find_station(self, station_id: str) -> Station | None:
        """Look a station up. One that was taken off the site must still be set to zero."""
        context = self._context
        sessions = map(context.view.session, context.transactions.open_sessions(station_id))
        present = context.view.site.ratings_kw.keys()
        former = {s.charger_id for s in sessions if s.charger_id}
        commanded = context.transactions.commanded(station_id).values()
        former.update(filter(context.view.is_commanded, commanded))
        find = partial(find_station, context.access, station_id=station_id)
        return find(present) or find(present | former)

    def _follow_names(self) -> None:
        """Disconnect the stations whose connectors are now other chargers, to start afresh."""
        for key, connection in self._connections.items():
            if self._find_station(key) not in (None, connection.station):
                connection.closed.set()

    async def accept(self, socket: WebSocket) -> None:
        """Serve one WebSocket until it closes, unless it is refused."""
        station_id = socket.path_params["station_id"].rstrip("/")
        offered = socket.scope.get("subprotocols") or ()
        protocol = next((name for name in offered if name.lower() in self._versions), None)
        station = self._find_station(station_id)
        verdict = self._admission.admit(socket, station)
        if isinstance(verdict, Admitted) and offered and not protocol:
            reason = (
                f"it offers only {', '.join(offered)[:60]!r}, and neither ocpp1.6 nor ocpp2.0.1"
            )
            verdict = Refusal("protocol", reason)
        if isinstance(verdict, Refusal):
            # A station that is shut out for a while must keep the reason why on the page.
            if verdict.kind != "too-often":
                chargers = tuple(filter(None, station.connectors)) if station else ()
                shown_id = station.id if station else repr(station_id[:128])[1:-1]
                self._context.reports.note_refusal(shown_id, chargers, verdict.reason)
            return await refuse(socket, verdict, self._metrics)
        await socket.accept(protocol)
        version = self._versions[(protocol or next(iter(self._versions))).lower()]
        with self._metrics.connected.labels(version.name).track_inprogress():
            return await self._run_connection(socket, verdict, version)

    async def _run_connection(
        self, socket: WebSocket, admitted: Admitted, version: OcppVersion
    ) -> None:
        """Serve a station. Its new connection ends its old one."""
        station = admitted.station
        reports = self._context.reports
        if (before := self._connections.get(station.id)) is not None:
            before.closed.set()
        connection = StationConnection(self._context, station)
        connection.commanded = self._context.transactions.commanded(station.id)
        for number in connection.connectors:
            if self._context.view.charger(connection.charger_id(number)).was_faulted:
                connection.states[number] = "faulted"
        self._connections[station.id] = connection
        chargers = list(filter(None, station.connectors))
        names = {*chargers, *connection.removed.values()}
        self._by_charger |= dict.fromkeys(names, connection)
        how = {"protocol": version.name, "security_profile": admitted.security_profile}
        reports.note(station.id, charger_ids=tuple(chargers), is_connected=True, **how)
        reports.note(station.id, refusal=None, refused_at=None)
        try:
            await _serve(socket, connection, version.make_adapter(socket, connection))
        finally:
            if self._connections.get(station.id) is connection:
                del self._connections[station.id]
                reports.note(station.id, is_connected=False)
                reports.note_contact(station.id, connection.heard_s)
                for key in names:
                    self._by_charger.pop(key, None)
                self._unreported.update(names)
                await self._report_offline()

    async def _report_offline(self) -> None:
        view = self._context.view
        gone = self._unreported - self._by_charger.keys()
        self._unreported = set()
        try:
            known = [key for key in sorted(gone) if view.rating_kw(key) or view.is_commanded(key)]
            offline = partial(inbound.ChargerStatus, status="offline")
            await self._context.bus.publish([offline(**view.header(), charger_id=k) for k in known])
        except (NotStored, NoSite):
            self._unreported |= gone

    def use_access(self, access: Access) -> None:
        """Take the site's stations and cards, and disconnect the stations that this affects."""
        if access != self._context.access:
            self._context.access = access
            for key, connection in self._connections.items():
                if self._find_station(key) != connection.station:
                    connection.closed.set()

    def disconnect(self) -> None:
        """End every connection, as the site has closed."""
        for connection in self._connections.values():
            connection.closed.set()

    async def poll(self) -> None:
        """Take what has waited for long enough, and report on the stations."""
        self._polls += 1
        if self._polls == _GRACE_POLLS:
            # If the gateway was killed, nobody said that these went.
            self._unreported |= {
                key
                for key, seen in self._context.view.chargers.items()
                if seen.about and seen.status and seen.status.status == "online"
            }
        for station_id in self._context.held_events.stations():
            with contextlib.suppress(NotStored, NoSite):
                order = EventOrder(self._connection_of(station_id))
                await order.release_overdue(is_connected=station_id in self._connections)
        for station_id, connection in list(self._connections.items()):
            self._context.reports.note_contact(station_id, connection.heard_s)
            with contextlib.suppress(NotStored, NoSite):
                await SessionReporter(connection).end_abandoned()
        await self._report_offline()
        with contextlib.suppress(NotStored, NoSite):
            await self._context.reports.publish()

    def _connection_of(self, station_id: str) -> StationConnection:
        """A station's connection, or a stand-in. The events of an unknown one become refused."""
        station = self._find_station(station_id) or Station(id=station_id)
        return self._connections.get(station_id) or StationConnection(self._context, station)

    async def report_unnamed(
        self, station_id: str, connector: int, samples: Iterable[tuple[datetime, float]]
    ) -> None:
        """Publish a station's readings that belong to no known transaction."""
        reporter = SessionReporter(self._connection_of(station_id))
        await reporter.report_unnamed(connector, [MeterSample(*each) for each in samples])


async def refuse(socket: WebSocket, refusal: Refusal, metrics: GatewayMetrics) -> None:
    """Turn a connection away, and log why."""
    extra = {"station": socket.path_params["station_id"][:128]}
    logger.warning("refused a charger: %s", refusal.reason, extra=extra)
    metrics.refused.labels(refusal.kind).inc()
    if refusal.kind == "challenge":
        # Some stations send their password only when they are challenged.
        challenge = {"WWW-Authenticate": 'Basic realm="wattfare"'}
        await socket.send_denial_response(Response(status_code=401, headers=challenge))
    elif refusal.kind == "unknown":
        await socket.send_denial_response(Response(status_code=404))
    elif refusal.kind == "protocol":
        # The specification wants the handshake completed with no subprotocol, and then a close.
        await socket.accept()
        await socket.close(1002)
    else:
        await socket.close(1008)


async def _serve(socket: WebSocket, connection: StationConnection, adapter: Adapter) -> None:
    """Run a connection until either side ends it. Whatever goes wrong ends this one alone."""
    work = (adapter.listen(), StationSync(connection, adapter).run(), connection.closed.wait())
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            if not isinstance(error := task.exception(), WebSocketDisconnect | None):
                extra = {"station": connection.station.id}
                logger.error("a connection failed", exc_info=error, extra=extra)
    finally:
        for task in tasks:
            task.cancel()
        with contextlib.suppress(RuntimeError, WebSocketDisconnect):
            await socket.close()
