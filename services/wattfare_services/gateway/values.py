"""Numbers, times and meter values, from chargers that bend the specification."""

import math
import re
from datetime import datetime, timedelta, tzinfo
from typing import Any, NamedTuple

from wattfare_services.client.view import now

_REGISTER = "energy.active.import.register"
_MOST_WH = 1e12
DRIFT = timedelta(minutes=2)
# The services refuse what is stamped over a week ago.
_OLDEST = timedelta(days=7, hours=-1)


class Sample(NamedTuple):
    stamp: datetime | None
    register_wh: float


def number(value: Any) -> float | None:
    """None for anything but a finite number, which may come as text."""
    try:
        found = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return found if math.isfinite(found) and not isinstance(value, bool) else None


def whole(value: Any) -> int | None:
    found = number(value)
    return None if found is None or abs(found) >= 2**53 else int(found)


def register_wh(value: Any, per_unit_wh: float = 1) -> float | None:
    found = number(value)
    return (
        found * per_unit_wh if found is not None and 0 <= found * per_unit_wh <= _MOST_WH else None
    )


def text(value: Any, most_bytes: int = 100) -> str:
    printable = (
        "".join(c for c in str(value)[:most_bytes] if c.isprintable()) if value is not None else ""
    )
    return printable.encode()[:most_bytes].decode(errors="ignore").strip()


def moment(value: Any, zone: tzinfo) -> datetime | None:
    """A time with no offset is the charger's local one. None if the clock is plainly wrong."""
    try:
        found = datetime.fromisoformat(str(value).strip().upper())
    except ValueError:
        return None
    found, present = found if found.tzinfo else found.replace(tzinfo=zone), now()
    return min(found, present) if present - _OLDEST < found < present + DRIFT else None


def objects(value: Any) -> list[dict[str, Any]]:
    return [
        each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)
    ]


def readings(meter_values: Any, zone: tzinfo, scale: int = 1) -> list[Sample]:
    """Each sample's energy register, in Wh: its total, or else the sum of its phases.

    A value with no measurand or unit is that register in Wh. A sample without one gives nothing.
    `scale` corrects a meter whose Wh are none.
    """
    found, per_unit_wh = [], {"": scale, "wh": scale, "kwh": 1_000}
    for sample in objects(meter_values):
        by_place: dict[str, dict[str, float]] = {}
        for each in objects(sample.get("sampled_value")):
            measurand, unit, form, place, phase, context = (
                text(each.get(key)).lower()
                for key in ("measurand", "unit", "format", "location", "phase", "context")
            )
            value_wh = register_wh(each.get("value"), per_unit_wh.get(unit, math.nan))
            is_line = re.fullmatch(r"(l[123](-n)?)?", phase)
            if (
                measurand in ("", _REGISTER)
                and form != "signeddata"
                and value_wh is not None
                and is_line
            ):
                # Some repeat the start's register beside the present one.
                values = by_place.setdefault(place or "outlet", {})
                if context != "transaction.begin" or phase[:2] not in values:
                    values[phase[:2]] = value_wh
        if values := by_place.get("outlet") or next(iter(by_place.values()), {}):
            found.append(
                Sample(
                    moment(sample.get("timestamp"), zone),
                    min(values.get("", sum(values.values())), _MOST_WH),
                )
            )
    return found
