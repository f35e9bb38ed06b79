"""Each site's Prometheus metrics. They are read from its state, and so end with the site."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wattfare_services.state.metrics import MetricSample

# Each name's extra label and its meaning. Prometheus's base units are watts and joules.
SITE_METRICS: Mapping[str, tuple[str | None, str]] = {
    "live": (None, "1 for a site on the wall clock, 0 for a replay."),
    "clock_timestamp_seconds": (None, "The site's own time."),
    "clock_doubted": (None, "1 while the host's clock has moved too far to be trusted."),
    "unassigned_energy_joules": (None, "Energy that chargers gave to no session, as it is listed."),
    "unmetered_energy_joules": (None, "The cycle's energy that is estimated, and not counted."),
    "commands": ("result", "Commands that have had their outcome."),
    "disputed_energy_joules": (None, "Energy on receipts that waits for the operator's word."),
    "load_watts": (None, "Mean load in the last whole quarter hour."),
    "metered_power_watts": (None, "The cars' power between their last two readings."),
    "peak_watts": (None, "The cycle's highest 15-minute mean so far."),
    "demand_peak_watts": ("component", "The cycle's peak so far, for each demand charge."),
    "energy_joules": (None, "The cycle's energy so far."),
    "demand_charge": ("currency", "The cycle's demand charge so far."),
    "energy_cost": ("currency", "The cycle's energy cost so far."),
    "revenue": ("currency", "The cycle's receipts so far, without tax."),
    "group_revenue": ("group", "The part of that which one group's drivers paid."),
    "charges": ("kind", "The fees and the tax on the cycle's receipts so far."),
    "saving": ("currency", "What a live site's cycle has saved against unmanaged charging."),
    "open_alerts": ("severity", "A live site's alerts whose cause has not passed."),
    "energy_price": (None, "What one more kWh costs now, with any market price or its forecast."),
    "unpriced_energy_joules": (None, "The cycle's energy whose market price is not known."),
    "cap_watts": (None, "The cap on the site's import, while one holds."),
    "over_cap_joules": (None, "The energy that was drawn above the last week's caps."),
    "building_watts": (None, "The building's power as the limits count it, or zero if unknown."),
    "budgeted_watts": ("controlled", "The most that the chargers can draw under what they hold."),
    "limits_at_risk": ("kind", "Limits and caps that no plan can be sure to keep."),
    "planned_load_watts": (None, "The plan's load at this moment."),
    "promises_at_risk": (None, "Cars that are owed more than their stay still allows."),
    "promises_released": (None, "Cars that were full, and whose room may go to others."),
    "left_early_ratio": ("departure", "The share of recent drivers who left before it."),
    "cut_short_ratio": (None, "The share of the last cars that were held back, and left wanting."),
    "known_drivers": (None, "Drivers whose own past stays the forecaster knows."),
    "cars": ("choice", "Cars plugged in."),
    "choices": ("choice", "Choices made, with defaults, switches and stops."),
    "changes": ("outcome", "Changes of a promise that were offered, accepted or dropped."),
    "default_stay_seconds": (None, "The stay that nine in ten unknown drivers now outlast."),
    "default_energy_joules": (None, "The mean energy expected of an unknown driver who comes now."),
    "offer_price": ("choice", "The newest offer's price per kWh."),
    "forecast_load_watts": (None, "The newest forecast's load for this quarter hour."),
    "forecast_peak_watts": (None, "The newest forecast's highest load."),
    "coming_peak_watts": ("component", "The median peak that the cycle's later days will need."),
    "coming_peak_under_ratio": ("chance", "How often the need stayed under that quantile."),
    "forecast_error_watts": ("model", "Root mean square error of all forecasts scored so far."),
    "answers": (None, "Drivers' own answers that the choice model has learnt from."),
    "discount_share_ratio": ("discount", "The share that would choose SCHEDULED at a discount."),
    "discount_share_low_ratio": ("discount", "The lower end of that share's 95% interval."),
    "discount_share_high_ratio": ("discount", "The upper end of that share's 95% interval."),
    "scheduled_share_ratio": ("kind", "The predicted and the real share of SCHEDULED of late."),
    "choice_log_loss": ("model", "The log loss of the learnt and of the fixed choice model."),
}
_COUNTERS = {"choices", "changes", "answers", "commands"}


@dataclass(frozen=True)
class SiteCollector(Collector):
    """Reads every site's samples at each scrape."""

    read: Callable[[], Mapping[str, Iterable[MetricSample]]]

    def describe(self) -> Iterator[Metric]:
        """Describe nothing, so that registering the collector reads no state."""
        return iter(())

    def collect(self) -> Iterator[Metric]:
        """Group the samples into Prometheus's metric families."""
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for site_id, metric_samples in self.read().items():
            for name, value, label in metric_samples:
                if name not in families:
                    extra, meaning = SITE_METRICS[name]
                    kind = CounterMetricFamily if name in _COUNTERS else GaugeMetricFamily
                    labels = ["site", extra] if extra else ["site"]
                    families[name] = kind(f"wattfare_site_{name}", meaning, labels=labels)
                families[name].add_metric([site_id, label or ""], float(value))
        return iter(families.values())
