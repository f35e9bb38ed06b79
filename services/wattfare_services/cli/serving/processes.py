"""Wires the web service, the gateway and the connectors to SQLite or to Kafka."""

import asyncio
import contextlib
import math
import signal
import sqlite3
import tempfile
from collections.abc import Coroutine
from functools import partial
from pathlib import Path
from typing import Any

from fastapi import FastAPI

from wattfare import CONTROLLERS
from wattfare.errors import InputError
from wattfare_schemas.codec import UnreadableRecord
from wattfare_services.cli.options import USUAL_DATA
from wattfare_services.cli.serving.credentials import CredentialsSource
from wattfare_services.cli.serving.listen import bind, listen, new_app
from wattfare_services.cli.serving.metrics_route import add_metrics
from wattfare_services.cli.serving.settings import ServerSettings
from wattfare_services.cli.serving.site_files import SiteFiles
from wattfare_services.client.history.index import HistoryIndex
from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.site_views import SiteViews
from wattfare_services.client.view_reader import follow_topics
from wattfare_services.connectors.supervisor import Supervisor
from wattfare_services.connectors.webhook import Webhook
from wattfare_services.gateway.core.protocol import OcppVersion
from wattfare_services.gateway.core.sites import Gateway
from wattfare_services.gateway.ocpp16.adapter import Ocpp16Adapter
from wattfare_services.gateway.ocpp201.adapter import Ocpp201Adapter
from wattfare_services.runtime.bus import Bus
from wattfare_services.runtime.log import DataLost
from wattfare_services.runtime.monitoring.metrics import Metrics
from wattfare_services.runtime.monitoring.server import Monitor
from wattfare_services.runtime.sqlite.bus import SqliteBus
from wattfare_services.runtime.sqlite.damage import check_not_missing, check_slowly, large_databases
from wattfare_services.runtime.sqlite.database import Damaged, connect, lock_folder
from wattfare_services.runtime.sqlite.services import LocalServices
from wattfare_services.runtime.sqlite.store import TopicStore
from wattfare_services.simulation.demo import Demo
from wattfare_services.web.actions import follow_outcome
from wattfare_services.web.app import add_pages
from wattfare_services.web.auth import Authenticator
from wattfare_services.web.service import WebService

CLIENTS = {"web": 8000, "gateway": 9000}
# By WebSocket subprotocol. Some stations add a J to the official name.
_OCPP_VERSIONS = {
    **dict.fromkeys(("ocpp1.6", "ocpp1.6j"), OcppVersion("OCPP 1.6", Ocpp16Adapter)),
    "ocpp2.0.1": OcppVersion("OCPP 2.0.1", Ocpp201Adapter),
}
# After an upgrade the whole history is read once, and the cars must not wait for that.
_HISTORY_WITHIN_S = 3

Work = list[Coroutine[Any, Any, None]]


def _add_web(
    app: FastAPI, settings: ServerSettings, source: CredentialsSource, bus: Bus, folder: Path
) -> tuple[WebService, Work]:
    store = LocalStore(folder, "web")
    index = HistoryIndex(folder / "history.db")
    views = SiteViews(connect(folder / "history.db"), settings.site_id)
    auth = Authenticator(lambda: source.credentials, source.is_open)
    service = WebService(
        bus, views, index, store, auth, settings.public_url, app.state.health_problem
    )
    add_pages(app, service)
    views.listeners.append(partial(follow_outcome, store))
    senders: list[Any] = []
    if settings.webhook_url is not None:
        senders.append(Webhook(settings.webhook_url.get_secret_value(), views, store))
    if settings.notify is not None:
        from wattfare_services.connectors.notifier import Notifier

        urls = enumerate(settings.notify.get_secret_value().split(), 1)
        senders += [Notifier(number, url, views, store) for number, url in urls]

    async def index_history() -> None:
        await views.until(lambda: views.is_ready, None)
        # Every live site is indexed, since a later start may serve more of them.
        await index.run(bus, lambda key: not views.live_sites.is_replay(key), views.wake_sites)

    following = source.follow(bus, views, auth.end_lost_sign_ins)
    return service, [index_history(), following, *(each.run() for each in senders)]


def _add_gateway(
    app: FastAPI,
    settings: ServerSettings,
    bus: Bus,
    views: SiteViews,
    folder: Path,
    metrics: Metrics,
) -> Work:
    files = folder, _OCPP_VERSIONS, settings.access
    gateway = Gateway(bus, views, *files, metrics.registry, is_local=settings.is_local)
    for prefix in ("", "/sites/{site_id}"):
        app.router.add_websocket_route(prefix + "/ocpp/{station_id:path}", gateway.accept)
    return [gateway.run()]


