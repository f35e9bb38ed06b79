"""A first site file, from what an export of sessions shows."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from importlib import resources
from typing import Any

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.equipment import MAX_CHARGERS, PHASES, Charger
from wattfare.errors import InputError
from wattfare.site import Site
from wattfare.tariff import PAPER_TARIFF, Tariff
from wattfare.when import check_place
from wattfare_services.files.recorded import Recording

_AMERICAN_KW = (6.6, 7.7, 9.6, 11.5, 19.2, 50, 100, 150, 350)
_OTHER_KW = (7.4, 11, 22, 50, 100, 150, 350)
_LEAST_DC_KW = 50
# Meters show a little more than the rating.
_OVER_RATING = 1.07


def implied_chargers(recording: Recording) -> list[str]:
    """Those that the file names, and as many more as the most cars at once need."""
    sessions = [s for s in recording.sessions if s.delivered_wh >= 1]
    ids = sorted({s.charger_id for s in recording.sessions if s.charger_id})
    arrivals_s = np.sort([s.arrival_s for s in sessions])
    gone = np.sort([s.departure_s for s in sessions]).searchsorted(arrivals_s, "right")
    most = int((np.arange(1, len(sessions) + 1) - gone).max(initial=1))
    if max(most, len(ids)) > MAX_CHARGERS:
        raise InputError(
            f"{recording.name} implies over {MAX_CHARGERS:,} chargers; pick one site with "
            "--source-site, or rule the column out with --column charger="
        )
    taken = set(ids)
    spare = (key for number in range(1, 2 * MAX_CHARGERS) if (key := str(number)) not in taken)
    return ids + [next(spare) for _ in range(most - len(ids))]


def _country(timezone: str) -> str:
    table = resources.files("tzdata").joinpath("zoneinfo/zone.tab").read_text("utf-8")
    rows = (line.split("\t") for line in table.splitlines())
    try:
        return check_place(next((row[0] for row in rows if row[2:3] == [timezone]), ""))
    except ValueError:
        return ""


def draft_site(recording: Recording, given: Mapping[str, Any]) -> Site:
    """`given` has the settings that the operator stated."""
    country = _country(recording.timezone)
    is_american = country in ("US", "CA", "MX")
    ratings_kw, means_kw = _AMERICAN_KW if is_american else _OTHER_KW, defaultdict(list)
    for session in recording.sessions:
        if (stay_s := session.departure_s - session.arrival_s) >= 600:
            means_kw[session.charger_id].append(session.delivered_wh / 1000 / stay_s * HOUR_S)
    chargers = []
    for key in implied_chargers(recording):
        seen_kw = np.quantile(means_kw.get(key) or means_kw.get(None) or [0], 0.98, method="lower")
        power_kw = next((kw for kw in ratings_kw if kw * _OVER_RATING >= seen_kw), ratings_kw[-1])
        is_dc = power_kw >= _LEAST_DC_KW
        three = {"phases": PHASES} if is_dc or (power_kw >= 11 and not is_american) else {}
        least = {"min_current_a": 0} if is_dc else {}
        chargers.append(Charger.model_validate({"id": key, "power_kw": power_kw} | three | least))
    own = {
        "timezone": recording.timezone,
        "holidays": country,
        "volts": 208 if is_american else 230,
    }
    site = Site().changed(id="my-site", chargers=chargers, **own | dict(given))
    return site.changed(pricing=_in_currency(site))


def _in_currency(site: Site) -> dict[str, Any]:
    """Prices and drivers' answers are the paper's, moved to the size of the currency's prices."""
    prices = [float(rate.price_per_kwh) for rate in site.tariff.energy if rate.price_per_kwh > 0]
    if site.tariff.currency in ("USD", "EUR", "GBP", "CHF", "CAD", "AUD") or not prices:
        return {}
    scale = Decimal(10) ** round(math.log10(np.mean(prices) / 0.2))
    grid, choice = site.pricing.grid, site.pricing.choice
    return {
        "grid": {name: price * scale for name, price in grid},
        "choice": dict(choice) | {"price_factor": choice.price_factor / float(scale)},
    }


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    if isinstance(value, date):
        return value.isoformat()
    # JSON's strings, numbers and booleans are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _lines(settings: Mapping[str, Any]) -> str:
    def line(key: str, value: Any) -> str:
        if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
            return f"{key} = [\n" + "".join(f"    {_toml(each)},\n" for each in value) + "]\n"
        return f"{key} = {_toml(value)}\n"

    return "".join(line(key, value) for key, value in settings.items())


