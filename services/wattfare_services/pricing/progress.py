"""How far each session has come, and so what its car still needs from the controller."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from wattfare.clock import HOUR_S, STEP_S
from wattfare.fields import HORIZON_S, MAX_STAY_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.optimization.situation import BEHIND, PROMISED, UNPROMISED, Car
from wattfare.schedule import Schedule, allowed_wh, cut_when_served, schedule_from, total
from wattfare_services.pricing.draw import trickle_kw
from wattfare_services.pricing.state import PlanKey, SessionControl
from wattfare_services.pricing.wants import ceiling_wh, charged_as, is_tried_again, wants_more
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import OfferTerms

# A REGULAR car may go on for this long past what is planned, to show that it takes more.
GO_ON_S = 2 * STEP_S
# Less than this is rounding, not energy owed.
_SETTLED_WH = 0.1
# A promise is at risk once it is this far out of reach.
AT_RISK_WH = 10
# A tapering car may need this many times the estimate, and any car takes a while to resume.
_TAPER_FACTOR = 3
_RESUME_S = 90
# Below that of any group.
_LAST_PRIORITY = -1_000


class SessionProgress(NamedTuple):
    """A session at this moment. Energy since its last reading is taken to be as planned.

    Attributes:
        offer: The one that its promise rests on.
        option: What it is charged as: 'scheduled', 'regular' or 'leave'.
        open_window_wh: What it has drawn in the open demand window that no reading shows yet.
        at_risk: Whether it is owed more than the rest of its stay allows.
        departure_s: The one that was given or that its promise rests on. With neither, it is zero.
        extra_wh: What it may still get beyond its promise.
        is_resting: Whether it is expected to take nothing, and so gets only standby power.
        car: The car as the controller is to see it, but for its expectation. Its energy is what
            must be allowed, for the rest of the promise to be drawn.
    """

    session: Session
    control: SessionControl
    offer: OfferTerms | None
    option: str
    promised_wh: int
    delivered_wh: float
    open_window_wh: float
    at_risk: bool
    departure_s: int
    extra_wh: float
    is_resting: bool
    car: Car

    def limit_kw(self, time_s: int) -> float:
        """The limit that its present schedule has at a time."""
        schedule = schedule_from(self.control.schedule, time_s)
        return schedule[0][1] if schedule and schedule[0][0] == time_s else 0.0

    @property
    def likely_kwh(self) -> float:
        """What it is owed, and if it wants more, what it takes of that until the next plan."""
        car = self.car
        return car.energy_kwh + min(car.extra_kwh, car.power_kw * GO_ON_S / HOUR_S)

    def expected(self, schedule: Schedule, now_s: int) -> Schedule:
        """What it is expected to draw under a schedule."""
        if not (energy_kwh := self.likely_kwh):
            return []
        # One that ends has been cut to the car's energy already.
        is_open = schedule and schedule[-1][1]
        return cut_when_served(schedule_from(schedule, now_s), energy_kwh) if is_open else schedule

    def cut_at_ceiling(self, schedule: Schedule) -> Schedule:
        """End a schedule once it has allowed all that the car may have."""
        extra_kwh = self.extra_wh / 1000 / self.control.draw.share
        return cut_when_served(schedule, self.car.energy_kwh + extra_kwh)


def expected_load(sessions: Iterable[SessionProgress], now_s: int) -> Schedule:
    """What some cars will draw together, if they keep their schedules."""
    return total((each.expected(each.control.schedule, now_s) for each in sessions), now_s)


def plan_key(session: Session, promised_wh: int) -> PlanKey:
    """What a session's driver has asked for, with a promise."""
    # An offer for no energy changes nothing.
    has_terms = session.has_offer and session.energy_wh is not None
    revision = session.request.revision
    return PlanKey(charged_as(session), promised_wh, has_terms, revision, session.stops_at_energy)


