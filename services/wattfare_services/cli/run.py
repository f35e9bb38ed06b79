"""`wattfare run`."""

import asyncio
import logging
import os
from typing import Annotated

import typer

from wattfare.controllers import CONTROLLERS
from wattfare.errors import InputError
from wattfare_services.cli import options
from wattfare_services.runtime.logs import log_as_json
from wattfare_services.runtime.services import SERVICES
from wattfare_services.runtime.settings import WorkerSettings, read_settings

logger = logging.getLogger(__name__)


def run(
    service: Annotated[str, typer.Argument(envvar="WATTFARE_SERVICE", help=", ".join(SERVICES))],
    broker: options.Broker = None,
    topic_prefix: options.TopicPrefix = None,
    partitions: Annotated[
        int | None, typer.Option(help="Of the topics that it creates. Left out: 6.")
    ] = None,
    replication: Annotated[
        int | None, typer.Option(help="Of the topics that it creates. Left out: 1.")
    ] = None,
    broker_wait_s: Annotated[
        float | None, typer.Option(help="Give up on the broker after this. Left out: never.")
    ] = None,
    checkpoint_every_s: Annotated[
        float | None, typer.Option(help="Left out: 60, and 600 for the forecaster.")
    ] = None,
    stuck_after_s: Annotated[
        float | None,
        typer.Option(help="Not healthy after this long without progress. Left out: 60."),
    ] = None,
    metrics_host: Annotated[str | None, typer.Option(help="Left out: 127.0.0.1.")] = None,
    metrics_port: Annotated[
        int | None, typer.Option(help="Left out: 9401 to 9404, by service; any if that is taken.")
    ] = None,
    metrics_linger_s: Annotated[
        float | None, typer.Option(help="How long a closed site's series stay. Left out: 120.")
    ] = None,
    log_level: Annotated[str | None, typer.Option(help="debug, info, warning or error.")] = None,
) -> None:
    """Run one worker of a service on Kafka. Each option is also a WATTFARE_* variable."""
    if service not in SERVICES:
        raise InputError(f"unknown service {service!r}; choose one of {', '.join(SERVICES)}")
    settings = read_settings(
        WorkerSettings,
        broker=broker,
        topic_prefix=topic_prefix,
        partitions=partitions,
        replication=replication,
        broker_wait_s=broker_wait_s,
        checkpoint_every_s=checkpoint_every_s,
        stuck_after_s=stuck_after_s,
        metrics_host=metrics_host,
        metrics_port=metrics_port,
        metrics_linger_s=metrics_linger_s,
        log_level=log_level,
    )
    secrets = (settings.sasl_password, settings.ssl_key_password)
    log_as_json(service, settings.log_level, [s.get_secret_value() for s in secrets if s])

    from wattfare_services.runtime.kafka.process import run_service

    try:
        asyncio.run(run_service(service, settings, CONTROLLERS))
    except InputError:
        raise
    except Exception as error:
        logger.critical("the worker ends: %s", error, exc_info=True)
        # A plain exit would wait for a handler's thread that may never return.
        os._exit(1)
