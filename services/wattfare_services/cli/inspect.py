"""`wattfare inspect`."""

from pathlib import Path

from wattfare_services.cli import options
from wattfare_services.cli.terminal import printable
from wattfare_services.io.output import json_text

_SHOWN_ROWS = 50


@options.including(options.export, options.file_format)
def inspect(
    given: options.Given,
    sessions: str = options.EXPORT,
    site: Path | None = options.SITE,
    timezone: str | None = options.TIMEZONE,
    as_json: bool = options.JSON,
) -> None:
    """Say how a file of sessions is read, and why any row is skipped."""
    from wattfare_services.io.summaries import inspect_sessions

    found = inspect_sessions(sessions, site=site, timezone=timezone, **given)
    if as_json:
        print(json_text(found), end="")
        return
    lines = [
        f"{found['name']}: {found['rows']:,} rows give {found['sessions']:,} sessions on "
        f"{found['chargers']} chargers, with {found['energy_kwh']:,.2f} kWh,",
        f"from {found['first_arrival']} to {found['last_departure']}.",
        "",
        *(f"  {meaning:<17} {how}" for meaning, how in found["reading"].items()),
        "",
        *found["notes"],
        *(f"Skipped: {count:,} that {why}" for why, count in found["skipped"].items()),
        *(f"  {row['place']} {row['reason']}" for row in found["skipped_rows"][:_SHOWN_ROWS]),
    ]
    if not found["skipped"]:
        lines.append("No row is skipped.")
    elif len(found["skipped_rows"]) > _SHOWN_ROWS:
        lines.append("  --json lists the rest.")
    print("\n".join(map(printable, lines)))
