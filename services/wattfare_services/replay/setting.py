"""What a replay or a study is asked to play, and the files and assumptions that this comes to."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal, InvalidOperation
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wattfare.errors import InputError, explain
from wattfare.menu import Menu
from wattfare.site import Site
from wattfare_services.files.download import Unavailable, slrpev_file
from wattfare_services.files.recorded import Recording
from wattfare_services.files.sample import generate_sample
from wattfare_services.files.site_file import read_site
from wattfare_services.files.slrpev import read_slrpev
from wattfare_services.replay.scenario import Behaviour, Scenario, build_scenario, need_rule
from wattfare_services.report.results import Provenance

FilePath = str | PathLike[str]
_SAMPLE_MONTH = date(2023, 9, 1), date(2023, 9, 30)


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    sessions: FilePath | None
    site: Site | FilePath | None
    timezone: str | None
    first_day: date | str | None
    last_day: date | str | None
    menu: Menu | str | None
    behaviour: Behaviour
    stated_departures: bool
    source_site: str | None
    whole_sample: bool = False


@dataclass(frozen=True, slots=True)
class Setting:
    scenario: Scenario
    provenance: Provenance


def parse_menu(text: str) -> Menu:
    try:
        scheduled, regular = map(Decimal, text.split("/"))
        return Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)
    except ValidationError as error:
        raise InputError(f"--menu {text}: {explain(error)}") from None
    except (ValueError, InvalidOperation):
        raise InputError(
            f"--menu {text} is not two prices per kWh; write SCHEDULED/REGULAR, as in 0.40/0.45"
        ) from None


def _day(value: date | str | None, option: str) -> date | None:
    try:
        return date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{option} {value} is not a date; write it as 2023-09-01") from None


def _site(request: Request) -> Site:
    site = request.site or Site(name="SlrpEV, the paper's site")
    site = site if isinstance(site, Site) else read_site(Path(site))
    changes: dict[str, Any] = {}
    if request.timezone is not None:
        changes["timezone"] = request.timezone
    if (menu := request.menu) is not None:
        changes["pricing"] = {"fixed_menu": parse_menu(menu) if isinstance(menu, str) else menu}
    try:
        return site.changed(**changes)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _recording(request: Request, site: Site, notes: list[str]) -> Recording:
    if request.sessions in (None, "slrpev"):
        try:
            return read_slrpev(slrpev_file(), site.zone, request.source_site)
        except Unavailable as error:
            if request.sessions is not None:
                raise
            notes.append(f"SlrpEV's sessions cannot be had, so a generated sample is used: {error}")
    if request.sessions is None or request.sessions == "sample":
        return generate_sample(site, request.behaviour.seed)
    return read_slrpev(Path(request.sessions), site.zone, request.source_site)


def prepare(request: Request) -> Setting:
    behaviour = request.behaviour
    if behaviour.seed < 0:
        raise InputError("--seed must be zero or more")
    if behaviour.choices not in (None, "scheduled", "regular", "recorded"):
        raise InputError("--choices must be scheduled, regular or recorded")
    first_day, last_day = _day(request.first_day, "--from"), _day(request.last_day, "--to")
    site, notes = _site(request), list[str]()
    recording = _recording(request, site, notes)
    if recording.is_generated and first_day is last_day is None and not request.whole_sample:
        first_day, last_day = _SAMPLE_MONTH
        notes.append(
            "The sample covers 2022 and 2023. Without --from or --to, one month is played."
        )
    if request.site is None:
        notes.append(
            f"The paper's site: {len(site.chargers)} chargers of 6.6 kW in {site.timezone}, PG&E's "
            "BEV-2 energy prices, and the paper's $20 a kW (BEV-2 itself charges $1.91)."
        )
    scenario = build_scenario(
        site, recording, first_day, last_day, behaviour, stated_departures=request.stated_departures
    )
    menu = site.pricing.fixed_menu
    settings = {
        "Arrivals": f"{first_day or 'the first'} to {last_day or 'the last'}",
        "Seed": str(behaviour.seed),
        "Prices": f"{menu.scheduled_per_kwh}/{menu.regular_per_kwh}" if menu else "optimised",
        "Choices": behaviour.choices or "by the choice model",
        "Drivers follow": "another model"
        if behaviour.model or site.replay.drivers
        else "the site's model",
        "Drivers may leave": "yes" if behaviour.may_leave else "no",
        "Departures": "as stated" if request.stated_departures else "known",
        "Energy need": need_rule(site, recording),
    }
    dropped = {f"skipped in the file ({why})": count for why, count in recording.skipped.items()}
    provenance = Provenance(
        site,
        recording.name,
        recording.sha256,
        recording.is_generated,
        settings,
        dict(scenario.dropped) | dropped,
        (*notes, *recording.notes),
    )
    return Setting(scenario, provenance)
