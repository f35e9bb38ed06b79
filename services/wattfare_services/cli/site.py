"""`wattfare site`."""

import asyncio
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from wattfare.controllers import find_controller
from wattfare.errors import InputError, explain
from wattfare.site import Site
from wattfare.trained import KINDS
from wattfare_schemas.inbound import ModelPart, SiteClosed, SiteConfigured, model_parts
from wattfare_schemas.outbound import DeadLetter, Peak
from wattfare_services.cli import options
from wattfare_services.cli.terminal import errors, note, printable, quieten_libraries
from wattfare_services.files import site_check
from wattfare_services.files.model_file import read_model
from wattfare_services.files.site_file import read_site
from wattfare_services.runtime.settings import KafkaSettings, read_settings

app = typer.Typer(
    no_args_is_help=True, help="Draft and check site files; add, change and close live sites."
)
_ANSWER_WITHIN_S = 10


@app.command()
@options.including(options.export, options.spelling)
def init(
    sessions: Annotated[str, typer.Argument(metavar="SESSIONS", help="An export of sessions.")],
    tariff: options.TariffFile = None,
    timezone: options.Timezone = None,
    limit_kw: options.LimitKw = None,
    menu: options.FixedMenu = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "site.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace it if it exists.")] = False,
    *,
    given: options.Given,
) -> None:
    """Write a commented site file from an export."""
    from wattfare_services.files import reading, site_draft
    from wattfare_services.files.output import make_folder, write_text

    if out.exists() and not force:
        raise InputError(f"{out} exists; give another --out, or --force to replace it")
    warnings: list[str] = []
    given |= {"tariff": tariff, "timezone": timezone, "limit_kw": limit_kw, "menu": menu}
    changes = reading.site_changes(Site(), given, warnings)
    recording = reading.recording_of(
        sessions, reading.changed(Site(), **changes), set(changes), 0, []
    )
    site = site_draft.draft_site(recording, changes)
    make_folder(out.parent)
    write_text(out, site_draft.site_text(site, recording, warnings))
    for remark in (*recording.notes, "Ratings and volts are guesses from the export; check them."):
        note(remark)
    _explain(out, read_site(out), warnings)


@app.command()
def check(file: Annotated[Path, typer.Argument(metavar="FILE", help="A site file.")]) -> None:
    """Say what a site file means, or what is wrong with it."""
    warnings: list[str] = []
    site = read_site(file, warnings)
    find_controller(site.control.controller)
    _explain(file, site, warnings)


def _explain(file: Path, site: Site, warnings: list[str]) -> None:
    print(printable(f"{file} is a valid site file."))
    for line in site_check.description(site):
        print(printable(f"  {line}"))
    for warning in (*warnings, *site_check.warnings(site)):
        print(printable(f"Warning: {warning}"))


@app.command()
def apply(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A site file.")],
    model: options.Model = None,
    broker: options.Broker = None,
    topic_prefix: options.TopicPrefix = None,
) -> None:
    """Check a site file and publish it. The site then runs on the wall clock."""
    warnings: list[str] = []
    site = read_site(file, warnings)
    for warning in warnings:
        note(warning)
    wanted = find_controller(site.control.controller).forecaster
    parts = [] if model is None else model_parts(read_model(model, site, wanted))
    now = datetime.now(UTC)
    event = SiteConfigured(id=uuid.uuid4().hex, site_id=site.id, timestamp=now, site=site)
    done = f"is live, with {len(site.chargers)} chargers under {site.control.controller}"
    models = [ModelPart(id=uuid.uuid4().hex, site_id=site.id, timestamp=now, **p) for p in parts]
    settings = read_settings(KafkaSettings, broker=broker, topic_prefix=topic_prefix)
    _publish(event, settings, done, models)
    if wanted in KINDS and model is None:
        errors.print("Until it has a model from `wattfare train`, it uses the naive forecast.")


@app.command()
def close(
    site_id: Annotated[str, typer.Argument(metavar="ID")],
    broker: options.Broker = None,
    topic_prefix: options.TopicPrefix = None,
) -> None:
    """End a site's sessions, send its last statement and forget it."""
    try:
        event = SiteClosed(id=uuid.uuid4().hex, site_id=site_id, timestamp=datetime.now(UTC))
    except ValidationError as error:
        raise InputError(explain(error)) from None
    settings = read_settings(KafkaSettings, broker=broker, topic_prefix=topic_prefix)
    _publish(event, settings, "is closed; its statement is on the bills topic")


def _publish(
    event: SiteConfigured | SiteClosed,
    settings: KafkaSettings,
    done: str,
    models: Sequence[ModelPart] = (),
) -> None:
    quieten_libraries()
    if asyncio.run(_is_taken(event, settings, models)):
        print(printable(f"Site {event.site_id} {done}."))
    else:
        print(printable(f"Site {event.site_id} is published."))
        errors.print(
            f"No service has answered within {_ANSWER_WITHIN_S} s. It takes effect once they run."
        )


async def _is_taken(
    event: SiteConfigured | SiteClosed, settings: KafkaSettings, models: Sequence[ModelPart]
) -> bool:
    """Billing answers either event with the site's running peak, or else refuses it."""
    from wattfare_services.runtime.kafka.client import SiteClient

    async with SiteClient.open(settings, event.site_id, ("peaks", "dead-letters")) as client:
        try:
            # One after the other, so that the site is known when its model comes.
            for each in (event, *models):
                await asyncio.wait_for(client.send([each]), _ANSWER_WITHIN_S)
        except TimeoutError:
            raise InputError(
                f"the broker at {settings.broker} did not take it; try again"
            ) from None
        try:
            async with asyncio.timeout(_ANSWER_WITHIN_S):
                while True:
                    outputs = await client.receive()
                    for output in outputs:
                        if isinstance(output, DeadLetter) and event.id in output.payload:
                            raise InputError(f"the services refused it: {output.reason}")
                    if any(isinstance(output, Peak) for output in outputs):
                        return True
        except TimeoutError:
            return False
