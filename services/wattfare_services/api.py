"""Replay for Python callers. The names in `__all__` are the public ones."""

from dataclasses import replace
from datetime import date
from typing import Protocol

from wattfare.controllers import CONTROLLERS, find_controller
from wattfare.errors import InputError
from wattfare.menu import Menu
from wattfare.site import Site
from wattfare_services.replay.play import PATIENCE_S
from wattfare_services.replay.run import ReplayResult, run_scenario
from wattfare_services.replay.scenario import Behaviour, Choices
from wattfare_services.replay.script import ReplayFailed
from wattfare_services.replay.setting import FilePath, Request, prepare
from wattfare_services.runtime.settings import KafkaSettings, read_settings

__all__ = ["Listener", "ReplayFailed", "ReplayResult", "replay"]


class Listener(Protocol):
    """Hears how a long call is getting on."""

    def note(self, text: str) -> None:
        """Something that was assumed or left out."""

    def advance(self, done: int, total: int) -> None: ...


class _Deaf:
    def note(self, text: str) -> None:
        pass

    def advance(self, done: int, total: int) -> None:
        pass


def replay(
    sessions: FilePath | None = None,
    *,
    controller: str | None = None,
    site: Site | FilePath | None = None,
    timezone: str | None = None,
    first_day: date | str | None = None,
    last_day: date | str | None = None,
    seed: int = 0,
    menu: Menu | str | None = None,
    choices: Choices | None = None,
    drivers_leave: bool = False,
    stated_departures: bool = False,
    source_site: str | None = None,
    broker: str | None = None,
    speed: float | None = None,
    patience_s: float = PATIENCE_S,
    listener: Listener | None = None,
) -> ReplayResult:
    """Play recorded sessions through the services. The arguments are `wattfare replay`'s options.

    Raises `InputError` for bad input, and `ReplayFailed` if a service does not answer.
    """
    hear = listener or _Deaf()
    if controller is not None:
        find_controller(controller)
    if speed is not None and not speed > 0:
        raise InputError("--speed must be above zero; it is simulated seconds a second")
    kafka = None if broker is None else read_settings(KafkaSettings, broker=broker)
    setting = prepare(
        Request(
            sessions=sessions,
            site=site,
            timezone=timezone,
            first_day=first_day,
            last_day=last_day,
            menu=menu,
            behaviour=Behaviour(seed, choices, drivers_leave),
            stated_departures=stated_departures,
            source_site=source_site,
        )
    )
    scenario, provenance = setting.scenario, setting.provenance
    if controller is not None:
        scenario = replace(scenario, site=scenario.site.changed(control={"controller": controller}))
    for note in provenance.remarks():
        hear.note(note)
    outcome = run_scenario(
        scenario,
        CONTROLLERS,
        kafka=kafka,
        speed=speed,
        watch=lambda cue: hear.advance(cue.arrived, len(scenario.visits)),
        patience_s=patience_s,
    )
    return ReplayResult(outcome, replace(provenance, site=scenario.site), seed)
