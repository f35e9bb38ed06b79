"""One decision of pricing in the making. It reads the state, and collects outputs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from wattfare import dispatch
from wattfare.clock import HOUR_S, STEP_S, to_seconds
from wattfare.controllers import CONTROLLERS, Controller
from wattfare.errors import SolverError
from wattfare.load import MWH_PER_WH
from wattfare.menu import Menu
from wattfare.problem import lay_out
from wattfare.schedule import Schedule, allowed_wh, onward, until_served
from wattfare.situation import Car, Plan, Situation
from wattfare_schemas.outbound import Alert, Outbound, PlanStep, PowerPlan
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import (
    Chosen,
    Closed,
    Configured,
    Ended,
    Fact,
    Requested,
    Session,
    Ticked,
)
from wattfare_services.pricing import building, outputs, setpoints
from wattfare_services.pricing.scene import held_schedules, scene_of
from wattfare_services.pricing.state import (
    HORIZON_S,
    TOP_UP_S,
    Charge,
    Offered,
    PricingState,
    Standing,
    car_of,
    fresh_forecast,
    planned_as,
    standing_of,
)

# Less than this is rounding: a receipt counts whole watt-hours.
_SHORT_WH = 0.3
_REPEAT_PLAN_S = 3 * HOUR_S


class Turn:
    def __init__(
        self, controllers: Mapping[str, Controller], state: PricingState, roster: Roster
    ) -> None:
        self._state, self._roster, self._controllers = state, roster, controllers
        self._outputs: list[Outbound] = []
        self._alerted: set[str] = set()
        self._window_s = roster.site.calendar.cycle_at(roster.now_s).window_start_s(roster.now_s)
        self._held = held_schedules(state, roster)
        self._cars = {
            key: standing_of(roster, roster.present[key], charge, charge.offered, self._window_s)
            for key, charge in state.charges.items()
        }

    def take(self, facts: Sequence[Fact]) -> list[Outbound]:
        state, roster = self._state, self._roster
        for fact in facts:
            if isinstance(fact, Requested):
                self._quote(fact.session)
        kinds = {type(fact) for fact in facts}
        if Closed in kinds:
            return self._outputs + setpoints.removals(roster, list(state.links))
        self._report_meters()
        planned = {}
        if state.is_stale or Configured in kinds or self._is_outdated(kinds):
            planned = self._plan()
        elif state.plan is not None and (kinds & {Chosen, Ended} or self._is_old(state.plan)):
            at_risk = {key for key in self._cars if state.charges[key].at_risk}
            self._publish(state.plan.steps, at_risk, state.plan.building_kw)
        self._outputs += setpoints.due(state, roster, planned)
        if Configured in kinds:
            gone = [key for key in state.links if key not in roster.outlets]
            self._outputs += setpoints.removals(roster, gone)
        return self._outputs

    @cached_property
    def _scene(self) -> Situation:
        return scene_of(self._state, self._roster, self._cars, self._held)

    @cached_property
    def _standing(self) -> dict[str, Schedule]:
        """Schedules that keep every promise made so far, this turn's among them."""
        charges = self._state.charges
        return {key: onward(charges[key].schedule, self._roster.now_s) for key in self._cars}

    def _situation(self, without: str = "") -> Situation:
        cars = (
            each.car
            for key, each in self._cars.items()
            if key != without and each.option != "leave" and each.car.charger_id not in self._held
        )
        return replace(self._scene, cars=tuple(cars))

    def _latest_s(self) -> dict[str, int]:
        """A car that is behind goes on past its departure, for as long as it stays."""
        now_s = self._roster.now_s
        return {
            key: min(each.session.departure_s, now_s + HORIZON_S)
            if each.session.departure_s > now_s
            else now_s + HORIZON_S
            for key, each in self._cars.items()
        }

    def _is_outdated(self, kinds: Collection[type]) -> bool:
        """Whether the standing plan no longer fits. As in the paper, a car that leaves with its
        energy is no reason for a new one.
        """
        state, roster = self._state, self._roster
        # A building's load moves, so with one the plan is made anew each quarter hour.
        controller = self._controllers.get(roster.site.control.controller)
        every_s = STEP_S if roster.site.building else controller and controller.replan_every_s
        is_due = Ticked in kinds and bool(every_s) and roster.tick_s % (every_s or 1) < STEP_S
        is_limited = bool(roster.site.wiring.names)
        for key, standing in self._cars.items():
            charge, car = state.charges[key], standing.car
            if planned_as(standing.session, standing.promised_wh) != charge.planned_as:
                return True
            if standing.at_risk and not charge.at_risk:
                return True
            if (
                car.energy_kwh
                and (car.scheduled or is_limited)
                and car.charger_id not in self._held
            ):
                until_s = max(standing.session.departure_s, car.departure_s)
                ahead_wh = allowed_wh(charge.schedule, roster.now_s, until_s)
                if is_due or ahead_wh < car.energy_kwh * 1000 - _SHORT_WH:
                    return True
        for promise in state.plan.promises if state.plan else ():
            if promise.session_id not in self._cars:
                gone = roster.ended.get(promise.session_id)
                if gone is None or gone.register.total_mwh / MWH_PER_WH < promise.energy_wh - 1:
                    return True
        return False

    def _is_old(self, plan: PowerPlan) -> bool:
        """A client that starts reads only the last hours' plans, and needs each car's promise."""
        age_s = self._roster.now_s - to_seconds(plan.timestamp)
        return self._roster.live and bool(self._cars) and age_s > _REPEAT_PLAN_S

    def _controller(self) -> Controller:
        name = self._roster.site.control.controller
        if name not in self._controllers:
            self._alert("controller-missing", f"this worker lacks {name!r}, and used benchmark")
            return CONTROLLERS["benchmark"]
        controller = self._controllers[name]
        wants_forecast = controller.forecaster not in (None, "naive") and bool(self._cars)
        if wants_forecast and fresh_forecast(self._state, self._roster) is None:
            self._alert("forecast-missing", "there is no fresh forecast; the naive one is used")
        return controller

    def _quote(self, session: Session) -> None:
        roster, now_s = self._roster, self._roster.now_s
        charge = self._state.charges.get(session.id, Charge())
        drawn_wh = standing_of(roster, session, charge, None, self._window_s).delivered_wh
        stay_h = max(session.departure_s - now_s, 0) / HOUR_S
        possible_wh = int(drawn_wh + session.rating_kw * 1000 * stay_h + 1e-6)
        energy_wh = min(round(session.energy_wh / roster.site.control.efficiency), possible_wh)
        rest_wh, regular_kw = max(energy_wh - drawn_wh, 0.0), session.rating_kw
        is_shared = roster.site.wiring.names or session.charger_id in self._held
        if is_shared and session.id in self._cars and rest_wh:
            own = self._admit(car_of(roster, session, rest_wh, regular_kw, scheduled=False))
            granted_wh = min(allowed_wh(own, now_s, session.departure_s), rest_wh)
            if granted_wh < rest_wh - 0.1:
                energy_wh = int(drawn_wh + granted_wh)
            if (len(own) > 2 or own[0][1] < regular_kw - 1e-5) and granted_wh < 1:
                regular_kw = 0.0
            elif len(own) > 2 or own[0][1] < regular_kw - 1e-5:
                regular_kw = math.floor(granted_wh * HOUR_S / (own[-1][0] - now_s)) / 1000
            rest_wh = max(energy_wh - drawn_wh, 0.0)
        newcomer = car_of(roster, session, rest_wh, session.rating_kw, scheduled=True)
        menu = roster.site.pricing.fixed_menu or self._best_menu(newcomer)
        offer = outputs.offer(roster, session, menu, energy_wh, regular_kw)
        self._outputs.append(offer)
        if session.id in self._cars:
            offered = Offered.of(offer)
            self._cars[session.id] = standing_of(roster, session, charge, offered, self._window_s)

    def _admit(self, newcomer: Car) -> Schedule:
        """The soonest that the limits and the promises already made let a newcomer be served."""
        if (held := self._held.get(newcomer.charger_id)) is not None:
            return until_served(held, newcomer.energy_kwh)
        situation, latest_s = self._situation(without=newcomer.id), self._latest_s()
        standing = {key: each for key, each in self._standing.items() if key != newcomer.id}
        # What has not been promised yields to an offer.
        situation = replace(situation, cars=tuple(car for car in situation.cars if car.rank < 2))
        try:
            self._standing = dispatch.make_room(situation, newcomer, standing, latest_s)
        except SolverError as error:
            self._alert("solver-failed", f"{error}; the offer moves no other car")
            self._standing = dispatch.make_room(
                situation, newcomer, standing, latest_s, may_move=False
            )
        return self._standing[newcomer.id]

    def _best_menu(self, newcomer: Car) -> Menu:
        situation = self._situation(without=newcomer.id)
        try:
            return self._controller().quote(situation, newcomer).menu
        except SolverError as error:
            self._alert("solver-failed", f"{error}; the price assumes full power")
            return _AtOnce().quote(situation, newcomer).menu

    def _plan(self) -> dict[str, Schedule]:
        roster, situation = self._roster, self._situation()
        site, plan_of, plan = roster.site, self._controller().plan, None
        try:
            never_pause = site.control.never_pause
            plan = (
                dispatch.without_pauses(plan_of, situation) if never_pause else plan_of(situation)
            )
        except SolverError as error:
            self._alert("solver-failed", f"{error}; cars charge at once, least slack first")
        planned = {} if plan is None else dispatch.schedules_of(plan, situation.cars)
        at_risk = {key for key, standing in self._cars.items() if standing.at_risk}
        if plan is not None and site.wiring.is_plain:
            steps = outputs.steps_of(plan)
        else:
            found = dispatch.safest(situation, planned, self._standing, self._latest_s())
            steps, planned = outputs.steps_of_load(found.headroom.load()), found.schedules
            at_risk |= {
                key
                for key, short_kwh in found.short_kwh.items()
                if short_kwh > 0.01
                and self._cars[key].car.rank < 2
                and not self._state.charges[key].draw.is_asleep
            }
            for car in situation.cars if site.wiring.names else ():
                if self._cars[car.id].option == "regular":
                    # So that a car which takes more than its driver asked for can show it.
                    rose_s = self._cars[car.id].session.register.rose_s
                    until_s = (planned[car.id][-1][0] if car.energy_kwh else rose_s) + TOP_UP_S
                    found.headroom.give(car, math.inf, roster.now_s, until_s, car.power_kw)
        for key, standing in self._cars.items():
            car = standing.car
            if key not in planned:
                planned[key] = self._held.get(car.charger_id, [(roster.now_s, 0.0)])
            elif not (car.scheduled or site.wiring.names):
                # With no limit to share, REGULAR is never cut off.
                waits = standing.option != "regular" and self._state.charges[key].draw.is_trickling
                planned[key] = [
                    (roster.now_s, car.power_kw if waits else standing.session.rating_kw)
                ]
            if key in at_risk and not self._state.charges[key].at_risk:
                owed_kwh = (standing.promised_wh - standing.delivered_wh) / 1000
                message = f"{owed_kwh:.1f} kWh is owed, more than the car can get in its stay"
                self._alert("promise-at-risk", message, standing)
        self._publish(steps, at_risk, building.present_kw(roster))
        return planned

    def _publish(
        self, steps: tuple[PlanStep, ...], at_risk: Collection[str], building_kw: float | None
    ) -> None:
        revision = self._state.revision + 1
        self._outputs.append(
            outputs.power_plan(self._roster, revision, steps, self._cars, at_risk, building_kw)
        )

    def _report_meters(self) -> None:
        site = self._roster.site
        if site.building is not None and building.is_silent(self._roster, site.building):
            message = (
                f"the building's meter is silent, so {site.building.most_kw:g} kW are kept free"
            )
            self._alert("building-meter-silent", message)
        for key, charge in self._state.charges.items():
            if charge.draw.is_asleep and "no-draw" not in charge.alerted:
                message = "the car is owed energy and draws none; it may be full or asleep"
                self._alert("no-draw", message, self._cars[key])
            if charge.draw.disobeys and "limit-ignored" not in charge.alerted:
                message = "the charger draws more than its limit, and now counts as uncontrolled"
                self._alert("limit-ignored", message, self._cars[key])

    def _alert(self, kind: str, message: str, about: Standing | None = None) -> None:
        name = kind if about is None else f"{kind}:{about.session.id}"
        if name not in self._alerted and name not in self._state.alerted:
            self._alerted.add(name)
            self._outputs.append(
                Alert(
                    **self._roster.header(f"alert:{name}:{self._roster.inputs}"),
                    kind=kind,
                    message=message,
                    session_id=None if about is None else about.session.id,
                    charger_id=None if about is None else about.session.charger_id,
                )
            )


class _AtOnce(Controller):
    """Prices with no solver."""

    def plan(self, situation: Situation) -> Plan:
        problem = lay_out(situation)
        return problem.plan(problem.at_once_kwh)
