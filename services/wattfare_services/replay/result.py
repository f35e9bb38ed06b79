"""A replay's outcome, in the terms of its output files."""

from collections import Counter
from collections.abc import Iterable

from wattfare.clock import HOUR_S, STEP_H, STEP_S, to_datetime
from wattfare.cycle import CycleBill
from wattfare.features import Stay, full_power_kw
from wattfare.load import MWH_PER_KWH, Load, Span
from wattfare.site import Site
from wattfare_services.replay.scenario import Scenario
from wattfare_services.replay.script import Played, ReplayFailed, Transcript
from wattfare_services.report.results import CycleResult, Outcome, SessionResult


def _load_of(energy_mwh: Iterable[tuple[int, int]]) -> Load:
    load = Load()
    for step_s, step_mwh in energy_mwh:
        load.add(Span(step_s, step_s + STEP_S, step_mwh))
    return load


def _at_once_mwh(played: Played) -> Iterable[tuple[int, int]]:
    visit, energy_kwh = played.visit, sum(played.drawn_mwh.values()) / MWH_PER_KWH
    stay = Stay(visit.arrival_s, visit.departure_s + HOUR_S, energy_kwh, visit.power_kw)
    first_s = visit.arrival_s - visit.arrival_s % STEP_S
    for at, power_kw in enumerate(full_power_kw(stay).tolist()):
        yield first_s + at * STEP_S, round(power_kw * STEP_H * MWH_PER_KWH)


def bill_of(site: Site, load: Load, start_s: int) -> CycleBill:
    cycle = site.calendar.cycle_at(start_s)
    return cycle.bill(load.between(cycle.start_s, cycle.end_s))


def outcome_of(scenario: Scenario, transcript: Transcript) -> Outcome:
    site = scenario.site
    load = _load_of(step for played in transcript.played for step in played.drawn_mwh.items())
    unmanaged = _load_of(step for played in transcript.played for step in _at_once_mwh(played))
    cycles = []
    for start_s, statement in sorted(transcript.statements.items()):
        if statement.sessions or statement.energy_kwh:
            baseline = bill_of(site, unmanaged, start_s)
            cycles.append(
                CycleResult(
                    to_datetime(start_s, site.zone),
                    statement.sessions,
                    statement.peak_kw,
                    statement.energy_kwh,
                    statement.demand_charge,
                    statement.energy_cost,
                    statement.revenue,
                    statement.profit,
                    baseline.peak_kw,
                    baseline.demand_charge,
                    baseline.energy_cost,
                )
            )
    return Outcome(
        tuple(cycles),
        tuple(_session(site, transcript, played) for played in transcript.played),
        load,
        unmanaged,
        Counter(alert.kind for alert in transcript.alerts),
        transcript.forecast_score,
    )


def _session(site: Site, transcript: Transcript, played: Played) -> SessionResult:
    visit, offer, zone = played.visit, played.offer, site.zone
    if (receipt := transcript.receipts.get(visit.id)) is None:
        raise ReplayFailed(f"billing gave no receipt for session {visit.id}")
    return SessionResult(
        visit.id,
        visit.charger_id,
        to_datetime(visit.arrival_s, zone),
        to_datetime(played.departure_s, zone),
        played.choice,
        (offer.energy_wh if played.choice == "leave" else receipt.promised_wh) / 1000,
        receipt.energy_wh / 1000,
        receipt.shortfall_wh / 1000,
        offer.price_scheduled_per_kwh,
        offer.price_regular_per_kwh,
        receipt.amount,
        {
            # In UTC, since the two readings of a repeated local hour would be one key.
            to_datetime(step_s): step_mwh / MWH_PER_KWH / STEP_H
            for step_s, step_mwh in played.drawn_mwh.items()
        },
    )
