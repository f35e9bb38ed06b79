"""What a replay is set beside: the same energy unmanaged and with hindsight; and the limits."""

from collections.abc import Iterable, Sequence

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, floor_step
from wattfare.features import Stay, full_power_kw
from wattfare.fields import Floats
from wattfare.hindsight import hindsight_load
from wattfare.load import MWH_PER_KWH, Load, Span
from wattfare.schedule import Schedule
from wattfare.site import Site
from wattfare_services.replay.charger import car_power_kw
from wattfare_services.replay.scenario import Scenario
from wattfare_services.replay.script import Played
from wattfare_services.report.results import LimitResult


def _on_top(scenario: Scenario, energy_mwh: Iterable[tuple[int, int]]) -> Load:
    load = Load() if scenario.premises is None else scenario.premises.net()
    for step_s, step_mwh in energy_mwh:
        load.add(Span(step_s, step_s + STEP_S, step_mwh))
    return load


def load_of(scenario: Scenario, played: Iterable[Played]) -> Load:
    """With the building's."""
    return _on_top(scenario, (step for each in played for step in each.drawn_mwh.items()))


def _stay(site: Site, played: Played) -> Stay:
    visit, energy_kwh = played.visit, sum(played.drawn_mwh.values()) / MWH_PER_KWH
    power_kw = car_power_kw(site.replay.cars, visit.power_kw)
    return Stay(visit.arrival_s, played.departure_s, energy_kwh, power_kw, visit.charger_id)


def unmanaged_load(scenario: Scenario, played: Iterable[Played]) -> Load:
    """Every car at full power from its arrival, whatever the limits."""
    stays = (_stay(scenario.site, each) for each in played)
    return _on_top(
        scenario,
        (
            (floor_step(stay.arrival_s) + at * STEP_S, round(power_kw * STEP_H * MWH_PER_KWH))
            for stay in stays
            for at, power_kw in enumerate(
                full_power_kw(stay._replace(departure_s=stay.departure_s + HOUR_S)).tolist()
            )
        ),
    )


def best_load(scenario: Scenario, played: Sequence[Played]) -> Load:
    """SCHEDULED cars at their best, had every arrival and true departure been known."""
    site, wiring = scenario.site, scenario.site.wiring
    movable = {_stay(site, each): each for each in played if each.choice == "scheduled"}

    def used(cars: Iterable[Played], start_s: int, end_s: int) -> Floats:
        total = np.zeros((len(wiring.names), (end_s - start_s) // STEP_S))
        for car in cars:
            steps = {
                (s - start_s) // STEP_S: mwh
                for s, mwh in car.drawn_mwh.items()
                if start_s <= s < end_s
            }
            power_kw = np.array(list(steps.values())) / (MWH_PER_KWH * STEP_H)
            total[:, list(steps)] += np.outer(wiring.weights_of(car.visit.charger_id), power_kw)
        return total

    def spare(stays: Sequence[Stay], start_s: int, end_s: int) -> Floats:
        own = used((movable[stay] for stay in stays), start_s, end_s)
        left = wiring.limits[:, None] - used(played, start_s, end_s)
        if scenario.premises and (building := scenario.premises.meters.get("building")):
            left -= np.outer(wiring.building_weights, building.power_kw(start_s, end_s))
        # What these cars did draw is always a solution, even if the building passed the limit.
        return own + np.maximum(left, 0.0) + 1e-6

    fixed = load_of(scenario, (each for each in played if each.choice != "scheduled"))
    return hindsight_load(site, list(movable), fixed, spare)


def limit_results(scenario: Scenario, played: Sequence[Played]) -> tuple[LimitResult, ...]:
    """The most that the chargers were allowed at any instant, with the building's load."""
    wiring, premises = scenario.site.wiring, scenario.premises
    if not wiring.names:
        return ()
    loads: list[tuple[Floats, Schedule]] = [
        (wiring.weights_of(each.visit.charger_id), each.limits) for each in played
    ]
    if premises is not None and (building := premises.meters.get("building")):
        power_kw = building.power_kw(premises.start_s, premises.end_s).tolist()
        steps_s = range(premises.start_s, premises.end_s + 1, STEP_S)
        loads.append((wiring.building_weights, list(zip(steps_s, [*power_kw, 0.0], strict=True))))
    times_s = np.concatenate([[start_s for start_s, _ in schedule] for _, schedule in loads])
    changes = np.concatenate(
        [np.outer(np.diff([kw for _, kw in schedule], prepend=0), w) for w, schedule in loads]
    )
    instants_s, at = np.unique(times_s, return_inverse=True)
    totals = np.zeros((len(instants_s), len(wiring.names)))
    np.add.at(totals, at, changes)
    # Rounded down, or a limit with more digits would seem to be passed.
    highest = (np.floor(totals.cumsum(axis=0).max(axis=0) * 1e4 + 1e-4) / 1e4).tolist()
    return tuple(map(LimitResult, wiring.names, wiring.units, wiring.limits.tolist(), highest))
