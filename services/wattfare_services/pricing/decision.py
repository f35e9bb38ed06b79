"""One decision of pricing while it is being made."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

from wattfare.control.controllers import CONTROLLERS, Controller
from wattfare.fields import HORIZON_S
from wattfare.optimization.expectation import Expectation
from wattfare.optimization.situation import Car, Reservation, Situation
from wattfare.schedule import Schedule, scaled, schedule_from, total
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.plans import LimitRisk
from wattfare_services.pricing import partial
from wattfare_services.pricing.budget import Budget
from wattfare_services.pricing.progress import (
    SessionProgress,
    expected_load,
    measure_progress,
)
from wattfare_services.pricing.risks import find_risks
from wattfare_services.pricing.situation import (
    build_situation,
    with_other_load,
)
from wattfare_services.pricing.state import PricingState, SessionControl
from wattfare_services.pricing.wants import find_prospect
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import SessionRequest


class PricingDecision:
    """What the quote, the plan and the setpoints of one decision share, and their outputs so far.

    It reads the state and never changes it. What it works out, it does only when first asked.

    Attributes:
        changed: The sessions that the input is about, if the plan may be a partial one. Such a plan
            moves their cars and a few others. The rest keep their schedules.
    """

    def __init__(
        self,
        controllers: Mapping[str, Controller],
        state: PricingState,
        site_state: SiteState,
        changed: Collection[str] | None,
    ) -> None:
        self.state = state
        self.site_state = site_state
        self.site = site_state.planned_site
        self.now_s = site_state.now_s
        self.outputs: list[Outbound] = []
        self.configured_controller = controllers.get(self.site.control.controller)
        controller = self.configured_controller
        self.allows_partial = controller is not None and controller.plans_in_part
        self.weighs_expectations = controller is not None and controller.weighs_expectations
        self.changed = changed if self.allows_partial and state.has_many_cars else None
        self._tries = 0
        self._alert_names: set[str] = set()
        self._measured: dict[str, SessionProgress] = {}
        self._window_s = self.site.calendar.cycle_at(self.now_s).window_start_s(self.now_s)

    def measure(self, session: Session, control: SessionControl) -> SessionProgress:
        """Work out where a session stands now."""
        return measure_progress(self.site_state, session, control, self._window_s)

    def progress(self, key: str) -> SessionProgress:
        """Where an open session stands."""
        if (found := self._measured.get(key)) is None:
            found = self.measure(self.site_state.open_sessions[key], self.state.sessions[key])
            self._measured[key] = found
        return found

    @cached_property
    def sessions(self) -> dict[str, SessionProgress]:
        """The progress of each plugged-in car, by session."""
        return {key: self.progress(key) for key in self.state.sessions}

    def update(self, session: Session, control: SessionControl) -> None:
        """Take note of a session's new offer."""
        self._measured[session.id] = self.measure(session, control)
        self._forget("sessions")
        if session.reserved:
            self._forget("fixed", "site_situation", "_empty_situation")

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

    @cached_property
    def budget(self) -> Budget:
        """What takes of the limits."""
        return Budget(self.state, self.site_state)

    @cached_property
    def risks(self) -> dict[LimitRisk, str]:
        """The limits that no plan can be sure to keep."""
        return find_risks(self.budget, self.state, self.site_state)

    @cached_property
    def fixed(self) -> dict[str, Schedule]:
        """The chargers that no plan may move, each with the power that is kept free for it.

        Those are the uncontrolled ones, and those with the offer of a change open under limits.
        """
        sessions = self.site_state.open_sessions
        changing = (self.progress(key) for key in self.state.sessions if sessions[key].change)
        reserved = {
            e.car.charger_id: scaled(e.session.reserved, 1 / e.car.phase_share) for e in changing
        }
        held = {key: schedule_from(each, self.now_s) for key, each in reserved.items() if each}
        return held | self.budget.unplanned

    def fit(self, car: Car, schedule: Schedule, others: Mapping[str, Schedule]) -> Schedule:
        """Lower an uncontrolled car's schedule to what the limits leave it.

        `others` has the schedules of the sessions beside it. Those take the place of what is kept
        free for their chargers, or two chargers that ignore their limits would each be told zero.
        """
        cars = ((self.progress(key).car, each) for key, each in others.items() if key != car.id)
        beside = self.fixed | {c.charger_id: scaled(each, 1 / c.phase_share) for c, each in cars}
        beside.pop(car.charger_id, None)
        share = car.phase_share
        min_kw = self.site_situation.min_kw(car) / share
        fitted = self.budget.fit(
            car.charger_id, scaled(schedule, 1 / share), [*beside.items()], min_kw
        )
        return scaled(fitted, share)

    @cached_property
    def kept(self) -> set[str]:
        """The sessions whose cars keep their schedules, as this is a partial plan."""
        if self.changed is None or self._tries == len(partial.MOVED_COUNTS):
            return set()
        count = partial.MOVED_COUNTS[self._tries]
        kept = {each.car.id for each in self._others}
        return kept.difference(self._easiest[:count]) if count else kept

    @cached_property
    def _others(self) -> list[SessionProgress]:
        changed = self.changed or ()
        others = (each for key, each in self.sessions.items() if key not in changed)
        # Standby power yields to any plan, so under limits it is never kept.
        has_limits = self.site.wiring.has_limits
        others = (each for each in others if not (has_limits and each.is_resting))
        return [each for each in others if each.car.charger_id not in self.fixed]

    @cached_property
    def _easiest(self) -> list[str]:
        return partial.order_by_ease(self._others, self.now_s)

    @property
    def moves_no_others(self) -> bool:
        """Whether this is a partial plan that moves only the cars which have changed."""
        return bool(self.kept) and not self._tries

    @property
    def moves_few(self) -> bool:
        """Whether this is a partial plan that could move more cars, and still be quick."""
        return bool(self.kept) and self._tries + 1 < partial.QUICK_TRIES

    def move_more(self) -> bool:
        """Let the plan move more cars, and return whether there were any more."""
        before = self.kept
        while before and self.kept == before:
            self._tries += 1
            self._forget("kept", "kept_load", "_kept_reservations", "_empty_situation")
        return bool(before)

    @cached_property
    def kept_load(self) -> Schedule:
        """What the cars that keep their schedules are expected to draw together."""
        if self.site.wiring.has_limits:
            # Under limits, no car is allowed much more than it is expected to draw.
            return total((each.schedule for each in self._kept_reservations), self.now_s)
        return expected_load((s for s in self._others if s.car.id in self.kept), self.now_s)

    @cached_property
    def _kept_reservations(self) -> list[Reservation]:
        kept = ((e.car, e.control.schedule) for e in self._others if e.car.id in self.kept)
        return partial.reserve(self.site.wiring, kept, self.now_s)

    @property
    def kept_schedules(self) -> dict[str, Schedule]:
        """The safe schedules of the cars that keep theirs."""
        return {key: each for key, each in self.safe_schedules.items() if key in self.kept}

    @cached_property
    def safe_schedules(self) -> dict[str, Schedule]:
        """Schedules that keep every promise so far. A quote replaces them to keep its own too."""
        return {k: schedule_from(s.schedule, self.now_s) for k, s in self.state.sessions.items()}

    @cached_property
    def site_situation(self) -> Situation:
        """The situation with no car in it that a plan can move."""
        return build_situation(
            self.state, self.site_state, self.budget, self.sessions.values(), self.fixed
        )

    @cached_property
    def _empty_situation(self) -> Situation:
        if not self.kept:
            return self.site_situation
        situation = with_other_load(self.site_situation, self.kept_load)
        if not self.site.wiring.has_limits:
            return situation
        return replace(situation, reserved=(*situation.reserved, *self._kept_reservations))

    def moved(self) -> dict[str, SessionProgress]:
        """The sessions that the plan covers."""
        return {key: each for key, each in self.sessions.items() if key not in self.kept}

    def situation(self, without: str = "") -> Situation:
        """The situation with every car that can be planned, but for one session's."""
        staying = (s for k, s in self.moved().items() if k != without and s.option != "leave")
        planned = [each for each in staying if each.car.charger_id not in self.fixed]
        return replace(self._empty_situation, cars=tuple(map(self._with_expectation, planned)))

    def _with_expectation(self, progress: SessionProgress) -> Car:
        """A session's car, with its expectation if that can change its plan."""
        car = progress.car
        if not (car.extra_kwh or (self.weighs_expectations and car.energy_kwh and car.scheduled)):
            return car
        prospect = progress.control.prospect
        known_kw = 0.0 if progress.session.car_kw else car.power_kw
        if (
            not car.extra_kwh
            and prospect is not None
            and prospect.is_sure_until(car.departure_s, known_kw)
        ):
            return car
        expected = self.expect(progress, progress.session.request)
        return replace(car, expectation=expected, drawn_kwh=progress.delivered_wh / 1000)

    def expect(self, progress: SessionProgress, request: SessionRequest) -> Expectation:
        """What a car is expected to need from now on under a request, in energy to be allowed."""
        session = progress.session
        share = 1.0 if progress.control.draw.has_dropped else progress.control.draw.share
        prospect = find_prospect(self.state, self.site_state, session, request)
        shown_kw = session.car_kw or session.highest_kw
        drawn_kwh = progress.delivered_wh / 1000
        expected = prospect.given(self.now_s, drawn_kwh, shown_kw, progress.car.power_kw * share)
        return expected if share == 1 else replace(expected, need_kwh=expected.need_kwh / share)

    def latest_s(self) -> dict[str, int]:
        """Until when each car may be served. One that has outstayed its departure goes on."""
        horizon_s = self.now_s + HORIZON_S
        departures_s = {key: each.departure_s for key, each in self.moved().items()}
        return {k: s if self.now_s < s < horizon_s else horizon_s for k, s in departures_s.items()}

    def controller(self) -> Controller:
        """The controller to use. It alerts if that is not the site's, or lacks its forecast."""
        if (controller := self.configured_controller) is None:
            name = self.site.control.controller
            self.alert("controller-missing", f"this worker lacks {name!r}, and used benchmark")
            return CONTROLLERS["benchmark"]
        wants_forecast = controller.forecaster not in (None, "naive") and bool(self.state.sessions)
        if wants_forecast and self.state.fresh_forecast(self.now_s) is None:
            self.alert("forecast-missing", "there is no fresh forecast; the naive one is used")
        return controller

    def alert(self, kind: str, message: str, session: Session | None = None) -> None:
        """Add an alert, unless this decision has it already or it is still open from before."""
        name = kind if session is None else f"{kind}:{session.id}"
        owner = self.state if session is None else self.state.sessions[session.id]
        if name not in self._alert_names and kind not in owner.open_alerts:
            self._alert_names.add(name)
            unique_name = f"{name}:{self.site_state.input_count}"
            self.outputs.append(self.site_state.alert(unique_name, kind, message, session))
