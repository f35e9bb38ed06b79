"""Wires the web service and the gateway to SQLite or to Kafka."""

import contextlib
import math
import tempfile
import uuid
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from fastapi import FastAPI

from wattfare import CONTROLLERS, InputError, Site
from wattfare.controllers import find_controller
from wattfare_schemas.inbound import SiteConfigured
from wattfare_services import web
from wattfare_services.client.view import SiteView, now
from wattfare_services.files.site_file import read_site
from wattfare_services.gateway import Gateway
from wattfare_services.gateway.transactions import Transactions
from wattfare_services.runtime.bus import Bus, SqliteBus
from wattfare_services.runtime.database import lock_folder
from wattfare_services.runtime.local import LocalServices
from wattfare_services.runtime.sqlite import Store
from wattfare_services.serving.demo import Demo
from wattfare_services.serving.listen import bind, listen, new_app
from wattfare_services.serving.settings import ServerSettings
from wattfare_services.web.context import Web, open_notebook
from wattfare_services.web.webhook import Webhook

CLIENTS = {"web": 8000, "gateway": 9000}
_USUAL_DATA = Path("wattfare-data")
# The paper's chargers give 32 A at 208 V.
_PAPER_SITE = Site(name="SlrpEV, the paper's site", volts=208)
_STARTS_WITHIN_S = 120

Work = list[Coroutine[Any, Any, None]]


def _add_web(
    app: FastAPI,
    settings: ServerSettings,
    bus: Bus,
    view: SiteView,
    folder: Path,
    trouble: Callable[[], str | None],
) -> tuple[Web, Work]:
    password, token, hook = (
        None if secret is None else secret.get_secret_value()
        for secret in (settings.operator_password, settings.api_token, settings.webhook_url)
    )
    is_open = settings.is_local and password is None and token is None
    context = Web(
        bus,
        view,
        open_notebook(folder),
        password,
        token,
        is_open,
        settings.public_url,
        trouble=trouble,
    )
    web.add_pages(app, context)
    return context, [] if hook is None else [Webhook(hook, view, context.notebook).run()]


def _add_gateway(
    app: FastAPI, settings: ServerSettings, bus: Bus, view: SiteView, folder: Path
) -> Work:
    gateway = Gateway(bus, view, Transactions(folder), settings.access, is_local=settings.is_local)
    gateway.add_route(app)
    return [gateway.run()]


async def _open_site(bus: Bus, view: SiteView, given: Site | None) -> None:
    """The data folder keeps its site, unless a file changes it."""
    await view.until(lambda: view.knows_sites, None)
    if view.site_id is not None:
        await view.until(lambda: view.is_ready, None)
        if given in (None, view.site):
            return
        if given is not None and given.id != view.site_id:
            raise InputError(
                f"the data folder holds the site {view.site_id!r}; give that id, or another --data"
            )
    site = given or _PAPER_SITE
    event = SiteConfigured(id=uuid.uuid4().hex, site_id=site.id, timestamp=now(), site=site)
    before = view.peak
    await bus.publish([event])
    await view.until(
        lambda: (
            view.refusal(event.id)
            or (view.is_ready and view.peak not in (None, before) and view.plan)
        ),
        _STARTS_WITHIN_S,
    )
    if (letter := view.refusal(event.id)) is not None:
        raise InputError(f"the site file was refused: {letter.reason}")


async def serve(settings: ServerSettings, note: Callable[[str], None]) -> None:
    """Every service in this process."""
    settings, warnings = settings.with_credentials(), list[str]()
    settings.check_web_is_guarded()
    site = None if settings.site is None else read_site(settings.site, warnings)
    if site is not None:
        find_controller(site.control.controller)
    for warning in warnings:
        note(warning)
    with contextlib.ExitStack() as stack:
        bound, folder = (
            stack.enter_context(bind(settings, CLIENTS["web"])),
            settings.data or _USUAL_DATA,
        )
        if settings.demo and settings.data is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wattfare-demo-")))
        stack.callback(lock_folder(folder, "topics").close)
        store = Store(folder / "topics.db")
        stack.callback(store.close)
        bus, services = SqliteBus(store), LocalServices(store, CONTROLLERS)
        view, app = SiteView(bus, None), new_app(services.trouble, has_api=True)
        context, work = _add_web(app, settings, bus, view, folder, services.trouble)
        work += _add_gateway(app, settings, bus, view, folder)
        if settings.demo:
            context.demo = demo = Demo(bus, view)
            work.append(demo.run())
        await listen(
            app, settings, bound, [services.run(), view.run(), *work], _open_site(bus, view, site)
        )


async def run_client(name: str, settings: ServerSettings) -> None:
    """The web service or the gateway, on Kafka."""
    from wattfare_services.runtime.kafka.bus import KafkaBus

    if name == "web":
        settings = settings.with_credentials()
        settings.check_web_is_guarded()
    folder = settings.data or _USUAL_DATA
    with bind(settings, CLIENTS[name]) as bound:
        async with KafkaBus.open(settings, settings.broker_wait_s or math.inf) as bus:
            view = SiteView(bus, settings.site_id)
            app = new_app(lambda: None, has_api=name == "web")
            if name == "web":
                _, work = _add_web(app, settings, bus, view, folder, lambda: None)
            else:
                work = _add_gateway(app, settings, bus, view, folder)

            async def caught_up() -> None:
                await view.until(
                    lambda: view.knows_sites and (view.site_id is None or view.is_ready), None
                )

            await listen(app, settings, bound, [view.run(), *work], caught_up())
