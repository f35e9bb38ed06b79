"""The commands for Python callers. The names in `__all__` are the public ones.

Arguments mirror the commands' options. Bad input raises `wattfare.InputError`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Protocol, TypedDict, Unpack

from wattfare.choice import ChoiceModel
from wattfare.clock import ceil_step
from wattfare.controllers import CONTROLLERS, Controller, find_controller
from wattfare.errors import InputError
from wattfare.fields import MAX_ID_LENGTH
from wattfare.menu import Menu
from wattfare.site import Site
from wattfare.tariff import Tariff
from wattfare.trained import KINDS, Kind
from wattfare_services.files.model_file import read_model
from wattfare_services.files.output import make_folder, write_text
from wattfare_services.files.reading import FilePath, bill_load, inspect_sessions
from wattfare_services.forecaster import training
from wattfare_services.replay.models import train_if_needed
from wattfare_services.replay.play import PATIENCE_S
from wattfare_services.replay.run import ReplayResult, run_scenario
from wattfare_services.replay.scenario import Choices, stay_of
from wattfare_services.replay.script import ReplayFailed
from wattfare_services.replay.setting import Setting, prepare
from wattfare_services.runtime.settings import KafkaSettings, read_settings
from wattfare_services.study.run import PAPER_CONTROLLERS, StudyResult, run_study

__all__ = [
    "Listener",
    "ReplayFailed",
    "ReplayResult",
    "StudyResult",
    "bill",
    "inspect",
    "replay",
    "study",
    "train",
]

MAX_RUNS = 1_000


class Listener(Protocol):
    """Hears how a long call is getting on."""

    def note(self, text: str) -> None:
        """Something that was assumed, left out or begun."""

    def advance(self, done: int, total: int) -> None: ...


class _Deaf:
    def note(self, text: str) -> None:
        pass

    def advance(self, done: int, total: int) -> None:
        pass


class Reading(TypedDict, total=False):
    """Whose files they are, and whatever they leave open."""

    site: Site | FilePath | None
    tariff: Tariff | FilePath | None
    timezone: str | None
    columns: Mapping[str, str]
    date_order: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    energy_unit: str | None
    duration_unit: str | None
    source_site: str | None
    load_columns: Mapping[str, str]
    load_unit: str | None
    interval_minutes: float | None


class Options(Reading, total=False):
    """What to play. `drivers` is the choice model that the simulated drivers really follow."""

    limit_kw: float | None
    building: FilePath | None
    solar: FilePath | None
    draw_share: float | None
    first_day: date | str | None
    last_day: date | str | None
    seed: int
    menu: Menu | str | None
    choices: Choices | None
    drivers: ChoiceModel | None
    drivers_leave: bool
    stated_departures: bool


def _known(options: Mapping[str, Any], names: frozenset[str]) -> Mapping[str, Any]:
    if unknown := options.keys() - names:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return options


def inspect(sessions: FilePath, **options: Unpack[Reading]) -> dict[str, Any]:
    """How a file of sessions is read: what `wattfare inspect --json` prints."""
    return inspect_sessions(sessions, **_known(options, Reading.__optional_keys__))


def bill(load: FilePath, **options: Unpack[Reading]) -> dict[str, Any]:
    """A load's bill for each cycle: what `wattfare bill --json` prints, with money as decimals."""
    return bill_load(load, **_known(options, Reading.__optional_keys__))


def _prepare(
    sessions: FilePath | None, options: Options, hear: Listener, *, whole_sample: bool = False
) -> Setting:
    setting = prepare(
        sessions, _known(options, Options.__optional_keys__), whole_sample=whole_sample
    )
    for remark in setting.provenance.remarks():
        hear.note(remark)
    return setting


def _named(controller: str | Controller) -> tuple[str, Controller]:
    if isinstance(controller, str):
        return controller, find_controller(controller)
    known = (name for name, each in CONTROLLERS.items() if each is controller)
    return next(known, type(controller).__name__), controller


