"""Reads the files and options of a replay or a study, and notes all that it assumes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

from wattfare.clock import ceil_step, to_datetime
from wattfare.errors import InputError
from wattfare.metering.load import METER_SIGNS, Load
from wattfare.site.equipment import Charger
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import PAPER_TARIFF
from wattfare_services.io.limits_file import read_limits
from wattfare_services.io.options import (
    FilePath,
    GivenOptions,
    change_site,
    load_recording,
    resolve_days,
    resolve_file_format,
    resolve_load_format,
    resolve_site,
)
from wattfare_services.io.prices.reader import check_covered, read_prices
from wattfare_services.io.sessions.recording import Recording
from wattfare_services.io.sites.draft import USUAL_PER_KWH, guess_chargers, implied_chargers
from wattfare_services.simulation.replay.building import read_building_loads, read_played_load
from wattfare_services.simulation.replay.description import describe_scenario
from wattfare_services.simulation.replay.fitting import fit_choices
from wattfare_services.simulation.replay.growth import grow, with_enough_chargers
from wattfare_services.simulation.replay.scenario import (
    DriverBehaviour,
    Scenario,
    build_scenario,
    need_rule,
)
from wattfare_services.simulation.report.results import Provenance

_WHAT_DRIVERS_SAY = ("stated_departures", "stated_energy", "choices", "drivers")
_SAMPLE_MONTH = date(2023, 9, 1), date(2023, 9, 30)


@dataclass(frozen=True, slots=True)
class PreparedScenario:
    """A scenario, with the record of where it came from."""

    scenario: Scenario
    provenance: Provenance


def _behaviour(options: GivenOptions) -> DriverBehaviour:
    if (seed := options.get("seed", 0)) < 0:
        raise InputError("--seed must be zero or more")
    if (choices := options.get("choices")) not in (None, "scheduled", "regular", "recorded"):
        raise InputError("--choices must be scheduled, regular or recorded")
    may_leave = options.get("drivers_leave", False)
    if isinstance(drivers := options.get("drivers"), str) and drivers != "fitted":
        raise InputError("--drivers must be fitted; for other drivers, set [replay.drivers]")
    return DriverBehaviour(seed, choices, may_leave, None if isinstance(drivers, str) else drivers)


def _answer_share(options: GivenOptions, recording: Recording) -> float:
    """The share of drivers who open the page.

    At a user's own site nobody does, unless an option says what they answer there.
    """
    if (share := options.get("answer_share")) is None:
        return float(recording.is_slrpev or any(options.get(name) for name in _WHAT_DRIVERS_SAY))
    if not 0 <= share <= 1:
        raise InputError("--answer-share must be between 0 and 1, as in 0.2")
    return float(share)


def _with_silent_drivers(site: Site, stated: set[str], share: float, notes: list[str]) -> Site:
    """Unless prices were given, set those under which a driver who says nothing is planned."""
    if share == 1:
        return site
    notes.append(f"{1 - share:.0%} of the drivers only show their cards; see --answer-share.")
    if stated & {"version", "pricing"}:
        return site
    notes.append(f"With no --menu, everyone pays {USUAL_PER_KWH} a kWh, and REGULAR has a premium.")
    return change_site(site, pricing={"scheduled_per_kwh": USUAL_PER_KWH})


def _with_fitted_drivers(
    site: Site, recording: Recording, last_day: date | None, notes: list[str]
) -> Site:
    fitted = fit_choices(site, recording, None, last_day)
    model = fitted.model
    notes.append(
        f"The drivers follow the fit to the file's {fitted.offers:,} answers up to the last day: "
        f"regular_bias = {model.regular_bias:g}, and gap_slope = {model.gap_slope:g}."
    )
    return change_site(site, replay={"drivers": model})


def _completed(site: Site, stated: set[str], recording: Recording, notes: list[str]) -> Site:
    """Fill in what neither a site file nor an option stated, from the sessions or the paper."""
    site = change_site(site, timezone=recording.timezone)
    if has_powers := any(session.charging_s for session in recording.sessions):
        notes.append("Each car takes its recorded mean power at most, and the plan is told that.")
    if "chargers" not in stated and not recording.is_slrpev and not site.circuits:
        chargers = [Charger(id=key) for key in implied_chargers(recording)]
        site = change_site(site, chargers=guess_chargers(recording) if has_powers else chargers)
        rating = "rated by its fastest cars" if has_powers else "taken to give 6.6 kW"
        notes.append(
            f"The file implies {len(site.chargers)} chargers, and each is {rating}. "
            "`wattfare site init` drafts a site file with your own."
        )
    elif "version" not in stated and "chargers" not in stated:
        notes.append(f"With no site file, there are 8 chargers of 6.6 kW in {site.timezone}.")
    if not stated & {"version", "id", "name"}:
        is_berkeley = recording.is_slrpev and not recording.is_generated
        name = "SlrpEV at UC Berkeley" if is_berkeley else recording.name[:200]
        site = change_site(site, name=name)
    if "tariff" not in stated or (site.tariff.prices and site.tariff.energy == PAPER_TARIFF.energy):
        notes.append(
            "With no --tariff, an example is used: PG&E's BEV-2 energy prices, and $20 a kW "
            "(BEV-2 itself charges $1.91)."
        )
    return site


def _with_building(
    scenario: Scenario, options: GivenOptions, days: Sequence[date | None], notes: list[str]
) -> Scenario:
    site = scenario.site
    visits = scenario.visits
    files = {
        name: (Path(options[name]), resolve_load_format(options, name))
        for name in METER_SIGNS
        if options.get(name) is not None
    }
    if not files:
        if site.building is not None:
            notes.append("The site's building is left out, as no --building file gives its load.")
        return replace(scenario, site=change_site(site, building=None))
    arrivals = [to_datetime(visit.arrival_s, site.zone).date() for visit in (visits[0], visits[-1])]
    cycles = [site.calendar.cycle_at(visit.arrival_s) for visit in (visits[0], visits[-1])]
    first, last = (given or own for given, own in zip(days, arrivals, strict=True))
    start_s = site.midnight_s(max(first, cycles[0].first_day))
    end_s = site.midnight_s(min(last, arrivals[1] + timedelta(days=100)) + timedelta(days=1))
    end_s = max(min(end_s, cycles[1].end_s), *(ceil_step(visit.departure_s) for visit in visits))
    loads, building = read_building_loads(files, site, (start_s, end_s), notes)
    return replace(scenario, site=change_site(site, building=building), building_loads=loads)


def _with_stated_energy(scenario: Scenario, options: GivenOptions, notes: list[str]) -> Scenario:
    if not options.get("stated_energy", False):
        return scenario
    if not any(visit.stated_wh for visit in scenario.visits):
        notes.append("The file has no requested energy, so drivers ask for what they took.")
    return replace(scenario, stated_energy=True)


def _with_baseline(scenario: Scenario, options: GivenOptions, notes: list[str]) -> Scenario:
    if options.get("baseline") is None:
        return scenario
    if options.get("growth", 1) != 1:
        raise InputError("--baseline is the load of today's drivers, so it cannot go with --growth")
    site = scenario.site
    first_day, last_day = scenario.days
    span_s = site.midnight_s(first_day), site.midnight_s(last_day + timedelta(days=1))
    record = read_played_load(
        Path(options["baseline"]), site, resolve_load_format(options), span_s, notes
    )
    return replace(scenario, baseline=Load(span_s[0], record.load.between(*span_s)))


def _with_signals(scenario: Scenario, options: GivenOptions, notes: list[str]) -> Scenario:
    site = scenario.site
    spelling = resolve_file_format(options)
    edges_s = [
        time_s for visit in scenario.visits for time_s in (visit.arrival_s, visit.departure_s)
    ]
    if (loads := scenario.building_loads) is not None:
        edges_s += [loads.start_s, loads.end_s]
    start_s = min(edges_s)
    end_s = max(edges_s)
    prices = read_prices(site, notes, spelling)
    check_covered(site, prices, start_s, end_s)
    if options.get("limits") is None:
        return replace(scenario, prices=prices)
    listed = read_limits(Path(options["limits"]), site.zone, spelling)
    caps = tuple(cap for cap in listed if cap.start_s < end_s and cap.end_s > start_s)
    if len(caps) < len(listed):
        notes.append(
            f"{len(listed) - len(caps)} of the {len(listed)} limits lie outside these days."
        )
    return replace(scenario, prices=prices, caps=caps)


def _grown(
    site: Site, recording: Recording, growth: float, seed: int, days: Sequence[date | None]
) -> tuple[Site, Recording]:
    recording = grow(site, recording, growth, seed)
    first_day, last_day = days
    played = [
        session
        for session in recording.sessions
        if (first_day or date.min)
        <= to_datetime(session.arrival_s, site.zone).date()
        <= (last_day or date.max)
    ]
    return with_enough_chargers(site, played), recording


def _describe_inputs(scenario: Scenario, options: GivenOptions, has_tariff: bool) -> dict[str, str]:
    site = scenario.site
    settings = {}
    if options.get("drivers") == "fitted" and not (
        scenario.behaviour.choices or site.pricing.is_flat
    ):
        settings["Choices"] = "as the site's own drivers did, by a fit to the file's records"
    settings["Tariff"] = site.tariff.name or ("as given" if has_tariff else "an example")
    for name in METER_SIGNS:
        if options.get(name) is not None:
            settings[name.title()] = f"{Path(options[name]).name}, seen as each quarter hour begins"
    if (market := site.tariff.prices) is not None:
        settings["Market prices"] = f"{Path(market.file or '').name}, known from 13:00 a day before"
    if scenario.baseline is not None:
        settings["Unmanaged load"] = f"as metered in {Path(options['baseline']).name}"
    return settings


def prepare(
    sessions: FilePath | None, options: GivenOptions, *, whole_sample: bool = False
) -> PreparedScenario:
    """Build the scenario that a command's sessions and options describe.

    With no dates, only one month of the generated sample is played, unless `whole_sample` is set.
    """
    behaviour = _behaviour(options)
    notes = list[str]()
    first_day, last_day = resolve_days(options)
    site, stated = resolve_site(options, notes)
    recording = load_recording(sessions, site, stated, behaviour.seed, notes)
    if recording.is_generated and first_day is last_day is None and not whole_sample:
        first_day, last_day = _SAMPLE_MONTH
        notes.append("The sample covers 2022 and 2023. With no --from or --to, one month is used.")
    site = _completed(site, stated, recording, notes)
    behaviour = replace(behaviour, answer_share=_answer_share(options, recording))
    site = _with_silent_drivers(site, stated, behaviour.answer_share, notes)
    if options.get("drivers") == "fitted":
        site = _with_fitted_drivers(site, recording, last_day, notes)
    if options.get("stated_energy", False):
        # The other rules take the request for the need, which leaves nothing to compare it with.
        site = change_site(site, replay={"need": "recorded"})
    as_stated = options.get("stated_departures", False)
    if as_stated and not any(session.stated_departure_s for session in recording.sessions):
        notes.append("The file has no stated departures, so drivers state their true ones.")
    if (growth := options.get("growth", 1)) != 1:
        site, recording = _grown(site, recording, growth, behaviour.seed, (first_day, last_day))
        notes.append(f"Demand is {growth:g} times the file's, on {len(site.chargers)} chargers.")
    scenario = build_scenario(
        site, recording, first_day, last_day, behaviour, stated_departures=as_stated
    )
    scenario = _with_stated_energy(scenario, options, notes)
    scenario = _with_building(scenario, options, (first_day, last_day), notes)
    scenario = _with_baseline(scenario, options, notes)
    scenario = _with_signals(scenario, options, notes)
    settings = describe_scenario(scenario, need_rule(site, recording))
    settings |= _describe_inputs(scenario, options, has_tariff="tariff" in stated)
    provenance = Provenance(
        scenario.site,
        recording.name,
        recording.sha256,
        recording.is_generated,
        settings,
        recording.with_skipped(scenario.dropped),
        (*recording.notes, *notes),
        as_stated,
        behaviour.may_leave,
        scenario.baseline is not None,
        behaviour.answer_share,
    )
    return PreparedScenario(scenario, provenance)
