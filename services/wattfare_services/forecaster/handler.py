"""The forecaster's handler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from wattfare.clock import HOUR_S, to_seconds
from wattfare.control.controllers import Controller
from wattfare.forecasting.features import Forecaster
from wattfare.site.settings import Site
from wattfare_schemas import forecasts, inbound, outbound, plans
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.schedules import plan_schedule
from wattfare_services.forecaster import load, metrics
from wattfare_services.forecaster.building import forecast_building
from wattfare_services.forecaster.choices.learner import ChoiceLearner, Start
from wattfare_services.forecaster.choices.tracking import ChoiceTracker
from wattfare_services.forecaster.online import OnlineModel
from wattfare_services.forecaster.peak import PeakModel
from wattfare_services.forecaster.state import ForecasterState
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.handler import Handler
from wattfare_services.state.site import SiteState


@dataclass
class ForecasterHandler(Handler[ForecasterState]):
    """Learns from each site's events, and publishes the forecasts that its controller uses."""

    controllers: Mapping[str, Controller]
    name = "forecaster"

    state_type = ForecasterState
    metric_samples = staticmethod(metrics.metric_samples)

    def _wanted(self, site: Site) -> str | Forecaster | None:
        controller = self.controllers.get(site.control.controller)
        return None if controller is None else controller.forecaster

    def observe(
        self, state: ForecasterState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> None:
        """Score past forecasts, and teach the models."""
        self._observe_choices(state, site_state, new_facts)
        for fact in new_facts:
            if isinstance(fact, facts.Ticked):
                load.score_and_learn(state, site_state)
            elif isinstance(fact, facts.Configured):
                self._configure(state, site_state.site)
            elif isinstance(fact, facts.ClockCorrected):
                state.pending = []
            elif isinstance(fact, facts.HistoryReceived):
                if isinstance(fact.history, inbound.ModelPart):
                    state.trained_model.receive(fact.history, site_state.site)
                elif isinstance(fact.history, inbound.History) and state.online_model:
                    load.learn_history(state.online_model, site_state.site, fact.history)
            lessons = state.stay_model.observe(site_state, fact)
            if state.peak_model is not None:
                state.peak_model.observe(site_state, fact, state.stay_model.memory, lessons)
        if site_state.is_live and state.online_model is not None:
            state.online_model.compact()

    def _observe_choices(
        self, state: ForecasterState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> None:
        """Teach the choice model. It starts afresh if the site's own has changed."""
        site = site_state.site
        for fact in new_facts:
            # At a tick too, since a restart may have brought a controller that was missing.
            if isinstance(fact, facts.Configured | facts.Ticked):
                controller = self.controllers.get(site.control.controller)
                model = site.pricing.choice
                if controller is None or not controller.learns_at(site):
                    state.choices = None
                elif state.choices is None or state.choices.learner.start != Start.of(model):
                    state.choices = ChoiceTracker(ChoiceLearner.untrained(model))
            if state.choices is not None:
                state.choices.observe(site_state, fact)

    def _configure(self, state: ForecasterState, site: Site) -> None:
        """Drop the forecasts that were made under other settings, and any unused model."""
        state.load_forecast = None
        state.peak_forecast = None
        steps = site.forecast.horizon_steps
        state.pending = [sample for sample in state.pending if len(sample.planned_kw) == steps]
        state.peak_model = state.peak_model or PeakModel() if self._wanted(site) == "peak" else None
        if self._wanted(site) != "online":
            state.online_model = None
        elif state.online_model is None or not state.online_model.suits(site):
            state.online_model = OnlineModel.untrained(site)

    def decide(
        self, state: ForecasterState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> list[Outbound]:
        """Publish the forecasts that are due."""
        of_choices = [] if state.choices is None else state.choices.decide(site_state)
        is_due = any(isinstance(f, facts.Ticked | facts.HistoryReceived) for f in new_facts)
        stays = state.stay_model
        # An operator who sees a car go should see it counted.
        has_stays = stays.has_news and (is_due or site_state.is_live or stays.has_backlog)
        of_stays = stays.forecast(site_state) if has_stays else []
        return [*self._forecast_load(state, site_state, new_facts), *of_stays, *of_choices]

    def _forecast_load(
        self, state: ForecasterState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> list[Outbound]:
        """Forecast at each tick, and after new settings or history. Some are hourly."""
        if (problem := state.trained_model.problem) is not None:
            name = f"model-refused:{site_state.input_count}"
            return [site_state.alert(name, "model-refused", problem)]
        has_changed = any(
            isinstance(f, facts.Configured | facts.HistoryReceived) for f in new_facts
        )
        if not has_changed and not any(isinstance(fact, facts.Ticked) for fact in new_facts):
            return []
        outputs: list[Outbound] = []
        peak = state.peak_forecast
        if state.peak_model is not None and (has_changed or _is_outdated(peak, site_state)):
            peak = state.peak_model.forecast(site_state)
            outputs.append(peak)
        wanted = self._wanted(site_state.site)
        # Beside a peak forecast, that of the load is only for people to watch.
        is_watched = site_state.is_live or wanted != "peak" or outputs
        if wanted and is_watched and (found := load.forecast_load(state, site_state, wanted, peak)):
            outputs.insert(0, found)
        building = site_state.site.building
        if building and (has_changed or site_state.now_s >= state.building_forecast_s + HOUR_S):
            outputs.append(forecast_building(site_state, building.max_kw))
        return outputs

    def apply(self, state: ForecasterState, site_state: SiteState, output: Outbound) -> None:
        """Remember the newest plan and forecasts, and the open offers."""
        if state.choices is not None:
            state.choices.apply(site_state, output)
        if isinstance(output, outbound.Setpoint):
            state.stay_model.take_setpoint(site_state, output)
        elif isinstance(output, plans.PowerPlan | plans.PlanChange):
            state.planned = state.planned if output.steps is None else plan_schedule(output.steps)
        elif isinstance(output, forecasts.StayForecast):
            state.stay_model.note_published(output)
        elif isinstance(output, outbound.Alert) and output.kind == "model-refused":
            state.trained_model.problem = None
        elif isinstance(output, forecasts.PeakForecast):
            state.peak_forecast = output
        elif isinstance(output, forecasts.BuildingForecast):
            state.building_forecast_s = to_seconds(output.start)
        elif isinstance(output, forecasts.Forecast):
            state.load_forecast = output
            load.keep_for_scoring(state, site_state, output)


def _is_outdated(peak: forecasts.PeakForecast | None, site_state: SiteState) -> bool:
    """Whether a new hour has begun. What a peak forecast rests on changes slowly."""
    return peak is None or to_seconds(peak.start) // HOUR_S != site_state.now_s // HOUR_S
