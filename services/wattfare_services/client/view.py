"""One live site, as the public topics show it. Nothing here decides a price, a plan or a bill."""

import asyncio
import contextlib
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from pydantic import ValidationError

from wattfare import Site
from wattfare.clock import DAY_S, HOUR_S
from wattfare_schemas import inbound, outbound
from wattfare_schemas.codec import InvalidEvent, decode_inbound, decode_outbound
from wattfare_schemas.topics import INBOUND
from wattfare_services.runtime.bus import Bus
from wattfare_services.runtime.log import Entry

Found = TypeVar("Found")

# How far back each topic is read at the start, in seconds.
_LOOK_BACK_S = {
    **dict.fromkeys(("arrivals", "price-offers", "charger-status", "alerts"), 40 * DAY_S),
    **dict.fromkeys(("meter", "dead-letters"), HOUR_S),
    "plans": 6 * HOUR_S,
    "peaks": DAY_S,
}
_RECEIPTS_KEPT = timedelta(days=400)
_SESSIONS_KEPT = timedelta(days=40)
# An event's id lies within this much of its start.
_NAMING_CHARS = 400
_MOST_NOTICES = 200


class NoSite(RuntimeError):
    """There is no live site to serve, or its topics are still being read."""


def now() -> datetime:
    return datetime.now(UTC)


def limit_at(setpoint: outbound.Setpoint, moment: datetime) -> float:
    if moment >= setpoint.expires_at or not setpoint.periods:
        return setpoint.fallback_kw
    begun = [period for period in setpoint.periods if period.start <= moment]
    return (begun[-1] if begun else setpoint.periods[0]).limit_kw


@dataclass(slots=True)
class ChargerView:
    """`answer` is its last word on a setpoint, and `readings` are its last two.

    `cursor` orders setpoints as they were seen, since one revision's do not all come at once.
    """

    setpoint: outbound.Setpoint | None = None
    cursor: int = 0
    status: inbound.ChargerStatus | None = None
    answer: inbound.ChargerStatus | None = None
    about: inbound.ChargerInfo | None = None
    readings: list[inbound.MeterReading] = field(default_factory=list)

    @property
    def session_id(self) -> str | None:
        return None if self.setpoint is None else self.setpoint.session_id

    @property
    def in_service(self) -> bool:
        return self.setpoint is None or self.setpoint.in_service

    def power_kw(self, rating_kw: float) -> float | None:
        """Between its last two readings, if they are recent and of the car that is there."""
        own = [each for each in self.readings if each.session_id == self.session_id]
        if len(own) < 2 or now() - own[1].timestamp > timedelta(minutes=20):
            return None
        hours = (own[1].timestamp - own[0].timestamp) / timedelta(hours=1)
        power_kw = (own[1].register_wh - own[0].register_wh) / 1000 / hours
        return power_kw if 0 <= power_kw <= 1.5 * rating_kw else None


