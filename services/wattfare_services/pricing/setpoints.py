"""Which chargers need a new setpoint."""

from collections.abc import Mapping

from wattfare.clock import STEP_S, to_datetime
from wattfare.schedule import Schedule, may_stand, onward
from wattfare_schemas.outbound import Outbound, Period, Setpoint, SetpointRemoved
from wattfare_services.handling.roster import Roster
from wattfare_services.pricing.state import PricingState

# A setpoint must outlast the next tick, which may come a minute late, with time to spare.
_RENEW_WITHIN_S = STEP_S + 600
# The rest is planned again at the next tick, half a day or more before it is due.
_MOST_PERIODS = 100


def due(state: PricingState, roster: Roster, planned: Mapping[str, Schedule]) -> list[Outbound]:
    """A setpoint for each charger whose standing one is outdated or about to expire.

    Under limits all expire together, since fallbacks fit beside one another but not beside a plan.
    An idle charger is then held at zero, as the budget has nothing for a car that it may get.
    """
    now_s, site, revision = roster.now_s, roster.site, state.revision + 1
    is_watching = site.control.watch_only
    is_limited, renew_s = bool(site.wiring.names) and not is_watching, now_s + _RENEW_WITHIN_S
    expires_s = now_s + site.control.setpoint_life_s
    if is_limited:
        shared_s = max((link.expires_s for link in state.links.values()), default=0)
        expires_s = shared_s if shared_s > renew_s else expires_s
    lowered: list[Outbound] = []
    raised: list[Outbound] = []
    for charger_id, outlet in roster.outlets.items():
        session_id, sent = outlet.session_id, state.links.get(charger_id)
        most_kw = outlet.rating_kw * outlet.in_service
        fallback_kw = most_kw if is_watching else min(site.fallbacks_kw[charger_id], most_kw)
        terms = (session_id, fallback_kw, outlet.in_service, is_watching)
        holds = sent is not None and terms == (
            sent.session_id,
            sent.fallback_kw,
            sent.in_service,
            sent.watch_only,
        )
        is_current = sent is not None and sent.expires_s > renew_s
        if is_limited:
            is_current = sent is not None and sent.expires_s == expires_s
        if session_id is None:
            # In a replay no car draws before its setpoint is there.
            is_held = is_limited and roster.live
            if holds and (is_current or not is_held):
                continue
            standing = schedule = [(now_s, 0.0)] if is_held else []
        else:
            if holds and is_current and session_id not in planned:
                continue
            standing = onward(state.charges[session_id].schedule, now_s)
            schedule = planned.get(session_id, standing)
            if is_watching or not outlet.in_service:
                schedule = [(now_s, most_kw)]
            if len(schedule) > _MOST_PERIODS:
                schedule = [*schedule[:_MOST_PERIODS], (schedule[_MOST_PERIODS][0], 0.0)]
            if holds and is_current and may_stand(standing, schedule):
                continue
        rises = bool(schedule) and schedule[0][1] > (standing[0][1] if standing else 0.0)
        (raised if rises else lowered).append(
            Setpoint(
                **roster.header(f"setpoint:{charger_id}:{revision}"),
                charger_id=charger_id,
                session_id=session_id,
                revision=revision,
                periods=tuple(
                    Period(start=to_datetime(start_s), limit_kw=limit_kw)
                    for start_s, limit_kw in schedule
                ),
                expires_at=to_datetime(expires_s if schedule else now_s),
                fallback_kw=fallback_kw,
                in_service=outlet.in_service,
                watch_only=is_watching,
            )
        )
    # Power is taken away before it is given.
    return lowered + raised


def removals(roster: Roster, charger_ids: list[str]) -> list[Outbound]:
    return [
        SetpointRemoved(**roster.header(f"setpoint-removed:{key}:{roster.inputs}"), charger_id=key)
        for key in charger_ids
    ]
