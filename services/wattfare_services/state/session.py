"""The record of one car's stay at a charger."""

from dataclasses import dataclass, field
from enum import StrEnum

from wattfare.fields import Option
from wattfare.forecasting.stays import Newcomer
from wattfare.metering.load import to_whole_wh
from wattfare.metering.occupancy import Occupancy
from wattfare.pricing.menu import Menu
from wattfare.schedule import Schedule
from wattfare_schemas.outbound import PriceOffer
from wattfare_services.state.terms import Agreement, OfferTerms, SessionRequest


class SessionPhase(StrEnum):
    """Where a session is in its life. It goes through these in order."""

    # The car is plugged in, and its driver has not yet given both energy and departure.
    AWAITING_REQUEST = "awaiting-request"
    # The first offer is out, or one that has replaced it.
    AWAITING_CHOICE = "awaiting-choice"
    # The driver has chosen, or the default was taken. The offer of a change may be open.
    CHOSEN = "chosen"
    # The session is over. Late events and corrections may still change its receipt.
    ENDED = "ended"


@dataclass(slots=True)
class Session:
    """The record of one car's stay at a charger.

    `offers` and `is_full` come from pricing's outputs, which reach each service at another moment.
    So the rules that admit inbound events must not read them, or the services would disagree.

    Attributes:
        occupancy: Its part of the ledger of its charger's meter.
        offers: By their revisions.
        is_full: Whether the car has drawn energy and now takes no more, by the newest plan.
        request: What the driver has asked for, as it stands.
        change: What they ask for in its place, while the offer for that is open.
        past_requests: The requests that were replaced, or whose offers were not taken.
        agreements: The choices so far, of which the last one holds.
        car_kw: The most that the car takes, if that is known. `car_min_kw` is the least.
        phase_share: The share of its charger's limit that the car takes, as it uses fewer phases.
        highest_kw: The most that it has drawn between two readings.
        is_answered: Whether the first choice is the driver's own answer to an offer that was out.
        free_wh: Once the session is over, its energy from the driver's allowance.
        heard_s: When its start or its last reading was received.
        correction_ids: Those of the corrections that it has had, by which a repeat is known.
        keep_until_s: When an ended session is forgotten.
        clock_behind_s: How far its charger's clock has shown itself to be behind.
        default_menu: The prices that hold in place of the offer's, if nobody can have seen that.
    """

    id: str
    charger_id: str
    rating_kw: float
    occupancy: Occupancy
    request: SessionRequest
    change: SessionRequest | None = None
    past_requests: list[SessionRequest] = field(default_factory=list)
    agreements: list[Agreement] = field(default_factory=list)
    phase: SessionPhase = SessionPhase.AWAITING_REQUEST
    driver_id: str | None = None
    by_pin: bool = False
    reference: str | None = None
    car_kw: float | None = None
    car_min_kw: float | None = None
    is_answered: bool = False
    free_wh: int = 0
    heard_s: int = 0
    keep_until_s: int = 0
    clock_behind_s: int = 0
    default_menu: Menu | None = None
    offers: dict[int, OfferTerms] = field(default_factory=dict)
    is_full: bool = False
    correction_ids: list[str] = field(default_factory=list)
    highest_kw: float = 0.0
    phase_share: float = 1.0

    @property
    def has_offer(self) -> bool:
        """Whether the request is settled, so that the offer is made or is being made."""
        return self.phase is not SessionPhase.AWAITING_REQUEST

    @property
    def is_waiting(self) -> bool:
        """Whether the driver has yet to give the request or the choice."""
        return self.phase in (SessionPhase.AWAITING_REQUEST, SessionPhase.AWAITING_CHOICE)

    @property
    def is_over(self) -> bool:
        """Whether the car has left, or the session was ended for it."""
        return self.phase is SessionPhase.ENDED

    @property
    def started_s(self) -> int:
        """When the car was plugged in."""
        return self.occupancy.started_s

    @property
    def ended_s(self) -> int | None:
        """When the car left, or None until the session is over."""
        return (self.occupancy.stretch.ended_s or self.read_s) if self.is_over else None

    @property
    def drawn_mwh(self) -> int:
        """The energy that it is billed so far."""
        return self.occupancy.shares.billed_mwh

    @property
    def read_s(self) -> int:
        """The time of its newest believed count."""
        return self.occupancy.stretch.read_s

    @property
    def rose_s(self) -> int:
        """When its count last rose."""
        return self.occupancy.stretch.rose_s

    @property
    def power_kw(self) -> float:
        """The most that is planned for the car: the lower of its own power and the rating."""
        return min(self.rating_kw * self.phase_share, self.car_kw or self.rating_kw)

    @property
    def max_kw(self) -> float:
        """The charger's rating, or the higher power that its meter has shown."""
        return self.occupancy.stretch.steady.max_kw(self.occupancy.rating_kw)

    @property
    def disputed_wh(self) -> int:
        """The energy that the meter may have shown, and that is not billed."""
        return to_whole_wh(self.occupancy.shares.disputed_mwh)

    @property
    def energy_wh(self) -> int | None:
        """The energy that was asked for, if any."""
        return self.request.energy_wh

    @property
    def departure_s(self) -> int | None:
        """The departure that was given, if any."""
        return self.request.departure_s

    @property
    def requests(self) -> list[SessionRequest]:
        """Every request so far, beginning with the one that stands."""
        return [self.request, *self.past_requests, *([self.change] if self.change else [])]

    @property
    def newest_request(self) -> SessionRequest:
        """The request with the highest revision."""
        return max(self.requests, key=lambda each: each.revision)

    @property
    def first_offered_s(self) -> int:
        """When the first offer was made."""
        return min(each.offered_s for each in self.requests)

    @property
    def deadline_s(self) -> int | None:
        """When the wait for the driver's request or choice runs out, or None if there is none."""
        if self.is_waiting:
            return self.request.deadline_s
        return None if self.change is None else self.change.deadline_s

    @property
    def choice(self) -> Option | None:
        """The first choice, or if that was LEAVE, the one by which the driver charged after all."""
        if not self.agreements:
            return None
        return next((each.choice for each in self.agreements if each.choice != "leave"), "leave")

    @property
    def current_choice(self) -> Option | None:
        """The choice that holds now."""
        return self.agreements[-1].choice if self.agreements else None

    @property
    def is_default_choice(self) -> bool:
        """Whether that is the site's, as the driver made none."""
        return bool(self.agreements) and self.agreements[-1].is_default

    @property
    def choices_on_offer(self) -> set[Option]:
        """All that was chosen on the offer that stands. More than one means a switch or a stop."""
        return {each.choice for each in self.agreements if each.revision == self.request.revision}

    @property
    def stops_at_energy(self) -> bool:
        """Whether the driver wants no more than the energy asked for, even as REGULAR."""
        return (self.agreements[-1] if self.agreements else self.request).stops_at_energy

    @property
    def newcomer(self) -> Newcomer:
        """What there is to go by, for an expectation of the car."""
        return self.newcomer_with(self.request)

    def newcomer_with(self, request: SessionRequest) -> Newcomer:
        """The same under another request. A site's default is no word of the driver's."""
        departure_s = request.departure_s if request.has_stated_departure else None
        energy_wh = request.energy_wh if request.has_stated_energy else None
        return Newcomer(
            self.started_s, self.rating_kw, self.driver_id, departure_s, energy_wh or None
        )

    def take_offer(self, offer: PriceOffer) -> None:
        """Lock an offer's terms."""
        if offer.revision not in self.offers:
            self.offers[offer.revision] = OfferTerms.from_offer(offer)

    def offer(self, revision: int) -> OfferTerms:
        """Look an offer up by its revision. There must be at least one.

        A choice that was sent unseen may be ahead of its offer. The one before then stands in.
        """
        offers = self.offers
        if revision not in offers:
            revision = max((each for each in offers if each < revision), default=min(offers))
        return offers[revision]

    @property
    def standing_offer(self) -> OfferTerms | None:
        """The offer that its promise and its fees rest on, if it has one yet."""
        return self.offer(self.request.revision) if self.offers else None

    @property
    def is_offer_due(self) -> bool:
        """Whether pricing has yet to answer its newest request."""
        return self.has_offer and (self.change or self.request).revision not in self.offers

    @property
    def promised_wh(self) -> int:
        """The energy that the site owes, by the standing offer and what the driver chose."""
        if (offer := self.standing_offer) is None or self.current_choice == "leave":
            return 0
        chosen_wh = self.agreements[-1].chosen_wh if self.agreements else None
        return min(offer.energy_wh, chosen_wh or offer.energy_wh)

    @property
    def due_s(self) -> int:
        """The departure that was given, or that its promise rests on. With neither, it is zero."""
        if given_s := self.request.departure_s:
            return given_s
        offer = self.standing_offer
        return offer.departure_s if offer is not None and offer.energy_wh > 0 else 0

    @property
    def reserved(self) -> Schedule:
        """The power that is kept free for its change, while the offer of that is open."""
        offer = None if self.change is None else self.offers.get(self.change.revision)
        return [] if offer is None else offer.reserved
