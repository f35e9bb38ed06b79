"""A load forecast that was trained once, stored as plain numbers.

Using it needs neither the library that trained it nor pickle.
"""

from functools import cached_property
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import AwareDatetime, Field, model_validator

from wattfare.fields import Floats, FrozenModel
from wattfare.forecasting.features import OTHER_FEATURES, Moment, features, scale_kw
from wattfare.site.settings import Site

ModelKind = Literal["linear", "xgboost"]
KINDS: tuple[ModelKind, ...] = get_args(ModelKind)
_Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class LinearModel(FrozenModel):
    """An elastic net. `weights` has one row of features for each quarter hour ahead."""

    type: Literal["linear"] = "linear"
    penalty: float
    intercepts: tuple[_Number, ...]
    weights: tuple[_Number, ...]

    def fits(self, inputs: int, outputs: int) -> bool:
        """Whether the model has the right count of numbers for so many inputs and outputs."""
        return (len(self.intercepts), len(self.weights)) == (outputs, inputs * outputs)

    @cached_property
    def _matrix(self) -> Floats:
        return np.array(self.weights).reshape(len(self.intercepts), -1)

    def apply(self, inputs: Floats) -> Floats:
        """Predict each quarter hour ahead from an input vector."""
        return np.array(self.intercepts, np.float64) + self._matrix @ inputs


class TreeModel(FrozenModel):
    """XGBoost's forest, as full binary trees that are stored level by level.

    Tree t adds its leaf to the quarter hour `steps[t]`. From node n, a feature below the threshold
    leads to node 2n + 1, and any other to node 2n + 2.
    """

    type: Literal["trees"] = "trees"
    depth: int = Field(ge=1, le=6)
    intercepts: tuple[_Number, ...]
    steps: tuple[Annotated[int, Field(ge=0)], ...]
    features: tuple[Annotated[int, Field(ge=0)], ...]
    thresholds: tuple[_Number, ...]
    leaves: tuple[_Number, ...]

    def fits(self, inputs: int, outputs: int) -> bool:
        """Whether the model has the right count of numbers for so many inputs and outputs."""
        trees = len(self.steps)
        leaves = 2**self.depth
        return (
            len(self.intercepts) == outputs > max(self.steps, default=0)
            and len(self.features) == len(self.thresholds) == trees * (leaves - 1)
            and len(self.leaves) == trees * leaves
            and max(self.features, default=0) < inputs
        )

    @cached_property
    def _arrays(self) -> tuple[NDArray[Any], ...]:
        indices = (np.array(each, np.int64) for each in (self.steps, self.features))
        return *indices, np.array(self.thresholds, np.float32), np.array(self.leaves)

    def apply(self, inputs: Floats) -> Floats:
        """Predict each quarter hour ahead from an input vector."""
        steps, feature_at, threshold_at, leaf_at = self._arrays
        splits = 2**self.depth - 1
        trees = np.arange(len(steps))
        # XGBoost compares in single precision.
        single = inputs.astype(np.float32)
        first = trees * splits
        node = np.zeros_like(trees)
        for _ in range(self.depth):
            at = first + node
            node = 2 * node + 1 + (single[feature_at[at]] >= threshold_at[at])
        leaves = leaf_at[first + trees + node - splits]
        sums: Floats = np.bincount(steps, leaves, len(self.intercepts)).astype(np.float64)
        return sums + self.intercepts


DayModel = Annotated[LinearModel | TreeModel, Field(discriminator="type")]


class FitErrors(FrozenModel):
    """A model's root mean square error on one part of the history, and the naive forecast's."""

    moments: int
    rmse_kw: float
    naive_rmse_kw: float


class TrainedModel(FrozenModel):
    """The content of a model file: one model for workdays, and one for other days.

    Each predicts the load that comes on top of the plan.
    """

    version: Literal[1] = 1
    kind: ModelKind
    history_steps: int = Field(ge=1, le=672)
    horizon_steps: int = Field(ge=1, le=96)
    start: AwareDatetime
    end: AwareDatetime
    train: FitErrors
    validation: FitErrors
    test: FitErrors
    workday: DayModel
    other_day: DayModel

    @model_validator(mode="after")
    def _check(self) -> Self:
        inputs = self.history_steps + self.horizon_steps + OTHER_FEATURES
        parts = self.workday, self.other_day
        if not all(part.fits(inputs, self.horizon_steps) for part in parts):
            raise ValueError("its numbers do not fit its steps")
        return self

    def suits(self, site: Site) -> bool:
        """Whether the model looks as far back and ahead as the site's settings ask."""
        steps = site.forecast.history_steps, site.forecast.horizon_steps
        return (self.history_steps, self.horizon_steps) == steps

    def predict(self, site: Site, moment: Moment) -> Floats:
        """The chargers' mean load in each quarter hour ahead, in kW."""
        part = self.workday if site.is_workday(moment.start_s) else self.other_day
        return moment.planned_kw + part.apply(features(site, moment)) * scale_kw(site)
