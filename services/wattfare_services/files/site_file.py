"""Reads a site file, which is TOML or JSON."""

import json
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wattfare.errors import InputError, explain
from wattfare.site import Site
from wattfare_services.files.text import decode, read_bytes

MAX_SITE_BYTES = 1_000_000


def read_site(path: Path) -> Site:
    """Unlike in an event, an unknown key is refused here: in a file it is most likely a typo."""
    text = decode(read_bytes(path, MAX_SITE_BYTES), str(path)).replace("\r\n", "\n")
    is_json = text.lstrip().startswith("{")
    try:
        settings: dict[str, Any] = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if "version" not in settings:
        raise InputError(f"{path} has no version; begin it with `version = 1`")
    if settings["version"] != 1:
        raise InputError(
            f"{path} has version {settings['version']!r}, and this release reads version 1"
        )
    try:
        return Site.model_validate(settings, extra="forbid")
    except ValidationError as error:
        raise InputError(f"{path} is not a valid site: {explain(error)}") from None
