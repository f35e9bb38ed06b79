"""Charging sessions as a file recorded them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, slots=True)
class RecordedSession:
    id: str
    arrival_s: int
    departure_s: int
    delivered_wh: float
    requested_wh: float | None = None
    stated_departure_s: int | None = None
    choice: Literal["scheduled", "regular"] | None = None


@dataclass(frozen=True, slots=True)
class Recording:
    """`skipped` counts the rows that gave no session, by reason. `notes` say what was assumed."""

    name: str
    sha256: str
    sessions: tuple[RecordedSession, ...]
    is_slrpev: bool
    is_generated: bool = False
    skipped: Counter[str] = field(default_factory=Counter)
    notes: tuple[str, ...] = ()
