"""wattfare's commands as Python functions. The names in `__all__` are the public ones.

Their arguments mirror the commands' options. Bad input raises `wattfare.InputError`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Literal, Protocol, TypedDict, Unpack

from wattfare.clock import ceil_step
from wattfare.control.controllers import CONTROLLERS, Controller, find_controller
from wattfare.errors import InputError
from wattfare.fields import MAX_ID_LENGTH
from wattfare.forecasting.trained import KINDS, ModelKind
from wattfare.pricing.choice import ChoiceModel
from wattfare.pricing.menu import Menu
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import Tariff
from wattfare_services.forecaster import training
from wattfare_services.io.model_file import read_model
from wattfare_services.io.options import FilePath
from wattfare_services.io.output import write_text
from wattfare_services.io.summaries import bill_load, inspect_sessions
from wattfare_services.runtime.settings import KafkaSettings, read_settings
from wattfare_services.simulation.choices import ChoicesResult, study_choices
from wattfare_services.simulation.replay.models import train_if_needed
from wattfare_services.simulation.replay.play import PATIENCE_S
from wattfare_services.simulation.replay.preparation import PreparedScenario, prepare
from wattfare_services.simulation.replay.run import ReplayResult, run_scenario
from wattfare_services.simulation.replay.scenario import Choices, Scenario, to_stay
from wattfare_services.simulation.replay.script import ReplayFailed
from wattfare_services.simulation.replay.variants import play_variants
from wattfare_services.simulation.sizing.result import SizingResult
from wattfare_services.simulation.sizing.run import Sizer, check_request
from wattfare_services.simulation.study.run import PAPER_CONTROLLERS, StudyResult, run_study

__all__ = [
    "ChoicesResult",
    "Listener",
    "ReplayFailed",
    "ReplayResult",
    "SizingResult",
    "StudyResult",
    "bill",
    "choices",
    "inspect",
    "replay",
    "size",
    "study",
    "train",
]

MAX_RUNS = 1_000


class Listener(Protocol):
    """An object that is told how a long call is getting on."""

    def note(self, text: str) -> None:
        """Take a sentence about something that was assumed, left out or begun."""

    def advance(self, done: int, total: int) -> None:
        """Take the count of sessions or replays that are done, and of all."""


class _SilentListener(Listener):
    """Takes no notice of anything."""

    def note(self, text: str) -> None: ...

    def advance(self, done: int, total: int) -> None: ...


class Reading(TypedDict, total=False):
    """The keyword arguments that say whose files these are, and how they are written.

    Each is the command-line option of the same name. `columns` and `load_columns` map a meaning to
    a column's name.
    """

    site: Site | FilePath | None
    tariff: Tariff | FilePath | None
    timezone: str | None
    prices: FilePath | None
    price_area: str | None
    columns: Mapping[str, str]
    date_order: str | None
    swapped_dates: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    energy_unit: str | None
    duration_unit: str | None
    source_site: str | None
    load_columns: Mapping[str, str]
    load_unit: str | None
    building_unit: str | None
    solar_unit: str | None
    interval_minutes: float | None


class Options(Reading, total=False):
    """The keyword arguments that say what to play, besides those of `Reading`.

    `first_day` and `last_day` are `--from` and `--to`. `drivers` is the choice model that the
    simulated drivers really follow, or 'fitted' for the fit to the sessions' own records.
    `answer_share` is the share of drivers who open the page.
    """

    limit_kw: float | None
    limits: FilePath | None
    building: FilePath | None
    solar: FilePath | None
    draw_share: float | None
    first_day: date | str | None
    last_day: date | str | None
    seed: int
    menu: Menu | str | None
    choices: Choices | None
    drivers: ChoiceModel | Literal["fitted"] | None
    drivers_leave: bool
    stated_departures: bool
    stated_energy: bool
    answer_share: float | None


def _known(options: Mapping[str, Any], names: frozenset[str]) -> Mapping[str, Any]:
    if unknown := options.keys() - names:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return options


def inspect(sessions: FilePath, **options: Unpack[Reading]) -> dict[str, Any]:
    """Describe how a file of sessions is read, as `wattfare inspect --json` does."""
    return inspect_sessions(sessions, **_known(options, Reading.__optional_keys__))


def bill(load: FilePath, **options: Unpack[Reading]) -> dict[str, Any]:
    """Price a file of interval data, as `wattfare bill --json` does, with money as decimals."""
    return bill_load(load, **_known(options, Reading.__optional_keys__))


def choices(
    sessions: FilePath,
    *,
    first_day: date | str | None = None,
    last_day: date | str | None = None,
    **options: Unpack[Reading],
) -> ChoicesResult:
    """Fit the model of drivers' choices to an export that has each choice and both prices.

    The offers before `first_day` are learnt from, but are not scored.
    """
    days = {"first_day": first_day, "last_day": last_day}
    return study_choices(sessions, {**_known(options, Reading.__optional_keys__), **days})


def _prepare(
    sessions: FilePath | None,
    options: Options,
    listener: Listener,
    *,
    whole_sample: bool = False,
    **more: Any,
) -> PreparedScenario:
    known = _known(options, Options.__optional_keys__)
    prepared = prepare(sessions, {**known, **more}, whole_sample=whole_sample)
    for remark in prepared.provenance.remarks():
        listener.note(remark)
    return prepared


def _check_counts(runs: int | None, jobs: int | None) -> None:
    if runs is not None and not 1 <= runs <= MAX_RUNS:
        raise InputError(f"--runs must be between 1 and {MAX_RUNS}")
    if jobs is not None and not 1 <= jobs <= 1024:
        raise InputError("--jobs must be between 1 and 1024")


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
    growth: float = 1,
    baseline: FilePath | None = None,
    runs: int | None = 1,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> ReplayResult:
    """Play recorded sessions through the services.

    Args:
        sessions: The path of an export, 'slrpev' or 'sample'. Left out, it is SlrpEV's file if that
            can be had, and else the sample.
        controller: A built-in controller's name, or your own. Left out, it is the site's.
        model: A file from `train`. Left out, a model is trained if the controller needs one.
        broker: Kafka's `HOST:PORT`, to play through running workers and not in this process.
        speed: Simulated seconds for each real second. Left out, it plays as fast as it can.
        patience_s: How long to wait for a service on Kafka that does not answer.
        growth: Demand, as a multiple of the file's.
        baseline: Interval data of the chargers' metered load, to compare with.
        runs: How many draws of the choices give the yearly saving its range. With more than one,
            true and stated departures are both played, and silent drivers or stated departures at
            several worths. None gives three where that is quick.
        listener: An object to tell of notes and progress.
        **options: See `Options`.

    Raises:
        ReplayFailed: If a service does not answer, or refuses an event.
    """
    listener = listener or _SilentListener()
    named = None if controller is None else _named(controller)
    if speed is not None and not speed > 0:
        raise InputError("--speed must be above zero; it is simulated seconds a second")
    if broker is not None and named is not None and CONTROLLERS.get(named[0]) is not named[1]:
        raise InputError("workers have only the built-in controllers; leave out the broker")
    kafka = None if broker is None else read_settings(KafkaSettings, broker=broker)
    _check_counts(runs, None)
    prepared = _prepare(sessions, options, listener, growth=growth, baseline=baseline)
    scenario = prepared.scenario
    name, chosen = named or _named(scenario.site.control.controller)
    if model is None:
        trained = train_if_needed(scenario, chosen, listener.note)
    else:
        trained = read_model(Path(model), scenario.site, chosen.forecaster)
        if trained.end.timestamp() > scenario.visits[0].arrival_s:
            warning = f"{model} was trained up to {trained.end:%F}, so it may have seen these days."
            listener.note(warning)
            prepared = replace(prepared, provenance=prepared.provenance.noting(warning))
    site = scenario.site.changed(control={"controller": name})
    scenario = replace(scenario, site=site, model=trained)
    outcome = run_scenario(
        scenario,
        {name: chosen},
        kafka=kafka,
        speed=speed,
        watch=lambda step: listener.advance(step.arrived, len(scenario.visits)),
        patience_s=patience_s,
    )
    variants = play_variants(scenario, outcome, {name: chosen}, runs, listener.note)
    provenance = replace(prepared.provenance, site=site)
    return ReplayResult(outcome, provenance, scenario.behaviour.seed, variants)


def size(
    sessions: FilePath | None = None,
    *,
    growths: Sequence[float] = (1,),
    serve_share: float = 0.99,
    controller: str | Controller | None = None,
    jobs: int | None = None,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> SizingResult:
    """Find the smallest limit that still delivers a share of the energy, for each growth in demand.

    If the site has a `limit_kw`, it also finds the largest growth that this carries. The other
    arguments are as for `replay` and `study`.
    """
    listener = listener or _SilentListener()
    _check_counts(None, jobs)
    check_request(growths, serve_share)
    prepared = _prepare(sessions, options, listener)
    name, chosen = _named(controller or prepared.scenario.site.control.controller)
    model = train_if_needed(prepared.scenario, chosen, listener.note)

    def scenario_at(growth: float) -> Scenario:
        scenario = prepare(sessions, {**options, "growth": growth}).scenario
        return replace(
            scenario, site=scenario.site.changed(control={"controller": name}), model=model
        )

    sizer = Sizer(scenario_at, {name: chosen}, serve_share, jobs, listener.advance)
    return SizingResult(sizer.run(prepared.scenario.site, growths), prepared.provenance)


def study(
    sessions: FilePath | None = None,
    *,
    controllers: Sequence[str | Controller] | Mapping[str, Controller] = PAPER_CONTROLLERS,
    runs: int = 10,
    jobs: int | None = None,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> StudyResult:
    """Play each billing cycle several times under each controller, and compare them.

    Changes are measured from `benchmark-flat` if it is among the controllers, and else from the
    first.

    Args:
        sessions: As for `replay`.
        controllers: Names or controllers, or a mapping from your own names to controllers.
        runs: How often each cycle is played under each controller.
        jobs: How many processes to use. Left out, there is one for each core.
        listener: An object to tell of notes and progress.
        **options: See `Options`.
    """
    listener = listener or _SilentListener()
    listed = [controllers] if isinstance(controllers, str) else controllers
    named = dict(listed) if isinstance(listed, Mapping) else dict(map(_named, listed))
    if not named or len(named) < len(listed):
        raise InputError("--controllers must name at least one controller, and each only once")
    if not all(0 < len(name) <= MAX_ID_LENGTH and name.isprintable() for name in named):
        raise InputError(f"a controller's name must have 1 to {MAX_ID_LENGTH} printable characters")
    _check_counts(runs, jobs)
    if options.get("answer_share") is None:
        options["answer_share"] = 1
    prepared = _prepare(sessions, options, listener)
    scenario = prepared.scenario
    models = {name: train_if_needed(scenario, each, listener.note) for name, each in named.items()}
    findings = run_study(scenario, named, models, runs, jobs, listener.advance)
    return StudyResult(findings, prepared.provenance)


def train(
    sessions: FilePath | None = None,
    *,
    forecaster: ModelKind,
    out: FilePath,
    listener: Listener | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Fit a load forecast to the sessions, and save it in the file `out`.

    `forecaster` is 'linear' or 'xgboost'. It returns the model's errors on the training, validation
    and test parts of the sessions.
    """
    if forecaster not in KINDS:
        raise InputError(f"unknown forecaster {forecaster!r}; choose {' or '.join(KINDS)}")
    listener = listener or _SilentListener()
    scenario = _prepare(sessions, options, listener, whole_sample=True, answer_share=1).scenario
    stays = [to_stay(visit) for visit in scenario.visits]
    model = training.train(scenario.site, stays, ceil_step(stays[-1].arrival_s + 1), forecaster)

    write_text(Path(out), model.model_dump_json())
    return model.model_dump(include={"train", "validation", "test"})
