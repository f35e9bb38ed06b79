"""Serves a worker's `/metrics` and `/healthz`, from a thread that outlives a stuck loop."""

import asyncio
import logging
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from http.server import ThreadingHTTPServer

from prometheus_client import MetricsHandler, disable_created_metrics

from wattfare.errors import InputError
from wattfare_services.handling.gauges import Figure
from wattfare_services.runtime.metrics import Metrics
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.runtime.site_metrics import SiteCollector
from wattfare_services.runtime.worker import Worker

logger = logging.getLogger(__name__)

DEFAULT_PORTS = {"intake": 9401, "pricing": 9402, "forecaster": 9403, "billing": 9404}
_READ_WITHIN_S = 1.5


class Monitor:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.worker: Worker | None = None
        self.metrics = metrics = Metrics()
        self._loop = asyncio.get_running_loop()
        self._figures: Mapping[str, Iterable[Figure]] = {}
        metrics.registry.register(SiteCollector(self._read_figures))
        metrics.healthy.set_function(lambda: self.trouble() is None)
        metrics.lag_records.set_function(lambda: self.worker.lag if self.worker else 0)
        metrics.partitions.set_function(lambda: len(self.worker.assigned) if self.worker else 0)

    def trouble(self) -> str | None:
        return "waiting for the broker" if self.worker is None else self.worker.trouble()

    def _read_figures(self) -> Mapping[str, Iterable[Figure]]:
        """A busy worker's last figures are better than a failed scrape."""
        if self.worker is not None:
            reading = asyncio.run_coroutine_threadsafe(self.worker.figures(), self._loop)
            try:
                self._figures = reading.result(_READ_WITHIN_S)
            except TimeoutError:
                reading.cancel()
        return self._figures

    @contextmanager
    def serving(self, service: str, settings: WorkerSettings) -> Iterator[None]:
        with _listen(self, service, settings) as server:
            threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
            address = {"host": settings.metrics_host, "port": server.server_port}
            logger.info("serving /metrics and /healthz", extra=address)
            try:
                yield
            finally:
                server.shutdown()


def _listen(monitor: Monitor, service: str, settings: WorkerSettings) -> ThreadingHTTPServer:
    class Handler(MetricsHandler):
        registry = monitor.metrics.registry
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
            elif path == "/healthz":
                trouble = monitor.trouble()
                self._answer(503 if trouble else 200, trouble or "ok")
            else:
                self._answer(404, "see /metrics and /healthz")

        def _answer(self, status: int, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    class Server(ThreadingHTTPServer):
        def handle_error(self, _request: object, _address: object) -> None:
            logger.warning("a request for metrics failed", exc_info=True)

    host = settings.metrics_host
    # A second worker on one machine finds the default taken, and makes do with any port.
    ports = (
        [DEFAULT_PORTS[service], 0] if settings.metrics_port is None else [settings.metrics_port]
    )
    for port in ports:
        try:
            return Server((host, port), Handler)
        except OSError as error:
            cause = error.strerror
    raise InputError(
        f"cannot serve metrics on {host}:{ports[0]}: {cause}. "
        "Change --metrics-host or --metrics-port."
    )
