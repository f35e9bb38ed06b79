"""Turns what a station reports into the events of sessions."""

import time
from datetime import UTC, datetime
from typing import TypeVar

from wattfare.clock import DAY_S
from wattfare_schemas import inbound
from wattfare_services.client.times import now
from wattfare_services.gateway.core import matching
from wattfare_services.gateway.core.driver_requests import DriverRequests, wait_for_stop
from wattfare_services.gateway.core.messages import MeterSample, TransactionReport
from wattfare_services.gateway.core.station import ConnectorState, StationConnection
from wattfare_services.gateway.core.station_clock import is_too_old
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.io.access_file import Verdict

# Many stations say that a connector is available just before they stop its transaction.
_ABANDONED_AFTER_S = 10
# Alerts of one kind fold into one, so the gravest events have their own, which no other can hide.
_SECURITY_KINDS = {
    "tamperdetectionactivated": "security-tampering",
    "securitylogwascleared": "security-log-cleared",
    "invalidfirmwaresignature": "security-firmware",
    "invalidfirmwaresigningcertificate": "security-firmware",
    **dict.fromkeys(
        ("startupofthedevice", "resetorreboot", "settingsystemtime", "firmwareupdated"),
        "security-notice",
    ),
}
_Stamped = TypeVar("_Stamped", TransactionReport, MeterSample)


