"""The events that the forecaster publishes."""

from decimal import Decimal
from typing import Literal

from pydantic import AwareDatetime, Field

from wattfare.fields import FrozenModel
from wattfare.pricing.estimate import Estimate
from wattfare_schemas.base import Event

# Some cars are always cut short, since some drivers leave far sooner than they ever have.
_HIGH_SHARE = 0.2
_FEW_CARS = 4


class ForecastScore(FrozenModel):
    """The errors of all load forecasts whose horizon has passed.

    The naive forecast expects no more cars, and so equals the plan.
    """

    forecasts: int
    rmse_kw: float
    naive_rmse_kw: float
    peak_rmse_kw: float
    naive_peak_rmse_kw: float


class Forecast(Event):
    """The site's mean load in each step from `start`, and the planned load that this assumed."""

    type: Literal["forecast"] = "forecast"
    model: str
    start: AwareDatetime
    step_s: int
    load_kw: tuple[float, ...]
    planned_kw: tuple[float, ...]
    score: ForecastScore | None


class PeakQuantiles(FrozenModel):
    """The peak that the cars will really need even if every car is SCHEDULED, as quantiles.

    There is one for each of the forecast's `chances`.
    """

    name: str = Field(description="Of the demand charge.")
    free_kw: float = Field(description="Plans take power up to here as paid for.")
    cycle_kw: tuple[float, ...] = Field(description="On the cycle's later days.")
    day_kw: tuple[float, ...] = Field(description="Today.")
    margin_kw: float = Field(0, description="What plans need besides, as departures are unknown.")


class Calibration(FrozenModel):
    """How often the need stayed under each quantile of past `cycle_kw` forecasts."""

    forecasts: int
    under: tuple[float, ...]


class PeakForecast(Event):
    """A forecast of the cycle's peak, and of the load of the cars that have yet to arrive."""

    type: Literal["peak-forecast"] = "peak-forecast"
    start: AwareDatetime
    step_s: int
    arriving_kw: tuple[float, ...]
    activity: float = Field(description="This cycle's arrivals, as a share of the usual.")
    stay_share: float = Field(description="Of recent drivers, those who took their offer.")
    chances: tuple[float, ...]
    peaks: tuple[PeakQuantiles, ...]
    calibration: Calibration | None


class BuildingForecast(Event):
    """The building's usual load, its highest on like days, and its solar output, for a day."""

    type: Literal["building-forecast"] = "building-forecast"
    start: AwareDatetime
    step_s: int
    load_kw: tuple[float, ...]
    high_kw: tuple[float, ...]
    solar_kw: tuple[float, ...]


class DiscountEffect(FrozenModel):
    """The share of staying drivers who choose SCHEDULED at a discount, with its 95% interval."""

    discount_per_kwh: Decimal
    share: float
    low: float
    high: float


class ShareBin(FrozenModel):
    """Some answers, with the predicted and the real share of SCHEDULED among them."""

    answers: int
    predicted: float
    real: float


class ChoiceScore(FrozenModel):
    """How well answers were predicted, each before it was learnt."""

    log_loss: float
    log_loss_prior: float = Field(description="Of the fixed model that learning started from.")
    overall: ShareBin
    by_chance: tuple[ShareBin, ...]


class ChoiceFit(FrozenModel):
    """The choice model that fits a site's drivers as a whole, and what a discount buys."""

    answers: int
    price_factor: float
    regular_bias: float
    gap_slope: float
    discounts: tuple[DiscountEffect, ...]
    score: ChoiceScore | None


class ChoiceForecast(Event):
    """What has been learnt of how the site's drivers choose. Pricing quotes from the newest."""

    type: Literal["choice-forecast"] = "choice-forecast"
    fit: ChoiceFit
    estimate: Estimate
    habits: dict[str, float] = Field(description="By driver, those that have just changed.")


class LearntStay(FrozenModel):
    """What one ended session has shown of its driver and its car."""

    driver_id: str | None
    hour: float = Field(description="The site's time of day at which it began.")
    is_workday: bool
    rating_kw: float = Field(description="That of its charger.")
    stay_s: int
    need_wh: int = Field(description="An estimate, if the car left before it was full.")
    power_kw: float | None = Field(description="Null if the car took all that it was allowed.")
    stated_stay_s: int | None
    stated_wh: int | None


class StayForecast(Event):
    """What the forecaster has newly learnt of when drivers leave, and of what their cars take."""

    type: Literal["stay-forecast"] = "stay-forecast"
    sessions: int = Field(description="How many it has learnt from in all.")
    stays: tuple[LearntStay, ...] = Field((), description="Those since the last, oldest first.")
    recent_cars: int = Field(0, description="How many of the last cars are counted below.")
    cut_short_cars: int = Field(
        0, description="Those that were held back, and left while they still wanted energy."
    )

    @property
    def is_often_cut_short(self) -> bool:
        """Whether so many cars were cut short that the operator should know."""
        return self.cut_short_cars > max(_HIGH_SHARE * self.recent_cars, _FEW_CARS)


AnyForecast = Forecast | PeakForecast | BuildingForecast | ChoiceForecast | StayForecast
