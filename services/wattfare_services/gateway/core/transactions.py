"""Stores which transaction is which session, before the station is answered."""

import time
from typing import Any, NamedTuple

from wattfare.clock import DAY_S
from wattfare_services.client.local_store import LocalStore

# Ids count seconds from 2025, so that none comes twice even if this file is lost.
_FIRST_ID_S = 1_735_689_600
_KEPT_S = 60 * DAY_S


class Transaction(NamedTuple):
    """A station's transaction, and the session that it is.

    Attributes:
        stop_wh: None while it is open, and zero if it has ended with no register.
        reference: The station's own id for it, where the station chooses that.
        is_authorized: False while one that began at the plug waits for a card.
        refused_tag: The last card that it was refused with, whose car may charge all the same.
        is_unplugged: Whether its connector has been reported free since it began.
        card_revision: That of the last offer that its card's usual choice may have taken.
        car_phases: How many phases its car has said that it uses.
        car_max_periods: How many periods its car has said that a schedule may have.
        has_session: False while its card is refused, and its meter has not moved.
    """

    id: int
    connector: int
    session_id: str
    started_s: float
    start_wh: float | None
    tag: str = ""
    has_wrong_clock: bool = False
    stop_wh: float | None = None
    reference: str | None = None
    is_authorized: bool = True
    refused_tag: str = ""
    is_unplugged: bool = False
    card_revision: int = 1
    car_phases: int | None = None
    car_max_periods: int | None = None
    has_session: bool = True


_COLUMNS = ", ".join(Transaction._fields).replace("session_id", "session")


class LastReading(NamedTuple):
    """A transaction's newest reading, and the transaction id that the station gave with it."""

    time_s: float
    register_wh: float
    number: int


class TransactionStore:
    """One site's part of the gateway's database. The last readings are kept in memory only."""

    def __init__(self, store: LocalStore, site_id: str) -> None:
        self._store = store
        self._site_id = site_id
        self.last_readings: dict[str, LastReading] = {}

    def _query(self, sql: str, *values: object) -> list[Any]:
        """Run a query whose last parameter is the site."""
        return self._store.query(sql, *values, self._site_id)

    def _write(self, sql: str, condition: str, *values: object) -> None:
        """Change those of the site's rows that meet a condition."""
        self._store.write(f"{sql} WHERE {condition} AND site = ?", *values, self._site_id)

    def _one(self, condition: str, *values: object) -> Transaction | None:
        sql = f"SELECT {_COLUMNS} FROM transactions WHERE {condition} AND site = ?"
        rows = self._query(f"{sql} ORDER BY rowid DESC LIMIT 1", *values)
        return Transaction(*rows[0]) if rows else None

    def find(self, station: str, transaction_id: int) -> Transaction | None:
        """Look a transaction up by its id."""
        return self._one("station = ? AND id = ?", station, transaction_id)

    def find_own(self, transaction_id: int) -> Transaction | None:
        """Look up a transaction whose id the gateway gave out, to whichever station."""
        return self._one("id = ? AND session = ?", transaction_id, f"ocpp-{transaction_id}")

    def by_reference(self, station: str | None, reference: str) -> Transaction | None:
        """The last transaction to which a station, or with None any station, gave an id."""
        return self._one("reference = ? AND station = coalesce(?, station)", reference, station)

    def open_sessions(self, station: str) -> list[str]:
        """The sessions of a station's transactions that have had no stop."""
        sql = "SELECT session FROM transactions WHERE station = ? AND stop_wh IS NULL AND site = ?"
        return [session_id for (session_id,) in self._query(sql, station)]

    def newest_on(self, station: str, connector: int) -> Transaction | None:
        """The last transaction that began on a connector."""
        return self._one("station = ? AND connector = ?", station, connector)

    def by_key(self, station: str, key: str) -> Transaction | None:
        """Look a transaction up by the digest of the message that started it."""
        return self._one("station = ? AND start_key = ?", station, key)

    def last_reading(self, transaction: Transaction) -> LastReading:
        """A transaction's newest reading, or else its start."""
        first = LastReading(transaction.started_s, transaction.start_wh or 0.0, transaction.id)
        return self.last_readings.get(transaction.session_id, first)

    def next_id(self, station: str) -> int:
        """Give out a new transaction id, and forget the station's old, stopped transactions."""
        is_old = "station = ? AND stored_s < ? AND stop_wh NOT NULL"
        self._write("DELETE FROM transactions", is_old, station, time.time() - _KEPT_S)
        sql = "SELECT max(id) FROM transactions WHERE start_key IS NOT NULL"
        ((highest,),) = self._store.query(sql)
        return max(int(highest or 0) + 1, int(time.time()) - _FIRST_ID_S)

    def add(self, station: str, new: Transaction, key: str | None = None) -> Transaction:
        """Store a transaction, with the digest of its start if that was reported here."""
        if (before := self.newest_on(station, new.connector)) is not None:
            self.last_readings.pop(before.session_id, None)
        row = self._site_id, station, key, time.time(), *new
        table = f"transactions (site, station, start_key, stored_s, {_COLUMNS})"
        marks = ", ".join("?" * len(row))
        self._store.write(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", *row)
        return new

    def keep_newest(self, transaction: Transaction) -> None:
        """Keep a transaction its connector's newest, although an earlier one was stored since."""
        sql = "UPDATE transactions SET rowid = (SELECT max(rowid) + 1 FROM transactions)"
        self._write(sql, "id = ? AND session = ?", transaction.id, transaction.session_id)

    def change(self, transaction: Transaction, **fields: Any) -> Transaction:
        """Store some fields of a transaction, and return it as it then is."""
        sql = f"UPDATE transactions SET {', '.join(f'{name} = ?' for name in fields)}"
        ids = transaction.id, transaction.session_id
        self._write(sql, "id = ? AND session = ?", *fields.values(), *ids)
        return transaction._replace(**fields)

    def is_controlled(self, station: str) -> bool:
        """Whether the station has been sent profiles that it may still have."""
        sql = "SELECT 1 FROM controlled_stations WHERE station = ? AND site = ?"
        return bool(self._query(sql, station))

    def set_controlled(self, station: str, is_controlled: bool) -> None:
        """Note whether the station has profiles of ours."""
        if is_controlled:
            sql = "INSERT OR IGNORE INTO controlled_stations VALUES (?, ?)"
            self._store.write(sql, self._site_id, station)
        else:
            self._write("DELETE FROM controlled_stations", "station = ?", station)

    def commanded(self, station: str) -> dict[int, str]:
        """By a station's connectors, the charger whose profiles each was last sent."""
        sql = "SELECT connector, charger FROM commanded_connectors WHERE station = ? AND site = ?"
        return dict(self._query(sql, station))

    def set_commanded(self, station: str, connector: int, charger_id: str) -> None:
        """Note the charger whose profiles a connector is sent."""
        sql = "INSERT OR REPLACE INTO commanded_connectors VALUES (?, ?, ?, ?)"
        self._store.write(sql, self._site_id, station, connector, charger_id)