class SessionReporter:
    """Takes one station's reports. Each method returns only once its events are stored."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._context = connection.context
        self._store = connection.context.transactions
        self._station = connection.station
        self._matcher = matching.TransactionMatcher(connection)
        self._fields = connection.session_fields

    def authorize(self, tag: str, connectors: list[int]) -> Verdict:
        """Decide whether a card may charge on any of some connectors."""
        view = self._context.view
        if view.site.control.watch_only:
            return "Accepted"
        # A connector that the site lacks would be neither billed nor kept within any limit.
        known = (each for each in connectors if each in self._connection.connectors)
        if not any(view.charger(self._connection.charger_id(each)).in_service for each in known):
            return "Blocked"
        return self.check_card(tag)

    def check_card(self, tag: str) -> Verdict:
        """Decide on a card by itself, whatever the state of the connectors."""
        is_free = self._station.is_own_tag(tag) or self._context.view.site.control.watch_only
        return "Accepted" if is_free else self._context.access.verdict(tag)

    async def report_state(self, connector: int, state: ConnectorState) -> None:
        """Take the state of a connector, or with zero of the whole station."""
        connection = self._connection
        if connector not in (0, *connection.connectors):
            return
        before = {each: connection.connection_status(each) for each in connection.connectors}
        connection.states[connector] = state
        changed = [
            each for each, old in before.items() if connection.connection_status(each) != old
        ]
        await self._context.bus.publish([connection.status(each) for each in changed])
        # A car that waits for a start after a boot has lost any transaction that it had.
        has_lost = state == "plugged-in" and connection.may_have_lost(connector)
        if state == "available" or has_lost:
            connection.idle_since_s.setdefault(connector, time.monotonic())
        else:
            connection.idle_since_s.pop(connector, None)
        if state == "available":
            connection.early_needs.pop(connector, None)
            last = self._store.newest_on(self._station.id, connector)
            if last is not None and not last.is_unplugged:
                self._store.change(last, is_unplugged=True)
        if state == "plugged-in" and self._station.auto_start and connector:
            connection.to_start.add(connector)

    async def report_security_event(self, name: str, details: str) -> None:
        """Make an alert of a security event."""
        kind = _SECURITY_KINDS.get(name.lower(), "security-event")
        message = f"station {self._station.id} reports the security event {name or 'with no name'}"
        await self._connection.send_notice(kind, f"{message}: {details}" if details else message)

    async def end_abandoned(self) -> None:
        """End the transactions whose connectors have been idle for a while.

        That is all that a station says of one which it lost in a reboot. If the stop was merely
        late, it corrects the receipt.
        """
        for connector, since_s in list(self._connection.idle_since_s.items()):
            if time.monotonic() > since_s + _ABANDONED_AFTER_S:
                if (transaction := self._connection.open_transaction(connector)) is not None:
                    departure = inbound.Departure(**self._fields(transaction, now()))
                    await self._context.bus.publish([departure] if transaction.has_session else [])
                    self._store.change(transaction, stop_wh=0.0)
                self._connection.idle_since_s.pop(connector, None)

    async def start(
        self, connector: int, report: TransactionReport, *, is_refused: bool
    ) -> Transaction:
        """Start a session, with the card's usual request and choice if it has them.

        A refused card starts one only once its meter moves, as when the station was offline.
        """
        self._connection.clock.note(report.timestamp)
        report = self._screen(report)
        transaction = self._matcher.start(connector, report, has_session=not is_refused)
        self._connection.note_active(connector)
        if transaction.has_session:
            await self._publish_start(transaction, report.tag)
        return transaction

    async def open_session(self, transaction: Transaction) -> Transaction:
        """Start the session of a transaction whose card was refused."""
        await self._publish_start(transaction, transaction.tag)
        return self._store.change(transaction, has_session=True)

    async def _open_if_drawn(self, transaction: Transaction, counts_wh: list[float]) -> Transaction:
        """Start the session of a refused card, if its car has drawn energy all the same."""
        if transaction.has_session or not counts_wh:
            return transaction
        if transaction.start_wh is None:
            transaction = self._store.change(transaction, start_wh=min(counts_wh))
        has_drawn = any(count_wh and count_wh != transaction.start_wh for count_wh in counts_wh)
        return await self.open_session(transaction) if has_drawn else transaction

    async def report_unnamed(self, connector: int, samples: list[MeterSample]) -> None:
        """Publish readings that belong to no known transaction."""
        header = self._context.view.header
        place = {"charger_id": self._connection.charger_id(connector)}
        newest = list(map(self._screen, samples[-matching.MAX_READINGS :]))
        fields = (header(at) | place | {"register_wh": wh} for at, wh in newest)
        if newest:
            await self._context.bus.publish([inbound.MeterReading(**each) for each in fields])

    async def _publish_start(self, transaction: Transaction, tag: str) -> None:
        await DriverRequests(self._connection).publish_arrival(transaction, tag)
        if behind_s := self._connection.clock.far_behind_s:
            message = (
                f"the charger's clock seems to be {behind_s / DAY_S:.0f} days behind, so its "
                "sessions are billed as of now. Set its clock"
            )
            connector = transaction.connector
            await self._connection.tell_operator("charger-clock-wrong", message, connector)

    def _screen(self, stamped: _Stamped) -> _Stamped:
        return stamped._replace(timestamp=self._connection.clock.screen(stamped.timestamp))

    async def _start_again(self, transaction: Transaction) -> Transaction:
        """Start a session that was refused as old, if its clock has turned out to be wrong."""
        behind_s = self._connection.clock.far_behind_s
        is_unknown = transaction.session_id not in self._context.view.records
        is_open = transaction.has_session and transaction.stop_wh is None
        if behind_s and is_open and is_unknown and is_too_old(transaction.started_s):
            started_s = min(transaction.started_s + behind_s, time.time())
            await self._publish_start(transaction._replace(started_s=started_s), transaction.tag)
            return self._store.change(transaction, started_s=started_s, has_wrong_clock=True)
        return transaction

    async def report_samples(
        self,
        connector: int,
        number: int,
        samples: list[MeterSample],
        *,
        is_main_meter: bool,
        is_named: bool = True,
    ) -> None:
        """Take meter samples. `number` is the transaction id that came with them, or zero."""
        self._connection.clock.note(samples[-1].timestamp)
        samples = [self._screen(each) for each in samples]
        transaction = self._matcher.find_by_id(number, samples[-1].register_wh)
        if transaction is None and connector not in self._connection.connectors:
            return None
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
            transaction = self._store.add(self._station.id, adopted)
        if transaction is None:
            return await self.report_unnamed(connector, [] if is_main_meter else samples)
        if number:
            self._connection.note_active(transaction.connector)
        transaction = await self._open_if_drawn(transaction, [wh for _, wh in samples])
        if transaction.has_session:
            transaction = await self._start_again(transaction)
            readings = self._readings(transaction, number, samples)
            # Only its session's name leads to the ledger of a charger that was renamed.
            own_id = self._context.view.session(transaction.session_id).charger_id
            if not is_named and own_id == self._connection.charger_id(connector):
                readings = [each.model_copy(update={"session_id": None}) for each in readings]
            await self._context.bus.publish(readings)
        return None

    async def stop(
        self, number: int, report: TransactionReport, samples: list[MeterSample]
    ) -> None:
        """End a session, with any samples that came with the stop."""
        report = self._screen(report)
        samples = [self._screen(each) for each in samples]
        if report.register_wh is None and samples:
            report = report._replace(register_wh=max(each.register_wh for each in samples))
        stop_wh = report.register_wh
        known = self._matcher.find_by_id(number, stop_wh)
        transaction = known or self._matcher.guess_stopped(number, report)
        if transaction is None:
            last = MeterSample(report.timestamp, stop_wh or 0)
            connector = self._connection.likely_connector()
            adopted = self._matcher.adopt(number, connector, last, report.timestamp_text)
            transaction = adopted._replace(started_s=0, start_wh=None)
            # With readings it would be taken for the connector's newest, and end the one that runs.
            samples = samples if self._connection.idle_connectors() else []
        else:
            counts_wh = [wh for _, wh in samples] + ([] if stop_wh is None else [stop_wh])
            transaction = await self._start_again(await self._open_if_drawn(transaction, counts_wh))
        readings = self._readings(transaction, number, samples)
        at, since = self._matcher.date_stop(transaction, report)
        fields = self._fields(transaction, at)
        departure = inbound.Departure(**fields, register_wh=stop_wh, drawn_since=since)
        if transaction.has_session:
            await self._context.bus.publish([*readings, departure])
        self._connection.stop_id = departure.id if transaction.has_session else None
        # A station may say that the connector is free before it sends its queue.
        is_free = self._connection.states.get(transaction.connector) == "available"
        is_unplugged = transaction.is_unplugged or is_free
        self._store.change(transaction, stop_wh=stop_wh or 0.0, is_unplugged=is_unplugged)
        if is_too_old(at.timestamp()) and await self._is_refused_as_old():
            message = (
                f"the charger sent a transaction of {at:%F}, which is too old to bill. "
                "See the refused events; if it is not that old, set the charger's clock"
            )
            await self._connection.tell_operator("old-transaction", message, transaction.connector)
        if not transaction.started_s:
            self._store.last_readings.pop(transaction.session_id, None)

    async def _is_refused_as_old(self) -> bool:
        outcome = await wait_for_stop(self._connection)
        return outcome is not None and outcome.code == "too-old"

    def _readings(
        self, transaction: Transaction, number: int, samples: list[MeterSample]
    ) -> list[inbound.MeterReading]:
        dated = self._matcher.date_samples(transaction, number, samples)
        fields = (self._fields(transaction, at) | {"register_wh": wh} for at, wh in dated)
        return [inbound.MeterReading(**each) for each in fields]
