"""Runs Apache Kafka and one worker of each service, until Ctrl-C or until one of them ends."""

import argparse
import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

SERVICES = ("intake", "pricing", "forecaster", "billing")


def main() -> int:
    """Start the five processes, and stop them all when one ends."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    broker = f"127.0.0.1:{port}"
    wattfare = str(Path(sys.executable).with_name("wattfare"))
    commands = {
        "kafka": [sys.executable, str(Path(__file__).parent / "kafka/broker.py"), f"--port={port}"],
        **{service: [wattfare, "run", service, "--broker", broker] for service in SERVICES},
    }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # In sessions of their own, so that Ctrl-C does not stop the broker before the workers drain.
    running = {n: subprocess.Popen(c, start_new_session=True) for n, c in commands.items()}
    print(f"In another terminal: {wattfare} replay sample --broker {broker}", flush=True)
    try:
        while not (ended := [name for name, p in running.items() if p.poll() is not None]):
            time.sleep(0.3)
        print(f"error: {ended[0]} has ended, so the rest is stopped.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for names in (SERVICES, ("kafka",)):
            for name in names:
                running[name].terminate()
            for name in names:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    running[name].wait(20)
                running[name].kill()


if __name__ == "__main__":
    sys.exit(main())
