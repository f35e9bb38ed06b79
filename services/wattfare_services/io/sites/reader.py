"""Reads a site file or a tariff file, each of which is TOML or JSON."""

import json
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from wattfare.errors import InputError, explained
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import Tariff
from wattfare_schemas.migrations import rename_site_keys
from wattfare_services.io.tables.text import decode, read_bytes, unpack
from wattfare_services.io.tariffs import urdb
from wattfare_services.io.tariffs.words import warn_if_expired

MAX_SITE_BYTES = 1_000_000


def read_document(path: Path) -> Any:
    """Read a file of settings, which is TOML or JSON."""
    data = unpack(read_bytes(path, MAX_SITE_BYTES), str(path), MAX_SITE_BYTES)
    text = decode(data, str(path))[0].replace("\r\n", "\n").replace("\r", "\n")
    is_json = text.lstrip().removeprefix("[").lstrip().startswith("{") or path.suffix == ".json"
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _check_version(path: Path, settings: Any) -> None:
    if not isinstance(settings, dict) or "version" not in settings:
        raise InputError(f"{path} has no version; begin it with `version = 1`")
    if str(version := settings["version"]) not in ("1", "1.0"):
        raise InputError(f"{path} has version {version!r}, and this release reads version 1")


def read_versioned(path: Path) -> dict[str, Any]:
    """Read a TOML or JSON file, and check that it has a version which this release knows."""
    settings = read_document(path)
    if urdb.find_rates(settings):
        raise InputError(f"{path} is a URDB tariff; give it with --tariff")
    _check_version(path, settings)
    return {**settings, "version": 1}


def named_files(path: Path, document: Any) -> list[Path]:
    """The other files that a site file's settings come from."""
    tariff = document.get("tariff") if isinstance(document, dict) else None
    prices = tariff.get("prices") if isinstance(tariff, dict) else None
    named = tariff, prices.get("file") if isinstance(prices, dict) else None
    return [path.parent / each for each in named if isinstance(each, str)]


def _beside(path: Path, tariff: Tariff) -> Tariff:
    """Let a tariff's file of prices be found from the folder of the file that names it."""
    if tariff.prices is None or tariff.prices.file is None:
        return tariff
    prices = tariff.prices.model_copy(
        update={"file": str(path.absolute().parent / tariff.prices.file)}
    )
    return tariff.model_copy(update={"prices": prices})


def read_site(path: Path, notes: list[str] | None = None) -> Site:
    """Read and check a site file. An unknown key is refused, as it is most likely a typo.

    `notes` gets the warnings of a tariff that the site names by its file.
    """
    settings = read_versioned(path)
    rename_site_keys(settings)
    if isinstance(settings.get("tariff"), str):
        settings["tariff"] = read_tariff(path.parent / settings["tariff"], notes)
    with explained(f"{path} is not a valid site: ", Site):
        site = Site.model_validate(settings, extra="forbid")
    if notes is not None and isinstance(settings.get("tariff"), dict):
        notes += warn_if_expired(site.tariff, datetime.now(UTC).date())
    if site.tariff.prices is None:
        return site
    return site.model_copy(update={"tariff": _beside(path, site.tariff)})


def read_tariff(path: Path, notes: list[str] | None = None) -> Tariff:
    """Read a rate from URDB, or the `[tariff]` of a site file, which may hold nothing else."""
    document = read_document(path)
    if (rates := urdb.find_rates(document)) is None:
        _check_version(path, document)
        if not isinstance(settings := document.get("tariff"), dict):
            raise InputError(f"{path} has no [tariff] section, and is not a rate from URDB")
    elif len(rates) != 1:
        raise InputError(f"{path} holds {len(rates)} URDB rates; download just one, by its label")
    else:
        try:
            settings, warnings = urdb.convert_rate(rates[0])
        except InputError as error:
            raise InputError(f"{path} is not a usable URDB rate: {error}") from None
        if notes is not None:
            notes += [f"{path.name}: {warning}" for warning in warnings]
    with explained(f"{path} is not a valid tariff: ", Tariff):
        tariff = _beside(path, Tariff.model_validate(settings, extra="forbid"))
    if notes is not None:
        notes += [
            f"{path.name}: {each}" for each in warn_if_expired(tariff, datetime.now(UTC).date())
        ]
    return tariff
