import json

import numpy as np
import pytest
import xgboost
from sklearn.linear_model import MultiTaskElasticNet

import wattfare_schemas as events
from tests.support import wattfare
from tests.support.live import Live, at
from wattfare import InputError, Site
from wattfare.clock import to_seconds
from wattfare.metering.stay import Stay
from wattfare.site.settings import TrainingSettings
from wattfare_schemas import inbound
from wattfare_services.api import replay
from wattfare_services.forecaster.training import Samples, boost, fit_linear, fit_trees, train

END_S = to_seconds(at("00:00"))


def samples(seed, rows):
    random = np.random.default_rng(seed)
    inputs = random.random((rows, 12))
    extras = np.stack([inputs[:, 0] - inputs[:, 3], inputs[:, 1] > 0.5, np.zeros(rows)], axis=1)
    return Samples(inputs, extras + random.normal(0, 0.1, extras.shape))


def workday_mornings(days):
    mornings_s = [END_S + day * 86_400 + 9 * 3600 for day in days]
    return [Stay(s, s + 7200, 13.2, 6.6) for s in mornings_s if Site().is_workday(s)]


@pytest.fixture(scope="module")
def model():
    return train(Site(), workday_mornings(range(-60, 0)), END_S, "linear")


def test_the_saved_trees_predict_what_xgboost_does():
    data = samples(0, 60), samples(1, 60), TrainingSettings()
    booster, means = boost(*data)
    unseen = np.concatenate([samples(2, 50).inputs, data[0].inputs])
    own = [trees.apply(row) for trees in [fit_trees(*data)] for row in unseen]
    assert np.array(own) == pytest.approx(
        booster.predict(xgboost.DMatrix(unseen)) + means, abs=1e-5
    )


def test_the_saved_linear_model_is_scikit_learn_s_on_the_whole_data():
    linear = fit_linear(samples(0, 400), samples(1, 100), TrainingSettings())
    direct = MultiTaskElasticNet(alpha=linear.penalty, l1_ratio=0.5, tol=1e-10).fit(
        *samples(0, 400)
    )
    unseen = samples(2, 20).inputs
    assert np.array([linear.apply(row) for row in unseen]) == pytest.approx(
        direct.predict(unseen), abs=2e-3
    )


def test_later_sessions_change_nothing_and_the_parts_follow_in_time(model):
    with_later = train(Site(), workday_mornings(range(-60, 30)), END_S, "linear")
    assert with_later.model_dump() == model.model_dump()
    assert model.train.moments / model.test.moments == pytest.approx(70 / 15, rel=0.03)
    assert model.test.rmse_kw < 0.7 * model.test.naive_rmse_kw
    # The last week is test data, so a rush in it leaves the fitted numbers as they were.
    rushed = train(Site(), workday_mornings([*range(-60, 0), -1, -1, -1]), END_S, "linear")
    assert (rushed.workday.weights, rushed.train) == (model.workday.weights, model.train)
    assert rushed.test != model.test


def test_too_little_history_is_explained():
    with pytest.raises(
        InputError, match="needs 28 days of earlier sessions to train on, and has 0"
    ):
        replay("sample", controller="mpc-xgboost", last_day="2022-01-10")


def test_a_worker_uses_a_model_once_it_is_whole_and_keeps_it_over_a_bad_one(model, monkeypatch):
    monkeypatch.setattr(inbound, "MODEL_PART_CHARS", 30_000)
    site = Live(controller="mpc-linear")
    *rest, last = inbound.model_parts(model)
    for part in [last, *rest[1:]]:
        site.send(events.ModelPart, **part)
    assert not site.all(events.Forecast)
    site.send(events.ModelPart, **rest[0])
    assert max(site.last(events.Forecast).load_kw[4:12]) > 2

    broken = json.loads(model.model_dump_json())
    broken["workday"]["weights"] = [1.0]
    broken["other_day"] = broken["workday"]
    site.send(events.ModelPart, model_id="b", index=0, count=1, text=json.dumps(broken))
    site.tick()
    assert site.alerts() == ["model-refused"]
    assert max(site.last(events.Forecast, start=at("08:15")).load_kw) > 2


@pytest.mark.slow
def test_train_saves_json_that_replay_takes_for_the_right_controller_only(tmp_path):
    file = tmp_path / "model.json"
    done = wattfare("train", "sample", "--to", "2022-03-01", "--out", file)
    assert (done.returncode, "validation" in done.stdout) == (0, True)
    assert json.loads(file.read_text())["version"] == 1
    days = {"model": file, "first_day": "2022-03-02", "last_day": "2022-03-04"}
    score = replay("sample", controller="mpc-linear", **days).summary()["forecast"]
    assert score["rmse_kw"] != score["naive_rmse_kw"]
    with pytest.raises(InputError, match="the controller must be mpc-linear"):
        replay("sample", controller="mpc-xgboost", **days)
