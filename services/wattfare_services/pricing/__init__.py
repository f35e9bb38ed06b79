"""Pricing: quotes each arrival, plans every car's power, and commands the chargers."""

from collections.abc import Iterable, Mapping, Sequence

from wattfare.clock import HOUR_S, to_seconds
from wattfare.controllers import CONTROLLERS, Controller
from wattfare.errors import SolverError
from wattfare.load import MWH_PER_WH
from wattfare_schemas.outbound import Alert, Forecast, Outbound, PowerPlan, PriceOffer, Setpoint
from wattfare_schemas.outbound import SetpointRemoved as Removed
from wattfare_services.handling.gauges import Figure
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import (
    Arrived,
    Chosen,
    Closed,
    Configured,
    Ended,
    Fact,
    Metered,
    Requested,
    Session,
)
from wattfare_services.pricing import outputs, schedule
from wattfare_services.pricing.figures import figures
from wattfare_services.pricing.state import (
    Charge,
    Command,
    PricingState,
    Standing,
    car_of,
    fresh_forecast,
    situation_of,
    standing_of,
)

# A meter must stray this far from the plan to cause a new one: two minutes of a 6.6 kW charger.
_DRIFT_WH = 220
# Less than that is made up for at the next tick.
_SHORT_WH = 5
_FALLBACK = CONTROLLERS["unmanaged"]


class Pricing:
    name = "pricing"
    reports_refusals = False
    state_type = PricingState

    def __init__(self, controllers: Mapping[str, Controller]) -> None:
        self._controllers = controllers

    def observe(self, state: PricingState, roster: Roster, facts: Sequence[Fact]) -> None:
        for fact in facts:
            if isinstance(fact, Metered):
                if (charge := state.charges.get(fact.session.id)) is not None:
                    _compare(charge, fact)
            elif isinstance(fact, Arrived):
                state.charges[fact.session.id] = Charge()
            elif isinstance(fact, Ended):
                state.charges.pop(fact.session.id, None)
            elif isinstance(fact, Chosen) and (choice := fact.session.current_choice):
                state.choices[choice] = state.choices.get(choice, 0) + 1

    def decide(self, state: PricingState, roster: Roster, facts: Sequence[Fact]) -> list[Outbound]:
        drifted = any(
            abs(state.charges[fact.session.id].drift_wh) > _DRIFT_WH
            for fact in facts
            if isinstance(fact, Metered) and fact.session.id in state.charges
        )
        if not drifted and all(isinstance(fact, Metered) for fact in facts):
            return []
        return _Turn(self._controllers, state, roster).take(facts, drifted)

    def apply(self, state: PricingState, roster: Roster, output: Outbound) -> None:
        if isinstance(output, Forecast):
            state.forecast, state.forecast_missed = output, False
        elif isinstance(output, Setpoint):
            state.revision = output.revision
            state.commands[output.charger_id] = Command(
                output.session_id, to_seconds(output.expires_at), output.fallback_kw
            )
            if output.session_id in state.charges:
                charge = state.charges[output.session_id]
                periods = [(to_seconds(period.start), period.limit_kw) for period in output.periods]
                charge.schedule = schedule.replaced(charge.schedule, periods)
        elif isinstance(output, PowerPlan):
            state.revision, state.plan = output.revision, output
            for promise in output.promises:
                if (found := state.charges.get(promise.session_id)) is not None:
                    session = roster.present[promise.session_id]
                    now = standing_of(roster, session, found, found.offered_wh)
                    found.planned_as, found.at_risk = now.planned_as, promise.at_risk
                    found.drift_wh = 0.0
        elif isinstance(output, PriceOffer):
            state.last_offer = output
            if output.session_id in state.charges:
                state.charges[output.session_id].offered_wh = output.energy_wh
        elif isinstance(output, Removed):
            state.commands.pop(output.charger_id, None)
        elif isinstance(output, Alert) and output.kind == "forecast-missing":
            state.forecast_missed = True

    def awaits(self, state: PricingState) -> bool:
        return False

    def figures(self, state: PricingState, roster: Roster) -> Iterable[Figure]:
        return figures(state, roster)


def _compare(charge: Charge, fact: Metered) -> None:
    """Set a reading against what the schedule allowed since the one before."""
    session, register = fact.session, fact.session.register
    drawn_wh = sum(span.energy_mwh for span in fact.spans) / MWH_PER_WH
    promised_wh = session.promised_wh(charge.offered_wh or session.energy_wh)
    open_wh = max(promised_wh - register.total_mwh / MWH_PER_WH + drawn_wh, 0.0)
    expected_wh = min(schedule.allowed_wh(charge.schedule, fact.since_s, register.read_s), open_wh)
    charge.drift_wh += drawn_wh - expected_wh
    if len(charge.schedule) > 1 and charge.schedule[1][0] <= register.read_s:
        charge.schedule = schedule.onward(charge.schedule, register.read_s)


