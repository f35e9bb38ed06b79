"""What a driver has asked for and has chosen, each time that they did."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from wattfare.fields import Option, Service

Offer = TypeVar("Offer")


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
        start_mwh: The session's energy at `start_s`, once a reading has shown it.
        stamp_s: The timestamp of the choice, by which an older one that comes late is known.
        is_default: Whether it is the site's choice, as the driver made none.
        chosen_wh: A smaller energy that the driver chose to take.
        declines_rest: Whether the driver wants no more than the promise, if that is less than was
            asked for.
    """

    revision: int
    choice: Option
    start_s: int
    start_mwh: int | None = None
    stamp_s: float = 0.0
    is_default: bool = False
    chosen_wh: int | None = None
    stops_at_energy: bool = False
    declines_rest: bool = False


def find_offer(offers: Mapping[int, Offer], revision: int) -> Offer:
    """Look an offer up by its revision. There must be at least one.

    A choice that was sent unseen may be ahead of its offer. The one before then stands in.
    """
    if revision not in offers:
        revision = max((each for each in offers if each < revision), default=min(offers))
    return offers[revision]
