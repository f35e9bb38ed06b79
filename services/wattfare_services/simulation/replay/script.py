"""The script of a replay: a generator that yields each step's events, and is sent its outputs."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from wattfare.clock import DAY_S, STEP_H, STEP_S, ceil_step, floor_step, to_datetime, to_seconds
from wattfare.fields import Option
from wattfare.metering.load import MWH_PER_KWH, MWH_PER_WH
from wattfare.schedule import Schedule, splice
from wattfare_schemas import inbound
from wattfare_schemas.base import Step
from wattfare_schemas.forecasts import (
    Calibration,
    ChoiceFit,
    ChoiceForecast,
    Forecast,
    ForecastScore,
    PeakForecast,
)
from wattfare_schemas.outbound import (
    Alert,
    DeadLetter,
    Outbound,
    PriceOffer,
    Receipt,
    Setpoint,
    Statement,
)
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_schemas.signals import LimitReport
from wattfare_services.io.sessions.history import history_parts
from wattfare_services.simulation.replay.charger import SimulatedCharger
from wattfare_services.simulation.replay.drivers import answer, opens_page
from wattfare_services.simulation.replay.scenario import Scenario, Visit, to_stay
from wattfare_services.simulation.replay.signals import Signals
from wattfare_services.state.site import LOAD_RETENTION_S, NEVER_S

HISTORY_S = 84 * DAY_S
# With drivers' ids and what they stated, more would not fit one record.
_MAX_SESSIONS_IN_PART = 2_000


class ReplayFailed(RuntimeError):
    """A service did not answer during a replay, or refused one of its events."""


# An event that lacks only its id, site, time and place in the step.
_Draft = Callable[..., inbound.Inbound]


@dataclass(frozen=True, slots=True)
class ReplayStep:
    """One step of a replay: its events, when they happen, and how many cars have come by then."""

    number: int
    time_s: int
    events: list[inbound.Inbound]
    arrived: int


@dataclass(slots=True)
class PlayedSession:
    """One visit as it was played: its offer and choice, and the car's energy and limits.

    Attributes:
        is_silent: Whether its driver says nothing. The offer then comes later, and the choice is
            the site's default.
        is_seen_full: Whether a plan has shown that the car takes no more.
    """

    visit: Visit
    offer: PriceOffer | None
    choice: Option
    departure_s: int
    drawn_mwh: dict[int, int]
    said_wh: int | None = None
    is_silent: bool = False
    is_seen_full: bool = False
    limits: Schedule = field(default_factory=list)

    @property
    def need_wh(self) -> int:
        """The energy that the car would take if nothing held it back."""
        is_less = self.choice == "scheduled" and not self.is_silent
        return self.visit.scheduled_wh if is_less else self.visit.regular_wh


@dataclass(slots=True)
class Transcript:
    """What happened in a replay. Energy is as the chargers metered it, and money as billed."""

    played: list[PlayedSession] = field(default_factory=list)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    statements: dict[int, Statement] = field(default_factory=dict)
    alerts: list[Alert] = field(default_factory=list)
    forecast_score: ForecastScore | None = None
    calibration: Calibration | None = None
    choice_fit: ChoiceFit | None = None
    limit_reports: dict[str, LimitReport] = field(default_factory=dict)

    def add(self, output: Outbound) -> None:
        """Keep what the results need of an output."""
        match output:
            case Forecast():
                self.forecast_score = output.score
            case PeakForecast():
                self.calibration = output.calibration
            case ChoiceForecast():
                self.choice_fit = output.fit
            case Receipt():
                self.receipts[output.session_id] = output
            case Statement():
                self.statements[to_seconds(output.cycle_start)] = output
            case LimitReport():
                self.limit_reports[output.limit_id] = output
            case Alert():
                self.alerts.append(output)


Script = Generator[ReplayStep, list[Outbound], None]


class Replay:
    """Plays a scenario's drivers, chargers and building, and keeps a transcript."""

    def __init__(self, scenario: Scenario, forecaster: object) -> None:
        """`forecaster` is that of the site's controller, which decides what it must be sent."""
        self.scenario = scenario
        self.transcript = Transcript()
        self._with_history = forecaster in ("online", "peak") or scenario.behaviour.answer_share < 1
        pricing = scenario.site.pricing
        groups = (None, *(group.id for group in pricing.groups))
        has_idle_fee = any(pricing.for_group(key).fees.idle_fee_per_hour for key in groups)
        # A forecast of the load is learnt and scored at each tick, and idle time is counted there.
        self._skips_quiet_time = forecaster in (None, "peak") and not has_idle_fee
        cars = scenario.site.replay.cars
        self._chargers = {c.id: SimulatedCharger(c.power_kw, cars) for c in scenario.site.chargers}
        self._coming = deque(scenario.visits)
        self._present: list[PlayedSession] = []
        self._offer: PriceOffer | None = None
        self._silent: dict[str, PlayedSession] = {}
        self._now_s = floor_step(scenario.visits[0].arrival_s)
        self._until_s = self._now_s
        self._registers_mwh = Counter[str]()
        if (building_loads := scenario.building_loads) is not None:
            self._now_s = building_loads.start_s
            self._until_s = building_loads.end_s
        self._ticked_s = 0
        self._read_s = 0
        self._step = 0
        self._signals = Signals(scenario, self._now_s)

    def play(self) -> Script:
        """Yield every step, from opening the site to closing it."""
        site = self.scenario.site
        yield from self._send([partial(inbound.SiteConfigured, site=site, clock="replay")])
        yield from self._send_signals()
        for draft in self._building_history():
            yield from self._send([draft])
        for draft in self._history() if self._with_history else ():
            yield from self._send([draft])
        for part in inbound.model_parts(self.scenario.model) if self.scenario.model else ():
            yield from self._send([partial(inbound.ModelPart, **part)])
        if self.scenario.building_loads is not None:
            yield from self._tick(self._now_s, [])
        while self._coming or self._present or self._now_s < self._until_s:
            # With a building, the first tick may already be at the first arrival.
            if not self._coming or self._coming[0].arrival_s > self._ticked_s:
                yield from self._advance()
            while self._coming and self._coming[0].arrival_s == self._now_s:
                yield from self._arrive(self._coming.popleft())
        yield from self._send([inbound.SiteClosed])

    def abandon(self) -> inbound.SiteClosed:
        """Make an event that closes the site out of turn, for a replay that is cut short."""
        at = to_datetime(self._now_s)
        return inbound.SiteClosed(id="abandoned", site_id=self.scenario.site.id, timestamp=at)

    def _history(self) -> list[_Draft]:
        visits = self.scenario.history
        past = [
            self._past(v) for v in visits if self._now_s - HISTORY_S <= v.arrival_s < self._now_s
        ]
        parts = history_parts(past, self._now_s, _MAX_SESSIONS_IN_PART)
        return [partial(inbound.History, **part) for part in parts]

    def _past(self, visit: Visit) -> inbound.PastSession:
        scenario = self.scenario
        has_spoken = opens_page(scenario.behaviour, visit)
        return inbound.PastSession(
            arrival_at=to_datetime(visit.arrival_s),
            departure_at=to_datetime(visit.departure_s),
            energy_wh=to_stay(visit).energy_kwh * 1000,
            power_kw=visit.power_kw,
            driver_id=visit.driver_id,
            charger_id=visit.charger_id,
            stated_departure_at=to_datetime(scenario.said_departure_s(visit))
            if has_spoken
            else None,
            stated_energy_wh=(scenario.said_wh(visit) or visit.regular_wh) if has_spoken else None,
        )

    def _building_history(self) -> Iterator[_Draft]:
        if (building_loads := self.scenario.building_loads) is None:
            return
        start_s = ceil_step(max(building_loads.known_from_s, self._now_s - LOAD_RETENTION_S))
        for name, load in building_loads.meters.items() if start_s < self._now_s else ():
            power_kw = tuple(load.power_kw(start_s, self._now_s).tolist())
            start = to_datetime(start_s)
            yield partial(inbound.BuildingHistory, meter=name, start=start, power_kw=power_kw)

    def _building_readings(self) -> Iterator[_Draft]:
        """Read the building's meters. Each shows the power of the quarter hour that begins."""
        if (building_loads := self.scenario.building_loads) is None:
            return
        for name, load in building_loads.meters.items():
            coming_mwh = load.step_mwh(self._now_s)
            register_wh = self._registers_mwh[name] / MWH_PER_WH
            power_kw = coming_mwh / MWH_PER_KWH / STEP_H
            yield partial(
                inbound.MeterReading, meter=name, register_wh=register_wh, power_kw=power_kw
            )
            self._registers_mwh[name] += coming_mwh

    def _advance(self) -> Script:
        """Go to the next moment at which something happens."""
        if not self._present and self._now_s >= self._until_s:
            arrival_s = self._coming[0].arrival_s
            # One tick after the last car has left shows the empty site. The rest is skipped.
            for step_s in (self._ticked_s + STEP_S, floor_step(arrival_s)):
                if self._ticked_s < step_s and self._now_s <= step_s <= arrival_s:
                    yield from self._tick(step_s, [])
            self._now_s = arrival_s
            return
        next_s = min(
            self._next_tick_s(),
            self._coming[0].arrival_s if self._coming else NEVER_S,
            *(played.departure_s for played in self._present),
        )
        self._now_s = next_s
        drafts: list[_Draft] = []
        for played in self._present:
            if played.departure_s == next_s:
                drafts.append(self._depart(played))
            elif next_s % STEP_S == 0 and self._has_news(played):
                drafts.append(self._metered(inbound.MeterReading, played.visit))
        self._present = [played for played in self._present if played.departure_s > next_s]
        if next_s % STEP_S == 0:
            yield from self._tick(next_s, drafts)
        elif drafts:
            yield from self._send(drafts)

    def _next_tick_s(self) -> int:
        """The next quarter hour, or while every car is done, that of the next arrival."""
        next_s = floor_step(self._now_s) + STEP_S
        is_quiet = self._now_s >= self._until_s and not any(map(self._has_news, self._present))
        # One tick after the last reading shows that the load has ended.
        if self._skips_quiet_time and is_quiet and self._ticked_s > self._read_s:
            return max(next_s, floor_step(self._coming[0].arrival_s) if self._coming else NEVER_S)
        return next_s

    def _has_news(self, played: PlayedSession) -> bool:
        """Whether a reading can tell anything: more energy, or that the car wants no more."""
        if played.is_silent:
            return not played.is_seen_full
        return played.said_wh is not None or not self._chargers[played.visit.charger_id].is_done

    def _tick(self, step_s: int, drafts: list[_Draft]) -> Script:
        self._now_s = step_s
        self._ticked_s = step_s
        yield from self._send([*drafts, *self._building_readings(), inbound.Tick])
        yield from self._send_signals()

    def _send_signals(self) -> Script:
        for draft in self._signals.due(self._now_s):
            yield from self._send([draft])

    def _depart(self, played: PlayedSession) -> _Draft:
        draft = self._metered(inbound.Departure, played.visit)
        charger = self._chargers[played.visit.charger_id]
        played.limits = splice(charger.limits, [(self._now_s, 0.0)])
        return draft

    def _metered(self, kind: _Draft, visit: Visit, **fields: Any) -> _Draft:
        charger = self._chargers[visit.charger_id]
        self._read_s = self._read_s if charger.is_done else self._now_s
        register_wh = charger.register_wh(self._now_s)
        fields |= {"session_id": visit.id, "charger_id": visit.charger_id}
        return partial(kind, register_wh=register_wh, **fields)

    def _arrive(self, visit: Visit) -> Script:
        charger = self._chargers[visit.charger_id]
        charger.rating_kw = visit.power_kw
        charger.plug_in(self._now_s)
        if opens_page(self.scenario.behaviour, visit):
            yield from self._arrive_and_answer(visit, charger)
            return
        charger.want(round(visit.regular_wh / self.scenario.site.control.efficiency))
        choice = self.scenario.site.pricing.for_group(visit.group).usual_choice
        played = PlayedSession(visit, None, choice, visit.departure_s, charger.drawn_mwh)
        played.is_silent = True
        self._silent[visit.id] = played
        self._present.append(played)
        self.transcript.played.append(played)
        card = {"group": visit.group, "driver_id": visit.driver_id}
        yield from self._send([self._metered(inbound.Arrival, visit, **card)])

    def _arrive_and_answer(self, visit: Visit, charger: SimulatedCharger) -> Script:
        departure_at = to_datetime(self.scenario.said_departure_s(visit))
        said_wh = self.scenario.said_wh(visit)
        request = {
            "energy_wh": said_wh or visit.regular_wh,
            "departure_at": departure_at,
            "max_kw": visit.power_kw,
            "group": visit.group,
            "driver_id": visit.driver_id,
        }
        yield from self._send([self._metered(inbound.Arrival, visit, **request)])
        offer = self._offer
        if offer is None or offer.session_id != visit.id:
            raise ReplayFailed(f"pricing made no offer for session {visit.id}")
        choice = answer(self.scenario.site, self.scenario.behaviour, visit, offer)
        less_wh = None
        if choice == "scheduled" and visit.scheduled_wh < min(visit.regular_wh, offer.energy_wh):
            less_wh = visit.scheduled_wh
        if said_wh is None:
            charger.want(less_wh or offer.energy_wh + offer.top_up_wh)
        else:
            charger.want(min(visit.regular_wh, said_wh))
        chosen = partial(inbound.Choice, session_id=visit.id, choice=choice, energy_wh=less_wh)
        departure_s = self._now_s if choice == "leave" else visit.departure_s
        played = PlayedSession(visit, offer, choice, departure_s, charger.drawn_mwh, said_wh)
        self.transcript.played.append(played)
        if choice == "leave":
            yield from self._send([chosen, self._depart(played)])
        else:
            self._present.append(played)
            yield from self._send([chosen])

    def _send(self, drafts: list[_Draft]) -> Script:
        number = self._step
        self._step += 1
        header = {"site_id": self.scenario.site.id, "timestamp": to_datetime(self._now_s)}
        events = []
        for index, draft in enumerate(drafts):
            step = Step(number=number, index=index, count=len(drafts))
            events.append(draft(id=f"{number}.{index}", step=step, **header))
        arrived = len(self.scenario.visits) - len(self._coming)
        for output in (yield ReplayStep(number, self._now_s, events, arrived)):
            self._take_output(output)

    def _take_output(self, output: Outbound) -> None:
        self.transcript.add(output)
        match output:
            case Setpoint():
                self._chargers[output.charger_id].follow(output, self._now_s)
            case PriceOffer() if output.session_id in self._silent:
                self._silent[output.session_id].offer = output
            case PriceOffer():
                self._offer = output
            case PowerPlan() | PlanChange():
                for promise in output.promises if self._silent else ():
                    if promise.is_full and promise.session_id in self._silent:
                        self._silent[promise.session_id].is_seen_full = True
            case DeadLetter():
                raise ReplayFailed(f"an event on {output.topic} was refused: {output.reason}")