def _comment(text: str) -> str:
    return "# " + "".join(c if c.isprintable() else " " for c in text) + "\n"


def tariff_text(tariff: Tariff, warnings: list[str]) -> str:
    settings = {"currency": tariff.currency} | tariff.model_dump(exclude_defaults=True)
    return (
        "[tariff]\n"
        + "".join(map(_comment, warnings))
        + "# The first energy rate that covers a time applies. Demand charges add up.\n"
        + _lines(settings)
        + ("" if tariff.holidays else '# holidays = ["01-01", "12-25"]    # billed as Sundays\n')
        + (
            ""
            if tariff.read_dates
            else "# read_dates = [2025-01-20, 2025-02-19]    # if cycles are not months\n"
        )
    )


def site_text(site: Site, recording: Recording, warnings: list[str]) -> str:
    """The site as a commented TOML file."""
    own = site.model_dump(exclude_defaults=True)
    if site.tariff == PAPER_TARIFF:
        warnings = [
            "This is the paper's tariff, not yours. Replace it, or give --tariff to site init."
        ]
    chargers = [
        {"power_kw": c.power_kw} | c.model_dump(exclude_defaults=True) for c in site.chargers
    ]
    limit = f"limit_kw = {site.limit_kw:g}" if site.limit_kw else "# limit_kw = 100"
    circuit = {"id": "a", "limit_a": 63, "chargers": [site.chargers[0].id]}
    export = own.get("replay", {}).get("export")
    return (
        _comment(f"Drafted from {recording.name}. After each change, run `wattfare site check`.")
        + _lines({"version": 1, "id": site.id, "name": site.name, "timezone": site.timezone})
        + "# Whose public holidays the forecasts take for days off.\n"
        + _lines({"holidays": site.holidays})
        + "\n# Assumed: the volts across a single-phase charger. They turn amps into kW.\n"
        + f"volts = {site.volts:g}\n"
        + "# A charger is paused rather than set lower. Some cars need 8.\nmin_current_a = 6\n"
        + "# The most that the chargers and the building may draw together; "
        + "or limit_a, on each phase.\n"
        + f"{limit}\n\n"
        + "# One for each connector. Each rating is a guess, from the highest mean power that its\n"
        + '# sessions show: check it. Add phases = ["L1"] and so on where limits are in amps.\n'
        + _lines({"chargers": [{"id": each["id"]} | each for each in chargers]})
        + f"# circuits = {_toml([circuit])}\n\n"
        + "# The load behind the same meter. A replay takes it from --building and --solar.\n"
        + "# [building]\n# most_kw = 120\n# solar_kw = 30\n\n"
        + tariff_text(site.tariff, warnings)
        + "\n[pricing]\n"
        + "# Left out, each driver is quoted two prices. With one price, or 0 for free charging,\n"
        + "# wattfare plans the power alone.\n"
        + (
            ""
            if site.pricing.fixed_menu
            else "# fixed_menu = { scheduled_per_kwh = 0, regular_per_kwh = 0 }\n"
        )
        + _lines(own.get("pricing", {}))
        + "\n[control]\n"
        + "# A ceiling on all chargers while wattfare is down, so that no outage sets a peak.\n"
        + "# fallback_site_kw = 20\n"
        + "# For cars that do not wake after a pause.\n# never_pause = true\n"
        + ("" if not export else "\n# How to read the export.\n[replay.export]\n" + _lines(export))
    )
