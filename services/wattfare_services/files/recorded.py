"""Charging sessions as a file recorded them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class RecordedSession(NamedTuple):
    id: str
    arrival_s: int
    departure_s: int
    delivered_wh: float
    requested_wh: float | None = None
    stated_departure_s: int | None = None
    choice: Literal["scheduled", "regular"] | None = None
    charger_id: str | None = None


@dataclass(frozen=True, slots=True)
class Recording:
    """`skipped_rows` has the place and the reason of each row that gave no session.

    `reading` says how the file was read, and `notes` what of that was assumed.
    """

    name: str
    sha256: str
    sessions: tuple[RecordedSession, ...]
    is_slrpev: bool
    timezone: str
    is_generated: bool = False
    skipped_rows: tuple[tuple[str, str], ...] = ()
    reading: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def skipped(self) -> Counter[str]:
        return Counter(reason for _, reason in self.skipped_rows)
