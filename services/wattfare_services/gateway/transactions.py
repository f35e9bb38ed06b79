"""Which OCPP transaction is which session. It is stored before the charger is answered."""

import time
from pathlib import Path
from typing import NamedTuple

from wattfare.clock import DAY_S
from wattfare_services.client.notebook import Notebook

_COLUMNS = "SELECT id, connector, session, started_s, start_wh, tag, is_doubted, stop_wh"
# Ids count seconds from 2025, so that none comes twice even if this file is lost.
_FIRST_ID_S = 1_735_689_600
_KEPT_S = 60 * DAY_S


class Transaction(NamedTuple):
    """`is_doubted` once its clock is known to be wrong."""

    id: int
    connector: int
    session_id: str
    started_s: float
    start_wh: float | None
    tag: str = ""
    is_doubted: bool = False
    stop_wh: float | None = None


class Mark(NamedTuple):
    """A transaction's newest reading, and the id that the charger gave with it."""

    time_s: float
    register_wh: float
    number: int


class Transactions:
    def __init__(self, folder: Path) -> None:
        self.notebook = Notebook(folder, "gateway")
        self.marks: dict[str, Mark] = {}

    def _one(self, condition: str, *values: object) -> Transaction | None:
        rows = self.notebook.ask(
            f"{_COLUMNS} FROM transactions WHERE {condition} ORDER BY rowid DESC LIMIT 1", *values
        )
        return Transaction(*rows[0]) if rows else None

    def find(self, station: str, transaction_id: int) -> Transaction | None:
        return self._one("station = ? AND id = ?", station, transaction_id)

    def newest_on(self, station: str, connector: int) -> Transaction | None:
        return self._one("station = ? AND connector = ?", station, connector)

    def open_on(self, station: str, connector: int) -> Transaction | None:
        newest = self.newest_on(station, connector)
        return None if newest is None or newest.stop_wh is not None else newest

    def by_key(self, station: str, key: str) -> Transaction | None:
        return self._one("station = ? AND start_key = ?", station, key)

    def mark_of(self, transaction: Transaction) -> Mark:
        first = Mark(transaction.started_s, transaction.start_wh or 0.0, transaction.id)
        return self.marks.get(transaction.session_id, first)

    def next_id(self, station: str) -> int:
        sql = "DELETE FROM transactions WHERE station = ? AND noted_s < ?"
        self.notebook.write(sql, station, time.time() - _KEPT_S)
        ((highest,),) = self.notebook.ask(
            "SELECT max(id) FROM transactions WHERE start_key IS NOT NULL"
        )
        return max(int(highest or 0) + 1, int(time.time()) - _FIRST_ID_S)

    def add(self, station: str, new: Transaction, key: str | None = None) -> Transaction:
        if (before := self.newest_on(station, new.connector)) is not None:
            self.marks.pop(before.session_id, None)
        sql = "INSERT OR REPLACE INTO transactions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self.notebook.write(sql, station, *new, key, time.time())
        return new

    def doubt(self, station: str, transaction: Transaction) -> None:
        if not transaction.is_doubted:
            sql = "UPDATE transactions SET is_doubted = 1 WHERE station = ? AND session = ?"
            self.notebook.write(sql, station, transaction.session_id)

    def stop(self, station: str, transaction: Transaction, stop_wh: float) -> None:
        sql = "UPDATE transactions SET stop_wh = ? WHERE station = ? AND session = ?"
        self.notebook.write(sql, stop_wh, station, transaction.session_id)

    def was_commanded(self, station: str) -> bool:
        return bool(self.notebook.ask("SELECT 1 FROM commanded WHERE station = ?", station))

    def set_commanded(self, station: str, is_commanded: bool) -> None:
        if is_commanded != self.was_commanded(station):
            add, remove = (
                "INSERT INTO commanded VALUES (?)",
                "DELETE FROM commanded WHERE station = ?",
            )
            self.notebook.write(add if is_commanded else remove, station)
