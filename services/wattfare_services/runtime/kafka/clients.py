"""Opens aiokafka's clients, all with the same security settings, and explains why one fails."""

import asyncio
import contextlib
import itertools
import logging
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

import tenacity
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn

from wattfare.errors import InputError
from wattfare_schemas.codec import encode
from wattfare_schemas.topics import key_of, topic_of
from wattfare_services.runtime.bus import ClientEvent
from wattfare_services.runtime.settings import KafkaSettings

logger = logging.getLogger(__name__)

# A decision holds a setpoint for every car, so the journal's records may pass Kafka's usual 1 MB.
MAX_RECORD_BYTES = 16_000_000
_CONNECT_TIMEOUT_S = 5


class Unreachable(InputError):
    """No broker answers. Unlike a refused password, this may pass by itself."""


def _security(settings: KafkaSettings) -> dict[str, Any]:
    password = settings.sasl_password
    return {
        "security_protocol": settings.security_protocol,
        "ssl_context": settings.ssl_context(),
        "sasl_mechanism": settings.sasl_mechanism,
        "sasl_plain_username": settings.sasl_username,
        "sasl_plain_password": password.get_secret_value() if password else None,
    }


def _options(settings: KafkaSettings) -> dict[str, Any]:
    servers = settings.broker.split(",")
    return {"bootstrap_servers": servers, "client_id": "wattfare", **_security(settings)}


@asynccontextmanager
async def admin(settings: KafkaSettings) -> AsyncIterator[Any]:
    """Open an administrative client."""
    client = AIOKafkaAdminClient(**_options(settings), request_timeout_ms=15_000)
    try:
        await client.start()
        yield client
    finally:
        await client.close()


@asynccontextmanager
async def _started(client: Any) -> AsyncIterator[Any]:
    try:
        await client.start()
        yield client
    finally:
        try:
            # With the broker away, an idempotent producer would try to flush for ever.
            await asyncio.wait_for(client.stop(), 3)
        except TimeoutError:
            logger.warning("a Kafka client did not close in time")


def producer(settings: KafkaSettings, **options: Any) -> Any:
    """Open a producer. It is idempotent, so that its retries neither repeat nor reorder."""
    options = _options(settings) | {"max_request_size": MAX_RECORD_BYTES} | options
    return _started(AIOKafkaProducer(**options, enable_idempotence=True, max_batch_size=262_144))


def consumer(settings: KafkaSettings, **options: Any) -> Any:
    """Open a consumer that reads where it is told to. Expired data is an error, not skipped."""
    options = _options(settings) | {"auto_offset_reset": "none"} | options
    return _started(AIOKafkaConsumer(**options, enable_auto_commit=False))


async def send_events(
    producer: Any, settings: KafkaSettings, events: Iterable[ClientEvent]
) -> None:
    """Send events to their topics, and wait until all are stored."""
    sent = [await producer.send(settings.topic(topic_of(e)), encode(e), key_of(e)) for e in events]
    await asyncio.shield(asyncio.gather(*sent))


async def _probe(settings: KafkaSettings, address: str) -> None:
    """Try one bare connection, since aiokafka's own start hides the cause of a failure."""
    parts = urlsplit(f"//{address}")
    try:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            connection = await create_conn(parts.hostname, parts.port, **_security(settings))
        connection.close()
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"the certificate of the broker at {address} is not trusted: {error.verify_message}. "
            "Set WATTFARE_SSL_CA_FILE to its authority's PEM file, and use a name that it holds."
        ) from None
    except errors.UnsupportedSaslMechanismError:
        problem = f"the broker at {address} does not take {settings.sasl_mechanism}"
        raise InputError(f"{problem}; change WATTFARE_SASL_MECHANISM") from None
    except (errors.SaslAuthenticationFailed, errors.AuthenticationFailedError):
        raise InputError(
            f"the broker at {address} refused the password of user {settings.sasl_username!r}; "
            "check WATTFARE_SASL_USERNAME, WATTFARE_SASL_PASSWORD and WATTFARE_SASL_MECHANISM"
        ) from None
    except (OSError, errors.KafkaError) as error:
        refused = isinstance(error, OSError) and not isinstance(error, ssl.SSLError | TimeoutError)
        remedy = f"and that it speaks {settings.security_protocol} (WATTFARE_SECURITY_PROTOCOL)"
        if refused and not isinstance(error, ConnectionResetError):
            remedy = "or start one with `make broker`"
        problem = f"no Kafka broker answers at {address}"
        raise Unreachable(f"{problem}. Check the address, {remedy}.") from None


async def is_reachable(settings: KafkaSettings) -> bool:
    """Whether any of the brokers takes a connection now."""
    for address in settings.broker.split(","):
        with contextlib.suppress(InputError):
            await _probe(settings, address)
            return True
    return False


async def wait_for_broker(settings: KafkaSettings, patience_s: float) -> None:
    """Wait until one of the brokers answers. Raises `InputError` with the cause if none does."""
    addresses = settings.broker.split(",")

    def log_once(state: tenacity.RetryCallState) -> None:
        if state.attempt_number == len(addresses) and state.outcome:
            logger.warning("waiting for the broker: %s", state.outcome.exception())

    turns = itertools.cycle(addresses)
    async for attempt in tenacity.AsyncRetrying(
        retry=tenacity.retry_if_exception_type(Unreachable),
        stop=tenacity.stop_after_delay(patience_s) & tenacity.stop_after_attempt(len(addresses)),
        wait=tenacity.wait_fixed(0.5),
        before_sleep=log_once,
        reraise=True,
    ):
        with attempt:
            await _probe(settings, next(turns))
