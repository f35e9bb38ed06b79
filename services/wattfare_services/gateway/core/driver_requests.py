"""Asks for an offer on a driver's behalf, by what their card and their car say.

What the driver has typed comes first, then the car, and then the card's usual request.
"""

from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from wattfare.fields import MAX_ENERGY_WH, MAX_STAY_S, Service
from wattfare_schemas import inbound
from wattfare_schemas.outcomes import Outcome
from wattfare_services.client.commands import send_command, shown_outcome
from wattfare_services.client.session_view import SessionView
from wattfare_services.client.times import next_at, now
from wattfare_services.gateway.core.messages import CarNeeds
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.io.access_file import Card, is_pin

# A station waits for its answer meanwhile, and the services usually take a tenth of a second.
SERVICES_ANSWER_WITHIN_S = 3
# A card's usual departure that is further off than this has just passed, and is not tomorrow's.
_MAX_USUAL_STAY = timedelta(hours=18)
# A car repeats its needs whenever its schedule changes, and its estimates wander by this much.
_SAME_WH = 1_000
_SAME_TIME = timedelta(minutes=15)
_TERMS = ("energy_wh", "departure_at")


class _CardTerms(NamedTuple):
    """Whose a card is, and what it usually asks for. `asked` has only the fields that it gives."""

    driver_id: str | None
    asked: dict[str, Any]
    choice: Service | None


def _given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}


def _started_at(transaction: Transaction) -> datetime:
    return datetime.fromtimestamp(transaction.started_s, UTC)


async def wait_for_stop(connection: StationConnection) -> Outcome | None:
    """Wait a little for the outcome of a station's last stop."""
    view = connection.context.view
    if (key := connection.stop_id) is None:
        return None
    return await view.until(lambda: shown_outcome(view, key), SERVICES_ANSWER_WITHIN_S)


