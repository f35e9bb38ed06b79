"""Turns recorded sessions into the visits that a replay plays."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Literal

from wattfare.clock import HOUR_S, ceil_step, floor_step, to_datetime
from wattfare.errors import InputError
from wattfare.fields import MAX_STAY_S, Service
from wattfare.forecasting.trained import TrainedModel
from wattfare.metering.load import Load
from wattfare.metering.stay import Stay
from wattfare.pricing.choice import ChoiceModel
from wattfare.site.settings import Site
from wattfare.tariffs.bill import BillCalculator
from wattfare.tariffs.prices import PriceSeries
from wattfare_services.io.limits_file import AnnouncedCap
from wattfare_services.io.sessions.recording import RecordedSession, Recording
from wattfare_services.simulation.replay.building import BuildingLoads

Choices = Literal["scheduled", "regular", "recorded"]
_SHORTEST_STAY_S = 30 * 60
_MIN_CAR_KW = 0.1
# A weekend and a holiday.
_QUIET_DAYS = timedelta(3)


@dataclass(frozen=True, slots=True)
class Visit:
    """One driver's visit to play.

    `regular_wh` and `scheduled_wh` are what the driver needs under each choice. They differ only
    under the `as-printed` rule. `power_kw` is the lower of the charger's and the car's.
    `stated_wh` is what the driver really asked for, if the file has that.
    """

    id: str
    arrival_s: int
    departure_s: int
    stated_departure_s: int
    regular_wh: int
    scheduled_wh: int
    recorded_choice: Service | None
    charger_id: str = ""
    power_kw: float = 0.0
    group: str | None = None
    driver_id: str | None = None
    stated_wh: int | None = None


@dataclass(frozen=True, slots=True)
class DriverBehaviour:
    """How the simulated drivers answer. Without `model`, they follow the site's own.

    `answer_share` is the share of them who open the page. The rest only show their cards.
    """

    seed: int = 0
    choices: Choices | None = None
    may_leave: bool = False
    model: ChoiceModel | None = None
    answer_share: float = 1.0


@dataclass(frozen=True, slots=True)
class Scenario:
    """All that a replay plays.

    Attributes:
        history: The visits before the played days.
        dropped: How many sessions of those days are not played, by reason.
        days: The first and the last day that were asked for, and that the file covers.
        stated_departures: Whether drivers state the departures that they really gave.
        stated_energy: Whether they ask for the energy that they really asked for.
        baseline: The chargers' metered load, to stand in for unmanaged charging.
    """

    site: Site
    visits: tuple[Visit, ...]
    history: tuple[Visit, ...]
    dropped: Counter[str]
    behaviour: DriverBehaviour
    days: tuple[date, date]
    stated_departures: bool = False
    model: TrainedModel | None = None
    building_loads: BuildingLoads | None = None
    baseline: Load | None = None
    stated_energy: bool = False
    prices: PriceSeries = field(default_factory=PriceSeries, compare=False)
    caps: tuple[AnnouncedCap, ...] = ()

    def bills(self, load: Load) -> BillCalculator:
        """The calculator of a load's bills, under the site's tariff and the market prices."""
        return BillCalculator(self.site.calendar, load, prices=self.prices)

    def said_departure_s(self, visit: Visit) -> int:
        """The departure that a driver gives on arrival."""
        return visit.stated_departure_s if self.stated_departures else visit.departure_s

    def said_wh(self, visit: Visit) -> int | None:
        """The energy that a driver asks for on arrival, if that is not simply their need."""
        return visit.stated_wh if self.stated_energy else None


def need_rule(site: Site, recording: Recording) -> str:
    """The rule by which a recorded session's energy becomes a driver's need."""
    return site.replay.need or ("as-run" if recording.is_slrpev else "recorded")


def build_scenario(
    site: Site,
    recording: Recording,
    first_day: date | None,
    last_day: date | None,
    behaviour: DriverBehaviour,
    *,
    stated_departures: bool = False,
) -> Scenario:
    """Make a visit of each usable session up to the last day, and give each a charger."""
    as_paper = site.replay.paper_sessions
    as_paper = recording.is_slrpev if as_paper is None else as_paper
    visits = []
    history = []
    dropped = Counter[str]()
    chargers = _ChargerAssigner(site)
    for session in sorted(recording.sessions, key=lambda each: (each.arrival_s, each.id)):
        day = to_datetime(session.arrival_s, site.zone).date()
        if last_day and day > last_day:
            break
        visit: Visit | str = _why_dropped(site, session, as_paper) or chargers.assign(
            _visit(site, session, need_rule(site, recording), as_paper)
        )
        if first_day and day < first_day:
            history += [] if isinstance(visit, str) else [visit]
        elif isinstance(visit, str):
            dropped[visit] += 1
        else:
            visits.append(visit)
    if not visits:
        raise _nothing_to_play(site, recording, dropped)
    if behaviour.choices == "recorded" and any(v.recorded_choice is None for v in visits):
        raise InputError(f"{recording.name} does not record every choice; drop --choices recorded")
    days = _covered_days(site, recording, first_day, last_day)
    return Scenario(
        site, tuple(visits), tuple(history), dropped, behaviour, days, stated_departures
    )


def _recorded_days(site: Site, recording: Recording) -> tuple[date, date]:
    """The days of a file's first and last arrival."""
    arrivals_s = [session.arrival_s for session in recording.sessions]
    first, last = (to_datetime(end(arrivals_s), site.zone).date() for end in (min, max))
    return first, last


