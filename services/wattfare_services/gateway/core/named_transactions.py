"""Turns the events of a transaction that its station has named into a start, readings and a stop.

Such a transaction may get its card, and its first and last registers, at other times than those.
"""

from collections.abc import Sequence
from dataclasses import replace

from wattfare_services.gateway.core.driver_requests import DriverRequests
from wattfare_services.gateway.core.matching import TransactionMatcher
from wattfare_services.gateway.core.messages import MeterSample, TransactionEvent, TransactionReport
from wattfare_services.gateway.core.sessions import SessionReporter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction


class NamedTransactions:
    """Takes one station's transaction events."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._store = connection.context.transactions
        self._reporter = SessionReporter(connection)
        self._requests = DriverRequests(connection)
        self._matcher = TransactionMatcher(connection)

    async def take(
        self, connector: int, events: Sequence[TransactionEvent], known: Transaction | None
    ) -> Transaction:
        """Take some events of one transaction, and return that as it was before any stop."""
        transaction = await self._open(connector, events, known)
        for event in events:
            transaction = await self._fill_in(transaction, event)
            samples = [each for each in event.samples if _is_own(transaction, each)]
            if event.kind == "ended":
                await self._reporter.stop(transaction.id, event.report(None), samples)
            elif samples and (event.kind != "started" or len(samples) > 1):
                place = transaction.connector, transaction.id
                await self._reporter.report_samples(*place, samples, is_main_meter=False)
            elif transaction.stop_wh is None:
                self._connection.note_active(connector)
        last = events[-1]
        lacks_register = not last.samples if last.kind == "ended" else transaction.start_wh is None
        if lacks_register and not last.is_offline and (last.kind == "ended" or known is None):
            self._connection.wants_reading.add(connector)
        is_open = transaction.has_session and last.kind != "ended"
        if is_open and (needs := self._connection.early_needs.pop(connector, None)):
            await self._requests.take_needs(connector, needs)
        return transaction

    async def _open(
        self, connector: int, events: Sequence[TransactionEvent], known: Transaction | None
    ) -> Transaction:
        """Find the events' transaction, or start it."""
        if events[0].kind != "started":
            return known or await self._take_over(connector, events)
        report = self._start_report(events)
        if known is not None and self._is_late_start(connector, report, known):
            return await self._take_late_start(report, known)
        if known is not None and self._is_started_again(connector, report, known):
            return known
        is_refused = not report.tag and any(each.tag for each in events)
        return await self._reporter.start(connector, report, is_refused=is_refused)

    def _start_report(self, events: Sequence[TransactionEvent]) -> TransactionReport:
        """A start, with the first register and the card of any event. It is when the car came."""
        begin_wh = next((each.begin_wh for each in events if each.begin_wh is not None), None)
        tag = next((each.tag for each in events if self._names_driver(each)), "")
        with_car = next((each for each in events if each.has_car or each.connector), events[0])
        return events[0].report(begin_wh)._replace(tag=tag, timestamp=with_car.timestamp)

    async def _take_over(self, connector: int, events: Sequence[TransactionEvent]) -> Transaction:
        """Start a transaction whose own start never came. It is billed from its first reading."""
        report = self._start_report(events)
        samples = [each for event in events for each in event.samples]
        if events[0].kind == "ended" and len(samples) <= 1:
            message = f"transaction {report.reference} has ended, and its start never came"
            await self._connection.tell_operator("no-arrival", message, connector)
        elif samples:
            at, register_wh = min(samples, key=lambda each: each.register_wh)
            report = report._replace(timestamp=at, register_wh=register_wh)
        return await self._reporter.start(connector, report, is_refused=False)

    def _is_started_again(
        self, connector: int, report: TransactionReport, known: Transaction
    ) -> bool:
        """Whether a start is of a transaction that runs, and not a new one under its old id."""
        start_wh = report.register_wh or 0
        # A new transaction could not start below a count that the meter has shown since.
        is_old_count = 0 < start_wh < self._store.last_reading(known).register_wh
        is_same = start_wh == known.start_wh and report.tag.upper() in ("", known.tag)
        is_lost = self._connection.may_have_lost(connector) and not (is_same and is_old_count)
        has_risen = start_wh > (known.start_wh or 0)
        is_read = known.session_id in self._store.last_readings
        return is_read and self._connection.is_open(known) and not (is_lost or has_risen)

    def _is_late_start(self, connector: int, report: TransactionReport, known: Transaction) -> bool:
        """Whether a start belongs to a transaction that had to be taken over without it."""
        if report.timestamp is None:
            return False
        time_s = report.timestamp.timestamp()
        # Such a start may be sent again once it has been taken.
        is_taken = time_s == known.started_s and report.register_wh in (None, known.start_wh)
        is_earlier = is_taken or time_s < known.started_s - 1
        is_repeat = self._matcher.find_repeated(connector, report)
        return is_earlier and not (is_repeat or known.has_wrong_clock)

    async def _take_late_start(self, start: TransactionReport, known: Transaction) -> Transaction:
        """Move a transaction's start back to where it really was."""
        assert start.timestamp is not None
        start_wh = known.start_wh if start.register_wh is None else start.register_wh
        started_s = start.timestamp.timestamp()
        await self._requests.take_start_register(known._replace(started_s=started_s), start_wh)
        return self._store.change(known, started_s=started_s, start_wh=start_wh)

    def _names_driver(self, event: TransactionEvent) -> bool:
        """A card that was refused names nobody, unless the station has let its car charge."""
        has_charged = event.is_offline or event.may_charge
        return bool(event.tag) and (
            has_charged or self._reporter.check_card(event.tag) == "Accepted"
        )

    async def _fill_in(self, transaction: Transaction, event: TransactionEvent) -> Transaction:
        """Give a transaction the first register and the card that its start lacked."""
        if not transaction.has_session and (event.may_charge or self._names_driver(event)):
            transaction = await self._reporter.open_session(transaction)
        if transaction.start_wh is None and event.begin_wh is not None:
            await self._requests.take_start_register(transaction, event.begin_wh)
            transaction = self._store.change(transaction, start_wh=event.begin_wh)
        if event.kind == "ended" and transaction.is_authorized and not event.tag:
            # Only now is it sure that no better card will come.
            event = replace(event, tag=transaction.refused_tag, may_charge=True)
        if not transaction.tag and self._names_driver(event):
            is_over = event.kind == "ended" or transaction.stop_wh is not None
            await self._requests.take_card(transaction, event.tag, is_over=is_over)
            return self._store.change(transaction, tag=event.tag.upper(), is_authorized=True)
        if event.may_charge and not transaction.is_authorized:
            return self._store.change(transaction, is_authorized=True)
        if event.tag and not transaction.is_authorized:
            return self._store.change(transaction, refused_tag=event.tag)
        return transaction

    async def take_samples(self, connector: int, samples: list[MeterSample]) -> None:
        """Take readings that name no transaction. A queue that is still to come may own them."""
        transaction = self._connection.open_transaction(connector)
        own = [each for each in samples if transaction and _is_own(transaction, each)]
        await self._reporter.report_unnamed(connector, [e for e in samples if e not in own])
        if transaction and own:
            place = connector, transaction.id
            await self._reporter.report_samples(*place, own, is_main_meter=False, is_named=False)


def _is_own(transaction: Transaction, sample: MeterSample) -> bool:
    """Whether a sample can be of a transaction, and is not from before its start."""
    is_earlier = sample.timestamp and sample.timestamp.timestamp() < transaction.started_s
    return not (is_earlier and sample.register_wh < (transaction.start_wh or 0))
