"""Converts a rate from OpenEI's Utility Rate Database (URDB) to a tariff's settings."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal, InvalidOperation
from itertools import groupby
from typing import Any

from wattfare.errors import InputError
from wattfare.tariffs.periods import WEEKDAYS

Fields = dict[str, Any]
# URDB's web API and its bulk download spell some keys differently.
_SPELLINGS = {
    "ratename": "name",
    "utilityname": "utility",
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "fixedmonthlycharge": "fixedchargefirstmeter",
}
_ENDINGS = {"strux": "structure", "sched": "schedule"}
_NOT_BILLED = {
    "demandreactivepowercharge": "a charge on reactive power",
    "demandreactpwrcharge": "a charge on reactive power",
    "coincidentratestructure": "a charge on demand at the grid's own peak",
    "mincharge": "a minimum charge",
    "minmonthlycharge": "a minimum charge",
    "annualmincharge": "a minimum charge",
    "demandratchetpercentage": "a ratchet that differs by month",
    "fueladjustmentsmonthly": "a monthly fuel adjustment",
    "fixedchargeeaaddl": "a charge for further meters",
    **{f"{kind}attrs": f"further {kind} charges" for kind in ("energy", "demand", "fixed")},
    **{f"{kind}keyvals": f"further {kind} charges" for kind in ("energy", "demand", "fixed")},
}
_MARKERS = {"energyratestructure", "flatdemandstructure", "demandratestructure", "eiaid"}


def _keyed(fields: Mapping[str, Any]) -> Fields:
    keyed = {}
    for written, value in fields.items():
        key = re.sub(r"[\W_]", "", written).lower()
        key = re.sub("(strux|sched)$", lambda found: _ENDINGS[found[1]], key)
        keyed[_SPELLINGS.get(key, key)] = value
    return keyed


def find_rates(document: Any) -> list[Fields] | None:
    """The rates in a JSON document, or None if it is not URDB's."""
    if isinstance(document, dict):
        fields = _keyed(document)
        if "items" not in fields:
            return [fields] if fields.keys() & _MARKERS else None
        document = fields["items"]
    if isinstance(document, list) and all(isinstance(item, dict) for item in document):
        return [_keyed(item) for item in document]
    return None


def convert_rate(rate: Fields) -> tuple[Fields, list[str]]:
    """Convert a rate, with a warning for each field that would change the bill and is left out."""
    reader = _RateReader(rate)
    try:
        return reader.tariff(), reader.warnings
    except (TypeError, AttributeError, LookupError, InvalidOperation, OverflowError):
        raise InputError(f"its {reader.field} is not as URDB writes it") from None


def _is_set(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_set, value))
    return bool(value) and value != "0"


def _number(value: Any) -> Decimal:
    return Decimal(str(value or 0))


