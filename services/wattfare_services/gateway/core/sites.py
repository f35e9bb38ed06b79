"""Gives each station to the gateway of its site."""

import asyncio
import contextlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from prometheus_client import CollectorRegistry
from starlette.websockets import WebSocket

from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.settings_files import keep_in_force
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.site_views import SiteViews
from wattfare_services.gateway.core.admission import Admission, Refusal, could_own_certificate
from wattfare_services.gateway.core.held_events import HeldEvents
from wattfare_services.gateway.core.metrics import GatewayMetrics
from wattfare_services.gateway.core.protocol import OcppVersion
from wattfare_services.gateway.core.reports import StationReports
from wattfare_services.gateway.core.server import SiteGateway, refuse
from wattfare_services.gateway.core.station import GatewayContext
from wattfare_services.gateway.core.transactions import TransactionStore
from wattfare_services.io.access_file import Access, Station, read_access
from wattfare_services.io.watched_file import WatchedFile
from wattfare_services.runtime.bus import Bus, NotStored
from wattfare_services.runtime.migrations import gateway as migrations

_POLL_EVERY_S = 2


class Gateway:
    """The OCPP server of all live sites. An address that names no site is the first one's."""

    def __init__(
        self,
        bus: Bus,
        views: SiteViews,
        folder: Path,
        versions: Mapping[str, OcppVersion],
        access_file: Path | None,
        registry: CollectorRegistry,
        *,
        is_local: bool,
    ) -> None:
        self._bus = bus
        self._views = views
        self._store = LocalStore(folder, "gateway")
        self._versions = versions
        self._metrics = GatewayMetrics(registry, {each.name for each in versions.values()})
        self._access = None if access_file is None else WatchedFile.open(access_file, read_access)
        self._is_local = is_local
        self._gateways: dict[SiteView, SiteGateway] = {}

    def _access_of(self, view: SiteView) -> Access:
        access = (self._access.content if self._access else None) or Access()
        return access.of_site(view.site_id, is_first=view is self._views.first())

    def _is_claimed_elsewhere(self, view: SiteView, station: Station) -> bool:
        others = (each for each in self._views.all() if each is not view)
        return any(
            could_own_certificate(self._access_of(v), v.site.ratings_kw, station) for v in others
        )

    def _gateway_of(self, view: SiteView) -> SiteGateway:
        if view not in self._gateways:
            transactions = TransactionStore(self._store, view.site_id)
            if view is self._views.first():
                migrations.give_rows_a_site(self._store, view.site_id)
            context = GatewayContext(
                self._bus,
                view,
                transactions,
                HeldEvents(self._store, view.site_id),
                StationReports(self._bus, view),
                self._access_of(view),
            )
            admission = Admission(
                partial(self._is_claimed_elsewhere, view), is_local=self._is_local
            )
            self._gateways[view] = SiteGateway(context, self._versions, admission, self._metrics)
        return self._gateways[view]

    async def accept(self, socket: WebSocket) -> None:
        """Serve one WebSocket until it closes."""
        site_id = socket.path_params.get("site_id", self._views.first().site_id)
        if (view := self._views.get(site_id)) is not None:
            return await self._gateway_of(view).accept(socket)
        return await refuse(socket, Refusal("unknown", "its site is not live"), self._metrics)

    async def run(self) -> None:
        """Keep following the access file and the sites, and poll each site's gateway."""
        await self._views.until(lambda: self._views.is_ready, None)
        with contextlib.suppress(NotStored):
            for view in self._views.all():
                for reading in migrations.take_held_readings(self._store, view.site_id):
                    await self._gateway_of(view).report_unnamed(*reading)
        following = keep_in_force("access", self._access, self._bus, self._views, self._give_access)
        await asyncio.gather(following, self._poll())

    def _give_access(self) -> None:
        for view in self._views.all():
            self._gateway_of(view).use_access(self._access_of(view))

    async def _poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_EVERY_S)
            for view in self._gateways.keys() - set(self._views.all()):
                self._gateways.pop(view).disconnect()
                self._give_access()  # A new site may now be the first.
            for view in self._views.all():
                await self._gateway_of(view).poll()
