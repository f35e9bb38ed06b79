"""The little that a client must remember and that no public topic holds."""

import sqlite3
from pathlib import Path
from typing import Any

from wattfare_services.runtime.database import NotStored, lock_folder, open_database


class Notebook:
    """Its writes are rare and small, and so are made in the server's own thread."""

    def __init__(self, folder: Path, name: str) -> None:
        self._lock = lock_folder(folder, name)
        self._db = open_database(folder / f"{name}.db")

    def ask(self, sql: str, *values: object) -> list[Any]:
        return self._db.execute(sql, values).fetchall()

    def write(self, sql: str, *values: object) -> None:
        try:
            with self._db:
                self._db.execute(sql, values)
        except sqlite3.Error as error:
            raise NotStored(f"the database cannot be written: {error}") from None

    def close(self) -> None:
        self._db.close()
        self._lock.close()
