"""A kind of driver, such as staff or visitors, with prices of its own."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field

from wattfare.fields import FrozenModel, Id, Price, Service
from wattfare.pricing.fees import GraceS, TaxShare
from wattfare.pricing.menu import Menu, PriceGrid

MAX_GROUPS = 100
_OWN_KEYS = ("id", "code", "priority", "free_kwh_per_month")
# Each of these says how a menu is found, so only one may be given. A group that sets one, or a
# grid, takes none from the site.
PRICE_KEYS = ("fixed_menu", "scheduled_per_kwh", "regular_per_kwh")


def plain_code(code: str) -> str:
    """Write a group's code as it is compared, since phones add capitals and spaces."""
    return "".join(code.split()).casefold()


def _check_code(code: str) -> str:
    if len(plain_code(code)) < 4:
        raise ValueError("a code needs at least 4 characters besides spaces")
    return code


class Group(FrozenModel):
    """One of `[[pricing.groups]]`. A price or a fee that it leaves out is the site's."""

    id: Id
    code: Annotated[str, Field(max_length=64), AfterValidator(_check_code)] | None = Field(
        None, description="What a driver enters on a phone, once, to join the group."
    )
    priority: int = Field(0, ge=-100, le=100, description="Under limits, the higher goes first.")
    free_kwh_per_month: float = Field(0, ge=0, le=1e6, description="For each driver.")
    grid: PriceGrid | None = None
    fixed_menu: Menu | None = None
    scheduled_per_kwh: Price | None = None
    regular_per_kwh: Price | None = None
    default_per_kwh: Price | None = None
    default_choice: Service | None = None
    session_fee: Price | None = None
    idle_fee_per_hour: Price | None = None
    idle_grace_s: GraceS | None = None
    tax_share: TaxShare | None = None
    prices_include_tax: bool | None = None

    def overrides(self) -> dict[str, Any]:
        """The keys of `[pricing]` that are different for this group."""
        own = {key: value for key, value in self if value is not None and key not in _OWN_KEYS}
        if own.keys().isdisjoint(("grid", *PRICE_KEYS)):
            return own
        return dict.fromkeys((*PRICE_KEYS, "default_per_kwh")) | own
