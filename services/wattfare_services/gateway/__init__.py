"""The OCPP 1.6J gateway: a client of the public topics that chargers connect to."""

import asyncio
import base64
import contextlib
import logging
import re
from pathlib import Path

from fastapi import FastAPI
from starlette.websockets import WebSocket

from wattfare import InputError
from wattfare.fields import Option
from wattfare_schemas.inbound import ChargerStatus, SiteConfigured
from wattfare_schemas.outbound import PowerPlan, Setpoint
from wattfare_services.client.guard import (
    Buckets,
    host_of,
    is_from_this_machine,
    is_loopback,
    is_same_secret,
)
from wattfare_services.client.view import NoSite, SiteView
from wattfare_services.files.access_file import Access, Station, read_access
from wattfare_services.gateway.connection import Connection
from wattfare_services.gateway.holdings import Holdings
from wattfare_services.gateway.link import Link, Shared
from wattfare_services.gateway.transactions import Transactions
from wattfare_services.runtime.bus import Bus
from wattfare_services.runtime.database import NotStored

logger = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 1_000_000
_CHORES_EVERY_S = 2
# Many chargers say that a socket is free just before they stop its transaction.
_ABANDONED_AFTER_S = 10
# After a restart, chargers get this many rounds of chores to come back.
_GRACE_ROUNDS = 30


def _protocol(socket: WebSocket) -> str | None:
    """OCPP 1.6, as the charger spells it."""
    offered = socket.scope.get("subprotocols") or ()
    return next((name for name in offered if name.lower() in ("ocpp1.6", "ocpp1.6j")), None)


