"""Turns what a station reports into the events of sessions."""

import time
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from wattfare_schemas import inbound
from wattfare_services.client.times import next_at, now
from wattfare_services.gateway.core import matching
from wattfare_services.gateway.core.matching import MeterSample, TransactionReport
from wattfare_services.gateway.core.station import OWN_TAG, StationConnection
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.io.access_file import Card, Verdict

# A card's usual departure that is further off than this has just passed, and is not tomorrow's.
_MAX_USUAL_STAY = timedelta(hours=18)
# Many stations say that a connector is available just before they stop its transaction.
_ABANDONED_AFTER_S = 10

ConnectorState = Literal["available", "plugged-in", "faulted", "other"]


class SessionReporter:
    """Takes one station's reports. Each method returns only once its events are stored."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._context = connection.context
        self._station = connection.station
        self._matcher = matching.TransactionMatcher(connection)

    def authorize(self, tag: str, connectors: list[int]) -> Verdict:
        """Decide whether a card may charge on any of some connectors."""
        view = self._context.view
        if view.site.control.watch_only:
            return "Accepted"
        # A connector that the site lacks would be neither billed nor kept within any limit.
        known = (each for each in connectors if each in self._connection.connectors)
        if not any(view.charger(self._connection.charger_id(each)).in_service for each in known):
            return "Blocked"
        is_own = tag == OWN_TAG and self._station.auto_start
        return "Accepted" if is_own else self._context.access.verdict(tag)

    async def report_state(self, connector: int, state: ConnectorState) -> None:
        """Take the state of a connector, or with zero of the whole station."""
        connection = self._connection
        if connector not in (0, *connection.connectors):
            return
        if (connector in connection.faulted) != (state == "faulted"):
            connection.faulted ^= {connector}
            affected = (each for each in connection.connectors if connector in (0, each))
            await self._context.bus.publish([connection.status(each) for each in affected])
        if state == "available":
            connection.available_since_s.setdefault(connector, time.monotonic())
        else:
            connection.available_since_s.pop(connector, None)
        if state == "plugged-in" and self._station.auto_start and connector:
            connection.to_start.add(connector)

    async def end_abandoned(self) -> None:
        """End the transactions whose connectors have been available for a while.

        That is all that a station says of one which it lost in a reboot. If the stop was merely
        late, it corrects the receipt.
        """
        for connector, since_s in list(self._connection.available_since_s.items()):
            if time.monotonic() > since_s + _ABANDONED_AFTER_S:
                if (transaction := self._connection.open_transaction(connector)) is not None:
                    departure = inbound.Departure(**self._fields(transaction, now()))
                    await self._context.bus.publish([departure])
                    self._context.transactions.stop(self._station.id, transaction, 0.0)
                self._connection.available_since_s.pop(connector, None)

    async def start(self, connector: int, report: TransactionReport) -> Transaction:
        """Start a session, with the card's usual request and choice if it has them.

        Even a refused card starts one, since it has drawn energy if the station was offline.
        """
        transaction = self._matcher.start(connector, report)
        self._connection.note_clock(report.timestamp)
        self._connection.available_since_s.pop(connector, None)
        at = datetime.fromtimestamp(transaction.started_s, UTC)
        card = self._context.access.card(report.tag)
        tag = None if report.tag == OWN_TAG else report.tag
        usual = card if card and not card.blocked else None
        arrival = inbound.Arrival(
            **self._fields(transaction, at),
            energy_wh=usual.energy_kwh * 1000 if usual and usual.energy_kwh else None,
            departure_at=usual and self._usual_departure(usual, at),
            register_wh=report.register_wh,
            driver_id=(card and card.driver) or tag or None,
            reference=str(transaction.id),
        )
        events: list[inbound.Inbound] = [arrival]
        if usual and usual.choice:
            header = self._context.view.header(at)
            events += [inbound.Choice(**header, session_id=arrival.session_id, choice=usual.choice)]
        await self._context.bus.publish(events)
        return transaction

    def _usual_departure(self, card: Card, arrival: datetime) -> datetime | None:
        if card.departure is not None:
            leaves = next_at(card.departure, arrival, self._context.view.site.zone)
            if leaves - arrival <= _MAX_USUAL_STAY:
                return leaves
        return None if card.stay_hours is None else arrival + timedelta(hours=card.stay_hours)

    async def report_samples(
        self, connector: int, number: int, samples: list[MeterSample], *, is_main_meter: bool
    ) -> None:
        """Take meter samples. `number` is the transaction id that came with them, or zero."""
        self._connection.note_clock(samples[-1].timestamp)
        transaction = self._matcher.find_by_id(number, samples[-1].register_wh)
        if transaction is None and connector not in self._connection.connectors:
            return
        # The station's main meter may count from elsewhere than the connector's.
        if transaction is None and (number > 0 or not is_main_meter):
            transaction = self._connection.open_transaction(connector)
        if transaction is None and number > 0:
            # It began before the station was pointed here, and is billed from this reading on.
            first = min(samples, key=lambda each: each.register_wh)
            adopted = self._matcher.adopt(number, connector, first)
            fields = self._fields(adopted, datetime.fromtimestamp(adopted.started_s, UTC))
            arrival = inbound.Arrival(**fields, register_wh=adopted.start_wh)
            await self._context.bus.publish([arrival])
            transaction = self._context.transactions.add(self._station.id, adopted)
        if transaction is not None:
            if number:
                self._connection.available_since_s.pop(transaction.connector, None)
            await self._context.bus.publish(self._readings(transaction, number, samples))

    async def stop(
        self, number: int, report: TransactionReport, samples: list[MeterSample]
    ) -> None:
        """End a session, with any samples that came with the stop."""
        if report.register_wh is None and samples:
            report = report._replace(register_wh=max(each.register_wh for each in samples))
        stop_wh = report.register_wh
        known = self._matcher.find_by_id(number, stop_wh)
        transaction = known or self._matcher.guess_stopped(number, report)
        if transaction is None:
            connectors = self._connection.connectors
            idle = [each for each in connectors if self._connection.open_transaction(each) is None]
            last = MeterSample(report.timestamp, stop_wh or 0)
            connector = (idle or connectors or [1])[0]
            adopted = self._matcher.adopt(number, connector, last, report.timestamp_text)
            transaction = adopted._replace(started_s=0, start_wh=None)
            # With readings it would be taken for the connector's newest, and end the one that runs.
            samples = samples if idle else []
        readings = self._readings(transaction, number, samples)
        at, since = self._matcher.date_stop(transaction, report)
        fields = self._fields(transaction, at)
        departure = inbound.Departure(**fields, register_wh=stop_wh, drawn_since=since)
        await self._context.bus.publish([*readings, departure])
        self._context.transactions.stop(self._station.id, transaction, stop_wh or 0.0)
        if not transaction.started_s:
            self._context.transactions.last_readings.pop(transaction.session_id, None)

    def _fields(self, transaction: Transaction, at: datetime) -> dict[str, Any]:
        """The fields that every event of a session has."""
        charger_id = self._connection.charger_id(transaction.connector)
        ids = {"session_id": transaction.session_id, "charger_id": charger_id}
        return self._context.view.header(at) | ids

    def _readings(
        self, transaction: Transaction, number: int, samples: list[MeterSample]
    ) -> list[inbound.Inbound]:
        dated = self._matcher.date_samples(transaction, number, samples)
        fields = (self._fields(transaction, at) | {"register_wh": wh} for at, wh in dated)
        return [inbound.MeterReading(**each) for each in fields]
