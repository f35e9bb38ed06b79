"""Reads dates and times as people and programs write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from wattfare.clock import DAY_S, HOUR_S
from wattfare.errors import InputError
from wattfare_services.io.tables.numbers import seconds_of_day, to_number
from wattfare_services.io.tables.table import plain
from wattfare_services.io.tables.zones import offset_named_s

_EPOCH = date(1970, 1, 1).toordinal()
# Spreadsheets count days from 30 December 1899.
_SERIAL_OF_EPOCH = 25_569
FIRST_YEAR = 2002
LAST_YEAR = 2198
_ZONE = r"(?:\s*(?P<zone>Z|(?:UTC|GMT)?\s?[+-]\d\d?(?::?\d\d)?|[A-Z]{3,4})(?![\w/.-]))?"
_HALF = r"(?:\s*(?P<half>[ap])\.?\s?m\b\.?)"
_CLOCKS = [
    re.compile(pattern + _ZONE, re.I)
    for pattern in (
        rf"(?<![\d:])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,:]\d+)?)?{_HALF}?",
        rf"(?:(?<=\d[\sT])|(?<=,\s)|^)(?P<h>\d\d?)\s?[.h]\s?(?P<m>\d\d)(?:\.(?P<s>\d\d))?(?![\d.]){_HALF}?",
        rf"(?<![\d:])(?P<h>\d\d?)(?P<m>)(?P<s>){_HALF}",
        r"(?<=^\d{8})[T _]?(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)?(?P<half>)",
    )
]
_PAST_THE_HOUR_S = {f":{m:02}": 60 * m for m in range(60)} | {
    f":{m:02}:{s:02}": 60 * m + s for m in range(60) for s in range(60)
}
_FRACTION = re.compile(r"^\.\d+")
_MONTH_WORDS = (
    "jan ene gen",
    "feb fev",
    "mar mrz maa mrt",
    "apr avr abr",
    "may mai mei maj mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez des dic",
)
_MONTHS = {word: at for at, words in enumerate(_MONTH_WORDS, 1) for word in words.split()}
ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class ParsedTime(NamedTuple):
    """A cell taken apart into its day, its time of day and its offset, each None if absent.

    `day` is days since 1970, or a text such as '01/02/24' that still needs the order of its parts.
    """

    day: int | str | None
    clock_s: int | None
    offset_s: int | None


def parse_time(cell: Any) -> ParsedTime | None:
    """Take a cell apart, or return None if it is no date or time."""
    if type(cell) is str:
        # A file has far fewer different hours than rows, so each hour is taken apart only once.
        at = cell.find(":")
        if (past_s := _PAST_THE_HOUR_S.get(cell[at : at + 6])) is not None:
            tail = cell[at + 6 :]
            tail = _FRACTION.sub("", tail) if tail[:1] == "." else tail
            hour = _from_text(cell[:at] + ":00:00" + tail)
        elif (past_s := _PAST_THE_HOUR_S.get(cell[at : at + 3])) is not None and (
            cell[at + 3 : at + 4] != ":"
        ):
            hour = _from_text(cell[:at] + ":00" + cell[at + 3 :])
        else:
            return _from_text(cell)
        if hour is None or hour.clock_s is None:
            return None
        return ParsedTime(hour.day, hour.clock_s + past_s, hour.offset_s)
    if isinstance(cell, datetime):
        return ParsedTime(cell.toordinal() - _EPOCH, seconds_of_day(cell.time()), None)
    if isinstance(cell, date):
        return ParsedTime(cell.toordinal() - _EPOCH, None, None)
    if isinstance(cell, time):
        return ParsedTime(None, cell.hour * HOUR_S + cell.minute * 60 + cell.second, None)
    if isinstance(cell, timedelta):
        return ParsedTime(None, round(cell.total_seconds()), None)
    number = to_number(cell, ".")
    return None if number is None else _from_number(number)


def _from_number(number: float) -> ParsedTime | None:
    if 37_000 < number < 73_000:
        day, clock_s = divmod(round((number - _SERIAL_OF_EPOCH) * DAY_S), DAY_S)
        return ParsedTime(day, clock_s, None)
    if 20_020_000 < number < 21_000_000 and number.is_integer():
        return ParsedTime(f"{number:.0f}", None, None)
    for per_s in (1, 1e3, 1e6, 1e9):
        if 1e9 < number / per_s < 4.2e9:
            return ParsedTime(*divmod(int(number // per_s), DAY_S), 0)
    return None


@lru_cache(maxsize=131_072)
def _from_text(text: str) -> ParsedTime | None:
    if len(text) > 100:
        return None
    text = text.lstrip("'")
    is_number = ":" not in text and re.fullmatch(r"\d{5,}([.,]\d+)?", text)
    if is_number and (parsed := _from_number(float(text.replace(",", ".")))):
        return parsed
    for pattern in _CLOCKS:
        if found := pattern.search(text):
            day = (text[: found.start()] + " " + text[found.end() :]).strip(" T,")
            if pattern is _CLOCKS[1] and not day and found["s"]:
                break  # A lone 05.03.24 is a date, not a time with dots.
            return _from_clock(found, day)
    return ParsedTime(text, None, None) if any(parse_day(text, o) for o in ORDER_WORDS) else None


def _from_clock(found: re.Match[str], day: str) -> ParsedTime | None:
    hours, minutes, seconds = (int(part or 0) for part in found.group("h", "m", "s"))
    if hours > 24 or minutes > 59 or seconds > 60:
        return None
    if found["half"] and hours <= 12:
        hours = hours % 12 + 12 * (found["half"] in "pP")
    zone = found["zone"]
    offset_s = None if zone is None else offset_named_s(zone)
    if zone is not None and offset_s is None and zone.lower() != "uhr":
        # Letters that name no zone belong to the date, as a month's name may.
        day = f"{day} {zone}".strip()
    return ParsedTime(day or None, hours * HOUR_S + minutes * 60 + seconds, offset_s)


@lru_cache(maxsize=65_536)
def parse_day(text: str, order: str) -> int | None:
    """Read a date as days since 1970. The order matters only where the text leaves it open."""
    words = re.findall(r"\d+|[a-z]+", plain(re.sub(r"\(.*?\)|\[.*?\]", "", text)))
    digits = [word for word in words if word.isdecimal()]
    months = [m for word in words if (m := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(digits) == 2 and months:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        month = str(months[-1])
    elif len(digits) == 3:
        fields = dict(zip("ymd" if len(digits[0]) == 4 else order, digits, strict=True))
        year, month, day = (fields[letter] for letter in "ymd")
    else:
        return None
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    try:
        # Some programs pad a year of two digits to 0023.
        return date(int(year) + 2000 * (int(year) < 100), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def date_order(
    columns: Iterable[Sequence[ParsedTime | None]],
    given: str | None,
    oddities: Callable[[str], int],
) -> tuple[str, str | None]:
    """Find the order of day and month, and say why, if the file could be read in another.

    `oddities` counts what makes no sense under an order, such as stays of a month.
    """
    texts = {s.day for stamps in columns for s in stamps if s and type(s.day) is str}
    texts = {t for t in texts if len({parse_day(t, order) for order in ORDER_WORDS}) > 1}
    if given is not None or not texts:
        return given or "ymd", given and f"{ORDER_WORDS[given]}, as given"
    return _choose_order(texts, _fitting_orders(texts), oddities)


def _fitting_orders(texts: set[str]) -> list[str]:
    """The orders under which most of the texts are dates."""
    fits = {order: {t for t in texts if parse_day(t, order) is not None} for order in ORDER_WORDS}
    # Two digits for a year come first only with dashes, and then name a year of electric cars.
    may_start_with_year = all(re.match(r"(1\d|2\d|3[01])-", t) for t in texts)
    if fits["dmy"] | fits["mdy"] == texts and not may_start_with_year:
        del fits["ymd"]
    orders = [order for order, fit in fits.items() if len(fit) == max(map(len, fits.values()))]
    if fits["dmy"] - fits["mdy"] and fits["mdy"] - fits["dmy"] and "ymd" not in orders:
        raise InputError(
            f"the file has dates both day first ({min(fits['dmy'] - fits['mdy'])}) and month first "
            f"({min(fits['mdy'] - fits['dmy'])}); make them alike, or give --date-order"
        )
    return orders


def _choose_order(
    texts: set[str], orders: list[str], oddities: Callable[[str], int]
) -> tuple[str, str]:
    differing = [t for t in sorted(texts) if len({parse_day(t, order) for order in orders}) > 1]
    if not differing:
        return orders[0], f"{ORDER_WORDS[orders[0]]}, the only order that fits"
    if "dmy" in orders and all(re.search(r"\d\.\s?\d", t) for t in differing):
        return "dmy", "day first, as dates with dots are; --date-order changes that"
    (fewest, order), (next_fewest, _), *_ = sorted((oddities(order), order) for order in orders)
    if fewest < next_fewest:
        return order, f"{ORDER_WORDS[order]}, or times would not follow on; see --date-order"
    options = " or ".join(f"--date-order {order} ({ORDER_WORDS[order]})" for order in orders)
    raise InputError(f"a date such as {differing[0]} can be read in two ways; give {options}")


def wall_s(stamp: ParsedTime | None, order: str) -> int | None:
    """A time as its own clock shows it, in seconds since 1970, or None if it has no valid date."""
    if stamp is None or (midnight_s := _midnight_s(stamp[0], order)) is None:
        return None
    return midnight_s + (stamp[1] or 0)


@lru_cache(maxsize=65_536)
def _midnight_s(written: int | str | None, order: str) -> int | None:
    day = parse_day(written, order) if isinstance(written, str) else written
    if day is None or not (FIRST_YEAR - 1970) * 365.25 < day < (LAST_YEAR - 1970) * 365.25:
        return None
    return day * DAY_S


def _offset_s(shown_s: int, zone: tzinfo, fold: int) -> int:
    local = datetime.fromtimestamp(shown_s, UTC).replace(tzinfo=zone, fold=fold)
    return int((local.utcoffset() or timedelta()).total_seconds())


@lru_cache(maxsize=65_536)
def _steady_offset_s(day: int, zone: tzinfo) -> int | None:
    offsets_s = {_offset_s((day + end) * DAY_S - end, zone, end) for end in (0, 1)}
    return offsets_s.pop() if len(offsets_s) == 1 else None


def instant_s(shown_s: int, offset_s: int | None, zone: tzinfo, *, second: bool = False) -> int:
    """Convert a time as a clock shows it to real seconds since 1970.

    Without an offset, it is in `zone`. Where clocks go back, a local time comes twice, and `second`
    takes the later.
    """
    if offset_s is None and (offset_s := _steady_offset_s(shown_s // DAY_S, zone)) is None:
        offset_s = _offset_s(shown_s, zone, int(second))
    return shown_s - offset_s


def classify_times(cells: Sequence[Any]) -> str | None:
    """Say what most of a column's first cells are: 'moment', 'date', 'clock', or None."""
    stamps = [stamp for stamp in map(parse_time, cells[:60]) if stamp is not None]
    dated = [s for s in stamps if any(wall_s(s, order) is not None for order in ORDER_WORDS)]
    if 2 * len(dated) >= len(cells[:60]) > 0:
        return "moment" if any(stamp.clock_s for stamp in dated) else "date"
    return "clock" if 2 * sum(s.day is None for s in stamps) >= len(cells[:60]) > 0 else None
