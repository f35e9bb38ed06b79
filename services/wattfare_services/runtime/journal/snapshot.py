"""One service's whole state for one partition of the journal, and its form in a checkpoint."""

import json
import zlib
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Generic

from pydantic import TypeAdapter, ValidationError
from pydantic_core import SchemaValidator

from wattfare.errors import explain
from wattfare_schemas.codec import UnreadableRecord
from wattfare_schemas.journal import Decision, Received
from wattfare_services.runtime.migrations.checkpoints import MIGRATIONS, migrate
from wattfare_services.state.handler import Handler, State
from wattfare_services.state.site import SiteState

CHECKPOINT_VERSION = 1 + len(MIGRATIONS)


class DamagedCheckpoint(UnreadableRecord):
    """A checkpoint is not what its version says. One of a later release is not damaged."""


@dataclass(slots=True)
class Fence:
    """A service's latest claim, and how many valid decisions have been made under it."""

    claim: int = -1
    decisions: int = 0

    def admit(self, decision: Decision) -> bool:
        """Whether a decision is valid. If it is, it is counted."""
        stands = (decision.claim, decision.sequence) == (self.claim, self.decisions)
        self.decisions += stands
        return stands


@dataclass(slots=True)
class TrackedSite(Generic[State]):
    """One site, as one service follows it.

    Attributes:
        opened_offset: The journal offset that opened it. An id may be closed and then used again.
        next_step: The number of the step that a replay must send next.
        step_records: The events of that step that have come so far, by their index.
    """

    opened_offset: int
    site_state: SiteState
    service_state: State
    closed_offset: int | None = None
    next_step: int = 0
    step_records: dict[int, Received] = field(default_factory=dict)


@dataclass(slots=True)
class PartitionState(Generic[State]):
    """All that a service has learnt from one partition of the journal.

    Attributes:
        position: The next offset to read.
        source_offsets: The highest offset seen from each inbound partition, to drop repeats by.
        fences: By service.
        closing_sites: The sites that are closed, but still wait for another service's outputs.
    """

    version: int = CHECKPOINT_VERSION
    position: int = 0
    source_offsets: dict[str, int] = field(default_factory=dict)
    fences: dict[str, Fence] = field(default_factory=dict)
    sites: dict[str, TrackedSite[State]] = field(default_factory=dict)
    closing_sites: list[TrackedSite[State]] = field(default_factory=list)


@cache
def _adapter(state_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(PartitionState[state_type])


def _without_defaults(schema: Any) -> Any:
    """A copy of a pydantic schema in which every field of the services' own state is required.

    A default describes a new site, so it must never stand in for a field that was lost. Events and
    settings keep theirs: their public schemas say which fields may be left out.
    """
    if isinstance(schema, list):
        return [_without_defaults(each) for each in schema]
    if not isinstance(schema, dict) or schema.get("type") == "model":
        return schema
    if schema.get("type") == "default":
        return _without_defaults(schema["schema"])
    return {key: _without_defaults(value) for key, value in schema.items()}


@cache
def _strict_validator(state_type: Any) -> SchemaValidator:
    return SchemaValidator(_without_defaults(_adapter(state_type).core_schema))


def dump(snapshot: PartitionState[State], handler: Handler[State]) -> bytes:
    """Serialise a service's state as compressed JSON."""
    return zlib.compress(_adapter(handler.state_type).dump_json(snapshot), 1)  # type: ignore[arg-type]


def load(data: bytes, handler: Handler[State]) -> PartitionState[State]:
    """Read a checkpoint of any version so far. An unknown or missing field is an error."""
    try:
        text = _migrate(zlib.decompress(data), handler.name)
        snapshot: PartitionState[State] = _strict_validator(handler.state_type).validate_json(  # type: ignore[arg-type]
            text, extra="forbid"
        )
        return snapshot
    except ValidationError as error:
        problem = explain(error)
    except (zlib.error, ValueError) as error:
        problem = str(error)
    except (KeyError, TypeError, AttributeError) as error:
        problem = f"a field that its version has is missing or wrong: {error}"
    raise DamagedCheckpoint(f"a checkpoint cannot be read: {problem}")


def _migrate(text: bytes, service: str) -> bytes:
    if text.startswith(b'{"version":%d,' % CHECKPOINT_VERSION):
        return text
    document = json.loads(text)
    if (version := document["version"]) not in range(1, CHECKPOINT_VERSION + 1):
        problem = f"it has version {version}; upgrade this worker"
        raise UnreadableRecord(f"a checkpoint cannot be read: {problem}")
    migrate(document, service)
    return json.dumps(document | {"version": CHECKPOINT_VERSION}).encode()
