"""Which session a charger's report belongs to, and when it happened.

Chargers' clocks are unset, wrong, or set in mid-session, and their transaction ids are lost or
made up. A stamp that cannot be right gives way to the time of receipt.
"""

import hashlib
from datetime import UTC, datetime

from wattfare.clock import DAY_S, HOUR_S
from wattfare_services.client.view import now
from wattfare_services.gateway.link import Link
from wattfare_services.gateway.transactions import Mark, Transaction
from wattfare_services.gateway.values import Sample

_MOST_READINGS = 500
# Stamps are cut to the second, and a first reading may be taken just before the start.
_SLACK_S = 5
_RETRIED_WITHIN_S = 300


def _digest(*marks: object) -> str:
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


class Ledger:
    def __init__(self, link: Link) -> None:
        self._link, self._station = link, link.station.id
        self._book = link.shared.transactions

    def start(
        self, connector: int, stamp: datetime | None, said: str, start_wh: float | None, tag: str
    ) -> Transaction:
        """`said` is the stamp as it was sent. A start that is sent again gets the same answer."""
        key = _digest(connector, said, start_wh, tag)
        known, before = self._book.by_key(self._station, key), self._newest(connector)
        # With a clock that stands still, a new start looks just like the last.
        if known is not None and (stamp is not None or known.stop_wh is None):
            return known
        if before is not None and self._is_restamped(before, stamp, start_wh, tag):
            return before
        # A charger reports its transactions in order, so an earlier stamp is a clock set back.
        if stamp is not None and before is not None and stamp.timestamp() < int(before.started_s):
            stamp = None
        number, started_s = self._book.next_id(self._station), (stamp or now()).timestamp()
        new = Transaction(number, connector, f"ocpp-{number}", started_s, start_wh, tag, not stamp)
        return self._book.add(self._station, new, key)

    def _is_restamped(
        self, before: Transaction, stamp: datetime | None, start_wh: float | None, tag: str
    ) -> bool:
        """Some chargers stamp a start anew each time that they try to send it."""
        return (
            (before.start_wh, before.tag, before.stop_wh) == (start_wh, tag, None)
            and before.session_id not in self._book.marks
            and 0 <= (stamp or now()).timestamp() - before.started_s < _RETRIED_WITHIN_S
        )

    def _newest(self, connector: int) -> Transaction | None:
        return self._book.newest_on(self._station, connector)

    def named(self, number: int, register_wh: float | None) -> Transaction | None:
        """A charger that makes up its ids may use one again."""
        found = self._book.find(self._station, number) if number > 0 else None
        if found is None or found.session_id == f"ocpp-{number}":
            return found
        return None if 0 < (found.stop_wh or 0) < (register_wh or 0) else found

    def foreign(self, number: int, connector: int, first: Sample, *marks: object) -> Transaction:
        """One whose start was not reported here."""
        session_id = f"ocpp-{_digest(self._station, number, first.register_wh, *marks)}"
        started_s = (first.stamp or now()).timestamp()
        return Transaction(number, connector, session_id, started_s, first.register_wh)

    def meant(
        self, number: int, stamp: datetime | None, stop_wh: float | None, tag: str
    ) -> Transaction | None:
        """A charger that never got its transaction's id stops it as 0 or -1, or by the id that it
        gave its readings. Of the sockets that fit, the card decides, and then the nearest register.
        """
        fitting = []
        for each in filter(None, map(self._newest, self._link.connectors)):
            mark = self._book.mark_of(each)
            is_later = stamp is None or each.is_doubted or each.started_s <= stamp.timestamp()
            if (
                (number <= 0 or number == mark.number)
                and is_later
                and (each.start_wh or 0) <= (stop_wh or 0)
                and each.stop_wh in (None, 0, stop_wh)
            ):
                fitting.append((each.tag != tag, abs((stop_wh or 0) - mark.register_wh), each))
        return min(fitting, key=lambda found: found[:2])[2] if fitting else None

    def timed(
        self, transaction: Transaction, number: int, samples: list[Sample]
    ) -> list[tuple[datetime, float]]:
        """A register loses no energy by being thinned out."""
        mark = self._book.mark_of(transaction)
        samples = [Sample(at, self._in_wh(transaction, mark, at, wh)) for at, wh in samples]
        good = sorted((at, wh) for at, wh in samples if at and self._fits(transaction, at, wh))
        if len(good) < len(samples):
            self._book.doubt(self._station, transaction)
            if (highest_wh := max(wh for _, wh in samples)) not in (wh for _, wh in good):
                good.append((now(), highest_wh))
        if good and good[-1][0].timestamp() >= mark.time_s:
            self._book.marks[transaction.session_id] = Mark(
                good[-1][0].timestamp(), good[-1][1], number
            )
        return good[:: -(len(good) // _MOST_READINGS + 1)][::-1]

    def _in_wh(
        self, transaction: Transaction, mark: Mark, at: datetime | None, reading: float
    ) -> float:
        """Some report kWh as Wh. Only then does 1,000 times the reading go on from the last."""
        rating_kw = self._link.shared.view.rating_kw(self._link.charger_id(transaction.connector))
        hours = ((at or now()).timestamp() - mark.time_s) / HOUR_S
        rise_wh = 1000 * reading - mark.register_wh
        goes_on = -1000 < rise_wh < 1000 * (1 + 2 * (rating_kw or 0) * hours)
        return 1000 * reading if goes_on and 0 < reading < mark.register_wh / 20 else reading

    def _fits(self, transaction: Transaction, at: datetime, register_wh: float) -> bool:
        """A reading may come late, but is then no higher than those after it."""
        mark, time_s = self._book.mark_of(transaction), at.timestamp() + _SLACK_S
        is_set_back = time_s < mark.time_s and register_wh > mark.register_wh
        return time_s >= transaction.started_s and not is_set_back

    def stop_times(
        self, transaction: Transaction, stamp: datetime | None, stop_wh: float | None
    ) -> tuple[datetime, datetime | None]:
        """When it ended; and, if its clock was wrong, since when its energy may have been drawn.

        It may have waited in a queue. Spread over a day more, that energy makes no false peak.
        """
        stored = self._book.find(self._station, transaction.id) or transaction
        is_doubted = stored.is_doubted and stored.session_id == transaction.session_id
        if (
            stamp is None
            or not self._fits(transaction, stamp, stop_wh or 0)
            or (stamp.timestamp() == transaction.started_s and stop_wh != transaction.start_wh)
        ):
            stamp, is_doubted = now(), True
        since_s = (transaction.started_s or stamp.timestamp()) - DAY_S
        return stamp, datetime.fromtimestamp(since_s, UTC) if is_doubted else None
