"""One session, as the public topics show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from wattfare.fields import Service
from wattfare.metering.load import to_mwh
from wattfare.metering.tolerance import is_plausible
from wattfare.receipts import Cost, EnergyPrice, price_session
from wattfare.site.settings import Site
from wattfare_schemas.inbound import Arrival, Request
from wattfare_schemas.outbound import PriceOffer, Receipt, RunningCost, Setpoint
from wattfare_schemas.plans import Promise
from wattfare_schemas.repeats import ignored_request
from wattfare_schemas.signals import LimitReport
from wattfare_services.client.charger_view import ChargerView


@dataclass(frozen=True, slots=True)
class SessionView:
    """The newest events of a session at one moment. Any of them may be missing.

    Attributes:
        offers: By their revisions.
        charger: Where it is or was. By now that may have another car.
        caps: Those that hold its charger down now, or will.
    """

    id: str
    site: Site
    now: datetime
    arrival: Arrival | None
    offers: Mapping[int, PriceOffer]
    promise: Promise | None
    running_cost: RunningCost | None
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
        if answer is None or self.arrival is None or answer.timestamp < self.arrival.timestamp:
            return None
        return answer.status if answer.status == "schedule-rejected" else None

    @property
    def newest_offer(self) -> PriceOffer | None:
        """The offer with the highest revision."""
        return self.offers[max(self.offers)] if self.offers else None

    @property
    def open_offer(self) -> PriceOffer | None:
        """The offer that waits for the driver's choice, if any."""
        offer = self.newest_offer
        if offer is None or self.receipt is not None or self.now > offer.expires_at:
            return None
        promise = self.promise
        if promise is None or promise.choice is None:
            return offer
        return offer if offer.revision > max(promise.closed_revision, promise.revision) else None

    @property
    def standing_offer(self) -> PriceOffer | None:
        """The offer that the promise rests on. Until there is a choice, that is the newest."""
        if self.promise is None or self.promise.choice is None:
            return self.newest_offer
        return self.offers.get(self.promise.revision) or self.newest_offer

    def has_answered(self, request: Request) -> bool:
        """Whether a request's offer has come, or the open one is for just what it asks."""
        own = (each for each in self.offers.values() if each.requested_at == request.timestamp)
        if any(_answers(offer, request) for offer in own):
            return True
        if (offer := self.open_offer) is None or (standing := self.standing_offer) is None:
            return False
        kept = {"energy_wh": standing.requested_wh, "departure_at": standing.departure_at}
        left_out = {key: value for key, value in kept.items() if getattr(request, key) is None}
        return _answers(offer, request.model_copy(update=left_out))

    @property
    def has_chosen(self) -> bool:
        """Whether it has a choice that is not the site's default."""
        promise = self.promise
        return promise is not None and promise.choice is not None and not promise.by_default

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
        known = self.standing_offer or self.arrival
        return None if known is None else known.group

    @property
    def metered_wh(self) -> float | None:
        """Its energy by its newest plausible reading, if there is a recent one."""
        baseline_wh = None if self.arrival is None else self.arrival.register_wh
        if self.running_cost is not None:
            baseline_wh = self.running_cost.baseline_wh
        if baseline_wh is not None and self.arrival is not None:
            stay_s = (self.now - self.arrival.timestamp).total_seconds()
            rating_kw = self.site.ratings_kw.get(self.arrival.charger_id, 0)
            for reading in reversed(self.charger.readings):
                metered_wh = reading.register_wh - baseline_wh
                is_own = reading.session_id == self.id
                if is_own and is_plausible(to_mwh(metered_wh), stay_s, rating_kw):
                    return metered_wh
        return None

    @property
    def delivered_wh(self) -> float:
        """Its energy for its driver: as metered, or else by its plan."""
        if (metered_wh := self.metered_wh) is not None:
            return metered_wh
        return 0.0 if self.promise is None else self.promise.delivered_wh

    def cost(self) -> Cost | None:
        """What it has cost so far: the last running cost, carried forward to the newest reading."""
        if (terms := self.running_cost) is None or self.receipt is not None:
            return None
        return price_session(
            self.site.tariff,
            terms.prices,
            terms.fees,
            round(self.delivered_wh),
            free_wh=terms.free_wh,
            idle_s=self._idle_s(),
        )

    def cost_with(self, offer: PriceOffer, choice: Service) -> Cost:
        """What it will have cost in all, if the driver takes an offer and gets its energy."""
        terms = self.running_cost
        is_change = self.promise is not None and self.promise.choice is not None
        earlier = terms.prices if terms and is_change else ()
        delivered_wh = round(self.delivered_wh)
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
            idle_s=self._idle_s(),
        )

    def _idle_s(self) -> int:
        if (terms := self.running_cost) is None:
            return 0
        since_s = (self.now - (terms.idle_from or self.now)).total_seconds()
        return terms.idle_s + max(int(since_s), 0)


def _answers(offer: PriceOffer, request: Request) -> bool:
    return ignored_request(request, offer.requested_wh, offer.departure_at, offer.group) is None
