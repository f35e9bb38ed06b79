"""Which topic carries which event, and under what key."""

from collections.abc import Mapping

from wattfare_schemas import (
    alerts,
    forecasts,
    inbound,
    outbound,
    plans,
    sessions,
    signals,
    stations,
)
from wattfare_schemas.base import Event
from wattfare_schemas.outcomes import Outcome

DEFAULT_PREFIX = "wattfare."
JOURNAL = "journal"
CHECKPOINTS = "checkpoints"
BOOKMARKS = "bookmarks"

INBOUND: Mapping[str, tuple[type[Event], ...]] = {
    "sites": (inbound.SiteConfigured, inbound.SiteClosed),
    "arrivals": (inbound.Arrival,),
    "requests": (inbound.Request,),
    "choices": (inbound.Choice,),
    "meter": (inbound.MeterReading,),
    "departures": (inbound.Departure,),
    "charger-status": (inbound.ChargerStatus,),
    "limit-tests": (inbound.LimitTest,),
    "corrections": (inbound.Correction, inbound.WriteOff),
    "notices": (inbound.Notice,),
    "acknowledgements": (inbound.Acknowledgement,),
    "prices": (signals.Prices,),
    "limits": (signals.Limit, signals.LimitRemoved),
    "ticks": (inbound.Tick,),
    "history": (inbound.History, inbound.BuildingHistory, inbound.ModelPart),
}
OUTBOUND: Mapping[str, tuple[type[Event], ...]] = {
    "price-offers": (outbound.PriceOffer,),
    "setpoints": (outbound.Setpoint, outbound.SetpointRemoved),
    "plans": (plans.PowerPlan,),
    "plan-changes": (plans.PlanChange,),
    "forecasts": (
        forecasts.Forecast,
        forecasts.PeakForecast,
        forecasts.BuildingForecast,
        forecasts.ChoiceForecast,
        forecasts.StayForecast,
    ),
    "peaks": (outbound.Peak,),
    "loads": (outbound.MeteredLoad,),
    "sessions": (sessions.SessionRecord,),
    "outcomes": (Outcome,),
    "unassigned": (sessions.UnassignedEnergy,),
    "costs": (sessions.RunningCost,),
    "bills": (outbound.Receipt, outbound.Statement),
    "limit-reports": (signals.LimitReport,),
    "stations": (stations.StationReport,),
    "alerts": (outbound.Alert,),
    "alert-states": (alerts.AlertState,),
    "progress": (outbound.Progress,),
    "dead-letters": (outbound.DeadLetter,),
}
_TOPICS = {model: topic for topic, models in {**INBOUND, **OUTBOUND}.items() for model in models}


def topic_of(event: Event) -> str:
    """The name of an event's topic, without the prefix."""
    return _TOPICS[type(event)]


def key_of(event: Event) -> bytes:
    """An event's record key: the site's id, or for a setpoint `site/charger`."""
    if isinstance(event, outbound.Setpoint | outbound.SetpointRemoved):
        return f"{event.site_id}/{event.charger_id}".encode()
    return event.site_id.encode()


def type_of(model: type[Event]) -> str:
    """The value of the `type` field in that model's events."""
    return str(model.model_fields["type"].default)
