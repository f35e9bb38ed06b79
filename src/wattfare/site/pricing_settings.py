"""The settings of a site's prices, and of what holds if a driver says nothing."""

from decimal import Decimal
from statistics import median_low
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from wattfare.clock import DAY_S, HOUR_S
from wattfare.fields import MAX_ENERGY_WH, MAX_STAY_S, Price, Service
from wattfare.pricing.choice import LogitChoice
from wattfare.pricing.fees import FeeSettings
from wattfare.pricing.menu import Candidates, Discounts, Menu, Premiums, PriceGrid, candidates
from wattfare.site.groups import MAX_GROUPS, PRICE_KEYS, Group, plain_code

_DEFAULT_KEYS = {"energy": "default_energy_wh", "stay": "default_stay_s"}


class PricingSettings(FeeSettings):
    """The `[pricing]` section: the menus and fees, and what holds if a driver says nothing."""

    grid: PriceGrid = PriceGrid()
    fixed_menu: Menu | None = Field(None, description="Offered to everyone, in place of the grid.")
    scheduled_per_kwh: Price | None = Field(
        None, description="Everyone pays this and is planned. Only REGULAR's premium is optimised."
    )
    regular_per_kwh: Price | None = Field(
        None, description="REGULAR stays at this price, and only the discount is optimised."
    )
    choice: LogitChoice = LogitChoice()
    search: Literal["branches", "paper"] = Field(
        "branches", description="One plan for each answer, or the paper's one plan for each menu."
    )
    default_choice: Service | None = Field(
        None, description="Holds until the driver chooses, and for good if they never do."
    )
    offer_life_s: int = Field(300, ge=1, le=DAY_S)
    request_wait_s: int = Field(
        900, ge=0, le=DAY_S, description="How long an arrival may lack energy and departure."
    )
    default_energy_wh: int = Field(20_000, gt=0, le=MAX_ENERGY_WH)
    default_stay_s: int = Field(4 * HOUR_S, ge=60, le=MAX_STAY_S)
    learn_defaults: tuple[Literal["energy", "stay"], ...] = Field(
        ("energy", "stay"),
        description="Which of those two are learnt, and not promised. Left out, those not set.",
    )
    default_per_kwh: Price | None = Field(
        None, description="The price of a session that was over before its offer was made."
    )
    groups: tuple[Group, ...] = Field((), max_length=MAX_GROUPS)

    def model_post_init(self, _context: Any) -> None:
        """Unless `learn_defaults` is given, learn the defaults that are not."""
        given = self.model_fields_set
        if "learn_defaults" not in given:
            unset = tuple(name for name, key in _DEFAULT_KEYS.items() if key not in given)
            vars(self)["learn_defaults"] = unset

    @model_validator(mode="after")
    def _check(self) -> Self:
        for owner in (self, *self.groups):
            given = [key for key in PRICE_KEYS if getattr(owner, key) is not None]
            if len(given) > 1:
                whom = f" {owner.id!r}" if isinstance(owner, Group) else ""
                raise ValueError(f"give{whom} either {given[0]} or {given[1]}, and not both")
        codes = [plain_code(group.code) for group in self.groups if group.code]
        for key, values in (("id", [group.id for group in self.groups]), ("code", codes)):
            if len(set(values)) < len(values):
                raise ValueError(f"two groups have the same {key}")
        return self

    def with_changes(self, changes: dict[str, Any]) -> dict[str, Any]:
        """These settings with some keys changed. A default that is given is no longer learnt."""
        learnt = tuple(name for name in self.learn_defaults if _DEFAULT_KEYS[name] not in changes)
        return dict(self) | {"learn_defaults": learnt} | changes

    @property
    def set_energy_wh(self) -> int | None:
        """The energy that is asked for on a silent driver's behalf, unless that is learnt."""
        return None if "energy" in self.learn_defaults else self.default_energy_wh

    def set_departure_s(self, now_s: int) -> int | None:
        """The departure that is given on a silent driver's behalf, unless that is learnt."""
        return None if "stay" in self.learn_defaults else now_s + self.default_stay_s

    def group(self, group_id: str | None) -> Group | None:
        """Look a group up by its id."""
        return next((group for group in self.groups if group.id == group_id), None)

    def for_group(self, group_id: str | None) -> "PricingSettings":
        """The settings that hold for a group's drivers. An unknown group has the site's."""
        if (group := self.group(group_id)) is None:
            return self
        return self.model_copy(update=group.overrides())

    @property
    def candidates(self) -> Candidates:
        """The menus that may be offered."""
        if self.regular_per_kwh is not None:
            return candidates(Discounts(self.regular_per_kwh, self.grid))
        if self.scheduled_per_kwh is not None:
            return candidates(Premiums(self.scheduled_per_kwh, self.grid))
        return candidates(self.fixed_menu or self.grid)

    @property
    def usual_per_kwh(self) -> Decimal | None:
        """The price that drivers are used to, and that a silent one pays, if the site has one."""
        if self.is_flat and self.fixed_menu is not None:
            return self.fixed_menu.regular_per_kwh
        return self.regular_per_kwh if self.scheduled_per_kwh is None else self.scheduled_per_kwh

    @property
    def has_one_set_price(self) -> bool:
        """Whether one price is today's, and only a discount or a premium on it is optimised."""
        return self.regular_per_kwh is not None or self.scheduled_per_kwh is not None

    @property
    def is_optimised(self) -> bool:
        """Whether both prices are chosen for profit, so that drivers may pay more than today."""
        return self.fixed_menu is None and not self.has_one_set_price

    @property
    def is_flat(self) -> bool:
        """Whether charging is free or has one price, so that there is nothing to choose by."""
        menu = self.fixed_menu
        return menu is not None and menu.scheduled_per_kwh == menu.regular_per_kwh

    @property
    def usual_choice(self) -> Service:
        """The choice that holds for a driver who makes none."""
        plans_all = self.is_flat or self.scheduled_per_kwh is not None
        return self.default_choice or ("scheduled" if plans_all else "regular")

    @property
    def leave_price(self) -> Service:
        """The service whose price a driver pays who declines the offer. It has no premium."""
        return "regular" if self.scheduled_per_kwh is None else "scheduled"

    @property
    def default_menu(self) -> Menu:
        """The prices of a session whose offer nobody saw.

        Unless one is set, they are the fixed menu's, or today's SCHEDULED price, or else the middle
        REGULAR price on offer.
        """
        if self.default_per_kwh is None and self.fixed_menu is not None:
            return self.fixed_menu
        price = self.scheduled_per_kwh if self.default_per_kwh is None else self.default_per_kwh
        if price is None:
            price = median_low({menu.regular_per_kwh for menu in self.candidates.menus})
        return Menu(scheduled_per_kwh=price, regular_per_kwh=price)
