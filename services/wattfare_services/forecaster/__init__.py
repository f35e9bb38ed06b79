"""The forecaster: publishes each site's load for the hours ahead, scores it, and learns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_S, floor_step, to_datetime, to_seconds
from wattfare.controllers import Controller
from wattfare.features import Forecaster, Moment, Stay, past_moments
from wattfare.fields import Floats, PackedFloats
from wattfare_schemas.inbound import History, ModelPart
from wattfare_schemas.outbound import (
    Alert,
    BuildingForecast,
    Forecast,
    Outbound,
    PeakForecast,
    PowerPlan,
)
from wattfare_services.forecaster.building import building_forecast
from wattfare_services.forecaster.delivery import Delivery
from wattfare_services.forecaster.online import OnlineModel, StoredOnlineModel
from wattfare_services.forecaster.peak import PeakModel
from wattfare_services.forecaster.score import Errors, score_of
from wattfare_services.handling.gauges import W_PER_KW, Figure
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import (
    Chosen,
    Configured,
    Fact,
    Recalled,
    Reported,
    Requested,
    Ticked,
)

# Neighbouring quarter hours teach nearly the same, so the model learns once an hour. Going by
# the clock also keeps a replay honest: it ticks an empty site only when a car is about to come.
_LEARN_EVERY_S = HOUR_S
_MOST_SKIPPED_S = 3 * DAY_S


@dataclass(slots=True)
class Open:
    """A moment whose horizon has not passed. One that a replay skipped has no forecast."""

    start_s: int
    cars: int
    working_chargers: int
    planned_kw: PackedFloats
    forecast_kw: PackedFloats | None = None


@dataclass(slots=True)
class ForecasterState:
    plan: PowerPlan | None = None
    broken_chargers: list[str] = field(default_factory=list)
    open: list[Open] = field(default_factory=list)
    latest: Forecast | None = None
    building_s: int = 0
    scored: int = 0
    errors: Errors = field(default_factory=Errors)
    naive_errors: Errors = field(default_factory=Errors)
    online: StoredOnlineModel | None = None
    peak: PeakModel | None = None
    latest_peak: PeakForecast | None = None
    trained: Delivery = field(default_factory=Delivery)


class Forecasting:
    name = "forecaster"
    reports_refusals = False
    state_type = ForecasterState

    def __init__(self, controllers: Mapping[str, Controller]) -> None:
        self._controllers = controllers

    def _wanted(self, roster: Roster) -> str | Forecaster | None:
        controller = self._controllers.get(roster.site.control.controller)
        return None if controller is None else controller.forecaster

    def observe(self, state: ForecasterState, roster: Roster, facts: Sequence[Fact]) -> None:
        for fact in facts:
            if isinstance(fact, Ticked):
                _close_past(state, roster)
            elif isinstance(fact, Configured):
                self._configure(state, roster)
            elif isinstance(fact, Recalled):
                if isinstance(fact.history, ModelPart):
                    state.trained.receive(fact.history, roster.site)
                elif isinstance(fact.history, History) and state.online is not None:
                    _learn_history(state.online, roster, fact.history)
            elif isinstance(fact, Reported) and not fact.status.status.startswith("schedule"):
                broken = set(state.broken_chargers) - {fact.status.charger_id}
                if fact.status.status not in ("online", "in-service"):
                    broken.add(fact.status.charger_id)
                state.broken_chargers = sorted(broken)
            if state.peak is not None:
                _teach(state.peak, roster, fact)
        if roster.live and state.online is not None:
            state.online.rest()

    def _configure(self, state: ForecasterState, roster: Roster) -> None:
        horizon = roster.site.forecast.horizon_steps
        state.latest = None
        state.open = [each for each in state.open if len(each.planned_kw) == horizon]
        state.broken_chargers = [key for key in state.broken_chargers if key in roster.outlets]
        state.latest_peak = None
        state.peak = state.peak or PeakModel() if self._wanted(roster) == "peak" else None
        if self._wanted(roster) != "online":
            state.online = None
        elif state.online is None or not state.online.suits(roster.site):
            state.online = OnlineModel.untrained(roster.site)

    def decide(
        self, state: ForecasterState, roster: Roster, facts: Sequence[Fact]
    ) -> list[Outbound]:
        if state.trained.problem is not None:
            header = roster.header(f"alert:model-refused:{roster.inputs}")
            return [Alert(**header, kind="model-refused", message=state.trained.problem)]
        if not any(isinstance(fact, Ticked | Configured | Recalled) for fact in facts):
            return []
        peak = None if state.peak is None else state.peak.forecast(roster)
        outputs = [*self._load_forecast(state, roster, peak), *([peak] if peak else [])]
        is_due = roster.now_s >= state.building_s + HOUR_S
        if (building := roster.site.building) is not None and (
            is_due or any(isinstance(fact, Configured | Recalled) for fact in facts)
        ):
            outputs.append(building_forecast(roster, building.most_kw))
        return outputs

    def _load_forecast(
        self, state: ForecasterState, roster: Roster, peak: PeakForecast | None
    ) -> list[Outbound]:
        site, wanted = roster.site, self._wanted(roster)
        model = (
            wanted
            if not isinstance(wanted, str)
            else state.online or state.trained.of(wanted, site)
        )
        if model is None and wanted not in ("naive", "peak"):
            return []
        start_s = floor_step(roster.now_s)
        load_kw = planned_kw = _planned_kw(state.plan, start_s, site.forecast.horizon_steps)
        if model is not None:
            predicted_kw = model.predict(
                site, _moment(roster, _open_now(state, roster, planned_kw))
            )
            # Equation A.12, and no more than all the chargers can give. A NaN becomes the plan.
            load_kw = np.fmax(np.minimum(predicted_kw, site.capacity_kw), planned_kw)
        elif peak is not None:
            load_kw = planned_kw + np.pad(peak.arriving_kw, (0, len(planned_kw)))[: len(planned_kw)]
        forecast = Forecast(
            **roster.header(f"forecast:{roster.inputs}"),
            model=wanted if isinstance(wanted, str) else type(wanted).__name__,
            start=to_datetime(start_s),
            step_s=STEP_S,
            load_kw=load_kw.round(3).tolist(),
            planned_kw=planned_kw.round(3).tolist(),
            score=score_of(state.scored, state.errors, state.naive_errors),
        )
        return [forecast]

    def apply(self, state: ForecasterState, roster: Roster, output: Outbound) -> None:
        if isinstance(output, PowerPlan):
            state.plan = output
        elif isinstance(output, Alert) and output.kind == "model-refused":
            state.trained.problem = None
        elif isinstance(output, PeakForecast):
            state.latest_peak = output
        elif isinstance(output, BuildingForecast):
            state.building_s = to_seconds(output.start)
        elif isinstance(output, Forecast):
            state.latest = output
            moment = _open_now(state, roster, np.array(output.planned_kw))
            moment.forecast_kw = np.array(output.load_kw)
            if state.open and state.open[-1].start_s == moment.start_s:
                state.open.pop()
            state.open.append(moment)

    def awaits(self, state: ForecasterState) -> bool:
        return False

    def figures(self, state: ForecasterState, roster: Roster) -> Iterator[Figure]:
        if (outlook := state.latest_peak) is not None:
            for peak in outlook.peaks:
                yield Figure(
                    "coming_peak_watts",
                    peak.cycle_kw[len(peak.cycle_kw) // 2] * W_PER_KW,
                    peak.name,
                )
            if (calibration := outlook.calibration) is not None:
                for chance, share in zip(outlook.chances, calibration.under, strict=True):
                    yield Figure("coming_peak_under_ratio", share, f"{chance:g}")
        if (forecast := state.latest) is not None:
            yield Figure("forecast_load_watts", forecast.load_kw[0] * W_PER_KW)
            yield Figure("forecast_peak_watts", max(forecast.load_kw) * W_PER_KW)
            if (score := forecast.score) is not None:
                yield Figure("forecast_error_watts", score.rmse_kw * W_PER_KW, "forecast")
                yield Figure("forecast_error_watts", score.naive_rmse_kw * W_PER_KW, "naive")


def _open_now(state: ForecasterState, roster: Roster, planned_kw: Floats) -> Open:
    working = len(roster.outlets) - len(state.broken_chargers)
    return Open(floor_step(roster.now_s), len(roster.present), working, planned_kw)


def _moment(roster: Roster, at: Open) -> Moment:
    first_s = at.start_s - roster.site.forecast.history_steps * STEP_S
    past_kw = roster.cars_kw(first_s, at.start_s)
    return Moment(at.start_s, past_kw, at.planned_kw, at.cars, at.working_chargers)


def _planned_kw(plan: PowerPlan | None, start_s: int, steps: int) -> Floats:
    """The plan's mean power in each quarter hour."""
    if plan is None or not plan.steps:
        return np.zeros(steps)
    edges_s, energy_kws = [to_seconds(plan.steps[0].start)], [0.0]
    for step in plan.steps:
        edges_s.append(edges_s[-1] + step.duration_s)
        energy_kws.append(energy_kws[-1] + step.duration_s * step.power_kw)
    by_edge_kws = np.interp(start_s + STEP_S * np.arange(steps + 1), edges_s, energy_kws)
    return (by_edge_kws[1:] - by_edge_kws[:-1]) / STEP_S


