"""Drafts a site's settings from what an export of sessions shows."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from importlib import resources
from typing import Any

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.errors import InputError
from wattfare.site.equipment import MAX_CHARGERS, PHASES, Charger
from wattfare.site.settings import Site
from wattfare.tariffs.holidays import check_place
from wattfare_services.io.sessions.recording import RecordedSession, Recording

_AMERICAN_KW = (6.6, 7.7, 9.6, 11.5, 19.2, 50, 100, 150, 350)
_OTHER_KW = (7.4, 11, 22, 50, 100, 150, 350)
_MIN_DC_KW = 50
USUAL_PER_KWH = Decimal("0.35")
_RECENT_SESSIONS = 100
# A charger gets the lowest usual rating that its sessions' mean power passes by no more than this.
_ROUND_DOWN_WITHIN = 1.07


def most_cars_at_once(sessions: Sequence[RecordedSession]) -> int:
    """How many cars that took energy were plugged in at the busiest moment."""
    sessions = [s for s in sessions if s.delivered_wh >= 1]
    arrivals_s = np.sort([s.arrival_s for s in sessions])
    gone = np.sort([s.departure_s for s in sessions]).searchsorted(arrivals_s, "right")
    return int((np.arange(1, len(sessions) + 1) - gone).max(initial=1))


def implied_chargers(recording: Recording) -> list[str]:
    """List the chargers that a file names, and as many more as its busiest moment needs."""
    ids = sorted({s.charger_id for s in recording.sessions if s.charger_id})
    most = most_cars_at_once(recording.sessions)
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


def _is_american(recording: Recording) -> bool:
    return _country(recording.timezone) in ("US", "CA", "MX")


def guess_chargers(recording: Recording) -> list[Charger]:
    """Give each charger the usual rating that fits the highest mean power of its sessions."""
    is_american = _is_american(recording)
    ratings_kw = _AMERICAN_KW if is_american else _OTHER_KW
    means_kw = defaultdict(list)
    for session in recording.sessions:
        if (stay_s := session.departure_s - session.arrival_s) >= 600:
            means_kw[session.charger_id].append(
                session.car_kw or session.delivered_wh / 1000 / stay_s * HOUR_S
            )
    chargers = []
    for key in implied_chargers(recording):
        seen_kw = np.quantile(means_kw.get(key) or means_kw.get(None) or [0], 0.98, method="lower")
        enough_kw = (kw for kw in ratings_kw if kw * _ROUND_DOWN_WITHIN >= seen_kw)
        power_kw = next(enough_kw, ratings_kw[-1])
        is_dc = power_kw >= _MIN_DC_KW
        three = {"phases": PHASES} if is_dc or (power_kw >= 11 and not is_american) else {}
        least = {"min_current_a": 0} if is_dc else {}
        chargers.append(Charger.model_validate({"id": key, "power_kw": power_kw} | three | least))
    return chargers


def draft_site(recording: Recording, given: Mapping[str, Any]) -> Site:
    """Guess a site's chargers, volts and holidays. `given` has the settings that were stated."""
    volts = 208 if _is_american(recording) else 230
    own = {"timezone": recording.timezone, "holidays": _country(recording.timezone), "volts": volts}
    site = Site().changed(id="my-site", chargers=guess_chargers(recording), **own | dict(given))
    scale = _currency_scale(site)
    pricing = _in_currency(site, scale)
    if "pricing" not in given:
        pricing["scheduled_per_kwh"] = _recent_price(recording) or USUAL_PER_KWH * scale
    return site.changed(pricing=pricing)


def _recent_price(recording: Recording) -> Decimal | None:
    """The usual REGULAR price of the last sessions, if the export has prices."""
    prices = [each.prices_per_kwh[1] for each in recording.sessions if each.prices_per_kwh]
    recent = [price for price in prices[-_RECENT_SESSIONS:] if price > 0]
    return Decimal(str(round(statistics.median_low(recent), 4))) if recent else None


def _currency_scale(site: Site) -> Decimal:
    """The power of ten by which prices in the site's currency are above those in dollars."""
    prices = [float(rate.price_per_kwh) for rate in site.tariff.energy if rate.price_per_kwh > 0]
    if site.tariff.currency in ("USD", "EUR", "GBP", "CHF", "CAD", "AUD") or not prices:
        return Decimal(1)
    return Decimal(10) ** round(math.log10(np.mean(prices) / 0.2))


def _in_currency(site: Site, scale: Decimal) -> dict[str, Any]:
    """Scale the paper's price grid and choice model to the size of the currency's prices."""
    grid = site.pricing.grid
    choice = site.pricing.choice
    return {
        "grid": {name: price * scale for name, price in grid},
        "choice": dict(choice) | {"price_factor": choice.price_factor / float(scale)},
    }
