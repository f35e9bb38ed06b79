"""`wattfare run`."""

from typing import Annotated

import typer

from wattfare.controllers import CONTROLLERS
from wattfare.errors import InputError
from wattfare_services.cli import options
from wattfare_services.cli.serve import listening, run_to_the_end
from wattfare_services.runtime.services import SERVICES
from wattfare_services.runtime.settings import WorkerSettings, read_settings

_CLIENTS = ("web", "gateway")
_ALL = ", ".join((*SERVICES, *_CLIENTS))


@options.including(listening)
def run(
    service: Annotated[str, typer.Argument(envvar="WATTFARE_SERVICE", help=_ALL)],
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
    site_id: Annotated[
        str | None,
        typer.Option(metavar="ID", help="For web and gateway. Left out: the first live site."),
    ] = None,
    *,
    given: options.Given,
) -> None:
    """Run one worker of a service on Kafka. Each option is also a WATTFARE_* variable."""
    if service not in (*SERVICES, *_CLIENTS):
        raise InputError(f"unknown service {service!r}; choose one of {_ALL}")
    kafka = {
        "broker": broker,
        "topic_prefix": topic_prefix,
        "partitions": partitions,
        "replication": replication,
        "broker_wait_s": broker_wait_s,
    }
    if service in _CLIENTS:
        from wattfare_services.serving.processes import run_client
        from wattfare_services.serving.settings import ServerSettings

        server = read_settings(ServerSettings, **kafka, **given, site_id=site_id)
        return run_to_the_end(service, server, run_client(service, server))
    if others := given.keys() - {"log_level"}:
        raise InputError(
            f"--{min(others).replace('_', '-')} is for web and gateway, not for {service}"
        )
    settings = read_settings(
        WorkerSettings,
        **kafka,
        **given,
        checkpoint_every_s=checkpoint_every_s,
        stuck_after_s=stuck_after_s,
        metrics_host=metrics_host,
        metrics_port=metrics_port,
        metrics_linger_s=metrics_linger_s,
    )

    from wattfare_services.runtime.kafka.process import run_service

    return run_to_the_end(service, settings, run_service(service, settings, CONTROLLERS))
