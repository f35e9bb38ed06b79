"""Learns from each ended session when its driver left, and what the car would have taken."""

from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.clock import DAY_S, to_seconds
from wattfare.forecasting.stays import Newcomer, PastStay, StayMemory
from wattfare.metering.load import to_whole_wh
from wattfare.metering.tolerance import KEPT_WITHIN_WH
from wattfare.site.settings import Site
from wattfare_schemas.forecasts import LearntStay, StayForecast
from wattfare_schemas.inbound import History
from wattfare_schemas.outbound import Outbound, Setpoint
from wattfare_services.forecaster.appetite import Appetite
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState

# The share of cars that were cut short is taken over this many.
_RECENT_CARS = 100
# A car was held back if it had less than this share of what full power gives in its stay.
_HELD_BACK_SHARE = 0.85
# A forecast must fit one record. The rest follow with the next input.
_MAX_PUBLISHED = 2_000
# Less than this is a failed start, and says nothing of what drivers need.
_MIN_NEED_WH = 100


class Lesson(NamedTuple):
    """A stay that has been learnt, and how many earlier ones of its driver were known."""

    stay: PastStay
    earlier_stays: int


@dataclass(slots=True)
class StayModel:
    """What has been learnt of a site's stays.

    Attributes:
        sessions: How many have been learnt from.
        unpublished: The stays that no forecast has had yet.
        has_news: Whether there is anything for a forecast to say.
        open_sessions: The sessions to learn from, once each, when they end.
        cut_short: For the last cars, whether each was held back and left wanting energy.
        is_reported: Whether the operator has been told that many were.
        history_s: The last arrival that was learnt from history, so that none counts twice.
    """

    memory: StayMemory = field(default_factory=StayMemory)
    sessions: int = 0
    unpublished: list[PastStay] = field(default_factory=list)
    has_news: bool = False
    open_sessions: dict[str, Appetite] = field(default_factory=dict)
    cut_short: list[bool] = field(default_factory=list)
    is_reported: bool = False
    history_s: int = 0

    def observe(self, site_state: SiteState, fact: Fact) -> list[Lesson]:
        """Follow the cars, and learn from one that has left or from past ones."""
        if isinstance(fact, facts.Metered) and fact.session.id in self.open_sessions:
            self.open_sessions[fact.session.id].take_reading(fact)
        elif isinstance(fact, facts.Arrived):
            self.open_sessions[fact.session.id] = Appetite()
        elif isinstance(fact, facts.Ended) and fact.session.id in self.open_sessions:
            appetite = self.open_sessions.pop(fact.session.id)
            return self._learn_session(site_state.site, fact.session, appetite)
        elif isinstance(fact, facts.HistoryReceived) and isinstance(fact.history, History):
            return self._learn_history(site_state, fact.history)
        elif isinstance(fact, facts.Ticked) and site_state.is_live:
            # A client that starts reads only the last day's forecasts.
            self.has_news |= bool(self.cut_short) and site_state.tick_s % DAY_S == 0
        elif isinstance(fact, facts.ClockCorrected):
            self.open_sessions = {key: Appetite() for key in self.open_sessions}
        return []

    def take_setpoint(self, site_state: SiteState, setpoint: Setpoint) -> None:
        """Note what a car is allowed."""
        session = site_state.open_sessions.get(setpoint.session_id or "")
        if session is not None and session.id in self.open_sessions:
            self.open_sessions[session.id].take_setpoint(setpoint, session)

    @property
    def has_backlog(self) -> bool:
        """Whether more stays wait than a quarter hour brings, as after a long history."""
        return len(self.unpublished) > _RECENT_CARS

    def _learn_history(self, site_state: SiteState, history: History) -> list[Lesson]:
        lessons = []
        from_s = self.history_s
        for past in sorted(history.sessions, key=lambda each: each.arrival_at):
            arrival_s = to_seconds(past.arrival_at)
            if from_s < arrival_s < site_state.opened_s:
                stated_s = (
                    to_seconds(past.stated_departure_at) if past.stated_departure_at else None
                )
                stated_wh = round(past.stated_energy_wh) if past.stated_energy_wh else None
                rating_kw = site_state.site.ratings_kw.get(past.charger_id or "", past.power_kw)
                newcomer = Newcomer(arrival_s, rating_kw, past.driver_id, stated_s, stated_wh)
                shown = to_seconds(past.departure_at), round(past.energy_wh), past.power_kw
                lessons += self._learn(site_state.site, newcomer, *shown)
                self.history_s = arrival_s
        return lessons

    def _learn_session(self, site: Site, session: Session, appetite: Appetite) -> list[Lesson]:
        """Learn a session. If its car still wanted energy, what it had is only a lower bound."""
        assert session.ended_s is not None
        # Neither a driver who declined the offer nor a meter in doubt shows what a car needs.
        if session.choice == "leave" or session.disputed_wh:
            return []
        need_wh = energy_wh = to_whole_wh(session.drawn_mwh)
        last = session.agreements[-1]
        asked_wh = last.chosen_wh or session.newcomer.stated_wh
        is_served = asked_wh is not None and energy_wh >= asked_wh - KEPT_WITHIN_WH
        # A session that was reported late was never under a plan.
        is_done = is_served or last.choice == "leave" or session.default_menu is not None
        is_wanting = not (is_done or appetite.has_stopped)
        if is_wanting:
            need_wh = self.memory.expect(site, session.newcomer).need_above_wh(energy_wh)
        power_kw = appetite.own_power_kw(session)
        possible_wh = (power_kw or session.power_kw) * (session.ended_s - session.started_s) / 3.6
        is_held_back = appetite.was_held_back and energy_wh < _HELD_BACK_SHARE * possible_wh
        self.cut_short = [*self.cut_short[1 - _RECENT_CARS :], is_wanting and is_held_back]
        self.has_news = True
        return self._learn(site, session.newcomer, session.ended_s, need_wh, power_kw)

    def _learn(
        self, site: Site, newcomer: Newcomer, ended_s: int, need_wh: int, power_kw: float | None
    ) -> list[Lesson]:
        arrival_s, rating_kw, driver_id, stated_s, stated_wh = newcomer
        if need_wh < _MIN_NEED_WH or ended_s <= arrival_s:
            return []
        occasion = round(site.hour_at(arrival_s), 2), site.is_workday(arrival_s), rating_kw
        stated_stay_s = stated_s - arrival_s if stated_s and stated_s > arrival_s else None
        stay_s = ended_s - arrival_s
        stay = PastStay(driver_id, *occasion, stay_s, need_wh, power_kw, stated_stay_s, stated_wh)
        lesson = Lesson(stay, len(self.memory.drivers.get(driver_id or "", ())))
        self.memory.learn(stay)
        self.unpublished.append(stay)
        self.sessions += 1
        self.has_news = True
        return [lesson]

    def forecast(self, site_state: SiteState) -> list[Outbound]:
        """Make the forecast of what is newly learnt, and any alert that too many were cut short."""
        forecast = StayForecast(
            **site_state.header(f"stay-forecast:{site_state.input_count}"),
            sessions=self.sessions,
            stays=tuple(LearntStay(**s._asdict()) for s in self.unpublished[:_MAX_PUBLISHED]),
            recent_cars=len(self.cut_short),
            cut_short_cars=sum(self.cut_short),
        )
        if self.is_reported or not (site_state.is_live and forecast.is_often_cut_short):
            return [forecast]
        message = (
            f"{forecast.cut_short_cars} of the last {forecast.recent_cars} cars were held back, "
            "and left while they still wanted energy"
        )
        name = f"cars-cut-short:{site_state.input_count}"
        return [forecast, site_state.alert(name, "cars-cut-short", message)]

    def note_published(self, forecast: StayForecast) -> None:
        """Note that a forecast is out."""
        del self.unpublished[: len(forecast.stays)]
        self.has_news = bool(self.unpublished)
        self.is_reported = forecast.is_often_cut_short