class SiteView:
    """Topics keep no order among themselves, so each event only ever replaces an older of its kind.

    With no `site_id`, the site is the first live one.
    """

    def __init__(self, bus: Bus, site_id: str | None) -> None:
        self._bus, self._wanted_id = bus, site_id
        self._settings: dict[str, list[inbound.SiteConfigured]] = {}
        self._refused: set[str] = set()
        self._changed = asyncio.Event()
        self.listeners: list[Callable[[Any], None]] = []
        self.knows_sites = False
        # From the clock, so that it rises across a restart too.
        self.cursor = time.time_ns() // 1000
        self._reset(None)

    def _reset(self, site_id: str | None) -> None:
        self.site_id, self.is_ready, self._tidied_s = site_id, False, time.time()
        self.chargers: dict[str, ChargerView] = {}
        self.arrivals: dict[str, inbound.Arrival] = {}
        self.offers: dict[str, outbound.PriceOffer] = {}
        self.promises: dict[str, outbound.Promise] = {}
        self.receipts: dict[str, outbound.Receipt] = {}
        self.alerts: OrderedDict[str, outbound.Alert] = OrderedDict()
        self.letters: OrderedDict[str, outbound.DeadLetter] = OrderedDict()
        self.plan: outbound.PowerPlan | None = None
        self.peak: outbound.Peak | None = None

    @property
    def site(self) -> Site:
        if not (self.is_ready and self.site_id in self._settings):
            raise NoSite("no live site is known yet; publish one with `wattfare site apply`")
        return self._settings[self.site_id][-1].site

    def charger(self, charger_id: str) -> ChargerView:
        return self.chargers.get(charger_id) or ChargerView()

    def rating_kw(self, charger_id: str) -> float | None:
        """None if the site has no such charger."""
        return self.site.ratings_kw.get(charger_id)

    def header(self, timestamp: datetime | None = None) -> dict[str, Any]:
        return {"id": uuid.uuid4().hex, "site_id": self.site.id, "timestamp": timestamp or now()}

    def refusal(self, event_id: str) -> outbound.DeadLetter | None:
        return next((x for x in self.letters.values() if f'"id":"{event_id}"' in x.payload), None)

    def delivered_wh(self, session_id: str) -> float:
        """For display: the newest register where it is believable, and else as of the last plan."""
        promise, arrival = self.promises.get(session_id), self.arrivals.get(session_id)
        known_wh = 0.0 if promise is None else promise.delivered_wh
        if arrival is None or arrival.register_wh is None:
            return known_wh
        readings = [
            r for r in self.charger(arrival.charger_id).readings if r.session_id == session_id
        ]
        hours = (now() - arrival.timestamp) / timedelta(hours=1) + 0.01
        most_wh = 1200 * (self.rating_kw(arrival.charger_id) or 0) * hours
        metered_wh = readings[-1].register_wh - arrival.register_wh if readings else -1
        return metered_wh if 0 <= metered_wh <= most_wh else known_wh

    async def until(self, look: Callable[[], Found], patience_s: float | None) -> Found:
        """What `look` finds, as soon as that is anything, or else at the end of the wait."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not look():
                    await self._changed.wait()
        return look()

    async def run(self) -> None:
        following: asyncio.Task[None] | None = None
        async with asyncio.TaskGroup() as group:
            async for batch in self._bus.follow({"sites": 0, "dead-letters": 0}):
                for topic, entry in batch:
                    self._configure(_decoded(topic, entry))
                site_id = self._wanted_id or next(iter(self._settings), None)
                site_id = site_id if site_id in self._settings else None
                if not batch and site_id != self.site_id:
                    if following is not None:
                        following.cancel()
                    self._reset(site_id)
                    following = (
                        None if site_id is None else group.create_task(self._follow(site_id))
                    )
                self.knows_sites |= not batch
                self._announce()

    def _announce(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _is_refused(self, event: inbound.SiteConfigured) -> bool:
        return any(f'"id":"{event.id}"' in payload for payload in self._refused)

    def _configure(self, event: object) -> None:
        if (
            isinstance(event, inbound.SiteConfigured)
            and event.clock == "live"
            and not self._is_refused(event)
        ):
            earlier = self._settings.get(event.site_id, [])
            self._settings[event.site_id] = [*earlier[-9:], event]
            for listener in self.listeners:
                listener(event)
        elif isinstance(event, inbound.SiteClosed):
            self._settings.pop(event.site_id, None)
        elif isinstance(event, outbound.DeadLetter) and event.topic == "sites":
            self._refused.add(event.payload[:_NAMING_CHARS])
            earlier = self._settings.get(event.site_id, [])
            earlier[:] = [each for each in earlier if not self._is_refused(each)]
            if not earlier:
                self._settings.pop(event.site_id, None)

    async def _follow(self, site_id: str) -> None:
        since_s = {topic: time.time() - back_s for topic, back_s in _LOOK_BACK_S.items()}
        key = site_id.encode()
        async with contextlib.aclosing(
            self._bus.follow(since_s | {"setpoints": 0, "bills": 0})
        ) as batches:
            async for batch in batches:
                for topic, entry in batch:
                    # Outsiders may key their records as they like.
                    if topic in INBOUND or (entry.key or b"").partition(b"/")[0] == key:
                        event = _decoded(topic, entry)
                        if event is not None and event.site_id == site_id and self._take(event):
                            for listener in self.listeners:
                                listener(event)
                        elif topic == "setpoints" and entry.value is None:
                            self.chargers.pop((entry.key or b"").decode().partition("/")[2], None)
                self.is_ready |= not batch
                self._announce()
                if time.time() > self._tidied_s + HOUR_S:
                    self._tidy()

    def _take(self, event: inbound.Inbound | outbound.Outbound) -> bool:
        """Whether it was news."""
        match event:
            case outbound.Setpoint():
                charger = self.chargers.setdefault(event.charger_id, ChargerView())
                if charger.setpoint is not None and charger.setpoint.revision >= event.revision:
                    return False
                self.cursor += 1
                charger.setpoint, charger.cursor = event, self.cursor
            case inbound.MeterReading() | inbound.ChargerStatus():
                self._hear(event)
            case outbound.PowerPlan() if self.plan is None or _order(event) >= _order(self.plan):
                self.plan, self.promises = event, {each.session_id: each for each in event.promises}
            case outbound.Peak() if self.peak is None or _order(event) >= _order(self.peak):
                self.peak = event
            case inbound.Arrival():
                self.arrivals.setdefault(event.session_id, event)
            case outbound.PriceOffer():
                self.offers.setdefault(event.session_id, event)
            case outbound.Receipt() if event.timestamp > now() - _RECEIPTS_KEPT:
                before = self.receipts.get(event.session_id)
                if before is None or _order(event) >= _order(before):
                    self.receipts[event.session_id] = event
            case outbound.Alert():
                return _remember(self.alerts, event)
            case outbound.DeadLetter():
                return _remember(self.letters, event)
        return True

    def _hear(self, event: inbound.MeterReading | inbound.ChargerStatus) -> None:
        settings = self._settings.get(event.site_id)
        if not settings or event.charger_id not in settings[-1].site.ratings_kw:
            return
        charger = self.chargers.setdefault(event.charger_id or "", ChargerView())
        if isinstance(event, inbound.MeterReading):
            last = charger.readings[-1:]
            if (
                not last
                or last[0].timestamp < event.timestamp
                or last[0].session_id != event.session_id
            ):
                charger.readings = [*last, event]
        elif event.status.startswith("schedule"):
            charger.answer, charger.about = event, event.about or charger.about
        elif "service" not in event.status:
            charger.status, charger.about = event, event.about or charger.about

    def _tidy(self) -> None:
        self._tidied_s, moment = time.time(), now()
        self.arrivals = {
            k: e for k, e in self.arrivals.items() if e.timestamp > moment - _SESSIONS_KEPT
        }
        self.offers = {
            k: e for k, e in self.offers.items() if e.timestamp > moment - _SESSIONS_KEPT
        }
        self.receipts = {
            k: e for k, e in self.receipts.items() if e.timestamp > moment - _RECEIPTS_KEPT
        }


def _order(event: outbound.PowerPlan | outbound.Peak | outbound.Receipt) -> tuple[datetime, int]:
    return event.cycle_start if isinstance(
        event, outbound.Peak
    ) else event.timestamp, event.revision


def _remember(kept: "OrderedDict[str, Any]", event: outbound.Alert | outbound.DeadLetter) -> bool:
    if event.id in kept:
        return False
    kept[event.id] = event
    if len(kept) > _MOST_NOTICES:
        kept.popitem(last=False)
    return True


def _decoded(topic: str, entry: Entry) -> inbound.Inbound | outbound.Outbound | None:
    """None for what is invalid, which intake reports, or is from a later release."""
    try:
        return (
            decode_inbound(topic, entry.value)
            if topic in INBOUND
            else decode_outbound(entry.value or b"")
        )
    except (InvalidEvent, ValidationError):
        return None
