"""Turns what happened in a replay into its results."""

import math
from collections import Counter
from datetime import timedelta

from wattfare.clock import STEP_H, to_datetime
from wattfare.metering.load import MWH_PER_KWH
from wattfare.receipts import sum_charges
from wattfare.site.settings import Site
from wattfare_services.simulation.replay import baselines
from wattfare_services.simulation.replay.checks import check_figures
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.replay.script import PlayedSession, ReplayFailed, Transcript
from wattfare_services.simulation.report.results import CycleResult, ReplayOutcome, SessionResult

# A cycle's result takes all these from its statement, and the first from the other two bills too.
_COMPARED = ("peak_kw", "demand_charge", "energy_cost")
_BILLED = ("sessions", "energy_kwh", "fixed_charge", "revenue")


def build_outcome(scenario: Scenario, transcript: Transcript) -> ReplayOutcome:
    """Set each cycle's statement beside its baselines, and gather each session's figures."""
    site = scenario.site
    played = transcript.played
    unmanaged = baselines.unmanaged_load(scenario, played)
    building = baselines.metered_load(scenario, ())
    loads = unmanaged, baselines.best_possible_load(scenario, played), building
    cycles = []
    for start_s, statement in sorted(transcript.statements.items()):
        at_once, best, alone = (scenario.bills(each).bill(start_s) for each in loads)
        if statement.sessions or any(bill.energy_kwh for bill in (statement, at_once, best)):
            figures = {name: getattr(statement, name) for name in (*_COMPARED, *_BILLED)}
            for prefix, bill in (("unmanaged", at_once), ("hindsight", best)):
                figures |= {f"{prefix}_{name}": getattr(bill, name) for name in _COMPARED}
            without_cars = alone.demand_charge + alone.energy_cost
            start = to_datetime(start_s, site.zone)
            first_day, following = site.calendar.cycle_dates(start.date())
            cycles.append(
                CycleResult(
                    start,
                    **figures,
                    profit=statement.profit + without_cars,
                    bill_without_cars=alone.total,
                    energy_cost_without_cars=alone.energy_cost,
                    partial=first_day < scenario.days[0]
                    or following - timedelta(1) > scenario.days[1],
                    asked=first_day <= scenario.days[1],
                )
            )
    sessions = tuple(_session(site, transcript, each) for each in played)
    load = baselines.metered_load(scenario, played)
    return ReplayOutcome(
        tuple(cycles),
        sessions,
        load,
        unmanaged,
        building,
        baselines.limit_results(scenario, played),
        Counter(alert.kind for alert in transcript.alerts),
        transcript.forecast_score,
        transcript.calibration,
        transcript.choice_fit,
        check_figures(cycles, sessions, scenario.bills(load), (unmanaged, building)),
        tuple(transcript.limit_reports.values()),
        scenario.prices,
        tuple(baselines.wanted_stay(site, each) for each in played),
    )


def _session(site: Site, transcript: Transcript, played: PlayedSession) -> SessionResult:
    visit = played.visit
    zone = site.zone
    if (receipt := transcript.receipts.get(visit.id)) is None:
        raise ReplayFailed(f"billing gave no receipt for session {visit.id}")
    if (offer := played.offer) is None:
        raise ReplayFailed(f"pricing made no offer for session {visit.id}")
    may_fill_up = played.is_silent or played.said_wh is not None
    was_full = may_fill_up and receipt.energy_wh >= min(played.need_wh, played.said_wh or math.inf)
    return SessionResult(
        session_id=visit.id,
        charger_id=visit.charger_id,
        arrival=to_datetime(visit.arrival_s, zone),
        departure=to_datetime(played.departure_s, zone),
        choice=played.choice,
        asked_kwh=offer.requested_wh / 1000,
        requested_kwh=(offer.energy_wh if played.choice == "leave" else receipt.promised_wh) / 1000,
        delivered_kwh=receipt.energy_wh / 1000,
        shortfall_kwh=0.0 if was_full else receipt.shortfall_wh / 1000,
        counter_offer=offer.energy_wh < offer.requested_wh,
        left_early=receipt.left_early,
        price_scheduled=offer.price_scheduled_per_kwh,
        price_regular=offer.price_regular_per_kwh,
        paid=receipt.amount,
        # In UTC, since the two readings of a repeated local hour would be one key.
        power_kw={
            to_datetime(s): mwh / MWH_PER_KWH / STEP_H for s, mwh in played.drawn_mwh.items()
        },
        limits_kw=tuple((to_datetime(start_s), limit_kw) for start_s, limit_kw in played.limits),
        chance_scheduled=offer.chance_scheduled,
        withheld_kwh=baselines.withheld_kwh(site, played, receipt.energy_wh / 1000),
        group=receipt.group,
        was_full=was_full,
        fees=sum_charges(receipt.charges, "session-fee", "idle-fee"),
        tax=sum_charges(receipt.charges, "tax"),
        discount=site.tariff.round_money(receipt.saving / (1 + offer.tax_share)),
        answered=not played.is_silent,
    )
