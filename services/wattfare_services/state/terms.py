"""What a driver has asked for, been offered and chosen, each time that they did."""

import math
from dataclasses import dataclass
from decimal import Decimal

from wattfare.clock import HOUR_S, to_seconds
from wattfare.fields import Option, Service
from wattfare.pricing.fees import Fees
from wattfare.schedule import Schedule
from wattfare_schemas.outbound import PriceOffer
from wattfare_schemas.schedules import to_schedule


@dataclass(slots=True)
class SessionRequest:
    """The energy and the departure that one offer answers.

    Attributes:
        energy_wh: The session's total. Until the driver says, it is any default that the site file
            sets, and else None.
        departure_s: When the driver will leave, or the same.
        deadline_s: When the wait for the request, or then for the choice, runs out.
        revision: That of its offer.
        offered_s: When that offer was made.
        stamp_s: The timestamp of the `request` event that it came from, by which a repeat is known.
        allowance_wh: The group's monthly allowance at the time.
        stops_at_energy: Whether even REGULAR stops at the energy, unless the choice says otherwise.
        leave_price: The service whose price holds if the first choice is LEAVE.
    """

    energy_wh: int | None
    departure_s: int | None
    deadline_s: int
    default_choice: Service
    revision: int = 1
    offered_s: int = 0
    stamp_s: float = 0.0
    has_stated_energy: bool = False
    has_stated_departure: bool = False
    group: str | None = None
    allowance_wh: int = 0
    stops_at_energy: bool = False
    leave_price: Service = "regular"


@dataclass(slots=True)
class Agreement:
    """A choice on one offer. It prices the energy from its start until the next agreement.

    Attributes:
        revision: That of the offer.
        stamp_s: The timestamp of the choice, by which an older one that comes late is known.
        is_default: Whether it is the site's choice, as the driver made none.
        chosen_wh: A smaller energy that the driver chose to take.
        declines_rest: Whether the driver wants no more than the promise, if that is less than was
            asked for.
    """

    revision: int
    choice: Option
    start_s: int
    stamp_s: float = 0.0
    is_default: bool = False
    chosen_wh: int | None = None
    stops_at_energy: bool = False
    declines_rest: bool = False


@dataclass(frozen=True, slots=True)
class OfferTerms:
    """What an offer promised, and at which prices.

    Attributes:
        regular_due_s: When a REGULAR car would have all of the energy.
        reserved: The power that is kept free while the offer of a change is open.
        top_up_wh: What was asked for and not promised, and the car may still get.
        departure_s: That of the request, or if it has none, the one that was expected.
    """

    energy_wh: int
    regular_due_s: int
    scheduled_per_kwh: Decimal
    regular_per_kwh: Decimal
    fees: Fees
    reserved: Schedule
    top_up_wh: int
    departure_s: int

    @classmethod
    def from_offer(cls, offer: PriceOffer) -> "OfferTerms":
        """Read the terms of an offer."""
        hours = offer.energy_wh / 1000 / offer.regular_power_kw if offer.regular_power_kw else 0.0
        due_s = to_seconds(offer.timestamp) + math.ceil(hours * HOUR_S)
        if offer.regular_end_at is not None:
            # Some of the energy may have been drawn already. The minute is room for rounding.
            due_s = min(due_s, to_seconds(offer.regular_end_at) + 60)
        prices = offer.price_scheduled_per_kwh, offer.price_regular_per_kwh
        reserved = to_schedule(offer.reserved)
        rest = offer.top_up_wh, to_seconds(offer.departure_at)
        return cls(offer.energy_wh, due_s, *prices, offer.fees, reserved, *rest)
