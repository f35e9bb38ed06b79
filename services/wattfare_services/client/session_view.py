"""One session, as the public topics show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from wattfare.fields import Option, Service
from wattfare.receipts import Cost, EnergyPrice, price_session
from wattfare.site.settings import Site
from wattfare_schemas.outbound import PriceOffer, Receipt, Setpoint
from wattfare_schemas.plans import Promise
from wattfare_schemas.sessions import CostTerms, SessionRecord
from wattfare_schemas.signals import LimitReport
from wattfare_services.client.charger_view import ChargerView


@dataclass(frozen=True, slots=True)
class SessionView:
    """The newest events of a session at one moment. Any of them may be missing.

    Attributes:
        record: Where it stands. The other events are only looked up by what this says.
        offers: By their revisions.
        charger: Where it is or was. By now that may have another car.
        caps: Those that hold its charger down now, or will.
    """

    id: str
    site: Site
    now: datetime
    record: SessionRecord | None
    offers: Mapping[int, PriceOffer]
    promise: Promise | None
    receipt: Receipt | None
    charger_id: str | None
    charger: ChargerView
    caps: Sequence[LimitReport]

    @property
    def has_limits(self) -> bool:
        """Whether anything but its charger may hold its power down."""
        return self.site.wiring.has_limits or bool(self.caps)

    @property
    def setpoint(self) -> Setpoint | None:
        """Its charger's setpoint, while that is for this session."""
        return self.charger.setpoint if self.charger.session_id == self.id else None

    @property
    def charger_problem(self) -> str | None:
        """What is wrong with its charger, as a `charger-status` names it."""
        charger = self.charger
        if not charger.in_service:
            return "out-of-service"
        if charger.status is not None and charger.status.status != "online":
            return charger.status.status
        answer = charger.answer
        if answer is None or self.record is None or answer.timestamp < self.record.arrival_at:
            return None
        return answer.status if answer.status == "schedule-rejected" else None

    @property
    def newest_offer(self) -> PriceOffer | None:
        """The offer with the highest revision."""
        return self.offers[max(self.offers)] if self.offers else None

    @property
    def open_offer(self) -> PriceOffer | None:
        """The offer that waits for the driver's choice, if any."""
        offer = self.offers.get((self.record and self.record.open_offer_revision) or 0)
        return offer if offer and self.now <= offer.expires_at and not self.receipt else None

    @property
    def standing_offer(self) -> PriceOffer | None:
        """The offer that the promise rests on. Of a session that is long over, it is the newest."""
        revision = self.record.offer_revision if self.record else None
        return self.offers.get(revision or 0) or self.newest_offer

    @property
    def choice(self) -> Option | None:
        """The choice that holds, if there is one yet."""
        return self.record.choice if self.record else None

    @property
    def has_chosen(self) -> bool:
        """Whether it has a choice that is not the site's default."""
        return self.record is not None and not (self.choice is None or self.record.by_default)

    @property
    def is_unasked(self) -> bool:
        """Whether nobody has asked for any energy, so that it is planned on what is expected."""
        promise = self.promise
        offer = self.standing_offer
        is_expected = promise is not None and promise.expected_wh is not None
        return is_expected and not (offer and offer.requested_wh)

    @property
    def group(self) -> str | None:
        """The group whose prices it has."""
        return self.record.group if self.record else None

    @property
    def delivered_wh(self) -> int:
        """Its energy so far."""
        return self.record.energy_wh if self.record else 0

    @property
    def terms(self) -> CostTerms | None:
        """The terms on which its cost grows, while it is open."""
        return self.record.terms if self.record and not self.receipt else None

    def has_caught_up(self, revision: int, *, with_plan: bool) -> bool:
        """Whether its record has a revision, and all that the record names has come too.

        Those events come on other topics, which keep no order among themselves.
        """
        if (record := self.record) is None or record.revision < revision:
            return False
        if record.receipt_revision:
            return self.receipt is not None and self.receipt.revision >= record.receipt_revision
        named = filter(None, (record.offer_revision, record.open_offer_revision))
        if not all(each in self.offers for each in named):
            return False
        if self.setpoint is None or (promise := self.promise) is None or not with_plan:
            return not with_plan
        is_closed = record.choice and not (record.open_offer_revision or record.is_offer_due)
        if is_closed and promise.closed_revision < max(self.offers, default=0):
            return False
        return (promise.choice, promise.choice_count) == (record.choice, record.choice_count)

    def cost(self) -> Cost | None:
        """What it has cost so far."""
        if (terms := self.terms) is None:
            return None
        priced = self.site.tariff, terms.prices, terms.fees, self.delivered_wh
        return price_session(*priced, free_wh=terms.free_wh, idle_s=terms.idle_until_s(self.now))

    def cost_with(self, offer: PriceOffer, choice: Service) -> Cost:
        """What it will have cost in all, if the driver takes an offer and gets its energy."""
        terms = self.terms
        earlier = terms.prices if terms and self.choice else ()
        delivered_wh = self.delivered_wh
        menu = offer.menu
        price = EnergyPrice(
            from_wh=delivered_wh if earlier else 0,
            choice=choice,
            price_per_kwh=menu.scheduled_per_kwh if choice == "scheduled" else menu.regular_per_kwh,
            regular_per_kwh=menu.regular_per_kwh,
        )
        return price_session(
            self.site.tariff,
            (*earlier, price),
            offer.fees,
            max(offer.energy_wh, delivered_wh),
            free_wh=offer.free_wh,
            idle_s=terms.idle_until_s(self.now) if terms else 0,
        )
