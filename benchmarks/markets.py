"""Two European sites at their day-ahead prices: the saving, hindsight, and a sum by other means."""

import csv
import gzip
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.measure import machine
from tests.support import DATA
from wattfare_services import api

FRANCE = DATA / "prices/entsoe_fr_2019.csv.gz"
NORD_POOL = DATA / "prices/nordpool_2019-10_2019-11.csv"
# The grid's fees are examples in the shape of each country's tariffs.
STEPS = {0: 400, 10: 700, 15: 900, 20: 1100, 25: 1900, 50: 3000, 75: 4100, 100: 6500, 150: 9000}
Hour = tuple[int, int, int]


def french_prices() -> Iterator[tuple[Hour, str]]:
    lines = gzip.decompress(FRANCE.read_bytes()).decode().splitlines()
    for span, price, *_ in csv.reader(lines[1:]):
        yield (int(span[3:5]), int(span[:2]), int(span[11:13])), price


def trondheim_prices() -> Iterator[tuple[Hour, str]]:
    rows = list(csv.reader(NORD_POOL.read_text("utf-8").splitlines(), delimiter=";"))
    first = next(at for at, row in enumerate(rows) if "Tr.heim" in row)
    for row in rows[first + 1 :]:
        price = row[rows[first].index("Tr.heim")].replace(",", ".")
        yield (int(row[0][3:5]), int(row[0][:2]), int(row[1][:2])), price


def norwegian_capacity(hours_kwh: dict[str, Decimal]) -> Decimal:
    days_kw: dict[str, Decimal] = defaultdict(Decimal)
    for hour, energy_kwh in hours_kwh.items():
        days_kw[hour[:10]] = max(days_kw[hour[:10]], energy_kwh)
    mean_kw = sum(sorted(days_kw.values())[-3:]) / 3
    return Decimal(STEPS[max(from_kw for from_kw in STEPS if from_kw <= mean_kw)])


class Market(NamedTuple):
    sessions: str
    timezone: str
    fee_per_kwh: str
    factor: str
    tariff: str
    prices: Callable[[], Iterator[tuple[Hour, str]]]
    demand_charge: Callable[[dict[str, Decimal]], Decimal]


_LISTED = ", ".join(f"{{ from_kw = {kw}, price = {price} }}" for kw, price in STEPS.items())
MARKETS = {
    "Mougins": Market(
        "mougins_2019-10.csv",
        "Europe/Paris",
        "0.04",
        "1",
        f'currency = "EUR"\n[tariff.prices]\nfile = "{FRANCE}"',
        french_prices,
        lambda _hours_kwh: Decimal(0),
    ),
    "Trondheim": Market(
        "norway_2019-10.csv",
        "Europe/Oslo",
        "0.30",
        "1.25",
        'currency = "NOK"\nwindow_minutes = 60\n'
        f"demand = [{{ mean_of_days = 3, steps = [{_LISTED}] }}]\n"
        f'[tariff.prices]\nfile = "{NORD_POOL}"\narea = "Tr.heim"',
        trondheim_prices,
        norwegian_capacity,
    ),
}


def replay(market: Market, folder: Path, **options: Any) -> list[dict[str, Any]]:
    """Replay October 2019, and return the summary's cycles."""
    (folder / "tariff.toml").write_text(
        f"version = 1\n[tariff]\nenergy = [{{ price_per_kwh = {market.fee_per_kwh} }}]\n"
        f"{market.tariff}\nfactor = {market.factor}"
    )
    given: dict[str, Any] = {"tariff": folder / "tariff.toml", "timezone": market.timezone}
    given["answer_share"] = 1
    result = api.replay(DATA / "exports" / market.sessions, menu="free", **given, **options)
    result.write(folder)
    summary = result.summary()
    assert summary["shortfall_kwh"] == 0
    return list(summary["cycles"])


def costs(cycles: list[dict[str, Any]]) -> list[Decimal]:
    """The plan's, unmanaged charging's and hindsight's. Energy put off into November counts too."""
    return [
        sum(each[f"{kind}energy_cost"] for each in cycles) + cycles[0][f"{kind}demand_charge"]
        for kind in ("", "unmanaged_", "hindsight_")
    ]


def by_other_means(market: Market, folder: Path) -> Decimal:
    """October's bill, from `load.csv` and the file of prices, with none of wattfare's code."""
    prices = defaultdict(list)
    for hour, price in market.prices():
        prices[hour].append(price)
    hours_kwh: dict[str, Decimal] = defaultdict(Decimal)
    for row in csv.DictReader((folder / "load.csv").read_text().splitlines()):
        if (start := row["start"]).startswith("2019-10"):
            hours_kwh[f"{start[:13]}:00{start[-6:]}"] += Decimal(row["power_kw"]) / 4
    cost = Decimal(0)
    for start, energy_kwh in hours_kwh.items():
        at = datetime.fromisoformat(start)
        # The hour that comes twice has two prices, and the second is in winter time.
        price_per_mwh = Decimal(prices[at.month, at.day, at.hour][-start.endswith("+01:00")])
        cost += energy_kwh * (
            Decimal(market.fee_per_kwh) + Decimal(market.factor) * price_per_mwh / 1000
        )
    return round(cost, 2) + market.demand_charge(hours_kwh)


def main() -> None:
    print(machine())
    for name, market in MARKETS.items():
        with tempfile.TemporaryDirectory() as folder:
            cycles = replay(market, Path(folder))
            checked = by_other_means(market, Path(folder))
        bill, unmanaged, hindsight = costs(cycles)
        october = costs(cycles[:1])[0]
        print(
            f"{name}: October's bill is {october}, and by other means {checked}. "
            f"Its sessions cost {bill} against {unmanaged}, which saves "
            f"{1 - bill / unmanaged:.1%}, and {bill / hindsight - 1:.1%} above {hindsight}"
        )


if __name__ == "__main__":
    main()
