"""The learner of drivers' choices, which the forecaster and `wattfare choices` share.

The constants were chosen on SlrpEV's 2021 and 2022.
"""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wattfare.clock import DAY_S
from wattfare.forecasting.drivers import remember_driver
from wattfare.pricing.choice import LogitChoice, logistic
from wattfare.pricing.estimate import FEATURES, GAP, Estimate, Occasion, without_negative_slope
from wattfare_schemas.forecasts import ChoiceFit, DiscountEffect
from wattfare_services.forecaster.choices.answer import Answer
from wattfare_services.forecaster.choices.regression import BayesianLogisticRegression
from wattfare_services.forecaster.choices.scores import ChoiceScores
from wattfare_services.forecaster.choices.weights import AnswerWeights

# Five US cents a kWh, in the choice model's unit.
_USUAL_GAP = 33
# The prior's standard deviations. That of the constant is for the log odds at the usual gap.
_PRIOR_DEVIATIONS = {
    "constant": 1.0,
    "gap": 0.007,
    "hour_sine": 0.25,
    "hour_cosine": 0.25,
    "habit": 3.0,
}
# With those, the log odds are taken to drift by about 0.4 in three months.
_DRIFT_LIFETIME_S = 1_000 * DAY_S
# A driver's answer counts this much beside their next. A habit starts as if this many answers had
# been just as expected.
_HABIT_FADING = 0.9
_HABIT_PRIOR_ANSWERS = 3
_SHOWN_DISCOUNTS = 7
_DEVIATIONS_95 = 1.96


class Start(NamedTuple):
    """The settings of the choice model that learning starts from."""

    price_factor: float
    regular_bias: float
    gap_slope: float

    @classmethod
    def of(cls, model: LogitChoice) -> "Start":
        """Take them from a site's model."""
        return cls(model.price_factor, model.regular_bias, model.gap_slope)


class PastAnswers(NamedTuple):
    """One driver's faded count of answers, and how many more were SCHEDULED than was expected."""

    answers: float = 0.0
    surplus: float = 0.0

    @property
    def habit(self) -> float:
        """The feature that they give."""
        return self.surplus / (self.answers + _HABIT_PRIOR_ANSWERS)


@lru_cache(maxsize=256)
def _prior(start: Start, features: int) -> Estimate:
    mean = np.zeros(features)
    mean[: GAP + 1] = -start.regular_bias, start.gap_slope
    independent = np.diag([_PRIOR_DEVIATIONS[name] ** 2 for name in FEATURES[:features]])
    # The constant is the log odds at the usual gap, less that gap times the slope.
    to_weights = np.eye(features)
    to_weights[0, GAP] = -_USUAL_GAP
    covariance = to_weights @ independent @ to_weights.T
    return Estimate.of(without_negative_slope(mean, covariance), covariance)


@dataclass(slots=True)
class ChoiceLearner:
    """What has been learnt of one site's drivers.

    Attributes:
        overall: The estimate by the discount alone. It describes the drivers as a whole.
        detailed: The estimate by all features, from which prices are quoted.
        learnt_s: The time of the last answer.
        drivers: The past answers of the most recent drivers.
    """

    start: Start
    overall: Estimate
    detailed: Estimate
    learnt_s: int = 0
    answer_count: int = 0
    drivers: dict[str, PastAnswers] = field(default_factory=dict)
    weights: AnswerWeights = field(default_factory=AnswerWeights)
    scores: ChoiceScores = field(default_factory=ChoiceScores)

    @classmethod
    def untrained(cls, model: LogitChoice) -> "ChoiceLearner":
        """Make a learner that knows only a site's own model."""
        start = Start.of(model)
        return cls(start, _prior(start, GAP + 1), _prior(start, len(FEATURES)))

    def learn(self, answer: Answer) -> None:
        """Score the prediction of an answer, and then learn from it."""
        time_s, hour, discount_per_kwh, is_scheduled, driver_id, _ = answer
        start = self.start
        gap = start.price_factor * discount_per_kwh
        past = self.drivers.get(driver_id or "", PastAnswers())
        features = dict(zip(FEATURES, Occasion(hour, past.habit).features(gap), strict=True))
        overall, detailed = (self._regression(e, time_s) for e in (self.overall, self.detailed))
        prior_chance = float(logistic(start.gap_slope * gap - start.regular_bias))
        chance = detailed.predict_proba_one(features)[True]
        self.scores.add(chance, prior_chance, is_scheduled=is_scheduled)
        if driver_id is not None:
            expected = detailed.predict_proba_one(features | {"habit": 0.0})[True]
            surplus = past.surplus * _HABIT_FADING + is_scheduled - expected
            past = PastAnswers(past.answers * _HABIT_FADING + 1, surplus)
            remember_driver(self.drivers, driver_id, past)
        weight = self.weights.add(answer, chance)
        for regression in (overall, detailed):
            regression.learn_one(features, is_scheduled, weight)
        self.overall = overall.estimate
        self.detailed = detailed.estimate
        self.learnt_s = time_s
        self.answer_count += 1

    def _regression(self, estimate: Estimate, time_s: int) -> BayesianLogisticRegression:
        regression = BayesianLogisticRegression(_prior(self.start, len(estimate.mean)), estimate)
        regression.forget(max(time_s - self.learnt_s, 0) / _DRIFT_LIFETIME_S)
        return regression

    def fit(self) -> ChoiceFit:
        """Describe the drivers as a whole: their model, and what a discount buys."""
        factor = self.start.price_factor
        # The usual gap as a round price, with one digit and no exponent.
        step_per_kwh = Decimal(
            np.format_float_positional(_USUAL_GAP / factor, 1, fractional=False, trim="-")
        )
        effects = []
        low = 0.0
        for discount_per_kwh in (steps * step_per_kwh for steps in range(_SHOWN_DISCOUNTS)):
            features = np.array([1.0, factor * float(discount_per_kwh)])
            # A larger discount never lowers the share, so the lower end does not fall either.
            low = max(low, self.overall.chance(features, -_DEVIATIONS_95))
            effects.append(
                DiscountEffect(
                    discount_per_kwh=discount_per_kwh,
                    share=round(self.overall.chance(features), 4),
                    low=round(low, 4),
                    high=round(self.overall.chance(features, _DEVIATIONS_95), 4),
                )
            )
        return ChoiceFit(
            answers=self.answer_count,
            price_factor=factor,
            regular_bias=round(-self.overall.mean[0], 4),
            gap_slope=round(self.overall.mean[GAP], 6),
            discounts=tuple(effects),
            score=self.scores.summary(),
        )