class DriverRequests:
    """Sends the arrivals, requests and choices of one station's sessions."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._context = connection.context
        self._view = connection.context.view

    def _read_card(self, tag: str, arrival: datetime) -> _CardTerms:
        card = self._context.access.card(tag)
        tag = "" if self._connection.station.is_own_tag(tag) or is_pin(tag) else tag
        driver_id = (card and card.driver) or tag or None
        if card is None or card.blocked:
            return _CardTerms(driver_id, {}, None)
        energy_wh = (card.energy_kwh or 0) * 1000
        departure_at = self._usual_departure(card, arrival)
        asked = _given(energy_wh=energy_wh, departure_at=departure_at, group=card.group)
        return _CardTerms(driver_id, asked, card.choice)

    def _usual_departure(self, card: Card, arrival: datetime) -> datetime | None:
        if card.departure is not None:
            leaves = next_at(card.departure, arrival, self._view.site.zone)
            if leaves - arrival <= _MAX_USUAL_STAY:
                return leaves
        return None if card.stay_hours is None else arrival + timedelta(hours=card.stay_hours)

    def _arrival(self, transaction: Transaction, **fields: Any) -> inbound.Arrival:
        common = self._connection.session_fields(transaction, _started_at(transaction))
        return inbound.Arrival(**common, **fields)

    def _choice(
        self, transaction: Transaction, choice: Service, at: datetime, revision: int | None
    ) -> inbound.Choice:
        fields = self._view.header(at) | {"session_id": transaction.session_id}
        return inbound.Choice(**fields, choice=choice, automatic=True, revision=revision)

    async def publish_arrival(self, transaction: Transaction, tag: str) -> None:
        """Start a session, with the card's usual request and choice if it has them."""
        card = self._read_card(tag, _started_at(transaction))
        reference = transaction.reference or str(transaction.id)
        own = {"register_wh": transaction.start_wh, "reference": reference}
        events: list[inbound.Inbound] = [
            self._arrival(
                transaction, **own, **card.asked, driver_id=card.driver_id, by_pin=is_pin(tag)
            )
        ]
        if card.choice:
            events.append(self._choice(transaction, card.choice, _started_at(transaction), 1))
        await self._context.bus.publish(events)

    async def take_start_register(self, transaction: Transaction, start_wh: float | None) -> None:
        """Give a session the time or the register that its start lacked."""
        if transaction.has_session:
            await self._context.bus.publish([self._arrival(transaction, register_wh=start_wh)])

    async def take_card(self, transaction: Transaction, tag: str, *, is_over: bool) -> None:
        """Give a session the card that was shown after it had begun."""
        card = self._read_card(tag, _started_at(transaction))
        arrival = self._arrival(transaction, driver_id=card.driver_id, by_pin=is_pin(tag))
        await self._context.bus.publish([arrival])
        session = self._view.session(transaction.session_id)
        is_requested = any(offer.requested_at for offer in session.offers.values())
        record = session.record
        stated = {
            "energy_wh": is_requested or (record and record.has_stated_energy),
            "departure_at": is_requested or (record and record.has_stated_departure),
        }
        asked = {name: value for name, value in card.asked.items() if not stated.get(name)}
        if is_over:
            return
        if not session.has_chosen:
            if asked or card.choice:
                await self._ask_for_card(transaction, asked, card.choice)
            return
        self._context.transactions.change(transaction, card_revision=0)
        choice = session.choice
        if "group" in asked and choice in ("scheduled", "regular"):
            # The group's prices come with a new offer, on which the driver's own choice stands.
            await self._ask(transaction, {"group": asked["group"]}, choice)

    async def take_needs(self, connector: int, needs: CarNeeds) -> bool:
        """Take what a car says, and return False if that must wait for its transaction."""
        transaction = self._connection.open_transaction(connector)
        if transaction is None or not transaction.has_session:
            self._connection.early_needs[connector] = needs
            return False
        said = {"car_phases": needs.phases, "car_max_periods": needs.max_periods}
        transaction = self._context.transactions.change(transaction, **said)
        choice = self._read_card(transaction.tag, _started_at(transaction)).choice
        session = await self._wait_for_start(transaction, has_choice=bool(choice))
        total_wh = needs.energy_wh and needs.energy_wh + session.delivered_wh
        asked = _given(energy_wh=min(total_wh or 0, MAX_ENERGY_WH), departure_at=needs.departure_at)
        limits = self._car_limits(transaction, needs)
        if _is_offered(session, asked):
            await self._context.bus.publish([self._arrival(transaction, **limits)])
        else:
            is_usual = not session.has_chosen or _is_chosen_by_card(session, transaction, choice)
            await self._ask_for_card(transaction, asked | limits, choice if is_usual else None)
        self._connection.wants_profile.add(connector)
        return True

    async def _wait_for_start(self, transaction: Transaction, *, has_choice: bool) -> SessionView:
        """Wait until a session's start shows, since topics keep no order among themselves."""

        def is_shown() -> bool:
            session = self._view.session(transaction.session_id)
            if session.record is None or session.record.is_offer_due:
                return False
            is_whole = session.has_caught_up(0, with_plan=False)
            return is_whole and (session.has_chosen or not has_choice)

        await self._view.until(is_shown, SERVICES_ANSWER_WITHIN_S)
        return self._view.session(transaction.session_id)

    def _car_limits(self, transaction: Transaction, needs: CarNeeds) -> dict[str, Any]:
        connection = self._connection
        charger_id = connection.charger_id(transaction.connector)
        site = self._view.site
        full = connection.describe_connector(transaction.connector, None)
        share = min((needs.phases or full.phases) / full.phases, 1)
        kw_per_a = full.kw_per_a * share
        # The charger's rating and its minimum are currents, which give less on fewer phases.
        rating_kw = full.rating_kw * share
        min_a = site.wiring.min_kw.get(charger_id, 0.0) / full.kw_per_a
        car_kw = needs.max_kw or (needs.max_a or 0) * kw_per_a or rating_kw
        min_kw = max(min_a, needs.min_a or 0) * kw_per_a
        max_kw = max(min(car_kw, rating_kw), 0.1)
        limits = {"max_kw": round(max_kw, 6), "min_kw": round(min(min_kw, rating_kw), 6)}
        return limits | {"phase_share": share if site.has_limit_in_amps(charger_id) else 1.0}

    async def _ask_for_card(
        self, transaction: Transaction, asked: dict[str, Any], choice: Service | None
    ) -> None:
        """Ask for what the card or the car says, and take the offer with the card's choice."""
        key = transaction.session_id
        leaves_in_s = (asked.get("departure_at", now()) - now()).total_seconds()
        if not 0 < leaves_in_s < MAX_STAY_S:
            asked.pop("departure_at", None)
        if not (choice or self._view.session(key).offers or asked.keys() >= set(_TERMS)):
            # An arrival leaves the driver time to say the rest, where a request takes the defaults.
            await self._context.bus.publish([self._arrival(transaction, **asked)])
            return
        # As with an arrival, less energy than before is no wish to be stopped at it.
        revision = await self._ask(transaction, asked | {"stop_at_energy": False}, choice)
        if choice:
            self._context.transactions.change(transaction, card_revision=revision or 0)

    async def _ask(
        self, transaction: Transaction, asked: dict[str, Any], choice: Service | None
    ) -> int | None:
        """Send a request, and then any choice. It returns the offer's revision, if that came."""
        key = transaction.session_id
        request = inbound.Request(**self._view.header(), session_id=key, **asked)
        outcome = await send_command(
            self._context.bus, self._view, request, SERVICES_ANSWER_WITHIN_S
        )
        offer = self._view.session(key).newest_offer
        revision = offer.revision if offer and outcome and outcome.result != "refused" else None
        if choice:
            await self._context.bus.publish([self._choice(transaction, choice, now(), revision)])
        return revision


def _is_chosen_by_card(
    session: SessionView, transaction: Transaction, usual: Service | None
) -> bool:
    """Whether the promise is as the card's usual choice left it."""
    offer = session.standing_offer
    return bool(offer and (session.choice, offer.revision) == (usual, transaction.card_revision))


def _is_offered(session: SessionView, asked: dict[str, Any]) -> bool:
    """Whether a car asks for nothing, or for about what an offer has answered before."""
    return not asked or any(
        abs(asked.get("energy_wh", offer.requested_wh) - offer.requested_wh) < _SAME_WH
        and abs(asked.get("departure_at", offer.departure_at) - offer.departure_at) < _SAME_TIME
        for offer in session.offers.values()
    )
