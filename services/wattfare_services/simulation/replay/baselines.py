"""What a replay is compared with: the same energy unmanaged, and planned with hindsight."""

from collections.abc import Iterable, Sequence

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S
from wattfare.fields import Floats
from wattfare.metering.load import MWH_PER_KWH, EnergySpan, Load
from wattfare.metering.stay import Stay, unmanaged_spans
from wattfare.optimization.hindsight import hindsight_load
from wattfare.site.settings import Site
from wattfare_services.simulation.replay.charger import car_power_kw
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.replay.script import PlayedSession
from wattfare_services.simulation.report.results import LimitResult


def on_top_of_building(scenario: Scenario, energy_mwh: Iterable[tuple[int, int]]) -> Load:
    """The building's load, with energy added in each quarter hour, which is given by its start."""
    load = Load() if scenario.building_loads is None else scenario.building_loads.net()
    for step_s, step_mwh in energy_mwh:
        load.add(EnergySpan(step_s, step_s + STEP_S, step_mwh))
    return load


def metered_load(scenario: Scenario, played: Iterable[PlayedSession]) -> Load:
    """The load of some played sessions, on top of the building's."""
    return on_top_of_building(
        scenario, (step for each in played for step in each.drawn_mwh.items())
    )


def _stay(site: Site, played: PlayedSession) -> Stay:
    visit = played.visit
    energy_kwh = sum(played.drawn_mwh.values()) / MWH_PER_KWH
    power_kw = car_power_kw(site.replay.cars, visit.power_kw)
    return Stay(visit.arrival_s, played.departure_s, energy_kwh, power_kw, visit.charger_id)


def unmanaged_load(scenario: Scenario, played: Iterable[PlayedSession]) -> Load:
    """The chargers' metered load, or else that of the delivered energy at full power."""
    if scenario.baseline is None:
        return full_power_load(scenario, (_stay(scenario.site, each) for each in played))
    load = on_top_of_building(scenario, ())
    load.merge(scenario.baseline)
    return load


def wanted_stay(site: Site, played: PlayedSession) -> Stay:
    """A visit with the energy that unmanaged charging would have put into its car."""
    visit = played.visit
    power_kw = car_power_kw(site.replay.cars, visit.power_kw)
    possible_kwh = power_kw * (played.departure_s - visit.arrival_s) / HOUR_S
    energy_kwh = min(played.need_wh / 1000 / site.control.efficiency, possible_kwh)
    return Stay(visit.arrival_s, played.departure_s, energy_kwh, power_kw, visit.charger_id)


def withheld_kwh(site: Site, played: PlayedSession, delivered_kwh: float) -> float:
    """What unmanaged charging would have delivered and the plan did not, whatever was promised."""
    short_kwh = wanted_stay(site, played).energy_kwh - delivered_kwh
    # Promises and receipts are in whole Wh.
    return round(short_kwh, 3) if short_kwh > 0.0015 else 0.0


def full_power_load(scenario: Scenario, stays: Iterable[Stay]) -> Load:
    """The load if every car has full power from its arrival, whatever the limits."""
    spans = (span for stay in stays for span in unmanaged_spans(stay))
    return on_top_of_building(scenario, ((span.start_s, span.energy_mwh) for span in spans))


def best_possible_load(scenario: Scenario, played: Sequence[PlayedSession]) -> Load:
    """The load if every arrival and true departure of a SCHEDULED car had been known."""
    site = scenario.site
    wiring = scenario.site.wiring
    movable = {_stay(site, each): each for each in played if each.choice == "scheduled"}

    def used(cars: Iterable[PlayedSession], start_s: int, end_s: int) -> Floats:
        total = np.zeros((len(wiring.names), (end_s - start_s) // STEP_S))
        for car in cars:
            drawn = car.drawn_mwh.items()
            steps = {(s - start_s) // STEP_S: mwh for s, mwh in drawn if start_s <= s < end_s}
            power_kw = np.array(list(steps.values())) / (MWH_PER_KWH * STEP_H)
            total[:, list(steps)] += np.outer(wiring.weights_of(car.visit.charger_id), power_kw)
        return total

    def spare(stays: Sequence[Stay], start_s: int, end_s: int) -> Floats:
        own = used((movable[stay] for stay in stays), start_s, end_s)
        left = wiring.limits[:, None] - used(played, start_s, end_s)
        if scenario.building_loads and (building := scenario.building_loads.meters.get("building")):
            left -= np.outer(wiring.building_weights, building.power_kw(start_s, end_s))
        # What these cars did draw is always a solution, even if the building passed the limit.
        return own + np.maximum(left, 0.0) + 1e-6

    fixed = metered_load(scenario, (each for each in played if each.choice != "scheduled"))
    return hindsight_load(site, list(movable), fixed, spare, scenario.prices)


def limit_results(scenario: Scenario, played: Sequence[PlayedSession]) -> tuple[LimitResult, ...]:
    """The most that was allowed on each limit at any instant, with the building's load."""
    wiring = scenario.site.wiring
    building_loads = scenario.building_loads
    if not wiring.has_limits:
        return ()
    loads = [(wiring.weights_of(each.visit.charger_id), each.limits) for each in played]
    if building_loads is not None and (building := building_loads.meters.get("building")):
        power_kw = building.power_kw(building_loads.start_s, building_loads.end_s).tolist()
        steps_s = range(building_loads.start_s, building_loads.end_s + 1, STEP_S)
        loads.append((wiring.building_weights, list(zip(steps_s, [*power_kw, 0.0], strict=True))))
    times_s = np.concatenate([[start_s for start_s, _ in schedule] for _, schedule in loads])
    changes = [np.outer(np.diff([kw for _, kw in each], prepend=0), w) for w, each in loads]
    instants_s, at = np.unique(times_s, return_inverse=True)
    totals = np.zeros((len(instants_s), len(wiring.names)))
    np.add.at(totals, at, np.concatenate(changes))
    # Rounded down, or a limit with more digits would seem to be passed.
    highest = (np.floor(totals.cumsum(axis=0).max(axis=0) * 1e4 + 1e-4) / 1e4).tolist()
    return tuple(map(LimitResult, wiring.names, wiring.units, wiring.limits.tolist(), highest))
