"""The peak forecast: gathers requests into days, scores itself, and publishes."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime
from wattfare.features import Stay
from wattfare.fields import Floats
from wattfare.situation import CHANCES
from wattfare_schemas.outbound import Calibration, PeakForecast, PeakQuantiles
from wattfare_services.forecaster.demand import Demand
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session

# A longer gap is taken for missing data, and not for days on which nobody came.
_MOST_EMPTY_DAYS = 14


@dataclass(slots=True)
class Diary:
    """The requests of the day that is not over yet."""

    day: date | None = None
    stays: dict[str, Stay] = field(default_factory=dict)


@dataclass(slots=True)
class Claimed:
    """A day's forecast for the later days of its cycle, and the most that they have needed yet."""

    name: str
    cycle_kw: tuple[float, ...]
    needed_kw: float = 0.0


@dataclass(slots=True)
class PeakModel:
    """History has a diary of its own, since it may come after the site has opened."""

    demand: Demand = field(default_factory=Demand)
    live: Diary = field(default_factory=Diary)
    past: Diary = field(default_factory=Diary)
    answered: list[str] = field(default_factory=list)
    claimed: list[Claimed] = field(default_factory=list)
    scored: int = 0
    under: list[int] = field(default_factory=lambda: [0] * len(CHANCES))

    def advance(self, roster: Roster) -> None:
        today = to_datetime(roster.now_s, roster.site.zone).date()
        if today != self.live.day:
            self._turn_to(roster, self.live, today)
            self.answered = [key for key in self.answered if key in roster.present]

    def request(self, roster: Roster, session: Session) -> None:
        self.advance(roster)
        if session.departure_s > roster.now_s:
            self.live.stays[session.id] = Stay(
                roster.now_s, session.departure_s, session.energy_wh / 1000, session.rating_kw
            )

    def answer(self, session: Session) -> None:
        if session.choice is not None and session.id not in self.answered:
            self.answered.append(session.id)
            self.demand.learn_answer(session.choice)
            if session.choice == "leave":
                self.live.stays.pop(session.id, None)

    def recall(self, roster: Roster, stays: list[Stay], end_s: int) -> None:
        zone = roster.site.zone
        for stay in sorted(stays):
            if stay.arrival_s < stay.departure_s and stay.arrival_s < roster.opened_s:
                self._turn_to(roster, self.past, to_datetime(stay.arrival_s, zone).date())
                self.past.stays[f"\0{len(self.past.stays)}"] = stay
        self._turn_to(roster, self.past, to_datetime(min(end_s, roster.opened_s), zone).date())
        if self.past.day == self.live.day:
            self.live.stays |= self.past.stays
            self.past = Diary()

    def _turn_to(self, roster: Roster, diary: Diary, day: date) -> None:
        if diary.day is not None and day != diary.day:
            self._learn(roster, diary.day, list(diary.stays.values()))
            if (gap := (day - diary.day).days) <= _MOST_EMPTY_DAYS:
                for days in range(1, gap):
                    self._learn(roster, diary.day + timedelta(days), [])
            diary.stays = {}
        diary.day = day

    def _learn(self, roster: Roster, day: date, stays: list[Stay]) -> None:
        """Each forecast is scored once its cycle is over."""
        site, demand = roster.site, self.demand
        first_day, following = site.calendar.days_around(day)
        if first_day != demand.cycle_day:
            self.claimed = []
        needed_kw = demand.learn_day(site, day, stays, _building_kw(roster, site.midnight_s(day)))
        for claim in self.claimed:
            claim.needed_kw = max(claim.needed_kw, needed_kw.get(claim.name, 0.0))
        if day + timedelta(1) < following:
            activity = demand.activity(site, site.midnight_s(day + timedelta(1)), 0)
            peaks = demand.peaks(site, day, activity)
            self.claimed += [
                Claimed(name, peak.cycle_kw) for name, peak in peaks.items() if peak.cycle_kw[-1]
            ]
        else:
            for claim in self.claimed:
                self.under = (
                    np.array(self.under) + (claim.needed_kw <= np.array(claim.cycle_kw))
                ).tolist()
            self.scored, self.claimed = self.scored + len(self.claimed), []

    def forecast(self, roster: Roster) -> PeakForecast:
        site, now_s, demand = roster.site, roster.now_s, self.demand
        activity = demand.activity(site, now_s, len(self.live.stays))
        peaks = demand.peaks(site, to_datetime(now_s, site.zone).date(), activity)
        shares = tuple(round(count / max(self.scored, 1), 3) for count in self.under)
        return PeakForecast(
            **roster.header(f"peak-forecast:{roster.inputs}"),
            start=to_datetime(floor_step(now_s)),
            step_s=STEP_S,
            arriving_kw=(demand.arriving_kw(site, now_s) * activity).round(2).tolist(),
            activity=round(activity, 3),
            stay_share=round(demand.shares()[0], 3),
            chances=CHANCES,
            peaks=tuple(PeakQuantiles(name=name, **peak._asdict()) for name, peak in peaks.items()),
            calibration=Calibration(forecasts=self.scored, under=shares) if self.scored else None,
        )


def _building_kw(roster: Roster, start_s: int) -> Floats | None:
    """Load less solar on a day. None if the site has a building whose load then is not known."""
    net_kw = np.zeros(DAY_S // STEP_S)
    if roster.site.building is not None and not roster.meters:
        return None
    for name, meter in roster.meters.items():
        if meter.known_from_s > start_s:
            return None
        own_kw = sum(load.power_kw(start_s, start_s + DAY_S) for load in (meter.load, meter.past))
        net_kw += own_kw * (-1 if name == "solar" else 1)
    return net_kw
