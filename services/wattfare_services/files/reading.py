"""From a command's options to the site, the sessions and the load that they name."""

from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from wattfare.bill import Books
from wattfare.clock import HOUR_S, to_datetime
from wattfare.errors import InputError, explain
from wattfare.menu import Menu
from wattfare.replaying import Export
from wattfare.site import Site
from wattfare.tariff import Tariff
from wattfare_services.files.download import Unavailable, slrpev_file
from wattfare_services.files.load_file import LoadFormat, read_load
from wattfare_services.files.recorded import Recording
from wattfare_services.files.sample import generate_sample
from wattfare_services.files.sessions import read_sessions
from wattfare_services.files.site_draft import implied_chargers
from wattfare_services.files.site_file import read_site, read_tariff

FilePath = str | PathLike[str]
Options = Mapping[str, Any]
Format = TypeVar("Format", bound=BaseModel)
_ANY_CASE = ("date_order", "decimal", "energy_unit", "duration_unit", "unit")


def parse_menu(text: str) -> Menu:
    try:
        prices = [
            Decimal(0 if text.lower() == "free" else part.replace(",", "."))
            for part in text.split("/")
        ]
        scheduled, regular = prices * 2 if len(prices) == 1 else prices
        return Menu(scheduled_per_kwh=scheduled, regular_per_kwh=regular)
    except ValidationError as error:
        raise InputError(f"--menu {text}: {explain(error)}") from None
    except (ValueError, InvalidOperation):
        raise InputError(
            f"--menu {text} is not two prices per kWh; write SCHEDULED/REGULAR as in 0.40/0.45, or "
            "one price, or free"
        ) from None


def _format(kind: type[Format], settings: Options) -> Format:
    given = {
        name: value.lower() if name in _ANY_CASE and isinstance(value, str) else value
        for name, value in settings.items()
        if name in kind.model_fields and value is not None
    }
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise InputError(f"an option is wrong: {explain(error)}") from None


def export_of(stored: Export, options: Options) -> Export:
    """The options win over what a site file has."""
    given = {name: value for name, value in options.items() if value is not None}
    return _format(
        Export, dict(stored) | given | {"columns": stored.columns | given.get("columns", {})}
    )


def load_format_of(options: Options) -> LoadFormat:
    own = {"columns": options.get("load_columns"), "unit": options.get("load_unit")}
    return _format(LoadFormat, {**options, **own})


def changed(site: Site, **settings: Any) -> Site:
    try:
        return site.changed(**settings)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def site_changes(site: Site, options: Options, notes: list[str]) -> dict[str, Any]:
    """The settings that options override."""
    changes = {
        name: options[name] for name in ("timezone", "limit_kw") if options.get(name) is not None
    }
    if (tariff := options.get("tariff")) is not None:
        changes["tariff"] = (
            tariff if isinstance(tariff, Tariff) else read_tariff(Path(tariff), notes)
        )
    if (menu := options.get("menu")) is not None:
        changes["pricing"] = {"fixed_menu": parse_menu(menu) if isinstance(menu, str) else menu}
    changes["replay"] = {"export": export_of(site.replay.export, options)}
    if (share := options.get("draw_share")) is not None:
        changes["replay"]["cars"] = dict(site.replay.cars) | {"draw_share": share}
    return changes


def site_of(options: Options, notes: list[str]) -> tuple[Site, set[str]]:
    """The site with the options applied, and the names of the settings that were stated."""
    site = options.get("site") or Site()
    site = site if isinstance(site, Site) else read_site(Path(site), notes)
    changes = site_changes(site, options, notes)
    return changed(site, **changes), site.model_fields_set | changes.keys()


def recording_of(
    sessions: FilePath | None, site: Site, stated: set[str], seed: int, notes: list[str]
) -> Recording:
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


def inspect_sessions(sessions: FilePath, **options: Any) -> dict[str, Any]:
    notes: list[str] = []
    site, stated = site_of(options, notes)
    recording = recording_of(sessions, site, stated, 0, notes)
    found, zone = recording.sessions, changed(site, timezone=recording.timezone).zone
    try:
        chargers = len(implied_chargers(recording))
    except InputError as error:
        chargers = len({session.charger_id for session in found})
        notes.append(f"For a replay, {error}.")
    return {
        "name": recording.name,
        "rows": len(found) + len(recording.skipped_rows),
        "sessions": len(found),
        "energy_kwh": round(sum(session.delivered_wh for session in found) / 1000, 6),
        "first_arrival": to_datetime(min(s.arrival_s for s in found), zone).isoformat(),
        "last_departure": to_datetime(max(s.departure_s for s in found), zone).isoformat(),
        "chargers": chargers,
        "skipped": dict(recording.skipped),
        "skipped_rows": [{"place": place, "reason": why} for place, why in recording.skipped_rows],
        "reading": recording.reading,
        "notes": [*notes, *recording.notes],
    }


def bill_load(load: FilePath, **options: Any) -> dict[str, Any]:
    if options.get("site") is None and None in (options.get("tariff"), options.get("timezone")):
        raise InputError(
            "give --site FILE, or --tariff FILE with --timezone ZONE, since a rate has no zone"
        )
    notes: list[str] = []
    site, _ = site_of(options, notes)
    record = read_load(Path(load), site.timezone, load_format_of(options))
    books = Books(site.calendar, record.load)
    notes += record.notes
    if record.notes and record.gaps_s:
        notes.append(
            f"The file has no rows for {record.gaps_s / HOUR_S:,.4g} hours, which count as zero."
        )

    def local(time_s: int | None) -> str | None:
        return None if time_s is None else to_datetime(time_s, site.zone).isoformat()

    amounts = ("peak_kw", "energy_kwh", "demand_charge", "energy_cost", "fixed_charge", "total")
    cycles = [
        {
            "start": local(bill.start_s),
            "end": local(bill.end_s),
            **{name: getattr(bill, name) for name in amounts},
            "demands": [
                {name: getattr(line, name) for name in ("name", "peak_kw", "billed_kw", "charge")}
                | {"peak_start": local(line.peak_start_s)}
                for line in bill.demands
            ],
        }
        for bill in (books.bill(cycle.start_s) for cycle in books.cycles())
    ]
    return {"currency": site.tariff.currency, "cycles": cycles, "notes": notes}
