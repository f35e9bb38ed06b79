"""Keeps a site's prices and caps as an OpenADR server's events say."""

import asyncio
import math
import time
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import httpx
from pydantic import ValidationError

from wattfare.clock import DAY_S, floor_step, to_datetime
from wattfare.errors import explain
from wattfare.tariffs.prices import PricedSpan, PriceSeries, to_quarter_hours
from wattfare_schemas.signals import Limit, LimitRemoved
from wattfare_services.client.site_view import SiteView
from wattfare_services.connectors.link import ConnectorError, Link
from wattfare_services.connectors.openadr.client import Client
from wattfare_services.connectors.openadr.events import Described, Event, Span, by_priority
from wattfare_services.connectors.prices import PriceSender
from wattfare_services.io.connectors_file import OpenAdr

_PRICE = "PRICE"
_LIMIT = "IMPORT_CAPACITY_LIMIT"
# The User Guide's examples use the second name.
_SUBSCRIPTIONS = ("IMPORT_CAPACITY_SUBSCRIPTION", "CAPACITY_SUBSCRIPTION")
_TO_KW = {"KW": Decimal(1), "KVA": Decimal(1), "W": Decimal("0.001"), "MW": Decimal(1000)}
# What turns each unit into a price per kWh, or into kW. The first is the usual one.
_SCALES = {
    _PRICE: {"KWH": Decimal(1), "MWH": Decimal("0.001")},
    **dict.fromkeys((_LIMIT, *_SUBSCRIPTIONS), _TO_KW),
}
# Further than any plan looks.
_AHEAD_S = 3 * DAY_S


async def run(settings: OpenAdr, link: Link) -> None:
    """Poll for ever. While the server is away, its prices and caps stay as they were."""
    sender = PriceSender(link)
    await sender.recall()
    async with httpx.AsyncClient() as http:
        client = Client(settings, http)
        while True:
            documents = await client.events()
            spans, problems = await _read_events(client, documents, _LIMIT, link.view, settings)
            for kind in _SUBSCRIPTIONS:
                subscribed, more = await _read_events(client, documents, kind, link.view, settings)
                spans += [span._replace(is_default=True) for span in subscribed]
                problems += more
            changes = _limit_changes(spans, f"{settings.name}:", link.view)
            # An event that cannot be read may be the one that a cap came from.
            await link.bus.publish([c for c in changes if isinstance(c, Limit) or not problems])
            if settings.prices:
                spans, more = await _read_events(client, documents, _PRICE, link.view, settings)
                await sender.send(_prices(spans, sender.sent))
                problems += more
            if problems:
                raise ConnectorError(problems[0])
            link.note_working()
            await asyncio.sleep(settings.every_s)


async def _read_events(
    client: Client, documents: list[Any], kind: str, view: SiteView, settings: OpenAdr
) -> tuple[list[Span], list[str]]:
    """All events' values of one type, in wattfare's units, and why any event was left out."""
    spans = []
    problems = []
    programs: dict[str, Described] = {}
    for document in documents:
        try:
            if (event := Event.model_validate(document)).has(kind):
                if not event.descriptor(kind) and event.program_id not in programs:
                    program = await client.program(event.program_id)
                    programs[event.program_id] = Described.model_validate(program)
                described = event if event.descriptor(kind) else programs[event.program_id]
                currency = view.site.tariff.currency
                spans += _scaled_spans(event, kind, described, currency, settings.power_factor)
        except (ValueError, ConnectorError) as error:
            reason = explain(error) if isinstance(error, ValidationError) else error
            problems.append(f"the event {_id_of(document)!r} cannot be used: {reason}")
    return spans, problems


def _id_of(document: Any) -> str:
    return str(document.get("id") if isinstance(document, dict) else None)[:60]


def _scaled_spans(
    event: Event, kind: str, described: Described, currency: str, power_factor: float
) -> list[Span]:
    descriptor = described.descriptor(kind)
    unit = ((descriptor and descriptor.units) or next(iter(_SCALES[kind]))).upper()
    if unit not in _SCALES[kind]:
        raise ValueError(f"its {kind} is in {unit[:20]}")
    if kind == _PRICE and descriptor and descriptor.currency not in (None, currency):
        raise ValueError(f"its prices are not in the tariff's {currency}")
    now_s = time.time()
    from_s = now_s - _AHEAD_S * (kind == _PRICE)
    spans = event.spans(kind, from_s, now_s + _AHEAD_S)
    scale = _SCALES[kind][unit] * Decimal(str(power_factor if unit == "KVA" else 1))
    spans = [span._replace(value=span.value * scale) for span in spans]
    if any(not (-1e6 if kind == _PRICE else 0) <= span.value <= 1e6 for span in spans):
        raise ValueError(f"its {kind} is out of range")
    return spans


def _prices(spans: list[Span], sent: PriceSeries) -> list[PricedSpan]:
    """The price of each quarter hour. Of two events with one priority, the newer counts."""
    now_s = floor_step(int(time.time()))
    until_s = now_s - now_s % DAY_S + _AHEAD_S
    found = []
    for span in by_priority(spans, lambda each: -each.event.modification_date_time.timestamp()):
        start_s = max(round(span.start_s), now_s - _AHEAD_S)
        end_s = round(min(span.end_s, until_s))
        parts = [(start_s, end_s)]
        # An event that is over leaves the list, and the one that it outranked must not then
        # change what was billed. So only a later word, or a gap, counts for the past.
        if span.event.modification_date_time.timestamp() < start_s < now_s:
            parts = [*sent.gaps(start_s, min(end_s, now_s)), (now_s, end_s)]
        cut = ((max(from_s, start_s), min(to_s, end_s)) for from_s, to_s in parts)
        found += [PricedSpan(a, b, round(span.value, 9)) for a, b in cut if a < b]
    return to_quarter_hours(found)


def _limit_changes(
    spans: list[Span], prefix: str, view: SiteView
) -> Iterator[Limit | LimitRemoved]:
    """What makes the site's caps from this server match. New ones come first, to leave no gap."""
    own = {cap.limit_id: cap for cap in view.caps_ahead() if cap.limit_id.startswith(prefix)}
    for span in by_priority(spans, lambda each: each.value):
        start = to_datetime(round(span.start_s))
        end = None if span.end_s == math.inf else to_datetime(round(span.end_s))
        if end is None or end.timestamp() > max(time.time() + 1, start.timestamp()):
            key = f"{prefix}{start:%FT%TZ}"
            limit = Limit(
                **view.header(), limit_id=key, start=start, end=end, limit_kw=float(span.value)
            )
            if (report := own.pop(key, None)) is None or not report.is_of(limit):
                yield limit
    for key in own:
        yield LimitRemoved(**view.header(), limit_id=key)