def _covered_days(
    site: Site, recording: Recording, first_day: date | None, last_day: date | None
) -> tuple[date, date]:
    """The days that were asked for, as far as the file goes.

    A file that begins or ends a few days from a cycle's edge is taken to have had no cars then.
    """
    first, last = _recorded_days(site, recording)
    cycle_first = site.calendar.cycle_dates(first)[0]
    cycle_last = site.calendar.cycle_dates(last)[1] - timedelta(1)
    first = cycle_first if first - cycle_first <= _QUIET_DAYS else first
    last = cycle_last if cycle_last - last <= _QUIET_DAYS else last
    return max(first, first_day or first), min(last, last_day or last)


def _nothing_to_play(site: Site, recording: Recording, dropped: Counter[str]) -> InputError:
    if dropped:
        reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
        return InputError(f"no sessions are left to replay ({reasons}); widen --from and --to")
    first, last = _recorded_days(site, recording)
    span = f"{recording.name} runs from {first} to {last}"
    return InputError(f"no sessions arrive in that date range; {span}, so change --from and --to")


def _why_dropped(site: Site, session: RecordedSession, as_paper: bool) -> str | None:
    stay_s = session.departure_s - session.arrival_s
    if session.delivered_wh < 1:
        return "took no energy"
    if not as_paper:
        return None if 0 < stay_s <= MAX_STAY_S else "stayed no time, or over a month"
    if stay_s <= _SHORTEST_STAY_S:
        return "stayed 30 minutes or less"
    days = {to_datetime(s, site.zone).date() for s in (session.arrival_s, session.departure_s)}
    return "stayed overnight" if len(days) > 1 else None


def _visit(site: Site, session: RecordedSession, rule: str, as_paper: bool) -> Visit:
    arrival_s = session.arrival_s
    departure_s = session.departure_s
    stated_s = session.stated_departure_s
    if as_paper:
        arrival_s = ceil_step(arrival_s)
        departure_s = floor_step(departure_s)
        stated_s = stated_s and floor_step(stated_s)
    if stated_s is None or not 0 < stated_s - arrival_s <= MAX_STAY_S:
        stated_s = departure_s
    regular_wh = session.delivered_wh
    scheduled_wh = regular_wh
    if rule != "recorded":
        scheduled_wh = session.requested_wh or site.replay.need_share * session.delivered_wh
        if rule == "as-run" or session.requested_wh:
            regular_wh = scheduled_wh
    needs_wh = max(round(regular_wh), 1), max(round(scheduled_wh), 1)
    times_s = arrival_s, departure_s, stated_s
    # Rounded up, or a car that charged for its whole stay could not get its energy.
    car_kw = math.ceil(100 * session.car_kw) / 100 if session.car_kw else math.inf
    visit = Visit(session.id, *times_s, *needs_wh, session.choice, session.charger_id or "", car_kw)
    stated_wh = max(round(session.requested_wh), 1) if session.requested_wh else None
    visit = replace(visit, driver_id=session.driver_id, stated_wh=stated_wh)
    if session.group is None or not site.pricing.groups:
        return visit
    # A spreadsheet's "Staff" is the site's "staff".
    alike = (g.id for g in site.pricing.groups if g.id.casefold() == session.group.casefold())
    group = session.group if site.pricing.group(session.group) else next(alike, session.group)
    return replace(visit, group=group)


class _ChargerAssigner:
    """Gives each visit its recorded charger, or else the first free one that is strong enough."""

    def __init__(self, site: Site) -> None:
        self._ratings_kw = {charger.id: charger.power_kw for charger in site.chargers}
        self._min_kw = site.wiring.min_kw
        self._free_s = dict.fromkeys(self._ratings_kw, 0)

    def assign(self, visit: Visit) -> Visit | str:
        key = visit.charger_id
        if key not in self._free_s or self._free_s[key] > visit.arrival_s:
            free = [each for each, free_s in self._free_s.items() if free_s <= visit.arrival_s]
            if not free:
                return "found no free charger"
            stay_s = max(visit.departure_s - visit.arrival_s, 1)
            needed_kw = visit.regular_wh / 1000 * HOUR_S / stay_s
            needed_kw = visit.power_kw if math.isfinite(visit.power_kw) else needed_kw
            key = max(free, key=lambda each: min(self._ratings_kw[each], needed_kw))
        self._free_s[key] = visit.departure_s
        car_kw = max(visit.power_kw, self._min_kw.get(key, _MIN_CAR_KW))
        return replace(visit, charger_id=key, power_kw=min(self._ratings_kw[key], car_kw))


def to_stay(visit: Visit) -> Stay:
    """The stay of a visit that charges as REGULAR."""
    stay_h = (visit.departure_s - visit.arrival_s) / HOUR_S
    energy_kwh = min(visit.regular_wh / 1000, visit.power_kw * stay_h)
    return Stay(visit.arrival_s, visit.departure_s, energy_kwh, visit.power_kw)