def _close_past(state: ForecasterState, roster: Roster) -> None:
    """Score each forecast whose horizon has passed, and only then learn from it."""
    horizon = roster.site.forecast.horizon_steps
    if state.online is not None and state.open and not roster.live:
        last = state.open[-1]
        first_s = last.start_s + _LEARN_EVERY_S - last.start_s % _LEARN_EVERY_S
        skipped_s = range(first_s, min(roster.tick_s, first_s + _MOST_SKIPPED_S), _LEARN_EVERY_S)
        state.open += [Open(s, 0, last.working_chargers, np.zeros(horizon)) for s in skipped_s]
    # One step more than the horizon, for the readings of the last one to come in.
    while state.open and state.open[0].start_s + (horizon + 1) * STEP_S <= roster.tick_s:
        past = state.open.pop(0)
        actual_kw = roster.cars_kw(past.start_s, past.start_s + horizon * STEP_S)
        if past.forecast_kw is not None:
            state.scored += 1
            state.errors.add(past.forecast_kw, actual_kw)
            state.naive_errors.add(past.planned_kw, actual_kw)
        if state.online is not None and past.start_s % _LEARN_EVERY_S == 0:
            state.online.learn(roster.site, _moment(roster, past), actual_kw)


def _teach(model: PeakModel, roster: Roster, fact: Fact) -> None:
    if isinstance(fact, Ticked | Configured):
        model.advance(roster)
    elif isinstance(fact, Requested):
        model.request(roster, fact.session)
    elif isinstance(fact, Chosen):
        model.answer(fact.session)
    elif isinstance(fact, Recalled) and isinstance(fact.history, History):
        model.recall(roster, _stays_of(fact.history), to_seconds(fact.history.end))


def _stays_of(history: History) -> list[Stay]:
    return [
        Stay(to_seconds(s.arrival_at), to_seconds(s.departure_at), s.energy_wh / 1000, s.power_kw)
        for s in history.sessions
    ]


def _learn_history(model: OnlineModel, roster: Roster, history: History) -> None:
    stays = _stays_of(history)
    start_s, end_s = to_seconds(history.start), to_seconds(history.end)
    for moment, actual_kw in past_moments(roster.site, stays, start_s, end_s, _LEARN_EVERY_S):
        model.learn(roster.site, moment, actual_kw)