class _RateReader:
    def __init__(self, rate: Fields) -> None:
        self._rate = rate
        self.field = ""
        self.warnings = [
            f"{key} ({what}) is not supported, and is not billed."
            for key, what in _NOT_BILLED.items()
            if _is_set(rate.get(key))
        ]

    def _get(self, field: str) -> Any:
        self.field = field
        return self._rate.get(field)

    def tariff(self) -> Fields:
        names = (str(self._get(key) or "") for key in ("utility", "name"))
        settings: Fields = {"name": ": ".join(filter(None, names))[:200], "currency": "USD"}
        if self._rate.get("country", "USA") not in ("USA", "US", None):
            self.warnings.append("country is not the USA, but URDB has no currency; USD is used.")
        prices = self._prices("energyratestructure")
        if not prices:
            self.warnings.append("energyratestructure is missing, so energy costs nothing.")
        settings["energy"] = [
            {"price_per_kwh": prices[period], **when}
            for period, whens in self._periods("energy", len(prices)).items()
            for when in whens
        ] or [{"price_per_kwh": Decimal(0)}]
        settings["demand"] = [*self._flat_demand(), *self._timed_demand()]
        for key in ("flatdemandunit", "demandrateunit", "demandunits"):
            if settings["demand"] and str(self._get(key) or "kW").lower() != "kw":
                self.warnings.append(f"{key} is {self._rate[key]}, and is billed as kW.")
        if (window := _number(self._get("demandwindow"))) in (30, 60):
            settings["window_minutes"] = int(window)
        elif window not in (0, 15):
            self.warnings.append(f"demandwindow of {window} minutes is billed as 15.")
        if fixed := _number(self._get("fixedchargefirstmeter")):
            unit = str(self._get("fixedchargeunits") or "month").lower()
            key = "fixed_per_day" if "day" in unit else "fixed_per_cycle"
            settings[key] = round(fixed / 12, 10) if "year" in unit else fixed
        if str(self._get("dgrules") or "Net Metering").lower() != "net metering":
            self.warnings.append("dgrules is not net metering; with solar, set export_per_kwh.")
        return settings

    def _prices(self, field: str) -> list[Decimal]:
        prices = []
        unsupported = set()
        for period in self._get(field) or ():
            # The bulk download wraps each period's tiers in an object.
            is_wrapped = isinstance(period, dict) and not _keyed(period).keys() & {"rate", "adj"}
            listed = next(iter(period.values())) if is_wrapped else period
            tiers = list(map(_keyed, listed if isinstance(listed, list) else [listed])) or [{}]
            each = [_number(tier.get("rate")) + _number(tier.get("adj")) for tier in tiers]
            prices.append(each[0])
            if len(set(each)) > 1:
                unsupported.add(
                    "tiers (max), which are not supported; the first one's rate is used"
                )
            if all(tiers[0].get(key) is None for key in ("rate", "adj")):
                unsupported.add("a period with no rate, which is billed at zero")
            if any(_is_set(tier.get("sell")) for tier in tiers):
                unsupported.add("a sell price, which is not supported; set export_per_kwh")
        self.warnings += [f"{field} has {what}." for what in sorted(unsupported)]
        return prices

    def _schedule(self, field: str, periods: int) -> list[list[int]]:
        table = self._get(field)
        if not table and periods == 1:
            return [[0] * 24] * 12
        if not isinstance(table, list) or [len(month) for month in table] != [24] * 12:
            raise InputError(f"its {field} must have 12 months of 24 hours")
        return [[self._period(cell, periods) for cell in month] for month in table]

    def _period(self, cell: Any, periods: int) -> int:
        if (number := _number(cell)) not in range(periods):
            raise InputError(f"its {self.field} names period {cell}, which has no rate")
        return int(number)

    def _periods(self, kind: str, count: int) -> dict[int, list[Fields]]:
        """Each period's times, with months that are alike joined."""
        if not count:
            return {}
        weekdays = self._schedule(f"{kind}weekdayschedule", count)
        weekends = self._schedule(f"{kind}weekendschedule", count)
        found: dict[int, dict[tuple[tuple[str, ...], tuple[str, ...]], list[int]]] = {}
        for month, (weekday, weekend) in enumerate(zip(weekdays, weekends, strict=True), 1):
            for period in sorted({*weekday, *weekend}):
                on = _hours(weekday, period)
                off = _hours(weekend, period)
                parts = [((), on)] if on == off else [(WEEKDAYS[:5], on), (WEEKDAYS[5:], off)]
                for days, hours in parts:
                    if hours:
                        found.setdefault(period, {}).setdefault((days, hours), []).append(month)
        return {
            period: [_when(months, days, hours) for (days, hours), months in whens.items()]
            for period, whens in sorted(found.items())
        }

    def _flat_demand(self) -> Iterator[Fields]:
        prices = self._prices("flatdemandstructure")
        if not prices:
            return
        by_month = self._get("flatdemandmonths") or [0] * 12 * (len(prices) == 1)
        if len(by_month) != 12:
            raise InputError("its flatdemandmonths must have 12 months")
        by_month = [self._period(cell, len(prices)) for cell in by_month]
        ratchet = self._ratchet()
        for period in sorted(set(by_month)):
            months = [month for month, each in enumerate(by_month, 1) if each == period]
            if prices[period]:
                name = "demand" if len(months) == 12 else f"demand {period + 1}"
                yield {"name": name, "price_per_kw": prices[period], **_when(months), **ratchet}

    def _ratchet(self) -> Fields:
        if not (share := _number(self._get("lookbackpercent"))):
            return {}
        flags = self._get("lookbackmonths") or []
        ratchet = {
            "share": share / 100 if share > 1 else share,
            "cycles": int(_number(self._get("lookbackrange"))) or 11,
            "of": "site",
        }
        months = [month for month, flag in enumerate(flags, 1) if _is_set(flag)]
        return {"ratchet": ratchet | ({"months": months} if months else {})}

    def _timed_demand(self) -> Iterator[Fields]:
        prices = self._prices("demandratestructure")
        if _is_set(self._rate.get("lookbackpercent")) and not self._rate.get("flatdemandstructure"):
            self.warnings.append("lookbackpercent needs a flat demand charge, and is not billed.")
        for period, (first, *rest) in self._periods("demand", len(prices)).items():
            if prices[period]:
                times = first | ({"also": rest} if rest else {})
                yield {"name": f"period {period + 1}", "price_per_kw": prices[period], **times}


def _hours(day: list[int], period: int) -> tuple[str, ...]:
    runs = [list(run) for is_on, run in groupby(range(24), lambda h: day[h] == period) if is_on]
    return tuple(f"{run[0]:02}:00-{run[-1] + 1:02}:00" for run in runs)


def _when(months: list[int], days: tuple[str, ...] = (), hours: tuple[str, ...] = ()) -> Fields:
    when = {
        "months": months if len(months) < 12 else [],
        "days": list(days),
        "hours": [] if hours == ("00:00-24:00",) else list(hours),
    }
    return {key: value for key, value in when.items() if value}
