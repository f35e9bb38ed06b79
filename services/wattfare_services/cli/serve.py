"""`wattfare serve`, and the options that it shares with `wattfare run web` and `gateway`."""

import asyncio
import logging
import os
import sys
from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated, Any

import typer

from wattfare.errors import InputError
from wattfare_services.cli import options
from wattfare_services.cli.terminal import note
from wattfare_services.runtime.logs import log_as_json
from wattfare_services.runtime.settings import read_settings

logger = logging.getLogger(__name__)


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="Web service and gateway")


def listening(
    host: Annotated[str | None, _option("ADDRESS", "Left out: 127.0.0.1.")] = None,
    port: Annotated[int | None, _option("N", "Left out: 8000; the gateway alone, 9000.")] = None,
    data: Annotated[
        Path | None, _option("DIR", "Where its databases lie. Left out: wattfare-data.")
    ] = None,
    access: Annotated[
        Path | None, _option("FILE", "The chargers' passwords, and the cards.")
    ] = None,
    credentials: Annotated[
        Path | None, _option("FILE", "The operator's password and the API token; made if missing.")
    ] = None,
    public_url: Annotated[str | None, _option("URL", "The address for the QR codes.")] = None,
    tls_cert: Annotated[
        Path | None, _option("FILE", "Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, _option("FILE", "Its key, if that is a file of its own.")
    ] = None,
    proxy: Annotated[
        str | None, _option("ADDRESSES", "Trust X-Forwarded headers from these.")
    ] = None,
    webhook_url: Annotated[str | None, _option("URL", "Post each alert there.")] = None,
    log_level: Annotated[str | None, typer.Option(help="debug, info, warning or error.")] = None,
) -> None: ...


def run_to_the_end(name: str, settings: Any, work: Coroutine[Any, Any, None]) -> None:
    secrets = [
        value.get_secret_value() for _, value in settings if hasattr(value, "get_secret_value")
    ]
    log_as_json(name, settings.log_level, secrets)
    try:
        asyncio.run(work)
    except InputError:
        raise
    except Exception as error:
        logger.critical("the worker ends: %s", error, exc_info=True)
        # A plain exit would wait for a handler's thread that may never return.
        os._exit(1)


@options.including(listening)
def serve(
    site: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Left out: the data folder's, or the paper's."),
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Add simulated cars.")] = False,
    *,
    given: options.Given,
) -> None:
    """Run a site in one process, with its pages, API and OCPP gateway. No broker is needed.

    Each option is also a WATTFARE_* variable, as are WATTFARE_OPERATOR_PASSWORD and
    WATTFARE_API_TOKEN.
    """
    from wattfare_services.handling.garbage import collecting_rarely
    from wattfare_services.serving import processes
    from wattfare_services.serving.settings import ServerSettings

    given.setdefault("log_level", os.environ.get("WATTFARE_LOG_LEVEL") or "warning")
    settings = read_settings(ServerSettings, site=site, demo=demo or None, **given)
    # Requests share the interpreter with the handlers, and each would wait 5 ms for its turn.
    sys.setswitchinterval(0.001)
    with collecting_rarely():
        run_to_the_end("serve", settings, processes.serve(settings, note))