def replay(
    sessions: FilePath | None = None,
    *,
    controller: str | Controller | None = None,
    model: FilePath | None = None,
    broker: str | None = None,
    speed: float | None = None,
    patience_s: float = PATIENCE_S,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> ReplayResult:
    """Play recorded sessions through the services. Raises `ReplayFailed` if one does not answer."""
    hear = listener or _Deaf()
    named = None if controller is None else _named(controller)
    if speed is not None and not speed > 0:
        raise InputError("--speed must be above zero; it is simulated seconds a second")
    if broker is not None and named is not None and CONTROLLERS.get(named[0]) is not named[1]:
        raise InputError(
            "workers on Kafka have only the built-in controllers; leave out the broker"
        )
    kafka = None if broker is None else read_settings(KafkaSettings, broker=broker)
    setting = _prepare(sessions, options, hear)
    scenario = setting.scenario
    name, chosen = named or _named(scenario.site.control.controller)
    if model is None:
        trained = train_if_needed(scenario, chosen, hear.note)
    else:
        trained = read_model(Path(model), scenario.site, chosen.forecaster)
        if trained.end.timestamp() > scenario.visits[0].arrival_s:
            warning = (
                f"{model} was trained up to {trained.end:%F}, and so may have seen these days."
            )
            hear.note(warning)
            setting = replace(setting, provenance=setting.provenance.noting(warning))
    site = scenario.site.changed(control={"controller": name})
    outcome = run_scenario(
        replace(scenario, site=site, model=trained),
        {name: chosen},
        kafka=kafka,
        speed=speed,
        watch=lambda cue: hear.advance(cue.arrived, len(scenario.visits)),
        patience_s=patience_s,
    )
    return ReplayResult(outcome, replace(setting.provenance, site=site), scenario.behaviour.seed)


def study(
    sessions: FilePath | None = None,
    *,
    controllers: Sequence[str | Controller] | Mapping[str, Controller] = PAPER_CONTROLLERS,
    runs: int = 10,
    jobs: int | None = None,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> StudyResult:
    """Run each billing cycle `runs` times under each controller, in `jobs` processes or on all
    cores.

    Changes are measured from `benchmark-flat` if it is among the controllers, else from the first.
    """
    hear = listener or _Deaf()
    listed = [controllers] if isinstance(controllers, str) else controllers
    named = dict(listed) if isinstance(listed, Mapping) else dict(map(_named, listed))
    if not named or len(named) < len(listed):
        raise InputError("--controllers must name at least one controller, and each only once")
    if not all(0 < len(name) <= MAX_ID_LENGTH and name.isprintable() for name in named):
        raise InputError(f"a controller's name must have 1 to {MAX_ID_LENGTH} printable characters")
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"--runs must be between 1 and {MAX_RUNS}")
    if jobs is not None and not 1 <= jobs <= 1024:
        raise InputError("--jobs must be between 1 and 1024")
    setting = _prepare(sessions, options, hear)
    models = {
        name: train_if_needed(setting.scenario, each, hear.note) for name, each in named.items()
    }
    findings = run_study(setting.scenario, named, models, runs, jobs, hear.advance)
    return StudyResult(findings, setting.provenance)


def train(
    sessions: FilePath | None = None,
    *,
    forecaster: Kind,
    out: FilePath,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Fit a forecast to the sessions, and save it. Returns its errors on each part of them."""
    if forecaster not in KINDS:
        raise InputError(f"unknown forecaster {forecaster!r}; choose {' or '.join(KINDS)}")
    scenario = _prepare(sessions, options, listener or _Deaf(), whole_sample=True).scenario
    stays = [stay_of(visit) for visit in scenario.visits]
    model = training.train(scenario.site, stays, ceil_step(stays[-1].arrival_s + 1), forecaster)
    make_folder(Path(out).parent)
    write_text(Path(out), model.model_dump_json())
    return model.model_dump(include={"train", "validation", "test"})
