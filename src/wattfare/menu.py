"""The menus that a site may offer, and the search for the most profitable one."""

from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from wattfare.choice import ChoiceModel
from wattfare.fields import Floats, Frozen, Price

_MOST_PRICES = 100


class Menu(Frozen):
    scheduled_per_kwh: Price
    regular_per_kwh: Price

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheduled_per_kwh > self.regular_per_kwh:
            raise ValueError("the SCHEDULED price may not be above the REGULAR one")
        return self


class PriceGrid(Frozen):
    """Every pair of prices on the grid in which SCHEDULED is strictly the lower."""

    scheduled_min_per_kwh: Price = Decimal("0.15")
    regular_min_per_kwh: Price = Decimal("0.30")
    max_per_kwh: Price = Decimal("0.65")
    step_per_kwh: Price = Field(Decimal("0.05"), gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        lowest = min(self.scheduled_min_per_kwh, self.regular_min_per_kwh)
        if self.max_per_kwh - lowest > _MOST_PRICES * self.step_per_kwh:
            raise ValueError(f"the grid has over {_MOST_PRICES} prices; widen step_per_kwh")
        if not self.menus():
            raise ValueError("the grid has no menu with SCHEDULED below REGULAR; raise max_per_kwh")
        return self

    def menus(self) -> tuple[Menu, ...]:
        def prices(lowest: Decimal) -> list[Decimal]:
            steps = (lowest + at * self.step_per_kwh for at in range(_MOST_PRICES + 1))
            return [price for price in steps if price <= self.max_per_kwh]

        return tuple(
            Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)
            for regular in prices(self.regular_min_per_kwh)
            for scheduled in prices(self.scheduled_min_per_kwh)
            if scheduled < regular
        )


class Candidates(NamedTuple):
    menus: tuple[Menu, ...]
    scheduled_per_kwh: Floats
    regular_per_kwh: Floats


@lru_cache(maxsize=256)
def candidates(source: PriceGrid | Menu) -> Candidates:
    menus = (source,) if isinstance(source, Menu) else source.menus()
    return Candidates(
        menus,
        np.array([float(menu.scheduled_per_kwh) for menu in menus]),
        np.array([float(menu.regular_per_kwh) for menu in menus]),
    )


class BranchCosts(NamedTuple):
    """The site's least energy cost plus demand term, for each answer that a driver can give."""

    scheduled: float
    regular: float
    leave: float


@dataclass(frozen=True, slots=True)
class Quote:
    """`expected_cost` is net of the newcomer's payment; the cars present pay the same anyway."""

    menu: Menu
    expected_cost: float


def best_menu(
    offered: Candidates, model: ChoiceModel, costs: BranchCosts, energy_kwh: float
) -> Quote:
    """Equation 1. With the energy fixed, no plan depends on a price, so this is arithmetic."""
    chances = model.chances(offered.scheduled_per_kwh, offered.regular_per_kwh)
    # Costs count from LEAVE's, so that a large bill for the cars present blurs no comparison.
    added = chances.scheduled * (
        costs.scheduled - costs.leave - offered.scheduled_per_kwh * energy_kwh
    ) + chances.regular * (costs.regular - costs.leave - offered.regular_per_kwh * energy_kwh)
    best = int(added.argmin())
    return Quote(offered.menus[best], costs.leave + float(added[best]))
