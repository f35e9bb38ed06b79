"""`wattfare dead-letters`."""

import asyncio
from datetime import UTC

from pydantic import ValidationError

from wattfare_schemas.outbound import DeadLetter
from wattfare_services.cli import options
from wattfare_services.cli.terminal import errors, printable, quieten_libraries
from wattfare_services.runtime.settings import KafkaSettings, read_settings

_SHOWN_CHARS = 200


def dead_letters(
    site: str | None = options.option("ID", "List only this site's."),
    limit: int = options.option("N", "List the newest N.", default=50, min=1),
    as_json: bool = options.flag("--json", "Print a JSON list, with whole payloads."),
    broker: str | None = options.BROKER,
    topic_prefix: str | None = options.PREFIX,
) -> None:
    """List the events that were refused, each with its reason."""
    settings = read_settings(KafkaSettings, broker=broker, topic_prefix=topic_prefix)
    quieten_libraries()
    letters = asyncio.run(_newest(settings, site, limit))
    if as_json:
        print(f"[{', '.join(letter.model_dump_json(ensure_ascii=True) for letter in letters)}]")
        return
    for letter in letters:
        place = "" if letter.offset is None else f" {letter.partition}:{letter.offset}"
        head = f"{letter.timestamp.astimezone(UTC):%FT%TZ}  {letter.site_id}  {letter.topic}{place}"
        print(printable(f"{head}  {letter.code}: {letter.reason}"))
        print(printable(f"    {letter.payload[:_SHOWN_CHARS]}"))
    if not letters:
        errors.print("There are no dead letters.")


async def _newest(settings: KafkaSettings, site: str | None, limit: int) -> list[DeadLetter]:
    """Oldest first. One that was published twice is listed once."""
    from wattfare_services.runtime.kafka.client import read_topic

    def newest() -> list[DeadLetter]:
        return sorted(found.values(), key=lambda letter: letter.timestamp)[-limit:]

    found: dict[tuple[str, str], DeadLetter] = {}
    async for value in read_topic(settings, "dead-letters"):
        try:
            letter = DeadLetter.model_validate_json(value)
        except ValidationError:
            errors.print("A record on dead-letters is not a dead letter, and is left out.")
            continue
        if site in (None, letter.site_id):
            found.setdefault((letter.site_id, letter.id), letter)
        if len(found) > 2 * limit + 1000:
            found = {(each.site_id, each.id): each for each in newest()}
    return newest()