class Gateway:
    """`is_local` says that the server is bound to this machine alone."""

    def __init__(
        self,
        bus: Bus,
        view: SiteView,
        transactions: Transactions,
        access_file: Path | None,
        *,
        is_local: bool,
    ) -> None:
        self._file, self._is_local = access_file, is_local
        self._file_ns = self._modified_ns()
        access = Access() if access_file is None else read_access(access_file)
        self._shared = Shared(bus, view, transactions, access, Holdings(view))
        self._connections: dict[str, Connection] = {}
        self._by_charger: dict[str, Connection] = {}
        self._unreported: set[str] = set()
        self._choices: set[tuple[str, Option | None]] = set()
        self._failures, self._attempts = Buckets(0.1, 10), Buckets(50, 2_000)
        view.listeners.append(self._hear)

    def add_route(self, app: FastAPI) -> None:
        app.router.add_websocket_route("/ocpp/{station_id:path}", self._accept)

    def _hear(self, event: object) -> None:
        if isinstance(event, Setpoint) and (connection := self._by_charger.get(event.charger_id)):
            connection.link.wake.set()
        elif isinstance(event, PowerPlan):
            choices = {(each.charger_id, each.choice) for each in event.promises}
            for key, _ in choices - self._choices:
                if connection := self._by_charger.get(key):
                    connection.link.wake.set()
            self._choices = choices
        elif isinstance(event, SiteConfigured):
            for connection in self._connections.values():
                connection.link.wake.set()

    def _station(self, station_id: str) -> Station | None:
        """Unless it lists them, its connectors are the chargers ID, or ID-1, ID-2 and so on."""
        access, chargers = self._shared.access, self._shared.view.site.ratings_kw
        station = next((each for each in access.stations if each.id == station_id), None)
        if station is not None and station.connectors:
            return station if chargers.keys() >= set(station.connectors) else None
        numbered = {
            int(found[1]): key
            for key in chargers
            if key.startswith(station_id)
            and (found := re.fullmatch(r"[-/](\d\d?)", key[len(station_id) :], re.ASCII))
        }
        if station_id in chargers:
            numbered.setdefault(1, station_id)
        connectors = [numbered.get(n, "") for n in range(1, max(numbered, default=0) + 1)]
        # A connector that is listed under a station is that station's alone.
        if (
            not station_id
            or not connectors
            or any(set(connectors) & set(s.connectors) for s in access.stations)
        ):
            return None
        return (station or Station(id=station_id)).model_copy(
            update={"connectors": tuple(connectors)}
        )

    def _is_let_in(self, socket: WebSocket, station: Station) -> bool:
        if station.password is None:
            origin = socket.headers.get("origin", "file://")
            is_own_page = origin == "file://" or is_loopback(host_of(origin))
            return self._is_local and is_from_this_machine(socket) and is_own_page
        scheme, _, encoded = socket.headers.get("authorization", "").partition(" ")
        try:
            given = base64.b64decode(encoded) if scheme.lower() == "basic" else b""
        except ValueError:
            return False
        password = station.password.get_secret_value()
        forms = [password.encode()]
        # OCPP's own key is hexadecimal, and some chargers send the bytes that it stands for.
        if re.fullmatch(r"([0-9A-Fa-f]{2}){16,20}", password):
            forms.append(bytes.fromhex(password))
        return any(is_same_secret(given, f"{station.id}:".encode() + form) for form in forms)

    def _admit(self, socket: WebSocket) -> Station | str:
        """The station, or why it is refused."""
        station_id = socket.path_params["station_id"].rstrip("/")
        attempts, failures = self._attempts.of(socket), self._failures.of(socket, station_id[:200])
        if attempts.wait_s() or failures.wait_s():
            return "it has tried too often"
        attempts.take()
        try:
            station = self._station(station_id)
        except NoSite:
            return "no live site is known yet"
        if station is None:
            return "the site has no such charger"
        if socket.scope.get("subprotocols") and _protocol(socket) is None:
            return "it does not speak OCPP 1.6"
        if not self._is_let_in(socket, station):
            failures.take()
            return (
                "its password is wrong"
                if station.password
                else "the access file gives it no password"
            )
        return station

    async def _accept(self, socket: WebSocket) -> None:
        station = self._admit(socket)
        if isinstance(station, str):
            logger.warning(
                "refused a charger: %s",
                station,
                extra={"station": socket.path_params["station_id"][:128]},
            )
            await socket.close(1008)
            return
        await socket.accept(_protocol(socket))
        if (before := self._connections.get(station.id)) is not None:
            before.close()
        connection = self._connections[station.id] = Connection(socket, Link(self._shared, station))
        chargers = list(filter(None, station.connectors))
        self._by_charger |= dict.fromkeys(chargers, connection)
        try:
            await connection.run()
        finally:
            if self._connections.get(station.id) is connection:
                del self._connections[station.id]
                for key in chargers:
                    self._by_charger.pop(key, None)
                self._unreported.update(chargers)
                await self._report_offline()

    async def _report_offline(self) -> None:
        view = self._shared.view
        gone, self._unreported = self._unreported - self._by_charger.keys(), set()
        try:
            await self._shared.bus.publish(
                [
                    ChargerStatus(**view.header(), charger_id=key, status="offline")
                    for key in gone
                    if view.rating_kw(key)
                ]
            )
        except (NotStored, NoSite):
            self._unreported |= gone

    def _modified_ns(self) -> int:
        with contextlib.suppress(OSError):
            return 0 if self._file is None else self._file.stat().st_mtime_ns
        return -1

    def _reload(self) -> None:
        """A faulty edit leaves the earlier list in force."""
        if self._file is not None and (modified_ns := self._modified_ns()) != self._file_ns:
            self._file_ns = modified_ns
            try:
                self._shared.access = read_access(self._file)
            except InputError as error:
                logger.error("%s; the earlier one stays in force", error)

    async def run(self) -> None:
        view, rounds = self._shared.view, 0
        while True:
            await asyncio.sleep(_CHORES_EVERY_S)
            before, rounds = self._shared.access, rounds + view.is_ready
            self._reload()
            if rounds == _GRACE_ROUNDS:
                # Nobody said that these went, if the gateway was killed.
                self._unreported |= {
                    key
                    for key, seen in view.chargers.items()
                    if seen.about and seen.status and seen.status.status == "online"
                }
            for connection in list(self._connections.values()):
                with contextlib.suppress(NotStored, NoSite):
                    await connection.end_abandoned(_ABANDONED_AFTER_S)
            if self._unreported:
                await self._report_offline()
            if self._shared.access != before and view.is_ready:
                for key, connection in list(self._connections.items()):
                    if self._station(key) != connection.link.station:
                        connection.close()
