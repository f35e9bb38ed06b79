"""Puts a scenario's settings into plain words, for its report."""

from wattfare.site.settings import Site
from wattfare_services.simulation.replay.scenario import DriverBehaviour, Scenario

_NEEDS = {
    "recorded": "what each car was recorded to take",
    "as-run": "the driver's request if the file has one, and else {:.0%} of what the car took",
    "as-printed": "the driver's request, or else what the car took, and {:.0%} of it if SCHEDULED",
}


def describe_scenario(scenario: Scenario, need_rule: str) -> dict[str, str]:
    """What was played, by topic."""
    site = scenario.site
    is_heard = scenario.behaviour.answer_share > 0
    departures = (
        "as drivers stated them" if scenario.stated_departures else "known exactly on arrival"
    )
    asked = "what they really asked for" if scenario.stated_energy else "their need"
    return {
        "Arrivals": "{} to {}".format(*scenario.days),
        "Chargers": f"{len(site.chargers)}, of {site.capacity_kw:g} kW in all",
        **_describe_drivers(site, scenario.behaviour),
        "Drivers who open the page": f"{scenario.behaviour.answer_share:.0%}",
        "Departures": departures if is_heard else "learnt from each card's past",
        "Energy need": _NEEDS[need_rule].format(site.replay.need_share),
        "Drivers ask for": asked if is_heard else "nothing",
        "Cars draw": _describe_cars(site),
    }


def _describe_drivers(site: Site, behaviour: DriverBehaviour) -> dict[str, str]:
    menu = site.pricing.fixed_menu
    has_own_model = behaviour.model or site.replay.drivers
    prices = f"{menu.scheduled_per_kwh}/{menu.regular_per_kwh}" if menu else "optimised"
    if (regular_per_kwh := site.pricing.regular_per_kwh) is not None:
        prices = f"{regular_per_kwh} for REGULAR, with an optimised discount for SCHEDULED"
    if (scheduled_per_kwh := site.pricing.scheduled_per_kwh) is not None:
        prices = f"{scheduled_per_kwh} for everyone, with an optimised premium for REGULAR"
    choices = (
        "by the model that this replay was given"
        if has_own_model
        else "by a model of Berkeley's drivers, not yours"
    )
    if site.pricing.is_flat:
        prices = prices.partition("/")[0] + " for everyone"
        choices = f"none; every car is {site.pricing.usual_choice.upper()}"
    return {
        "Prices": prices,
        "Choices": f"as --choices {behaviour.choices} says" if behaviour.choices else choices,
        "Drivers follow": "another model" if has_own_model else "the site's model",
        "Drivers may leave": "yes" if behaviour.may_leave else "no",
        "Random draw": f"number {behaviour.seed}; another --seed draws other choices",
    }


def _describe_cars(site: Site) -> str:
    cars = site.replay.cars
    parts = [f"{cars.draw_share:.0%} of their limit"]
    parts += [f"at most {cars.max_kw:g} kW"] if cars.max_kw else []
    parts += [f"less over the last {cars.taper_share:.0%}"] if cars.taper_share else []
    return ", ".join(parts)
