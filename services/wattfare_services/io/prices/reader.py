"""Reads the file of market prices that a tariff names, and checks that it covers a period."""

from collections.abc import Sequence
from pathlib import Path

from wattfare.clock import DAY_S, to_datetime
from wattfare.errors import InputError
from wattfare.site.replay_settings import FileFormat
from wattfare.site.settings import Site
from wattfare.tariffs.prices import PriceSeries
from wattfare_services.io.prices import entsoe
from wattfare_services.io.prices.tables import read_price_table
from wattfare_services.io.tables.table import MAX_FILE_BYTES, plain
from wattfare_services.io.tables.text import decode, read_bytes, unpack
from wattfare_services.io.tables.workbook import is_workbook

_MAX_SPAN_S = 30 * 366 * DAY_S
_SHOWN = 5
_DETECTED = FileFormat()


def read_prices(site: Site, notes: list[str], spelling: FileFormat = _DETECTED) -> PriceSeries:
    """Read a site's file of prices. Without one, the series is empty."""
    settings = site.tariff.prices
    if settings is None or settings.file is None:
        return PriceSeries()
    path = Path(settings.file)

    def pick(areas: Sequence[str]) -> str:
        return _pick_area(path, areas, settings.area)

    data = unpack(read_bytes(path, MAX_FILE_BYTES), str(path), MAX_FILE_BYTES)
    title = (
        "" if is_workbook(data) else decode(data, str(path), spelling.encoding)[0][:400].lstrip()
    )
    if title.startswith("<"):
        by_area = entsoe.read_document(data, str(path))
        spans, currency = by_area[pick(list(by_area))] if by_area else ([], None)
    else:
        spans, currency = read_price_table(path, spelling, site.zone, pick, title)
    if not spans:
        raise InputError(f"{path} holds no prices" + f" of {settings.area}" * bool(settings.area))
    if max(each.end_s for each in spans) - min(each.start_s for each in spans) > _MAX_SPAN_S:
        raise InputError(f"{path} spans over 30 years; check its dates")
    if currency not in (None, site.tariff.currency):
        notes.append(
            f"{path.name} is in {currency} and the tariff in {site.tariff.currency}. Nothing is "
            f"converted but by the factor, which is {settings.factor}."
        )
    return PriceSeries.of(spans)


def _pick_area(path: Path, areas: Sequence[str], wanted: str | None) -> str:
    listed = ", ".join(areas[:40])
    if wanted is None and len(areas) > 1:
        raise InputError(f"{path} has several areas; choose one with --price-area: {listed}")
    if wanted is None or not areas:
        return areas[0] if areas else ""
    if found := [area for area in areas if plain(area) == plain(wanted.removeprefix("BZN|"))]:
        return found[0]
    raise InputError(f"{path} has no area {wanted!r}; it has {listed}")


def check_covered(site: Site, prices: PriceSeries, start_s: int, end_s: int) -> None:
    """Raise `InputError` if a tariff has market prices, and lacks any for a billed period."""
    if (settings := site.tariff.prices) is None:
        return
    if settings.file is None:
        raise InputError("the tariff has market prices; give their file with --prices")
    if gaps := prices.gaps(start_s, end_s):
        spans = (
            " to ".join(f"{to_datetime(s, site.zone):%F %R}" for s in gap) for gap in gaps[:_SHOWN]
        )
        more = f", and at {len(gaps) - _SHOWN} more times" * (len(gaps) > _SHOWN)
        raise InputError(f"{settings.file} has no prices from {'; from '.join(spans)}{more}")
