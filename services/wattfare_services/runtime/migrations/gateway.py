"""The steps of `gateway.db`'s migrations that must wait until the sites and stations are known."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Protocol


class Store(Protocol):
    """The gateway's database."""

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run a query, and return its rows."""

    def write(self, sql: str, *values: object) -> None:
        """Run a statement and commit it."""


def give_rows_a_site(store: Store, first_site_id: str) -> None:
    """Give the first site the rows of version 2, in which a gateway served only one."""
    for table in ("transactions", "controlled_stations"):
        if store.query(f"SELECT 1 FROM {table} WHERE site = '' LIMIT 1"):
            store.write(f"UPDATE {table} SET site = ? WHERE site = ''", first_site_id)


def take_held_readings(
    store: Store, site_id: str
) -> Iterator[tuple[str, int, list[tuple[datetime, float]]]]:
    """Give the station, the connector and the samples of each reading that version 4 held back.

    Each is deleted once the caller has come back for the next.
    """
    sql = "SELECT rowid, * FROM readings_of_version_4 WHERE site = ?"
    for number, _, station, connector, stored_s, body in store.query(sql, site_id):
        stored = datetime.fromtimestamp(stored_s).astimezone()
        dated = [(datetime.fromisoformat(at) if at else stored, wh) for at, wh in json.loads(body)]
        yield station, connector, dated
        store.write("DELETE FROM readings_of_version_4 WHERE rowid = ?", number)
