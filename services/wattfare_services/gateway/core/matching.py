"""Works out which transaction a station's report belongs to, and when it happened.

Stations' clocks are unset, wrong, or set in mid-session, and their transaction ids are lost or made
up. A timestamp that cannot be right gives way to the time of receipt.
"""

import hashlib
import math
from datetime import UTC, datetime

from wattfare.clock import DAY_S, HOUR_S
from wattfare.metering.load import to_mwh
from wattfare.metering.tolerance import is_plausible
from wattfare_services.client.times import now
from wattfare_services.gateway.core.messages import MeterSample, TransactionReport
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.station_clock import is_too_old
from wattfare_services.gateway.core.transactions import LastReading, Transaction

MAX_READINGS = 500
# Timestamps are cut to the second, and a first reading may be taken just before the start.
_SLACK_S = 5
_RETRIED_WITHIN_S = 300


def digest(*parts: object) -> str:
    """A short text that stands for some values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _start_key(connector: int, report: TransactionReport) -> str:
    if report.reference is not None:
        return digest(report.reference, report.timestamp_text)
    return digest(connector, report.timestamp_text, report.register_wh, report.tag.upper())


def _has_ended_below(transaction: Transaction, register_wh: float | None) -> bool:
    """Whether a register is past a transaction's last, and so must be a later one's."""
    return 0 < (transaction.stop_wh or 0) < (register_wh or 0)


class TransactionMatcher:
    """Matches one station's reports to its transactions."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._station = connection.station.id
        self._store = connection.context.transactions

    def find_repeated(self, connector: int, report: TransactionReport) -> Transaction | None:
        """Find the transaction that this very start has opened before."""
        known = self._store.by_key(self._station, _start_key(connector, report))
        # With a clock that stands still, a new start looks just like the last.
        is_distinct = report.timestamp is not None or report.reference is not None
        return known if known and (is_distinct or known.stop_wh is None) else None

    def start(self, connector: int, report: TransactionReport, *, has_session: bool) -> Transaction:
        """Open a transaction. A start that is sent again gets the same one."""
        if (known := self.find_repeated(connector, report)) is not None:
            return known
        timestamp = report.timestamp
        before = self._store.newest_on(self._station, connector)
        if before is not None and self._is_retry(before, report):
            return before
        is_earlier = before and timestamp and timestamp.timestamp() < int(before.started_s)
        has_risen = before and (report.register_wh or 0) > (before.start_wh or math.inf)
        is_late = is_earlier and report.is_offline and not has_risen
        # Other transactions are reported in order, so an earlier timestamp is a clock set back.
        if timestamp and is_earlier and not (is_late or is_too_old(timestamp.timestamp())):
            timestamp = None
        number = self._store.next_id(self._station)
        new = Transaction(
            number,
            connector,
            f"ocpp-{number}",
            (timestamp or now()).timestamp(),
            report.register_wh,
            report.tag.upper(),
            has_wrong_clock=not timestamp,
            reference=report.reference,
            is_authorized=bool(report.tag) or report.reference is None,
            has_session=has_session,
        )
        self._store.add(self._station, new, _start_key(connector, report))
        if before and is_late:
            self._store.keep_newest(before)
        return new

    def _is_retry(self, before: Transaction, report: TransactionReport) -> bool:
        """Some stations stamp a start anew each time that they try to send it."""
        since_s = (report.timestamp or now()).timestamp() - before.started_s
        said = report.register_wh, report.tag.upper(), report.reference, None
        is_same = (before.start_wh, before.tag, before.reference, before.stop_wh) == said
        is_unread = before.session_id not in self._store.last_readings
        return is_same and is_unread and 0 <= since_s < _RETRIED_WITHIN_S

    def find_by_reference(self, reference: str, register_wh: float | None) -> Transaction | None:
        """Find the transaction that a station's own id names. It may use an id again."""
        found = self._store.by_reference(self._station, reference)
        found = found or self._if_renamed(self._store.by_reference(None, reference))
        return None if found is None or _has_ended_below(found, register_wh) else found

    def find_by_id(self, number: int, register_wh: float | None) -> Transaction | None:
        """Find the transaction that an id names. A station that makes ids up may use one again."""
        if number <= 0:
            return None
        found = self._store.find(self._station, number)
        found = found or self._if_renamed(self._store.find_own(number))
        if found is None or found.session_id == f"ocpp-{number}":
            return found
        return None if _has_ended_below(found, register_wh) else found

    def _if_renamed(self, found: Transaction | None) -> Transaction | None:
        """Another station's transaction, if it began under a name which the site no longer has."""
        view = self._connection.context.view
        charger_id = view.session(found.session_id).charger_id if found else None
        return found if charger_id and view.rating_kw(charger_id) is None else None

    def adopt(self, number: int, connector: int, first: MeterSample, *marks: object) -> Transaction:
        """Make a transaction for one whose start was not reported here. It is not yet stored."""
        session_id = f"ocpp-{digest(self._station, number, first.register_wh, *marks)}"
        started_s = (first.timestamp or now()).timestamp()
        return Transaction(number, connector, session_id, started_s, first.register_wh)

    def guess_stopped(self, number: int, report: TransactionReport) -> Transaction | None:
        """Find the transaction that a stop with an unknown id must mean.

        A station that never got its transaction's id stops it as 0 or -1, or by an id of its own.
        Of the connectors that fit, the card decides, and then the nearest register.

        Example: two connectors last read 5 and 20 kWh, with the same card. A stop of id 0 at 21 kWh
        ends the second one's transaction.
        """
        stop_wh = report.register_wh or 0
        fitting = []
        for connector in self._connection.connectors:
            if (each := self._store.newest_on(self._station, connector)) is None:
                continue
            last = self._store.last_reading(each)
            is_later = not report.timestamp or each.started_s <= report.timestamp.timestamp()
            fits_time = is_later or each.has_wrong_clock
            is_open = each.stop_wh in (None, 0, report.register_wh)
            fits_register = is_open and (each.start_wh or 0) <= stop_wh
            fits_id = number <= 0 or number == last.number or self._goes_on(each, report)
            if fits_id and fits_time and fits_register:
                is_other_card = each.tag != report.tag.upper()
                fitting.append((is_other_card, abs(stop_wh - last.register_wh), each))
        return min(fitting, key=lambda found: found[:2])[2] if fitting else None

    def _goes_on(self, transaction: Transaction, report: TransactionReport) -> bool:
        """Whether a stop's register follows a transaction's, with no other one that it may end."""
        connection = self._connection
        is_likely = (
            len(connection.connectors) == 1
            or transaction.tag == report.tag.upper() != ""
            or transaction.connector in connection.idle_since_s
            or transaction.stop_wh is not None
        )
        rise_wh = (report.register_wh or 0) - self._store.last_reading(transaction).register_wh
        stay_s = (report.timestamp or now()).timestamp() - transaction.started_s
        rating_kw = connection.context.view.rating_kw(connection.charger_id(transaction.connector))
        return is_likely and is_plausible(to_mwh(rise_wh), stay_s, rating_kw or 0)

    def date_samples(
        self, transaction: Transaction, number: int, samples: list[MeterSample]
    ) -> list[tuple[datetime, float]]:
        """Turn samples into readings with times that can be believed, oldest first.

        Too many are thinned out, by which a register loses no energy.
        """
        last = self._store.last_reading(transaction)
        samples = [MeterSample(at, self._in_wh(transaction, last, at, wh)) for at, wh in samples]
        good = sorted((at, wh) for at, wh in samples if at and self._fits(transaction, at, wh))
        if len(good) < len(samples):
            if not transaction.has_wrong_clock:
                self._store.change(transaction, has_wrong_clock=True)
            if (highest_wh := max(wh for _, wh in samples)) not in (wh for _, wh in good):
                good.append((now(), highest_wh))
        if good and good[-1][0].timestamp() >= last.time_s:
            newest = LastReading(good[-1][0].timestamp(), good[-1][1], number)
            self._store.last_readings[transaction.session_id] = newest
        return good[:: -(len(good) // MAX_READINGS + 1)][::-1]

    def _in_wh(
        self, transaction: Transaction, last: LastReading, at: datetime | None, value: float
    ) -> float:
        """Correct a register that is in kWh but labelled Wh.

        Only then does 1,000 times the value go on from the last reading. The bound is loose, since
        it only has to tell two units apart, and the services still check the reading.

        Example: ten minutes after 70,000 Wh, a value of 71 is taken for 71,000.
        """
        charger_id = self._connection.charger_id(transaction.connector)
        rating_kw = self._connection.context.view.rating_kw(charger_id) or 0
        hours = ((at or now()).timestamp() - last.time_s) / HOUR_S
        goes_on = -1 < value - last.register_wh / 1000 < 1 + 2 * rating_kw * hours
        return 1000 * value if goes_on and 0 < value < last.register_wh / 20 else value

    def _fits(self, transaction: Transaction, at: datetime, register_wh: float) -> bool:
        """Whether a reading's time can be right. A late one is no higher than those after it."""
        last = self._store.last_reading(transaction)
        time_s = at.timestamp() + _SLACK_S
        is_set_back = time_s < last.time_s and register_wh > last.register_wh
        return time_s >= transaction.started_s and not is_set_back

    def date_stop(
        self, transaction: Transaction, report: TransactionReport
    ) -> tuple[datetime, datetime | None]:
        """When a transaction ended and, if its clock was wrong, the earliest it may have drawn.

        It may have waited in a queue. Spread over a day more, its energy makes no false peak.
        """
        stored = self._store.find(self._station, transaction.id) or transaction
        is_wrong = stored.has_wrong_clock and stored.session_id == transaction.session_id
        at = report.timestamp
        stop_wh = report.register_wh
        took_no_time = at is not None and at.timestamp() == transaction.started_s
        stood_still = took_no_time and stop_wh != transaction.start_wh
        if at is None or stood_still or not self._fits(transaction, at, stop_wh or 0):
            at = now()
            is_wrong = True
        since_s = (transaction.started_s or at.timestamp()) - DAY_S
        return at, datetime.fromtimestamp(since_s, UTC) if is_wrong else None
