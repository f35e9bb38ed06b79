"""One service's whole state for one partition of the journal, and its stored form."""

import re
import zlib
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Generic

from pydantic import TypeAdapter, ValidationError

from wattfare.errors import explain
from wattfare_schemas.codec import UnreadableRecord
from wattfare_schemas.journal import Decision, Received
from wattfare_services.handling.handler import State
from wattfare_services.handling.roster import Roster

CHECKPOINT_VERSION = 1


@dataclass(slots=True)
class Fence:
    """A service's latest claim, and how many decisions stand under it."""

    claim: int = -1
    decisions: int = 0

    def admit(self, decision: Decision) -> bool:
        stands = (decision.claim, decision.sequence) == (self.claim, self.decisions)
        self.decisions += stands
        return stands


@dataclass(slots=True)
class Hosted(Generic[State]):
    """One site. `since` is the offset that opened it, for an id may be closed and used again."""

    since: int
    roster: Roster
    state: State
    closed_at: int | None = None
    next_step: int = 0
    held: dict[int, Received] = field(default_factory=dict)


@dataclass(slots=True)
class Snapshot(Generic[State]):
    """`position` is the next offset to read; `sources` has the highest seen from each source.

    `closing` has the sites that are closed, but still await another service's outputs.
    """

    version: int = CHECKPOINT_VERSION
    position: int = 0
    sources: dict[str, int] = field(default_factory=dict)
    fences: dict[str, Fence] = field(default_factory=dict)
    sites: dict[str, Hosted[State]] = field(default_factory=dict)
    closing: list[Hosted[State]] = field(default_factory=list)


@cache
def _adapter(state_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(Snapshot[state_type])


def dump(snapshot: Snapshot[State], state_type: type[State]) -> bytes:
    return zlib.compress(_adapter(state_type).dump_json(snapshot), 1)  # type: ignore[arg-type]


def load(data: bytes, state_type: type[State]) -> Snapshot[State]:
    try:
        text = zlib.decompress(data)
        found = re.match(rb'\{"version":(\d+),', text)
        if found and int(found[1]) > CHECKPOINT_VERSION:
            problem = f"it has version {int(found[1])}; upgrade this worker"
        else:
            snapshot: Snapshot[State] = _adapter(state_type).validate_json(text)  # type: ignore[arg-type]
            return snapshot
    except zlib.error as error:
        problem = str(error)
    except ValidationError as error:
        problem = explain(error)
    raise UnreadableRecord(f"a checkpoint cannot be read: {problem}")
