"""Checks a replay's files against physics and the paper's tariff, with none of wattfare's code."""

import csv
import json
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal

QUARTER = timedelta(minutes=15)


def cents(amount):
    return amount.quantize(Decimal("0.01"), ROUND_HALF_UP)


def paper_price(hour):
    return Decimal("0.163" if 9 <= hour < 14 else "0.399" if 16 <= hour < 21 else "0.186")


def table(folder, name):
    with (folder / name).open(newline="") as file:
        return list(csv.DictReader(file))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_float=Decimal)


def check_physics(folder):
    sessions = {row["session_id"]: row for row in table(folder, "sessions.csv")}
    drawn_kwh, load_kw = defaultdict(Decimal), defaultdict(Decimal)
    for row in table(folder, "power.csv"):
        session, start = sessions[row["session_id"]], datetime.fromisoformat(row["start"])
        assert 0 < Decimal(row["power_kw"]) <= Decimal("6.6")
        assert datetime.fromisoformat(session["arrival"]) < start + QUARTER
        assert start < datetime.fromisoformat(session["departure"])
        drawn_kwh[row["session_id"]] += Decimal(row["power_kw"]) / 4
        load_kw[row["start"]] += Decimal(row["power_kw"])
    assert load_kw == {row["start"]: Decimal(row["power_kw"]) for row in table(folder, "load.csv")}
    for key, session in sessions.items():
        owed_kwh = 0 if session["choice"] == "leave" else Decimal(session["requested_kwh"])
        assert Decimal(session["delivered_kwh"]) == owed_kwh, session
        assert abs(drawn_kwh[key] - owed_kwh) < Decimal("0.0005")
        assert Decimal(session["price_scheduled"]) <= Decimal(session["price_regular"])
    assert summary(folder)["shortfall_kwh"] == 0


def check_bill(folder):
    load, revenue = defaultdict(list), defaultdict(Decimal)
    for row in table(folder, "load.csv"):
        load[row["start"][:7]].append((int(row["start"][11:13]), Decimal(row["power_kw"])))
    for row in table(folder, "sessions.csv"):
        price = row["price_scheduled" if row["choice"] == "scheduled" else "price_regular"]
        assert Decimal(row["paid"]) == cents(Decimal(price) * Decimal(row["delivered_kwh"]))
        revenue[row["arrival"][:7]] += Decimal(row["paid"])
    cycles = {cycle["start"][:7]: cycle for cycle in summary(folder)["cycles"]}
    assert cycles.keys() == load.keys() | revenue.keys()
    for month, cycle in cycles.items():
        peak_kw = max((power_kw for _, power_kw in load[month]), default=Decimal(0))
        cost = cents(sum((paper_price(hour) * kw / 4 for hour, kw in load[month]), Decimal(0)))
        assert cycle["peak_kw"] == peak_kw
        assert cycle["demand_charge"] == cents(20 * peak_kw)
        assert cycle["energy_cost"] == cost
        assert cycle["revenue"] == revenue[month]
        assert cycle["profit"] == revenue[month] - cost - cents(20 * peak_kw)


def same_results(one, other):
    for name in ("sessions.csv", "load.csv", "power.csv", "summary.json"):
        assert (one / name).read_text() == (other / name).read_text(), name
