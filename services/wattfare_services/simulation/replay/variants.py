"""Plays a scenario again with other draws, departures and worths, to give its saving a range."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from wattfare.control.controllers import Controller
from wattfare.control.expected import worth_per_kwh
from wattfare_services.simulation.replay.fixed_limit import find_fixed_limit
from wattfare_services.simulation.replay.run import run_scenario
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.report.results import (
    ReplayOutcome,
    RunSaving,
    Variants,
    WorthTrial,
)
from wattfare_services.simulation.report.savings import sum_programme, sum_run, sum_worth

_USUAL_RUNS = 3
_WORTH_FACTORS = (0, 0.25, 1, 4)
# With more sessions, further runs take minutes, and so are made only on request.
_MAX_SESSIONS_UNASKED = 500


def _sum_up(scenario: Scenario, outcome: ReplayOutcome) -> tuple[RunSaving, WorthTrial]:
    saving = sum_run(outcome, scenario.site, scenario.behaviour.seed, scenario.stated_departures)
    return saving, sum_worth(outcome, scenario.site, _worth(scenario))


def _play(
    scenario: Scenario, controllers: Mapping[str, Controller]
) -> tuple[RunSaving, WorthTrial]:
    return _sum_up(scenario, run_scenario(scenario, controllers))


def _variants(scenario: Scenario, runs: int) -> list[Scenario]:
    """Each draw of the choices, with true departures, and with stated ones if there are any."""
    pricing = scenario.site.pricing
    behaviour = scenario.behaviour
    # Prices that were raised for profit must count the drivers whom they turn away.
    may_leave = behaviour.may_leave or pricing.is_optimised
    is_random = not pricing.is_flat and (may_leave or behaviour.choices is None)
    is_random = behaviour.answer_share > 0 and (is_random or behaviour.answer_share < 1)
    has_stated = any(each.stated_departure_s != each.departure_s for each in scenario.visits)
    is_heard = has_stated and behaviour.answer_share > 0
    departures = (False, True) if is_heard else (scenario.stated_departures,)
    return [
        replace(
            scenario,
            behaviour=replace(behaviour, seed=behaviour.seed + run, may_leave=may_leave),
            stated_departures=stated,
        )
        for stated in departures
        for run in range(runs if is_random else 1)
    ]


def _worth(scenario: Scenario) -> float:
    return worth_per_kwh(scenario.site, scenario.visits[0].arrival_s, scenario.prices)


def _at_other_worths(scenario: Scenario) -> list[Scenario]:
    """The scenario at no worth and at some multiples of the usual one, and as it is."""
    usual = _worth(replace(scenario, site=scenario.site.changed(control={"worth_per_kwh": None})))
    worths = {factor * (_worth(scenario) or usual) for factor in _WORTH_FACTORS} - {
        _worth(scenario)
    }
    sites = (scenario.site.changed(control={"worth_per_kwh": f"{each:.4f}"}) for each in worths)
    return sorted([scenario, *(replace(scenario, site=site) for site in sites)], key=_worth)


def play_variants(
    scenario: Scenario,
    outcome: ReplayOutcome,
    controllers: Mapping[str, Controller],
    runs: int | None,
    note: Callable[[str], None],
) -> Variants:
    """The savings that the headline rests on, and the trade of cost against withheld energy.

    `outcome` is that of the scenario as it is. With no `runs`, there are several if a whole cycle
    was played and they are quick.
    """
    if runs is None:
        is_worth_it = bool(outcome.whole_cycles)
        runs = _USUAL_RUNS if is_worth_it and len(scenario.visits) <= _MAX_SESSIONS_UNASKED else 1
    is_fair = scenario.behaviour.may_leave or not scenario.site.pricing.is_optimised
    variants = _variants(scenario, runs) if runs > 1 else [scenario] * is_fair
    worths = []
    controller = controllers[scenario.site.control.controller]
    is_uncertain = scenario.stated_departures or scenario.behaviour.answer_share < 1
    if is_uncertain and controller.weighs_expectations:
        worths = _at_other_worths(scenario) if runs > 1 else [scenario]
    played: Iterator[tuple[RunSaving, WorthTrial]] = iter(())
    if others := [each for each in (*variants, *worths) if each != scenario]:
        from joblib import Parallel, delayed

        note(f"Playing {len(others)} more runs, to show how far the figures range; see --runs.")
        played = iter(Parallel(-1)(delayed(_play)(each, controllers) for each in others))
    own = _sum_up(scenario, outcome)
    programme = None
    if scenario.caps:
        note("Playing the same days without the limits, to find what those cost.")
        free = run_scenario(replace(scenario, caps=()), controllers)
        programme = sum_programme(outcome, free, scenario.site)
    return Variants(
        tuple((own if each == scenario else next(played))[0] for each in variants),
        tuple((own if each == scenario else next(played))[1] for each in worths),
        programme,
        find_fixed_limit(scenario, outcome),
    )