def build_car(
    site_state: SiteState,
    session: Session,
    group_id: str | None,
    energy_wh: float,
    departure_s: int,
    *,
    scheduled: bool,
    power_kw: float | None = None,
    rank: int = PROMISED,
    due_s: int | None = None,
    extra_kwh: float = 0.0,
) -> Car:
    """Make the car that a controller plans for, with the time by which it is to be served.

    `due_s` is the time that was promised to a REGULAR car which the limits slow down.
    """
    now_s = site_state.now_s
    power_kw = power_kw or session.power_kw
    full_s = now_s + math.ceil(energy_wh / 1000 / power_kw * HOUR_S)
    if scheduled:
        # Real setpoints come late and real cars draw less, so a plan leaves time to catch up.
        # A car that has shown itself slow may well slow further, and gets three times as much.
        margin_s = site_state.site.control.margin_s * (1 if rank == PROMISED else 3)
        departure_s = min(max(min(departure_s - margin_s, now_s + HORIZON_S), full_s), departure_s)
    elif departure_s <= now_s:
        departure_s = full_s
    elif due_s is not None:
        departure_s = min(max(due_s, full_s), departure_s)
    departure_s = min(departure_s, now_s + MAX_STAY_S, max(full_s, now_s + HORIZON_S))
    group = group_id and site_state.site.pricing.group(group_id)
    turn = rank, group.priority if group else 0
    energy_kwh = energy_wh / 1000
    place = session.charger_id, *turn, session.car_min_kw
    needs = energy_kwh, departure_s, power_kw, scheduled
    return Car(session.id, *needs, *place, extra_kwh, phase_share=session.phase_share)


def measure_progress(
    site_state: SiteState, session: Session, control: SessionControl, window_s: int
) -> SessionProgress:
    """Work out where a session stands. `window_s` is the start of the open demand window."""
    draw = control.draw
    read_s = session.read_s
    offer = session.standing_offer
    promised_wh = session.promised_wh
    metered_wh = session.drawn_mwh / MWH_PER_WH
    open_wh = max(promised_wh - metered_wh, 0.0)
    departure_s = session.due_s
    more_wh = max(ceiling_wh(session) - max(promised_wh, metered_wh), 0.0)
    is_wanting = more_wh >= 1 and (
        wants_more(session, control) or is_tried_again(site_state, session, control)
    )
    wanted_wh = open_wh + more_wh if is_wanting else open_wh
    assumed_wh = 0.0
    before_window_wh = 0.0
    if wanted_wh and read_s < site_state.now_s and not draw.is_asleep:
        limit_wh = allowed_wh(control.schedule, read_s, site_state.now_s)
        assumed_wh = min(draw.share * limit_wh, wanted_wh)
        before_window_wh = draw.share * allowed_wh(control.schedule, read_s, window_s)
    owed_wh = open_wh - assumed_wh if open_wh - assumed_wh > _SETTLED_WH else 0.0
    best_kw = session.power_kw if draw.is_asleep else draw.share * draw.max_kw(session.power_kw)
    possible_wh = best_kw * 1000 * max(departure_s - site_state.now_s, 0) / HOUR_S
    is_owed = offer is not None and not control.is_full(session)
    at_risk = is_owed and owed_wh > possible_wh + AT_RISK_WH
    extra_wh = max(more_wh - max(assumed_wh - open_wh, 0.0), 0.0)
    wanted_extra_wh = extra_wh if is_wanting and extra_wh >= 1 else 0.0
    if owed_wh:
        car = _owed_car(site_state, session, control, owed_wh, at_risk, wanted_extra_wh)
    else:
        car = _unowed_car(site_state, session, control, wanted_extra_wh)
    is_idle = extra_wh >= 1 and not (car.energy_kwh or car.extra_kwh)
    return SessionProgress(
        session,
        control,
        offer,
        charged_as(session),
        promised_wh,
        metered_wh + assumed_wh,
        max(assumed_wh - before_window_wh, 0.0),
        at_risk,
        departure_s,
        extra_wh,
        is_idle and not _goes_on(site_state, session, control),
        car,
    )


