"""Pricing's events, made from its results."""

from collections.abc import Mapping
from itertools import pairwise

from wattfare.clock import HOUR_S, STEP_S, to_datetime
from wattfare.menu import Menu
from wattfare.situation import Plan
from wattfare_schemas.outbound import (
    Outbound,
    Period,
    PlanStep,
    PowerPlan,
    PriceOffer,
    Promise,
    Setpoint,
    SetpointRemoved,
)
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session
from wattfare_services.pricing.schedule import Schedule, are_same, from_plan, onward
from wattfare_services.pricing.state import PricingState, Standing

# A setpoint must outlast the next tick, which may come a minute late, with time to spare.
_RENEW_WITHIN_S = STEP_S + 600


def offer(roster: Roster, session: Session, menu: Menu, energy_wh: int) -> PriceOffer:
    return PriceOffer(
        **roster.header(f"offer:{session.id}"),
        session_id=session.id,
        charger_id=session.charger_id,
        currency=roster.site.tariff.currency,
        price_scheduled_per_kwh=menu.scheduled_per_kwh,
        price_regular_per_kwh=menu.regular_per_kwh,
        requested_wh=session.energy_wh,
        energy_wh=energy_wh,
        departure_at=to_datetime(session.departure_s),
        regular_power_kw=session.rating_kw,
        expires_at=to_datetime(session.due_s),
        default_choice=session.default_choice,
    )


def schedules_of(plan: Plan, cars: Mapping[str, Standing], now_s: int) -> dict[str, Schedule]:
    """REGULAR is never cut off: its car may take more than its driver asked for."""
    rows = dict(zip(plan.car_ids, plan.power_kw, strict=True))
    return {
        key: from_plan(plan.edges_s, rows[key], standing.car.departure_s)
        if standing.car.scheduled
        else [(now_s, 0.0 if standing.option == "leave" else standing.car.power_kw)]
        for key, standing in cars.items()
    }


def steps_of(plan: Plan) -> tuple[PlanStep, ...]:
    """The cars' load together, with equal neighbours merged."""
    edges_s = plan.edges_s.tolist()
    energy_kwh = plan.energy_kwh.sum(axis=0).tolist()
    runs: list[tuple[int, float]] = []
    for (start_s, end_s), step_kwh in zip(pairwise(edges_s), energy_kwh, strict=True):
        power_kw = round(step_kwh * HOUR_S / (end_s - start_s), 6)
        if not runs or runs[-1][1] != power_kw:
            runs.append((start_s, power_kw))
    return tuple(
        PlanStep(start=to_datetime(start_s), duration_s=end_s - start_s, power_kw=power_kw)
        for (start_s, power_kw), (end_s, _) in pairwise([*runs, (edges_s[-1], 0.0)])
    )


def power_plan(
    roster: Roster, revision: int, steps: tuple[PlanStep, ...], cars: Mapping[str, Standing]
) -> PowerPlan:
    return PowerPlan(
        **roster.header(f"plan:{revision}"),
        revision=revision,
        steps=steps,
        promises=tuple(
            Promise(
                session_id=key,
                charger_id=standing.session.charger_id,
                choice=standing.session.current_choice,
                energy_wh=standing.promised_wh,
                delivered_wh=round(standing.delivered_wh),
                departure_at=to_datetime(standing.session.departure_s),
                at_risk=standing.at_risk,
            )
            for key, standing in sorted(cars.items())
        ),
    )


def setpoints(
    state: PricingState, roster: Roster, revision: int, planned: Mapping[str, Schedule]
) -> list[Outbound]:
    """A setpoint for each charger whose standing one is outdated or about to expire."""
    now_s, control = roster.now_s, roster.site.control
    outputs: list[Outbound] = []
    for charger_id, outlet in roster.outlets.items():
        session_id, sent = outlet.session_id, state.commands.get(charger_id)
        fallback_kw = outlet.rating_kw
        if control.fallback_kw is not None:
            fallback_kw = min(fallback_kw, control.fallback_kw)
        holds = sent is not None and (sent.session_id, sent.fallback_kw) == (
            session_id,
            fallback_kw,
        )
        schedule: Schedule = []
        if session_id is not None:
            holds = holds and sent is not None and sent.expires_s > now_s + _RENEW_WITHIN_S
            if holds and session_id not in planned:
                continue
            standing = onward(state.charges[session_id].schedule, now_s)
            schedule = planned.get(session_id, standing)
            holds = holds and are_same(schedule, standing)
        if not holds:
            outputs.append(
                Setpoint(
                    **roster.header(f"setpoint:{charger_id}:{revision}"),
                    charger_id=charger_id,
                    session_id=session_id,
                    revision=revision,
                    periods=tuple(
                        Period(start=to_datetime(start_s), limit_kw=limit_kw)
                        for start_s, limit_kw in schedule
                    ),
                    expires_at=to_datetime(now_s + (control.setpoint_life_s if schedule else 0)),
                    fallback_kw=fallback_kw,
                )
            )
    return outputs


def removals(roster: Roster, charger_ids: list[str]) -> list[Outbound]:
    return [
        SetpointRemoved(**roster.header(f"setpoint-removed:{key}:{roster.inputs}"), charger_id=key)
        for key in charger_ids
    ]
