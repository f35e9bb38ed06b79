"""Turns past sessions into the `history` events that a site learns from."""

from collections.abc import Iterator, Sequence
from typing import Any

from wattfare.clock import DAY_S, floor_step, to_datetime, to_seconds
from wattfare.fields import MAX_ENERGY_WH, MAX_STAY_S
from wattfare.site.settings import Site
from wattfare_schemas.inbound import MAX_HISTORY_SESSIONS, PastSession
from wattfare_services.io.sessions.recording import RecordedSession, Recording

# Small enough for a worker to learn one part in well under a second.
_PART_S = 28 * DAY_S
# With drivers' ids and choices, more would not fit one record.
_MAX_SESSIONS_WITH_IDS = 1_500
# The models would have forgotten anything older.
_USED_S = 365 * DAY_S


def history_parts(
    sessions: Sequence[PastSession], until_s: int, max_sessions: int = MAX_HISTORY_SESSIONS
) -> Iterator[dict[str, Any]]:
    """Split sessions, in the order of their arrivals, into the fields of `history` events."""
    while sessions:
        start_s = floor_step(to_seconds(sessions[0].arrival_at))
        end_s = min(start_s + _PART_S, until_s)
        if len(sessions) > max_sessions:
            end_s = min(end_s, to_seconds(sessions[max_sessions].arrival_at))
        end = to_datetime(max(end_s, to_seconds(sessions[0].arrival_at) + 1))
        own = tuple(each for each in sessions[:max_sessions] if each.arrival_at < end)
        yield {"start": to_datetime(start_s), "end": end, "sessions": own}
        sessions = sessions[len(own) :]


def recorded_history(site: Site, recording: Recording, now_s: int) -> list[dict[str, Any]]:
    """The fields of the `history` events for the last year of an export, up to now."""
    usable = [
        each
        for each in recording.sessions
        if each.delivered_wh >= 1
        and 0 < each.departure_s - each.arrival_s <= MAX_STAY_S
        and each.departure_s <= now_s
    ]
    past = [_past(site, each) for each in usable if each.arrival_s > usable[-1].arrival_s - _USED_S]
    # The time after the export's end is not known to have had no cars.
    until_s = usable[-1].arrival_s + 1 if usable else now_s
    return list(history_parts(past, until_s, _MAX_SESSIONS_WITH_IDS))


def _past(site: Site, session: RecordedSession) -> PastSession:
    rating_kw = site.ratings_kw.get(session.charger_id or "") or max(site.ratings_kw.values())
    prices = session.prices_per_kwh if session.is_answered and session.choice else None
    stated_s = session.stated_departure_s
    if stated_s and not 0 < stated_s - session.arrival_s <= MAX_STAY_S:
        stated_s = None
    return PastSession(
        arrival_at=to_datetime(session.arrival_s),
        departure_at=to_datetime(session.departure_s),
        energy_wh=session.delivered_wh,
        power_kw=max(min(session.car_kw or rating_kw, rating_kw), 0.1),
        choice=session.choice if prices else None,
        discount_per_kwh=prices[1] - prices[0] if prices else None,
        driver_id=session.driver_id,
        charger_id=session.charger_id,
        stated_departure_at=to_datetime(stated_s) if stated_s else None,
        stated_energy_wh=min(session.requested_wh, MAX_ENERGY_WH) if session.requested_wh else None,
    )
