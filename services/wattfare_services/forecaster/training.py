"""Fits the paper's elastic net and XGBoost forecasts to past sessions."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, floor_step, to_datetime
from wattfare.errors import InputError
from wattfare.fields import Flags, Floats
from wattfare.forecasting.features import features, past_moments, scale_kw
from wattfare.forecasting.trained import FitErrors, LinearModel, ModelKind, TrainedModel, TreeModel
from wattfare.metering.stay import Stay
from wattfare.site.settings import Site, TrainingSettings

MIN_DAYS = 28


class Samples(NamedTuple):
    """Training data with a row for each hour: its features, and the scaled load above the plan."""

    inputs: Floats
    extras: Floats

    def only(self, rows: Flags) -> "Samples":
        """Select some rows."""
        return Samples(self.inputs[rows], self.extras[rows])


def train(site: Site, stays: Sequence[Stay], end_s: int, kind: ModelKind) -> TrainedModel:
    """Fit a model to the stays that began before `end_s`.

    The oldest part of them trains it, the next validates it, and the newest tests it.
    """
    settings = site.forecast.training
    oldest_s = end_s - settings.max_days * DAY_S
    earlier_s = [stay.arrival_s for stay in stays if oldest_s <= stay.arrival_s < end_s]
    start_s = floor_step(min(earlier_s, default=end_s))
    if end_s - start_s < MIN_DAYS * DAY_S:
        raise InputError(
            f"the {kind} forecast needs {MIN_DAYS} days of earlier sessions to train on, and has "
            f"{(end_s - start_s) // DAY_S}. Give it more days (in a replay or study, by a later "
            "--from), or use mpc-online."
        )
    moments = list(past_moments(site, stays, start_s, end_s, HOUR_S))
    samples = Samples(
        np.array([features(site, moment) for moment, _ in moments]),
        np.array([actual_kw - moment.planned_kw for moment, actual_kw in moments]) / scale_kw(site),
    )
    is_workday = np.array([site.is_workday(moment.start_s) for moment, _ in moments])
    parts = []
    predicted = np.zeros_like(samples.extras)
    splits = _split(len(moments), settings, site.forecast.horizon_steps // 4)
    for days in (is_workday, ~is_workday):
        # A short validation span may hold no day of this kind.
        checked = splits[1] & days if (splits[1] & days).any() else splits[1]
        fit = fit_linear if kind == "linear" else fit_trees
        parts.append(fit(samples.only(splits[0] & days), samples.only(checked), settings))
        predicted[days] = [parts[-1].apply(row) for row in samples.inputs[days]]

    def errors(rows: Flags) -> FitErrors:
        model_kw, naive_kw = (
            round(math.sqrt(np.mean((guess - samples.extras[rows]) ** 2)) * scale_kw(site), 4)
            for guess in (np.maximum(predicted[rows], 0.0), 0.0)
        )
        return FitErrors(moments=int(rows.sum()), rmse_kw=model_kw, naive_rmse_kw=naive_kw)

    return TrainedModel(
        kind=kind,
        history_steps=site.forecast.history_steps,
        horizon_steps=site.forecast.horizon_steps,
        start=to_datetime(start_s),
        end=to_datetime(end_s),
        train=errors(splits[0]),
        validation=errors(splits[1]),
        test=errors(splits[2]),
        workday=parts[0],
        other_day=parts[1],
    )


def _split(hours: int, settings: TrainingSettings, horizon_h: int) -> tuple[Flags, Flags, Flags]:
    """Mark the training, validation and test hours.

    A horizon is left out between them, so that no target of one part lies in the next.
    """
    at = np.arange(hours)
    test = int(hours * (1 - settings.test_share))
    validation = test - int(hours * settings.validation_share)
    return at < validation - horizon_h, (at >= validation) & (at < test - horizon_h), at >= test


def fit_linear(train: Samples, validation: Samples, settings: TrainingSettings) -> LinearModel:
    """Fit a multi-task elastic net, with the penalty that does best on the validation data."""
    from sklearn.linear_model import MultiTaskElasticNet

    mean_in = train.inputs.mean(axis=0)
    mean_out = train.extras.mean(axis=0)
    # Rotating the rows leaves the optimum as it is, and turns thousands of them into a hundred.
    rotation, inputs = np.linalg.qr(train.inputs - mean_in)
    extras = rotation.T @ (train.extras - mean_out)
    rows = len(train.inputs)
    # From the smallest penalty that leaves every weight at zero.
    largest = np.linalg.norm(inputs.T @ extras, axis=1).max() / rows / settings.l1_ratio
    net = MultiTaskElasticNet(
        l1_ratio=settings.l1_ratio, fit_intercept=False, warm_start=True, max_iter=5000
    )
    fits = []
    for penalty in max(largest, 1e-9) * np.logspace(-0.3, -3, settings.penalties):
        net.set_params(alpha=penalty * rows / len(inputs))
        weights = net.fit(inputs, extras).coef_.copy()
        intercepts = mean_out - weights @ mean_in
        error = np.mean((validation.inputs @ weights.T + intercepts - validation.extras) ** 2)
        fits.append((error, penalty, intercepts, weights))
    _, penalty, intercepts, weights = min(fits, key=lambda fit: fit[0])
    return LinearModel(
        penalty=penalty, intercepts=intercepts.tolist(), weights=weights.ravel().tolist()
    )


def boost(train: Samples, validation: Samples, settings: TrainingSettings) -> tuple[Any, Floats]:
    """Train XGBoost. It returns the model up to its best round, and the means that it adds to."""
    import xgboost

    means = train.extras.mean(axis=0)
    parameters = {
        "max_depth": settings.tree_depth,
        "eta": settings.tree_rate,
        "subsample": settings.tree_sampling,
        "colsample_bytree": settings.tree_sampling,
        "max_bin": 64,
        "base_score": 0.0,
        "seed": 0,
    }
    booster = xgboost.train(
        parameters,
        xgboost.DMatrix(train.inputs, train.extras - means),
        settings.tree_rounds,
        evals=[(xgboost.DMatrix(validation.inputs, validation.extras - means), "validation")],
        early_stopping_rounds=settings.early_stop_rounds,
        verbose_eval=False,
    )
    return booster[: booster.best_iteration + 1], means


def fit_trees(train: Samples, validation: Samples, settings: TrainingSettings) -> TreeModel:
    """Train XGBoost, and convert its forest to plain numbers."""
    booster, means = boost(train, validation, settings)
    forest = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
    feature_at = []
    thresholds = []
    leaves = []
    for tree in forest["trees"]:
        level = [0]
        for _ in range(settings.tree_depth):
            below: list[int] = []
            for node in level:
                # A leaf above the last level becomes a split with itself on both sides.
                children = tree["left_children"][node], tree["right_children"][node]
                is_leaf = children[0] < 0
                feature_at.append(0 if is_leaf else tree["split_indices"][node])
                thresholds.append(0.0 if is_leaf else tree["split_conditions"][node])
                below += (node, node) if is_leaf else children
            level = below
        leaves += [round(tree["split_conditions"][node], 7) for node in level]
    return TreeModel(
        depth=settings.tree_depth,
        intercepts=means.tolist(),
        steps=forest["tree_info"],
        features=tuple(feature_at),
        thresholds=tuple(thresholds),
        leaves=tuple(leaves),
    )