class _Turn:
    """One decision in the making. It reads the state, and collects outputs."""

    def __init__(
        self, controllers: Mapping[str, Controller], state: PricingState, roster: Roster
    ) -> None:
        self._state, self._roster = state, roster
        self._controllers = controllers
        self._outputs: list[Outbound] = []
        self._alerted: set[str] = set()
        self._cars = {
            key: standing_of(roster, roster.present[key], charge, charge.offered_wh)
            for key, charge in state.charges.items()
        }

    def take(self, facts: Sequence[Fact], drifted: bool) -> list[Outbound]:
        state, roster = self._state, self._roster
        for fact in facts:
            if isinstance(fact, Requested):
                self._quote(fact.session)
        kinds = {type(fact) for fact in facts}
        if Closed in kinds:
            return self._outputs + outputs.removals(roster, list(state.commands))
        planned = {}
        if drifted or Configured in kinds or self._is_outdated():
            planned = self._plan()
        elif state.plan is not None and kinds & {Chosen, Ended}:
            self._outputs.append(
                outputs.power_plan(roster, state.revision + 1, state.plan.steps, self._cars)
            )
        self._outputs += outputs.setpoints(state, roster, state.revision + 1, planned)
        if Configured in kinds:
            gone = [key for key in state.commands if key not in roster.outlets]
            self._outputs += outputs.removals(roster, gone)
        return self._outputs

    def _is_outdated(self) -> bool:
        """Whether the standing plan no longer fits. As in the paper, a car that leaves with its
        energy is no reason for a new one.
        """
        state, roster = self._state, self._roster
        for key, standing in self._cars.items():
            charge, car = state.charges[key], standing.car
            if standing.planned_as != charge.planned_as:
                return True
            if car.scheduled and car.energy_kwh:
                ahead_wh = schedule.allowed_wh(
                    charge.schedule, roster.now_s, standing.session.departure_s
                )
                if ahead_wh < car.energy_kwh * 1000 - _SHORT_WH:
                    return True
        for promise in state.plan.promises if state.plan else ():
            if promise.session_id not in self._cars:
                gone = roster.ended.get(promise.session_id)
                if gone is None or gone.register.total_mwh / MWH_PER_WH < promise.energy_wh - 1:
                    return True
        return False

    def _controller(self) -> Controller:
        name = self._roster.site.control.controller
        if name not in self._controllers:
            self._alert("controller-missing", f"this worker lacks {name!r}, and used benchmark")
            return CONTROLLERS["benchmark"]
        controller = self._controllers[name]
        wants_forecast = controller.forecaster not in (None, "naive") and bool(self._cars)
        missing = wants_forecast and fresh_forecast(self._state, self._roster) is None
        if missing and not self._state.forecast_missed:
            self._alert("forecast-missing", "there is no fresh forecast; the naive one is used")
        return controller

    def _quote(self, session: Session) -> None:
        roster = self._roster
        charge = self._state.charges.get(session.id, Charge())
        drawn_wh = standing_of(roster, session, charge, None).delivered_wh
        stay_h = max(session.departure_s - roster.now_s, 0) / HOUR_S
        possible_wh = int(drawn_wh + session.rating_kw * 1000 * stay_h + 1e-6)
        energy_wh = min(round(session.energy_wh / roster.site.control.efficiency), possible_wh)
        newcomer = car_of(roster, session, max(energy_wh - drawn_wh, 0.0), scheduled=True)
        others = {key: standing for key, standing in self._cars.items() if key != session.id}
        situation = situation_of(self._state, roster, others)
        try:
            menu = self._controller().quote(situation, newcomer).menu
        except SolverError as error:
            self._alert("solver-failed", f"{error}; the price assumes full power")
            menu = _FALLBACK.quote(situation, newcomer).menu
        self._outputs.append(outputs.offer(roster, session, menu, energy_wh))
        if session.id in self._cars:
            self._cars[session.id] = standing_of(roster, session, charge, energy_wh)

    def _plan(self) -> dict[str, schedule.Schedule]:
        state, roster = self._state, self._roster
        situation = situation_of(state, roster, self._cars)
        try:
            plan = self._controller().plan(situation)
        except SolverError as error:
            self._alert("solver-failed", f"{error}; every car gets full power")
            plan = _FALLBACK.plan(situation)
        for key, standing in self._cars.items():
            if standing.at_risk and not state.charges[key].at_risk:
                self._warn_of_risk(standing)
        self._outputs.append(
            outputs.power_plan(roster, state.revision + 1, outputs.steps_of(plan), self._cars)
        )
        return outputs.schedules_of(plan, self._cars, roster.now_s)

    def _warn_of_risk(self, standing: Standing) -> None:
        session = standing.session
        self._outputs.append(
            Alert(
                **self._roster.header(f"alert:promise-at-risk:{session.id}:{self._roster.inputs}"),
                kind="promise-at-risk",
                message=f"{standing.car.energy_kwh:.1f} kWh is owed, more than the stay allows",
                session_id=session.id,
                charger_id=session.charger_id,
            )
        )

    def _alert(self, kind: str, message: str) -> None:
        if kind not in self._alerted:
            self._alerted.add(kind)
            header = self._roster.header(f"alert:{kind}:{self._roster.inputs}")
            self._outputs.append(Alert(**header, kind=kind, message=message))
