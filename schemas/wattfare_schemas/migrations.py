"""Migrations of stored settings, which earlier releases wrote with `most_` for `max_`."""

import contextlib
import json
from typing import Any


def _rename(node: Any, *path: str) -> None:
    *sections, key = path
    for section in sections:
        node = node.get(section) if isinstance(node, dict) else None
    if isinstance(node, dict) and f"most_{key}" in node and f"max_{key}" not in node:
        node[f"max_{key}"] = node.pop(f"most_{key}")


def rename_site_keys(site: Any) -> None:
    """Give a site's parsed settings today's keys."""
    _rename(site, "building", "kw")
    _rename(site, "replay", "cars", "kw")
    _rename(site, "forecast", "training", "days")


def rename_access_keys(access: dict[str, Any]) -> None:
    """Give a parsed access file today's keys."""
    for station in stations if isinstance(stations := access.get("stations"), list) else ():
        _rename(station, "periods")


def migrate_record(value: bytes) -> bytes:
    """Give a `site-configured` event, or the journal's record of one, today's keys."""
    # What is faulty stays as it is, for its reader to explain.
    with contextlib.suppress(ValueError, AttributeError, RecursionError):
        if b'"most_' in value:
            record = json.loads(value)
            rename_site_keys(record.get("event", record).get("site"))
            return json.dumps(record).encode()
    return value
