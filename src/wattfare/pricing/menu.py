"""The menus that a site may offer."""

from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from wattfare.fields import Floats, FrozenModel, Price

_MAX_PRICES = 100


class Menu(FrozenModel):
    """The two prices that a driver is offered, in the site's currency."""

    scheduled_per_kwh: Price
    regular_per_kwh: Price

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheduled_per_kwh > self.regular_per_kwh:
            raise ValueError("the SCHEDULED price may not be above the REGULAR one")
        return self


class PriceGrid(FrozenModel):
    """Every pair of prices on the grid in which SCHEDULED is strictly the lower."""

    scheduled_min_per_kwh: Price = Decimal("0.15")
    regular_min_per_kwh: Price = Decimal("0.30")
    max_per_kwh: Price = Decimal("0.65")
    step_per_kwh: Price = Field(Decimal("0.05"), gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        lowest = min(self.scheduled_min_per_kwh, self.regular_min_per_kwh)
        if self.max_per_kwh - lowest > _MAX_PRICES * self.step_per_kwh:
            raise ValueError(f"the grid has over {_MAX_PRICES} prices; widen step_per_kwh")
        if not any(self.menus()):
            raise ValueError("the grid has no menu with SCHEDULED below REGULAR; raise max_per_kwh")
        return self

    def menus(self) -> Iterator[Menu]:
        """The grid's menus, made one at a time so that checking a site stays cheap."""

        def prices(lowest: Decimal) -> Iterator[Decimal]:
            steps = (lowest + at * self.step_per_kwh for at in range(_MAX_PRICES + 1))
            return takewhile(lambda price: price <= self.max_per_kwh, steps)

        for regular in prices(self.regular_min_per_kwh):
            for scheduled in prices(self.scheduled_min_per_kwh):
                if scheduled < regular:
                    yield Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)


class Discounts(NamedTuple):
    """One REGULAR price, with each discount that a grid's step and lowest SCHEDULED price allow."""

    regular_per_kwh: Decimal
    grid: PriceGrid

    def menus(self) -> Iterator[Menu]:
        """The menus, from no discount to the largest."""
        regular = self.regular_per_kwh
        for steps in range(_MAX_PRICES + 1):
            scheduled = regular - steps * self.grid.step_per_kwh
            if not steps or scheduled >= self.grid.scheduled_min_per_kwh:
                yield Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)


class Premiums(NamedTuple):
    """One SCHEDULED price, with each premium that a grid's step and highest price allow."""

    scheduled_per_kwh: Decimal
    grid: PriceGrid

    def menus(self) -> Iterator[Menu]:
        """The menus, from a premium of one step, which is always on offer, to the largest."""
        scheduled = self.scheduled_per_kwh
        for steps in range(1, _MAX_PRICES + 1):
            regular = scheduled + steps * self.grid.step_per_kwh
            if steps == 1 or regular <= self.grid.max_per_kwh:
                yield Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)


class Candidates(NamedTuple):
    """Menus to choose among, with their prices as arrays."""

    menus: tuple[Menu, ...]
    scheduled_per_kwh: Floats
    regular_per_kwh: Floats


# Typed, since discounts and premiums from one price are equal as tuples.
@lru_cache(maxsize=256, typed=True)
def candidates(source: PriceGrid | Discounts | Premiums | Menu) -> Candidates:
    """List the menus of a grid, of some discounts or premiums, or the one fixed menu."""
    menus = (source,) if isinstance(source, Menu) else tuple(source.menus())
    return Candidates(
        menus,
        np.array([float(menu.scheduled_per_kwh) for menu in menus]),
        np.array([float(menu.regular_per_kwh) for menu in menus]),
    )
