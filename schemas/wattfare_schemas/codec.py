"""Encodes events and journal records as JSON bytes, and decodes them."""

import json
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError
from pydantic_core import from_json

from wattfare.errors import InputError, explain
from wattfare_schemas import topics
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.journal import JOURNAL_VERSION, Record
from wattfare_schemas.migrations import migrate_record
from wattfare_schemas.outbound import DeadLetter, Outbound, SetpointRemoved

MAX_EVENT_BYTES = 16_384
MAX_LARGE_EVENT_BYTES = 900_000
_LARGE_TOPICS = ("sites", "history", "prices")

_inbound: TypeAdapter[Inbound] = TypeAdapter(Annotated[Inbound, Field(discriminator="type")])
_outbound: TypeAdapter[Outbound] = TypeAdapter(Annotated[Outbound, Field(discriminator="type")])
_record: TypeAdapter[Record] = TypeAdapter(Annotated[Record, Field(discriminator="type")])
_OUTBOUND_TYPES = {topics.type_of(m) for models in topics.OUTBOUND.values() for m in models}


RefusalCode = Literal[
    "invalid-json",
    "too-large",
    "unknown-type",
    "unknown-version",
    "wrong-topic",
    "invalid-event",
    "unknown-controller",
    "unknown-site",
    "unknown-charger",
    "unknown-meter",
    "unknown-session",
    "wrong-charger",
    "too-old",
    "over-limit",
    "implausible-reading",
    "session-over",
    "session-open",
    "session-disputed",
    "unknown-energy",
    "already-offered",
    "choice-too-late",
    "unknown-offer",
    "unknown-limit",
    "departure-passed",
    "site-change",
    "out-of-step",
    "expired",
]


class InvalidEvent(InputError):
    """An inbound record that cannot be used. `code` is the fault, as a dead letter names it."""

    def __init__(self, code: RefusalCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class UnreadableRecord(RuntimeError):
    """The journal or a checkpoint cannot be read, and going on would give wrong bills."""


def encode(model: BaseModel) -> bytes:
    """Encode an event as JSON in UTF-8."""
    return model.__pydantic_serializer__.to_json(model)


def encode_value(event: Inbound | Outbound) -> bytes | None:
    """Encode an event as the value of a Kafka record. A removed setpoint has none."""
    return None if isinstance(event, SetpointRemoved) else encode(event)


def decode_inbound(topic: str, value: bytes | None) -> Inbound:
    """Decode and check a record from an inbound topic, which is named without its prefix.

    No type is coerced, so a number in a string is refused.

    Raises:
        InputError: If the record is not a valid event of that topic.
    """
    if not value:
        raise InvalidEvent("invalid-json", "the record has no value")
    max_bytes = MAX_LARGE_EVENT_BYTES if topic in _LARGE_TOPICS else MAX_EVENT_BYTES
    if len(value) > max_bytes:
        reason = f"the record has {len(value)} bytes; the limit on {topic} is {max_bytes}"
        raise InvalidEvent("too-large", reason)
    try:
        text = migrate_record(value) if topic == "sites" else value
        event = _inbound.validate_json(text.removeprefix(b"\xef\xbb\xbf"), strict=True)
    except ValidationError as error:
        raise _invalid(topic, error) from None
    if (own := topics.topic_of(event)) != topic:
        raise InvalidEvent("wrong-topic", f"{event.type} belongs on {own}, not on {topic}")
    return event


def _invalid(topic: str, error: ValidationError) -> InvalidEvent:
    for problem in error.errors(include_url=False):
        if problem["type"] == "json_invalid":
            return InvalidEvent("invalid-json", problem["msg"])
        if problem["type"].startswith("union_tag"):
            types = " or ".join(repr(topics.type_of(model)) for model in topics.INBOUND[topic])
            return InvalidEvent("unknown-type", f"type must be {types} on {topic}")
        if problem["loc"][1:] == ("version",) and type(problem["input"]) is int:
            reason = "this release reads version 1 only; upgrade it, or send that"
            return InvalidEvent("unknown-version", reason)
    return InvalidEvent("invalid-event", explain(error))


def decode_outbound(value: bytes) -> Outbound:
    """Decode an event that wattfare published."""
    return _outbound.validate_json(value)


def decode_record(value: bytes) -> Record:
    """Decode a journal record. Raises `UnreadableRecord` if it is damaged or too new."""
    try:
        return _record.validate_json(migrate_record(value))
    except ValidationError as error:
        problem = explain(error)
    try:
        fields: dict[str, Any] = json.loads(value)
        if fields["version"] > JOURNAL_VERSION:
            problem = f"it has version {fields['version']}; upgrade this worker"
        elif fields["type"] == "decision":
            # A newer service may say things that this one has no use for.
            known = [output for output in fields["outputs"] if output["type"] in _OUTBOUND_TYPES]
            return _record.validate_python(fields | {"outputs": known})
    except (ValueError, KeyError, TypeError):
        pass  # The first failure is the better explanation.
    raise UnreadableRecord(f"a journal record cannot be read: {problem}")


def refused_event_id(letter: DeadLetter) -> str | None:
    """The id of the event in a dead letter, if its payload shows one."""
    try:
        return str(from_json(letter.payload, allow_partial=True)["id"])
    except (ValueError, LookupError, TypeError):
        return None
