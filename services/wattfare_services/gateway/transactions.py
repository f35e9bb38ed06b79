"""Which OCPP transaction is which session. It is stored before the charger is answered."""

import time
from pathlib import Path
from typing import NamedTuple

from wattfare.clock import DAY_S
from wattfare_services.client.notebook import Notebook

_TABLES = """
CREATE TABLE transactions (
    station TEXT, id INTEGER, connector INTEGER, session TEXT, started_s REAL, start_wh REAL,
    start_key TEXT, noted_s REAL, stop_wh REAL, PRIMARY KEY (station, id)
);
CREATE INDEX transactions_by_id ON transactions (id);
CREATE TABLE commanded (station TEXT PRIMARY KEY)"""
_COLUMNS = "SELECT id, connector, session, started_s, start_wh, stop_wh FROM transactions"
# Ids count seconds from 2025, so that none comes twice even if this file is lost.
_FIRST_ID_S = 1_735_689_600
_KEPT_S = 60 * DAY_S


class Transaction(NamedTuple):
    id: int
    connector: int
    session_id: str
    started_s: float
    start_wh: float | None
    stop_wh: float | None = None


class Transactions:
    def __init__(self, folder: Path) -> None:
        self.notebook = Notebook(folder, "gateway", _TABLES)

    def _one(self, condition: str, *values: object) -> Transaction | None:
        rows = self.notebook.ask(
            f"{_COLUMNS} WHERE {condition} ORDER BY started_s DESC, id DESC LIMIT 1", *values
        )
        return Transaction(*rows[0]) if rows else None

    def find(self, station: str, transaction_id: int) -> Transaction | None:
        return self._one("station = ? AND id = ?", station, transaction_id)

    def newest_on(self, station: str, connector: int) -> Transaction | None:
        return self._one("station = ? AND connector = ?", station, connector)

    def open_on(self, station: str, connector: int) -> Transaction | None:
        newest = self.newest_on(station, connector)
        return None if newest is None or newest.stop_wh is not None else newest

    def start(
        self, station: str, connector: int, started_s: float, start_wh: float | None, key: str
    ) -> Transaction:
        """A start that is sent again has the same `key`, and gets the same transaction."""
        if (known := self._one("station = ? AND start_key = ?", station, key)) is not None:
            return known
        ((highest,),) = self.notebook.ask(
            "SELECT max(id) FROM transactions WHERE start_key IS NOT NULL"
        )
        number = max((highest or 0) + 1, int(time.time()) - _FIRST_ID_S)
        self.notebook.write(
            "DELETE FROM transactions WHERE station = ? AND noted_s < ?",
            station,
            time.time() - _KEPT_S,
        )
        return self.add(
            station, Transaction(number, connector, f"ocpp-{number}", started_s, start_wh), key
        )

    def add(self, station: str, new: Transaction, key: str | None = None) -> Transaction:
        self.notebook.write(
            "INSERT OR REPLACE INTO transactions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            station,
            *new[:5],
            key,
            time.time(),
            new.stop_wh,
        )
        return new

    def stop(self, station: str, transaction_id: int, stop_wh: float) -> None:
        sql = "UPDATE transactions SET stop_wh = ? WHERE station = ? AND id = ?"
        self.notebook.write(sql, stop_wh, station, transaction_id)

    def was_commanded(self, station: str) -> bool:
        return bool(self.notebook.ask("SELECT 1 FROM commanded WHERE station = ?", station))

    def set_commanded(self, station: str, is_commanded: bool) -> None:
        if is_commanded != self.was_commanded(station):
            add, remove = (
                "INSERT INTO commanded VALUES (?)",
                "DELETE FROM commanded WHERE station = ?",
            )
            self.notebook.write(add if is_commanded else remove, station)
