"""The forecaster's metrics of a site."""

from collections.abc import Iterator
from statistics import median_low

from wattfare.clock import HOUR_S, to_seconds
from wattfare.forecasting.stays import Newcomer
from wattfare.optimization.expectation import EARLY_CHANCE
from wattfare_schemas.forecasts import ChoiceFit
from wattfare_services.forecaster.state import ForecasterState
from wattfare_services.forecaster.stays import StayModel
from wattfare_services.state.metrics import W_PER_KW, MetricSample
from wattfare_services.state.site import SiteState


def metric_samples(state: ForecasterState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give the newest forecasts, and how good the earlier ones were."""
    yield from _stay_samples(state.stay_model, site_state)
    if (outlook := state.peak_forecast) is not None:
        for peak in outlook.peaks:
            median_kw = peak.cycle_kw[len(peak.cycle_kw) // 2]
            yield MetricSample("coming_peak_watts", median_kw * W_PER_KW, peak.name)
        if (calibration := outlook.calibration) is not None:
            for chance, share in zip(outlook.chances, calibration.under, strict=True):
                yield MetricSample("coming_peak_under_ratio", share, f"{chance:g}")
    if (forecast := state.load_forecast) is not None:
        step = (site_state.now_s - to_seconds(forecast.start)) // forecast.step_s
        now_kw = forecast.load_kw[min(max(step, 0), len(forecast.load_kw) - 1)]
        yield MetricSample("forecast_load_watts", now_kw * W_PER_KW)
        yield MetricSample("forecast_peak_watts", max(forecast.load_kw) * W_PER_KW)
        if (score := forecast.score) is not None:
            yield MetricSample("forecast_error_watts", score.rmse_kw * W_PER_KW, "forecast")
            yield MetricSample("forecast_error_watts", score.naive_rmse_kw * W_PER_KW, "naive")
    if state.choices is not None:
        yield from _choice_samples(state.choices.learner.fit())


def _stay_samples(stays: StayModel, site_state: SiteState) -> Iterator[MetricSample]:
    """Give what is expected of an unknown driver who comes now, and how the last cars fared."""
    now_s = site_state.now_s
    rating_kw = median_low(site_state.site.ratings_kw.values())
    expected = stays.memory.expect(site_state.site, Newcomer(now_s, rating_kw)).outcomes
    yield MetricSample("default_stay_seconds", expected.departure_by_s(EARLY_CHANCE) - now_s)
    need_kwh = float(expected.chance @ expected.need_kwh)
    yield MetricSample("default_energy_joules", round(need_kwh * W_PER_KW) * HOUR_S)
    early = [s.stay_s < s.stated_stay_s for s in stays.memory.site if s.stated_stay_s]
    yield MetricSample("left_early_ratio", sum(early) / max(len(early), 1), "stated")
    yield MetricSample("cut_short_ratio", sum(stays.cut_short) / max(len(stays.cut_short), 1))
    yield MetricSample("known_drivers", len(stays.memory.drivers))


def _choice_samples(fit: ChoiceFit) -> Iterator[MetricSample]:
    yield MetricSample("answers", fit.answers)
    for effect in fit.discounts:
        discount = f"{effect.discount_per_kwh:f}"
        yield MetricSample("discount_share_ratio", effect.share, discount)
        yield MetricSample("discount_share_low_ratio", effect.low, discount)
        yield MetricSample("discount_share_high_ratio", effect.high, discount)
    if (score := fit.score) is not None:
        yield MetricSample("scheduled_share_ratio", score.overall.predicted, "predicted")
        yield MetricSample("scheduled_share_ratio", score.overall.real, "real")
        yield MetricSample("choice_log_loss", score.log_loss, "learnt")
        yield MetricSample("choice_log_loss", score.log_loss_prior, "fixed")
