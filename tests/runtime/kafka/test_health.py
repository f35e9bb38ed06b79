import signal
import sys

import pytest

from tests.support import ROOT, until, wattfare
from tests.support.kafka import Stack, WorkerProcess, end

pytestmark = pytest.mark.kafka

HANGING_PRICING = """
import threading
from wattfare_services.cli import main
from wattfare_services.pricing.handler import PricingHandler
PricingHandler.decide = lambda *_: threading.Event().wait()
main()
"""


def test_a_finished_site_s_series_go_away_and_a_stuck_worker_is_not_healthy(broker, tmp_path):
    settings = {"WATTFARE_METRICS_LINGER_S": "1", "WATTFARE_STUCK_AFTER_S": "4"}
    with Stack(broker.address, tmp_path, **settings) as stack:
        command = [
            sys.executable,
            "-c",
            HANGING_PRICING,
            "run",
            "pricing",
            "--broker",
            broker.address,
        ]
        pricing = WorkerProcess(command, stack.env, tmp_path / "hanging.log")
        try:
            stack.start_all(["intake", "billing"])
            billing = stack.workers["billing"]
            until(lambda: pricing.get("/healthz") == (200, "ok\n"), "health")
            where = ("--broker", broker.address)
            wattfare("site", "apply", ROOT / "examples/site.toml", *where, env=stack.env)
            assert 'wattfare_site_peak_watts{site="hq"} 0' in billing.get("/metrics")[1]
            until(lambda: "is stuck" in pricing.get("/healthz")[1], "the stuck partition")
            assert "wattfare_healthy 0" in pricing.get("/metrics")[1]

            wattfare("site", "close", "hq", *where, env=stack.env)
            until(lambda: "hq" not in billing.get("/metrics")[1], "the series to go")
            assert pricing.process.wait(60) == 1
            assert "is stuck" in pricing.lines("the worker ends")[0]["message"]
            assert billing.get("/healthz")[0] == 200
            assert billing.stop(signal.SIGINT) == 0
        finally:
            end(pricing.process)
