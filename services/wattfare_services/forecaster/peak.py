"""The forecast of a cycle's peak: it gathers cars' needs into days, learns, and scores itself."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime, to_seconds
from wattfare.fields import Floats
from wattfare.forecasting.stays import PastStay, StayMemory
from wattfare.metering.load import METER_SIGNS
from wattfare.metering.stay import Stay
from wattfare.optimization.situation import QUANTILE_LEVELS
from wattfare_schemas.forecasts import Calibration, PeakForecast, PeakQuantiles
from wattfare_schemas.inbound import History
from wattfare_services.forecaster.demand import DemandModel
from wattfare_services.forecaster.stays import Lesson
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState

# A longer gap is taken for missing data, and not for days on which nobody came.
_MAX_EMPTY_DAYS = 14


@dataclass(slots=True)
class DayRequests:
    """What each car of a day needs, by session. Until a car has left, its stay has no length."""

    day: date | None = None
    stays: dict[str, Stay] = field(default_factory=dict)


@dataclass(slots=True)
class OpenPeakForecast:
    """One day's forecast for the rest of its cycle, and the most that has been needed since."""

    name: str
    cycle_kw: tuple[float, ...]
    needed_kw: float = 0.0


@dataclass(slots=True)
class PeakModel:
    """The state of the peak forecast.

    Attributes:
        today: The cars of the present day.
        history: The same for past sessions, which may come after the site has opened.
        counted_sessions: The sessions whose choice has been learnt.
        open_forecasts: This cycle's forecasts, which are scored when it ends.
        under_counts: For each quantile, how many scored forecasts the need stayed under.
    """

    demand: DemandModel = field(default_factory=DemandModel)
    today: DayRequests = field(default_factory=DayRequests)
    history: DayRequests = field(default_factory=DayRequests)
    counted_sessions: list[str] = field(default_factory=list)
    open_forecasts: list[OpenPeakForecast] = field(default_factory=list)
    scored_count: int = 0
    under_counts: list[int] = field(default_factory=lambda: [0] * len(QUANTILE_LEVELS))

    def observe(
        self, site_state: SiteState, fact: Fact, memory: StayMemory, lessons: list[Lesson]
    ) -> None:
        """Learn from a tick, a car or past sessions. `lessons` are what the fact has shown."""
        for lesson in lessons:
            self.demand.learn_doubt(*lesson)
        if isinstance(fact, facts.Ticked | facts.Configured):
            self._advance(site_state, memory)
        elif isinstance(fact, facts.Arrived):
            self._advance(site_state, memory)
            now_s = site_state.now_s
            self.today.stays[fact.session.id] = Stay(now_s, now_s, 0.0, fact.session.power_kw)
        elif isinstance(fact, facts.Chosen):
            self._add_choice(fact.session)
        elif isinstance(fact, facts.Ended) and lessons:
            self._take_need(fact.session, lessons[0].stay)
        elif isinstance(fact, facts.HistoryReceived) and isinstance(fact.history, History):
            self._add_history(site_state, _needs(fact.history), to_seconds(fact.history.end))

    def _advance(self, site_state: SiteState, memory: StayMemory) -> None:
        today = to_datetime(site_state.now_s, site_state.site.zone).date()
        if today != self.today.day:
            present = site_state.open_sessions
            for key, stay in self.today.stays.items():
                if key in present:
                    self.today.stays[key] = _expect(
                        site_state, present[key], memory, stay.arrival_s
                    )
            self._turn_to(site_state, self.today, today)
            self.counted_sessions = [key for key in self.counted_sessions if key in present]

    def _take_need(self, session: Session, ended: PastStay) -> None:
        """Count a car with what it really needed. A promise made that due by its departure."""
        if (stay := self.today.stays.get(session.id)) is not None:
            departure_s = stay.arrival_s + ended.stay_s
            if session.departure_s and session.energy_wh:
                departure_s = min(departure_s, session.departure_s)
            need = departure_s, ended.need_wh / 1000, ended.power_kw or session.power_kw
            self.today.stays[session.id] = Stay(stay.arrival_s, *need)

    def _add_choice(self, session: Session) -> None:
        if session.choice is not None and session.id not in self.counted_sessions:
            self.counted_sessions.append(session.id)
            self.demand.learn_answer(session.choice)
            if session.choice == "leave":
                self.today.stays.pop(session.id, None)

    def _add_history(self, site_state: SiteState, stays: list[Stay], end_s: int) -> None:
        zone = site_state.site.zone
        for stay in sorted(stays):
            if stay.arrival_s < stay.departure_s and stay.arrival_s < site_state.opened_s:
                self._turn_to(site_state, self.history, to_datetime(stay.arrival_s, zone).date())
                self.history.stays[f"\0{len(self.history.stays)}"] = stay
        last_day = to_datetime(min(end_s, site_state.opened_s), zone).date()
        self._turn_to(site_state, self.history, last_day)
        if self.history.day == self.today.day:
            self.today.stays |= self.history.stays
            self.history = DayRequests()

    def _turn_to(self, site_state: SiteState, requests: DayRequests, day: date) -> None:
        """Go on to another day, and learn from the days that this leaves behind."""
        if requests.day is not None and day != requests.day:
            stays = [each for each in requests.stays.values() if each.departure_s > each.arrival_s]
            self._learn(site_state, requests.day, stays)
            if (gap := (day - requests.day).days) <= _MAX_EMPTY_DAYS:
                for days in range(1, gap):
                    self._learn(site_state, requests.day + timedelta(days), [])
            requests.stays = {}
        requests.day = day

    def _learn(self, site_state: SiteState, day: date, stays: list[Stay]) -> None:
        """Learn from one day's requests. On a cycle's last day, score its forecasts."""
        site = site_state.site
        demand = self.demand
        first_day, following = site.calendar.cycle_dates(day)
        if first_day != demand.cycle_day:
            self.open_forecasts = []
        building_kw = _building_kw(site_state, site.midnight_s(day))
        needed_kw = demand.learn_day(site, day, stays, building_kw, site_state.prices)
        for each in self.open_forecasts:
            each.needed_kw = max(each.needed_kw, needed_kw.get(each.name, 0.0))
        if day + timedelta(1) < following:
            activity = demand.activity(site, site.midnight_s(day + timedelta(1)), 0)
            for name, peak in demand.peaks(site, day, activity).items():
                if peak.cycle_kw[-1]:
                    self.open_forecasts.append(OpenPeakForecast(name, peak.cycle_kw))
        else:
            for each in self.open_forecasts:
                for at, level_kw in enumerate(each.cycle_kw):
                    self.under_counts[at] += bool(each.needed_kw <= level_kw)
            self.scored_count += len(self.open_forecasts)
            self.open_forecasts = []

    def forecast(self, site_state: SiteState) -> PeakForecast:
        """Make the forecast for this moment."""
        site = site_state.site
        now_s = site_state.now_s
        demand = self.demand
        activity = demand.activity(site, now_s, len(self.today.stays))
        peaks = demand.peaks(site, to_datetime(now_s, site.zone).date(), activity)
        scored = self.scored_count
        shares = tuple(round(count / max(scored, 1), 3) for count in self.under_counts)
        return PeakForecast(
            **site_state.header(f"peak-forecast:{site_state.input_count}"),
            start=to_datetime(floor_step(now_s)),
            step_s=STEP_S,
            arriving_kw=(demand.arriving_kw(site, now_s) * activity).round(2).tolist(),
            activity=round(activity, 3),
            stay_share=round(demand.shares()[0], 3),
            chances=QUANTILE_LEVELS,
            peaks=tuple(PeakQuantiles(name=name, **peak._asdict()) for name, peak in peaks.items()),
            calibration=Calibration(forecasts=scored, under=shares) if scored else None,
        )


