"""Reads SlrpEV's sessions, as `rawdata.json` or as the paper's `Sessions3.csv`."""

import hashlib
import math
import re
from collections import Counter
from dataclasses import replace
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, Literal

from wattfare.clock import HOUR_S, to_datetime, to_seconds
from wattfare.errors import InputError
from wattfare.site import MAX_ENERGY_WH, MAX_STAY_S
from wattfare_services.files.recorded import RecordedSession, Recording
from wattfare_services.files.table import Row, column_key, rows_of
from wattfare_services.files.text import decode, read_bytes

MAX_FILE_BYTES = 200_000_000
_REQUIRED = {column_key(name): name for name in ("startChargeTime", "DurationHrs", "cumEnergy_Wh")}
_CHOICES: dict[str, Literal["scheduled", "regular"]] = {
    "scheduled": "scheduled",
    "regular": "regular",
}
_PAPER_SITE = "25"


class _Skip(Exception):
    """A row gives no session. The argument is the reason, worded alike for all such rows."""


def _cell(row: Row, column: str) -> str:
    value: Any = row.get(column_key(column))
    text = "" if value is None else str(value).strip()
    return "" if text.lower() in ("nan", "nat", "na", "n/a", "null", "none") else text


def _number(row: Row, column: str, most: float) -> float | None:
    if not (text := _cell(row, column)):
        return None
    text = "".join(text.split())
    if most >= 1000 and (
        grouped := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*([.,]\d+)?", text)
    ):
        # 9.000 may be nine or nine thousand. The row's duration shows which mark is the decimal
        # one.
        marks = set(_cell(row, "DurationHrs")) & {".", ","}
        if grouped[2] or grouped[3] or (marks and grouped[1] not in marks):
            text = text.replace(grouped[1], "")
        elif not marks and isinstance(row[column_key(column)], str):
            raise _Skip(f"{column} has a mark that could be decimal or separate thousands")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        raise _Skip(f"{column} is not a number") from None
    if not (math.isfinite(number) and 0 <= number <= most):
        raise _Skip(f"{column} is not between 0 and {most:,.0f}")
    return number


def _time_s(row: Row, column: str, zone: tzinfo) -> int | None:
    if not (text := _cell(row, column)):
        return None
    try:
        moment = datetime.fromisoformat(text.replace("/", "-"))
    except ValueError:
        raise _Skip(f"{column} is not a time such as 2023-09-06 08:15:00") from None
    if not 2001 < moment.year < 2199:
        return None
    return to_seconds(moment if moment.tzinfo else moment.replace(tzinfo=zone))


def _session(row: Row, zone: tzinfo) -> RecordedSession:
    arrival_s = _time_s(row, "startChargeTime", zone)
    stay_h = _number(row, "DurationHrs", MAX_STAY_S / HOUR_S)
    delivered_wh = _number(row, "cumEnergy_Wh", MAX_ENERGY_WH)
    if arrival_s is None or stay_h is None or delivered_wh is None:
        raise _Skip("startChargeTime, DurationHrs or cumEnergy_Wh is missing")
    known_id = re.fullmatch(r"([\w-]{1,64})(\.0)?", _cell(row, "dcosId"))
    return RecordedSession(
        # Named by its start, so that a session draws the same luck in any part of the file.
        id=known_id[1] if known_id else f"{to_datetime(arrival_s, zone):%Y%m%dT%H%M%S}",
        arrival_s=arrival_s,
        departure_s=arrival_s + round(stay_h * HOUR_S),
        delivered_wh=delivered_wh,
        requested_wh=_number(row, "energyReq_Wh", MAX_ENERGY_WH) or None,
        stated_departure_s=_time_s(row, "Deadline", zone),
        choice=_CHOICES.get(_cell(row, "choice").lower()),
    )


def read_slrpev(path: Path, zone: tzinfo, source_site: str | None = None) -> Recording:
    data = read_bytes(path, MAX_FILE_BYTES)
    by_site: dict[str, list[RecordedSession]] = {}
    skipped: Counter[str] = Counter()
    first_skip, columns = "", set[str]()
    for place, row in rows_of(decode(data, str(path)), str(path), _REQUIRED):
        columns |= row.keys() & _REQUIRED.keys()
        try:
            session = _session(row, zone)
        except _Skip as reason:
            skipped[str(reason)] += 1
            first_skip = first_skip or f"{place}: {reason}"
        else:
            by_site.setdefault(_cell(row, "siteId").removesuffix(".0"), []).append(session)
    if not by_site:
        if not skipped:
            raise InputError(f"{path} holds no sessions")
        if missing := [name for key, name in _REQUIRED.items() if key not in columns]:
            raise InputError(
                f"{path} is not a SlrpEV table: it has no column {', '.join(missing)}. "
                "Give rawdata.json or Sessions3.csv, or `slrpev` or `sample`."
            )
        raise InputError(f"no row of {path} is a usable session; {first_skip}")
    site, notes = _pick_site(by_site, source_site, path)
    if others := sum(len(sessions) for key, sessions in by_site.items() if key != site):
        skipped["at another siteId"] = others
    sessions = _with_unique_ids(by_site[site])
    sha256 = hashlib.sha256(data).hexdigest()
    return Recording(path.name, sha256, sessions, is_slrpev=True, skipped=skipped, notes=notes)


def _pick_site(
    by_site: dict[str, list[RecordedSession]], wanted: str | None, path: Path
) -> tuple[str, tuple[str, ...]]:
    listed = ", ".join(sorted(filter(None, by_site))) or "none"
    if wanted is not None:
        if wanted not in by_site:
            raise InputError(f"{path} has no siteId {wanted}; it has {listed}")
        return wanted, ()
    site = _PAPER_SITE if _PAPER_SITE in by_site else max(by_site, key=lambda k: len(by_site[k]))
    note = f"The file holds siteIds {listed}; {site} is used. Choose with --source-site."
    return site, (note,) if len(by_site) > 1 else ()


def _with_unique_ids(sessions: list[RecordedSession]) -> tuple[RecordedSession, ...]:
    seen: Counter[str] = Counter()
    unique = []
    for session in sorted(sessions, key=lambda s: (s.arrival_s, s.departure_s, s.delivered_wh)):
        seen[session.id] += 1
        count = seen[session.id]
        unique.append(session if count == 1 else replace(session, id=f"{session.id}~{count}"))
    return tuple(unique)
