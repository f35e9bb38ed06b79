"""One live site, as the public topics show it. Nothing here decides a price, a plan or a bill."""

import math
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from wattfare.site.equipment import PHASES, Charger
from wattfare.site.settings import Site
from wattfare_schemas import forecasts, inbound, outbound, plans
from wattfare_schemas.base import MAX_EVENT_AGE_S, Event
from wattfare_schemas.codec import refused_event_id
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.sessions import SessionRecord, UnassignedEnergy, UnassignedPart
from wattfare_schemas.signals import LimitReport
from wattfare_schemas.stations import StationReport
from wattfare_services.client.charger_view import ChargerView
from wattfare_services.client.history.queries import SiteHistory
from wattfare_services.client.live_sites import LiveSites
from wattfare_services.client.session_view import SessionView
from wattfare_services.client.times import new_header, now
from wattfare_services.client.waiting import Waiting

_Revised = plans.PowerPlan | SessionRecord | UnassignedEnergy | LimitReport
_OfSession = outbound.PriceOffer | SessionRecord

# For this long, the services still take events of a session that is over.
_SESSIONS_KEPT = timedelta(seconds=MAX_EVENT_AGE_S)
_LIMITS_KEPT = timedelta(days=7)
_AWAITED_FOR = timedelta(minutes=5)
_MAX_NOTICES = 200
_MAX_OUTCOMES = 5_000


class NoSite(RuntimeError):
    """There is no live site to serve."""


