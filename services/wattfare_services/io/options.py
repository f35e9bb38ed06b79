"""Turns a command's options into the site, the sessions and the formats that they name."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal, InvalidOperation
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from wattfare.errors import InputError, explain, explained
from wattfare.pricing.menu import Menu
from wattfare.site.groups import PRICE_KEYS
from wattfare.site.replay_settings import ExportFormat, FileFormat
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import PriceSettings, Tariff
from wattfare_services.io.intervals.reader import LoadFormat
from wattfare_services.io.sessions.download import Unavailable, slrpev_file
from wattfare_services.io.sessions.reader import read_sessions
from wattfare_services.io.sessions.recording import Recording
from wattfare_services.io.sessions.sample import generate_sample
from wattfare_services.io.sites.reader import read_site, read_tariff

FilePath = str | PathLike[str]
GivenOptions = Mapping[str, Any]
Format = TypeVar("Format", bound=BaseModel)
_ANY_CASE = ("date_order", "decimal", "energy_unit", "duration_unit", "unit")


def menu_settings(menu: Menu | str) -> dict[str, Any]:
    """The settings that `--menu` stands for: one price or two, `free`, or one price and `auto`."""
    unset = dict.fromkeys(PRICE_KEYS)
    if isinstance(menu, Menu):
        return unset | {"fixed_menu": menu}
    try:
        parts = ["0"] if menu.lower() == "free" else menu.replace(",", ".").split("/")
        scheduled, regular = parts * 2 if len(parts) == 1 else parts
        if scheduled.strip().lower() == "auto":
            return unset | {"regular_per_kwh": Decimal(regular)}
        if regular.strip().lower() == "auto":
            return unset | {"scheduled_per_kwh": Decimal(scheduled)}
        fixed_menu = Menu(scheduled_per_kwh=Decimal(scheduled), regular_per_kwh=Decimal(regular))
    except ValidationError as error:
        raise InputError(f"--menu {menu}: {explain(error)}") from None
    except (ValueError, InvalidOperation):
        raise InputError(
            f"--menu {menu} is not two prices per kWh; write SCHEDULED/REGULAR as in 0.40/0.45, "
            "0.35/auto or auto/0.45, or one price, or free"
        ) from None
    return menu_settings(fixed_menu)


def _day(value: date | str | None, option: str) -> date | None:
    try:
        return date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{option} {value} is not a date; write it as 2023-09-01") from None


def resolve_days(options: GivenOptions) -> tuple[date | None, date | None]:
    """The days of `--from` and `--to`."""
    first_day = _day(options.get("first_day"), "--from")
    last_day = _day(options.get("last_day"), "--to")
    if first_day and last_day and first_day > last_day:
        raise InputError(f"--from {first_day} is after --to {last_day}; swap them")
    return first_day, last_day


def _format(kind: type[Format], settings: GivenOptions) -> Format:
    given = {
        name: value.lower() if name in _ANY_CASE and isinstance(value, str) else value
        for name, value in settings.items()
        if name in kind.model_fields and value is not None
    }
    with explained("an option is wrong: "):
        return kind.model_validate(given)


def resolve_export_format(stored: ExportFormat, options: GivenOptions) -> ExportFormat:
    """The format of an export, as the options give it, or else the site file."""
    given = {name: value for name, value in options.items() if value is not None}
    columns = stored.columns | given.get("columns", {})
    return _format(ExportFormat, dict(stored) | given | {"columns": columns})


def resolve_file_format(options: GivenOptions) -> FileFormat:
    """The format of a file of prices or limits, as the options give it."""
    return _format(FileFormat, {name: options.get(name) for name in ("date_order", "decimal")})


def resolve_load_format(options: GivenOptions, meter: str = "load") -> LoadFormat:
    """The format of interval data, as the options give it. A meter's file may have its own unit."""
    unit = options.get(f"{meter}_unit") or options.get("load_unit")
    own = {"columns": options.get("load_columns"), "unit": unit, "unit_option": f"--{meter}-unit"}
    return _format(LoadFormat, {**options, **own})


def change_site(site: Site, **settings: Any) -> Site:
    """Change a site's settings. Raises `InputError` if they are then not valid."""
    with explained():
        return site.changed(**settings)


def site_changes(site: Site, options: GivenOptions, notes: list[str]) -> dict[str, Any]:
    """The settings that the options override. Warnings of a tariff file go into `notes`."""
    changes = {k: options[k] for k in ("timezone", "limit_kw") if options.get(k) is not None}
    if (given := options.get("tariff")) is not None:
        changes["tariff"] = given if isinstance(given, Tariff) else read_tariff(Path(given), notes)
    market = {"file": options.get("prices"), "area": options.get("price_area")}
    if market := {key: str(value) for key, value in market.items() if value is not None}:
        tariff = changes.get("tariff", site.tariff)
        with explained():
            prices = PriceSettings.model_validate(dict(tariff.prices or {}) | market)
        changes["tariff"] = tariff.model_copy(update={"prices": prices})
    if (menu := options.get("menu")) is not None:
        changes["pricing"] = menu_settings(menu)
    changes["replay"] = {"export": resolve_export_format(site.replay.export, options)}
    if (share := options.get("draw_share")) is not None:
        changes["replay"]["cars"] = dict(site.replay.cars) | {"draw_share": share}
    return changes


def resolve_site(options: GivenOptions, notes: list[str]) -> tuple[Site, set[str]]:
    """The site with the options applied, and the names of the settings that the user stated."""
    site = options.get("site") or Site()
    site = site if isinstance(site, Site) else read_site(Path(site), notes)
    changes = site_changes(site, options, notes)
    return change_site(site, **changes), site.model_fields_set | changes.keys()


def load_recording(
    sessions: FilePath | None, site: Site, stated: set[str], seed: int, notes: list[str]
) -> Recording:
    """Read the sessions that a command names: a file, `slrpev`, `sample`, or with None the best."""
    timezone = site.timezone if "timezone" in stated else None
    if sessions in (None, "slrpev"):
        try:
            return read_sessions(slrpev_file(), timezone, site.replay.export)
        except Unavailable as error:
            if sessions is not None:
                raise
            notes.append(f"SlrpEV's sessions cannot be had, so a generated sample is used: {error}")
    if sessions is None or sessions == "sample":
        return generate_sample(site, seed)
    return read_sessions(Path(sessions), timezone, site.replay.export)