async def _wait_for_views(views: SiteViews, service: WebService | None) -> None:
    await views.until(lambda: views.is_ready, None)
    await views.until(lambda: service is None or service.index.is_caught_up, _HISTORY_WITHIN_S)


async def _check_large_databases(folder: Path, started: asyncio.Event) -> None:
    """Check what was too large to check before the start, and then wait for ever."""
    await started.wait()
    for path in await asyncio.to_thread(large_databases, folder):
        await check_slowly(path)
    await asyncio.Event().wait()


async def serve(settings: ServerSettings) -> None:
    """Run every service in this process, on SQLite."""
    source = CredentialsSource(settings)
    site_files = SiteFiles(settings)
    client_metrics = {name: Metrics() for name in (*CLIENTS, "connectors")}
    connectors = Supervisor(settings.connectors, client_metrics["connectors"])
    with contextlib.ExitStack() as stack:
        bound = stack.enter_context(bind(settings, CLIENTS["web"]))
        folder = settings.data or USUAL_DATA
        if settings.demo and settings.data is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wattfare-demo-")))
        stack.callback(lock_folder(folder, "topics").release)
        check_not_missing(folder)
        store = TopicStore(folder / "topics.db", drop_damaged=settings.drop_damaged)
        stack.callback(store.close)
        services = LocalServices(store, CONTROLLERS)
        bus = SqliteBus(store, services.backlog)
        app = new_app(services.health_problem, has_api=True)
        add_metrics(app, services, client_metrics)
        service, work = _add_web(app, settings, source, bus, folder)
        views = service.views
        work += _add_gateway(app, settings, bus, views, folder, client_metrics["gateway"])
        if settings.demo:
            service.demo = demo = Demo(bus, views)
            work.append(demo.run())
        started = asyncio.Event()

        async def prepare() -> None:
            await site_files.open_sites(bus, views)
            await _wait_for_views(views, service)
            started.set()

        async def follow_files() -> None:
            await started.wait()
            await asyncio.gather(site_files.follow(bus, views), connectors.run(bus, views))

        work += [services.run(), follow_topics(bus, views), follow_files()]
        try:
            await listen(
                app, settings, bound, [*work, _check_large_databases(folder, started)], prepare()
            )
        except* (DataLost, UnreadableRecord, sqlite3.DatabaseError) as errors:
            raise Damaged(folder / "topics.db", errors.exceptions[0]) from None


async def run_client(name: str, settings: ServerSettings) -> None:
    """Run the web service or the gateway, on Kafka."""
    from wattfare_services.runtime.kafka.bus import KafkaBus

    source = CredentialsSource(settings) if name == "web" else None
    folder = settings.data or USUAL_DATA
    monitor = Monitor()
    with bind(settings, CLIENTS[name]) as bound, monitor.serving(name, settings):
        async with KafkaBus.open(settings, settings.broker_wait_s or math.inf) as bus:
            monitor.health_problem = bus.health_problem
            app = new_app(bus.health_problem, has_api=name == "web")
            service = None
            if source is None:
                views = SiteViews(None, settings.site_id)
                work = _add_gateway(app, settings, bus, views, folder, monitor.metrics)
            else:
                service, work = _add_web(app, settings, source, bus, folder)
                views = service.views
            started = asyncio.Event()

            async def prepare() -> None:
                await _wait_for_views(views, service)
                started.set()

            work += [follow_topics(bus, views), bus.watch_broker()]
            await listen(
                app, settings, bound, [*work, _check_large_databases(folder, started)], prepare()
            )


async def run_connectors(settings: ServerSettings) -> None:
    """Run the connectors on Kafka, until SIGTERM or SIGINT."""
    from wattfare_services.runtime.kafka.bus import KafkaBus

    if settings.connectors is None:
        raise InputError("give the connectors their file, with --connectors")
    monitor = Monitor()
    connectors = Supervisor(settings.connectors, monitor.metrics)
    own_task = asyncio.current_task()
    assert own_task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, own_task.cancel)
    with monitor.serving("connectors", settings), contextlib.suppress(asyncio.CancelledError):
        async with KafkaBus.open(settings, settings.broker_wait_s or math.inf) as bus:
            monitor.health_problem = bus.health_problem
            views = SiteViews(None, settings.site_id)
            work = follow_topics(bus, views), bus.watch_broker(), connectors.run(bus, views)
            await asyncio.gather(*work)