class SiteView(Waiting):
    """The newest events of one site.

    Topics keep no order among themselves, so an event only ever replaces an older one of its kind.

    Attributes:
        records: Those of the open and the recent sessions.
        offers: Theirs, by session and revision.
        outcomes: The newest ones, by the ids of their commands.
        unanswered: This client's own commands that have had no outcome yet, by their ids.
        unassigned: The newest list of each charger.
        refusals: The newest dead letters, by the ids of their events.
        limits: The newest report of each cap that is ahead, or has just ended.
        stations: The newest report of each station. `strangers` has the last few that the site
            does not know.
        meters: The newest readings of the building and of its solar array.
        listeners: Each is called with every event that is news.
        cursor: Rises with each setpoint.
    """

    def __init__(self, site_id: str, live_sites: LiveSites, history: SiteHistory | None) -> None:
        super().__init__()
        self.site_id = site_id
        self._live_sites = live_sites
        self._history = history
        self.listeners: list[Callable[[Any], None]] = []
        # It starts from the clock, so that it rises across a restart too.
        self.cursor = time.time_ns() // 1000
        self.chargers: dict[str, ChargerView] = {}
        self.records: dict[str, SessionRecord] = {}
        self.offers: dict[str, dict[int, outbound.PriceOffer]] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.unanswered: dict[str, inbound.Inbound] = {}
        self.unassigned: dict[str, UnassignedEnergy] = {}
        self.promises: dict[str, plans.Promise] = {}
        self.alerts: dict[str, outbound.Alert] = {}
        self.refusals: dict[str, outbound.DeadLetter] = {}
        self.limits: dict[str, LimitReport] = {}
        self.stations: dict[str, StationReport] = {}
        self.strangers: dict[str, StationReport] = {}
        # For a client with no history, the last few.
        self._receipts: dict[str, outbound.Receipt] = {}
        self.meters: dict[str, inbound.MeterReading] = {}
        self.plan: plans.PowerPlan | None = None
        self._plan_changes: list[plans.PlanChange] = []
        self._whole_plan: plans.PowerPlan | None = None
        self.peak: outbound.Peak | None = None
        self.choice_forecast: forecasts.ChoiceForecast | None = None
        self.stay_forecast: forecasts.StayForecast | None = None

    @property
    def site(self) -> Site:
        """The site's settings. Raises `NoSite` if it is not live."""
        if (site := self._live_sites.get(self.site_id)) is None:
            raise NoSite("no live site is known yet; publish one with `wattfare site apply`")
        return site

    @property
    def history(self) -> SiteHistory:
        """The site's receipts and all else that is past. The gateway has none."""
        if self._history is None:
            raise NoSite("no live site is known yet; publish one with `wattfare site apply`")
        return self._history

    def added_s(self, charger_id: str) -> float:
        """When a charger was first in the site's settings."""
        return self._live_sites.added_s[self.site.id].get(charger_id, math.inf)

    def caps_ahead(self) -> list[LimitReport]:
        """The caps that hold now or will, in the order of their starts."""
        moment = now()
        ahead = (c for c in self.limits.values() if c.is_ahead and not (c.end and c.end <= moment))
        return sorted(ahead, key=lambda cap: cap.start)

    def cap_kw(self) -> float | None:
        """The lowest cap on the import that holds now, if any does."""
        caps = (cap for cap in self.caps_ahead() if cap.start <= now() and not cap.charger_ids)
        return min((cap.limit_kw for cap in caps), default=None)

    def is_commanded(self, charger_id: str) -> bool:
        """Whether a charger still gets setpoints, as a removed one does until it holds nothing."""
        setpoint = self.charger(charger_id).setpoint
        return setpoint is not None and setpoint.expires_at > now()

    def described(self, charger_id: str) -> Charger:
        """A charger as the site file has it, or last had it. Of an unknown one, fear the most."""
        known = (each for site in self._live_sites.versions(self.site_id) for each in site.chargers)
        unknown = Charger(id="unknown", power_kw=22, phases=PHASES)
        return next((each for each in known if each.id == charger_id), unknown)

    def known_stations(self) -> list[StationReport]:
        """The reports of the stations that have any of the site's chargers, in the site's order."""
        places = {key: at for at, key in enumerate(self.site.ratings_kw)}
        known = (each for each in self.stations.values() if places.keys() & each.charger_ids)
        return sorted(
            known, key=lambda each: min(places.get(k, len(places)) for k in each.charger_ids)
        )

    def unassigned_parts(self) -> list[UnassignedPart]:
        """All the chargers' unassigned energy, oldest first."""
        parts = (part for each in self.unassigned.values() for part in each.parts)
        return sorted(parts, key=lambda part: part.start)

    def unassigned_part(self, part_id: str) -> UnassignedPart | None:
        """Look a part of the unassigned energy up."""
        return next((each for each in self.unassigned_parts() if each.id == part_id), None)

    def is_awaiting(self, session_id: str) -> bool:
        """Whether this client has of late sent a command for a session, which has no outcome."""
        recent = (
            each for each in self.unanswered.values() if now() - each.timestamp < _AWAITED_FOR
        )
        return any(getattr(each, "session_id", None) == session_id for each in recent)

    def charger(self, charger_id: str) -> ChargerView:
        """What is known of a charger, which may be nothing."""
        return self.chargers.get(charger_id) or ChargerView()

    def rating_kw(self, charger_id: str) -> float | None:
        """A charger's rating, or None if the site has no such charger."""
        return self.site.ratings_kw.get(charger_id)

    def header(self, timestamp: datetime | None = None) -> dict[str, Any]:
        """The fields that start a new inbound event of this site."""
        return new_header(self.site.id, timestamp)

    def notice(self, kind: str, message: str, charger_id: str | None = None) -> inbound.Notice:
        """Make a notice for the operator of this site."""
        text = message[: inbound.MAX_NOTICE_CHARS]
        return inbound.Notice(**self.header(), kind=kind, message=text, charger_id=charger_id)

    def session(self, session_id: str) -> SessionView:
        """What is known of a session at this moment, which may be nothing."""
        record = self.records.get(session_id)
        promise = self.promises.get(session_id)
        offers = self.offers.get(session_id, {})
        receipt = self._receipts.get(session_id)
        if self._history is not None and (receipt := self._history.receipt(session_id)):
            offers = offers or self._history.offers(session_id)
        known = record or receipt or promise or next(iter(offers.values()), None)
        if known is None:
            # Its setpoint has come before anything else.
            own = (key for key, each in self.chargers.items() if each.session_id == session_id)
            charger_id = next(own, None)
        else:
            charger_id = known.charger_id
        events = record, offers, promise, receipt
        charger = self.charger(charger_id or "")
        caps = [cap for cap in self.caps_ahead() if cap.covers(charger_id)]
        return SessionView(session_id, self.site, now(), *events, charger_id, charger, caps)

    def power_kw(self, charger_id: str) -> float | None:
        """What a charger's car draws, or None if that is not known. With no car, it is zero."""
        charger = self.charger(charger_id)
        if (session_id := charger.occupant_id) is None:
            return 0.0
        site = self.site
        max_age = timedelta(seconds=site.control.silent_after_s)
        return charger.power_kw(self.records.get(session_id), site.ratings_kw[charger_id], max_age)

    def allowed_kw(self) -> float:
        """What all the cars that are plugged in may draw at this moment."""
        return sum(each.limit_kw() or 0.0 for each in self.chargers.values() if each.occupant_id)

    def is_current(self, event: Event) -> bool:
        """Whether an event is worth keeping. Those of sessions that are long over are not."""
        if not isinstance(event, _OfSession) or event.timestamp > now() - _SESSIONS_KEPT:
            return True
        return any(event.session_id == each.occupant_id for each in self.chargers.values())

    def apply(self, event: inbound.Inbound | outbound.Outbound) -> bool:
        """Take one of the site's events, and return False if it was seen before."""
        match event:
            case outbound.Setpoint():
                return self._apply_setpoint(event)
            case inbound.MeterReading() | inbound.ChargerStatus() | StationReport():
                self._apply_report(event)
            case LimitReport() if _replaces(event, self.limits.get(event.limit_id)):
                self.limits[event.limit_id] = event
            case plans.PowerPlan() if _replaces(event, self._whole_plan):
                self._apply_plan(event)
            case plans.PlanChange() if _follows(event, self._whole_plan):
                self._apply_plan(event)
            case outbound.Peak() if _replaces_peak(event, self.peak):
                self.peak = event
            case forecasts.ChoiceForecast() | forecasts.StayForecast():
                self._apply_forecast(event)
            case outbound.Alert():
                return _remember(self.alerts, event.id, event)
            case outbound.DeadLetter():
                _remember(self.refusals, refused_event_id(event) or "", event)
            case _:
                self._apply_session_event(event)
        return True

    def _apply_report(
        self, event: inbound.MeterReading | inbound.ChargerStatus | StationReport
    ) -> None:
        if isinstance(event, StationReport):
            self.strangers.pop(event.station_id, None)
            self.stations.pop(event.station_id, None)
            if event.charger_ids:
                self.stations[event.station_id] = event
            else:
                _remember(self.strangers, event.station_id, event)
        elif event.charger_id in self.site.ratings_kw:
            self.chargers.setdefault(event.charger_id, ChargerView()).apply(event)
        elif isinstance(event, inbound.MeterReading) and event.charger_id is None:
            self.meters[event.meter] = event

    def _apply_plan(self, event: plans.PowerPlan | plans.PlanChange) -> None:
        """Take a plan or a change. Changes are kept, as they may overtake the plan before them."""
        if isinstance(event, plans.PowerPlan):
            self._whole_plan = event
            self._plan_changes = [each for each in self._plan_changes if _follows(each, event)]
            self.plan = event
            changes = self._plan_changes
        else:
            self._plan_changes.append(event)
            changes = [event] if _follows(event, self.plan) else []
        if self.plan is not None:
            for change in changes:
                self.plan = change.applied_to(self.plan)
            self.promises = {each.session_id: each for each in self.plan.promises}

    def _apply_forecast(self, event: forecasts.ChoiceForecast | forecasts.StayForecast) -> None:
        if isinstance(event, forecasts.ChoiceForecast):
            self.choice_forecast = event
        else:
            self.stay_forecast = event

    def _apply_setpoint(self, setpoint: outbound.Setpoint) -> bool:
        charger = self.chargers.setdefault(setpoint.charger_id, ChargerView())
        if charger.setpoint is not None and charger.setpoint.revision >= setpoint.revision:
            return False
        self.cursor = self.cursor + 1
        charger.cursor = self.cursor
        charger.setpoint = setpoint
        return True

    def _apply_session_event(self, event: object) -> None:
        if isinstance(event, SessionRecord):
            if _replaces(event, self.records.get(event.session_id)):
                self.records[event.session_id] = event
        elif isinstance(event, Outcome):
            self.unanswered.pop(event.command_id, None)
            _remember(self.outcomes, event.command_id, event, _MAX_OUTCOMES)
        elif isinstance(event, outbound.Receipt):
            last = self._receipts.pop(event.session_id, event)
            _remember(self._receipts, event.session_id, max(event, last, key=lambda r: r.revision))
        elif isinstance(event, outbound.PriceOffer):
            self.offers.setdefault(event.session_id, {}).setdefault(event.revision, event)
        elif isinstance(event, UnassignedEnergy):
            before = self.unassigned.get(event.charger_id)
            self.unassigned[event.charger_id] = (
                event if _replaces(event, before) else before or event
            )

    def prune(self) -> None:
        """Forget the sessions and the caps that are long over."""
        self.limits = {k: e for k, e in self.limits.items() if e.timestamp > now() - _LIMITS_KEPT}
        self.records = {k: each for k, each in self.records.items() if self.is_current(each)}
        self.offers = {k: own for k, own in self.offers.items() if self.is_current(own[max(own)])}
        self.unanswered = {
            k: e for k, e in self.unanswered.items() if e.timestamp > now() - _LIMITS_KEPT
        }


def _replaces(event: _Revised, before: _Revised | None) -> bool:
    """Whether a plan, a record or a report is at least as new as another.

    Revisions start again when a site is opened anew, and timestamps when its clock is set back.
    """
    return before is None or event.timestamp > before.timestamp or event.revision >= before.revision


def _follows(change: plans.PlanChange, plan: plans.PowerPlan | None) -> bool:
    """Whether a change came after a plan, and by the same clock of the same opening of the site."""
    return plan is None or (change.revision > plan.revision and change.timestamp >= plan.timestamp)


def _replaces_peak(event: outbound.Peak, before: outbound.Peak | None) -> bool:
    """Whether a peak is of the present cycle, and is the newest one of that."""
    if before is None or event.cycle_start == before.cycle_start:
        return before is None or event.revision >= before.revision
    return event.cycle_start > before.cycle_start or event.timestamp < event.cycle_end


def _remember(kept: dict[str, Any], key: str, event: object, count: int = _MAX_NOTICES) -> bool:
    if key in kept:
        return False
    kept[key] = event
    if len(kept) > count:
        del kept[next(iter(kept))]
    return True
