"""Pricing's events, made from its results."""

from collections.abc import Collection, Mapping
from itertools import pairwise

from wattfare.clock import HOUR_S, to_datetime
from wattfare.menu import Menu
from wattfare.schedule import Schedule
from wattfare.situation import Plan
from wattfare_schemas.outbound import PlanStep, PowerPlan, PriceOffer, Promise
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session
from wattfare_services.pricing.state import Standing


def offer(
    roster: Roster, session: Session, menu: Menu, energy_wh: int, regular_kw: float
) -> PriceOffer:
    tariff = roster.site.tariff
    return PriceOffer(
        **roster.header(f"offer:{session.id}"),
        session_id=session.id,
        charger_id=session.charger_id,
        currency=tariff.currency,
        price_scheduled_per_kwh=menu.scheduled_per_kwh,
        price_regular_per_kwh=menu.regular_per_kwh,
        total_scheduled=tariff.round_money((menu.scheduled_per_kwh * energy_wh).scaleb(-3)),
        total_regular=tariff.round_money((menu.regular_per_kwh * energy_wh).scaleb(-3)),
        requested_wh=session.energy_wh,
        energy_wh=energy_wh,
        departure_at=to_datetime(session.departure_s),
        regular_power_kw=regular_kw,
        expires_at=to_datetime(session.due_s),
        default_choice=session.default_choice,
    )


def steps_of(plan: Plan) -> tuple[PlanStep, ...]:
    """The cars' load together, with equal neighbours merged."""
    edges_s = plan.edges_s.tolist()
    energy_kwh = plan.energy_kwh.sum(axis=0).tolist()
    runs: list[tuple[int, float]] = []
    for (start_s, end_s), step_kwh in zip(pairwise(edges_s), energy_kwh, strict=True):
        power_kw = round(step_kwh * HOUR_S / (end_s - start_s), 6)
        if not runs or runs[-1][1] != power_kw:
            runs.append((start_s, power_kw))
    return steps_of_load([*runs, (edges_s[-1], 0.0)])


def steps_of_load(load: Schedule) -> tuple[PlanStep, ...]:
    return tuple(
        PlanStep(start=to_datetime(start_s), duration_s=end_s - start_s, power_kw=power_kw)
        for (start_s, power_kw), (end_s, _) in pairwise(load)
    )


def power_plan(
    roster: Roster,
    revision: int,
    steps: tuple[PlanStep, ...],
    cars: Mapping[str, Standing],
    at_risk: Collection[str],
    building_kw: float | None,
) -> PowerPlan:
    return PowerPlan(
        **roster.header(f"plan:{revision}"),
        revision=revision,
        steps=steps,
        building_kw=building_kw,
        promises=tuple(
            Promise(
                session_id=key,
                charger_id=standing.session.charger_id,
                choice=standing.session.current_choice,
                energy_wh=standing.promised_wh,
                delivered_wh=round(standing.delivered_wh),
                departure_at=to_datetime(standing.session.departure_s),
                by_default=standing.session.defaulted and standing.session.switched_s is None,
                at_risk=key in at_risk,
            )
            for key, standing in sorted(cars.items())
        ),
    )