def _expect(site_state: SiteState, session: Session, memory: StayMemory, arrival_s: int) -> Stay:
    """The stay of a car that is still here: as it was asked for, and for the rest as expected."""
    prospect = memory.expect(site_state.site, session.newcomer)
    departure_s = session.departure_s or max(prospect.likely_departure_s, site_state.now_s)
    energy_wh = session.newcomer.stated_wh or prospect.likely_wh
    return Stay(arrival_s, departure_s, energy_wh / 1000, session.power_kw)


def _needs(history: History) -> list[Stay]:
    """The past stays, of which each ends at any earlier departure that its driver stated."""
    stated = (past.stated_departure_at or past.departure_at for past in history.sessions)
    pairs = zip(history.stays(), map(to_seconds, stated), strict=True)
    return [stay._replace(departure_s=min(stay.departure_s, due_s)) for stay, due_s in pairs]


def _building_kw(site_state: SiteState, start_s: int) -> Floats | None:
    """A day's building load less solar, or None if the site has a building and it is not known."""
    net_kw = np.zeros(DAY_S // STEP_S)
    if site_state.site.building is not None and not site_state.meters:
        return None
    for name, meter in site_state.meters.items():
        if meter.known_from_s > start_s:
            return None
        net_kw += METER_SIGNS[name] * meter.known_kw(start_s, start_s + DAY_S)
    return net_kw
