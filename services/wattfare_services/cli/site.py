"""`wattfare site`."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from wattfare.control.controllers import find_controller
from wattfare.errors import InputError, explained
from wattfare.site.settings import Site
from wattfare_schemas.codec import refused_event_id
from wattfare_schemas.inbound import Inbound, SiteClosed, SiteConfigured
from wattfare_schemas.outbound import DeadLetter, Peak
from wattfare_services.cli import options, site_events
from wattfare_services.cli.terminal import note, printable, quieten_libraries
from wattfare_services.client.times import new_header
from wattfare_services.io.output import write_text
from wattfare_services.io.sites.check import describe_site, find_warnings
from wattfare_services.io.sites.reader import read_site
from wattfare_services.runtime.settings import KafkaSettings, read_settings

_SITE_FILE = options.argument("FILE", "A site file.")
_ANSWER_WITHIN_S = 10


@options.including(options.export, options.file_format)
def init(
    given: options.Given,
    sessions: str = options.EXPORT,
    tariff: Path | None = options.TARIFF,
    timezone: str | None = options.TIMEZONE,
    limit_kw: float | None = options.LIMIT_KW,
    menu: str | None = options.MENU,
    out: Path = options.option("FILE", "The file to write.", default=Path("site.toml")),
    force: bool = options.flag("--force", "Replace the file if it exists."),
) -> None:
    """Write a commented site file from an export."""
    from wattfare_services.io.options import change_site, load_recording, site_changes
    from wattfare_services.io.sites.draft import draft_site
    from wattfare_services.io.sites.writer import site_text

    if out.exists() and not force:
        raise InputError(f"{out} exists; give another --out, or --force to replace it")
    warnings: list[str] = []
    given |= {"tariff": tariff, "timezone": timezone, "limit_kw": limit_kw, "menu": menu}
    changes = site_changes(Site(), given, warnings)
    recording = load_recording(sessions, change_site(Site(), **changes), set(changes), 0, [])
    site = draft_site(recording, changes)

    write_text(out, site_text(site, recording.name, warnings))
    note(*recording.notes, "Ratings, volts and any scheduled_per_kwh are guesses; check them.")
    _explain(out, read_site(out), warnings)


def check(file: Path = _SITE_FILE) -> None:
    """Say what a site file means, or what is wrong with it."""
    warnings: list[str] = []
    site = read_site(file, warnings)
    find_controller(site.control.controller)
    site_events.price_events(site)
    _explain(file, site, warnings)


def _explain(file: Path, site: Site, warnings: list[str]) -> None:
    print(printable(f"{file} is a valid site file."))
    for line in describe_site(site):
        print(printable(f"  {line}"))
    for warning in (*warnings, *find_warnings(site)):
        print(printable(f"Warning: {warning}"))


def apply(
    file: Path = _SITE_FILE,
    model: Path | None = options.MODEL,
    history: str | None = options.option("SESSIONS", "An export for a new site to learn from."),
    broker: str | None = options.BROKER,
    topic_prefix: str | None = options.PREFIX,
) -> None:
    """Check a site file and publish it. The site then runs on the wall clock."""
    warnings: list[str] = []
    site = read_site(file, warnings)
    note(*warnings)
    lacks_model = site_events.needs_model(site) and model is None
    more = [] if model is None else site_events.model_events(site, model)
    more += [] if history is None else site_events.history_events(site, history)
    more += site_events.price_events(site)
    event = SiteConfigured(**new_header(site.id), site=site)
    done = f"is live, with {len(site.chargers)} chargers under {site.control.controller}"
    settings = read_settings(KafkaSettings, broker=broker, topic_prefix=topic_prefix)
    _publish(event, settings, done, more)
    if lacks_model:
        note("Until it has a model from `wattfare train`, it uses the naive forecast.")


def close(
    site_id: str = options.argument("ID", "The id in the site's file."),
    broker: str | None = options.BROKER,
    topic_prefix: str | None = options.PREFIX,
) -> None:
    """End a site's sessions, send its last statement and forget it."""
    with explained():
        event = SiteClosed(**new_header(site_id))
    settings = read_settings(KafkaSettings, broker=broker, topic_prefix=topic_prefix)
    _publish(event, settings, "is closed; its statement is on the bills topic")


def _publish(
    event: SiteConfigured | SiteClosed,
    settings: KafkaSettings,
    done: str,
    more: Sequence[Inbound] = (),
) -> None:
    quieten_libraries()
    if asyncio.run(_is_taken(event, settings, more)):
        print(printable(f"Site {event.site_id} {done}."))
    else:
        print(printable(f"Site {event.site_id} is published."))
        note(f"No service has answered within {_ANSWER_WITHIN_S} s. It takes effect once they run.")


async def _is_taken(
    event: SiteConfigured | SiteClosed, settings: KafkaSettings, more: Sequence[Inbound]
) -> bool:
    """Publish an event, and return whether billing has answered it with the site's peak."""
    from wattfare_services.runtime.kafka.client import SiteClient

    async with SiteClient.open(settings, event.site_id, ("peaks", "dead-letters")) as client:
        try:
            # One after the other, so that the site is known when its model and its past come.
            for each in (event, *more):
                await asyncio.wait_for(client.send([each]), _ANSWER_WITHIN_S)
        except TimeoutError:
            problem = f"the broker at {settings.broker} did not take it; try again"
            raise InputError(problem) from None
        try:
            async with asyncio.timeout(_ANSWER_WITHIN_S):
                while True:
                    outputs = await client.receive()
                    for output in outputs:
                        if isinstance(output, DeadLetter) and refused_event_id(output) == event.id:
                            raise InputError(f"the services refused it: {output.reason}")
                    if any(isinstance(output, Peak) for output in outputs):
                        return True
        except TimeoutError:
            return False
