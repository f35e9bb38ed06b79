"""A worker's log: one JSON object a line, on standard error."""

import json
import logging
from collections.abc import Iterable
from typing import Any

from pythonjsonlogger.json import JsonFormatter

_REPEAT_AFTER_S = 10


class _SecretHidingFormatter(JsonFormatter):
    """Writes the documented fields, and no secret in any of them."""

    def __init__(self, service: str, secrets: Iterable[str]) -> None:
        names = {"name": "logger", "exc_info": "traceback"}
        options: dict[str, Any] = {"static_fields": {"service": service}, "timestamp": "time"}
        super().__init__("{name}{message}", style="{", rename_fields=names, **options)
        self._secrets = [json.dumps(secret)[1:-1] for secret in secrets if secret]

    def format(self, record: logging.LogRecord) -> str:
        record.level = record.levelname.lower()
        line = super().format(record)
        for secret in self._secrets:
            line = line.replace(secret, "***")
        return line


class _Quiet(logging.Filter):
    """Lets a library's message through only once in a while.

    Libraries log each failed attempt, which with the broker away is megabytes a minute.
    """

    def __init__(self) -> None:
        super().__init__()
        self._said_s: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("wattfare_services"):
            return True
        # A new broker has no group coordinator for a moment, which is no error.
        if "GroupCoordinatorNotAvailableError" in record.getMessage():
            return False
        place = record.pathname, record.lineno
        if record.created < self._said_s.get(place, 0) + _REPEAT_AFTER_S:
            return False
        self._said_s[place] = record.created
        return True


def log_as_json(service: str, level: str, secrets: Iterable[str]) -> None:
    """Send all logging to standard error as JSON, with `secrets` hidden."""
    handler = logging.StreamHandler()
    handler.setFormatter(_SecretHidingFormatter(service, secrets))
    handler.addFilter(_Quiet())
    # Libraries stay at warnings: at debug, aiokafka prints SASL's exchange byte for byte.
    logging.basicConfig(level="ERROR" if level == "error" else "WARNING", handlers=[handler])
    logging.getLogger("wattfare_services").setLevel(level.upper())
    # Faust names its loggers after the module of any subclass.
    logging.getLogger("wattfare_services.runtime.kafka.group").setLevel(logging.WARNING)
    logging.captureWarnings(True)
