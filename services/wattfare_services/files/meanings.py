"""Which column of a session export means what, by its name and by what it holds."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from wattfare.errors import InputError
from wattfare.replaying import Meaning
from wattfare_services.files.numbers import span_s, to_number
from wattfare_services.files.table import Table, plain
from wattfare_services.files.times import kind_of

# Names are matched in lower case and without accents, in English and the languages of Europe's
# larger charging networks. A false match is harmless unless the column holds the right values.
START = (
    r"start|begin|debut|demarr|inici|inizio|arriv|ankunft|anfang|aankomst|llegada|entry|entrada"
    r"|connect|connex|conexi|plug|gesteckt|tilkobl|check ?in|opened|aloit|\b(from|von|fra|van|in)\b"
)
END = (
    r"(?<!v)(?<!week)(?<!cal)end|stop|finish|\bfin|fin$|slut|eind|\bfim|termin|until|done|complet|closed"
    r"|depart|leav|left|abfahrt|vertrek|salida|exit|disconnect|deconnex|desconex|unplug|"
    r"plug(ged)? ?out"
    r"|abgesteckt|frakobl|check ?out|lopet|\b(to|bis|til|tot|out)\b"
)
TIME = (
    r"date|time|datum|fecha|dat[ao]|jour|heure|zeit|tid|tijd|hor[ao]|\bora\b|day|\btag\b|\bdag\b|"
    r"when"
)
_PLUG = r"connect|connex|conexi|plug|gesteckt|kobl|arriv|ankunft|depart|abfahrt|leav|park"
_CHARGING = r"charg|lade|laad|carga"
_STATED = (
    r"request|estimat|expect|planned|stated|desired|intend|deadline|prevu|geplant|souhait|target"
)
_CLERICAL = r"update|creat|modif|export|invoic|billing|paid|payment|default|zone"
_DURATION = (
    r"durat|duree|dauer|durac|duur|varighe|kesto|elapsed|length|dwell|\bstay|standzeit|ladezeit"
)
_LOOSE_DURATION = (
    r"(charg|connect|plug|total|park|session|lade).*(time|tid|tijd)|(time|temps|tiempo).*(charg|carga|connect|plug|park)"
    r"|hours|minutes|seconds|\b(hrs|mins|secs)\b"
)
_NOT_A_STAY = r"idle|inactiv|overstay|availab|wait|block|price|cost|fee|per ?h"
ENERGY = (
    r"energ|k ?wh|wh\b|consum|consomm|verbrauch|verbruik|f[oa]rbru|usage|volume|menge|deliver|"
    r"charged"
)
NOT_ENERGY = (
    r"pri[cx]e?|cost|kost|cout|rate\b|tarif|per ?k?wh|/ ?k?wh|whper|per ?mile|cents|fee|preis|ghg"
    r"|saving|\bsoc|capacit|%|co2|\b(max|avg|eur|usd|gbp)\b|revenue|reactive"
)
_REQUESTED = r"req|demande|target|need|desired|wanted|souhait|angefordert"
_METER = r"meter|register|zahler|index|compteur|reading|maler"
_NOT_A_NAME = (
    r"type|typ\b|model|power|\bkw\b|address|status|vendor|manufact|owner|count\b|city|time|date"
)
_LABELS: Mapping[Meaning, str] = {
    "connector": (
        r"connect(or|eur)|conector|\bport|plug ?(id|no|num)|socket|outlet|anschluss|stecker"
    ),
    "charger": (
        r"charger|station|evse|borne|charg(e|ing) ?(point|box)|ladepunkt|wallbox|laadpaal|laadpunt"
        r"|cargador|lader\b|laddare|\bcp ?id|device|\bspace|\bbay"
    ),
    "session": (
        r"(session|transa[ck]tion|ladevorgang|cdr|event).*(id|no|nr|number)\b|\bid.*(transaction|"
        r"session)|^(id|session|transaction)$"
    ),
    "choice": r"^(choice|charging ?mode|service)$",
    "site": r"^(site|location|standort|garage)( ?(id|name))?$",
    "timezone": r"time ?zone|^tz$|zeitzone|fuseau",
}
_SLRPEV: Mapping[Meaning, str] = {
    "arrival": "startchargetime",
    "duration": "durationhrs",
    "energy": "cumenergywh",
    "requested_energy": "energyreqwh",
    "stated_departure": "deadline",
    "choice": "choice",
    "session": "dcosid",
    "site": "siteid",
}


def says(pattern: str, name: str) -> bool:
    return re.search(pattern, plain(name)) is not None


def header_score(names: Sequence[str], given: Mapping[Meaning, str]) -> int:
    short = [name for name in names if 0 < len(name) < 80]
    kinds = (START, END, TIME, _DURATION, ENERGY, _METER, _LABELS["charger"], _LABELS["session"])
    named = {plain(name) for name in given.values()} & set(map(plain, short))
    score = sum(any(says(kind, name) for name in short) for kind in kinds) + 5 * len(named)
    return score if len(short) > 1 else 0


def _squashed(table: Table) -> list[str]:
    return [plain(name).replace(" ", "") for name in table.header]


def is_slrpev(table: Table) -> bool:
    return {"startchargetime", "durationhrs", "cumenergywh"} <= set(_squashed(table))


def holds_numbers(cells: Sequence[Any]) -> bool:
    numbers = [
        c for c in cells[:60] if to_number(c, ".") is not None or to_number(c, ",") is not None
    ]
    return 2 * len(numbers) >= len(cells[:60]) > 0


def find_columns(table: Table, given: Mapping[Meaning, str]) -> dict[Meaning, int]:
    """Raises if the columns do not say when each car came and left, and what it took."""
    finder = _Finder(table, given)
    if is_slrpev(table):
        keys = _squashed(table)
        known = {m: keys.index(key) for m, key in _SLRPEV.items() if key in keys and m not in given}
        return known | finder.found
    finder.find_times()
    finder.find_energies()
    finder.find_labels()
    found = finder.found
    for meaning, is_known, what in (
        ("arrival", "arrival" in found, "when each session began"),
        (
            "departure",
            found.keys() & {"departure", "departure_time", "duration"},
            "when it ended, or how long it took",
        ),
        (
            "energy",
            "energy" in found or found.keys() >= {"meter_start", "meter_stop"},
            "the energy delivered",
        ),
    ):
        if not is_known:
            raise InputError(
                f"no column of {table.name} was recognised as {what}; name one with "
                f"--column {meaning}=NAME. It has {table.listed()}"
            )
    return found


class _Finder:
    def __init__(self, table: Table, given: Mapping[Meaning, str]) -> None:
        self._table, self._given = table, given
        self.found = {m: table.find(name, f"--column {m}") for m, name in given.items() if name}
        self._cells = [table.values(at) for at in range(len(table.header))]

    def _free(self, wanted: str, unwanted: str = r"\0") -> list[int]:
        return [
            at
            for at, name in enumerate(self._table.header)
            if at not in self.found.values() and says(wanted, name) and not says(unwanted, name)
        ]

    def _says(self, pattern: str, at: int) -> bool:
        return says(pattern, self._table.header[at])

    def _pick(self, meaning: Meaning, merits: Mapping[int, Any], *, is_vital: bool = True) -> None:
        """The column with the highest merit. A tie between differing columns is the user's."""
        if meaning in self._given or not merits:
            return
        best = [at for at, merit in merits.items() if merit == max(merits.values())]
        rivals = [at for at in best if self._cells[at] != self._cells[best[0]]]
        if rivals and is_vital:
            one, other = (self._table.header[at] for at in (best[0], rivals[0]))
            raise InputError(
                f"both {one!r} and {other!r} could be the {meaning.replace('_', ' ')}; name one "
                f"with --column {meaning}=NAME"
            )
        self.found[meaning] = best[0]

    def _strength(self, at: int) -> int:
        """The stay is what matters, so plugging in outranks the start of charging."""
        return 3 if self._says(_PLUG, at) else 1 if self._says(_CHARGING, at) else 2

    def find_times(self) -> None:
        unwanted = f"{_CLERICAL}|{_DURATION}|{_METER}|{ENERGY}|{_NOT_A_STAY}|\\bid\\b|id$"
        unwanted = unwanted.replace("id$", "(?<!t)id$")
        kinds = {
            at: kind_of(self._cells[at])
            for at in self._free(f"{START}|{END}|{TIME}|{_STATED}", unwanted)
        }
        kinds = {at: kind for at, kind in kinds.items() if kind}
        stated = {at for at in kinds if self._says(_STATED, at)}
        self._pick(
            "stated_departure",
            {
                at: 0
                for at in stated
                if kinds[at] == "moment" and not self._says(r"arriv|start", at)
            },
            is_vital=False,
        )
        ends = {at for at in kinds if self._says(END, at)} - stated
        starts = {at for at in kinds if self._says(START, at)} - ends - stated
        neutral = {
            at
            for at in kinds.keys() - stated - ends - starts
            if not self._says(_LOOSE_DURATION, at) or kinds[at] != "clock"
        }
        self._find_side(
            "arrival",
            "arrival_time",
            {at: kinds[at] for at in starts},
            {at: kinds[at] for at in neutral},
        )
        self._find_side("departure", "departure_time", {at: kinds[at] for at in ends}, {})
        durations = {
            at: (
                1 if self._says(_CHARGING, at) else 3 if self._says(f"total|{_PLUG}", at) else 2,
                self._says(_DURATION, at),
            )
            for at in self._free(
                f"{_DURATION}|{_LOOSE_DURATION}", f"{_NOT_A_STAY}|{_STATED}|start|{END}"
            )
            if holds_numbers(self._cells[at])
            or any(span_s(c) is not None for c in self._cells[at][:20])
        }
        end = self.found.get("departure_time", self.found.get("departure"))
        self._pick("duration", durations, is_vital=False)
        if (at := self.found.get("duration")) is not None and end is not None:
            # The end of charging is no departure, if the file also says how long the car stayed.
            is_longer = "duration" in self._given or self._strength(end) == 1 < durations[at][0] - 1
            if is_longer and not self._given.keys() & {"departure", "departure_time"}:
                self.found.pop("departure", None)
                self.found.pop("departure_time", None)

    def _find_side(
        self,
        day: Meaning,
        clock: Meaning,
        own: Mapping[int, str | None],
        shared: Mapping[int, str | None],
    ) -> None:
        def merits(*kinds: str) -> dict[int, tuple[int, bool, bool]]:
            return {
                at: (self._strength(at) * (at in own), kind == "moment", self._says("utc|gmt", at))
                for at, kind in sorted({**shared, **own}.items())
                if kind in kinds and at not in self.found.values()
            }

        if day in self.found:
            if kind_of(self._cells[self.found[day]]) == "date":
                self._pick(clock, merits("clock"))
            elif kind_of(self._cells[self.found[day]]) == "clock":
                self.found[clock] = self.found.pop(day)
                if dates := merits("date", "moment"):
                    self.found[day] = max(dates, key=dates.__getitem__)
            return
        timed = merits("moment", "clock")
        if clock in self.found or (timed and not timed[max(timed, key=timed.__getitem__)][1]):
            self._pick(clock, merits("clock"))
            self._pick(day, merits("date", "moment"))
        else:
            self._pick(day, timed or merits("date"))

    def find_energies(self) -> None:
        numeric = [
            at
            for at in self._free(f"{ENERGY}|{_METER}", NOT_ENERGY)
            if holds_numbers(self._cells[at])
        ]
        asked = [at for at in numeric if self._says(_REQUESTED, at)]
        sided = {
            side: [at for at in numeric if self._says(pattern, at)]
            for side, pattern in (
                ("start", r"start|begin|debut|anfang|inici|initial"),
                ("stop", r"stop|\bend|end\b|ende|fin|slut"),
            )
        }
        taken = {
            at: (
                self._says(r"deliver|total|consum|charged|gesamt", at),
                self._says("k ?wh", at),
                self._says("wh", at),
            )
            for at in numeric
            if self._says(ENERGY, at) and at not in {*asked, *sided["start"], *sided["stop"]}
        }
        self._pick("requested_energy", dict.fromkeys(asked, 0), is_vital=False)
        if not self._given.keys() & {"meter_start", "meter_stop"}:
            self._pick("energy", taken)
        if "energy" not in self.found:
            self._pick("meter_start", dict.fromkeys(sided["start"], 0))
            self._pick("meter_stop", dict.fromkeys(sided["stop"], 0))

    def find_labels(self) -> None:
        for meaning, pattern in _LABELS.items():
            unwanted = END if meaning == "timezone" else _NOT_A_NAME
            filled = {at: len(self._cells[at]) for at in self._free(pattern, unwanted)}
            if meaning == "session":
                filled = {at: n for at, n in filled.items() if 2 * len(set(self._cells[at])) > n}
            merits = {
                at: (
                    n,
                    self._says(pattern + "$", at),
                    "." not in self._table.header[at]
                    and not self._table.header[at].startswith("_"),
                )
                for at, n in filled.items()
                if 2 * n > len(self._table.sample)
            }
            self._pick(meaning, merits, is_vital=False)
