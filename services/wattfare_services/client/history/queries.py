"""Reads one site's history. Every query is bounded, and none can name another site."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from wattfare.clock import STEP_S, ceil_step
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.codec import decode_outbound
from wattfare_schemas.outbound import DeadLetter, Outbound, PriceOffer, Receipt, Statement

Item = TypeVar("Item")
# A place in a list, as the values of the columns that it is ordered by.
Cursor = tuple[int, ...]
_END_S = 2**40
_RECEIPTS = "FROM receipts r JOIN events e ON e.number = r.event WHERE r.site = ?"
_ARRIVED_IN_SPAN = "FROM receipts WHERE site = ? AND arrival_s >= ? AND arrival_s < ?"


class Page(NamedTuple, Generic[Item]):
    """Part of a list, and the place after which the rest begins, if there is more."""

    items: list[Item]
    next: Cursor | None


class Span(NamedTuple):
    """A time from its start up to its end."""

    start_s: int = -_END_S
    end_s: int = _END_S


class SessionFilter(NamedTuple):
    """Which receipts are wanted. Each field but the span of arrivals is named for its column."""

    span: Span = Span()
    charger: str | None = None
    driver: str | None = None
    group_id: str | None = None


@dataclass(frozen=True, slots=True)
class SiteHistory:
    """The receipts, statements, load, alerts and events of one site."""

    db: sqlite3.Connection
    site_id: str
    # Whether the alerts of the server as a whole count among the site's.
    with_server: bool = True

    @property
    def _visible(self) -> str:
        return "site = ?" if self.with_server else "site = ? AND NOT of_server"

    def _rows(self, sql: str, *values: object) -> list[Any]:
        """Run a query whose first parameter is the site."""
        return self.db.execute(sql, (self.site_id, *values)).fetchall()

    def _page(self, kind: Any, sql: str, *values: object, limit: int) -> Page[Any]:
        """Run a query whose rows are a body, and then the columns that it is ordered by."""
        rows = self._rows(f"{sql} LIMIT ?", *values, limit + 1)
        items = [kind.model_validate_json(row[0]) for row in rows[:limit]]
        return Page(items, rows[limit - 1][1:] if len(rows) > limit else None)

    def receipt(self, session_id: str) -> Receipt | None:
        """A session's newest receipt."""
        sql = f"SELECT body {_RECEIPTS} AND r.session = ? ORDER BY r.number DESC"
        return next(iter(self._page(Receipt, sql, session_id, limit=1).items), None)

    def offers(self, session_id: str) -> dict[int, PriceOffer]:
        """A session's offers, by their revisions."""
        rows = self._rows("SELECT body FROM events WHERE site = ? AND session = ?", session_id)
        offers = (PriceOffer.model_validate_json(body) for (body,) in rows)
        return {offer.revision: offer for offer in offers}

    def receipts(self, wanted: SessionFilter, after: Cursor | None, limit: int) -> Page[Receipt]:
        """The receipts in the order of their arrivals."""
        given = {k: v for k, v in wanted._asdict().items() if v is not None and k != "span"}
        first = max(after or (-_END_S, 0), (wanted.span.start_s, 0))
        sql = f"SELECT body, arrival_s, r.number {_RECEIPTS} AND (arrival_s, r.number) > (?, ?)"
        sql += " AND arrival_s < ?" + "".join(f" AND {column} = ?" for column in given)
        values = *first, wanted.span.end_s, *given.values()
        return self._page(Receipt, f"{sql} ORDER BY arrival_s, r.number", *values, limit=limit)

    def has_foreign_names(self, span: Span) -> bool:
        """Whether any session that began in a span has any text that is not ASCII."""
        return bool(self._rows(f"SELECT 1 {_ARRIVED_IN_SPAN} AND NOT is_ascii LIMIT 1", *span))

    def disputed(self) -> list[Receipt]:
        """The newest receipts with energy that waits for the operator's word, oldest first."""
        sql = f"SELECT body {_RECEIPTS} AND disputed_wh > 0 ORDER BY r.number DESC"
        return self._page(Receipt, sql, limit=50).items[::-1]

    def promises(self, span: Span) -> Counter[str]:
        """How many promises to the drivers who came in a span were kept, broken or left early."""
        sql = f"SELECT outcome, count() {_ARRIVED_IN_SPAN} AND outcome NOT NULL GROUP BY 1"
        return Counter(dict(self._rows(sql, *span)))

    def statements(self, span: Span, after: Cursor | None, limit: int) -> Page[Statement]:
        """The newest revision of the statement of each cycle that starts in a span."""
        sql = (
            "SELECT body, start_s FROM statements s JOIN events e ON e.number = s.event "
            "WHERE s.site = ? AND start_s > ? AND start_s < ? ORDER BY start_s"
        )
        first_s = max(after or (-_END_S,), (span.start_s - 1,))
        return self._page(Statement, sql, *first_s, span.end_s, limit=limit)

    def load_span(self) -> Span | None:
        """The time from the first to the last quarter hour whose load is known, if any is."""
        # SQLite takes an end from the index only if it is the query's one aggregate.
        ((first_s,),) = self._rows("SELECT min(start_s) FROM loads WHERE site = ?")
        ((last_s,),) = self._rows("SELECT max(start_s) FROM loads WHERE site = ?")
        return None if first_s is None else Span(first_s, last_s + STEP_S)

    def load_kw(self, span: Span) -> Iterator[tuple[int, float]]:
        """The start and the mean power of every quarter hour in a span, which must be short."""
        sql = "SELECT start_s, power_kw FROM loads WHERE site = ? AND start_s >= ? AND start_s < ?"
        known_kw = dict(self._rows(sql, *span))
        steps_s = range(ceil_step(span.start_s), span.end_s, STEP_S)
        return ((step_s, known_kw.get(step_s, 0.0)) for step_s in steps_s)

    def alerts(
        self, wanted: dict[str, str | None], after: Cursor | None, limit: int
    ) -> Page[AlertState]:
        """The alerts with some values of `state`, `kind` and `charger`.

        The open ones come first. Among those, the unseen, the graver and then the newer do.
        """
        given = {column: value for column, value in wanted.items() if value is not None}
        is_open = "(state = 'open')"
        order = f"NOT {is_open}, is_seen * {is_open}, severity * {is_open}, -rowid"
        sql = f"SELECT body, {order} FROM alerts WHERE {self._visible} AND ({order}) > (?, ?, ?, ?)"
        sql += "".join(f" AND {column} = ?" for column in given)
        values = *(after or (-1, 0, 0, 0)), *given.values()
        return self._page(AlertState, f"{sql} ORDER BY {order}", *values, limit=limit)

    def alert(self, alert_id: str) -> AlertState | None:
        """An alert as it stands."""
        sql = f"SELECT body FROM alerts WHERE {self._visible} AND id = ?"
        return next(iter(self._page(AlertState, sql, alert_id, limit=1).items), None)

    def unseen_alerts(self) -> tuple[int, int, int]:
        """How many open alerts of each severity nobody has acknowledged, the gravest first."""
        sql = f"SELECT severity, count() FROM alerts WHERE {self._visible}"
        sql += " AND state = 'open' AND NOT is_seen"
        counts = Counter(dict(self._rows(f"{sql} GROUP BY 1")))
        return counts[0], counts[1], counts[2]

    def count_open_alerts(self) -> int:
        """How many alerts are open, whether acknowledged or not."""
        return int(
            self._rows(f"SELECT count() FROM alerts WHERE {self._visible} AND state = 'open'")[0][0]
        )

    def dead_letters(self, after: Cursor | None, limit: int) -> Page[DeadLetter]:
        """The refused events, newest first."""
        sql = (
            "SELECT body, number FROM events WHERE site = ? AND type = 'dead-letter' AND number < ?"
        )
        return self._page(
            DeadLetter, f"{sql} ORDER BY number DESC", *(after or (2**62,)), limit=limit
        )

    def events(self, after: int, limit: int) -> tuple[list[Outbound], int]:
        """The offers, receipts, statements and alerts after a number, and the last one's number."""
        sql = f"SELECT number, body FROM events WHERE {self._visible} AND number > ?"
        rows = self._rows(f"{sql} AND type != 'dead-letter' ORDER BY number LIMIT ?", after, limit)
        return [decode_outbound(body) for _, body in rows], rows[-1][0] if rows else after
