"""A worker's log: one JSON object a line, on standard error."""

import json
import logging
from collections.abc import Iterable
from datetime import UTC, datetime

_REPEAT_AFTER_S = 10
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


class _Quiet(logging.Filter):
    """Libraries log each failed attempt, which with the broker away is megabytes a minute."""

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
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(service, secrets))
    handler.addFilter(_Quiet())
    # Libraries stay at warnings: at debug, aiokafka prints SASL's exchange byte for byte.
    logging.basicConfig(
        level=max(logging.WARNING, getattr(logging, level.upper())), handlers=[handler]
    )
    logging.getLogger("wattfare_services").setLevel(level.upper())
    # Faust names its loggers after the module of any subclass.
    logging.getLogger("wattfare_services.runtime.kafka.group").setLevel(logging.WARNING)
    logging.captureWarnings(True)
