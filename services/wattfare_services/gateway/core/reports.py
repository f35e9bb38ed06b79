"""Publishes what is known of each station, for the page of commissioning."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from wattfare_schemas.stations import REPORT_AGAIN_S, LimitTestResult, StationReport
from wattfare_services.client.site_view import SiteView
from wattfare_services.runtime.bus import Bus

_CONTACT_EVERY_S = 300
_MAX_STRANGERS = 20


@dataclass(slots=True)
class _Entry:
    report: StationReport
    has_changed: bool = True
    published_s: float = 0.0
    heard_s: float = 0.0

    def is_due(self) -> bool:
        is_heard = self.heard_s > self.published_s
        every_s = _CONTACT_EVERY_S if is_heard else REPORT_AGAIN_S
        return self.has_changed or abs(time.time() - self.published_s) > every_s


class StationReports:
    """One site's reports. Each goes out at the next poll, so that a flood makes only few."""

    def __init__(self, bus: Bus, view: SiteView) -> None:
        self._bus = bus
        self._view = view
        self._entries = {key: _Entry(report) for key, report in view.stations.items()}
        # If the gateway was killed, nobody said that they went.
        for key in self._entries:
            self.note(key, is_connected=False)

    def note(self, station_id: str, **fields: Any) -> None:
        """Change some fields of a station's report."""
        if (entry := self._entries.get(station_id)) is None:
            report = StationReport(**self._view.header(), station_id=station_id)
            entry = self._entries[station_id] = _Entry(report)
        if any(getattr(entry.report, name) != value for name, value in fields.items()):
            entry.report = entry.report.model_copy(update=fields)
            entry.has_changed = True

    def note_contact(self, station_id: str, heard_s: float) -> None:
        """Note when a connected station last sent anything."""
        if (entry := self._entries.get(station_id)) is not None:
            entry.heard_s = heard_s

    def note_refusal(self, station_id: str, charger_ids: tuple[str, ...], reason: str) -> None:
        """Note why a connection was refused. Only a few ids that the site lacks wait at a time."""
        strangers = sum(not entry.report.charger_ids for entry in self._entries.values())
        if charger_ids or strangers < _MAX_STRANGERS:
            at = datetime.now(UTC)
            self.note(station_id, charger_ids=charger_ids, refusal=reason, refused_at=at)

    def note_test(self, station_id: str, result: LimitTestResult) -> None:
        """Replace a charger's last test."""
        tests = self._entries[station_id].report.tests
        others = (each for each in tests if each.charger_id != result.charger_id)
        self.note(station_id, tests=(*others, result))

    async def publish(self) -> None:
        """Publish the reports that are due, and forget the stations that the site lacks."""
        due = {key: (each, each.report) for key, each in self._entries.items() if each.is_due()}
        events = []
        for entry, report in due.values():
            heard_at = datetime.fromtimestamp(entry.heard_s, UTC) if entry.heard_s else None
            contact = {"last_contact_at": heard_at or report.last_contact_at}
            events.append(report.model_copy(update=self._view.header() | contact))
        await self._bus.publish(events)
        for key, (entry, report) in due.items():
            entry.has_changed = entry.report is not report
            entry.published_s = time.time()
            is_known = any(map(self._view.rating_kw, entry.report.charger_ids))
            if not (report.is_connected or is_known):
                del self._entries[key]
