"""A worker's log: one JSON object a line, on standard error."""

import json
import logging
from collections.abc import Iterable
from datetime import UTC, datetime

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str, secrets: Iterable[str]) -> None:
        super().__init__()
        self._service, self._secrets = service, [secret for secret in secrets if secret]

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": self._hide(record.getMessage()),
        }
        for name, value in vars(record).items():
            if name not in _STANDARD:
                is_plain = isinstance(value, int | float | None)
                fields[name] = value if is_plain else self._hide(str(value))
        if record.exc_info:
            fields["traceback"] = self._hide(self.formatException(record.exc_info))
        return json.dumps(fields)

    def _hide(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def _is_news(record: logging.LogRecord) -> bool:
    """A new broker has no group coordinator for a moment, which aiokafka logs as many errors."""
    return "GroupCoordinatorNotAvailableError" not in record.getMessage()


def log_as_json(service: str, level: str, secrets: Iterable[str]) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(service, secrets))
    handler.addFilter(_is_news)
    # Libraries stay at warnings: at debug, aiokafka prints SASL's exchange byte for byte.
    logging.basicConfig(
        level=max(logging.WARNING, getattr(logging, level.upper())), handlers=[handler]
    )
    logging.getLogger("wattfare_services").setLevel(level.upper())
    logging.captureWarnings(True)
