"""A client's own database, for the little that it must remember and no public topic holds."""

import sqlite3
from pathlib import Path
from typing import Any

from wattfare_services.runtime.bus import NotStored
from wattfare_services.runtime.sqlite.database import lock_folder, open_database


class LocalStore:
    """One locked SQLite file. Its writes are rare and small, so they block the event loop."""

    def __init__(self, folder: Path, name: str) -> None:
        self._lock = lock_folder(folder, name)
        self._db = open_database(folder / f"{name}.db")

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run a query, and return its rows."""
        return self._db.execute(sql, values).fetchall()

    def write(self, sql: str, *values: object) -> None:
        """Run a statement and commit it. Raises `NotStored`."""
        try:
            with self._db:
                self._db.execute(sql, values)
        except sqlite3.Error as error:
            raise NotStored(f"the database cannot be written: {error}") from None

    def close(self) -> None:
        """Close the file, and release its lock."""
        self._db.close()
        self._lock.release()
