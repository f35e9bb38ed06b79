"""What a replay or a study is asked to play, and the files and assumptions that this comes to."""

from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

from wattfare.clock import ceil_step, floor_step, to_datetime, to_seconds
from wattfare.errors import InputError
from wattfare.site import Site
from wattfare_services.files.reading import (
    FilePath,
    Options,
    changed,
    load_format_of,
    recording_of,
    site_of,
)
from wattfare_services.files.recorded import Recording
from wattfare_services.files.site_draft import implied_chargers
from wattfare_services.replay.building import Meter, read_premises
from wattfare_services.replay.scenario import Behaviour, Scenario, build_scenario, need_rule
from wattfare_services.report.results import Provenance

_SAMPLE_MONTH = date(2023, 9, 1), date(2023, 9, 30)
_METERS: tuple[Meter, ...] = ("building", "solar")


@dataclass(frozen=True, slots=True)
class Setting:
    scenario: Scenario
    provenance: Provenance


def _day(value: date | str | None, option: str) -> date | None:
    try:
        return date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{option} {value} is not a date; write it as 2023-09-01") from None


def _behaviour(options: Options) -> Behaviour:
    if (seed := options.get("seed", 0)) < 0:
        raise InputError("--seed must be zero or more")
    if (choices := options.get("choices")) not in (None, "scheduled", "regular", "recorded"):
        raise InputError("--choices must be scheduled, regular or recorded")
    return Behaviour(seed, choices, options.get("drivers_leave", False), options.get("drivers"))


def _completed(site: Site, stated: set[str], recording: Recording, notes: list[str]) -> Site:
    """What neither a site file nor an option stated comes from the sessions, or from the paper."""
    site = changed(site, timezone=recording.timezone)
    if "chargers" not in stated and not recording.is_slrpev and not site.circuits:
        site = changed(site, chargers=[{"id": key} for key in implied_chargers(recording)])
        notes.append(
            f"The file implies {len(site.chargers)} chargers, and each is taken to give 6.6 kW. "
            "`wattfare site init` drafts a site file with your own."
        )
    elif "version" not in stated and "chargers" not in stated:
        notes.append(f"The paper's site: 8 chargers of 6.6 kW in {site.timezone}.")
    if not stated & {"version", "id", "name"}:
        site = changed(
            site, name="SlrpEV, the paper's site" if recording.is_slrpev else recording.name[:200]
        )
    if "tariff" not in stated:
        notes.append(
            "The paper's tariff: PG&E's BEV-2 energy prices, and the paper's $20 a kW "
            "(BEV-2 itself charges $1.91). See --tariff."
        )
    return site


def _with_premises(
    scenario: Scenario, options: Options, days: tuple[date | None, date | None], notes: list[str]
) -> Scenario:
    site, visits = scenario.site, scenario.visits
    files = {name: Path(options[name]) for name in _METERS if options.get(name) is not None}
    if not files:
        if site.building is not None:
            notes.append(
                "The site has a building, but no --building file gives its load. It is left out."
            )
        return replace(scenario, site=changed(site, building=None))
    arrivals = [to_datetime(visit.arrival_s, site.zone).date() for visit in (visits[0], visits[-1])]
    cycles = [site.calendar.cycle_at(visit.arrival_s) for visit in (visits[0], visits[-1])]
    first, last = (given or own for given, own in zip(days, arrivals, strict=True))
    start_s, end_s = (
        floor_step(to_seconds(datetime.combine(day, time(), site.zone)))
        for day in (
            max(first, cycles[0].first_day),
            min(last, arrivals[1] + timedelta(days=100)) + timedelta(days=1),
        )
    )
    end_s = max(min(end_s, cycles[1].end_s), *(ceil_step(visit.departure_s) for visit in visits))
    premises, building = read_premises(
        files, site, load_format_of(options), (start_s, end_s), notes
    )
    return replace(scenario, site=changed(site, building=building), premises=premises)


def _cars(site: Site) -> str:
    cars = site.replay.cars
    parts = [f"{cars.draw_share:.0%} of their limit"]
    parts += [f"at most {cars.most_kw:g} kW"] if cars.most_kw else []
    return ", ".join(
        parts + [f"less over the last {cars.taper_share:.0%}"] * bool(cars.taper_share)
    )


def prepare(sessions: FilePath | None, options: Options, *, whole_sample: bool = False) -> Setting:
    behaviour, notes = _behaviour(options), list[str]()
    first_day, last_day = (
        _day(options.get("first_day"), "--from"),
        _day(options.get("last_day"), "--to"),
    )
    site, stated = site_of(options, notes)
    recording = recording_of(sessions, site, stated, behaviour.seed, notes)
    if recording.is_generated and first_day is last_day is None and not whole_sample:
        first_day, last_day = _SAMPLE_MONTH
        notes.append(
            "The sample covers 2022 and 2023. Without --from or --to, one month is played."
        )
    site, as_stated = (
        _completed(site, stated, recording, notes),
        options.get("stated_departures", False),
    )
    if as_stated and not any(session.stated_departure_s for session in recording.sessions):
        notes.append("The file has no stated departures, so drivers state their true ones.")
    scenario = build_scenario(
        site, recording, first_day, last_day, behaviour, stated_departures=as_stated
    )
    scenario = _with_premises(scenario, options, (first_day, last_day), notes)
    menu, is_flat = site.pricing.fixed_menu, site.pricing.is_flat
    prices = f"{menu.scheduled_per_kwh}/{menu.regular_per_kwh}" if menu else "optimised"
    has_own_drivers = behaviour.model or site.replay.drivers
    settings = {
        "Arrivals": f"{first_day or 'the first'} to {last_day or 'the last'}",
        "Tariff": site.tariff.name or ("as given" if "tariff" in stated else "the paper's"),
        "Chargers": f"{len(site.chargers)}, of {site.capacity_kw:g} kW in all",
        "Seed": str(behaviour.seed),
        "Prices": prices.partition("/")[0] + " for everyone" if is_flat else prices,
        "Choices": behaviour.choices
        or (
            site.pricing.usual_choice if is_flat else "by a model of Berkeley's drivers, not yours"
        ),
        "Drivers follow": "another model" if has_own_drivers else "the site's model",
        "Drivers may leave": "yes" if behaviour.may_leave else "no",
        "Departures": "as stated" if as_stated else "known on arrival",
        "Energy need": need_rule(site, recording),
        "Cars draw": _cars(site),
    }
    for name in _METERS:
        if options.get(name) is not None:
            settings[name.title()] = f"{Path(options[name]).name}, seen as each quarter hour begins"
    dropped = {f"skipped in the file ({why})": count for why, count in recording.skipped.items()}
    provenance = Provenance(
        scenario.site,
        recording.name,
        recording.sha256,
        recording.is_generated,
        settings,
        dict(scenario.dropped) | dropped,
        (*recording.notes, *notes),
    )
    return Setting(scenario, provenance)