def _goes_on(site_state: SiteState, session: Session, control: SessionControl) -> bool:
    """Whether a REGULAR car keeps its power though it is not expected to use that.

    With no limit to share it always does, and otherwise for a while after it last drew.
    """
    if charged_as(session) != "regular":
        return False
    has_drawn = session.rose_s > site_state.now_s - GO_ON_S and not control.is_released
    return not site_state.planned_site.wiring.has_limits or (
        has_drawn and not control.draw.is_asleep
    )


def _unowed_car(
    site_state: SiteState, session: Session, control: SessionControl, extra_wh: float
) -> Car:
    """The car of a session that has no promise, or has had it."""
    draw = control.draw
    offer = session.standing_offer
    # A later promise may take any room that has come free, so what was cut off does not wait.
    was_cut = offer is not None and offer.top_up_wh > 0 and site_state.now_s < offer.departure_s
    scheduled = charged_as(session) == "scheduled" and not (draw.is_trickling or was_cut)
    scheduled = scheduled and not (draw.is_asleep and extra_wh)
    power_kw = draw.max_kw(session.power_kw)
    if extra_wh and (draw.is_asleep or (draw.has_dropped and scheduled)):
        # It may well be full, and the least power will tell.
        power_kw = trickle_kw(site_state.min_kw(session), power_kw)
    # The paper's horizon runs to the last departure of any car that is present.
    departure_s = max(session.due_s, site_state.now_s)
    return build_car(
        site_state,
        session,
        session.request.group,
        0.0,
        departure_s,
        scheduled=scheduled,
        power_kw=power_kw,
        rank=UNPROMISED,
        extra_kwh=extra_wh / 1000 / draw.share,
    )


def _owed_car(
    site_state: SiteState,
    session: Session,
    control: SessionControl,
    owed_wh: float,
    at_risk: bool,
    extra_wh: float,
) -> Car:
    """The car of a session that is owed energy."""
    draw = control.draw
    option = charged_as(session)
    departure_s = session.due_s
    power_kw = draw.max_kw(session.power_kw)
    energy_wh = owed_wh / draw.share
    due_s = None
    rank = BEHIND if at_risk or draw.share < 1 or draw.is_asleep else PROMISED
    offer = session.standing_offer
    assert offer is not None
    if control.is_released:
        # Its room may have been promised to another car, so it cannot have that back.
        rank = UNPROMISED if draw.is_asleep else BEHIND
    elif option == "regular":
        if "leave" in session.choices_on_offer:
            rank = BEHIND  # Its room was given up, and may have been promised to another car.
        elif (
            site_state.planned_site.wiring.has_limits
            and "scheduled" not in session.choices_on_offer
        ):
            due_s = offer.regular_due_s
    # A car that is short at its deadline goes on at full power for as long as it stays.
    scheduled = option == "scheduled" and not (at_risk or draw.is_trickling)
    left_s = departure_s - site_state.now_s
    if scheduled and draw.share < 1 and left_s <= STEP_S:
        # No time is left to correct an estimate, so a slow car is allowed more than it should need.
        wh_per_s = power_kw * 1000 / HOUR_S
        factor = _TAPER_FACTOR if draw.falls_behind else 1
        ample_wh = max(energy_wh * factor, wh_per_s * _RESUME_S)
        energy_wh = max(energy_wh, min(ample_wh, wh_per_s * left_s))
    car = build_car(
        site_state,
        session,
        session.request.group,
        energy_wh,
        departure_s,
        scheduled=scheduled,
        power_kw=power_kw,
        rank=rank,
        due_s=due_s,
        extra_kwh=extra_wh / 1000 / draw.share,
    )
    return replace(car, priority=_LAST_PRIORITY) if control.is_released else car
