"""Reads the public topics into the sites' views."""

import contextlib
import time
from collections import deque
from collections.abc import Mapping

from pydantic import ValidationError

from wattfare.clock import DAY_S, HOUR_S
from wattfare.fields import MAX_STAY_S
from wattfare_schemas import inbound, outbound
from wattfare_schemas.codec import InvalidEvent, decode_inbound, decode_outbound
from wattfare_schemas.outbound import SetpointRemoved
from wattfare_schemas.sessions import RECORD_AGAIN_S
from wattfare_schemas.stations import REPORT_AGAIN_S
from wattfare_schemas.topics import INBOUND
from wattfare_services.client.site_views import SiteViews
from wattfare_services.client.times import new_header
from wattfare_services.runtime.bus import Batch, Bus
from wattfare_services.runtime.log import LogRecord, Partition

# Longer than the longest stay, so that every open session is found.
_SESSIONS_S = MAX_STAY_S + 9 * DAY_S
# How far back each topic is read at the start.
_LOOK_BACK_S = {
    **dict.fromkeys(("price-offers", "charger-status", "alerts"), _SESSIONS_S),
    "sessions": RECORD_AGAIN_S + HOUR_S // 2,
    "outcomes": HOUR_S,
    "unassigned": DAY_S + HOUR_S,
    "alert-states": DAY_S,
    "limit-reports": 7 * DAY_S,
    "meter": HOUR_S,
    "bills": HOUR_S,
    "stations": REPORT_AGAIN_S + 600,
    "limit-tests": 0,
    "plans": 6 * HOUR_S,
    "plan-changes": HOUR_S,
    "peaks": DAY_S,
    "forecasts": DAY_S + HOUR_S,
}
# Topics keep no order among themselves, so a new site's first events may come before its settings.
_MAX_EARLY_RECORDS = 5_000


class _Reader:
    def __init__(self, bus: Bus, views: SiteViews) -> None:
        self._bus = bus
        self._views = views
        self._positions: dict[Partition, int] = {}
        self._early: deque[tuple[str, LogRecord]] = deque(maxlen=_MAX_EARLY_RECORDS)

    async def read(self, since_s: Mapping[str, float], *, for_ever: bool) -> None:
        """Read some topics on from where this reader has come, to their ends or for ever."""
        views = self._views
        pruned_s = time.monotonic()
        async with contextlib.aclosing(self._bus.follow(since_s, self._positions)) as batches:
            async for batch in batches:
                if not (batch or for_ever):
                    return
                views.is_ready |= not batch
                views.wake_sites(self._take(batch))
                # By the time that has truly passed, so that a wrong clock does not empty a view.
                if time.monotonic() > pruned_s + DAY_S:
                    pruned_s = time.monotonic()
                    for view in views.all():
                        view.prune()

    def _take(self, batch: Batch) -> set[str]:
        """Give each record to its site's view, and return the sites that had any."""
        site_ids = set()
        for partition, record in batch:
            self._positions[partition] = record.offset + 1
            records = [(partition.topic, record)]
            if partition.topic in ("sites", "dead-letters"):
                self._views.live_sites.apply(_decode(partition.topic, record))
                self._views.follow_sites()
            if partition.topic == "sites":
                records += self._early
                self._early.clear()
            site_ids |= {self._take_record(*each) for each in records}
        return site_ids

    def _take_record(self, topic: str, record: LogRecord) -> str:
        views = self._views
        site_id, _, charger_id = (record.key or b"").decode(errors="replace").partition("/")
        # Outsiders may key their records as they like, so only an output's key can be trusted.
        if topic not in INBOUND and not views.may_serve(site_id):
            return ""
        event = _decode(topic, record)
        site_id = site_id if event is None else event.site_id
        if (view := views.get(site_id)) is None:
            if views.is_ready and topic != "sites" and views.may_serve(site_id):
                self._early.append((topic, record))
        elif topic == "setpoints" and record.value is None:
            view.chargers.pop(charger_id, None)
            for listener in view.listeners:
                listener(SetpointRemoved(**new_header(site_id), charger_id=charger_id))
        elif event and (views.is_ready or view.is_current(event)) and view.apply(event):
            for listener in (*view.listeners, *views.listeners):
                listener(event)
        return site_id


async def follow_topics(bus: Bus, views: SiteViews) -> None:
    """Keep the views up to date for ever.

    The sites are read first, and then the setpoints, which say which old sessions are still open.
    """
    reader = _Reader(bus, views)
    whole = {"sites": 0, "dead-letters": 0}
    await reader.read(whole, for_ever=False)
    await reader.read({"setpoints": 0}, for_ever=False)
    since_s = {topic: time.time() - back_s for topic, back_s in _LOOK_BACK_S.items()}
    await reader.read({**whole, "setpoints": 0, **since_s}, for_ever=True)


def _decode(topic: str, record: LogRecord) -> inbound.Inbound | outbound.Outbound | None:
    """Decode a record, or return None if it is invalid, which intake reports, or is too new."""
    with contextlib.suppress(InvalidEvent, ValidationError):
        if topic in INBOUND:
            return decode_inbound(topic, record.value)
        return decode_outbound(record.value or b"")
    return None
