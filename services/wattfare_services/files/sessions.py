"""Reads a charging network's export of sessions."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, tzinfo
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from wattfare.clock import DAY_S, HOUR_S, to_datetime
from wattfare.errors import InputError
from wattfare.replaying import Export, Meaning
from wattfare.site import MAX_ENERGY_WH, MAX_STAY_S, Site
from wattfare_services.files import times
from wattfare_services.files.meanings import find_columns, header_score, is_slrpev
from wattfare_services.files.quantities import durations_s, energies_wh
from wattfare_services.files.recorded import RecordedSession, Recording
from wattfare_services.files.stamps import header_offset_s, stamps_of
from wattfare_services.files.table import Table, read_table
from wattfare_services.files.time_columns import ODD_STAY_S
from wattfare_services.files.times import Stamp, instant_s, wall_s
from wattfare_services.files.zones import offset_named_s, zone_fitting, zone_named
from wattfare_services.handling.garbage import collecting_rarely

_PAPER_SITE = "25"
_CHOICES: dict[str, Literal["scheduled", "regular"]] = {
    "scheduled": "scheduled",
    "regular": "regular",
}
# So that a charger and its connector fit one id.
_LABEL_BYTES = 60


def read_sessions(path: Path, timezone: str | None, export: Export) -> Recording:
    """With no `timezone`, the file's own is taken if it shows one, and else the paper's."""
    with collecting_rarely():
        table = read_table(path, export, partial(header_score, given=export.columns))
        if not table.sample:
            raise InputError(f"{path} holds no sessions: no row follows its header")
        return _Reader(table, export).read(path.name, timezone)


def _label(cell: Any, most_bytes: int = _LABEL_BYTES) -> str:
    """An id as text. A spreadsheet turns 17 into 17.0."""
    text = "" if cell is None else str(cell).removesuffix(".0")
    if not text.isprintable():
        text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    if len(text) > most_bytes // 4 and len(data := text.encode()) > most_bytes:
        half = most_bytes // 2 - 1
        text = f"{data[:half].decode(errors='ignore')}~{data[-half:].decode(errors='ignore')}"
    return text


class _Reader:
    def __init__(self, table: Table, export: Export) -> None:
        self._table, self._export = table, export
        columns = find_columns(table, export.columns)
        self._columns, self._notes = columns.found, columns.notes
        self._places, cells, self._faults = table.take(list(self._columns.values()))
        self._cells = dict(zip(self._columns, cells, strict=True))
        self._none: list[Any] = [None] * len(self._places)
        self._reading = {"file": table.form} | {m: repr(self._name(m)) for m in self._columns}

    def _name(self, meaning: Meaning) -> str:
        return self._table.header[self._columns[meaning]]

    def _column(self, meaning: Meaning) -> list[Any]:
        return self._cells.get(meaning, self._none)

    def _stamps(self, day: Meaning, clock: Meaning | None = None) -> list[Stamp | None]:
        present = [meaning for meaning in (day, clock) if meaning and meaning in self._cells]
        if not present:
            return self._none
        names = list(map(self._name, present))
        for meaning, name in zip(present, names, strict=True):
            if (offset_s := header_offset_s(name)) is not None:
                self._reading[meaning] += ", in UTC" + f"{offset_s / HOUR_S:+g}" * bool(offset_s)
        return stamps_of(self._cells.get(day), clock and self._cells.get(clock), names)

    def _energies_wh(self, meaning: Meaning, less: Meaning | None = None) -> list[float | None]:
        if meaning not in self._cells:
            return self._none
        name, starts = self._name(meaning), None if less is None else self._cells[less]
        found, how, is_inferred = energies_wh(
            self._table, name, self._cells[meaning], self._export, starts
        )
        self._reading[meaning] += f", {how}"
        if is_inferred:
            self._notes.append(
                f"{name!r} names no unit. By its size it is {how}; see --energy-unit."
            )
        return found

    def _zones(
        self, given: str | None, arrivals: Sequence[Stamp | None], order: str
    ) -> tuple[str, list[tzinfo]]:
        """The site's zone, and for each row the zone of its times that have no offset."""
        written = [str(cell or "") for cell in self._column("timezone")]
        own: dict[str, tzinfo] = {
            t: ZoneInfo(name) for t in set(written) if (name := zone_named(t))
        }
        named = max(own, key=written.count, default=None)
        shown = [
            (shown_s - offset_s, offset_s)
            for stamp, text in list(zip(arrivals, written, strict=True))[:: len(written) // 400 + 1]
            if stamp
            and (shown_s := wall_s(stamp, order))
            and (offset_s := offset_named_s(text) if stamp.offset_s is None else stamp.offset_s)
            is not None
        ]
        fitting = None if given or named else zone_fitting(shown)
        zone = given or (named and zone_named(named)) or fitting or Site().timezone
        if given is None and named is None and not is_slrpev(self._table):
            why = "fits the file's offsets" if fitting else "is assumed, as the file names no zone"
            self._notes.append(f"The time zone {zone} {why}; see --timezone.")
        self._reading["time zone"] = zone
        for text in set(written) - own.keys():
            # An abbreviation such as PDT is the local clock; UTC is not.
            own[text] = (
                UTC if offset_named_s(text) == 0 and text.upper() != "GMT" else ZoneInfo(zone)
            )
        return zone, [own[text] for text in written]

    def read(self, name: str, timezone: str | None) -> Recording:
        arrivals = self._stamps("arrival", "arrival_time")
        departures = self._stamps("departure", "departure_time")
        stated, has_arrivals = self._stamps("stated_departure"), "arrival" in self._cells
        if not any(stamp and stamp.clock_s is not None for stamp in arrivals) and any(arrivals):
            raise InputError(
                f"{self._name('arrival')!r} holds dates with no time of day; name the times with "
                "--column arrival_time=NAME"
            )
        stays_s = self._none
        if "duration" in self._cells:
            stays_s, how = durations_s(
                self._table,
                self._name("duration"),
                self._cells["duration"],
                self._export,
                is_needed=not (any(arrivals) and any(departures)),
            )
            self._reading["duration"] += f", {how}"

        def oddities(order: str) -> int:
            spans = (
                (wall_s(a, order), wall_s(b, order))
                for a, b in zip(arrivals, departures, strict=True)
            )
            return sum(not 0 <= b - a <= ODD_STAY_S for a, b in spans if a and b)

        order, why = times.date_order(
            [arrivals, departures, stated], self._export.date_order, oddities
        )
        if why:
            self._reading["dates"] = why
            self._notes += [f"Dates are read {why}."] if "--" in why else []
        zone, zones = self._zones(timezone, arrivals if has_arrivals else departures, order)
        delivered_wh = self._energies_wh("energy")
        if "energy" not in self._cells:
            delivered_wh = self._energies_wh("meter_stop", "meter_start")
        requested_wh = (
            self._energies_wh("requested_energy")
            if any(self._column("requested_energy"))
            else self._none
        )
        sites, wanted = self._sites()
        rows = zip(arrivals, departures, stays_s, zones, strict=True)
        sessions, skipped, seen = [], [], set()
        ids, chargers = self._column("session"), self._chargers()
        choices = [cell and _CHOICES.get(str(cell).lower()) for cell in self._column("choice")]
        for at, (arrival, departure, stay_s, row_zone) in enumerate(rows):
            span = (
                _span_s(arrival, departure, stay_s, order, row_zone)
                if has_arrivals
                else _span_back_s(departure, stay_s, order, row_zone)
            )
            energy_wh, asked_wh = delivered_wh[at], requested_wh[at]
            if at in self._faults or isinstance(span, str):
                skipped.append((at, self._faults.get(at) or str(span)))
            elif energy_wh is None:
                skipped.append((at, "has no energy that can be read"))
            elif not 0 <= energy_wh <= MAX_ENERGY_WH:
                skipped.append(
                    (at, f"has an energy below zero or over {MAX_ENERGY_WH // 1000:,} kWh")
                )
            elif wanted is not None and sites[at] != wanted:
                skipped.append((at, "is at another site"))
            elif ids[at] is not None and (ids[at], span, energy_wh) in seen:
                skipped.append((at, "repeats an earlier row"))
            else:
                seen.add((ids[at], span, energy_wh))
                stated_s = wall_s(promise, order) if (promise := stated[at]) else None
                sessions.append(
                    RecordedSession(
                        # Named by its start, to draw the same luck in any part of the file.
                        _label(ids[at], 2 * _LABEL_BYTES - 10)
                        or f"{to_datetime(span[0], row_zone):%Y%m%dT%H%M%S}",
                        *span,
                        energy_wh,
                        asked_wh if asked_wh and 0 < asked_wh <= MAX_ENERGY_WH else None,
                        stated_s and promise and instant_s(stated_s, promise.offset_s, row_zone),
                        choices[at] or None,
                        chargers[at],
                    )
                )
        skipped_rows = tuple((f"{self._table.unit} {self._places[at]}", why) for at, why in skipped)
        if not sessions:
            place, reason = skipped_rows[0]
            raise InputError(
                f"no row of {self._table.name} is a usable session; {place} {reason}. It was read "
                f"as: {'; '.join(f'{k}: {v}' for k, v in self._reading.items())}. See --column."
            )
        return Recording(
            name,
            self._table.sha256,
            _with_unique_ids(sessions),
            is_slrpev(self._table),
            zone,
            skipped_rows=skipped_rows,
            reading=self._reading,
            notes=tuple(self._notes),
        )

    def _chargers(self) -> list[str | None]:
        places = list(zip(self._column("charger"), self._column("connector"), strict=True))
        ids: dict[tuple[Any, Any], str] = {}
        spellings: dict[str, str] = {}
        for place in dict.fromkeys(places):
            if place[0] is not None or "charger" not in self._cells:
                label = unicodedata.normalize("NFC", "-".join(filter(None, map(_label, place))))
                folded = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
                ids[place] = spellings.setdefault(folded, label)
        return [ids.get(place) or None for place in places]

    def _sites(self) -> tuple[list[str], str | None]:
        """Each row's site, and the one to keep."""
        sites, wanted = (
            ["" if cell is None else _label(cell) for cell in self._column("site")],
            self._export.source_site,
        )
        counts = Counter(site for at, site in enumerate(sites) if site and at not in self._faults)
        listed = (
            ", ".join(sorted(counts)[:30]) + (" and more" if len(counts) > 30 else "") or "none"
        )
        if wanted is not None and wanted not in counts:
            raise InputError(f"{self._table.name} has no site {wanted}; it has {listed}")
        if wanted is None and len(counts) > 1:
            if is_slrpev(self._table):
                wanted = _PAPER_SITE if _PAPER_SITE in counts else counts.most_common(1)[0][0]
            used = f"{wanted} is used" if wanted else "all are taken as one"
            self._notes.append(
                f"The file holds the sites {listed}; {used}. Choose with --source-site."
            )
        return sites, wanted


def _span_s(
    arrival: Stamp | None, departure: Stamp | None, stay_s: float | None, order: str, zone: tzinfo
) -> tuple[int, int] | str:
    """The arrival and the departure, or why the row has none."""
    if arrival is None or (came_s := wall_s(arrival, order)) is None:
        return "has no start time that can be read"
    arrival_s, left_s = instant_s(came_s, arrival.offset_s, zone), wall_s(departure, order)
    if departure is not None and departure.day is None and departure.clock_s is not None:
        # An end with no date is on the next day if it is the earlier time.
        left_s = came_s + (departure.clock_s - came_s) % DAY_S
        left_s += DAY_S * max(round(((stay_s or 0) - (left_s - came_s)) / DAY_S), 0)
    if departure is not None and left_s is not None:
        departure_s = instant_s(left_s, departure.offset_s, zone)
        if departure_s < arrival_s:
            departure_s = instant_s(left_s, departure.offset_s, zone, second=True)
    elif stay_s is not None:
        departure_s = arrival_s + round(min(stay_s, 2 * MAX_STAY_S))
    else:
        return "has no end time or duration that can be read"
    if departure_s < arrival_s:
        return "ends before it starts"
    if departure_s - arrival_s > MAX_STAY_S:
        return f"lasts over {MAX_STAY_S // DAY_S} days"
    return arrival_s, departure_s


def _span_back_s(
    departure: Stamp | None, stay_s: float | None, order: str, zone: tzinfo
) -> tuple[int, int] | str:
    """The same, for a file that has only ends and durations."""
    if departure is None or wall_s(departure, order) is None:
        return "has no end time that can be read"
    span = _span_s(departure, None, stay_s, order, zone)
    return span if isinstance(span, str) else (2 * span[0] - span[1], span[0])


def _with_unique_ids(sessions: list[RecordedSession]) -> tuple[RecordedSession, ...]:
    sessions.sort(key=attrgetter("arrival_s", "departure_s", "delivered_wh", "id"))
    seen, taken = Counter[str](), {session.id for session in sessions}
    for at, session in enumerate(sessions if len(taken) < len(sessions) else ()):
        seen[session.id] += 1
        if seen[session.id] > 1:
            while (key := f"{session.id}~{seen[session.id]}") in taken:
                seen[session.id] += 1
            sessions[at] = session._replace(id=key)
    return tuple(sessions)
