import math
from datetime import timedelta

import numpy as np
import pytest

import wattfare_schemas as events
from tests.support.live import Live, at
from wattfare import Site
from wattfare.clock import to_seconds
from wattfare.forecasting.features import Moment, features, past_moments
from wattfare.metering.stay import Stay
from wattfare_services.forecaster.online import OnlineModel


def test_a_controller_that_wants_no_forecast_gets_none():
    site = Live(controller="benchmark")
    site.tick()
    assert not site.all(events.Forecast)


def test_an_untrained_forecast_is_the_planned_load():
    site = Live(controller="mpc-online")
    site.arrive("08:00", kwh=4)
    site.tick()
    forecast = site.last(events.Forecast)
    assert forecast.load_kw == forecast.planned_kw == (6.6, 2.8, *[0] * 30)


def test_a_forecast_is_scored_once_its_horizon_has_passed_and_only_then_learnt_from():
    site = Live(controller="mpc-online", forecast={"horizon_steps": 2})
    site.arrive("08:15", kwh=1)
    site.depart("08:30", 1000)
    site.tick("08:30")
    assert site.last(events.Forecast).score is None
    assert not any(site.last(events.Forecast).load_kw)
    site.tick("08:45")
    forecast = site.last(events.Forecast)
    # The forecast of 08:00 said 0 and 0 kW, and 0 and 4 came.
    assert (forecast.score.forecasts, forecast.score.peak_rmse_kw) == (1, 4)
    assert forecast.score.rmse_kw == pytest.approx(math.sqrt(8), abs=1e-4)
    assert forecast.load_kw[0] == 0 < forecast.load_kw[1]


def test_history_teaches_the_morning_rush_of_workdays_and_is_not_billed():
    site = Live("07:45", controller="mpc-online")
    days = [at("09:00") - timedelta(days=back) for back in range(84, 0, -1)]
    stay = {"energy_wh": 13_200, "power_kw": 6.6}
    sessions = [
        {"arrival_at": day, "departure_at": day + timedelta(hours=2), **stay}
        for day in days
        for _ in range(3 * (day.weekday() < 5))
    ]
    site.send(events.History, start=days[0], end=site.now, sessions=sessions)
    site.tick("08:00")
    load_kw = site.last(events.Forecast).load_kw
    assert np.mean(load_kw[4:12]) > 5 > np.mean(load_kw[20:])
    assert site.last(events.Peak).energy_kwh == 0


def test_past_moments_know_only_the_cars_that_had_come():
    site = Site().changed(forecast={"history_steps": 2, "horizon_steps": 4})
    start_s = to_seconds(at("09:00"))
    stays = [Stay(start_s + 1800, start_s + 9000, 3, 4), Stay(start_s + 4500, start_s + 9000, 1, 4)]
    _, (moment, actual_kw) = past_moments(site, stays, start_s, start_s + 7200, 3600)
    assert (moment.past_kw.tolist(), moment.cars) == ([4, 4], 1)
    assert (moment.planned_kw.tolist(), actual_kw.tolist()) == ([4, 0, 0, 0], [4, 4, 0, 0])


def test_features_are_the_paper_s():
    moment = Moment(to_seconds(at("2023-09-08 06:00")), np.full(96, 26.4), np.zeros(32), 2, 8)
    values = features(Site(), moment)
    assert values[:128] == pytest.approx([1] * 96 + [0] * 32)
    # A quarter of the chargers, all working, a quarter of the day, and a Saturday to come.
    assert [*values[128:132], values[-1]] == pytest.approx([0.25, 1, 1, 0, 0])


def test_weights_restore_a_model_exactly_and_a_full_site_does_not_make_it_diverge():
    site, random = Site(), np.random.default_rng(1)
    model = OnlineModel.untrained(site)
    moment = Moment(to_seconds(at("09:00")), np.full(96, 52.8), np.full(32, 50.0), 8, 8)
    for _ in range(50):
        model.learn(site, moment, 50 + random.random(32))
    restored = OnlineModel(model.weights())
    for each in (model, restored):
        each.learn(site, moment, np.full(32, 51.0))
    assert np.array_equal(restored.predict(site, moment), model.predict(site, moment))
    assert model.predict(site, moment) == pytest.approx(np.full(32, 51), abs=0.1)
